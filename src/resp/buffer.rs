//! How replies are kept until they are sent: bytes, and references to the large values among them.

use std::ops::Range;

use bytes::Bytes;

use super::reply::own_len;
use super::{Allowance, Protocol, ReplyLimit};
use crate::memory::TransitVec;

/// Copying fewer bytes than this costs less than referring to them.
pub(crate) const SHARED_FROM: usize = 16 << 10;

/// A position among a [`Reply`]'s own bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark(pub(super) usize);

impl Mark {
    /// The same place in the part that was split off at `start`.
    pub(crate) fn relative_to(self, start: Self) -> Self {
        Self(self.0 - start.0)
    }

    pub fn skip(self, bytes: usize) -> Self {
        Self(self.0 + bytes)
    }
}

/// A buffer of encoded replies.
#[derive(Debug, Default)]
pub struct Reply {
    pub(super) bytes: TransitVec,
    pub protocol: Protocol,
    /// Values that belong between two of `bytes`, in order. Each has bytes of its own reply on both
    /// sides, so no mark between two replies is at one of them.
    shared: TransitVec<(usize, Bytes)>,
    shared_len: usize,
    /// Where the replies begin that say nothing about the data, in order.
    formalities: TransitVec<usize>,
    pub(super) limit: ReplyLimit,
}

/// A run of a [`Reply`], on its way to a socket.
pub enum Segment<'a> {
    /// To be taken, and replaced by an empty buffer.
    Owned(&'a mut TransitVec),
    Shared(Bytes),
}

impl Reply {
    pub fn new(protocol: Protocol) -> Self {
        Self { protocol, ..Self::default() }
    }

    /// The bytes that it takes on the wire.
    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() + self.shared_len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// The memory that it keeps in use.
    pub(crate) fn capacity(&self) -> usize {
        self.bytes.capacity() + self.shared_len
    }

    #[inline]
    pub fn clear(&mut self) {
        self.rewind(Mark(0));
    }

    pub(crate) fn shrink_to(&mut self, capacity: usize) {
        self.bytes.shrink_to(capacity);
        self.shared.shrink_to(0);
        self.formalities.shrink_to(capacity / size_of::<usize>());
    }

    /// Bounds what is written from now on. Returns the former limit.
    pub(crate) fn limit_to(&mut self, allowance: Allowance) -> ReplyLimit {
        self.set_limit(ReplyLimit::after(self.len(), allowance))
    }

    pub fn set_limit(&mut self, limit: ReplyLimit) -> ReplyLimit {
        std::mem::replace(&mut self.limit, limit)
    }

    /// Whether the limit has kept something out.
    #[inline]
    pub(crate) fn is_truncated(&self) -> bool {
        self.limit.is_exceeded()
    }

    #[inline]
    pub(crate) fn raw(&mut self, encoded: &[u8]) {
        self.bytes.extend_from_slice(encoded);
    }

    /// The rest of a reply that has been begun, which ends as all do, with a line end.
    pub(crate) fn raw_shared(&mut self, encoded: &Bytes) {
        if encoded.len() < SHARED_FROM {
            return self.raw(encoded);
        }
        let line_end = encoded.len() - 2;
        self.refer_to(encoded.slice(..line_end));
        self.raw(&encoded[line_end..]);
    }

    /// A status that says nothing about the data, so that it stands whatever becomes of a write.
    pub(crate) fn formality(&mut self, status: &str) {
        self.formalities.push(self.bytes.len());
        self.simple(status);
    }

    pub(super) fn refer_to(&mut self, value: Bytes) {
        self.shared_len += value.len();
        self.shared.push((self.bytes.len(), value));
    }

    #[inline]
    pub fn mark(&self) -> Mark {
        Mark(self.bytes.len())
    }

    #[inline]
    pub(crate) fn len_since(&self, mark: Mark) -> usize {
        let shared = self.shared.iter().rev().take_while(|(at, _)| *at > mark.0);
        self.bytes.len() - mark.0 + shared.map(|(_, value)| value.len()).sum::<usize>()
    }

    /// The bytes between two marks, without any large values. It is for replies of one line.
    #[inline]
    pub(crate) fn own_bytes(&self, range: Range<Mark>) -> &[u8] {
        &self.bytes[range.start.0..range.end.0]
    }

    /// The text of the reply at `mark`, if that is an error.
    pub(crate) fn error_at(&self, mark: Mark) -> Option<&[u8]> {
        self.bytes.get(mark.0..)?.strip_prefix(b"-")
    }

    /// All that was written since `mark`. Large values are copied in for it.
    #[inline]
    pub fn since(&mut self, mark: Mark) -> &[u8] {
        if self.shared.last().is_some_and(|(at, _)| *at > mark.0) {
            self.split_off(mark).drain(|segment| match segment {
                Segment::Owned(bytes) => self.raw(bytes),
                Segment::Shared(bytes) => self.raw(&bytes),
            });
        }
        &self.bytes[mark.0..]
    }

    /// Takes back what was written since `mark`.
    #[inline]
    pub(crate) fn rewind(&mut self, mark: Mark) {
        self.bytes.truncate(mark.0);
        while let Some((_, value)) = self.shared.last().filter(|(at, _)| *at > mark.0) {
            self.shared_len -= value.len();
            self.shared.pop();
        }
        if !self.formalities.is_empty() {
            let kept = self.formalities.partition_point(|at| *at < mark.0);
            self.formalities.truncate(kept);
        }
    }

