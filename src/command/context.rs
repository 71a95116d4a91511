//! What a command runs in, and how it reports what it did.
//!
//! A write calls [`Context::changed`] for each key that it changed. That is what fails `WATCH`,
//! wakes blocked clients, sends notifications, and puts the request in the replication stream. A
//! command whose outcome is not a function of its arguments also calls [`Context::log_as`].

use std::fmt;
use std::num::NonZeroUsize;
use std::sync::Arc;

use super::blocking::{Block, Waiter};
use super::observe::SharedRecords;
use super::pubsub::{Audience, PubSub};
use super::tracking::SharedTrackers;
use super::{Command, Effects, Error, Shards};
use crate::config::{EventClasses, Settings};
use crate::resp::Reply;
use crate::store::{DbIndex, Key, KeyHash, ShardId};

/// Unique for the life of the server. It also says which core serves the client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId(pub u64);

impl ClientId {
    pub fn core(self, cores: usize) -> ShardId {
        ShardId((self.0 % cores as u64) as u16)
    }
}

impl fmt::Display for ClientId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Who runs a command.
#[derive(Clone, Copy, Debug, Default)]
pub struct Caller {
    pub id: ClientId,
    /// The command comes from a replication stream. It has been logged already, and it must see
    /// the keys that its primary saw: none counts as expired.
    pub replays: bool,
    /// False in transactions and scripts.
    pub(crate) may_block: bool,
    /// `CLIENT NO-TOUCH`.
    pub(crate) no_touch: bool,
    /// The keys that it reads are tracked for its cache.
    pub(crate) tracks: bool,
}

/// What commands need to know about the server. It changes only while all shards stand still.
#[derive(Clone, Debug)]
pub struct Environment {
    pub settings: Arc<Settings>,
    pub(crate) pubsub: Arc<PubSub>,
    pub(crate) records: Arc<SharedRecords>,
    pub(crate) trackers: Arc<SharedTrackers>,
    /// Whether there may be any `trackers`.
    pub(crate) tracks: bool,
    /// Whether anything reads this server's effects: false on a replica, or without a backlog.
    pub logs: bool,
    /// Whether this server deletes what has expired: false on a replica, or while writes pause.
    pub expires: bool,
    /// Whether this is a replica that takes writes of its own.
    pub(crate) is_writable_replica: bool,
    /// The use of memory above which shards evict their own keys, if they may.
    pub(crate) eviction_mark: Option<u64>,
    /// `maxmemory-clients`, in bytes.
    pub(crate) client_memory_limit: Option<NonZeroUsize>,
}

impl Environment {
    /// For a primary with a backlog.
    pub fn new(settings: Arc<Settings>) -> Self {
        Self {
            settings,
            pubsub: Arc::default(),
            records: Arc::default(),
            trackers: Arc::default(),
            tracks: false,
            logs: true,
            expires: true,
            is_writable_replica: false,
            eviction_mark: None,
            client_memory_limit: None,
        }
    }
}

#[derive(Debug)]
pub enum Outcome {
    Done,
    /// The reply is this error.
    Failed(Error),
    /// There is no reply yet. It comes as a delivery, unless the waiter is cancelled first.
    Blocked(Arc<Waiter>),
}

/// A request's first key, hashed when it was routed.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Hashed {
    address: usize,
    len: usize,
    hash: KeyHash,
}

pub struct Context<'a> {
    pub settings: &'a Settings,
    pub env: &'a Environment,
    pub shards: &'a mut Shards,
    pub effects: &'a mut Effects,
    pub caller: Caller,
    /// The selected database. A command may change it, to reach another, and change it back.
    pub db: DbIndex,
    /// Unix milliseconds. It stands still during a command, a transaction or a script.
    pub now: i64,
    hashed: Hashed,
    dirty: bool,
    logged: bool,
    pub(super) block: Option<Box<Block>>,
}

