//! The allocator: mimalloc, with a count of the bytes in use.

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::{CStr, c_char, c_void};

use mimalloc::MiMalloc;

use super::prefault;
pub use crate::memory::*;

/// A larger block gives its pages back as it is freed. A buffer that doubles would otherwise leave
/// all its former blocks resident, for seconds.
const KEPT_UNTIL_PURGE: usize = 4 << 20;
/// A multiple of every size of base page.
const LARGEST_PAGE: usize = 64 << 10;

/// The process's resident set, or 0 without `/proc`.
pub(crate) fn resident() -> u64 {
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

/// Gives all free pages that no other thread keeps back to the system.
pub(crate) fn purge() {
    // SAFETY: any thread may call it at any time.
    unsafe { libmimalloc_sys::mi_collect(true) }
}

/// mimalloc's own statistics, as text.
pub(crate) fn allocator_report() -> Vec<u8> {
    unsafe extern "C" fn append(text: *const c_char, report: *mut c_void) {
        // SAFETY: mimalloc passes a C string, and the pointer that it was given below.
        unsafe { (*report.cast::<Vec<u8>>()).extend(CStr::from_ptr(text).to_bytes()) }
    }
    let mut report = Vec::<u8>::with_capacity(16 * 1024);
    // SAFETY: `append` is called only until this returns, and nothing else uses `report` meanwhile.
    unsafe { libmimalloc_sys::mi_stats_print_out(Some(append), (&raw mut report).cast()) };
    report
}

/// These allocations come at regular intervals, which makes them a sample of where the heap grows.
///
/// # Safety
///
/// As for [`GlobalAlloc::alloc`].
#[cold]
unsafe fn settle_and_alloc(layout: Layout) -> *mut u8 {
    let is_growing = prefault::is_growing(used());
    settle();
    // SAFETY: the caller's contract is the same.
    let pointer = unsafe { MiMalloc.alloc(layout) };
    if is_growing {
        prefault::heap_grew_to(pointer.addr() + layout.size());
    }
    pointer
}

/// # Safety
///
/// As for [`GlobalAlloc::dealloc`].
#[cold]
unsafe fn free_with_its_pages(pointer: *mut u8, layout: Layout) {
    let start = pointer.addr().next_multiple_of(LARGEST_PAGE);
    let len = (pointer.addr() + layout.size() - start) / LARGEST_PAGE * LARGEST_PAGE;
    // SAFETY: these whole pages lie within the block, whose contents nobody needs any more. If it
    // fails, they stay until the next purge.
    unsafe { libc::madvise(pointer.with_addr(start).cast(), len, libc::MADV_DONTNEED) };
    // SAFETY: the caller's contract is the same.
    unsafe { MiMalloc.dealloc(pointer, layout) }
}

/// # Safety
///
/// As for [`GlobalAlloc::realloc`].
#[cold]
unsafe fn realloc_huge(pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
    // SAFETY: the block came from mimalloc.
    let usable = unsafe { libmimalloc_sys::mi_usable_size(pointer.cast()) };
    if (usable / 2..=usable).contains(&size) {
        return pointer;
    }
    // SAFETY: the caller vouches that `size` is not zero, and valid with this alignment.
    let moved = unsafe { MiMalloc.alloc(Layout::from_size_align_unchecked(size, layout.align())) };
    if !moved.is_null() {
        // SAFETY: the blocks are distinct, and each has so many bytes.
        unsafe { pointer.copy_to_nonoverlapping(moved, size.min(layout.size())) };
        // SAFETY: the caller gives the old block up once there is a new one.
        unsafe { free_with_its_pages(pointer, layout) };
    }
    moved
}

/// What a binary that serves should make its `#[global_allocator]`. With any other, the use of memory
/// must be asked of the C library, which is far slower.
pub struct Allocator;

// SAFETY: every block comes from mimalloc and goes back to it, and counting neither allocates nor unwinds.
unsafe impl GlobalAlloc for Allocator {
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
        if layout.size() > KEPT_UNTIL_PURGE {
            // SAFETY: the caller's contract is the same.
            return unsafe { free_with_its_pages(pointer, layout) };
        }
        // SAFETY: the caller's contract is the same.
        unsafe { MiMalloc.dealloc(pointer, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(rounded(size) as isize - rounded(layout.size()) as isize);
        if layout.size() > KEPT_UNTIL_PURGE {
            // SAFETY: the caller's contract is the same.
            return unsafe { realloc_huge(pointer, layout, size) };
        }
        // SAFETY: the caller's contract is the same.
        unsafe { MiMalloc.realloc(pointer, layout, size) }
    }
}