    /// Puts what `write` writes, usually a header, in front of what was written since `mark`.
    /// Returns how long that is. It must not be a large value.
    pub fn insert(&mut self, mark: Mark, write: impl FnOnce(&mut Self)) -> usize {
        let end = self.bytes.len();
        write(self);
        let written = self.bytes.len() - end;
        self.bytes[mark.0..].rotate_right(written);
        let shared = self.shared.iter_mut().rev().map(|(at, _)| at).take_while(|at| **at > mark.0);
        let formalities = self.formalities.iter_mut().rev().take_while(|at| **at >= mark.0);
        for at in shared.chain(formalities) {
            *at += written;
        }
        written
    }

    /// Appends what `source` has between two marks.
    #[inline]
    pub(crate) fn copy_from(&mut self, source: &Self, range: Range<Mark>) {
        if !source.shared.is_empty() || !source.formalities.is_empty() {
            self.copy_notes_from(source, range.start.0..range.end.0);
        }
        self.raw(source.own_bytes(range));
    }

    fn copy_notes_from(&mut self, source: &Self, range: Range<usize>) {
        let base = self.bytes.len();
        let first = source.shared.partition_point(|(at, _)| *at <= range.start);
        for (at, value) in source.shared[first..].iter().take_while(|(at, _)| *at < range.end) {
            self.shared_len += value.len();
            self.shared.push((base + at - range.start, value.clone()));
        }
        let first = source.formalities.partition_point(|at| *at < range.start);
        for at in source.formalities[first..].iter().take_while(|at| **at < range.end) {
            self.formalities.push(base + at - range.start);
        }
    }

    pub fn append(&mut self, source: &Self) {
        self.copy_from(source, Mark(0)..source.mark());
    }

    /// Takes out what was written since `mark`.
    pub fn split_off(&mut self, mark: Mark) -> Self {
        let mut rest = Self::new(self.protocol);
        rest.copy_from(self, mark..self.mark());
        self.rewind(mark);
        rest
    }

    /// Takes out everything.
    pub fn take(&mut self) -> Self {
        let limit = std::mem::take(&mut self.limit);
        std::mem::replace(self, Self { limit, ..Self::new(self.protocol) })
    }

    /// Hands everything to `send`, in order.
    #[inline]
    pub fn drain(&mut self, mut send: impl FnMut(Segment<'_>)) {
        if self.shared.is_empty() {
            send(Segment::Owned(&mut self.bytes));
        } else {
            let own = Bytes::from(std::mem::take(&mut self.bytes));
            let mut sent = 0;
            for (at, value) in self.shared.drain(..) {
                send(Segment::Shared(own.slice(sent..at)));
                send(Segment::Shared(value));
                sent = at;
            }
            send(Segment::Shared(own.slice(sent..)));
            self.shared_len = 0;
        }
        self.clear();
    }

    /// All of it in one piece.
    pub fn into_bytes(mut self) -> TransitVec {
        self.since(Mark(0));
        self.bytes
    }

    /// Replaces each reply by `error`, except for formalities. Pushes stay too: a cache that missed
    /// an invalidation would go stale if the write stands.
    pub(crate) fn refuse_each(&mut self, error: &str) {
        let replies = self.take();
        let mut start = 0;
        while start < replies.bytes.len() {
            let rest = &replies.bytes[start..];
            let is_shared =
                |at| replies.shared.binary_search_by_key(&(start + at), |(at, _)| *at).is_ok();
            let end = start + own_len(rest, is_shared).unwrap_or(rest.len());
            if rest[0] == b'>' || replies.formalities.binary_search(&start).is_ok() {
                self.copy_from(&replies, Mark(start)..Mark(end));
            } else {
                self.error(error);
            }
            start = end;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn large(byte: u8) -> Bytes {
        vec![byte; SHARED_FROM].into()
    }

    /// The same replies, with large values referred to and copied.
    fn twins(write: impl Fn(&mut Reply, &dyn Fn(&mut Reply, Bytes))) -> (Reply, Reply) {
        let mut referring = Reply::default();
        let mut copying = Reply::default();
        write(&mut referring, &Reply::bulk_shared);
        write(&mut copying, &|reply, value| reply.bulk(value));
        (referring, copying)
    }

    #[test]
    fn referring_to_a_value_gives_the_same_bytes_as_copying_it() {
        let (referring, copying) = twins(|reply, bulk| {
            bulk(reply, large(b'a'));
            let mark = reply.mark();
            bulk(reply, large(b'b'));
            reply.int(1);
            reply.insert(mark, |reply| reply.array(2));
            let end = reply.mark();
            bulk(reply, large(b'c'));
            reply.rewind(end);
            let rest = reply.split_off(mark);
            reply.ok();
            reply.append(&rest);
        });
        assert!(referring.bytes.len() < 100);
        assert_eq!(referring.len(), copying.len());
        assert_eq!(referring.into_bytes(), copying.into_bytes());
    }

    #[test]
    fn each_reply_becomes_one_error() {
        let mut reply = Reply::default();
        reply.ok();
        reply.bulk("\r\n+\n");
        reply.formality("PONG");
        reply.bulk_shared(large(b'+'));
        reply.simple("QUEUED");
        reply.formality("OK");
        reply.array(2);
        reply.formality("PONG");
        reply.null();
        reply.refuse_each("E");
        assert_eq!(*reply.into_bytes(), *b"-E\r\n-E\r\n+PONG\r\n-E\r\n-E\r\n+OK\r\n-E\r\n");
    }

    #[test]
    fn replies_that_share_an_allowance_stay_within_it_together() {
        let allowance = Allowance::new(100_000);
        let mut replies = [Reply::default(), Reply::default()];
        for reply in &mut replies {
            reply.limit_to(allowance.clone());
            for _ in 0..80 {
                reply.bulk([0; 1000]);
            }
        }
        assert!(allowance.is_exceeded());
        assert!(replies.iter().map(Reply::len).sum::<usize>() < 135_000);
    }
}
