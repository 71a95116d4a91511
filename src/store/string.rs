//! A string with an allocation of its own, and a view of it that later writes do not change.
//!
//! A snapshot reads a long string on its own thread while the shard goes on writing to it. A write
//! first saves the pages that it touches and the snapshot has yet to read, and the snapshot takes
//! those in place of the live ones. So a write costs its own size, however long the string is.

use std::collections::BTreeMap;
use std::ops::{Deref, Range};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicUsize, fence};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};

use bytes::Bytes;

use super::defrag::{Block, Extent};
use crate::memory::{Charge, rounded};

/// The unit in which old bytes are saved.
const PAGE: usize = 4096;

/// A string that is long, or is edited in place. Clones and replies share its bytes, and while
/// they do, a write copies them.
#[derive(Debug)]
pub struct Buffer(Arc<Contents>);

#[derive(Debug)]
struct Contents {
    bytes: Vec<u8>,
    /// How many of its owners are a [`Buffer`]. The others only read.
    buffers: AtomicUsize,
    /// Of the [`FrozenString`] that reads `bytes` without owning them, if there is one.
    view: Mutex<Weak<Mutex<View>>>,
    /// Once only readers are left, the bytes are no data, and no key should be evicted for them.
    charge: OnceLock<Charge>,
}

impl Buffer {
    pub(crate) fn heap_bytes(&self) -> usize {
        // With the two counts of its `Arc`.
        rounded(size_of::<(Contents, [usize; 2])>()) + rounded(self.0.bytes.capacity())
    }

    /// The bytes as they are now, without a copy.
    pub(crate) fn share(&self) -> Bytes {
        struct Reader(Arc<Contents>);
        impl AsRef<[u8]> for Reader {
            fn as_ref(&self) -> &[u8] {
                &self.0.bytes
            }
        }
        Bytes::from_owner(Reader(Arc::clone(&self.0)))
    }

    /// Pads it with zeros to at least `len` bytes.
    pub(crate) fn lengthen(&mut self, len: usize) {
        let old_len = self.len();
        if len <= old_len {
            return;
        }
        let (bytes, view) = self.unshared();
        if len > bytes.capacity() {
            // The bytes may move, so the view must not read meanwhile.
            let view = view.as_deref().map(lock);
            // Enough slack to amortise growth, without doubling a huge string.
            bytes.reserve_exact(len - old_len + old_len / 8);
            if let Some(mut view) = view {
                view.live = bytes.as_ptr();
            }
        }
        bytes.resize(len, 0);
    }

    /// A part of it, to be changed.
    pub(crate) fn part_mut(&mut self, range: Range<usize>) -> &mut [u8] {
        assert!(range.start <= range.end && range.end <= self.len());
        let (bytes, view) = self.unshared();
        if let Some(view) = view {
            lock(&view).save(range.clone());
        }
        // SAFETY: the range is within the bytes, and a view no longer reads it. Indexing the vector
        // instead would claim all of it, including what a view may be reading.
        unsafe { std::slice::from_raw_parts_mut(bytes.as_mut_ptr().add(range.start), range.len()) }
    }

    /// All of it, to be changed in any way. That copies a string that a snapshot is reading.
    pub(crate) fn whole_mut(&mut self) -> &mut Vec<u8> {
        if self.unshared().1.is_some() {
            *self = self.to_vec().into();
        }
        self.unshared().0
    }

    /// The bytes, copied if they have another owner, and the view that must be told of changes.
    fn unshared(&mut self) -> (&mut Vec<u8>, Option<Arc<Mutex<View>>>) {
        if Arc::strong_count(&self.0) > 1 {
            *self = self.to_vec().into();
        }
        let contents = Arc::get_mut(&mut self.0).expect("it has no other owner");
        let view = contents.view.get_mut().unwrap_or_else(PoisonError::into_inner).upgrade();
        // A failed upgrade orders nothing, and the last reads of a view must precede our writes.
        fence(Acquire);
        (&mut contents.bytes, view)
    }
}

