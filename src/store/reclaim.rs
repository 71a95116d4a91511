//! Frees big values on a thread of their own, so that no shard stalls on one.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam::channel::{Sender, unbounded};

use super::{Entry, ValueRef, background, memory};

/// Up to here, freeing a value is about as quick as handing it over.
const MANY_ELEMENTS: usize = 512;
const MANY_BYTES: usize = 8 << 20;

static QUEUED: AtomicU64 = AtomicU64::new(0);
static FREED: AtomicU64 = AtomicU64::new(0);

static QUEUE: LazyLock<Sender<Box<dyn Send>>> = LazyLock::new(|| {
    let (sender, garbage) = unbounded();
    // Without the thread the channel is closed, and values are freed where they are sent.
    let _ = background::spawn("reclaim", move || {
        for value in garbage {
            drop(value);
            memory::settle();
            FREED.fetch_add(1, Relaxed);
        }
    });
    sender
});

/// Frees `value` in the background.
pub(crate) fn later(value: impl Send + 'static) {
    QUEUED.fetch_add(1, Relaxed);
    if QUEUE.send(Box::new(value)).is_err() {
        FREED.fetch_add(1, Relaxed);
    }
}

/// Frees an entry: here if that is quick, or else in the background.
#[inline]
pub(crate) fn entry(entry: Entry) {
    if is_big(&entry) {
        later(entry);
    }
}

#[inline]
pub(crate) fn is_big(entry: &Entry) -> bool {
    !entry.is_inline()
        && match entry.value() {
            ValueRef::String(bytes) => bytes.len() > MANY_BYTES,
            other => other.elements() > MANY_ELEMENTS,
        }
}

/// How many values wait to be freed.
pub(crate) fn pending() -> u64 {
    QUEUED.load(Relaxed).saturating_sub(freed())
}

/// How many values were freed in the background.
pub(crate) fn freed() -> u64 {
    FREED.load(Relaxed)
}
