//! Receiving a snapshot, clearing it with the wipe guard, and taking on its history.

use std::time::{Duration, Instant};

use bytes::Bytes;
use tracing::info;

use super::{Channel, LinkError, Step, Unframer, Upstream, UpstreamAction};
use crate::log::Offset;
use crate::replication::guard::Clearance;
use crate::replication::{Ack, Framing, History, Node, Overlap, Position, printable};

const REPORT_PERIOD: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    Receiving,
    Comparing,
    Loading,
}

/// How far a full sync has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SyncProgress {
    pub(crate) stage: Stage,
    pub(crate) dual_channel: bool,
    pub received: u64,
    /// Unknown while a snapshot that ends with a mark is on its way.
    pub size: Option<u64>,
    /// The size, or else a guess at it from the share of the declared keys that have arrived.
    pub expected: Option<u64>,
    pub(crate) bytes_per_second: u64,
    /// The stream's database, if the second channel named it. The snapshot's own word wins.
    pub db: Option<usize>,
}

impl SyncProgress {
    pub fn seconds_left(&self) -> Option<u64> {
        self.expected?.saturating_sub(self.received).checked_div(self.bytes_per_second)
    }
}

#[derive(Debug)]
pub(super) struct FullSync {
    pub stage: Stage,
    history: History,
    offset: Offset,
    db: Option<usize>,
    channel: Channel,
    compare_keys: bool,
    framing: Option<Framing>,
    received: u64,
    guessed_size: Option<u64>,
    began: Instant,
    reported: Instant,
}

impl Upstream {
    pub fn sync_progress(&self, now: Instant) -> Option<SyncProgress> {
        let sync = self.sync.as_ref()?;
        let receiving = sync.stage == Stage::Receiving;
        let until = if receiving { now } else { sync.reported };
        let millis = until.saturating_duration_since(sync.began).as_millis().max(1) as u64;
        let size = match sync.framing {
            Some(Framing::Length(size)) => Some(size),
            _ => (!receiving).then_some(sync.received),
        };
        Some(SyncProgress {
            stage: sync.stage,
            dual_channel: sync.channel == Channel::Snapshot,
            received: sync.received,
            size,
            expected: size.or(sync.guessed_size.map(|size| size.max(sync.received))),
            bytes_per_second: sync.received.saturating_mul(1000) / millis,
            db: sync.db,
        })
    }

    /// The snapshot's first `bytes` held so many `keys`, of those that it has `declared`.
    pub(crate) fn counted(&mut self, bytes: u64, keys: u64, declared: u64) {
        if let Some(sync) = self.sync.as_mut().filter(|_| (1..=declared).contains(&keys)) {
            let size = u128::from(bytes) * u128::from(declared) / u128::from(keys);
            sync.guessed_size = Some(size.min(i64::MAX as u128) as u64);
        }
    }

    /// The answer to [`UpstreamAction::CompareKeys`].
    pub fn compared(&mut self, overlap: Overlap, node: &mut Node, now: Instant) {
        let Some(sync) = self.sync.as_mut().filter(|sync| sync.stage == Stage::Comparing) else {
            return;
        };
        match node.weigh_full_sync(sync.history.id(), overlap) {
            Ok(()) => {
                sync.stage = Stage::Loading;
                self.actions.push_back(UpstreamAction::Load);
            }
            Err(refusal) => {
                self.discard_snapshot();
                self.fail(LinkError::Wipe(refusal), node, now);
            }
        }
    }

    /// The snapshot has just replaced the data, as [`UpstreamAction::Load`] asked.
    pub fn loaded(&mut self, node: &mut Node, now: Instant) {
        let Some(sync) = self.sync.take_if(|sync| sync.stage == Stage::Loading) else { return };
        info!("MASTER <-> REPLICA sync: Finished with success");
        node.adopt(sync.history, sync.offset);
        match self.step(Channel::Main) {
            Step::Buffering => self.begin_streaming(sync.offset, node, now),
            Step::Closed => self.retry_at = Some(now),
            _ => {}
        }
    }

    /// The snapshot is damaged, or could not be stored.
    pub fn snapshot_failed(&mut self, why: &str, node: &mut Node, now: Instant) {
        if let Some(sync) = &mut self.sync {
            sync.stage = Stage::Receiving;
            self.fail(LinkError::Snapshot(printable(why.as_bytes())), node, now);
        }
    }

