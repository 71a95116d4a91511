//! One link to a replica: moving its snapshot and its stream to its socket.
//!
//! A link knows nothing of other links. It needs only its socket, the log and the marks.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::io::{Connection, DiskRead, SnapshotPiece, SnapshotSource, Sockets};
use crate::config::{Endpoint, Limit};
use crate::log::{Log, Offset};
use crate::replication::{
    Ack, Downstream, EndMark, Framing, Introduction, Marks, Pace, PeerFlavor, Phase, Position,
};

const UNREADABLE_WRITE: &str = "the stream has hash field expiry, or another write that it cannot \
    apply; it needs a full sync";

/// A connection that has asked for the stream.
pub struct Applicant<S> {
    pub connection: Connection<S>,
    /// Where the replica says that it listens.
    pub endpoint: Endpoint,
    pub introduction: Introduction,
    pub flavor: PeerFlavor,
    /// Any number that changes whenever the connection receives something.
    pub input_stamp: i64,
}

pub struct Link<S> {
    pub(super) connection: Connection<S>,
    pub(super) machine: Downstream,
    pub(super) flavor: PeerFlavor,
    pub(super) opened_at: Instant,
    /// A newer link has the same endpoint since this offset. Until this one acknowledges more, it
    /// may be a dead connection of the same replica, and so does not count.
    pub(super) doubted_since: Option<Offset>,
    /// Its newest acknowledgement, until that is counted.
    pub(super) arrived: Option<Ack>,
    pub(super) pace: Pace,
    endpoint: Endpoint,
    /// The stream has been queued up to `sent`, on the way to `target`, which the log's end once was.
    sent: Offset,
    target: Offset,
    snapshot: Option<Snapshot>,
    input_stamp: i64,
    is_fetching: bool,
    has_warned_of_payload: bool,
    /// How much waited for the socket after the last pump.
    unsent: usize,
    over_soft_limit_since: Option<Instant>,
}

struct Snapshot {
    source: Box<dyn SnapshotSource>,
    /// What ends it, if it is sent while it is written.
    end_mark: Option<EndMark>,
    sent: u64,
}

/// What a link reads while it is pumped.
#[derive(Clone, Copy)]
pub(super) struct Supply<'a> {
    pub log: &'a Log,
    pub marks: &'a Marks,
    pub window: usize,
    pub send_interval: Duration,
}

/// Why a link sends no more for now.
pub(super) enum Pause {
    /// It waits for its socket, its replica, the disk, its snapshot or the next write.
    Idle,
    /// It gathers small writes, and must be pumped again within a millisecond.
    Gathering,
    Read(DiskRead),
}

/// Why a link ends.
pub(super) enum Ending {
    /// It has been sent all that it wanted.
    Served,
    Dropped(String),
    /// It still waits for the answer to its PSYNC, which is this error.
    Refused(&'static str),
}

impl<S: Copy> Link<S> {
    pub(super) fn new(applicant: Applicant<S>, machine: Downstream, now: Instant) -> Self {
        Self {
            connection: applicant.connection,
            flavor: applicant.flavor,
            opened_at: now,
            doubted_since: None,
            arrived: None,
            pace: Pace::default(),
            endpoint: applicant.endpoint,
            sent: machine.start(),
            target: machine.start(),
            snapshot: None,
            input_stamp: applicant.input_stamp,
            is_fetching: false,
            has_warned_of_payload: false,
            unsent: 0,
            over_soft_limit_since: None,
            machine,
        }
    }

    /// Where the replica says that it listens.
    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    pub fn machine(&self) -> &Downstream {
        &self.machine
    }

    pub(super) fn snapshot_sent_bytes(&self) -> Option<u64> {
        self.snapshot.as_ref().map(|snapshot| snapshot.sent)
    }

    /// Whether `second` is the channel that carries this link's snapshot.
    pub(super) fn is_paired_with(&self, second: &Self) -> bool {
        self.machine.replica().snapshot_client == Some(second.connection.client.0)
    }

    /// The acknowledgement that counts toward `WAIT`.
    pub(super) fn ack(&self) -> Option<Ack> {
        self.machine.acknowledged().filter(|ack| Some(ack.applied) > self.doubted_since)
    }

