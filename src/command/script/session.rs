//! What Rust keeps beside an interpreter: the limits and modes of the current run.

use std::cell::{Cell, RefCell};
use std::time::Instant;

use super::json_options;
use super::kept::Kept;
use super::lent::Lent;
use super::library::Function;
use crate::command::Error;
use crate::resp::Protocol;

pub(crate) const OUT_OF_MEMORY: Error =
    Error::new("ERR Script used more memory than script-max-memory allows");

/// Garbage up to this size is left for Lua's collector to find in its own time.
const TOLERATED_GARBAGE: usize = 4 << 20;

#[derive(Default)]
pub(super) struct Session {
    pub host: Lent,
    /// Whether Lua's own code is running, where an allocation may fail.
    pub strict: Cell<bool>,
    used: Cell<usize>,
    /// What was in use when the run began, and what it may add.
    baseline: Cell<usize>,
    allowance: Cell<usize>,
    /// Lua does not collect when an allocation fails, so this must come before the limit.
    collect_at: Cell<usize>,
    pub collector_tuned: Cell<bool>,
    /// For loading a library, which has no host to stop it.
    pub deadline: Cell<Option<Instant>>,
    /// Why the run must end.
    pub stop: RefCell<Option<Error>>,
    /// The chunk and line of the error that ended the run.
    pub failed_at: Cell<Option<(Vec<u8>, i32)>>,
    /// What `redis.setresp` has chosen.
    pub protocol: Cell<Protocol>,
    pub json: Cell<json_options::Options>,
    pub random: Cell<u64>,
    /// While a library is loading: its functions so far.
    pub registered: RefCell<Option<Vec<(Function, Kept)>>>,
}

impl Session {
    /// Starts a run that may use `max_memory` more bytes, or any number if that is zero.
    #[inline]
    pub(crate) fn begin(&self, max_memory: usize) {
        self.baseline.set(self.used());
        self.allowance.set(if max_memory == 0 {
            usize::MAX / 2
        } else {
            max_memory.min(usize::MAX / 2)
        });
        self.plan_collection();
        self.protocol.take();
        self.json.take();
    }

    pub(crate) fn used(&self) -> usize {
        self.used.get()
    }

    #[inline]
    pub(super) fn count(&self, old: usize, new: usize) {
        self.used.set(self.used() - old + new);
    }

    #[inline]
    fn headroom(&self) -> Option<usize> {
        (self.baseline.get() + self.allowance.get()).checked_sub(self.used())
    }

    #[inline]
    pub(crate) fn may_grow(&self, bytes: usize) -> bool {
        !self.strict.get() || self.afford(bytes).is_ok()
    }

    /// Whether the run is within its limit, with `bytes` that Rust holds for it.
    #[inline]
    pub(crate) fn afford(&self, bytes: usize) -> Result<(), Error> {
        if self.headroom().is_some_and(|room| room >= bytes) { Ok(()) } else { Err(OUT_OF_MEMORY) }
    }

    #[inline]
    pub(crate) fn leniently<T>(&self, work: impl FnOnce() -> T) -> T {
        let was_strict = self.strict.replace(false);
        let result = work();
        self.strict.set(was_strict);
        result
    }

    #[inline]
    pub(crate) fn is_due_for_collection(&self) -> bool {
        self.used() > self.collect_at.get()
    }

    /// Whether the run has left more behind than should wait for Lua's collector.
    #[inline]
    pub(crate) fn has_left_much_garbage(&self) -> bool {
        let baseline = self.baseline.get();
        self.used() > baseline + baseline.max(TOLERATED_GARBAGE)
    }

    pub(crate) fn plan_collection(&self) {
        let step = (self.headroom().unwrap_or(0) / 2).max(self.allowance.get() / 16);
        self.collect_at.set(self.used() + step);
    }
}
