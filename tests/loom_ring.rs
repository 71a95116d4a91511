//! Checks the log's ring under every interleaving that loom can tell apart.

#[path = "../src/log/ring.rs"]
mod ring;

mod sync {
    use std::ops::Range;

    use loom::cell::UnsafeCell;
    pub use loom::sync::Arc;
    pub use loom::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize, fence};
    pub use loom::thread::yield_now;

    pub const SEGMENT: u64 = 2;
    pub const SLOTS: u64 = 2;

    /// Loom watches a cell for each byte, and fails a read or write that races with a write.
    #[derive(Default)]
    pub struct Memory {
        watched: [UnsafeCell<()>; SEGMENT as usize],
        bytes: std::cell::UnsafeCell<[u8; SEGMENT as usize]>,
    }

    // SAFETY: loom runs one thread at a time.
    unsafe impl Sync for Memory {}

    impl Memory {
        pub unsafe fn write(&self, at: usize, bytes: &[u8]) {
            for cell in self.watched[at..at + bytes.len()].iter() {
                cell.with_mut(|_| ());
            }
            // SAFETY: as for `Sync`.
            unsafe { (&mut *self.bytes.get())[at..at + bytes.len()].copy_from_slice(bytes) }
        }

        pub unsafe fn read(&self, range: Range<usize>) -> &[u8] {
            for cell in self.watched[range.clone()].iter() {
                cell.with(|_| ());
            }
            // SAFETY: as for `Sync`.
            unsafe { &(&*self.bytes.get())[range] }
        }
    }
}

use ring::{Producer, Ring};

/// Each byte of the stream is its own offset.
fn check_read(ring: &Ring, from: u64) -> bool {
    let Some(slice) = ring.read(from, u64::MAX) else { return false };
    assert!(slice.as_ref().iter().copied().eq((from as u8..).take(slice.as_ref().len())));
    true
}

fn model(test: fn()) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(3);
    builder.check(test);
}

#[test]
fn a_reader_sees_whole_appends() {
    model(|| {
        let mut producer = Producer::new(1);
        let ring = producer.ring().clone();
        let reader = loom::thread::spawn(move || {
            let end = ring.end();
            assert!([1, 3, 4].contains(&end));
            assert!((1..end).all(|from| check_read(&ring, from)));
        });
        producer.append(&[1, 2]);
        producer.append(&[3]);
        assert_eq!(producer.end(), 4);
        reader.join().unwrap();
    });
}

#[test]
fn a_segment_is_not_reused_under_a_reader() {
    model(|| {
        let mut producer = Producer::new(0);
        producer.append(&[0, 1]);
        let ring = producer.ring().clone();
        let reader = loom::thread::spawn(move || _ = check_read(&ring, 0));
        producer.discard_before(2);
        producer.append(&[2, 3, 4]);
        drop(producer);
        reader.join().unwrap();
    });
}

#[test]
fn a_reader_that_is_lapped_gets_nothing_rather_than_newer_bytes() {
    model(|| {
        let mut producer = Producer::new(0);
        producer.append(&[0, 1, 2, 3]);
        let readers = [1, 2].map(|from| {
            let ring = producer.ring().clone();
            loom::thread::spawn(move || assert!(check_read(&ring, from) || from == 1))
        });
        producer.append(&[4]);
        assert_eq!(producer.ring().start(), 2);
        for reader in readers {
            reader.join().unwrap();
        }
    });
}

#[test]
fn spaces_that_share_a_segment_are_filled_at_once_and_read_only_when_published() {
    model(|| {
        let mut producer = Producer::new(0);
        let mut first = producer.reserve(1);
        let mut second = producer.reserve(2);
        let ring = producer.ring().clone();
        let reader = loom::thread::spawn(move || {
            let end = ring.end();
            assert!([0, 1, 3].contains(&end));
            assert!((0..end).all(|from| check_read(&ring, from)));
        });
        let filler = loom::thread::spawn(move || {
            second.fill(&[1, 2]);
            second
        });
        first.fill(&[0]);
        first.publish();
        filler.join().unwrap().publish();
        reader.join().unwrap();
    });
}

#[test]
fn a_segment_is_not_reused_under_a_space() {
    model(|| {
        let mut producer = Producer::new(0);
        let mut lapped = producer.reserve(2);
        let filler = loom::thread::spawn(move || lapped.fill(&[0, 1]));
        producer.reserve(4).fill(&[2, 3, 4, 5]);
        assert_eq!(producer.ring().start(), 2);
        filler.join().unwrap();
    });
}
