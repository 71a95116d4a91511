//! Serving SYNC and PSYNC.

use std::time::Instant;

use tracing::info;

use super::{Naming, Node};
use crate::log::Offset;
use crate::replication::resume::{Verdict, judge};
use crate::replication::{
    Backlog, Capabilities, Content, FullSyncReason, Introduction, Offer, Position, SyncRequest,
};

/// How a replica is to be served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// With the stream from this offset.
    Resume(Offset),
    /// With a snapshot on this connection. A second channel's reason was given on the first.
    Full(Option<FullSyncReason>),
    /// It is to fetch a snapshot on a second connection, and then ask again on this one.
    DualChannel(FullSyncReason),
}

/// Displays as the error reply. Replicas take `NOMASTERLINK` as a cue to try again soon.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SyncRefusal {
    #[error("NOMASTERLINK Can't SYNC while not connected with my master")]
    Unlinked,
    #[error("NOMASTERLINK Can't SYNC while failing over")]
    FailingOver,
    #[error("NOMASTERLINK Can't SYNC until I have caught up with my master")]
    Behind,
    #[error("NOMASTERLINK Can't continue from the snapshot: {0}")]
    SnapshotOutdated(FullSyncReason),
    #[error("ERR PSYNC FAILOVER can't be sent to a master.")]
    FailoverOfPrimary,
    #[error("ERR PSYNC FAILOVER replid must match my replid.")]
    FailoverOfStranger,
    #[error("ERR Filtered replica requires EOF capability")]
    FilterWithoutMark,
}

impl Node {
    /// Decides on a replica's request. Carry out the actions that this queues before the
    /// replica joins the others: it is not among those to be dropped.
    pub fn admit(
        &mut self,
        replica: &Introduction,
        request: SyncRequest,
        backlog: Backlog,
        now: Instant,
    ) -> Result<Admission, SyncRefusal> {
        let position = match request {
            SyncRequest::Sync => None,
            SyncRequest::Psync { position, failover: false } => position,
            SyncRequest::Psync { position, failover: true } => {
                self.take_over(position, backlog.end, now)?;
                position
            }
        };
        if self.failover.is_some() {
            return Err(SyncRefusal::FailingOver);
        }
        if self.upstream.is_some() && !self.linked {
            return Err(SyncRefusal::Unlinked);
        }
        let capable = |capability| replica.capabilities.contains(capability);
        if replica.content != Content::Everything && !capable(Capabilities::END_MARK) {
            return Err(SyncRefusal::FilterWithoutMark);
        }

        // Aliases were announced for the position of the first PSYNC, not for a snapshot's.
        let after_snapshot = replica.snapshot_client.is_some();
        let aliases = if after_snapshot { Vec::new() } else { replica.aliases.clone() };
        let offer = position.map(|position| Offer { position, aliases });
        let reason = match judge(offer.as_ref(), &self.history, backlog) {
            _ if offer.is_some() && !self.is_recording() => FullSyncReason::UnknownId,
            Verdict::Resume(from) => {
                self.stats.partial_ok += u64::from(!after_snapshot);
                self.note_replica(now);
                return Ok(Admission::Resume(from));
            }
            // Those bytes are on their way to a relay, but a primary never wrote them.
            Verdict::Ahead if self.upstream.is_some() => return Err(SyncRefusal::Behind),
            Verdict::Ahead => FullSyncReason::Diverged(backlog.end),
            Verdict::Full(reason) => reason,
        };
        if after_snapshot {
            return Err(SyncRefusal::SnapshotOutdated(reason));
        }

        let is_backup = replica.snapshot_only && !replica.snapshot_channel;
        if !is_backup || request != SyncRequest::Sync {
            self.start_recording(backlog.end, now);
            self.note_replica(now);
        }
        if replica.snapshot_channel {
            self.stats.full += 1;
            return Ok(Admission::Full(None));
        }
        self.stats.partial_err += u64::from(offer.is_some());
        self.stats.served.count(reason);
        let dual = self.policy.dual_channel && capable(Capabilities::DUAL_CHANNEL);
        if dual && request != SyncRequest::Sync && !is_backup {
            return Ok(Admission::DualChannel(reason));
        }
        self.stats.full += 1;
        Ok(Admission::Full(Some(reason)))
    }

    fn note_replica(&mut self, now: Instant) {
        self.naming = Naming::Shared;
        self.last_followed = now;
    }

    /// `PSYNC ... FAILOVER`: our primary has stopped writing and hands its role to us.
    fn take_over(
        &mut self,
        position: Option<Position>,
        end: Offset,
        now: Instant,
    ) -> Result<(), SyncRefusal> {
        if self.upstream.is_none() {
            // If our answer was lost, refusing the same request now would make two primaries.
            let predecessor = self.history.former().first().zip(position);
            let is_repeated = predecessor.is_some_and(|(former, offered)| former.id == offered.id);
            return if is_repeated { Ok(()) } else { Err(SyncRefusal::FailoverOfPrimary) };
        }
        if self.failover.is_some() {
            return Err(SyncRefusal::FailingOver);
        }
        if position.is_none_or(|position| position.id != self.history.id()) {
            return Err(SyncRefusal::FailoverOfStranger);
        }
        self.promote(end, now);
        info!("MASTER MODE enabled (failover request)");
        Ok(())
    }
}
