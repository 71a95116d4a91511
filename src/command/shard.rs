//! What one shard owns, and the shards that one thread has in hand.

use std::collections::VecDeque;

use super::blocking::Waiters;
use super::evictor::ShardEviction;
use super::observe::Stopwatch;
use super::stats::Stats;
use super::tracking::TrackedKeys;
use super::watch::Watches;
use crate::store::{DbIndex, Key, KeyHash, Keyspace, ShardId, ShardSet};

#[derive(Debug)]
pub struct Shard {
    pub id: ShardId,
    pub keyspace: Keyspace,
    pub waiters: Waiters,
    pub(crate) watches: Watches,
    pub(crate) tracked: TrackedKeys,
    pub(crate) stats: Stats,
    pub(crate) eviction: ShardEviction,
    /// The latest time that this shard has worked at, in Unix milliseconds.
    pub now: i64,
    /// The segment of each database at which active expiry goes on.
    pub(super) expiry_cursors: Vec<usize>,
}

impl Shard {
    pub fn new(id: ShardId, databases: usize) -> Box<Self> {
        Box::new(Self {
            id,
            keyspace: Keyspace::new(databases),
            waiters: Waiters::default(),
            watches: Watches::default(),
            tracked: TrackedKeys::default(),
            stats: Stats::default(),
            eviction: ShardEviction::default(),
            now: 0,
            expiry_cursors: vec![0; databases],
        })
    }
}

/// The shards in one thread's hands: its own, or those lent to it. A shard is in one place at a
/// time and moves by ownership, so no lock guards it.
#[derive(Debug)]
pub struct Shards {
    slots: Box<[Option<Box<Shard>>]>,
    held: ShardSet,
    /// One of the held shards, which keeps the statistics of work that spans several.
    home: ShardId,
    /// Whether that is the only one, so that a key's tag need not be looked for again.
    is_single: bool,
    /// Keys that have changed while a client waits for them.
    pub(super) ready: VecDeque<(DbIndex, Box<[u8]>)>,
    pub(super) stopwatch: Stopwatch,
}

impl Shards {
    /// None of `count` shards.
    pub(crate) fn none_of(count: usize) -> Self {
        let slots = (0..count).map(|_| None).collect();
        Self {
            slots,
            held: ShardSet::default(),
            home: ShardId(0),
            is_single: false,
            ready: VecDeque::new(),
            stopwatch: Stopwatch::default(),
        }
    }

    /// All of `count` new, empty shards.
    pub fn fresh(count: usize, databases: usize) -> Self {
        let mut shards = Self::none_of(count);
        for id in ShardId::all(count) {
            shards.put(Shard::new(id, databases));
        }
        shards
    }

    /// How many shards the server has.
    #[inline]
    pub fn count(&self) -> usize {
        self.slots.len()
    }

    pub fn held(&self) -> ShardSet {
        self.held
    }

    pub(crate) fn holds_all(&self) -> bool {
        self.held.len() == self.count()
    }

    pub(crate) fn put(&mut self, shard: Box<Shard>) {
        self.home = shard.id;
        self.is_single = self.held.is_empty();
        self.held.insert(shard.id);
        self.slots[self.home.index()] = Some(shard);
    }

    pub fn drain(&mut self) -> impl Iterator<Item = Box<Shard>> {
        std::mem::take(&mut self.held).iter().filter_map(|id| self.slots[id.index()].take())
    }

    #[inline]
    pub fn get(&self, id: ShardId) -> &Shard {
        self.slots[id.index()].as_ref().expect("a command touches only the keys that it declares")
    }

    #[inline]
    pub fn get_mut(&mut self, id: ShardId) -> &mut Shard {
        self.slots[id.index()].as_mut().expect("a command touches only the keys that it declares")
    }

    #[inline]
    pub fn of(&self, key: Key<'_>) -> &Shard {
        self.get(self.owner(key))
    }

    #[inline]
    pub(crate) fn of_mut(&mut self, key: Key<'_>) -> &mut Shard {
        self.get_mut(self.owner(key))
    }

    #[inline]
    fn owner(&self, key: Key<'_>) -> ShardId {
        debug_assert!(
            self.held.contains(key.shard(self.count())),
            "a command touches only the keys that it declares"
        );
        if self.is_single { self.home } else { key.shard(self.count()) }
    }

    /// One of the held shards: the only one, for a thread that runs a fragment.
    #[inline]
    pub(crate) fn home(&self) -> &Shard {
        self.get(self.home)
    }

    #[inline]
    pub(crate) fn stats(&mut self) -> &mut Stats {
        &mut self.get_mut(self.home).stats
    }

    /// Overlaps the cache misses of several lookups: first all the slots, then all the entries.
    #[inline]
    pub(crate) fn prefetch(&self, keys: impl Iterator<Item = (ShardId, DbIndex, KeyHash)> + Clone) {
        let keys = keys.map(|(shard, db, hash)| (self.get(shard).keyspace.table(db), hash));
        for (table, hash) in keys.clone() {
            table.prefetch_slot(hash);
        }
        for (table, hash) in keys {
            table.prefetch_entry(hash);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Shard> {
        self.slots.iter().flatten().map(|shard| &**shard)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Shard> {
        self.slots.iter_mut().flatten().map(|shard| &mut **shard)
    }

    /// The time for work at `now`, which never goes back on any of these shards.
    pub(crate) fn advance_clock(&mut self, now: i64) -> i64 {
        let now = self.held.iter().map(|id| self.get(id).now).fold(now, i64::max);
        for id in self.held.iter() {
            self.get_mut(id).now = now;
        }
        now
    }
}
