//! A ring of append-only segments: one producer, any number of readers, and no lock.
//!
//! Byte `n` is in segment `n / SEGMENT`, which hangs in slot `segment % SLOTS`. Bytes before `end`
//! never change, and a reader's [`Slice`] counts as a reference to its segment, so a segment is
//! reused only once no reader and no queued send has it.
//!
//! The producer alone decides where bytes go. It copies them itself, or hands out a [`Space`] that
//! another thread fills. `tests/loom_ring.rs` checks all this.

use std::ops::Range;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use smallvec::SmallVec;

use super::sync::{
    Arc, AtomicPtr, AtomicU64, AtomicUsize, Memory, SEGMENT, SLOTS, fence, yield_now,
};

/// Segments kept for reuse, since mapping a new one costs a page fault for each 4 KB.
const SPARES: usize = 16;

struct Segment {
    number: u64,
    memory: Memory,
}

impl Segment {
    /// Moves as many of `bytes` as fit to the stream's offset `at`. Returns how many that is.
    ///
    /// # Safety
    /// Nobody else may read or write there meanwhile.
    #[inline]
    unsafe fn write_some(&self, at: u64, bytes: &mut &[u8]) -> u64 {
        let at = (at % SEGMENT) as usize;
        let (fitting, rest) = bytes.split_at(bytes.len().min(SEGMENT as usize - at));
        // SAFETY: the caller's promise.
        unsafe { self.memory.write(at, fitting) };
        *bytes = rest;
        fitting.len() as u64
    }
}

pub(super) struct Ring {
    /// Each pointer stands for one reference of an `Arc`.
    slots: Box<[AtomicPtr<Segment>]>,
    /// Readers that may have loaded a pointer and not yet counted their reference.
    acquiring: AtomicUsize,
    start: AtomicU64,
    end: AtomicU64,
}

/// Bytes that stay as they are for as long as this exists.
pub(crate) struct Slice {
    segment: Arc<Segment>,
    range: Range<usize>,
}

impl AsRef<[u8]> for Slice {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: these bytes were published, and a segment that is shared is not reused.
        unsafe { self.segment.memory.read(self.range.clone()) }
    }
}

impl Ring {
    pub(super) fn start(&self) -> u64 {
        self.start.load(Acquire)
    }

    #[inline]
    pub(super) fn end(&self) -> u64 {
        self.end.load(Acquire)
    }

    /// The bytes from `from` to `until` or to their segment's end. `None` if there are none.
    pub(super) fn read(&self, from: u64, until: u64) -> Option<Slice> {
        let number = from / SEGMENT;
        let until = until.min(self.end()).min((number + 1) * SEGMENT);
        if from < self.start() || from >= until {
            return None;
        }
        let segment = self.acquire(number).filter(|segment| segment.number == number)?;
        let at = (from % SEGMENT) as usize;
        Some(Slice { segment, range: at..at + (until - from) as usize })
    }

    fn acquire(&self, number: u64) -> Option<Arc<Segment>> {
        // With the fence in `Producer::reclaim`: either we see the slot emptied, or it sees us.
        self.acquiring.fetch_add(1, Relaxed);
        fence(SeqCst);
        let pointer = self.slot(number).load(Acquire);
        // SAFETY: the producer keeps the slot's reference until it has seen nobody acquiring.
        let segment = (!pointer.is_null()).then(|| unsafe {
            Arc::increment_strong_count(pointer);
            Arc::from_raw(pointer)
        });
        self.acquiring.fetch_sub(1, Release);
        segment
    }

    /// Moves the end over `range`. Readers must never get past bytes that are still being written.
    #[inline]
    fn publish(&self, range: Range<u64>) {
        assert_eq!(self.end(), range.start, "the ring is published in order");
        self.end.store(range.end, Release);
    }

    fn slot(&self, number: u64) -> &AtomicPtr<Segment> {
        &self.slots[(number % SLOTS) as usize]
    }
}

/// A stretch past the ring's end, which belongs to whoever has this.
pub(crate) struct Space {
    ring: Arc<Ring>,
    start: u64,
    unfilled: Range<u64>,
    /// Those that the stretch lies in.
    segments: SmallVec<[Arc<Segment>; 2]>,
}

impl Space {
    /// Writes the next of its bytes.
    pub(super) fn fill(&mut self, mut bytes: &[u8]) {
        assert!(bytes.len() as u64 <= self.unfilled.end - self.unfilled.start);
        while !bytes.is_empty() {
            let at = self.unfilled.start;
            let segment = &self.segments[(at / SEGMENT - self.start / SEGMENT) as usize];
            // SAFETY: spaces do not overlap, and readers stay before this one until it is published.
            self.unfilled.start += unsafe { segment.write_some(at, &mut bytes) };
        }
    }

