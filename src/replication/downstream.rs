//! One link to a replica, from the answer to its PSYNC on.
//!
//! The machine says what is to be sent around the snapshot and the stream, and when each of those
//! may flow. Their bytes never pass through it.

use std::time::{Duration, Instant};

use super::control_line::Line;
use super::{
    Ack, Admission, Capabilities, EndMark, Framing, History, Introduction, Position, SyncRequest,
};
use crate::log::Offset;

const KEEP_ALIVE_PERIOD: Duration = Duration::from_secs(1);
/// A replica goes on acknowledging every batch for this long after the last wish for it.
const PROMPT_ACKS_LINGER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    AwaitingCut,
    /// The snapshot is cut, but none of it can be sent yet.
    AwaitingPayload,
    SendingSnapshot,
    /// A replica looks for the end mark at the end of what it has received, so nothing may
    /// follow the mark until it has acknowledged.
    AwaitingAck,
    Streaming,
    /// The snapshot was all that it wanted. Close the link once its output is sent.
    Finished,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LinkTimeout {
    #[error("it has taken nothing for longer than repl-timeout")]
    Stalled,
    #[error("it has been silent for longer than repl-timeout")]
    Silent,
}

#[derive(Debug)]
pub struct Downstream {
    replica: Introduction,
    /// It sent SYNC: it expects no `+FULLRESYNC`, and may never acknowledge.
    old_sync: bool,
    phase: Phase,
    /// Where the snapshot ends and the stream begins.
    start: Offset,
    mark: Option<EndMark>,
    ack: Option<Ack>,
    last_heard: Instant,
    last_progress: Instant,
    last_keep_alive: Instant,
    /// When prompt acknowledgements were last wanted, while the replica gives them.
    prompt_acks: Option<Instant>,
    output: Vec<u8>,
}

impl Downstream {
    /// The answer to a request that `admit` has decided on, and the link if this connection has
    /// become one. `history` is the node's after that decision.
    pub fn open(
        replica: &Introduction,
        request: SyncRequest,
        admission: Admission,
        history: &History,
        now: Instant,
    ) -> (Vec<u8>, Option<Self>) {
        let mut answer = Vec::new();
        if replica.is_headrace() {
            Line::History(history.clone()).encode(&mut answer);
            if let Admission::Full(Some(reason)) | Admission::DualChannel(reason) = admission {
                Line::Reason(reason).encode(&mut answer);
            }
        }
        let (phase, start) = match admission {
            Admission::DualChannel(_) => {
                Line::DualChannel.encode(&mut answer);
                return (answer, None);
            }
            Admission::Resume(from) => {
                let learns_id = replica.capabilities.contains(Capabilities::PSYNC2);
                Line::Continue(learns_id.then(|| history.id())).encode(&mut answer);
                (Phase::Streaming, from)
            }
            Admission::Full(_) => (Phase::AwaitingCut, Offset(0)),
        };
        let link = Self {
            replica: replica.clone(),
            old_sync: request == SyncRequest::Sync,
            phase,
            start,
            mark: None,
            ack: None,
            last_heard: now,
            last_progress: now,
            last_keep_alive: now,
            prompt_acks: None,
            output: Vec::new(),
        };
        (answer, Some(link))
    }

    pub fn replica(&self) -> &Introduction {
        &self.replica
    }

    pub(crate) fn phase(&self) -> Phase {
        self.phase
    }

    /// The offset from which this link's stream is to be sent.
    pub fn start(&self) -> Offset {
        self.start
    }

    /// The latest acknowledgement. There is none before the replica holds all the data.
    pub fn acknowledged(&self) -> Option<Ack> {
        self.ack
    }

    pub(crate) fn last_heard(&self) -> Instant {
        self.last_heard
    }

