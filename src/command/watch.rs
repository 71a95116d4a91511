//! The keys that clients `WATCH`.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use hashbrown::HashMap;

use super::Context;
use crate::store::DbIndex;

/// How often each watched key of one shard has changed. The watchers own the counters, so that a
/// client can stop watching without a visit to the shard.
#[derive(Debug, Default)]
pub(crate) struct Watches(HashMap<DbIndex, HashMap<Box<[u8]>, Weak<AtomicU64>>>);

/// One client's watch on one key.
#[derive(Debug)]
pub struct Watch {
    pub db: DbIndex,
    pub key: Box<[u8]>,
    changes: Arc<AtomicU64>,
    seen: u64,
    existed: bool,
}

/// One client's watches, by the address of each key's counter, which names the key as long as it is
/// watched.
#[derive(Debug, Default)]
pub(crate) struct WatchSet(HashMap<usize, Watch>);

impl WatchSet {
    /// An earlier watch on the same key stays.
    pub(crate) fn add(&mut self, watch: Watch) {
        self.0.entry(Arc::as_ptr(&watch.changes).addr()).or_insert(watch);
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Watch> {
        self.0.values()
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn clear(&mut self) {
        *self = Self::default();
    }
}

impl Watches {
    #[inline]
    pub(super) fn touch(&mut self, db: DbIndex, key: &[u8]) {
        if !self.0.is_empty()
            && let Some(changes) = self.0.get(&db).and_then(|keys| keys.get(key))
        {
            bump(changes);
        }
    }

    pub(super) fn touch_where(&mut self, db: DbIndex, test: impl Fn(&[u8]) -> bool) {
        let watched = self.0.get(&db).into_iter().flatten();
        for (_, changes) in watched.filter(|(key, _)| test(key)) {
            bump(changes);
        }
    }

    /// Forgets the keys that nobody watches any more.
    pub(crate) fn prune(&mut self) {
        self.0.retain(|_, keys| {
            keys.retain(|_, changes| changes.strong_count() > 0);
            !keys.is_empty()
        });
    }

    pub(crate) fn key_count(&self) -> usize {
        self.0.values().flat_map(HashMap::values).filter(|it| it.strong_count() > 0).count()
    }
}

// The counter is only read and written by whoever has the shard, which orders the accesses.
fn bump(changes: &Weak<AtomicU64>) {
    if let Some(changes) = changes.upgrade() {
        changes.fetch_add(1, Relaxed);
    }
}

impl Context<'_> {
    pub fn watch(&mut self, name: &[u8]) -> Watch {
        let db = self.db;
        let key = self.key(name);
        let existed = self.locate(key).is_some();
        let slot = self
            .shards
            .of_mut(key)
            .watches
            .0
            .entry(db)
            .or_default()
            .entry(name.into())
            .or_default();
        let changes = slot.upgrade().unwrap_or_default();
        *slot = Arc::downgrade(&changes);
        Watch { db, key: name.into(), seen: changes.load(Relaxed), changes, existed }
    }

    /// Whether the key has changed or expired since it was watched.
    pub(crate) fn is_broken(&self, watch: &Watch) -> bool {
        let key = self.key(&watch.key);
        let entry = self.shards.of(key).keyspace.table(watch.db).get(key);
        watch.changes.load(Relaxed) != watch.seen
            || watch.existed && entry.is_some_and(|entry| self.sees_expired(entry))
    }
}