    /// Shows it to readers. It must be full, and all before it must have been published.
    pub(super) fn publish(self) {
        assert!(self.unfilled.is_empty(), "a space is published whole");
        self.ring.publish(self.start..self.unfilled.end);
    }
}

pub(crate) struct Producer {
    ring: Arc<Ring>,
    /// Ahead of the ring's while there are spaces.
    end: u64,
    /// The numbers of the segments that hang in slots.
    linked: Range<u64>,
    /// The last of those.
    newest: Option<Arc<Segment>>,
    /// Out of their slots, but a reader may be just about to count its reference.
    unlinked: Vec<Arc<Segment>>,
    spares: Vec<Arc<Segment>>,
}

impl Producer {
    pub(super) fn new(start: u64) -> Self {
        let ring = Ring {
            slots: (0..SLOTS).map(|_| AtomicPtr::new(ptr::null_mut())).collect(),
            acquiring: AtomicUsize::new(0),
            start: AtomicU64::new(start),
            end: AtomicU64::new(start),
        };
        let linked = start / SEGMENT..start / SEGMENT;
        Self {
            ring: Arc::new(ring),
            end: start,
            linked,
            newest: None,
            unlinked: Vec::new(),
            spares: Vec::new(),
        }
    }

    pub(super) fn ring(&self) -> &Arc<Ring> {
        &self.ring
    }

    #[inline]
    pub(super) fn end(&self) -> u64 {
        self.end
    }

    /// Adds bytes and publishes them. All spaces must have been published.
    #[inline]
    pub(super) fn append(&mut self, mut bytes: &[u8]) {
        let start = self.end;
        while !bytes.is_empty() {
            let at = self.end;
            // SAFETY: there is one producer, and readers and spaces stay before its end.
            self.end += unsafe { self.segment_at_end().write_some(at, &mut bytes) };
        }
        self.ring.publish(start..self.end);
    }

    /// Sets the next `len` bytes aside.
    pub(super) fn reserve(&mut self, len: u64) -> Space {
        let unfilled = self.end..self.end + len;
        let mut segments = SmallVec::new();
        while self.end < unfilled.end {
            segments.push(self.segment_at_end().clone());
            self.end = unfilled.end.min((self.end + 1).next_multiple_of(SEGMENT));
        }
        Space { ring: self.ring.clone(), start: unfilled.start, unfilled, segments }
    }

    #[inline]
    fn segment_at_end(&mut self) -> &Arc<Segment> {
        if self.linked.end == self.end / SEGMENT {
            self.link_segment();
        }
        self.newest.as_ref().expect("a segment has been linked")
    }

    /// Gives up the segments that lie wholly before `offset`.
    pub(crate) fn discard_before(&mut self, offset: u64) {
        while self.linked.start < offset.min(self.end) / SEGMENT {
            let pointer = self.ring.slot(self.linked.start).swap(ptr::null_mut(), Relaxed);
            self.linked.start += 1;
            self.ring.start.store(self.linked.start * SEGMENT, Release);
            // SAFETY: a linked segment's slot held a reference, which moves here.
            self.unlinked.push(unsafe { Arc::from_raw(pointer) });
        }
        self.reclaim();
    }

    /// Returns whether all unlinked segments are now beyond the reach of new readers.
    fn reclaim(&mut self) -> bool {
        fence(SeqCst);
        let quiet = self.ring.acquiring.load(Acquire) == 0;
        if quiet {
            self.spares.append(&mut self.unlinked);
            self.spares.drain(..self.spares.len().saturating_sub(SPARES));
        }
        quiet
    }

    #[cold]
    fn link_segment(&mut self) {
        let number = self.linked.end;
        self.newest = None;
        self.discard_before((number + 1).saturating_sub(SLOTS) * SEGMENT);
        let free = self
            .spares
            .iter_mut()
            .rposition(|spare| Arc::get_mut(spare).map(|it| it.number = number).is_some());
        let segment = match free {
            Some(index) => self.spares.remove(index),
            None => Arc::new(Segment { number, memory: Memory::default() }),
        };
        self.ring.slot(number).store(Arc::into_raw(segment.clone()).cast_mut(), Release);
        self.linked.end += 1;
        self.newest = Some(segment);
    }
}

impl Drop for Producer {
    fn drop(&mut self) {
        while !self.reclaim() {
            yield_now();
        }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        for pointer in self.slots.iter().map(|slot| slot.load(Relaxed)).filter(|it| !it.is_null()) {
            // SAFETY: the slot held a reference, and nobody else has the ring any more.
            drop(unsafe { Arc::from_raw(pointer) });
        }
    }
}
