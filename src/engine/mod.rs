//! Rounds, tickets and leases: how many shards behave as one single-threaded server.
//!
//! A core gathers the commands that it has ready into a [`Round`], which takes a ticket. Every
//! shard runs its share of each round in ticket order, and the [`Sequencer`] logs the effects in
//! that order too. Work that needs several shards at once takes a ticket for a [`ShardLease`] instead.
//!
//! `R` is the server's rules: what decides whether a command may run. `M` is its own mail.

mod fragment;
mod handoff;
mod lease;
mod logging;
mod mailbox;
pub mod order;
mod parked;
mod reorder;
mod round;
mod sequencer;
pub mod snapshot;
#[cfg(test)]
mod tests;
mod worker;

/// What the lock-free files are built from, which their loom test swaps for loom's.
mod sync {
    pub(super) use std::sync::atomic::AtomicBool;
    pub(crate) use std::sync::atomic::{AtomicI64, AtomicPtr, AtomicU64, AtomicUsize, fence};

    pub(crate) use crossbeam::queue::SegQueue;
}

use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize, fence};
use std::sync::{Mutex, PoisonError};
use std::time::SystemTime;

use crossbeam::queue::SegQueue;
use crossbeam::utils::CachePadded;
pub use fragment::Call;
use fragment::Fragment;
pub use lease::{Barrier, ShardLease};
use logging::Job;
use mailbox::Mailbox;
pub use mailbox::Wake;
use order::Order;
use parked::ParkedShard;
use reorder::ReorderQueue;
pub use round::{Round, StepIndex, Verdict};
pub use sequencer::{Sequencer, Survey};
pub use worker::Worker;

use crate::command::{Delivery, Effects, Shard};
use crate::log::Offset;
use crate::memory::TransitVec;
pub use crate::replication::{Mark, Marks};
use crate::store::ShardId;

/// How many rounds one core may have in flight.
pub(crate) const SLOTS_PER_CORE: usize = 4;

/// While this much waits in the mail for other clients, no core starts anything new.
const MAX_UNDELIVERED: usize = 16 << 20;

/// An edition of the rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Epoch(u64);

/// What a core is sent. Rounds and deliveries arrive in ticket order.
pub enum Mail<M> {
    /// One of its rounds has run, and its effects are in the log.
    Retired(Box<Round>),
    /// For its clients, from a round whose effects end at this offset.
    Deliveries(TransitVec<Delivery>, Offset),
    Other(M),
}

enum Letter<M> {
    /// All shards of its lease have lent themselves.
    Granted(Box<Round>),
    Returned(Box<Shard>),
    Deliveries {
        deliveries: TransitVec<Delivery>,
        end: Offset,
        weight: usize,
    },
    Mail(Mail<M>),
}

/// What the cores share.
pub struct Engine<R, M> {
    order: Order<Fragment, Round, Sequencer>,
    /// Work on rounds that have run, for any core with time.
    jobs: SegQueue<Job>,
    /// Rounds whose bytes are in place.
    retiring: ReorderQueue<Round, ()>,
    mailboxes: Box<[CachePadded<Mailbox<Letter<M>>>]>,
    parked: Box<[CachePadded<ParkedShard<Shard>>]>,
    /// The bytes of the deliveries in all mailboxes.
    undelivered: CachePadded<AtomicUsize>,
    rules: Mutex<(Epoch, R)>,
    /// The epoch in `rules`, to check without the lock.
    epoch: CachePadded<AtomicU64>,
    /// A bit for each core that wants to hear when the log grows.
    followers: [AtomicU64; ShardId::LIMIT / 64],
    /// For each of those: the end that the log must reach first.
    followed_from: Box<[CachePadded<Mark>]>,
}

impl<R: Clone, M> Engine<R, M> {
    /// An engine with one shard for each of `wakers`.
    pub fn new(wakers: Vec<Wake>, sequencer: Sequencer, rules: R) -> Self {
        let shards = wakers.len();
        assert!((1..=ShardId::LIMIT).contains(&shards));
        Self {
            order: Order::new(shards, shards * SLOTS_PER_CORE, sequencer),
            jobs: SegQueue::new(),
            retiring: ReorderQueue::new(shards * SLOTS_PER_CORE, ()),
            mailboxes: wakers.into_iter().map(Mailbox::new).map(CachePadded::new).collect(),
            parked: (0..shards).map(|_| CachePadded::default()).collect(),
            undelivered: CachePadded::default(),
            rules: Mutex::new((Epoch(0), rules)),
            epoch: CachePadded::default(),
            followers: Default::default(),
            followed_from: (0..shards).map(|_| CachePadded::default()).collect(),
        }
    }

