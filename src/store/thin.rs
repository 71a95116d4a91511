//! Owners of heap memory that take one word, because a million small values each pay for theirs.

use std::alloc::{self, Layout};
use std::fmt;
use std::marker::PhantomData;
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use super::defrag::{Block, Extent, Parts, Visitor};
use super::{Packed, memory};

/// The header is `tag, len, count` in three bytes, or `tag, LONG, len: u32, count: u32, owners: u16`.
const LONG: u8 = u8::MAX;
const SHORT_HEADER: usize = 3;
const LONG_HEADER: usize = 12;
const OWNERS_AT: usize = 10;

/// From this length on, clones share their bytes until one is changed. So copying a part of a
/// collection for a snapshot takes little, however long its elements are.
const SHARED_FROM: usize = 512;

/// Longer vectors are not defragmented, since a part of a collection may have hundreds of them.
const MAX_MOVED: usize = 16 << 10;

/// Set in the address of a [`Compact`] value that is large.
const LARGE_BIT: usize = 1;

/// The header of every empty [`ThinBytes`]. Never written or freed.
static EMPTY: u32 = 0;

/// A byte vector that keeps its length in its allocation, along with an item count and a tag that
/// belong to its owner. Its capacity follows from its length.
#[repr(transparent)]
pub(super) struct ThinBytes(NonNull<u8>);

// SAFETY: it owns its allocation like a `Box<[u8]>`, or shares it like an `Arc<[u8]>`.
unsafe impl Send for ThinBytes {}
// SAFETY: only the atomic count of owners is changed through a shared reference.
unsafe impl Sync for ThinBytes {}

impl ThinBytes {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.header_field(0)
    }

    #[inline]
    pub(super) fn count(&self) -> usize {
        self.header_field(1)
    }

    #[inline]
    pub(super) fn tag(&self) -> u8 {
        // SAFETY: every header starts with the tag.
        unsafe { self.0.read() }
    }

    pub(crate) fn set_tag(&mut self, tag: u8) {
        assert!(self.len() > 0, "an empty vector has no room for a tag");
        if self.is_shared() {
            *self = self.copy();
        }
        // SAFETY: the header is this vector's own, and `&mut self` is exclusive.
        unsafe { self.0.write(tag) }
    }

    #[inline]
    pub(super) fn as_slice(&self) -> &[u8] {
        let len = self.len();
        // SAFETY: that many initialised bytes follow the header.
        unsafe { std::slice::from_raw_parts(self.0.add(header_size(len)).as_ptr(), len) }
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        layout(self.len()).size()
    }

    /// Replaces `range` by `gap` zeros, which it returns to be filled, and stores a new count.
    pub(super) fn splice(&mut self, range: Range<usize>, gap: usize, count: usize) -> &mut [u8] {
        let old_len = self.len();
        assert!(range.start <= range.end && range.end <= old_len);
        let len = (old_len - range.len()).saturating_add(gap);
        assert!(count <= len && u32::try_from(len).is_ok(), "a thin vector holds under 4 GB");
        if len == 0 {
            *self = Self::default();
            return &mut [];
        }
        let header = header_size(len);
        let tag = self.tag();
        let old = self.0;
        let moves =
            layout(len) != layout(old_len) || header != header_size(old_len) || self.is_shared();
        // SAFETY: `base` is this vector's own, with room for the header and `len` bytes. The part
        // before the range, the gap and the part after it add up to `len`, and all get initialised.
        // The old allocation is dropped, header intact, only after it has been read.
        unsafe {
            let base = if moves { allocate(layout(len)) } else { old };
            let from = old.add(header_size(old_len));
            let to = base.add(header);
            to.add(range.start + gap).copy_from(from.add(range.end), old_len - range.end);
            to.add(range.start).write_bytes(0, gap);
            if header == SHORT_HEADER {
                base.cast().write([tag, len as u8, count as u8]);
            } else {
                base.cast().write([tag, LONG]);
                base.add(2).cast().write_unaligned([len as u32, count as u32]);
                base.add(OWNERS_AT).cast().write(AtomicU16::new(1));
            }
            if moves {
                to.copy_from_nonoverlapping(from, range.start);
                *self = Self(base);
            }
            std::slice::from_raw_parts_mut(to.add(range.start).as_ptr(), gap)
        }
    }

    /// Whether a clone has the same allocation.
    #[inline]
    fn is_shared(&self) -> bool {
        self.owners().is_some_and(|owners| owners.load(Acquire) > 1)
    }

    /// A clone with an allocation of its own.
    fn copy(&self) -> Self {
        let mut copy = Self::default();
        if self.len() > 0 {
            copy.splice(0..0, self.len(), self.count()).copy_from_slice(self.as_slice());
            copy.set_tag(self.tag());
        }
        copy
    }

    #[inline]
    fn owners(&self) -> Option<&AtomicU16> {
        // SAFETY: a vector of that length has the long header, and an even address.
        (self.len() >= SHARED_FROM).then(|| unsafe { self.0.add(OWNERS_AT).cast().as_ref() })
    }

    #[inline]
    fn header_field(&self, index: usize) -> usize {
        // SAFETY: the second byte says which header this is, and both have fields 0 and 1.
        unsafe {
            match self.0.add(1).read() {
                LONG => self.0.add(2).cast::<u32>().add(index).read_unaligned() as usize,
                _ => self.0.add(1 + index).read().into(),
            }
        }
    }
}

