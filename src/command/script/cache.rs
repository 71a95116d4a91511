//! The scripts that `EVALSHA` can name, as all cores share them.
//!
//! An application that builds its arguments into the source sends a new script with each `EVAL`. So
//! only the most recently used of those are kept.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use hashbrown::HashMap;

use super::source::{Digest, Script};

const MOST_EVICTABLE: usize = 500;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Retention {
    /// While it is among the most recently used.
    Evictable,
    UntilFlushed,
}

/// A core keeps this beside its compiled copy, and so runs a script that it knows without a lock.
#[derive(Debug)]
pub(crate) struct CachedScript {
    pub script: Script,
    /// By the cache's clock.
    last_used: AtomicU64,
    is_permanent: AtomicBool,
    is_evicted: AtomicBool,
}

impl CachedScript {
    #[inline]
    pub(crate) fn is_permanent(&self) -> bool {
        self.is_permanent.load(Relaxed)
    }

    #[inline]
    pub(crate) fn is_evicted(&self) -> bool {
        self.is_evicted.load(Relaxed)
    }
}

#[derive(Default)]
pub(crate) struct ScriptCache {
    contents: Mutex<Contents>,
    /// Moves on when an evictable script is used after another.
    clock: AtomicU64,
    evictions: AtomicU64,
}

#[derive(Default)]
struct Contents {
    by_digest: HashMap<Digest, Arc<CachedScript>>,
    evictable: Vec<Arc<CachedScript>>,
    source_bytes: usize,
}

impl ScriptCache {
    pub(crate) fn get(&self, digest: &Digest) -> Option<Arc<CachedScript>> {
        self.contents().by_digest.get(digest).cloned()
    }

    /// A script that is here already is then kept for the longer of the two retentions.
    pub(crate) fn insert(&self, script: Script, retention: Retention) -> Arc<CachedScript> {
        let mut contents = self.contents();
        let is_permanent = retention == Retention::UntilFlushed;
        if let Some(known) = contents.by_digest.get(&script.digest).cloned() {
            if is_permanent && !known.is_permanent.swap(true, Relaxed) {
                contents.evictable.retain(|other| !Arc::ptr_eq(other, &known));
            }
            self.note_use(&known);
            return known;
        }
        let cached = Arc::new(CachedScript {
            script,
            last_used: self.tick().into(),
            is_permanent: is_permanent.into(),
            is_evicted: false.into(),
        });
        if !is_permanent {
            if contents.evictable.len() == MOST_EVICTABLE {
                contents.evict_least_recently_used();
                self.evictions.fetch_add(1, Relaxed);
            }
            contents.evictable.push(cached.clone());
        }
        contents.source_bytes += cached.script.source.len();
        contents.by_digest.insert(cached.script.digest, cached.clone());
        cached
    }

    /// Writes nothing for a permanent script, or for the same one again, so that cores can share it.
    #[inline]
    pub(crate) fn note_use(&self, cached: &CachedScript) {
        if !cached.is_permanent() && cached.last_used.load(Relaxed) != self.clock.load(Relaxed) {
            cached.last_used.store(self.tick(), Relaxed);
        }
    }

    /// The interpreters that have compiled any of the scripts must be dropped too.
    pub(crate) fn clear(&self) {
        *self.contents() = Contents::default();
    }

    pub(crate) fn count(&self) -> usize {
        self.contents().by_digest.len()
    }

    pub(crate) fn source_bytes(&self) -> usize {
        self.contents().source_bytes
    }

    pub(crate) fn evictions(&self) -> u64 {
        self.evictions.load(Relaxed)
    }

    pub(crate) fn reset_evictions(&self) {
        self.evictions.store(0, Relaxed);
    }

    fn tick(&self) -> u64 {
        self.clock.fetch_add(1, Relaxed) + 1
    }

    fn contents(&self) -> MutexGuard<'_, Contents> {
        self.contents.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Contents {
    /// The search costs less than compiling the script that needs the room.
    fn evict_least_recently_used(&mut self) {
        let last_used = |index: &usize| self.evictable[*index].last_used.load(Relaxed);
        let Some(oldest) = (0..self.evictable.len()).min_by_key(last_used) else { return };
        let evicted = self.evictable.swap_remove(oldest);
        evicted.is_evicted.store(true, Relaxed);
        self.by_digest.remove(&evicted.script.digest);
        self.source_bytes -= evicted.script.source.len();
    }
}