impl From<Vec<u8>> for Buffer {
    fn from(bytes: Vec<u8>) -> Self {
        let buffers = AtomicUsize::new(1);
        Self(Arc::new(Contents { bytes, buffers, view: Mutex::default(), charge: OnceLock::new() }))
    }
}

impl Default for Buffer {
    fn default() -> Self {
        Vec::new().into()
    }
}

impl Clone for Buffer {
    fn clone(&self) -> Self {
        self.0.buffers.fetch_add(1, Relaxed);
        Self(Arc::clone(&self.0))
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0.bytes
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.0.buffers.fetch_sub(1, AcqRel) > 1 {
            return;
        }
        let view = lock(&self.0.view).upgrade();
        // As in `unshared`.
        fence(Acquire);
        if let Some(view) = view {
            lock(&view).owner = Some(Arc::clone(&self.0));
        }
        if Arc::strong_count(&self.0) > 1 {
            self.0.charge.get_or_init(|| Charge::new(rounded(self.0.bytes.capacity())));
        }
    }
}

impl Block for Buffer {
    fn extent(&self) -> Option<Extent> {
        Extent::of(self.0.bytes.as_ptr(), self.0.bytes.capacity())
    }

    fn reallocate(&mut self) {
        if Arc::strong_count(&self.0) == 1 && self.unshared().1.is_none() {
            *self = self.to_vec().into();
        }
    }
}

/// A string as it was at one moment, which any thread can read.
#[derive(Debug)]
pub(crate) struct FrozenString {
    view: Arc<Mutex<View>>,
    len: usize,
}

impl FrozenString {
    pub(crate) fn new(buffer: &Buffer) -> Self {
        let mut known = lock(&buffer.0.view);
        // Keys can share a string, which tells only one view of its writes. Any other is an owner.
        let is_first = known.strong_count() == 0;
        let view = Arc::new(Mutex::new(View {
            live: buffer.0.bytes.as_ptr(),
            wanted: 0..buffer.len(),
            saved: BTreeMap::new(),
            owner: (!is_first).then(|| Arc::clone(&buffer.0)),
        }));
        if is_first {
            *known = Arc::downgrade(&view);
        }
        Self { view, len: buffer.len() }
    }

    /// How long the string was.
    pub(crate) fn size(&self) -> usize {
        self.len
    }

    /// Replaces `piece` by the bytes in `range`. Writers wait meanwhile, so keep it short.
    pub(crate) fn read(&self, range: Range<usize>, piece: &mut Vec<u8>) {
        let view = lock(&self.view);
        assert!(view.wanted.start <= range.start && range.end <= view.wanted.end);
        piece.clear();
        for page in pages(&range) {
            let part = range.start.max(page * PAGE)..range.end.min((page + 1) * PAGE);
            piece.extend_from_slice(match view.saved.get(&page) {
                Some((saved, _)) => &saved[part.start - page * PAGE..][..part.len()],
                None => view.unsaved(part),
            });
        }
    }

    /// Promises to read nothing before `offset` again, so that writes there save nothing.
    pub(crate) fn release_before(&mut self, offset: usize) {
        let mut view = lock(&self.view);
        let page = offset.max(view.wanted.start) / PAGE;
        view.wanted.start = page * PAGE;
        let kept = view.saved.split_off(&page);
        view.saved = kept;
    }
}

#[derive(Debug)]
struct View {
    /// The string's bytes. Its wanted pages are unchanged, unless they are among the saved.
    live: *const u8,
    /// What may still be read. It starts at a page.
    wanted: Range<usize>,
    saved: BTreeMap<usize, (Box<[u8]>, Charge)>,
    /// Keeps `live` allocated and unchanged where no string tells this view of its writes.
    owner: Option<Arc<Contents>>,
}

