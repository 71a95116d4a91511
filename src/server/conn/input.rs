//! What a client has sent and has not been run yet.

use crate::memory::TransitVec;

/// Received bytes. They stay here until their commands have run, so a round can be routed again.
#[derive(Debug, Default)]
pub(crate) struct Input {
    bytes: TransitVec,
    start: usize,
}

impl Input {
    /// A buffer that a huge request has grown past this is not kept.
    const KEPT_CAPACITY: usize = 4 << 20;

    #[inline]
    pub(crate) fn unread(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    #[inline]
    pub(crate) fn extend(&mut self, more: &[u8]) {
        // Moving no more than was consumed keeps the cost linear.
        if self.start > 0 && self.start >= self.unread().len() {
            self.bytes.drain(..std::mem::take(&mut self.start));
            self.bytes.shrink_to(Self::KEPT_CAPACITY.max(self.bytes.len() * 2));
        }
        self.bytes.extend_from_slice(more);
    }

    #[inline]
    pub(crate) fn consume(&mut self, len: usize) {
        self.start += len;
        if self.start == self.bytes.len() {
            self.bytes.clear();
            self.bytes.shrink_to(Self::KEPT_CAPACITY);
            self.start = 0;
        }
    }

    pub(crate) fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    /// Gives back the memory of a connection that has gone quiet.
    pub(crate) fn trim(&mut self) {
        if self.bytes.is_empty() {
            self.bytes = TransitVec::default();
        }
    }
}