impl Block for ThinBytes {
    fn extent(&self) -> Option<Extent> {
        Extent::of(self.0.as_ptr(), self.heap_bytes()).filter(|_| self.len() <= MAX_MOVED)
    }

    fn reallocate(&mut self) {
        if !self.is_shared() {
            *self = self.copy();
        }
    }
}

impl Default for ThinBytes {
    fn default() -> Self {
        Self(NonNull::from(&EMPTY).cast())
    }
}

impl Clone for ThinBytes {
    fn clone(&self) -> Self {
        let join = |owners: &AtomicU16| owners.try_update(Relaxed, Relaxed, |it| it.checked_add(1));
        if self.owners().is_some_and(|owners| join(owners).is_ok()) {
            Self(self.0)
        } else {
            self.copy()
        }
    }
}

impl Drop for ThinBytes {
    #[inline]
    fn drop(&mut self) {
        let len = self.len();
        if len > 0 && self.owners().is_none_or(|owners| owners.fetch_sub(1, AcqRel) == 1) {
            // SAFETY: this was the last owner, and `splice` keeps the layout that of the length.
            unsafe { alloc::dealloc(self.0.as_ptr(), layout(len)) }
        }
    }
}

#[inline]
fn header_size(len: usize) -> usize {
    if len < LONG.into() { SHORT_HEADER } else { LONG_HEADER }
}

/// Asks for all of the allocator's size class, so that growth is amortised and costs no memory.
#[inline]
fn layout(len: usize) -> Layout {
    let size = match header_size(len) + len {
        SHORT_HEADER => 0,
        size => memory::rounded(size),
    };
    Layout::from_size_align(size, LARGE_BIT + 1).expect("a length has 32 bits")
}

fn allocate(layout: Layout) -> NonNull<u8> {
    assert!(layout.size() > 0);
    // SAFETY: the layout is not empty.
    NonNull::new(unsafe { alloc::alloc(layout) })
        .unwrap_or_else(|| alloc::handle_alloc_error(layout))
}

/// A [`Packed`] or a `Box<T>` in one word: the small and the large form of a collection.
pub(crate) struct Compact<T>(NonNull<u8>, PhantomData<Box<T>>);

// SAFETY: it owns a `Packed` or a `Box<T>`.
unsafe impl<T: Send> Send for Compact<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for Compact<T> {}

/// A borrowed [`Compact`].
#[derive(Debug)]
pub(crate) enum Form<Small, Large> {
    Small(Small),
    Large(Large),
}

impl<Small, Large> Form<Small, Large> {
    pub(crate) fn small(self) -> Option<Small> {
        if let Self::Small(small) = self { Some(small) } else { None }
    }

    pub(crate) fn large(self) -> Option<Large> {
        if let Self::Large(large) = self { Some(large) } else { None }
    }
}

impl<T> Compact<T> {
    pub(crate) fn small(packed: Packed) -> Self {
        // SAFETY: a `Packed` is a transparent `ThinBytes`, which is a transparent pointer.
        Self(unsafe { std::mem::transmute::<Packed, NonNull<u8>>(packed) }, PhantomData)
    }

