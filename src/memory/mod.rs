//! How much memory is in use, and how much of that `maxmemory` limits.
//!
//! The allocator counts every byte. Bytes that are only passing through, such as requests, replies
//! and a snapshot's backlog, are *in transit*. They have limits of their own, and evicting a key
//! frees none of them, so they do not count towards `maxmemory`.

mod foreign;
mod transit;

use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, AtomicU64, Ordering::Relaxed};

use crossbeam::utils::CachePadded;
pub(crate) use foreign::{adapt_to_allocator, allocator_name};
pub(crate) use transit::Charge;
pub use transit::TransitVec;

/// How far a thread's own count may drift before it joins the total.
const MAX_DRIFT: usize = 16 * 1024;

static COUNTED: CachePadded<AtomicIsize> = CachePadded::new(AtomicIsize::new(0));
static TRANSIT: CachePadded<AtomicIsize> = CachePadded::new(AtomicIsize::new(0));
static PEAK: AtomicIsize = AtomicIsize::new(0);
static AT_STARTUP: AtomicU64 = AtomicU64::new(0);

thread_local! {
    static DRIFT: Cell<isize> = const { Cell::new(0) };
    static TRANSIT_DRIFT: Cell<isize> = const { Cell::new(0) };
    /// What this thread has added to `COUNTED` in all.
    static SETTLED: Cell<isize> = const { Cell::new(0) };
}

/// The bytes that `maxmemory` limits, to within `MAX_DRIFT` for each other thread.
#[inline]
pub(crate) fn counted() -> u64 {
    if foreign::is_in_use() {
        return foreign::allocated().saturating_sub(not_counted());
    }
    (COUNTED.load(Relaxed) + DRIFT.get()).max(0) as u64
}

/// The bytes in transit.
pub(crate) fn not_counted() -> u64 {
    (TRANSIT.load(Relaxed) + TRANSIT_DRIFT.get()).max(0) as u64
}

/// All bytes in use.
pub(crate) fn used() -> u64 {
    counted() + not_counted()
}

/// This thread's own share of [`counted`]. Two readings differ by exactly what it did in between.
pub(crate) fn counted_by_this_thread() -> isize {
    if foreign::is_in_use() {
        return counted() as isize;
    }
    SETTLED.get() + DRIFT.get()
}

/// Adds this thread's counts to the totals. A thread calls it before it rests or ends.
pub fn settle() {
    let drift = DRIFT.replace(0);
    SETTLED.set(SETTLED.get() + drift);
    let counted = COUNTED.fetch_add(drift, Relaxed) + drift;
    let transit = match TRANSIT_DRIFT.replace(0) {
        0 => TRANSIT.load(Relaxed),
        drift => TRANSIT.fetch_add(drift, Relaxed) + drift,
    };
    if counted + transit > PEAK.load(Relaxed) {
        PEAK.fetch_max(counted + transit, Relaxed);
    }
}

/// The most that has been in use.
pub(crate) fn peak() -> u64 {
    used().max(PEAK.load(Relaxed) as u64)
}

/// Notes that what is in use now is the server's own, and no data.
pub(crate) fn note_startup() {
    AT_STARTUP.store(used(), Relaxed);
}

pub(crate) fn at_startup() -> u64 {
    AT_STARTUP.load(Relaxed)
}

/// What a request for `size` bytes really takes: mimalloc has four size classes per doubling.
#[inline]
pub(crate) fn rounded(size: usize) -> usize {
    match size {
        0..=8 => 8,
        9..=128 => size.next_multiple_of(16),
        _ => size.next_multiple_of((1 << ((size - 1).ilog2() - 2)).min(64 * 1024)),
    }
}

/// For the allocator. Returns whether the thread must now [`settle`].
#[inline]
pub(crate) fn drift_by(change: isize) -> bool {
    DRIFT.set(DRIFT.get() + change);
    DRIFT.get().unsigned_abs() > MAX_DRIFT
}

/// For the allocator.
#[inline]
pub fn count(change: isize) {
    if drift_by(change) {
        settle();
    }
}
