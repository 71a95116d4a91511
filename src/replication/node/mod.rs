//! A node's role and history, and every decision that changes them.
//!
//! Methods that take the log's end must be called while nothing can append to the log, and the
//! [`Action`]s that they queue must be carried out before anything can again.

mod admission;
mod failover;

use std::collections::VecDeque;
use std::time::Instant;

pub use admission::{Admission, SyncRefusal};
pub use failover::{Candidate, FailoverError, FailoverRequest};
use tracing::info;

use super::guard::{Clearance, WipeGuard};
use super::{
    Endpoint, FullSyncCounts, History, Offer, Overlap, Policy, Position, ReplicationId, WipeRefusal,
};
use crate::log::Offset;

/// Draws IDs that no node has ever used.
pub(crate) type IdSource = Box<dyn FnMut() -> ReplicationId + Send>;

/// What the node needs done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Close the link to the upstream and apply nothing more from it. If [`Node::upstream`] names
    /// one, start a new [`Upstream`](super::Upstream).
    ReplaceUpstream,
    /// Close every link to a replica, including those that wait for a snapshot.
    DropReplicas,
    /// Discard the backlog. The log goes on from this offset.
    RestartLog(Offset),
    /// Put a `SELECT` before the next write in the stream.
    SelectAgain,
    /// The ID has changed: an append-only file must record that before any further byte.
    RecordHistory,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SyncStats {
    pub full: u64,
    pub partial_ok: u64,
    pub partial_err: u64,
    /// Full syncs that this node's replicas needed.
    pub served: FullSyncCounts,
    /// Full syncs that this node needed.
    pub received: FullSyncCounts,
    /// Full syncs that the wipe guard refused.
    pub refused: u64,
}

/// Whether the ID and the log's end name the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Naming {
    /// No: there was no sync yet, or writes have gone unrecorded.
    Unnamed,
    /// Yes, under an ID that we drew and have told to no replica.
    Private,
    Shared,
}

pub struct Node {
    pub policy: Policy,
    pub(crate) stats: SyncStats,
    history: History,
    naming: Naming,
    upstream: Option<Endpoint>,
    /// Whether the upstream's stream is being applied.
    linked: bool,
    guard: WipeGuard,
    failover: Option<failover::Failover>,
    /// When a primary last had a replica.
    last_followed: Instant,
    last_ping: Instant,
    draw_id: IdSource,
    actions: VecDeque<Action>,
}

