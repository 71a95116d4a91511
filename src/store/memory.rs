//! The allocator: mimalloc, with a count of the bytes in use.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ffi::{CStr, c_char, c_void};
use std::sync::atomic::{AtomicIsize, AtomicU64, Ordering::Relaxed};

use mimalloc::MiMalloc;

use super::prefault;

/// How far a thread's own count may drift before it joins the total.
const MAX_DRIFT: usize = 16 * 1024;

static TOTAL: AtomicIsize = AtomicIsize::new(0);
static PEAK: AtomicIsize = AtomicIsize::new(0);
static AT_STARTUP: AtomicU64 = AtomicU64::new(0);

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
    let drift = DRIFT.replace(0);
    let total = TOTAL.fetch_add(drift, Relaxed) + drift;
    if total > PEAK.load(Relaxed) {
        PEAK.fetch_max(total, Relaxed);
    }
}

/// The most that has been in use.
pub fn peak() -> u64 {
    used().max(PEAK.load(Relaxed) as u64)
}

/// Notes that what is in use now is the server's own, and no data.
pub fn note_startup() {
    AT_STARTUP.store(used(), Relaxed);
}

pub fn at_startup() -> u64 {
    AT_STARTUP.load(Relaxed)
}

/// The process's resident set, or 0 without `/proc`.
pub fn resident() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let size = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    size.and_then(|size| size.trim_end_matches("kB").trim().parse().ok()).unwrap_or(0) * 1024
}

/// Has the kernel give this process no more transparent huge pages.
pub fn refuse_huge_pages() -> std::io::Result<()> {
    // SAFETY: it only sets a flag of the process.
    match unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, 1, 0, 0, 0) } {
        0 => Ok(()),
        _ => Err(std::io::Error::last_os_error()),
    }
}

/// Gives the free pages of this thread's heap back to the system.
pub fn purge() {
    // SAFETY: any thread may call it at any time.
    unsafe { libmimalloc_sys::mi_collect(true) }
}

/// mimalloc's own statistics, as text.
pub fn allocator_report() -> Vec<u8> {
    unsafe extern "C" fn append(text: *const c_char, report: *mut c_void) {
        // SAFETY: mimalloc passes a C string, and the pointer that it was given below.
        unsafe { (*report.cast::<Vec<u8>>()).extend(CStr::from_ptr(text).to_bytes()) }
    }
    let mut report = Vec::<u8>::with_capacity(16 * 1024);
    // SAFETY: `append` is called only until this returns, and nothing else uses `report` meanwhile.
    unsafe { libmimalloc_sys::mi_stats_print_out(Some(append), (&raw mut report).cast()) };
    report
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

/// Returns whether the drift is now too large.
#[inline]
fn drift_by(change: isize) -> bool {
    DRIFT.set(DRIFT.get() + change);
    DRIFT.get().unsigned_abs() > MAX_DRIFT
}

#[inline]
fn count(change: isize) {
    if drift_by(change) {
        settle();
    }
}

/// These allocations come at intervals of `MAX_DRIFT`, which makes them a sample of where the heap grows.
///
/// # Safety
///
/// As for [`GlobalAlloc::alloc`].
#[cold]
unsafe fn settle_and_alloc(layout: Layout) -> *mut u8 {
    let is_peak = used() > PEAK.load(Relaxed) as u64;
    settle();
    // SAFETY: the caller's contract is the same.
    let pointer = unsafe { MiMalloc.alloc(layout) };
    if is_peak {
        prefault::heap_grew_to(pointer.addr() + layout.size());
    }
    pointer
}

struct Counting;

// SAFETY: every call goes to mimalloc unchanged, and counting neither allocates nor unwinds.
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let must_settle = drift_by(rounded(layout.size()) as isize);
        // SAFETY: the caller's contract is the same.
        unsafe { if must_settle { settle_and_alloc(layout) } else { MiMalloc.alloc(layout) } }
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
