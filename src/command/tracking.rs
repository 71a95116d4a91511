//! Client-side caching: who has read which key, and telling them when it changes.
//!
//! An invalidation is an effect, so it follows the reply of every read that it makes stale. As in
//! Redis, a key is known by its name alone, whatever its database.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::PoisonError;

use bytes::Bytes;
use crossbeam::sync::{ShardedLock, ShardedLockReadGuard, ShardedLockWriteGuard};
use hashbrown::{HashMap, HashTable};
use smallvec::SmallVec;

use super::effects::Deliveries;
use super::{ClientId, Command, Context, Environment, Flags, Parcel};
use crate::memory::TransitVec;
use crate::store::{Key, KeyHash, ShardId};

/// A list of readers is searched for clients that have left whenever it doubles past this.
const PRUNED_FROM: usize = 64;

/// How many keys one call of [`Context::trim_tracked`] forgets at most.
const TRIMMED_AT_ONCE: usize = 1000;

#[derive(Clone, Debug, Default)]
pub(crate) struct Tracker {
    /// The client that gets its invalidations, if another.
    pub redirect: Option<ClientId>,
    pub redirect_is_gone: bool,
    /// It is not told of its own writes.
    pub no_loop: bool,
    /// It is told of all keys that begin so, and of no others. Empty unless it asked for `BCAST`.
    pub prefixes: BTreeSet<Box<[u8]>>,
}

#[derive(Debug, Default)]
pub(crate) struct Trackers {
    clients: HashMap<ClientId, Tracker>,
    prefixes: BTreeMap<Box<[u8]>, BTreeSet<ClientId>>,
}

impl Trackers {
    pub(crate) fn get(&self, id: ClientId) -> Option<&Tracker> {
        self.clients.get(&id)
    }

    pub(crate) fn client_count(&self) -> usize {
        self.clients.len()
    }

    pub(crate) fn prefix_count(&self) -> usize {
        self.prefixes.len()
    }

    /// `tracker` has all the prefixes that the client had before.
    pub(crate) fn insert(&mut self, id: ClientId, tracker: Tracker) {
        for prefix in &tracker.prefixes {
            self.prefixes.entry(prefix.clone()).or_default().insert(id);
        }
        self.clients.insert(id, tracker);
    }

    pub(crate) fn remove(&mut self, id: ClientId) {
        for prefix in self.clients.remove(&id).into_iter().flat_map(|tracker| tracker.prefixes) {
            if self.prefixes.get_mut(&prefix).is_some_and(|ids| ids.remove(&id) && ids.is_empty()) {
                self.prefixes.remove(&prefix);
            }
        }
    }

    pub(crate) fn lose_redirect(&mut self, gone: ClientId) {
        for tracker in self.clients.values_mut() {
            tracker.redirect_is_gone |= tracker.redirect == Some(gone);
        }
    }

    /// Tells `id` that `key` is stale, or that all keys are.
    fn tell(
        &self,
        id: ClientId,
        key: Option<&Bytes>,
        writer: Option<ClientId>,
        deliveries: &mut Deliveries,
        env: &Environment,
    ) {
        let Some(tracker) = self.get(id).filter(|it| !it.no_loop || writer != Some(id)) else {
            return;
        };
        let stale = |redirected| Parcel::Invalidation { key: key.cloned(), redirected };
        let (to, parcel) = match tracker.redirect {
            Some(gone) if tracker.redirect_is_gone => (id, Parcel::RedirectGone(gone)),
            Some(to) => (to, stale(true)),
            None => (id, stale(false)),
        };
        deliveries.push(to, parcel, env);
    }

    /// Tells those that have read a key, unless they have since turned to `BCAST`.
    fn tell_readers(
        &self,
        read: Read,
        writer: Option<ClientId>,
        deliveries: &mut Deliveries,
        env: &Environment,
    ) {
        let key = Bytes::from(TransitVec::from(read.key.into_vec()));
        for id in read.readers {
            if self.get(id).is_some_and(|tracker| tracker.prefixes.is_empty()) {
                self.tell(id, Some(&key), writer, deliveries, env);
            }
        }
    }
}

/// Each reading thread has a lock of its own, so that shards share nothing.
#[derive(Debug, Default)]
pub(crate) struct SharedTrackers(ShardedLock<Trackers>);

impl SharedTrackers {
    pub(crate) fn read(&self) -> ShardedLockReadGuard<'_, Trackers> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn write(&self) -> ShardedLockWriteGuard<'_, Trackers> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Debug)]
struct Read {
    key: Box<[u8]>,
    hash: u64,
    /// Sorted.
    readers: SmallVec<[ClientId; 2]>,
}

