//! The bytes that wait to be sent on one socket.

use std::collections::VecDeque;
use std::mem;

use bytes::Bytes;

use crate::memory::TransitVec;

/// A write up to this long joins the buffer before it, if that is still below `JOINED_LIMIT`.
/// Otherwise a peer that does not read could tie up a whole buffer with each five-byte reply.
const SMALL_WRITE: usize = 16 * 1024;
const JOINED_LIMIT: usize = 64 * 1024;
/// A queue with more pieces than this is backed up, and holds no spare capacity.
const SHORT_QUEUE: usize = 8;

/// Emptied send buffers, shared by a ring's sockets. The last one in is still in the cache.
#[derive(Default)]
pub(super) struct Spares {
    buffers: Vec<TransitVec>,
    capacity: usize,
}

impl Spares {
    const LARGEST: usize = 1 << 20;
    const TOTAL: usize = 4 << 20;

    pub(super) fn take(&mut self) -> TransitVec {
        let buffer = self.buffers.pop().unwrap_or_default();
        self.capacity -= buffer.capacity();
        buffer
    }

    pub(crate) fn give(&mut self, mut buffer: TransitVec) {
        let capacity = buffer.capacity();
        if (1..=Self::LARGEST).contains(&capacity) && self.capacity + capacity <= Self::TOTAL {
            buffer.clear();
            self.capacity += capacity;
            self.buffers.push(buffer);
        }
    }
}

enum Piece {
    Owned(TransitVec),
    Shared(Bytes),
}

impl Piece {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Owned(bytes) => bytes,
            Self::Shared(bytes) => bytes,
        }
    }
}

/// A queue of bytes in pieces, none of them empty.
#[derive(Default)]
pub(super) struct Outbox {
    pieces: VecDeque<Piece>,
    /// How much of the first piece has gone.
    consumed: usize,
    len: usize,
}

impl Outbox {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Takes the content of `data`, and leaves it empty.
    pub(super) fn push(&mut self, data: &mut TransitVec, spares: &mut Spares) {
        if data.is_empty() {
            return;
        }
        self.len += data.len();
        let backed_up = self.pieces.len() > SHORT_QUEUE;
        match self.pieces.back_mut() {
            Some(Piece::Owned(last)) if data.len() <= SMALL_WRITE && last.len() < JOINED_LIMIT => {
                last.extend_from_slice(data);
                data.clear();
            }
            _ if backed_up && data.len() < data.capacity() / 2 => {
                self.pieces.push_back(Piece::Owned(data[..].into()));
                data.clear();
            }
            _ => self.pieces.push_back(Piece::Owned(mem::replace(data, spares.take()))),
        }
    }

    pub(crate) fn push_shared(&mut self, data: Bytes) {
        if !data.is_empty() {
            self.len += data.len();
            self.pieces.push_back(Piece::Shared(data));
        }
    }

    /// The waiting bytes, in order.
    pub(crate) fn slices(&self) -> impl Iterator<Item = &[u8]> {
        let mut skip = self.consumed;
        self.pieces.iter().map(move |piece| &piece.bytes()[mem::take(&mut skip)..])
    }

    /// Drops the first `count` bytes.
    pub(crate) fn consume(&mut self, count: usize, spares: &mut Spares) {
        self.len -= count;
        self.consumed += count;
        while let Some(len) = self.pieces.front().map(|piece| piece.bytes().len()) {
            if self.consumed < len {
                return;
            }
            self.consumed -= len;
            if let Some(Piece::Owned(buffer)) = self.pieces.pop_front() {
                spares.give(buffer);
            }
        }
        self.pieces.shrink_to(SHORT_QUEUE);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_writes_do_not_tie_up_large_buffers() {
        let mut outbox = Outbox::default();
        let mut spares = Spares::default();
        for round in 0..1000 {
            let mut reply = TransitVec::from(Vec::with_capacity(64 * 1024));
            reply.extend_from_slice(b"+OK\r\n");
            outbox.push(&mut reply, &mut spares);
            if round % 2 == 0 {
                outbox.push_shared(Bytes::from_static(b"x"));
            }
        }
        let held = |piece: &Piece| match piece {
            Piece::Owned(buffer) => buffer.capacity(),
            Piece::Shared(_) => 0,
        };
        assert_eq!(outbox.len(), 5500);
        assert!(outbox.pieces.iter().map(held).sum::<usize>() < 1 << 20);

        outbox.consume(5500, &mut spares);
        assert!(outbox.pieces.is_empty() && outbox.pieces.capacity() <= SHORT_QUEUE);
    }
}