    pub(crate) fn large(value: T) -> Self {
        const { assert!(align_of::<T>() > LARGE_BIT) };
        let address = NonNull::from(Box::leak(Box::new(value))).cast::<u8>();
        Self(address.map_addr(|address| address | LARGE_BIT), PhantomData)
    }

    #[inline]
    pub(crate) fn form(&self) -> Form<&Packed, &T> {
        // SAFETY: the word is a box's address if it has the bit, and otherwise a `Packed`.
        unsafe {
            match self.boxed() {
                Some(value) => Form::Large(&*value),
                None => Form::Small(&*ptr::from_ref(&self.0).cast()),
            }
        }
    }

    #[inline]
    pub(crate) fn form_mut(&mut self) -> Form<&mut Packed, &mut T> {
        // SAFETY: as in `form`. Any `Packed` stored through this has an even address too.
        unsafe {
            match self.boxed() {
                Some(value) => Form::Large(&mut *value),
                None => Form::Small(&mut *ptr::from_mut(&mut self.0).cast()),
            }
        }
    }

    /// The large form, which `convert` makes from the small one if need be.
    #[inline]
    pub(crate) fn enlarge(&mut self, convert: impl FnOnce(&Packed) -> T) -> &mut T {
        if let Form::Small(packed) = self.form() {
            *self = Self::large(convert(packed));
        }
        self.form_mut().large().expect("it was just made large")
    }

    #[inline]
    fn boxed(&self) -> Option<*mut T> {
        let is_large = self.0.addr().get() & LARGE_BIT != 0;
        is_large.then(|| self.0.as_ptr().map_addr(|address| address & !LARGE_BIT).cast())
    }
}

impl<T: Parts> Parts for Compact<T> {
    fn visit_part(&mut self, part: usize, visitor: &mut Visitor) -> Option<usize> {
        match self.form_mut() {
            Form::Small(packed) => {
                visitor.visit(packed);
                None
            }
            // Part 0 is visited along with other keys, so it must be short.
            Form::Large(_) if part == 0 => Some(1),
            Form::Large(large) => large.visit_part(part - 1, visitor).map(|next| next + 1),
        }
    }
}

impl<T> Default for Compact<T> {
    fn default() -> Self {
        Self::small(Packed::default())
    }
}

impl<T: Clone> Clone for Compact<T> {
    fn clone(&self) -> Self {
        match self.form() {
            Form::Small(packed) => Self::small(packed.clone()),
            Form::Large(value) => Self::large(value.clone()),
        }
    }
}

impl<T: fmt::Debug> fmt::Debug for Compact<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.form().fmt(f)
    }
}

impl<T> Drop for Compact<T> {
    fn drop(&mut self) {
        // SAFETY: as in `form`, and nothing reads the word afterwards.
        unsafe {
            match self.boxed() {
                Some(value) => drop(Box::from_raw(value)),
                None => ptr::from_mut(&mut self.0).cast::<Packed>().drop_in_place(),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn long_clones_share_their_bytes_until_one_changes() {
        let mut original = ThinBytes::default();
        original.splice(0..0, SHARED_FROM, 1).fill(7);
        // More than the count of owners holds.
        let mut clones = vec![original.clone(); 66_000];
        assert_eq!(clones[0].as_slice().as_ptr(), original.as_slice().as_ptr());
        clones[0].set_tag(1);
        clones[1].splice(0..1, 1, 1);
        assert_eq!((clones[0].tag(), clones[1].as_slice()[0]), (1, 0));
        assert!(clones[2..].iter().all(|it| it.tag() == 0 && it.as_slice() == [7; SHARED_FROM]));
        drop(clones);
        assert!(!original.is_shared());
    }

    #[test]
    fn a_compact_value_owns_either_form() {
        assert_eq!(size_of::<Compact<Arc<()>>>(), 8);
        let counted = Arc::new(());
        let mut value = Compact::large(counted.clone());
        let copy = value.clone();
        assert_eq!(Arc::strong_count(&counted), 3);
        value = Compact::default();
        drop(copy);
        assert_eq!(Arc::strong_count(&counted), 1);
        if let Form::Small(packed) = value.form_mut() {
            packed.push(b"item");
        }
        assert!(matches!(value.clone().form(), Form::Small(it) if it.get(0) == Some(b"item")));
    }
}
