//! Memory that does not count towards `maxmemory`.

use std::ops::{Deref, DerefMut};

use bytes::Bytes;

use super::{DRIFT, MAX_DRIFT, TRANSIT_DRIFT, rounded, settle};

/// Runs `reallocate`, which must turn one allocation of `old` bytes into one of `new`, and books
/// that as memory in transit. Zero stands for no allocation.
#[inline]
pub(crate) fn in_transit<T>(old: usize, new: usize, reallocate: impl FnOnce() -> T) -> T {
    let size = |bytes| if bytes == 0 { 0 } else { rounded(bytes) as isize };
    // Booked first, so that the allocator's count cancels out. Another core would evict for it, if
    // it saw the bytes even for a moment.
    book(size(new) - size(old));
    let result = reallocate();
    settle_if_due();
    result
}

#[inline]
fn book(change: isize) {
    DRIFT.set(DRIFT.get() - change);
    TRANSIT_DRIFT.set(TRANSIT_DRIFT.get() + change);
}

#[inline]
fn settle_if_due() {
    if TRANSIT_DRIFT.get().unsigned_abs() > MAX_DRIFT {
        settle();
    }
}

/// While it lives, so many bytes that are already allocated are in transit. Drop it after them.
#[derive(Debug, Default)]
pub(crate) struct Charge(usize);

impl Charge {
    pub(crate) fn new(bytes: usize) -> Self {
        let mut charge = Self::default();
        charge.set(bytes);
        charge
    }

    #[inline]
    pub(crate) fn set(&mut self, bytes: usize) {
        if bytes != self.0 {
            book(bytes as isize - self.0 as isize);
            self.0 = bytes;
            settle_if_due();
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.0
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

/// A `Vec` whose capacity is in transit.
#[derive(Debug, PartialEq, Eq)]
pub struct TransitVec<T = u8>(Vec<T>);

impl<T> TransitVec<T> {
    const LEAST_CAPACITY: usize = 8;

    pub(crate) fn capacity(&self) -> usize {
        self.0.capacity()
    }

    #[inline]
    pub fn reserve(&mut self, more: usize) {
        if more > self.0.capacity() - self.0.len() {
            self.grow(more);
        }
    }

    #[inline]
    pub fn push(&mut self, item: T) {
        self.reserve(1);
        self.0.push(item);
    }

    pub fn pop(&mut self) -> Option<T> {
        self.0.pop()
    }

    #[inline]
    pub fn clear(&mut self) {
        self.0.clear();
    }

    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }

    pub fn drain(&mut self, range: impl std::ops::RangeBounds<usize>) -> std::vec::Drain<'_, T> {
        self.0.drain(range)
    }

    /// Gives back the room beyond `capacity` items, or beyond those that it has.
    #[inline]
    pub(crate) fn shrink_to(&mut self, capacity: usize) {
        let capacity = capacity.max(self.0.len());
        if capacity < self.0.capacity() {
            in_transit(self.size(), capacity * size_of::<T>(), || self.0.shrink_to(capacity));
        }
    }

    /// Lets `append` add to a plain `Vec`, at most so many items.
    #[inline]
    pub(crate) fn append_with(&mut self, most: usize, append: impl FnOnce(&mut Vec<T>)) {
        self.reserve(most);
        let capacity = self.0.capacity();
        append(&mut self.0);
        debug_assert_eq!(self.0.capacity(), capacity, "more was appended than announced");
    }

    #[cold]
    fn grow(&mut self, more: usize) {
        let len = self.0.len();
        let capacity = (len + more).max(2 * self.0.capacity()).max(Self::LEAST_CAPACITY);
        in_transit(self.size(), capacity * size_of::<T>(), || self.0.reserve_exact(capacity - len));
    }

    fn size(&self) -> usize {
        self.0.capacity() * size_of::<T>()
    }
}

impl<T: Copy> TransitVec<T> {
    #[inline]
    pub fn extend_from_slice(&mut self, items: &[T]) {
        self.reserve(items.len());
        self.0.extend_from_slice(items);
    }

    pub(crate) fn insert_slice(&mut self, at: usize, items: &[T]) {
        self.extend_from_slice(items);
        self.0[at..].rotate_right(items.len());
    }
}

impl<T> Default for TransitVec<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Copy> From<&[T]> for TransitVec<T> {
    fn from(items: &[T]) -> Self {
        let mut copy = Self::default();
        copy.extend_from_slice(items);
        copy
    }
}

impl<T> From<Vec<T>> for TransitVec<T> {
    fn from(items: Vec<T>) -> Self {
        in_transit(0, items.capacity() * size_of::<T>(), || Self(items))
    }
}

impl From<TransitVec> for Bytes {
    fn from(bytes: TransitVec) -> Self {
        Self::from_owner(bytes)
    }
}

impl std::io::Write for TransitVec {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

impl<T> Deref for TransitVec<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for TransitVec<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

impl<T> AsRef<[T]> for TransitVec<T> {
    fn as_ref(&self) -> &[T] {
        &self.0
    }
}

impl<T> Drop for TransitVec<T> {
    #[inline]
    fn drop(&mut self) {
        if self.0.capacity() > 0 {
            self.0.clear();
            in_transit(self.size(), 0, || drop(std::mem::take(&mut self.0)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory::counted_by_this_thread;

    #[test]
    fn buffers_never_count_as_data() {
        let before = counted_by_this_thread();
        let mut buffer = TransitVec::default();
        for _ in 0..1000 {
            buffer.extend_from_slice(&[7u8; 1000]);
            assert_eq!(counted_by_this_thread(), before);
        }
        buffer.truncate(12_345);
        buffer.shrink_to(0);
        let adopted = TransitVec::from(vec![0u64; 5000]);
        assert_eq!(counted_by_this_thread(), before);
        drop((buffer, adopted));
        assert_eq!(counted_by_this_thread(), before);
    }

    #[test]
    fn a_charge_lasts_as_long_as_it_lives() {
        let data = vec![1u8; 1 << 20];
        let before = counted_by_this_thread();
        let charge = Charge::new(data.len());
        assert_eq!(counted_by_this_thread(), before - (1 << 20));
        drop(charge);
        assert_eq!(counted_by_this_thread(), before);
    }
}
