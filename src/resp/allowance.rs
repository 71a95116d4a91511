//! A bound on replies that holds while they are being written.

use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

/// The bytes that one client's replies may still take. All shards that write them draw on it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Allowance(Arc<AtomicIsize>);

impl Allowance {
    pub(crate) fn new(bytes: usize) -> Self {
        let allowance = Self::default();
        allowance.renew(bytes);
        allowance
    }

    pub(crate) fn renew(&self, bytes: usize) {
        self.0.store(isize::try_from(bytes).unwrap_or(isize::MAX), Relaxed);
    }

    /// Whether something was left out of a reply, which is therefore of no use.
    pub(crate) fn is_exceeded(&self) -> bool {
        self.0.load(Relaxed) < 0
    }

    fn draw(&self, bytes: usize) -> bool {
        !self.is_exceeded() && self.0.fetch_sub(bytes as isize, Relaxed) >= bytes as isize
    }
}

/// How long a [`super::Reply`] may get.
#[derive(Debug)]
pub struct ReplyLimit {
    /// The length up to which it need not ask.
    granted: usize,
    allowance: Option<Allowance>,
}

impl ReplyLimit {
    /// As in Redis, no limit applies to so little. A mistyped one can then still be put right.
    pub(crate) const FREE_BYTES: usize = 16 << 10;

    pub(super) fn after(len: usize, allowance: Allowance) -> Self {
        Self { granted: len + Self::FREE_BYTES, allowance: Some(allowance) }
    }

    #[inline]
    pub(super) fn admits(&mut self, len: usize) -> bool {
        len <= self.granted || self.extend_to(len)
    }

    #[inline]
    pub(super) fn is_exceeded(&self) -> bool {
        self.allowance.as_ref().is_some_and(Allowance::is_exceeded)
    }

    #[cold]
    fn extend_to(&mut self, len: usize) -> bool {
        let admitted = self.allowance.as_ref().is_none_or(|it| it.draw(len - self.granted));
        if admitted {
            self.granted = len;
        }
        admitted
    }
}

impl Default for ReplyLimit {
    fn default() -> Self {
        Self { granted: usize::MAX, allowance: None }
    }
}
