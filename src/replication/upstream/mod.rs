//! A replica's link to its upstream: connecting, the handshake, a full sync, ACKs and retries.
//!
//! Each channel goes through its own steps:
//!
//! ```text
//! main:     Connecting > Greeting > Asked > Streaming                          (+CONTINUE)
//!                                   Asked > Header > Payload > Buffering       (+FULLRESYNC)
//!                                   Asked > Parked > Greeting > Asked > Buffering
//! snapshot:                                 Connecting > Greeting > Asked > Header > Payload
//! ```
//!
//! `Buffering` turns into `Streaming` when the snapshot has loaded. The stream's bytes are the
//! driver's to apply; it reports back how far it has got.

mod backoff;
mod framing;
mod full_sync;
mod greeting;
mod handshake;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use backoff::{Backoff, Setback};
use bytes::Bytes;
use framing::Unframer;
use full_sync::FullSync;
pub(crate) use full_sync::Stage;
pub use full_sync::SyncProgress;
use greeting::Greeting;
use handshake::Attempt;
use tracing::{debug, warn};

use super::control_line::Line;
use super::{Ack, Node, WipeRefusal};
use crate::log::Offset;

const ACK_PERIOD: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channel {
    Main,
    Snapshot,
}

/// What the link needs done, in this order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum UpstreamAction {
    /// Resolve [`Node::upstream`] and connect; then report `connected` or `disconnected`.
    Connect(Channel),
    Send(Channel, Vec<u8>),
    /// Close it and report nothing more of it. With the main channel goes whatever was received
    /// of the stream and not yet applied.
    Close(Channel),
    /// A snapshot follows, of so many bytes if that is known.
    BeginSnapshot(Option<u64>),
    SnapshotData(Bytes),
    /// The snapshot is whole. Leave the data alone for now: one of the next three follows.
    EndSnapshot,
    /// Find how many of the node's keys the snapshot holds, and report `compared`.
    CompareKeys,
    /// Replace the data with the snapshot, and report `loaded` or `snapshot_failed`. To flush the
    /// old data ahead of that, call [`Node::disown_history`].
    Load,
    DiscardSnapshot,
    /// Bytes of the stream. Keep them until `Stream`.
    Buffer(Bytes),
    /// Apply what is buffered, and from now on all that the main channel receives.
    Stream,
}