    pub(crate) fn shard_count(&self) -> usize {
        self.mailboxes.len()
    }

    pub fn rules(&self) -> (Epoch, R) {
        self.rules.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(crate) fn post(&self, core: ShardId, mail: M) {
        self.mailboxes[core.index()].post(Letter::Mail(Mail::Other(mail)));
    }

    /// Makes a core take one more turn.
    pub(crate) fn nudge(&self, core: ShardId) {
        self.mailboxes[core.index()].nudge();
    }

    /// Sets whether `core` takes a turn whenever the log grows, as one that feeds replicas must.
    pub(crate) fn follow_log(&self, core: ShardId, follows: bool) {
        let word = &self.followers[core.index() / 64];
        let bit = 1 << (core.index() % 64);
        if follows {
            word.fetch_or(bit, SeqCst)
        } else {
            word.fetch_and(!bit, SeqCst)
        };
        self.nudge(core);
    }

    /// Lets a core that follows the log sleep on until that ends at `end` or later.
    pub(crate) fn ignore_log_before(&self, core: ShardId, end: Offset) {
        let mark = &self.followed_from[core.index()];
        let before = mark.get();
        if end != before {
            mark.set(end);
        }
        if end < before {
            // For what it has ignored since it last looked.
            self.nudge(core);
        }
    }

    fn set_rules(&self, rules: R) {
        let mut current = self.rules.lock().unwrap_or_else(PoisonError::into_inner);
        *current = (Epoch(current.0.0 + 1), rules);
        self.epoch.store(current.0.0, Release);
        // Each core has clients that the old rules kept waiting.
        for mailbox in self.mailboxes.iter() {
            mailbox.nudge();
        }
    }

    /// Returns a shard that another core has lent, or that was borrowed while that core slept.
    fn send_home(&self, shard: Box<Shard>) {
        let index = shard.id.index();
        if let Err(shard) = self.parked[index].put_back(shard) {
            self.mailboxes[index].post(Letter::Returned(shard));
        }
    }

    /// Sorts deliveries by the core of their client.
    fn dispatch(&self, effects: &mut Effects, mut each: impl FnMut(ShardId, TransitVec<Delivery>)) {
        if effects.deliveries.is_empty() {
            return;
        }
        let mut by_core: Vec<_> =
            ShardId::all(self.shard_count()).map(|id| (id, TransitVec::default())).collect();
        for delivery in effects.deliveries.drain() {
            by_core[delivery.to.core(self.shard_count()).index()].1.push(delivery);
        }
        for (id, all) in by_core.into_iter().filter(|(_, all)| !all.is_empty()) {
            each(id, all);
        }
    }

    fn deliver(&self, core: ShardId, deliveries: TransitVec<Delivery>, end: Offset) {
        let weight = deliveries.iter().map(|it| size_of::<Delivery>() + it.parcel.size()).sum();
        self.undelivered.fetch_add(weight, Relaxed);
        self.mailboxes[core.index()].post(Letter::Deliveries { deliveries, end, weight });
    }

    fn note_delivered(&self, weight: usize) {
        let before = self.undelivered.fetch_sub(weight, Relaxed);
        if before > MAX_UNDELIVERED && before - weight <= MAX_UNDELIVERED {
            for mailbox in &self.mailboxes {
                mailbox.nudge();
            }
        }
    }

    /// Whether messages are made faster than their clients' cores take them.
    #[inline]
    fn is_congested(&self) -> bool {
        self.undelivered.load(Relaxed) > MAX_UNDELIVERED
    }

    fn nudge_followers(&self, end: Offset) {
        fence(SeqCst);
        for (index, word) in self.followers.iter().enumerate() {
            let mut bits = word.load(SeqCst);
            while bits != 0 {
                let core = index * 64 + bits.trailing_zeros() as usize;
                if end >= self.followed_from[core].get() {
                    self.mailboxes[core].nudge();
                }
                bits &= bits - 1;
            }
        }
    }
}

/// The wall clock, in Unix milliseconds.
pub(crate) fn unix_millis() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as i64)
}
