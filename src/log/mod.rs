//! The replication stream: the backlog, every replica's output buffer and the append-only file.
//!
//! ```text
//!        oldest                    archived                 end
//!   ... ---|---- files on disk -------|                      |
//!                              |------|--- ring in memory ---|  <- the one Writer
//! ```
//!
//! A reader is only an offset. One log holds one unbroken stream; a full sync starts another.

mod archive;
mod archiver;
mod directory;
mod file;
mod memory;
mod offset;
mod recovery;
mod ring;
mod syncing;
#[cfg(test)]
mod tests;

/// What `ring` is built from, which its loom test swaps for loom's.
mod sync {
    pub(super) use std::sync::Arc;
    pub(crate) use std::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize, fence};
    pub(crate) use std::thread::yield_now;

    pub(crate) use super::memory::Memory;

    pub(super) const SEGMENT: u64 = 256 << 10;
    pub(crate) const SLOTS: u64 = 1 << 16;
}

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{fmt, io};

use archive::Archive;
pub use archive::{DiskEvent, Order};
pub use archiver::{Archiver, Step};
use bytes::Bytes;
pub use directory::{Base, Directory, Generation};
pub use offset::Offset;
pub use recovery::{Recovered, RecoveryError, recover};
use ring::{Producer, Ring, Space};
use sync::{SEGMENT, SLOTS};

use crate::disk::Io;

/// How far the disk may fall behind before the ring goes on without it.
const DISK_SLACK: u64 = 256 << 20;
/// The same, if that would cost only the backlog of replicas that are away.
const BACKLOG_SLACK: u64 = 64 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limits {
    pub memory: u64,
    pub disk: u64,
    /// Whether there are append-only files, and when they are synced.
    pub persists: bool,
    pub fsync: crate::config::AppendFsync,
}

struct Shared {
    ring: Arc<Ring>,
    archive: Archive,
    limits: Mutex<Limits>,
    /// The earliest offset that a connected replica has yet to be sent.
    wanted: AtomicU64,
    /// The length and end of the largest append that may still be wanted.
    oversize: Mutex<(u64, Offset)>,
}

/// The only producer.
pub struct Writer {
    producer: Producer,
    log: Log,
}

/// Room in the log for whole commands and transactions, which any thread may fill. Readers see
/// nothing of it, or of what follows it, until it is published.
pub struct Reservation {
    space: Space,
    log: Log,
    fills_segment: bool,
}

/// A log's reading side, for any thread.
#[derive(Clone)]
pub struct Log(Arc<Shared>);

/// Starts a log in memory, whose first byte follows `start`.
pub fn create(start: Offset, limits: Limits) -> Writer {
    let producer = Producer::new(start.0);
    let shared = Shared {
        ring: producer.ring().clone(),
        archive: Archive::default(),
        limits: Mutex::new(limits),
        wanted: u64::MAX.into(),
        oversize: Mutex::default(),
    };
    Writer { producer, log: Log(Arc::new(shared)) }
}

impl Writer {
    pub fn log(&self) -> &Log {
        &self.log
    }

    /// Where the next bytes go. That is the log's end once all reservations are published.
    #[inline]
    pub fn end(&self) -> Offset {
        Offset(self.producer.end())
    }

    /// Adds whole commands and whole transactions. Readers see all of them or none.
    /// All reservations must have been published.
    #[inline]
    pub fn append(&mut self, bytes: &[u8]) {
        let fills_segment = self.make_room(bytes.len() as u64);
        self.producer.append(bytes);
        self.log.0.archive.appended(fills_segment);
    }

    /// Like [`Writer::append`], but leaves the copying to others.
    pub fn reserve(&mut self, len: usize) -> Reservation {
        let fills_segment = self.make_room(len as u64);
        Reservation {
            space: self.producer.reserve(len as u64),
            log: self.log.clone(),
            fills_segment,
        }
    }

    /// Returns whether so many more bytes fill a segment.
    #[inline]
    fn make_room(&mut self, len: u64) -> bool {
        let fills_segment = self.producer.end() % SEGMENT + len >= SEGMENT;
        if fills_segment {
            self.trim();
            self.note_size(len);
        }
        fills_segment
    }

    /// Frees the memory that nobody needs. Appending does so too.
    pub fn trim(&mut self) {
        // By the published end: neither replicas nor the disk can be blamed for what they cannot see.
        let log = &self.log;
        let end = self.log.end().0;
        let limits = log.limits();
        let recent = end.saturating_sub(limits.memory);
        let archive = &log.0.archive;
        let wanted = log.0.wanted.load(Relaxed);
        let needed = archive.archived().map_or(wanted, |archived| {
            // The files begin after the ring does if there was no disk tier before them.
            let only_here = log.0.ring.start()..archive.range().map_or(archived, |it| it.start).0;
            if only_here.contains(&wanted) {
                return wanted;
            }
            let back = |slack| recent.saturating_sub(slack + log.oversize_after(archived));
            let earliest = if limits.persists { 0 } else { wanted };
            archived.0.max(earliest.clamp(back(DISK_SLACK), back(BACKLOG_SLACK)))
        });
        self.producer.discard_before(recent.min(needed));
    }

