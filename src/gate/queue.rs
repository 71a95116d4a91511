//! One core's gate: which replies must wait, and whose turn it is to be released or to time out.

use std::collections::VecDeque;

use super::held::{Failure, HeldReplies};
use super::safe::Requirement;
use crate::log::Offset;
use crate::resp::Reply;

/// What the held replies depend on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Promises {
    pub requirement: Requirement,
    /// Each of these events ends the hope of the replies that are held.
    pub demotions: u64,
    pub log_failures: u64,
}

/// When fresh replies come to the gate.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    /// How much of the stream may be revealed.
    pub safe: Offset,
    pub now: i64,
}

#[derive(Debug)]
struct Entry<K> {
    until: Offset,
    since: i64,
    client: K,
}

#[derive(Debug)]
pub struct Gate<K> {
    /// By offset.
    queue: VecDeque<Entry<K>>,
    promises: Promises,
}

impl<K> Default for Gate<K> {
    fn default() -> Self {
        Self { queue: VecDeque::new(), promises: Promises::default() }
    }
}

impl<K> Gate<K> {
    /// How many batches of replies wait.
    pub(crate) fn waiting(&self) -> usize {
        self.queue.len()
    }

    /// Returns whether `fresh` may be sent now. If not, it has joined `held`.
    ///
    /// `written` gives the end of the last write: keep-alives and messages after that are nothing
    /// that a failover takes back. If the client `is_blocked`, its time-out will say what it found
    /// when it began to wait, and so reveals as much again.
    #[inline]
    pub fn admit(
        &mut self,
        (client, held, fresh): (K, &mut HeldReplies, &mut Reply),
        is_blocked: bool,
        Moment { safe, now }: Moment,
        written: impl FnOnce() -> Offset,
    ) -> bool {
        let reveals = held.reveals.filter(|until| *until > safe);
        held.reveals = reveals.filter(|_| is_blocked);
        match reveals.map(|until| until.min(written())).filter(|until| *until > safe) {
            None if held.is_empty() => {
                held.has_messages = false;
                return true;
            }
            None => {
                held.hold(fresh, Offset(0), now);
            }
            Some(until) => {
                // Offsets come nearly in order, so this is nearly always the end.
                let place =
                    self.queue.iter().rposition(|it| it.until <= until).map_or(0, |it| it + 1);
                // Time-outs are looked for at the front only, so a late reply about an old write
                // must not put off those behind it. That write has waited at least as long as theirs.
                let since = self.queue.get(place).map_or(now, |next| next.since);
                let since = held.hold(fresh, until, since);
                self.queue.insert(place, Entry { until, since, client });
            }
        }
        false
    }

    /// The next client that has something to [`HeldReplies::release`].
    #[inline]
    pub fn pop_safe(&mut self, safe: Offset) -> Option<K> {
        self.queue.pop_front_if(|entry| entry.until <= safe).map(|entry| entry.client)
    }

    /// The next client that has replies to [`HeldReplies::fail_before`] `cutoff`.
    pub fn pop_held_before(&mut self, cutoff: i64) -> Option<K> {
        self.queue.pop_front_if(|entry| entry.since < cutoff).map(|entry| entry.client)
    }

    /// Since when the replies have waited that would time out next.
    pub(crate) fn oldest(&self) -> Option<i64> {
        self.queue.front().map(|entry| entry.since)
    }

    /// Call it before anything is sent under new promises. A gate that opens because the server has
    /// been demoted, or its disk has failed, must not let through what was waiting behind it.
    ///
    /// If that has happened, this returns why, and what was required until then. The caller must
    /// then [`HeldReplies::fail_all`] of every client.
    #[inline]
    pub fn review(&mut self, promises: Promises) -> Option<(Failure, Requirement)> {
        let old = std::mem::replace(&mut self.promises, promises);
        let failure = if old.demotions != promises.demotions {
            Failure::Demoted
        } else if old.log_failures != promises.log_failures {
            Failure::LogUnwritable
        } else {
            return None;
        };
        self.queue.clear();
        Some((failure, old.requirement))
    }
}
