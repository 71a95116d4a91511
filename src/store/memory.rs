//! The allocator: mimalloc, with a count of the bytes in use.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

use mimalloc::MiMalloc;

/// How far a thread's own count may drift before it joins the total.
const MAX_DRIFT: usize = 16 * 1024;

static TOTAL: AtomicIsize = AtomicIsize::new(0);

thread_local! {
    static DRIFT: Cell<isize> = const { Cell::new(0) };
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The bytes in use, to within `MAX_DRIFT` for each other thread.
#[inline]
pub fn used() -> u64 {
    (TOTAL.load(Relaxed) + DRIFT.get()).max(0) as u64
}

/// Adds this thread's count to the total. A thread calls it before it rests or ends.
pub fn settle() {
    TOTAL.fetch_add(DRIFT.replace(0), Relaxed);
}

/// What a request for `size` bytes really takes: mimalloc has four size classes per doubling.
#[inline]
pub fn rounded(size: usize) -> usize {
    match size {
        0..=8 => 8,
        9..=128 => size.next_multiple_of(16),
        _ => size.next_multiple_of((1 << ((size - 1).ilog2() - 2)).min(64 * 1024)),
    }
}

#[inline]
fn count(change: isize) {
    DRIFT.set(DRIFT.get() + change);
    if DRIFT.get().unsigned_abs() > MAX_DRIFT {
        settle();
    }
}

struct Counting;

// SAFETY: every call goes to mimalloc unchanged, and counting neither allocates nor unwinds.
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(rounded(layout.size()) as isize);
        // SAFETY: the caller's contract is the same.
        unsafe { MiMalloc.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(rounded(layout.size()) as isize);
        // SAFETY: the caller's contract is the same.
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-(rounded(layout.size()) as isize));
        // SAFETY: the caller's contract is the same.
        unsafe { MiMalloc.dealloc(pointer, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(rounded(size) as isize - rounded(layout.size()) as isize);
        // SAFETY: the caller's contract is the same.
        unsafe { MiMalloc.realloc(pointer, layout, size) }
    }
}
