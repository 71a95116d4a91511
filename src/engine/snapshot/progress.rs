//! How far a snapshot has been written or loaded, for any thread to read.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Debug, Default)]
pub struct Progress {
    bytes: AtomicU64,
    keys: AtomicU64,
    total_keys: AtomicU64,
}

impl Progress {
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub fn keys(&self) -> u64 {
        self.keys.load(Relaxed)
    }

    /// Exact when writing. When loading, it is what the snapshot has claimed so far.
    pub(crate) fn total_keys(&self) -> u64 {
        self.total_keys.load(Relaxed)
    }

    pub(super) fn advance(&self, bytes: usize, keys: u64) {
        self.bytes.fetch_add(bytes as u64, Relaxed);
        self.keys.fetch_add(keys, Relaxed);
    }

    pub(super) fn expect(&self, total_keys: u64) {
        self.total_keys.store(total_keys, Relaxed);
    }
}