// SAFETY: `live` points to plain bytes, whose owner takes the view's lock before it changes them.
unsafe impl Send for View {}

impl View {
    fn save(&mut self, range: Range<usize>) {
        for page in pages(&(range.start.max(self.wanted.start)..range.end.min(self.wanted.end))) {
            if !self.saved.contains_key(&page) {
                let old = self.unsaved(page * PAGE..self.wanted.end.min((page + 1) * PAGE)).into();
                self.saved.insert(page, (old, Charge::new(PAGE)));
            }
        }
    }

    /// `part` must lie in a wanted page that is not saved.
    fn unsaved(&self, part: Range<usize>) -> &[u8] {
        // SAFETY: a string does not shrink while it has a view, and its owner takes the lock that
        // `&self` stands for before it moves the bytes, gives them up, or writes to such a page.
        unsafe { std::slice::from_raw_parts(self.live.add(part.start), part.len()) }
    }
}

fn pages(bytes: &Range<usize>) -> Range<usize> {
    if bytes.is_empty() { 0..0 } else { bytes.start / PAGE..bytes.end.div_ceil(PAGE) }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read_all(mut frozen: FrozenString, step: usize) -> Vec<u8> {
        let mut all = Vec::new();
        let mut piece = Vec::new();
        while all.len() < frozen.size() {
            frozen.read(all.len()..frozen.size().min(all.len() + step), &mut piece);
            all.extend_from_slice(&piece);
            frozen.release_before(all.len());
            std::thread::yield_now();
        }
        all
    }

    #[test]
    fn views_stay_as_they_were_whatever_happens_to_the_string() {
        for seed in 0..200 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let original: Vec<u8> = (0..rng.usize(1..20 * PAGE)).map(|_| rng.u8(..)).collect();
            let mut buffer = Buffer::from(original.clone());
            let mut model = original.clone();
            let views: Vec<_> = (0..rng.u8(1..3)).map(|_| FrozenString::new(&buffer)).collect();
            let step = rng.usize(500..3 * PAGE);
            let reader = std::thread::spawn(move || {
                views.into_iter().map(|view| read_all(view, step)).collect::<Vec<_>>()
            });
            for _ in 0..30 {
                let start = rng.usize(..model.len() + PAGE);
                let range = start..start + rng.usize(..2 * PAGE);
                let byte = rng.u8(..);
                buffer.lengthen(range.end);
                model.resize(model.len().max(range.end), 0);
                match rng.u8(..40) {
                    0 => buffer.whole_mut()[range.clone()].fill(byte),
                    _ => buffer.part_mut(range.clone()).fill(byte),
                }
                model[range].fill(byte);
            }
            assert!(buffer[..] == model[..], "seed {seed}");
            drop(buffer);
            assert!(reader.join().unwrap().iter().all(|read| *read == original), "seed {seed}");
        }
    }

    #[test]
    fn shared_bytes_never_change_and_are_data_while_a_key_has_them() {
        let mut buffer = Buffer::from(vec![1; PAGE]);
        let shared = buffer.share();
        let copy = buffer.clone();
        let contents = Arc::clone(&buffer.0);
        buffer.part_mut(0..1).fill(2);
        assert_eq!((buffer[0], shared[0], copy[0]), (2, 1, 1));
        assert!(contents.charge.get().is_none());
        drop(copy);
        assert!(contents.charge.get().is_some());
    }

    #[test]
    fn a_write_saves_only_its_own_pages_that_are_still_wanted() {
        let mut buffer = Buffer::from(vec![1; 10 * PAGE]);
        let mut frozen = FrozenString::new(&buffer);
        buffer.part_mut(0..1).fill(2);
        frozen.release_before(3 * PAGE);
        buffer.part_mut(PAGE..2 * PAGE).fill(2);
        buffer.part_mut(5 * PAGE - 1..5 * PAGE + 1).fill(2);
        assert!(lock(&frozen.view).saved.keys().eq(&[4, 5]));
    }
}