    /// The replica's `state` in INFO.
    pub fn state(&self) -> &'static str {
        match self.phase {
            Phase::AwaitingCut | Phase::AwaitingPayload => "wait_bgsave",
            Phase::SendingSnapshot | Phase::Finished => "send_bulk",
            _ if self.is_loading_aside() => "bg_transfer",
            Phase::AwaitingAck | Phase::Streaming => "online",
        }
    }

    pub(crate) fn is_online(&self) -> bool {
        matches!(self.phase, Phase::AwaitingAck | Phase::Streaming) && !self.is_loading_aside()
    }

    /// Whether it buffers the stream while a second channel's snapshot loads.
    fn is_loading_aside(&self) -> bool {
        self.replica.snapshot_client.is_some() && self.ack.is_none()
    }

    /// Whether this replica, or one below it, times out unless the stream itself has PINGs.
    pub fn needs_pings(&self) -> bool {
        if self.replica.is_headrace() {
            self.ack.is_some_and(|ack| ack.needs_pings)
        } else {
            !self.replica.snapshot_only
        }
    }

    /// Whether there are bytes to send outside the snapshot and the stream.
    pub(crate) fn has_output(&self) -> bool {
        !self.output.is_empty()
    }

    /// Those bytes. While streaming, they may be sent only where the log's end once was: that is
    /// always between two commands, and outside any transaction.
    pub(crate) fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.output)
    }

    /// A snapshot was cut for this replica. `client` identifies this connection.
    pub fn snapshot_cut(&mut self, position: Position, db: usize, client: u64) {
        debug_assert_eq!(self.phase, Phase::AwaitingCut);
        if self.replica.snapshot_channel {
            Line::SnapshotEnd { position, db: Some(db), client }.encode(&mut self.output);
        } else if !self.old_sync {
            Line::FullResync(position).encode(&mut self.output);
        }
        self.start = position.offset;
        self.phase = Phase::AwaitingPayload;
    }

    /// The snapshot's bytes follow this call's output.
    pub(crate) fn snapshot_begins(&mut self, framing: Framing, now: Instant) {
        debug_assert_eq!(self.phase, Phase::AwaitingPayload);
        Line::Payload(framing).encode(&mut self.output);
        self.mark = if let Framing::Mark(mark) = framing { Some(mark) } else { None };
        self.phase = Phase::SendingSnapshot;
        self.last_progress = now;
    }

    /// The snapshot's last byte has been handed to the socket.
    pub(crate) fn snapshot_sent(&mut self, now: Instant) {
        debug_assert_eq!(self.phase, Phase::SendingSnapshot);
        self.output.extend(self.mark.iter().flatten());
        self.phase = match self.mark {
            _ if self.replica.snapshot_only => Phase::Finished,
            Some(_) => Phase::AwaitingAck,
            None => Phase::Streaming,
        };
        self.last_heard = now;
    }

    /// The socket has taken bytes, or has none waiting.
    pub(crate) fn made_progress(&mut self, now: Instant) {
        self.last_progress = now;
    }

    /// The replica sent something, if only a newline.
    pub fn heard(&mut self, now: Instant) {
        self.last_heard = self.last_heard.max(now);
    }

    /// Takes an ACK, when the log ends at `end`. Returns whether it counts.
    pub fn acknowledge(&mut self, mut ack: Ack, end: Offset, now: Instant) -> bool {
        self.heard(now);
        if self.phase == Phase::AwaitingAck {
            self.phase = Phase::Streaming;
        }
        // An offset before the snapshot's only asks for the stream while the snapshot loads.
        let floor = self.ack.map_or(self.start, |earlier| earlier.applied);
        let counts = self.phase == Phase::Streaming && (floor..=end).contains(&ack.applied);
        if counts {
            ack.fsynced = ack.fsynced.map(|fsynced| fsynced.min(ack.applied));
            self.ack = Some(ack);
        }
        counts
    }

    /// Asks a Headrace replica to acknowledge every batch at once for a while. Returns true if
    /// the replica is of another make, so that only a GETACK in the stream can hurry it.
    pub(crate) fn want_prompt_acks(&mut self, now: Instant) -> bool {
        if !self.replica.is_headrace() {
            return !self.replica.snapshot_only;
        }
        if self.phase == Phase::Streaming && self.prompt_acks.replace(now).is_none() {
            Line::Acks { prompt: true }.encode(&mut self.output);
        }
        false
    }

    /// Queues keep-alives. An error means that the link is to be closed.
    pub fn tick(&mut self, timeout: Duration, now: Instant) -> Result<(), LinkTimeout> {
        let since = |then: Instant| now.saturating_duration_since(then);
        let keeps_alive = match self.phase {
            Phase::AwaitingCut | Phase::AwaitingPayload => true,
            Phase::Streaming => self.replica.is_headrace(),
            Phase::SendingSnapshot | Phase::AwaitingAck | Phase::Finished => false,
        };
        let period = KEEP_ALIVE_PERIOD.min(timeout / 3);
        if keeps_alive && !self.has_output() && since(self.last_keep_alive) >= period {
            Line::KeepAlive.encode(&mut self.output);
            self.last_keep_alive = now;
        }
        if self.prompt_acks.take_if(|wanted| since(*wanted) > PROMPT_ACKS_LINGER).is_some() {
            Line::Acks { prompt: false }.encode(&mut self.output);
        }

        // Valkey is silent on its main channel until the snapshot has loaded.
        let speaks = !self.old_sync && (self.replica.is_headrace() || !self.is_loading_aside());
        match self.phase {
            Phase::SendingSnapshot | Phase::Finished if since(self.last_progress) > timeout => {
                Err(LinkTimeout::Stalled)
            }
            Phase::AwaitingAck if since(self.last_heard) > timeout => Err(LinkTimeout::Silent),
            Phase::Streaming if speaks && since(self.last_heard) > timeout => {
                Err(LinkTimeout::Silent)
            }
            _ => Ok(()),
        }
    }
}