impl UpstreamAction {
    /// Whether it must wait until nothing else can touch the data or the log, and the node's own
    /// actions have been carried out. So must all that follow it.
    pub fn changes_node(&self) -> bool {
        matches!(
            self,
            Self::Close(Channel::Main)
                | Self::BeginSnapshot(_)
                | Self::CompareKeys
                | Self::Load
                | Self::Stream
        )
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LinkError {
    #[error("{0}")]
    Connection(String),
    #[error("nothing received for longer than repl-timeout")]
    Timeout,
    #[error("the upstream wants a password: set masterauth")]
    NeedsPassword,
    #[error("unable to AUTH: {0}")]
    Authentication(String),
    #[error("the upstream answered: {0}")]
    Refused(String),
    #[error("unexpected reply from the upstream: {0}")]
    Unexpected(String),
    #[error("the upstream refused a second channel: {0}")]
    NoDualChannel(String),
    #[error("the snapshot could not be loaded: {0}")]
    Snapshot(String),
    #[error("{0}")]
    Wipe(WipeRefusal),
    #[error("stopped at offset {0} before a write that cannot be applied: {1}")]
    Inapplicable(Offset, String),
}

#[derive(Debug)]
enum Step {
    Closed,
    Connecting,
    Greeting(Box<Greeting>),
    /// SYNC or PSYNC is sent.
    Asked,
    /// The main channel waits for the second to tell where the snapshot ends.
    Parked,
    Header,
    Payload(Unframer),
    Buffering,
    Streaming,
}

#[derive(Debug)]
struct Connection {
    step: Step,
    /// The beginning of a line.
    partial: Vec<u8>,
    last_heard: Instant,
}

#[derive(Debug)]
pub struct Upstream {
    connections: [Connection; 2],
    attempt: Attempt,
    sync: Option<FullSync>,
    /// When to connect again. Not set while an attempt runs, nor after a halt.
    retry_at: Option<Instant>,
    backoff: Backoff,
    /// Set when the upstream has offered a second channel and then refused it.
    single_channel: bool,
    error: Option<LinkError>,
    /// When the link last came up or went down.
    changed_at: Option<Instant>,
    prompt_acks: bool,
    last_ack: Option<Ack>,
    last_spoke: Instant,
    actions: VecDeque<UpstreamAction>,
}

impl Upstream {
    /// Starts by asking to connect.
    pub fn new(now: Instant) -> Self {
        let closed = || Connection { step: Step::Closed, partial: Vec::new(), last_heard: now };
        let mut upstream = Self {
            connections: [closed(), closed()],
            attempt: Attempt::default(),
            sync: None,
            retry_at: None,
            backoff: Backoff::default(),
            single_channel: false,
            error: None,
            changed_at: None,
            prompt_acks: false,
            last_ack: None,
            last_spoke: now,
            actions: VecDeque::new(),
        };
        upstream.connect(Channel::Main, now);
        upstream
    }

    pub fn poll_action(&mut self) -> Option<UpstreamAction> {
        self.actions.pop_front()
    }

    /// The link's state as ROLE names it.
    pub fn state(&self) -> &'static str {
        match self.step(Channel::Main) {
            _ if self.sync.is_some() => "sync",
            Step::Closed => "connect",
            Step::Connecting => "connecting",
            Step::Streaming => "connected",
            _ => "handshake",
        }
    }

    /// Whether the link is up, or getting somewhere.
    pub(crate) fn is_under_way(&self) -> bool {
        self.sync.is_some()
            || !matches!(self.step(Channel::Main), Step::Closed | Step::Connecting)
                && self.error.is_none()
    }

    /// Why the link is down.
    pub fn error(&self) -> Option<&LinkError> {
        self.error.as_ref()
    }

    /// When the link last came up or went down; `None` if it was never up.
    pub(crate) fn changed_at(&self) -> Option<Instant> {
        self.changed_at
    }

    pub(crate) fn last_heard(&self) -> Instant {
        self.connections[0].last_heard.max(self.connections[1].last_heard)
    }

    /// Something arrived that is not passed to `receive`, or we are not reading.
    pub fn heard(&mut self, channel: Channel, now: Instant) {
        let last_heard = &mut self.connections[channel as usize].last_heard;
        *last_heard = now.max(*last_heard);
    }

    /// The channel broke, or could not be opened.
    pub fn disconnected(&mut self, channel: Channel, why: &str, node: &mut Node, now: Instant) {
        if !matches!(self.step(channel), Step::Closed) {
            self.fail(LinkError::Connection(why.into()), node, now);
        }
    }

    /// The stream has a write at `at` that cannot be applied. Skipping it would corrupt the data
    /// and asking again would get the same bytes, so the link stays down until a REPLICAOF.
    pub(crate) fn halt(&mut self, at: Offset, why: &str, node: &mut Node, now: Instant) {
        self.fail(LinkError::Inapplicable(at, super::printable(why.as_bytes())), node, now);
        self.retry_at = None;
    }

    /// A line starting with `#` arrived between two commands of the stream.
    pub fn notice(&mut self, line: &[u8]) {
        if let Line::Acks { prompt } = Line::parse(line) {
            self.prompt_acks = prompt;
        }
    }

    /// A batch was applied: acknowledges it if the upstream is waiting for that.
    pub fn applied(&mut self, ack: Ack, now: Instant) {
        let news =
            |last: Ack| last.needs_pings != ack.needs_pings || self.prompt_acks && last != ack;
        if self.last_ack.is_none_or(news) {
            self.acknowledge(ack, now);
        }
    }

    /// Acknowledges at once, as a GETACK asks.
    pub fn acknowledge(&mut self, ack: Ack, now: Instant) {
        if matches!(self.step(Channel::Main), Step::Streaming) {
            let mut request = Vec::with_capacity(64);
            Ack { needs_pings: ack.needs_pings && self.attempt.history.is_some(), ..ack }
                .encode(&mut request);
            self.send(Channel::Main, request);
            self.last_ack = Some(ack);
            self.last_spoke = now;
        }
    }

    /// Call several times a second, with what there is to acknowledge.
    pub fn tick(&mut self, ack: Ack, node: &mut Node, now: Instant) {
        let since = |then: Instant| now.saturating_duration_since(then);
        let silent = |connection: &Connection| {
            // Without PINGs or until we acknowledge, a buffering channel is rightly silent.
            !matches!(connection.step, Step::Closed | Step::Parked | Step::Buffering)
                && since(connection.last_heard) > node.policy.timeout
        };
        if self.connections.iter().any(silent) {
            self.fail(LinkError::Timeout, node, now);
        }
        if self.sync.is_none() && self.retry_at.take_if(|at| *at <= now).is_some() {
            self.connect(Channel::Main, now);
        }
        self.report_progress(now);

        let due = since(self.last_spoke) >= ACK_PERIOD.min(node.policy.timeout / 3);
        match self.step(Channel::Main) {
            Step::Streaming if due => self.acknowledge(ack, now),
            Step::Streaming => self.applied(ack, now),
            Step::Parked | Step::Buffering if due => self.keep_alive(now),
            _ => {}
        }
    }

    fn step(&self, channel: Channel) -> &Step {
        &self.connections[channel as usize].step
    }

    fn enter(&mut self, channel: Channel, step: Step) {
        self.connections[channel as usize].step = step;
    }

    fn send(&mut self, channel: Channel, bytes: Vec<u8>) {
        self.actions.push_back(UpstreamAction::Send(channel, bytes));
    }

    fn connect(&mut self, channel: Channel, now: Instant) {
        self.connections[channel as usize] =
            Connection { step: Step::Connecting, partial: Vec::new(), last_heard: now };
        self.actions.push_back(UpstreamAction::Connect(channel));
    }

    fn close(&mut self, channel: Channel) {
        if !matches!(self.step(channel), Step::Closed) {
            self.enter(channel, Step::Closed);
            self.actions.push_back(UpstreamAction::Close(channel));
        }
    }

    /// The node's data is what the upstream's stream goes on from.
    fn begin_streaming(&mut self, end: Offset, node: &mut Node, now: Instant) {
        self.enter(Channel::Main, Step::Streaming);
        self.heard(Channel::Main, now);
        self.backoff = Backoff::default();
        self.single_channel = false;
        self.error = None;
        self.changed_at = Some(now);
        self.prompt_acks = false;
        node.set_linked(true);
        self.acknowledge(Ack { applied: end, ..Ack::default() }, now);
        self.actions.push_back(UpstreamAction::Stream);
    }

    /// Ends the attempt and plans the next.
    fn fail(&mut self, error: LinkError, node: &mut Node, now: Instant) {
        let was_up = matches!(self.step(Channel::Main), Step::Streaming);
        let lasted = |since: Instant| now.saturating_duration_since(since) >= ACK_PERIOD;
        let setback = match error {
            LinkError::Wipe(_) => Setback::FullSync,
            _ if self.sync.is_some() => Setback::FullSync,
            _ if was_up && self.changed_at.is_some_and(lasted) => Setback::Interruption,
            _ => Setback::Handshake,
        };
        self.close(Channel::Main);
        self.close(Channel::Snapshot);
        // A snapshot that is whole is worth loading: the next attempt resumes from it.
        if self.sync.as_ref().is_some_and(|sync| sync.stage == Stage::Receiving) {
            self.discard_snapshot();
        }
        if was_up {
            self.changed_at = Some(now);
            node.set_linked(false);
        }
        match &error {
            LinkError::NoDualChannel(_) => self.single_channel = true,
            LinkError::Wipe(_) => node.stats.refused += 1,
            _ => {}
        }
        if self.error.as_ref() == Some(&error) {
            debug!("MASTER <-> REPLICA link still down: {error}");
        } else {
            warn!("MASTER <-> REPLICA link down: {error}");
        }
        self.error = Some(error);
        self.retry_at = Some(now + self.backoff.delay(setback));
    }
}