impl Node {
    /// Starts a node whose log ends at `end`. `restored` is the history of the data that it
    /// loaded, if that data has one; `upstream` is the `replicaof` setting.
    pub fn start(
        policy: Policy,
        mut draw_id: IdSource,
        restored: Option<History>,
        end: Offset,
        upstream: Option<Endpoint>,
        now: Instant,
    ) -> Self {
        let mut node = Self {
            policy,
            stats: SyncStats::default(),
            naming: if restored.is_some() { Naming::Shared } else { Naming::Unnamed },
            history: restored.unwrap_or_else(|| History::new(draw_id())),
            upstream,
            linked: false,
            guard: WipeGuard::default(),
            failover: None,
            last_followed: now,
            last_ping: now,
            draw_id,
            actions: VecDeque::new(),
        };
        node.history.truncate(node.policy.id_history);
        if node.upstream.is_some() {
            node.actions.push_back(Action::ReplaceUpstream);
        } else {
            // The old stream may have gone on past the snapshot, so ours needs another name.
            node.lead(end, now);
        }
        node
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    pub fn history(&self) -> &History {
        &self.history
    }

    /// The history for a snapshot to record, unless the log's end does not name the data.
    pub fn named_history(&self) -> Option<&History> {
        self.is_recording().then_some(&self.history)
    }

    /// Whether the log follows the data. A primary that nobody follows saves itself the work.
    pub fn is_recording(&self) -> bool {
        self.naming != Naming::Unnamed
    }

    /// Whom a replica follows; `None` on a primary.
    pub fn upstream(&self) -> Option<&Endpoint> {
        self.upstream.as_ref()
    }

    pub fn is_linked(&self) -> bool {
        self.linked
    }

    pub fn wipe_refusal(&self) -> Option<WipeRefusal> {
        self.guard.refusal().filter(|_| self.policy.wipe_guard)
    }

    /// `REPLICAOF host port`. Nothing is discarded and no replica dropped until the new upstream's
    /// answer to PSYNC calls for it. Returns false if that link is already up.
    pub fn follow(&mut self, upstream: Endpoint) -> bool {
        if self.linked && self.upstream.as_ref() == Some(&upstream) {
            return false;
        }
        self.upstream = Some(upstream);
        self.linked = false;
        self.guard.stand_down();
        self.actions.push_back(Action::ReplaceUpstream);
        true
    }

    /// `REPLICAOF` with the upstream that a sync is under way with, which may now drop any keys.
    pub(crate) fn confirm_upstream(&mut self) {
        if !self.linked {
            self.guard.stand_down();
        }
    }

    /// `REPLICAOF NO ONE`. Returns false if the node is a primary already.
    pub fn promote(&mut self, end: Offset, now: Instant) -> bool {
        if self.upstream.take().is_none() {
            return false;
        }
        self.linked = false;
        self.guard.rearm();
        self.actions.push_back(Action::ReplaceUpstream);
        self.lead(end, now);
        true
    }

    /// Begins a stream of our own at `end`.
    fn lead(&mut self, end: Offset, now: Instant) {
        let id = (self.draw_id)();
        if self.is_recording() {
            self.switch_id(id, end);
            self.naming = Naming::Private;
        } else {
            self.history = History::new(id);
            if self.policy.always_record {
                self.start_recording(end, now);
            }
        }
        self.last_followed = now;
        self.actions.push_back(Action::SelectAgain);
    }

    /// Replicas learn an ID only from the answer to PSYNC, so they are made to ask again.
    fn switch_id(&mut self, id: ReplicationId, end: Offset) {
        info!(
            "Setting secondary replication ID to {}, valid up to offset: {}. New replication ID \
             is {id}",
            self.history.id(),
            end + 1
        );
        self.history.switch(id, end, self.policy.id_history);
        self.actions.extend([Action::DropReplicas, Action::RecordHistory]);
    }

    /// Makes a primary record its writes from here on, if it does not yet.
    pub(crate) fn start_recording(&mut self, end: Offset, now: Instant) {
        if self.is_recording() || self.upstream.is_some() {
            return;
        }
        // The data has changed under the old ID while the offset stood still.
        self.history = History::new((self.draw_id)());
        self.naming = Naming::Private;
        self.last_followed = now;
        self.actions.extend([Action::RestartLog(end), Action::SelectAgain, Action::RecordHistory]);
    }

    /// The data is no longer what the stream left behind: it was flushed to make room for a
    /// snapshot, a write was applied in part, or an operator says so. Nobody resumes from it.
    pub fn disown_history(&mut self, end: Offset, now: Instant) {
        let was_recording = self.is_recording();
        self.naming = Naming::Unnamed;
        self.actions.extend([Action::DropReplicas, Action::RestartLog(end)]);
        if self.upstream.is_none() {
            self.history = History::new((self.draw_id)());
            if was_recording {
                self.start_recording(end, now);
            }
        } else if std::mem::take(&mut self.linked) {
            self.actions.push_back(Action::ReplaceUpstream);
        }
    }

    /// Notes the passing of time, and says whether [`Node::expire_backlog`] is due.
    pub fn tick(&mut self, has_replicas: bool, now: Instant) -> bool {
        self.history.truncate(self.policy.id_history);
        if has_replicas {
            self.last_followed = now;
        }
        self.backlog_has_expired(now)
    }

    fn backlog_has_expired(&self, now: Instant) -> bool {
        // A replica keeps its backlog, since it may be promoted at any time.
        let needed = self.upstream.is_some() || self.policy.always_record;
        let unused = now.saturating_duration_since(self.last_followed);
        self.is_recording() && !needed && self.policy.backlog_ttl.is_some_and(|ttl| unused > ttl)
    }

    /// Stops recording if there has been no replica for `repl-backlog-ttl`.
    pub(crate) fn expire_backlog(&mut self, end: Offset, now: Instant) {
        if self.backlog_has_expired(now) {
            let unused = now.saturating_duration_since(self.last_followed).as_secs();
            info!("Replication backlog freed after {unused} seconds without connected replicas.");
            self.history = History::new((self.draw_id)());
            self.naming = Naming::Unnamed;
            self.actions.push_back(Action::RestartLog(end));
        }
    }

    /// Whether to put a PING into the stream now. `needed` says that a node of another make
    /// listens somewhere below. Otherwise the stream is left alone: a PING that only some nodes
    /// got before a failover would make them diverge from the rest.
    pub(crate) fn take_ping(&mut self, needed: bool, now: Instant) -> bool {
        let due = needed
            && self.upstream.is_none()
            && self.failover.is_none()
            && now.saturating_duration_since(self.last_ping) >= self.policy.ping_period;
        if due || !needed {
            self.last_ping = now;
        }
        due
    }
}

/// What the link to the upstream asks and reports.
impl Node {
    /// The position to resume from, when the log ends at `end`.
    pub(super) fn offer(&self, end: Offset) -> Option<Offer> {
        let mut ids: Vec<_> = self.history.aliases(end).take(Offer::MAX_ALIASES).collect();
        // Redis hears only the first ID. One that we drew and told to nobody cannot help it.
        let rank = if self.naming == Naming::Private { ids.len().min(1) } else { 0 };
        ids.insert(rank, self.history.id());
        let position = Position { id: ids.remove(0), offset: end };
        self.is_recording().then_some(Offer { position, aliases: ids })
    }

    /// `+CONTINUE`: the stream `theirs` goes on from our `end`.
    pub(super) fn resume(&mut self, theirs: &History, end: Offset) {
        if theirs.id() != self.history.id() {
            self.switch_id(theirs.id(), end);
        }
        self.history.learn(theirs, self.policy.id_history);
        self.naming = Naming::Shared;
    }

    /// A name for the stream after `SYNC`, which tells none.
    pub(super) fn name_stream(&mut self) -> Position {
        Position { id: (self.draw_id)(), offset: Offset(0) }
    }

    pub(super) fn clear_full_sync(&mut self, theirs: &History) -> Clearance {
        if self.policy.wipe_guard {
            self.guard.clear(&self.history, theirs)
        } else {
            Clearance::Granted
        }
    }

    pub(super) fn weigh_full_sync(
        &mut self,
        id: ReplicationId,
        overlap: Overlap,
    ) -> Result<(), WipeRefusal> {
        if self.policy.wipe_guard { self.guard.weigh(id, overlap) } else { Ok(()) }
    }

    /// The data is now the upstream's snapshot, cut at `offset` of the stream `theirs`.
    pub(super) fn adopt(&mut self, theirs: History, offset: Offset) {
        self.history = theirs;
        self.history.truncate(self.policy.id_history);
        self.naming = Naming::Shared;
        self.guard.rearm();
        self.actions.extend([
            Action::DropReplicas,
            Action::RestartLog(offset),
            Action::RecordHistory,
        ]);
    }

    pub(super) fn set_linked(&mut self, linked: bool) {
        self.linked = linked;
        if linked {
            self.guard.rearm();
        }
    }
}
