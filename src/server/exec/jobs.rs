//! Typed queues in which the later parts of the server leave work for a core.

use crossbeam::queue::SegQueue;
use crossbeam::utils::CachePadded;

use super::{Executor, Shared};
use crate::engine::Barrier;
use crate::store::ShardId;

/// A queue for each core. Each item stands for one operation that is under way, which bounds them.
pub(crate) struct Inboxes<T> {
    queues: Box<[CachePadded<SegQueue<T>>]>,
    shared: &'static Shared,
}

impl<T> Inboxes<T> {
    pub(crate) fn new(shared: &'static Shared) -> Self {
        Self { queues: (0..shared.core_count()).map(|_| CachePadded::default()).collect(), shared }
    }

    /// Any thread may call this.
    pub(crate) fn post(&self, core: ShardId, item: T) {
        self.queues[core.index()].push(item);
        self.shared.nudge(core);
    }

    #[inline]
    pub(crate) fn has_any(&self, core: ShardId) -> bool {
        !self.queues[core.index()].is_empty()
    }

    /// What is there now. What is added meanwhile waits for the next call.
    #[inline]
    pub(crate) fn take(&self, core: ShardId) -> impl Iterator<Item = T> {
        let queue = &self.queues[core.index()];
        let count = if queue.is_empty() { 0 } else { queue.len() };
        (0..count).map_while(|_| queue.pop())
    }
}

/// Work that needs a barrier.
pub(crate) struct Jobs<J> {
    waiting: Inboxes<J>,
    /// Only one core has a barrier at a time, so one queue serves all.
    after_commit: SegQueue<J>,
}

impl<J> Jobs<J> {
    pub(crate) fn new(shared: &'static Shared) -> Self {
        Self { waiting: Inboxes::new(shared), after_commit: SegQueue::new() }
    }

    /// Has this core run `job` at its next barrier, with all earlier effects in the log.
    pub(crate) fn add(&self, exec: &Executor, job: J) {
        self.waiting.queues[exec.id.index()].push(job);
    }

    /// The same from any thread.
    pub(crate) fn post(&self, core: ShardId, job: J) {
        self.waiting.post(core, job);
    }

    /// Has `job` run at the barrier that the caller is at, as soon as the running command and any
    /// transaction around it are in the log.
    pub(crate) fn add_after_commit(&self, job: J) {
        self.after_commit.push(job);
    }

    #[inline]
    pub(crate) fn has_any(&self, exec: &Executor) -> bool {
        self.waiting.has_any(exec.id)
    }

    #[inline]
    pub(crate) fn take(&self, core: ShardId) -> impl Iterator<Item = J> {
        self.waiting.take(core)
    }

    #[inline]
    pub(crate) fn has_any_after_commit(&self) -> bool {
        !self.after_commit.is_empty()
    }

    pub(crate) fn next_after_commit(&self, _: &Barrier) -> Option<J> {
        self.after_commit.pop()
    }
}
