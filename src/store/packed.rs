//! A sequence of byte strings in one allocation: the small form of every collection.
//!
//! Each string follows its length, written seven bits to a byte. Edits move the bytes after them,
//! so owners keep a sequence short.

use std::fmt;
use std::ops::Range;

use super::defrag::{Block, Extent};
use super::thin::ThinBytes;

/// A collection of more bytes than this takes its large form, whatever the settings say.
pub(crate) const MAX_SMALL_BYTES: usize = 64 << 20;

const MORE: u8 = 0x80;

/// One word, which allocates nothing while it is empty. It holds under 4 GB.
#[derive(Clone, Default)]
#[repr(transparent)]
pub(crate) struct Packed(ThinBytes);

/// Where an item starts, or the sequence ends. An edit invalidates the offsets after it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Offset(usize);

impl Offset {
    pub(crate) const START: Self = Self(0);
}

impl Block for Packed {
    fn extent(&self) -> Option<Extent> {
        self.0.extent()
    }

    fn reallocate(&mut self) {
        self.0.reallocate();
    }
}

impl Packed {
    pub(crate) fn from_items(items: &[&[u8]]) -> Self {
        let mut packed = Self::default();
        packed.insert(Offset::START, items);
        packed
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.0.count()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The size of the items with their lengths.
    #[inline]
    pub(crate) fn byte_len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }

    /// A byte of the owner's. It is 0 at first, and again once the sequence has been emptied.
    #[inline]
    pub(crate) fn tag(&self) -> u8 {
        self.0.tag()
    }

    pub(crate) fn set_tag(&mut self, tag: u8) {
        self.0.set_tag(tag);
    }

    #[inline]
    pub(crate) fn iter(&self) -> Items<'_> {
        self.iter_from(Offset::START)
    }

    #[inline]
    pub(crate) fn iter_from(&self, at: Offset) -> Items<'_> {
        Items { bytes: self.0.as_slice(), at: at.0 }
    }

    #[inline]
    pub(crate) fn get(&self, index: usize) -> Option<&[u8]> {
        self.iter().nth(index)
    }

    /// Where item `index` starts, or the end if there are fewer.
    pub(crate) fn offset_of(&self, index: usize) -> Offset {
        self.skip(Offset::START, index).0
    }

    pub(crate) fn end(&self) -> Offset {
        Offset(self.byte_len())
    }

    pub(crate) fn push(&mut self, item: &[u8]) {
        self.insert(self.end(), &[item]);
    }

    pub(crate) fn insert(&mut self, at: Offset, items: &[&[u8]]) {
        self.splice(at, 0, items);
    }

    pub(crate) fn replace(&mut self, at: Offset, item: &[u8]) {
        self.splice(at, 1, &[item]);
    }

    /// Removes up to `count` items.
    pub(crate) fn remove(&mut self, at: Offset, count: usize) {
        self.splice(at, count, &[]);
    }

    /// Replaces up to `count` items by `items`.
    pub(crate) fn splice(&mut self, at: Offset, count: usize, items: &[&[u8]]) {
        let (end, removed) = self.skip(at, count);
        let size = items.iter().map(|item| prefix_size(item.len()) + item.len()).sum();
        let mut gap = self.0.splice(at.0..end.0, size, self.len() - removed + items.len());
        for item in items {
            let (body, rest) = write_prefix(gap, item.len()).split_at_mut(item.len());
            body.copy_from_slice(item);
            gap = rest;
        }
    }

    /// Replaces `range` of the item at `at` by `bytes`.
    pub(crate) fn edit(&mut self, at: Offset, range: Range<usize>, bytes: &[u8]) {
        let old = self.iter_from(at).next().expect("an item starts there").len();
        let len = old - range.len() + bytes.len();
        let count = self.len();
        let body = at.0 + prefix_size(old);
        self.0
            .splice(body + range.start..body + range.end, bytes.len(), count)
            .copy_from_slice(bytes);
        write_prefix(self.0.splice(at.0..body, prefix_size(len), count), len);
    }

    /// Moves the items from `at` on to a sequence of their own.
    pub(crate) fn split_off(&mut self, at: Offset) -> Self {
        let mut tail = Self::default();
        let moved = self.iter_from(at).count();
        let bytes = &self.0.as_slice()[at.0..];
        tail.0.splice(0..0, bytes.len(), moved).copy_from_slice(bytes);
        self.0.splice(at.0..self.byte_len(), 0, self.len() - moved);
        tail
    }

    pub(crate) fn append(&mut self, other: &Self) {
        let end = self.byte_len();
        let count = self.len() + other.len();
        self.0.splice(end..end, other.byte_len(), count).copy_from_slice(other.0.as_slice());
    }

    /// The offset after up to `count` items, and how many those were.
    fn skip(&self, from: Offset, count: usize) -> (Offset, usize) {
        let mut items = self.iter_from(from);
        let skipped = items.by_ref().take(count).count();
        (items.offset(), skipped)
    }
}