    /// The upstream has named the position of the snapshot that will follow on `channel`.
    pub(super) fn begin_full_sync(
        &mut self,
        channel: Channel,
        position: Position,
        db: Option<usize>,
        node: &mut Node,
        now: Instant,
    ) -> Result<(), LinkError> {
        let compare_keys = match node.clear_full_sync(&self.attempt.ancestry_of(position.id)) {
            Clearance::Granted => false,
            Clearance::CompareKeys => true,
            Clearance::Refused(refusal) => return Err(LinkError::Wipe(refusal)),
        };
        let reason = self.attempt.reason();
        let how = if channel == Channel::Snapshot { " over a second channel" } else { "" };
        info!("Full resync from master{how}: {position} ({reason})");
        node.stats.received.count(reason);
        self.sync = Some(FullSync {
            stage: Stage::Receiving,
            history: self.attempt.history_of(position.id),
            offset: position.offset,
            db,
            channel,
            compare_keys,
            framing: None,
            received: 0,
            guessed_size: None,
            began: now,
            reported: now,
        });
        self.enter(channel, Step::Header);
        Ok(())
    }

    pub(super) fn begin_payload(&mut self, channel: Channel, framing: Framing, now: Instant) {
        let Some(sync) = &mut self.sync else { return };
        sync.framing = Some(framing);
        sync.began = now;
        sync.reported = now;
        let size = if let Framing::Length(size) = framing { Some(size) } else { None };
        match size {
            Some(size) => info!("MASTER <-> REPLICA sync: receiving {size} bytes from master"),
            None => info!("MASTER <-> REPLICA sync: receiving streamed RDB from master with EOF"),
        }
        self.actions.push_back(UpstreamAction::BeginSnapshot(size));
        self.enter(channel, Step::Payload(Unframer::new(framing)));
        if size == Some(0) {
            self.take_payload(channel, Bytes::new(), true, now);
        }
    }

    pub(super) fn take_payload(&mut self, channel: Channel, data: Bytes, last: bool, now: Instant) {
        let Some(sync) = &mut self.sync else { return };
        sync.received += data.len() as u64;
        if !data.is_empty() {
            self.actions.push_back(UpstreamAction::SnapshotData(data));
        }
        if !last {
            return;
        }
        info!("MASTER <-> REPLICA sync: received {} bytes, loading them", sync.received);
        sync.reported = now;
        let (stage, next) = match sync.compare_keys {
            true => (Stage::Comparing, UpstreamAction::CompareKeys),
            false => (Stage::Loading, UpstreamAction::Load),
        };
        sync.stage = stage;
        self.actions.extend([UpstreamAction::EndSnapshot, next]);
        match channel {
            Channel::Snapshot => self.close(channel),
            Channel::Main => {
                self.enter(channel, Step::Buffering);
                self.keep_alive(now);
            }
        }
    }

    /// Shows the upstream that we are alive while we have nothing to acknowledge.
    pub(super) fn keep_alive(&mut self, now: Instant) {
        let marked = |sync: &FullSync| {
            sync.channel == Channel::Main && matches!(sync.framing, Some(Framing::Mark(_)))
        };
        let mut bytes = Vec::new();
        // At offset 0, an ACK of 0 would claim all the data.
        let may_ack = |sync: &FullSync| marked(sync) && sync.offset > Offset(0);
        if self.attempt.history.is_none() && self.sync.as_ref().is_some_and(may_ack) {
            // Redis holds the stream back, in memory and up to a limit, until it gets an ACK.
            // One that claims nothing moves that burden to our buffer while we load.
            Ack::default().encode(&mut bytes);
        } else {
            bytes.push(b'\n');
        }
        self.send(Channel::Main, bytes);
        self.last_spoke = now;
    }

    pub(super) fn discard_snapshot(&mut self) {
        self.sync = None;
        self.actions.push_back(UpstreamAction::DiscardSnapshot);
    }

    pub(super) fn report_progress(&mut self, now: Instant) {
        let Some((progress, sync)) = self.sync_progress(now).zip(self.sync.as_mut()) else {
            return;
        };
        let due = now.saturating_duration_since(sync.reported) >= REPORT_PERIOD;
        if due && sync.stage == Stage::Receiving && sync.framing.is_some() {
            sync.reported = now;
            let SyncProgress { received, bytes_per_second, .. } = progress;
            let left = progress.seconds_left().map(|left| format!(", {left} seconds left"));
            info!(
                "MASTER <-> REPLICA sync: received {received} bytes at {bytes_per_second} a second{}",
                left.unwrap_or_default()
            );
        }
    }
}
