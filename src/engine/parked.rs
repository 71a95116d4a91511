//! Where a core leaves its shard while it sleeps, so that others can use it without waking the core.
//!
//! `tests/loom_order.rs` checks this file.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use super::handoff::Handoff;
use super::reorder::Ticket;
use super::sync::{AtomicU64, AtomicUsize};

/// The owner has the shard, or expects it in the mail.
const CLOSED: usize = 0;
const FREE: usize = 1;
const BORROWED: usize = 2;

pub(crate) struct ParkedShard<T> {
    state: AtomicUsize,
    shard: Handoff<T>,
    /// The first ticket that the shard had not dealt with when it was last left or borrowed.
    /// Only who has the shard touches it.
    cursor: AtomicU64,
}

impl<T> Default for ParkedShard<T> {
    fn default() -> Self {
        Self {
            state: AtomicUsize::new(CLOSED),
            shard: Handoff::default(),
            cursor: AtomicU64::new(0),
        }
    }
}

impl<T> ParkedShard<T> {
    /// For the owner.
    pub(crate) fn leave(&self, shard: Box<T>, cursor: Ticket) {
        self.set_cursor(cursor);
        self.shard.put(shard);
        self.state.store(FREE, Release);
    }

    /// For the owner, after [`ParkedShard::leave`]. A shard that is out now will come by mail.
    pub(crate) fn reclaim(&self) -> Option<Box<T>> {
        (self.state.swap(CLOSED, AcqRel) == FREE).then(|| self.shard.take())?
    }

    /// A hint, which costs less than a try.
    pub(crate) fn is_free(&self) -> bool {
        self.state.load(Relaxed) == FREE
    }

    pub(super) fn borrow(&self) -> Option<Box<T>> {
        self.state.compare_exchange(FREE, BORROWED, Acquire, Relaxed).ok()?;
        self.shard.take()
    }

    /// Fails if the owner has woken since, or lent the shard itself. It must then be mailed.
    pub(crate) fn put_back(&self, shard: Box<T>) -> Result<(), Box<T>> {
        self.shard.put(shard);
        match self.state.compare_exchange(BORROWED, FREE, Release, Relaxed) {
            Ok(_) => Ok(()),
            Err(_) => Err(self.shard.take().expect("nobody takes from a closed parking_place")),
        }
    }

    pub(crate) fn cursor(&self) -> Ticket {
        Ticket(self.cursor.load(Relaxed))
    }

    pub(crate) fn set_cursor(&self, cursor: Ticket) {
        self.cursor.store(cursor.0, Relaxed);
    }
}
