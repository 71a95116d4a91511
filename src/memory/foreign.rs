//! Measuring memory in a binary that has kept the C library's allocator, which reports nothing to us.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::{DRIFT, PEAK, SETTLED};

static IS_IN_USE: AtomicBool = AtomicBool::new(false);

/// Finds out whether allocations are counted, and if not, has the C library asked from now on.
/// Returns whether they are.
pub(crate) fn adapt_to_allocator() -> bool {
    let count = || SETTLED.get() + DRIFT.get();
    let before = count();
    let probe = black_box(Box::new(0u64));
    let is_counted = count() != before;
    drop(probe);
    IS_IN_USE.store(!is_counted, Relaxed);
    is_counted
}

pub(crate) fn allocator_name() -> &'static str {
    if is_in_use() { "libc" } else { "mimalloc" }
}

#[inline]
pub(super) fn is_in_use() -> bool {
    IS_IN_USE.load(Relaxed)
}

/// The C library walks its free lists for this.
#[cold]
pub(super) fn allocated() -> u64 {
    let bytes = allocated_by_libc();
    PEAK.fetch_max(bytes as isize, Relaxed);
    bytes as u64
}

#[cfg(target_env = "gnu")]
fn allocated_by_libc() -> usize {
    // SAFETY: it takes no argument, and any thread may call it.
    let info = unsafe { libc::mallinfo2() };
    info.uordblks + info.hblkhd
}

/// Other C libraries do not tell, so the resident set stands in.
#[cfg(not(target_env = "gnu"))]
fn allocated_by_libc() -> usize {
    let figures = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
    let pages = figures.split(' ').nth(1).and_then(|pages| pages.parse::<usize>().ok());
    pages.unwrap_or(0) * 4096
}
