//! A reply with gaps for figures that are known only once enough copies exist or the time is up.

use std::collections::VecDeque;

use crate::log::Offset;
use crate::replication::{Need, Tally};
use crate::resp::{Mark, Reply};

#[derive(Clone, Copy, Debug)]
pub enum Figure {
    /// The reply of `WAIT`.
    Replicas,
    /// That of `WAITAOF`.
    Disks,
    /// That of `MINREPLICAS`, which counts the primary too.
    Copies,
}

impl Figure {
    /// Writes how many have the stream up to `offset`.
    pub(super) fn write(self, tally: &Tally, offset: Offset, reply: &mut Reply) {
        match self {
            Self::Replicas => reply.count(tally.replicas_with(offset)),
            Self::Copies => reply.count(tally.replicas_with(offset) + 1),
            Self::Disks => {
                reply.array(2);
                reply.count(usize::from(tally.own_disk >= Some(offset)));
                reply.count(tally.disks_with(offset));
            }
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Gap {
    pub figure: Figure,
    pub need: Need,
    pub deadline: Option<i64>,
    /// Where it is in the reply.
    pub position: Mark,
}

/// A reply whose gaps are filled from the first on.
#[derive(Debug)]
pub struct AckWait {
    reply: Reply,
    pub(super) gaps: VecDeque<Gap>,
    /// What has been inserted so far, which has moved the later gaps.
    inserted: usize,
    /// What it waits for, while it is among the waiters.
    pub(super) offset: Option<Offset>,
    /// Whether `reply` is a transaction's, and so shows data.
    is_transaction: bool,
    /// The last write that the transaction can have seen, once its own are in the log.
    pub(super) reveals: Option<Offset>,
}

impl AckWait {
    /// `reply` is empty, or else that of the transaction which the gaps are in.
    pub fn new(reply: Reply, gaps: impl IntoIterator<Item = Gap>) -> Self {
        let is_transaction = !reply.is_empty();
        let gaps = gaps.into_iter().collect();
        Self { reply, gaps, inserted: 0, offset: None, is_transaction, reveals: None }
    }

    pub(super) fn fill_first(&mut self, write: impl FnOnce(Figure, &mut Reply)) {
        if let Some(gap) = self.gaps.pop_front() {
            let position = gap.position.skip(self.inserted);
            self.inserted += self.reply.insert(position, |reply| write(gap.figure, reply));
        }
    }

    /// Fills every gap with an error. Returns how many there were.
    pub fn fail(&mut self, error: &str) -> usize {
        let count = self.gaps.len();
        for _ in 0..count {
            self.fill_first(|_, reply| reply.error(error));
        }
        count
    }

    /// The whole reply, and how much of the stream it reveals. `written` is the end of the last write.
    pub fn finish(self, written: Offset) -> (Reply, Option<Offset>) {
        (self.reply, self.is_transaction.then(|| self.reveals.unwrap_or(written)))
    }
}
