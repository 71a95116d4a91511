//! One client's replies that wait at the gate.

use std::collections::VecDeque;

use crate::log::Offset;
use crate::resp::Reply;

/// Why a held reply can no longer wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    TimedOut,
    Demoted,
    LogUnwritable,
}

impl Failure {
    fn error(self) -> &'static str {
        match self {
            Self::TimedOut => {
                "TIMEOUT Too few replicas acknowledged in time: the outcome is unknown"
            }
            Self::Demoted => {
                "UNBLOCKED This server became a replica before the write was safe: the outcome is unknown"
            }
            Self::LogUnwritable => {
                "MISCONF The append-only log could not be written: the outcome is unknown"
            }
        }
    }
}

/// Replies that wait until the stream is safe up to `until`, and for those before them.
#[derive(Debug)]
struct Held {
    reply: Reply,
    has_messages: bool,
    until: Offset,
    since: i64,
}

/// What is held for a client, and what is known about its *fresh* replies: those that have been
/// written since the gate last looked.
#[derive(Debug, Default)]
pub struct HeldReplies {
    queue: VecDeque<Held>,
    bytes: usize,
    /// The part of the stream that the fresh replies reveal.
    pub(super) reveals: Option<Offset>,
    /// Whether they include published messages, or lines for `MONITOR`.
    pub(super) has_messages: bool,
}

impl HeldReplies {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn len(&self) -> usize {
        self.queue.len()
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The fresh replies show the data as it is at `end`, which is the newest that any has shown.
    #[inline]
    pub fn reveal(&mut self, end: Offset) {
        self.reveals = Some(end);
    }

    /// They also show the data as it was at `offset`.
    pub fn reveal_also(&mut self, offset: Offset) {
        self.reveals = self.reveals.max(Some(offset));
    }

    pub(crate) fn reveals_anything(&self) -> bool {
        self.reveals.is_some()
    }

    pub(crate) fn note_message(&mut self) {
        self.has_messages = true;
    }

    /// The next replies that may be sent.
    #[inline]
    pub fn release(&mut self, safe: Offset) -> Option<Reply> {
        let held = self.queue.pop_front_if(|held| held.until <= safe)?;
        self.bytes -= held.reply.len();
        Some(held.reply)
    }

    /// Since when the first reply has waited, unless it is safe.
    pub(crate) fn waiting_since(&self, safe: Offset) -> Option<i64> {
        self.queue.front().filter(|held| held.until > safe).map(|held| held.since)
    }

    pub fn clear(&mut self) {
        *self = Self::default();
    }

    /// Takes over the fresh replies. They count as held no earlier than those before them.
    pub(super) fn hold(&mut self, fresh: &mut Reply, until: Offset, since: i64) -> i64 {
        let since = self.queue.back().map_or(since, |last| since.max(last.since));
        let mut reply = fresh.take();
        // It may wait for long, behind many others.
        if reply.capacity() > 2 * reply.len() {
            reply.shrink_to(0);
        }
        let has_messages = std::mem::take(&mut self.has_messages);
        self.bytes += reply.len();
        self.queue.push_back(Held { reply, has_messages, until, since });
        since
    }

    /// Replaces by errors what is unsafe and was held before `cutoff`.
    ///
    /// A message has no place for an error. So for a client that `listens` to any, or that has some
    /// among those replies, all from there on are dropped. This then returns false, and the client
    /// must be told by being closed.
    #[must_use]
    pub fn fail_before(&mut self, cutoff: i64, safe: Offset, why: Failure, listens: bool) -> bool {
        let mut cut = None;
        let due = self.queue.iter_mut().take_while(|held| held.since < cutoff);
        for (index, held) in due.enumerate().filter(|(_, held)| held.until > safe) {
            if listens || held.has_messages {
                cut = Some(index);
                break;
            }
            held.reply.refuse_each(why.error());
            held.until = Offset(0);
        }
        self.queue.truncate(cut.unwrap_or(usize::MAX));
        self.bytes = self.queue.iter().map(|held| held.reply.len()).sum();
        cut.is_none()
    }

    /// The same for all that is unsafe, fresh replies included. `written` is the end of the last write.
    #[must_use]
    pub fn fail_all(
        &mut self,
        fresh: &mut Reply,
        (safe, written): (Offset, Offset),
        why: Failure,
        listens: bool,
    ) -> bool {
        if let Some(until) = self.reveals.take().map(|it| it.min(written)).filter(|it| *it > safe) {
            self.hold(fresh, until, 0);
        }
        self.fail_before(i64::MAX, safe, why, listens)
    }
}