    fn note_size(&self, len: u64) {
        let needed = self
            .log
            .0
            .archive
            .archived()
            .map_or(u64::MAX, |it| it.0)
            .min(self.log.0.wanted.load(Relaxed));
        let mut oversize = lock(&self.log.0.oversize);
        // Reservations that are open together may be published together.
        let end = self.end() + len;
        let at_once = self.end() + len - self.log.end();
        if at_once >= SEGMENT {
            let earlier = if oversize.1.0 > needed { oversize.0 } else { 0 };
            *oversize = (at_once.max(earlier), end);
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.log.order(Order::Close);
    }
}

impl fmt::Debug for Reservation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Reservation").finish_non_exhaustive()
    }
}

impl Reservation {
    /// Writes the next of its bytes.
    pub fn fill(&mut self, bytes: &[u8]) {
        self.space.fill(bytes);
    }

    /// It must be full, and all earlier ones must have been published.
    pub fn publish(self) {
        self.space.publish();
        self.log.0.archive.appended(self.fills_segment);
    }
}

impl Log {
    #[inline]
    pub fn end(&self) -> Offset {
        Offset(self.0.ring.end())
    }

    /// Where the backlog begins, by its limits.
    pub fn start(&self) -> Offset {
        self.oldest().max(Offset(self.end().0.saturating_sub(self.capacity())))
    }

    /// The earliest byte that is still there, for whatever reason.
    pub(crate) fn oldest(&self) -> Offset {
        let in_memory = Offset(self.0.ring.start());
        let on_disk = self.0.archive.range().filter(|range| range.end >= in_memory);
        on_disk.map_or(in_memory, |range| range.start.min(in_memory))
    }

    /// How much the backlog can hold while the disk is as it is.
    pub(crate) fn capacity(&self) -> u64 {
        let limits = self.limits();
        limits.memory.saturating_add(limits.disk.min(self.0.archive.room.load(Acquire)))
    }

    /// Some of the bytes from `from` to `until`, shared with the ring. `None` if they have left it.
    #[inline]
    pub fn read(&self, from: Offset, until: Offset) -> Option<Bytes> {
        self.0.ring.read(from.0, until.0).map(Bytes::from_owner)
    }

    /// Some of the bytes from `from` on, out of the files.
    pub(crate) async fn fetch(&self, io: Io, from: Offset) -> io::Result<Vec<u8>> {
        let file = self.0.archive.file_at(from);
        let gone = || io::Error::other("that part of the stream is no longer kept");
        file.ok_or_else(gone)?.read(io, from).await
    }

    /// [`Log::fetch`] for a thread that may block.
    #[cfg(test)]
    pub(crate) fn read_from_disk(&self, from: Offset) -> io::Result<Vec<u8>> {
        crate::disk::run_here(async |io| self.fetch(io, from).await)
    }

    /// Keeps the stream from `offset` on, whatever the limits: on disk if it can be, or else in
    /// memory. The caller bounds this, by dropping replicas.
    pub(crate) fn keep_from(&self, offset: Option<Offset>) {
        self.0.wanted.store(offset.map_or(u64::MAX, |offset| offset.0), Relaxed);
    }

    /// The size of the largest single append after `offset`, if it was a large one. It is forgiven
    /// when a reader's lag is judged, since no reader could have avoided it.
    pub(crate) fn oversize_after(&self, offset: Offset) -> u64 {
        let (len, end) = *lock(&self.0.oversize);
        if end > offset { len } else { 0 }
    }

    pub fn limits(&self) -> Limits {
        let limits = *lock(&self.0.limits);
        Limits { memory: limits.memory.min(SEGMENT * (SLOTS - 1)), ..limits }
    }

    pub(crate) fn set_limits(&self, limits: Limits) {
        *lock(&self.0.limits) = limits;
        self.0.archive.wake();
    }

    pub(crate) fn memory_bytes(&self) -> u64 {
        self.end().since(Offset(self.0.ring.start()))
    }

    /// Whether [`Writer::trim`] is worth a call although nothing is being appended.
    pub(crate) fn is_swollen(&self) -> bool {
        self.memory_bytes() > self.limits().memory + 4 * SEGMENT
    }

    pub(crate) fn disk_bytes(&self) -> u64 {
        self.0.archive.range().map_or(0, |range| range.end - range.start)
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