/// The keys of one shard that clients may have cached.
#[derive(Debug, Default)]
pub(crate) struct TrackedKeys {
    reads: HashTable<Read>,
    readers: usize,
    /// The bucket at which eviction goes on.
    hand: usize,
}

impl TrackedKeys {
    pub(crate) fn key_count(&self) -> usize {
        self.reads.len()
    }

    pub(crate) fn reader_count(&self) -> usize {
        self.readers
    }

    fn add(&mut self, key: Key<'_>, reader: ClientId, trackers: &SharedTrackers) {
        let hash = spread(key.hash);
        let new = || Read { key: key.bytes.into(), hash, readers: SmallVec::new() };
        let entry = self.reads.entry(hash, |read| *read.key == *key.bytes, |read| read.hash);
        let readers = &mut entry.or_insert_with(new).into_mut().readers;
        let Err(place) = readers.binary_search(&reader) else { return };
        self.readers -= readers.len();
        readers.insert(place, reader);
        if readers.len() >= PRUNED_FROM && readers.len().is_power_of_two() {
            let trackers = trackers.read();
            readers.retain(|id| trackers.get(*id).is_some());
        }
        self.readers += readers.len();
    }

    fn take(&mut self, key: Key<'_>) -> Option<Read> {
        let entry = self.reads.find_entry(spread(key.hash), |read| *read.key == *key.bytes);
        let (read, _) = entry.ok()?.remove();
        self.readers -= read.readers.len();
        Some(read)
    }

    fn take_any(&mut self) -> Option<Read> {
        while !self.reads.is_empty() {
            self.hand = (self.hand + 1) % self.reads.num_buckets();
            if let Ok(entry) = self.reads.get_bucket_entry(self.hand) {
                let (read, _) = entry.remove();
                self.readers -= read.readers.len();
                return Some(read);
            }
        }
        None
    }
}

/// The keys of one shard share some bits of their hashes, and the table relies on all of them.
fn spread(hash: KeyHash) -> u64 {
    (hash.0 ^ hash.0 >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(32)
}

impl Context<'_> {
    #[cold]
    pub(super) fn track_reads(&mut self, command: &Command, args: &[&[u8]]) {
        if !command.is(Flags::READONLY) {
            return;
        }
        for key in command.keys_in(args).map(|(key, _)| Key::new(key)) {
            let shard = self.shards.of_mut(key);
            shard.tracked.add(key, self.caller.id, &self.env.trackers);
            let id = shard.id;
            self.forget_excess(id, 2);
        }
    }

    /// Brings a shard closer to a limit that has been lowered.
    pub(crate) fn trim_tracked(&mut self, shard: ShardId) {
        self.forget_excess(shard, TRIMMED_AT_ONCE);
    }

    /// A key that is forgotten is announced as changed, so that no cache keeps it unwatched.
    fn forget_excess(&mut self, shard: ShardId, most: usize) {
        let limit = self.settings.tracking_table_max_keys.div_ceil(self.shards.count());
        let tracked = &mut self.shards.get_mut(shard).tracked;
        let excess = if limit == 0 { 0 } else { tracked.key_count().saturating_sub(limit) };
        for read in (0..excess.min(most)).filter_map(|_| tracked.take_any()) {
            self.env.trackers.read().tell_readers(
                read,
                None,
                &mut self.effects.deliveries,
                self.env,
            );
        }
    }

    /// `writer` is the client that asked for the change, if one did.
    #[cold]
    pub(super) fn invalidate(&mut self, key: Key<'_>, writer: Option<ClientId>) {
        let trackers = self.env.trackers.read();
        if let Some(read) = self.shards.of_mut(key).tracked.take(key) {
            trackers.tell_readers(read, writer, &mut self.effects.deliveries, self.env);
        }
        for (_, ids) in trackers.prefixes.iter().filter(|(prefix, _)| key.bytes.starts_with(prefix))
        {
            let key = Bytes::from(TransitVec::from(key.bytes));
            for &id in ids.iter() {
                trackers.tell(id, Some(&key), writer, &mut self.effects.deliveries, self.env)
            }
        }
    }

    #[cold]
    pub(super) fn invalidate_all(&mut self) {
        for shard in self.shards.iter_mut() {
            shard.forget_tracked();
        }
        // Emptying several databases at once is said once.
        let last = self.effects.deliveries.back().map(|delivery| &delivery.parcel);
        if !matches!(last, Some(Parcel::Invalidation { key: None, .. })) {
            let trackers = self.env.trackers.read();
            for &id in trackers.clients.keys() {
                trackers.tell(id, None, None, &mut self.effects.deliveries, self.env)
            }
        }
    }
}

impl super::Shard {
    pub(crate) fn forget_tracked(&mut self) {
        if self.tracked.key_count() > 0 {
            crate::store::reclaim::later(std::mem::take(&mut self.tracked));
        }
    }
}