impl fmt::Debug for Packed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter().map(String::from_utf8_lossy)).finish()
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Items<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl Items<'_> {
    /// Where the next item starts.
    #[inline]
    pub(crate) fn offset(&self) -> Offset {
        Offset(self.at)
    }
}

impl<'a> Iterator for Items<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let mut byte = *self.bytes.get(self.at)?;
        let mut len = usize::from(byte & !MORE);
        let mut start = self.at + 1;
        let mut shift = 7;
        while byte & MORE != 0 {
            byte = self.bytes[start];
            len |= usize::from(byte & !MORE) << shift;
            start += 1;
            shift += 7;
        }
        self.at = start + len;
        Some(&self.bytes[start..self.at])
    }
}

#[inline]
fn prefix_size(len: usize) -> usize {
    (len | 1).ilog2() as usize / 7 + 1
}

/// Returns what is left of `target`.
#[inline]
fn write_prefix(target: &mut [u8], len: usize) -> &mut [u8] {
    let (prefix, rest) = target.split_at_mut(prefix_size(len));
    for (index, byte) in prefix.iter_mut().enumerate() {
        let bits = len >> (7 * index);
        *byte = bits as u8 | if bits >= MORE.into() { MORE } else { 0 };
    }
    rest
}

#[cfg(test)]
mod tests {
    use super::*;

    fn random_item(rng: &mut fastrand::Rng) -> Vec<u8> {
        let len = match rng.u32(..200) {
            0 => rng.usize(16_380..16_390),
            1..30 => rng.usize(120..135),
            _ => rng.usize(..12),
        };
        (0..len).map(|_| rng.u8(..)).collect()
    }

    #[test]
    fn it_behaves_like_a_vector() {
        for seed in 0..20 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let mut packed = Packed::default();
            let mut model = Vec::<Vec<u8>>::new();
            for _ in 0..500 {
                let index = rng.usize(..=model.len());
                let item = random_item(rng);
                let at = packed.offset_of(index);
                match rng.u32(..4) {
                    0 => {
                        packed.push(&item);
                        model.push(item);
                    }
                    1 if index < model.len() => {
                        let end = rng.usize(..=model[index].len());
                        let range = rng.usize(..=end)..end;
                        packed.edit(at, range.clone(), &item);
                        model[index].splice(range, item);
                    }
                    2 => {
                        let tail = packed.split_off(at);
                        assert_eq!((packed.len(), tail.len()), (index, model.len() - index));
                        packed.append(&tail.clone());
                    }
                    _ => {
                        let removed = rng.usize(..6);
                        let added = rng.usize(..3);
                        packed.splice(at, removed, &vec![&item[..]; added]);
                        model.splice(index..model.len().min(index + removed), vec![item; added]);
                    }
                }
                assert_eq!(packed.len(), model.len(), "seed {seed}");
                assert!(packed.iter().eq(&model), "seed {seed}");
            }
        }
    }

    #[test]
    fn the_tag_lasts_as_long_as_the_items() {
        let mut packed = Packed::from_items(&[b"ab", b"c"]);
        assert_eq!(packed.heap_bytes(), 8);
        packed.set_tag(9);
        packed.push(&[0; 300]);
        assert_eq!(packed.clone().tag(), 9);
        packed.remove(Offset::START, 3);
        assert_eq!((packed.tag(), packed.heap_bytes()), (0, 0));
    }
}
