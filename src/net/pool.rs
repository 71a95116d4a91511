//! The memory into which the kernel receives: a ring of provided buffers.
//!
//! Where the kernel can (Linux 6.12), it fills a few large buffers bit by bit. Small requests then
//! lie side by side in the cache, and a bulk transfer gets large chunks, from the same pool. An
//! older kernel spends a buffer on each receive, and gets many small ones.

use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicU16, Ordering};
use std::{io, slice};

use io_uring::types::BufRingEntry;
use io_uring::{Submitter, cqueue};
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};

pub(super) const GROUP: u16 = 0;
/// `IOU_PBUF_RING_INC`.
const INCREMENTAL: u16 = 2;

#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    /// A power of two.
    count: u16,
    size: usize,
    flags: u16,
}

impl Layout {
    /// In order of preference. The total bounds how much one turn can take in.
    pub(crate) const ALL: [Self; 2] = [
        Self { count: 16, size: 128 * 1024, flags: INCREMENTAL },
        Self { count: 256, size: 16 * 1024, flags: 0 },
    ];
}

/// Received bytes in the pool. Leases are to be returned in the order in which they were made.
pub(super) struct Lease {
    pub range: Range<u32>,
    /// The buffer, if the kernel is done with it and these are its last bytes.
    last_of: Option<u16>,
}

pub(super) struct Pool {
    layout: Layout,
    entries: Mapping,
    data: Mapping,
    /// How much of each buffer the kernel has filled.
    filled: Box<[u32]>,
    tail: u16,
}

impl Pool {
    /// # Safety
    ///
    /// The pool must be unregistered before it is dropped, and the ring must not be entered while
    /// a slice from [`Pool::bytes`] is alive.
    pub(crate) unsafe fn register(submitter: &Submitter<'_>, layout: Layout) -> io::Result<Self> {
        let count = usize::from(layout.count);
        let entries = Mapping::new(count * size_of::<BufRingEntry>())?;
        let data = Mapping::new(count * layout.size)?;
        let address = entries.start.as_ptr() as u64;
        // SAFETY: the entries are page-aligned and zeroed; the caller vouches for their lifetime.
        unsafe {
            submitter.register_buf_ring_with_flags(address, layout.count, GROUP, layout.flags)?
        };
        let mut pool = Self { layout, entries, data, filled: vec![0; count].into(), tail: 0 };
        for buffer in 0..layout.count {
            pool.provide(buffer);
        }
        Ok(pool)
    }

    /// Locates the `len` bytes of a receive that completed with `flags`.
    pub(crate) fn lease(&mut self, len: u32, flags: u32) -> Option<Lease> {
        let buffer = cqueue::buffer_select(flags)?;
        let filled = &mut self.filled[usize::from(buffer)];
        let start = u32::from(buffer) * self.layout.size as u32 + *filled;
        let more = cqueue::buffer_more(flags);
        *filled = if more { *filled + len } else { 0 };
        Some(Lease { range: start..start + len, last_of: (!more).then_some(buffer) })
    }

    pub(super) fn release(&mut self, lease: Lease) {
        if let Some(buffer) = lease.last_of {
            self.provide(buffer);
        }
    }

    pub(super) fn bytes(&self, range: Range<u32>) -> &[u8] {
        // SAFETY: the mapping is initialised. With deferred task work the kernel writes to it only
        // while this thread is inside the ring, which `register` rules out during this borrow.
        let all = unsafe { slice::from_raw_parts(self.data.start.as_ptr(), self.data.len) };
        &all[range.start as usize..range.end as usize]
    }

    fn provide(&mut self, buffer: u16) {
        let entries = self.entries.start.as_ptr().cast::<BufRingEntry>();
        let index = usize::from(self.tail & (self.layout.count - 1));
        // SAFETY: the index is in bounds, and the kernel is done with that entry: there are only
        // as many buffers as entries, and this one was not in the ring.
        let entry = unsafe { &mut *entries.add(index) };
        entry.set_addr(
            self.data.start.as_ptr() as u64 + u64::from(buffer) * self.layout.size as u64,
        );
        entry.set_len(self.layout.size as u32);
        entry.set_bid(buffer);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: the tail is an aligned field of the first entry, which the kernel only reads.
        let tail = unsafe { AtomicU16::from_ptr(BufRingEntry::tail(entries).cast_mut()) };
        tail.store(self.tail, Ordering::Release);
    }
}

/// Page-aligned zeroes, which cost memory only once they are touched.
struct Mapping {
    start: NonNull<u8>,
    len: usize,
}

impl Mapping {
    fn new(len: usize) -> io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a new anonymous mapping aliases nothing.
        let start = unsafe { mmap_anonymous(ptr::null_mut(), len, access, MapFlags::PRIVATE) }?;
        Ok(Self { start: NonNull::new(start.cast()).ok_or(io::ErrorKind::OutOfMemory)?, len })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and no borrow of it outlives `self`.
        let _ = unsafe { munmap(self.start.as_ptr().cast(), self.len) };
    }
}
