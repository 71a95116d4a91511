//! The bytes of one segment. They come straight from the kernel, so `maxmemory` does not count them.

use std::alloc::{Layout, handle_alloc_error};
use std::ops::Range;
use std::ptr::{self, NonNull};

use super::sync::SEGMENT;

const LEN: usize = SEGMENT as usize;

pub(crate) struct Memory(NonNull<u8>);

// SAFETY: it owns its mapping, which belongs to no thread.
unsafe impl Send for Memory {}
// SAFETY: the callers of `write` and `read` keep them apart.
unsafe impl Sync for Memory {}

impl Default for Memory {
    fn default() -> Self {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: a new anonymous mapping touches nothing that exists.
        let address = unsafe { libc::mmap(ptr::null_mut(), LEN, access, flags, -1, 0) };
        let mapped = NonNull::new(address.cast()).filter(|_| address != libc::MAP_FAILED);
        Self(mapped.unwrap_or_else(|| handle_alloc_error(Layout::new::<[u8; LEN]>())))
    }
}

impl Memory {
    /// # Safety
    /// Nobody else may read or write these bytes meanwhile.
    #[inline]
    pub(super) unsafe fn write(&self, at: usize, bytes: &[u8]) {
        assert!(at + bytes.len() <= LEN);
        // SAFETY: the range is within the mapping, and the caller has it alone.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), self.0.as_ptr().add(at), bytes.len()) }
    }

    /// # Safety
    /// Nobody may write these bytes while they are borrowed.
    #[inline]
    pub(super) unsafe fn read(&self, range: Range<usize>) -> &[u8] {
        assert!(range.start <= range.end && range.end <= LEN);
        // SAFETY: the range is within the mapping, and the caller keeps writers away.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().add(range.start), range.len()) }
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `default` made, and no borrow of it is left.
        unsafe { libc::munmap(self.0.as_ptr().cast(), LEN) };
    }
}
