//! One core's clients that wait for acknowledgements.

use super::gaps::AckWait;
use super::safe::AckBoard;
use crate::log::Offset;
use crate::replication::{Need, Tally, Waiters};

/// What became of a client that has begun to wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Enlisted {
    /// There are enough copies already: [`AckWaiters::conclude`] it.
    Satisfied,
    /// It waits for `need`, until it is released or `deadline` has come.
    Waiting { need: Need, deadline: Option<i64> },
}

/// A waiter is *fresh* until the offset of its last write is known, and then waits in a queue.
#[derive(Debug)]
pub struct AckWaiters<K> {
    core: usize,
    fresh: Vec<K>,
    queues: Waiters<K>,
    /// A copy of the board's.
    tally: Tally,
    version: u64,
    is_listening: bool,
}

impl<K: Copy + PartialEq> AckWaiters<K> {
    pub fn new(core: usize) -> Self {
        Self {
            core,
            fresh: Vec::new(),
            queues: Waiters::default(),
            tally: Tally::default(),
            version: 0,
            is_listening: false,
        }
    }

    /// Whether there is nothing to do for anybody.
    #[inline]
    pub fn is_idle(&self) -> bool {
        !self.is_listening && self.fresh.is_empty()
    }

    pub(crate) fn has_fresh(&self) -> bool {
        !self.fresh.is_empty()
    }

    /// How many wait for no disk.
    pub(crate) fn count_for_memory(&self) -> usize {
        self.queues.count_for_memory()
    }

    pub fn furthest(&self) -> Option<Offset> {
        self.queues.furthest()
    }

    pub fn add_fresh(&mut self, client: K) {
        self.fresh.push(client);
    }

    pub fn take_fresh(&mut self) -> Vec<K> {
        std::mem::take(&mut self.fresh)
    }

    /// Has changes of the board wake this core. Call it before reading the board, so that no later
    /// change goes unannounced.
    pub fn listen(&mut self, board: &AckBoard) {
        if !std::mem::replace(&mut self.is_listening, true) {
            board.set_listening(self.core, true);
        }
    }

    pub fn stop_listening_if_empty(&mut self, board: &AckBoard) {
        if self.queues.is_empty() && self.fresh.is_empty() {
            self.is_listening = false;
            board.set_listening(self.core, false);
        }
    }

    /// Returns whether the board has changed since it was last read.
    pub fn read_board(&mut self, board: &AckBoard) -> bool {
        let version = board.version();
        let is_new = std::mem::replace(&mut self.version, version) != version;
        if is_new {
            self.tally.clone_from(&board.tally());
        }
        is_new
    }

    /// Takes out those whose need is met. Each is to be [`AckWaiters::conclude`]d.
    pub fn release(&mut self) -> Vec<K> {
        let mut released = Vec::new();
        self.queues.release(&self.tally, &mut released);
        released
    }

    pub(crate) fn take_those_for_own_disk(&mut self) -> Vec<K> {
        self.queues.take_those_for_own_disk()
    }

    /// Makes a fresh waiter wait for `offset`. `written` gives the end of anybody's last write.
    pub fn enlist(
        &mut self,
        client: K,
        wait: &mut AckWait,
        offset: Offset,
        written: impl FnOnce() -> Offset,
    ) -> Enlisted {
        wait.offset = Some(offset);
        wait.reveals.get_or_insert_with(written);
        match wait.gaps.front() {
            Some(gap) if self.tally.reach(gap.need) < Some(offset) => {
                self.queues.add(gap.need, offset, client);
                Enlisted::Waiting { need: gap.need, deadline: gap.deadline }
            }
            _ => Enlisted::Satisfied,
        }
    }

    /// Takes a client out that has not been released.
    pub fn withdraw(&mut self, client: K, wait: &AckWait) {
        match (wait.offset, wait.gaps.front()) {
            (Some(offset), Some(gap)) => self.queues.remove(gap.need, offset, &client),
            _ => self.fresh.retain(|other| *other != client),
        }
    }

    /// Fills the first gap with what there is now. Returns whether the reply is whole. If not, the
    /// client is fresh again, for its next gap.
    pub fn conclude(&mut self, client: K, wait: &mut AckWait) -> bool {
        let offset = wait.offset.take().unwrap_or(Offset(u64::MAX));
        wait.fill_first(|figure, reply| figure.write(&self.tally, offset, reply));
        if !wait.gaps.is_empty() {
            self.fresh.push(client);
        }
        wait.gaps.is_empty()
    }
}
