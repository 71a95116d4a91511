//! The answer to PSYNC: whether a replica may resume, and why not.

use std::fmt;

use super::{History, Position, ReplicationId};
use crate::log::Offset;

/// The data that a replica has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Offer {
    pub position: Position,
    /// Other IDs that name the same data at that offset. Only Headrace nodes read them.
    pub aliases: Vec<ReplicationId>,
}

impl Offer {
    /// The most aliases that are sent or read.
    pub const MAX_ALIASES: usize = 16;
}

/// The part of the stream that a node can still send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Backlog {
    pub start: Offset,
    pub end: Offset,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FullSyncReason {
    /// The replica offered no position: it is new, or it sent `SYNC`.
    NoHistory,
    UnknownId,
    /// The replica has bytes past this offset that are not the upstream's.
    Diverged(Offset),
    /// The replica's position lies so many bytes before the backlog.
    BeyondBacklog(u64),
    /// The upstream is of another make and would not show its replication state.
    Unstated,
}

impl fmt::Display for FullSyncReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoHistory => f.write_str("no history to resume"),
            Self::UnknownId => f.write_str("unknown ID"),
            Self::Diverged(at) => write!(f, "diverged at offset {at}"),
            Self::BeyondBacklog(bytes) => write!(f, "{bytes} bytes beyond the backlog"),
            Self::Unstated => f.write_str("the upstream gave no reason"),
        }
    }
}

/// Full syncs, counted by their reason.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct FullSyncCounts {
    pub no_history: u64,
    pub unknown_id: u64,
    pub diverged: u64,
    pub beyond_backlog: u64,
    pub unstated: u64,
}

impl FullSyncCounts {
    pub(super) fn count(&mut self, reason: FullSyncReason) {
        *match reason {
            FullSyncReason::NoHistory => &mut self.no_history,
            FullSyncReason::UnknownId => &mut self.unknown_id,
            FullSyncReason::Diverged(_) => &mut self.diverged,
            FullSyncReason::BeyondBacklog(_) => &mut self.beyond_backlog,
            FullSyncReason::Unstated => &mut self.unstated,
        } += 1;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Resume(Offset),
    /// The replica is on our stream, at a point that we have not reached.
    Ahead,
    Full(FullSyncReason),
}

/// Judges an offer against a node's history and backlog.
pub(super) fn judge(offer: Option<&Offer>, history: &History, backlog: Backlog) -> Verdict {
    let Some(Offer { position, aliases }) = offer else {
        return Verdict::Full(FullSyncReason::NoHistory);
    };
    let shared = |&id: &ReplicationId| {
        if id == history.id() { Some(position.offset) } else { history.shared_until(id) }
    };
    match aliases.iter().chain([&position.id]).filter_map(shared).max() {
        None => Verdict::Full(FullSyncReason::UnknownId),
        Some(until) if until < position.offset => Verdict::Full(FullSyncReason::Diverged(until)),
        Some(_) if position.offset > backlog.end => Verdict::Ahead,
        Some(_) if position.offset < backlog.start => {
            Verdict::Full(FullSyncReason::BeyondBacklog(backlog.start - position.offset))
        }
        Some(_) => Verdict::Resume(position.offset),
    }
}

#[cfg(test)]
mod tests {
    use super::super::id::id;
    use super::FullSyncReason::*;
    use super::*;

    #[test]
    fn every_edge_of_the_history_and_the_backlog() {
        let mut history = History::new(id('a'));
        history.switch(id('b'), Offset(50), 16);
        history.switch(id('c'), Offset(70), 16);
        let backlog = Backlog { start: Offset(20), end: Offset(90) };
        for (ids, offset, verdict) in [
            ("a", 50, Verdict::Resume(Offset(50))),
            ("a", 51, Verdict::Full(Diverged(Offset(50)))),
            ("a", 20, Verdict::Resume(Offset(20))),
            ("a", 19, Verdict::Full(BeyondBacklog(1))),
            ("b", 70, Verdict::Resume(Offset(70))),
            ("c", 90, Verdict::Resume(Offset(90))),
            ("c", 91, Verdict::Ahead),
            ("d", 50, Verdict::Full(UnknownId)),
            ("da", 50, Verdict::Resume(Offset(50))),
            ("dab", 71, Verdict::Full(Diverged(Offset(70)))),
        ] {
            let mut ids = ids.chars().map(id);
            let position = Position { id: ids.next().unwrap(), offset: Offset(offset) };
            let offer = Offer { position, aliases: ids.collect() };
            assert_eq!(judge(Some(&offer), &history, backlog), verdict, "{offer:?}");
        }
        assert_eq!(judge(None, &history, backlog), Verdict::Full(NoHistory));
    }
}
