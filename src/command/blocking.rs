//! Clients that wait for a key, served first come first served by whoever changes it.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::{Caller, Command, Context, Environment, Parcel};
use crate::memory::{Charge, rounded};
use crate::resp::{Allowance, Args, Protocol, Reply};
use crate::store::{DbIndex, Entry, Key, Kind, ShardSet};

/// What a command waits for.
#[derive(Debug)]
pub struct Block {
    /// The indexes of the arguments that are the awaited keys.
    pub keys: Range<usize>,
    /// The command runs again when one of them holds this kind of value.
    pub kind: Kind,
    /// Unix milliseconds. At the deadline the reply is a null array.
    pub deadline: Option<i64>,
    /// The arguments to run again with, if not the same. The keys must stay where they are.
    pub(crate) retry_with: Option<Vec<Vec<u8>>>,
    /// Whether it also runs again when a key is deleted or changes its kind.
    pub(crate) wakes_on_delete: bool,
    /// How long the command ran before it blocked. It is reported as slow only once it is answered.
    pub(crate) nanos: u64,
}

impl Block {
    pub(crate) fn on(keys: Range<usize>, kind: Kind, deadline: Option<i64>) -> Self {
        Self { keys, kind, deadline, retry_with: None, wakes_on_delete: false, nanos: 0 }
    }
}

const WAITING: u8 = 0;
const BEING_TRIED: u8 = 1;
const GONE: u8 = 2;

/// A blocked command. A shard that serves it races with its client's core, which times it out;
/// `state` decides. The loser's copy is dropped when it is next seen.
#[derive(Debug)]
pub struct Waiter {
    state: AtomicU8,
    command: &'static Command,
    args: Vec<Vec<u8>>,
    block: Block,
    caller: Caller,
    db: DbIndex,
    protocol: Protocol,
    /// The shards of all of the command's keys.
    shards: ShardSet,
    /// Indexes of `args`.
    destinations: SmallVec<[usize; 1]>,
    /// The request is its client's memory, and no data.
    charge: Charge,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cancel {
    Cancelled,
    /// A shard is running the command this instant, and it may block again. Try again.
    Undecided,
    /// Its reply is on the way.
    TooLate,
}

impl Waiter {
    pub fn deadline(&self) -> Option<i64> {
        self.block.deadline
    }

    pub(crate) fn cancel(&self) -> Cancel {
        match self.state.compare_exchange(WAITING, GONE, SeqCst, SeqCst) {
            Ok(_) => Cancel::Cancelled,
            Err(BEING_TRIED) => Cancel::Undecided,
            Err(_) => Cancel::TooLate,
        }
    }

    /// For a command that is answered without running again: reports it if it was slow.
    pub(crate) fn note_duration(&self, env: &Environment, now: i64) {
        let args: Args<'_> = self.args.iter().map(Vec::as_slice).collect();
        env.note_duration(self.command, &args, self.caller.id, self.block.nanos, now);
    }

    /// The memory that it takes, with its places in the queues.
    pub(crate) fn size(&self) -> usize {
        2 * self.charge.bytes() + self.block.keys.len() * Queue::OVERHEAD
    }

    pub(crate) fn spans_shards(&self) -> bool {
        self.shards.len() > 1
    }

    /// The keys that it does not wait for, but may write when it is served, as `BLMOVE` does.
    pub(crate) fn destinations(&self) -> impl Iterator<Item = &[u8]> {
        self.destinations.iter().map(|index| &self.args[*index][..])
    }

    /// The awaited keys.
    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.args[self.block.keys.clone()].iter().map(Vec::as_slice)
    }

    fn is_gone(&self) -> bool {
        self.state.load(SeqCst) == GONE
    }
}

#[derive(Debug)]
struct Queue {
    waiters: VecDeque<Arc<Waiter>>,
    /// Whether any that has joined it wakes when the key is deleted.
    minds_deletion: bool,
    _charge: Charge,
}

impl Queue {
    /// Its place in the table, and room for its first few waiters.
    const OVERHEAD: usize = size_of::<(Box<[u8]>, Self)>() + 4 * size_of::<Arc<Waiter>>();

    fn new(key: &[u8]) -> Self {
        let charge = Charge::new(rounded(key.len()) + Self::OVERHEAD);
        Self { waiters: VecDeque::new(), minds_deletion: false, _charge: charge }
    }
}

/// The waiters for one shard's keys.
#[derive(Debug, Default)]
pub struct Waiters(HashMap<DbIndex, HashMap<Box<[u8]>, Queue>>);

impl Waiters {
    #[inline]
    pub(super) fn wait_for(&self, db: DbIndex, key: &[u8]) -> bool {
        !self.0.is_empty() && self.0.get(&db).is_some_and(|keys| keys.contains_key(key))
    }

    pub(super) fn keys(&self, db: DbIndex) -> impl Iterator<Item = &[u8]> {
        self.0.get(&db).into_iter().flat_map(HashMap::keys).map(|key| &**key)
    }

    /// Each waiter, once for each of its keys here.
    pub fn iter(&self) -> impl Iterator<Item = &Waiter> {
        let waiters = self.0.values().flat_map(HashMap::values).flat_map(|queue| &queue.waiters);
        waiters.map(|waiter| &**waiter).filter(|waiter| !waiter.is_gone())
    }

