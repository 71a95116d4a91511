//! The large form of a list: short sequences, each shared with clones until it is written.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{End, discard_packed, pop_packed, push_packed, visit_packed, without};
use crate::store::Packed;
use crate::store::defrag::{Parts, Visitor};

/// A push or a pop moves or walks at most this much. A longer item has a chunk to itself.
const CHUNK_ITEMS: usize = 64;
const CHUNK_BYTES: usize = 8 << 10;

/// Never empty. It repeats its sizes, so that finding an index reads only the deque.
#[derive(Clone, Debug)]
struct Chunk {
    items: Arc<Packed>,
    len: u32,
    bytes: u32,
}

impl Chunk {
    fn new(items: Packed) -> Option<Self> {
        let len = items.len() as u32;
        let bytes = items.byte_len() as u32;
        (len > 0).then(|| Self { items: Arc::new(items), len, bytes })
    }

    fn len(&self) -> usize {
        self.len as usize
    }

    fn byte_len(&self) -> usize {
        self.bytes as usize
    }

    fn has_room(&self, len: usize, bytes: usize) -> bool {
        self.len() + len <= CHUNK_ITEMS && self.byte_len() + bytes <= CHUNK_BYTES
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Chunks {
    deque: VecDeque<Chunk>,
    len: usize,
    bytes: usize,
}

impl Parts for Chunks {
    fn visit_part(&mut self, part: usize, visitor: &mut Visitor) -> Option<usize> {
        if let Some(items) = Arc::get_mut(&mut self.deque.get_mut(part)?.items) {
            visitor.visit(items);
        }
        Some(part + 1)
    }
}

impl From<Packed> for Chunks {
    fn from(items: Packed) -> Self {
        let mut chunks = Self::default();
        chunks.attach(0, Chunk::new(items));
        chunks
    }
}

impl Chunks {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn byte_len(&self) -> usize {
        self.bytes
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        let arc = size_of::<([usize; 2], Packed)>();
        let pieces: usize = self.pieces(0).map(|piece| arc + piece.heap_bytes()).sum();
        self.deque.capacity() * size_of::<Chunk>() + pieces
    }

    pub(crate) fn pieces(&self, first: usize) -> impl DoubleEndedIterator<Item = &Packed> {
        self.deque.range(first..).map(|chunk| &*chunk.items)
    }

    /// The chunk that holds item `index`, and the index within it. Searches from the nearer end.
    pub(crate) fn locate(&self, index: usize) -> (usize, usize) {
        let mut chunks = self.deque.iter().map(Chunk::len).enumerate();
        let found = if index < self.len / 2 {
            let mut end = 0;
            chunks.find_map(|(at, len)| {
                end += len;
                (index < end).then(|| (at, index + len - end))
            })
        } else {
            let mut start = self.len;
            chunks.rev().find_map(|(at, len)| {
                start -= len;
                Some((at, index.checked_sub(start)?))
            })
        };
        found.unwrap_or_default()
    }

    #[inline]
    pub(super) fn push(&mut self, end: End, item: &[u8]) {
        match self.outermost(end) {
            Some(at) if self.deque[at].has_room(1, item.len()) => {
                self.edit(at, |items| push_packed(items, end, item));
            }
            _ => self.attach(self.beyond(end), Chunk::new(Packed::from_items(&[item]))),
        }
    }

    #[inline]
    pub(super) fn pop(&mut self, end: End, mut count: usize, visit: &mut impl FnMut(&[u8])) {
        while count > 0
            && let Some(at) = self.outermost(end)
        {
            if count < self.deque[at].len() {
                return self.edit(at, |items| pop_packed(items, end, count, visit));
            }
            let chunk = self.detach(at);
            visit_packed(&chunk.items, end, chunk.len(), visit);
            count -= chunk.len();
            self.release_slack();
        }
    }

    /// Removes `count` items from `end` without reading them.
    pub(crate) fn discard(&mut self, end: End, mut count: usize) {
        while count > 0
            && let Some(at) = self.outermost(end)
        {
            if count < self.deque[at].len() {
                self.edit(at, |items| discard_packed(items, end, count));
                break;
            }
            count -= self.detach(at).len();
        }
        self.release_slack();
    }

    /// Puts `item` at `index`, in place of the one there or else ahead of it.
    pub(super) fn splice(&mut self, index: usize, replaces: bool, item: &[u8]) {
        if index == self.len {
            return self.push(End::Back, item);
        }
        let (at, index) = self.locate(index);
        let chunk = &self.deque[at];
        let offset = chunk.items.offset_of(index);
        let old = chunk.items.iter_from(offset).next().filter(|_| replaces);
        let growth = item.len().saturating_sub(old.map_or(0, <[u8]>::len));
        if old.is_some() && growth == 0 || chunk.has_room((!replaces).into(), growth) {
            return self.edit(at, |items| items.splice(offset, replaces.into(), &[item]));
        }
        // The item gets a chunk of its own between the two parts, then joins one if it can.
        let own = Chunk::new(Packed::from_items(&[item]));
        if index == 0 && !replaces {
            self.attach(at, own);
        } else {
            let mut head = Arc::unwrap_or_clone(self.detach(at).items);
            head.remove(offset, replaces.into());
            self.attach(at, Chunk::new(head.split_off(offset)));
            self.attach(at, own);
            self.attach(at, Chunk::new(head));
        }
        for seam in (at..at + 4).rev() {
            self.join(seam);
        }
    }

    /// Removes the `limit` copies of `item` nearest to `end`.
    pub(super) fn remove(&mut self, item: &[u8], end: End, mut limit: usize) {
        // Chunks come off the end and go back on, since each removal from the middle is linear.
        let mut passed = Vec::new();
        while limit > 0
            && let Some(at) = self.outermost(end)
        {
            let chunk = self.detach(at);
            match without(&chunk.items, item, end, limit) {
                Some(rest) => {
                    limit -= chunk.len() - rest.len();
                    passed.extend(Chunk::new(rest));
                }
                None => passed.push(chunk),
            }
        }
        for chunk in passed.into_iter().rev() {
            let at = self.beyond(end);
            self.attach(at, Some(chunk));
            self.join(at.max(1));
        }
        self.release_slack();
    }

    /// Makes one chunk of those before and at `seam`, if both exist and they fit.
    fn join(&mut self, seam: usize) {
        let (1.., Some(second)) = (seam, self.deque.get(seam)) else { return };
        if self.deque[seam - 1].has_room(second.len(), second.byte_len()) {
            let second = self.detach(seam);
            self.edit(seam - 1, |items| items.append(&second.items));
        }
    }

    #[inline]
    fn outermost(&self, end: End) -> Option<usize> {
        let last = self.deque.len().checked_sub(1)?;
        Some(if end == End::Front { 0 } else { last })
    }

    /// Where a new outermost chunk goes.
    fn beyond(&self, end: End) -> usize {
        if end == End::Front { 0 } else { self.deque.len() }
    }

    /// `change` must leave at least one item.
    #[inline]
    fn edit(&mut self, at: usize, change: impl FnOnce(&mut Packed)) {
        let chunk = &mut self.deque[at];
        let items = Arc::make_mut(&mut chunk.items);
        change(items);
        let len = items.len();
        let bytes = items.byte_len();
        self.len = self.len + len - chunk.len();
        self.bytes = self.bytes + bytes - chunk.byte_len();
        chunk.len = len as u32;
        chunk.bytes = bytes as u32;
    }

    fn attach(&mut self, at: usize, chunk: Option<Chunk>) {
        let Some(chunk) = chunk else { return };
        self.len += chunk.len();
        self.bytes += chunk.byte_len();
        self.deque.insert(at, chunk);
    }

    fn detach(&mut self, at: usize) -> Chunk {
        let chunk = self.deque.remove(at).expect("the chunk was just located");
        self.len -= chunk.len();
        self.bytes -= chunk.byte_len();
        chunk
    }

    fn release_slack(&mut self) {
        let needed = self.deque.len().max(2);
        if self.deque.capacity() > needed * 4 {
            self.deque.shrink_to(needed * 2);
        }
    }
}