    pub(super) fn awaits_cut(&self) -> bool {
        self.machine.phase() == Phase::AwaitingCut
    }

    /// The offset from which the log must be kept for it.
    pub(super) fn needs_from(&self) -> Option<Offset> {
        (!self.awaits_cut() && !self.machine.replica().snapshot_only).then_some(self.sent)
    }

    /// How far the log may grow without a turn of this link's core, if that takes one soon anyway.
    pub(super) fn can_wait_until(&self, now: Instant) -> Option<Offset> {
        self.pace.patience(now).map(|bytes| self.sent + bytes)
    }

    pub(super) fn snapshot_cut(
        &mut self,
        position: Position,
        db: usize,
        source: Box<dyn SnapshotSource>,
        end_mark: Option<EndMark>,
    ) {
        self.machine.snapshot_cut(position, db, self.connection.client.0);
        self.sent = position.offset;
        self.target = position.offset;
        self.snapshot = Some(Snapshot { source, end_mark, sent: 0 });
    }

    /// Queues what there is, as far as the window allows.
    pub(super) fn pump(
        &mut self,
        sockets: &mut impl Sockets<Id = S>,
        supply: Supply<'_>,
        now: Instant,
    ) -> Result<Pause, Ending> {
        let socket = self.connection.socket;
        let unsent = sockets.unsent(socket);
        if unsent == 0 || unsent < self.unsent {
            self.machine.made_progress(now);
        }
        let pause = loop {
            if let Some(pause) = self.send_next(sockets, supply, now)? {
                break pause;
            }
        };
        self.is_fetching |= matches!(pause, Pause::Read(_));
        self.unsent = sockets.unsent(socket);
        Ok(pause)
    }

    /// Takes one step. `None` means that another may follow.
    fn send_next(
        &mut self,
        sockets: &mut impl Sockets<Id = S>,
        supply: Supply<'_>,
        now: Instant,
    ) -> Result<Option<Pause>, Ending> {
        let socket = self.connection.socket;
        if self.is_fetching {
            return Ok(Some(Pause::Idle));
        }
        if self.sent == self.target && self.machine.has_output() {
            sockets.send(socket, &mut self.machine.take_output());
        }
        // A snapshot must begin even so, since only from then on can a stalled replica time out.
        if sockets.unsent(socket) >= supply.window && self.machine.phase() != Phase::AwaitingPayload
        {
            sockets.notify_drained(socket);
            return Ok(Some(Pause::Idle));
        }
        match self.machine.phase() {
            Phase::Streaming => self.send_stream(sockets, supply, now),
            Phase::AwaitingPayload | Phase::SendingSnapshot => {
                self.send_snapshot(sockets, now).map_err(|why| Ending::Dropped(why.into()))
            }
            Phase::AwaitingCut | Phase::AwaitingAck => Ok(Some(Pause::Idle)),
            // Once the link has ended, a replica that pauses no longer gets all of `repl-timeout`.
            Phase::Finished if sockets.unsent(socket) > 0 => {
                sockets.notify_drained(socket);
                Ok(Some(Pause::Idle))
            }
            Phase::Finished => Err(Ending::Served),
        }
    }

    fn send_stream(
        &mut self,
        sockets: &mut impl Sockets<Id = S>,
        supply: Supply<'_>,
        now: Instant,
    ) -> Result<Option<Pause>, Ending> {
        let Supply { log, marks, send_interval, .. } = supply;
        if self.sent == self.target {
            let end = log.end();
            if end > self.sent && !self.pace.admits(end - self.sent, send_interval, now) {
                return Ok(Some(Pause::Gathering));
            }
            self.target = end;
            self.check_flavor(marks)?;
        }
        if self.sent == self.target {
            return Ok(Some(Pause::Idle));
        }
        let Some(bytes) = log.read(self.sent, self.target) else {
            let read = DiskRead::Stream { log: log.clone(), range: self.sent..self.target };
            return Ok(Some(Pause::Read(read)));
        };
        self.queue(sockets, bytes);
        Ok(None)
    }