    pub(crate) fn key_count(&self) -> usize {
        let queues = self.0.values().flat_map(HashMap::values);
        queues.filter(|queue| queue.waiters.iter().any(|waiter| !waiter.is_gone())).count()
    }

    /// Drops the waiters that were cancelled, or served through another key.
    pub(crate) fn prune(&mut self) {
        self.0.retain(|_, keys| {
            keys.retain(|_, queue| {
                queue.waiters.retain(|waiter| !waiter.is_gone());
                !queue.waiters.is_empty()
            });
            !keys.is_empty()
        });
    }

    /// The first waiter from `index` on that is still there. An absent key concerns few queues, and
    /// walking the others would cost each pop a visit to every idle worker.
    fn nth(&mut self, db: DbIndex, key: &[u8], exists: bool, index: usize) -> Option<Arc<Waiter>> {
        let Queue { waiters, minds_deletion, .. } = self.0.get_mut(&db)?.get_mut(key)?;
        while waiters.get(index)?.is_gone() {
            waiters.remove(index);
        }
        (exists || *minds_deletion).then(|| waiters[index].clone())
    }
}

impl Context<'_> {
    pub(super) fn enlist(
        &mut self,
        command: &'static Command,
        args: &[&[u8]],
        protocol: Protocol,
        mut block: Block,
    ) -> Arc<Waiter> {
        let count = self.shards.count();
        let keys = command.keys.iter().flat_map(|keys| keys.indexes(args));
        let sizes = args.iter().map(|arg| rounded(arg.len()) + size_of::<Vec<u8>>());
        let waiter = Arc::new(Waiter {
            charge: Charge::new(sizes.sum()),
            destinations: keys.filter(|index| !block.keys.contains(index)).collect(),
            state: AtomicU8::new(WAITING),
            command,
            shards: command.keys_in(args).map(|(key, _)| Key::new(key).shard(count)).collect(),
            args: block
                .retry_with
                .take()
                .unwrap_or_else(|| args.iter().map(|it| it.to_vec()).collect()),
            block,
            caller: self.caller,
            db: self.db,
            protocol,
        });
        for key in waiter.keys() {
            let keys = self.shards.of_mut(Key::new(key)).waiters.0.entry(self.db).or_default();
            let queue = keys.entry(key.into()).or_insert_with(|| Queue::new(key));
            queue.minds_deletion |= waiter.block.wakes_on_delete;
            queue.waiters.push_back(waiter.clone());
        }
        waiter
    }

    /// Whether [`Context::serve_waiters`] has anything to look at.
    #[inline]
    pub(crate) fn has_ready_keys(&self) -> bool {
        !self.shards.ready.is_empty()
    }

    /// Answers a [`Parcel::OutOfReach`], with all shards.
    pub(crate) fn serve_again(&mut self, db: DbIndex, key: Box<[u8]>) {
        self.shards.ready.push_back((db, key));
        self.serve_waiters();
    }

    /// Serves the clients whose keys have changed. Runs after each command, transaction or script,
    /// so that no other command can take what a waiter was first in line for.
    #[inline]
    pub fn serve_waiters(&mut self) {
        if self.has_ready_keys() {
            let db = self.db;
            let caller = self.caller;
            while let Some((db, key)) = self.shards.ready.pop_front() {
                self.db = db;
                self.serve_queue(&key);
            }
            self.db = db;
            self.caller = caller;
        }
    }

    fn serve_queue(&mut self, key: &[u8]) {
        let hashed = Key::new(key);
        let mut index = 0;
        loop {
            let shard = self.shards.of_mut(hashed);
            let exists = shard.keyspace.table(self.db).find(hashed).is_some();
            let Some(waiter) = shard.waiters.nth(self.db, key, exists, index) else { return };
            self.caller = waiter.caller;
            let kind = self.peek(key).map(Entry::kind);

            let wanted = kind == Some(waiter.block.kind) || waiter.block.wakes_on_delete;
            // Writes that can reach a waiter that spans shards are routed to hold them all. Only
            // an expiry can get here with fewer.
            let is_in_reach = self.shards.held().covers(waiter.shards);
            if wanted && !is_in_reach {
                let parcel = Parcel::OutOfReach(self.db, key.into());
                self.effects.deliveries.push(waiter.caller.id, parcel, self.env);
            }
            if !(wanted && is_in_reach && self.serve(&waiter)) {
                index += 1;
            }
        }
    }

    fn serve(&mut self, waiter: &Waiter) -> bool {
        debug_assert_eq!(self.db, waiter.db);
        if waiter.state.compare_exchange(WAITING, BEING_TRIED, SeqCst, SeqCst).is_err() {
            return false;
        }
        let args: Args<'_> = waiter.args.iter().map(Vec::as_slice).collect();
        let mut reply = Reply::new(waiter.protocol);
        if let limit @ 1.. = self.settings.client_output_buffer_limit.normal.hard {
            reply.limit_to(Allowance::new(limit as usize));
        }
        let served = self.retry(waiter.command, &args, &mut reply);
        waiter.state.store(if served { GONE } else { WAITING }, SeqCst);
        if served {
            let parcel = if reply.is_truncated() {
                Parcel::Overflow
            } else {
                Parcel::Unblocked(Box::new(reply))
            };
            self.effects.deliveries.push(waiter.caller.id, parcel, self.env);
        }
        served
    }
}