impl<'a> Context<'a> {
    #[inline]
    pub fn new(
        env: &'a Environment,
        shards: &'a mut Shards,
        effects: &'a mut Effects,
        now: i64,
    ) -> Self {
        Self {
            settings: &env.settings,
            env,
            shards,
            effects,
            caller: Caller::default(),
            db: DbIndex::default(),
            now,
            hashed: Hashed::default(),
            dirty: false,
            logged: false,
            block: None,
        }
    }

    /// Spares the next command from hashing `key`, which must be one of its arguments.
    #[inline]
    pub(crate) fn remember_hash(&mut self, key: Key<'_>) {
        self.hashed =
            Hashed { address: key.bytes.as_ptr().addr(), len: key.bytes.len(), hash: key.hash };
    }

    #[inline]
    pub fn key<'k>(&self, bytes: &'k [u8]) -> Key<'k> {
        if bytes.as_ptr().addr() == self.hashed.address && bytes.len() == self.hashed.len {
            Key { bytes, hash: self.hashed.hash }
        } else {
            Key::new(bytes)
        }
    }

    /// Runs a data command whose arity has been checked. `wire` is its encoding, if at hand.
    ///
    /// The caller makes the effects atomic, and afterwards calls [`Context::serve_waiters`].
    #[inline(always)]
    pub fn run(
        &mut self,
        command: &'static Command,
        args: &[&[u8]],
        wire: Option<&[u8]>,
        reply: &mut Reply,
    ) -> Outcome {
        let mark = reply.mark();
        let mut outcome = self.call(command, args, true, reply);
        if let Some(block) = self.block.take() {
            reply.rewind(mark);
            outcome = Outcome::Blocked(self.enlist(command, args, reply.protocol, *block));
        }
        self.log_request(command, args, wire);
        outcome
    }

    /// Runs the share of one key in a command that spans shards. Returns whether it changed
    /// anything, for which the whole request must be logged.
    pub(crate) fn run_part(
        &mut self,
        command: &'static Command,
        args: &[&[u8]],
        first: bool,
        reply: &mut Reply,
    ) -> bool {
        self.call(command, args, first, reply);
        self.dirty && self.logs()
    }

    /// Runs a blocked command again. Returns false if it would still block.
    pub(super) fn retry(
        &mut self,
        command: &'static Command,
        args: &[&[u8]],
        reply: &mut Reply,
    ) -> bool {
        self.call(command, args, false, reply);
        self.log_request(command, args, None);
        self.block.take().is_none()
    }

    /// `is_new` unless this goes on with a call that has been counted.
    #[inline]
    fn call(
        &mut self,
        command: &'static Command,
        args: &[&[u8]],
        is_new: bool,
        reply: &mut Reply,
    ) -> Outcome {
        let handler = command.handler.expect("the server runs its own commands");
        let mark = reply.mark();
        self.dirty = false;
        self.logged = false;
        self.begin_timing(command);
        let result = handler(self, args, reply);
        self.hashed = Hashed::default();
        self.end_timing(command, args, reply.len_since(mark), is_new);
        if self.caller.tracks {
            self.track_reads(command, args);
        }
        let Err(error) = result else { return Outcome::Done };
        self.shards.stats().count_failure(command, error.text());
        reply.rewind(mark);
        reply.error(&error);
        Outcome::Failed(error)
    }

    #[inline]
    fn log_request(&mut self, command: &Command, args: &[&[u8]], wire: Option<&[u8]>) {
        if self.dirty && !self.logged && self.logs() {
            match (super::spelling::in_decimal(command, args), wire) {
                (Some(args), _) => {
                    self.effects.log(self.db, &Vec::from_iter(args.iter().map(|it| &**it)))
                }
                (None, Some(wire)) => self.effects.log_wire(self.db, wire),
                (None, None) => self.effects.log(self.db, args),
            }
        }
    }

    /// Whether effects are wanted. Ask before working hard to build one.
    #[inline]
    pub fn logs(&self) -> bool {
        self.env.logs && !self.caller.replays
    }

    /// Logs this in place of the request. May be called several times.
    pub(crate) fn log_as(&mut self, args: &[&[u8]]) {
        self.logged = true;
        self.log_aside(args);
    }

    /// Logs the deletion of what has expired. It must come ahead of the request that found it, so a
    /// command looks its keys up before it calls [`Context::log_as`].
    pub(super) fn log_expiry(&mut self, args: &[&[u8]]) {
        if self.logs() {
            self.effects.log_expiry(self.db, args);
        }
    }

    /// Logs something that is not the request's doing, such as an eviction.
    pub(crate) fn log_aside(&mut self, args: &[&[u8]]) {
        if self.logs() {
            self.effects.log(self.db, args);
        }
    }

    /// Has the request logged although no key changed.
    #[inline]
    pub(crate) fn log_verbatim(&mut self) {
        self.dirty = true;
    }

    /// Reports that the command changed `key`, with the keyspace event that says how.
    #[inline]
    pub(crate) fn changed(&mut self, key: &[u8], class: EventClasses, event: &str) {
        self.changed_quietly(key);
        self.notify(key, class, event);
    }

    /// Reports a change that has no keyspace event.
    #[inline]
    pub(crate) fn changed_quietly(&mut self, key: &[u8]) {
        self.dirty = true;
        self.signal_by(key, Some(self.caller.id));
        if self.env.is_writable_replica && !self.caller.replays {
            self.note_local_expiry(key);
        }
    }

    /// Tells watchers and waiters that `key` is different, without having the request logged.
    #[inline]
    pub(crate) fn signal(&mut self, key: &[u8]) {
        self.signal_by(key, None);
    }

    #[inline]
    fn signal_by(&mut self, key: &[u8], writer: Option<ClientId>) {
        let db = self.db;
        let key = self.key(key);
        if self.env.tracks {
            self.invalidate(key, writer);
        }
        let shard = self.shards.of_mut(key);
        shard.stats.changes += 1;
        shard.watches.touch(db, key.bytes);
        if shard.waiters.wait_for(db, key.bytes) {
            self.shards.ready.push_back((db, key.bytes.into()));
        }
    }

    /// The same for all keys of `db`. Call it before emptying or replacing the database, and again
    /// after replacing it.
    pub(crate) fn signal_database(&mut self, db: DbIndex) {
        let mut ready = Vec::new();
        for shard in self.shards.iter_mut() {
            let table = shard.keyspace.table(db);
            shard.stats.changes += table.len() as u64;
            shard.watches.touch_where(db, |key| table.find(Key::new(key)).is_some());
            ready.extend(shard.waiters.keys(db).map(|key| (db, key.into())));
        }
        self.shards.ready.extend(ready);
        if self.env.tracks {
            self.invalidate_all();
        }
    }

    /// Sends a keyspace notification, if its class is enabled.
    #[inline]
    pub(crate) fn notify(&mut self, key: &[u8], class: EventClasses, event: &str) {
        if self.settings.notify_keyspace_events.intersects(class) {
            self.publish_event(key, event.as_bytes());
        }
    }

    fn publish_event(&mut self, key: &[u8], event: &[u8]) {
        for (class, space, subject, message) in [
            (EventClasses::KEYSPACE, "keyspace", key, event),
            (EventClasses::KEYEVENT, "keyevent", event, key),
        ] {
            if self.settings.notify_keyspace_events.contains(class) {
                let channel = [format!("__{space}@{}__:", self.db).as_bytes(), subject].concat();
                self.env.pubsub.publish(
                    Audience::Channel,
                    &channel,
                    message,
                    self.effects,
                    self.env,
                );
            }
        }
    }

    /// Waits for one of the keys to change, then runs the command again. Write first the reply
    /// for a caller that may not block; it is taken back otherwise.
    pub fn block(&mut self, block: Block) {
        if self.caller.may_block {
            self.block = Some(Box::new(block));
        }
    }
}