    /// Looks at what is yet to be sent. Marks are set before their bytes exist.
    fn check_flavor(&mut self, marks: &Marks) -> Result<(), Ending> {
        if marks.readable_from(self.flavor) > self.sent {
            return Err(Ending::Dropped(UNREADABLE_WRITE.into()));
        }
        if !self.has_warned_of_payload && marks.may_fail_after(self.flavor, self.sent) {
            self.has_warned_of_payload = true;
            tracing::warn!(
                "Relaying a payload of format 11 to replica {}. If that is Redis 7.0, it skips the \
                 write, and lacks it until its next full sync.",
                self.endpoint
            );
        }
        Ok(())
    }

    fn send_snapshot(
        &mut self,
        sockets: &mut impl Sockets<Id = S>,
        now: Instant,
    ) -> Result<Option<Pause>, &'static str> {
        let Some(Snapshot { source, end_mark, sent }) = &mut self.snapshot else {
            return Ok(Some(Pause::Idle));
        };
        if self.machine.phase() == Phase::AwaitingPayload {
            let length = source.size()?.map(Framing::Length);
            let Some(framing) = end_mark.map(Framing::Mark).or(length) else {
                return Ok(Some(Pause::Idle));
            };
            self.machine.snapshot_begins(framing, now);
            return Ok(None);
        }
        match source.piece_at(*sent)? {
            SnapshotPiece::Ready(bytes) => self.queue(sockets, bytes),
            SnapshotPiece::InFile(file, len) => {
                return Ok(Some(Pause::Read(DiskRead::Snapshot { file, position: *sent, len })));
            }
            SnapshotPiece::NotYet => return Ok(Some(Pause::Idle)),
            SnapshotPiece::End => {
                tracing::info!(
                    "Replica {} has been sent its snapshot of {sent} bytes",
                    self.endpoint
                );
                self.snapshot = None;
                self.machine.snapshot_sent(now);
            }
        }
        Ok(None)
    }

    /// The disk has delivered what [`Pause::Read`] asked for.
    pub(super) fn fetched(&mut self, sockets: &mut impl Sockets<Id = S>, bytes: Bytes) {
        self.is_fetching = false;
        self.queue(sockets, bytes);
    }

    fn queue(&mut self, sockets: &mut impl Sockets<Id = S>, bytes: Bytes) {
        match &mut self.snapshot {
            Some(snapshot) => snapshot.sent += bytes.len() as u64,
            None => self.sent += bytes.len() as u64,
        }
        sockets.send_shared(self.connection.socket, bytes);
    }

    /// Fails once the replica lags by more than both the backlog and its output buffer limit.
    pub(super) fn check_lag(
        &mut self,
        log: &Log,
        limit: Limit,
        now: Instant,
    ) -> Result<(), Ending> {
        let Some(from) = self.needs_from() else { return Ok(()) };
        let since = &mut self.over_soft_limit_since;
        *since = exceeds(log, from, limit.soft).then(|| since.unwrap_or(now));
        if exceeds(log, from, limit.hard)
            || since.is_some_and(|since| (now - since).as_secs() > limit.soft_seconds)
        {
            let lag = log.end().since(from);
            return Err(Ending::Dropped(format!(
                "it is {lag} bytes behind, past the backlog and client-output-buffer-limit"
            )));
        }
        Ok(())
    }

    /// Queues keep-alives, and fails once the replica has been silent or stalled for `timeout`.
    pub(super) fn tick(
        &mut self,
        input_stamp: Option<i64>,
        timeout: Duration,
        now: Instant,
    ) -> Result<(), Ending> {
        if let Some(stamp) = input_stamp.filter(|stamp| *stamp != self.input_stamp) {
            self.input_stamp = stamp;
            self.machine.heard(now);
        }
        self.machine.tick(timeout, now).map_err(|why| Ending::Dropped(why.to_string()))
    }
}

/// Whether a reader at `from` lags too far. A limit of zero is none.
pub(super) fn exceeds(log: &Log, from: Offset, limit: u64) -> bool {
    let lag = log.end().since(from);
    limit > 0
        && lag > limit
        && lag.saturating_sub(log.oversize_after(from)) > limit.max(log.capacity())
}
