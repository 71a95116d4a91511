//! One server's replication as a whole: its node, its link upstream and its links to replicas.
//!
//! As with [`Node`], a method that takes the log's end must be called while nothing can append to
//! the log, and [`Hub::poll_action`] must be drained before anything can again.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::info;

use super::{
    Ack, Action, Admission, Applicant, Backlog, Downstream, Endpoint, FailoverError,
    FailoverRequest, Links, Marks, Node, Policy, SyncRefusal, SyncRequest, Timeline, Upstream,
};
use crate::config::Settings;
use crate::log::{Limits, Log, Offset, Order};
use crate::store::ShardId;

/// `S` names a socket.
pub struct Hub<S> {
    pub node: Node,
    pub links: Links<S>,
    /// Only [`Hub::replace_log`] may change it.
    pub log: Log,
    marks: Arc<Marks>,
    upstream: Option<Upstream>,
    /// Counts the replacements of `upstream`, so that its driver notices them.
    upstream_serial: u64,
    timeline: Timeline,
    buffered: Buffered,
    /// Whether the node knows its history, which it learns from the data that is loaded.
    has_started: bool,
}

/// What the hub needs done after a change to its node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HubAction {
    /// Apply nothing more from the old upstream, close its sockets, and drive the new one, if any.
    UpstreamReplaced,
    /// All links have ended. Forget what they had acknowledged.
    ReplicasDropped,
    /// Create a log that begins at this offset, and pass it to [`Hub::replace_log`].
    RestartLog(Offset),
    /// Put a `SELECT` before the next write in the stream.
    SelectAgain,
}

/// What the node's state means for clients. The server's rules must agree with it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Standing {
    /// Whom a replica follows; `None` on a primary.
    pub upstream: Option<Endpoint>,
    /// Whether the ID and the log's end name the data.
    pub names_data: bool,
    /// Writes are paused while this is true.
    pub is_failing_over: bool,
}

impl Standing {
    /// Whether the server's own writes enter the stream.
    pub fn logs(&self) -> bool {
        self.upstream.is_none() && self.names_data
    }

    /// Whether a `PING` or `GETACK` may enter the stream. A failover needs it to stand still.
    pub fn may_chatter(&self) -> bool {
        self.logs() && !self.is_failing_over
    }
}

/// What the passing of time calls for.
#[derive(Clone, Copy, Debug)]
pub struct Due {
    /// Add a `PING` to the stream.
    pub ping: bool,
    /// Trim the log, and call [`Hub::review`].
    pub review: bool,
}

/// The bytes of the upstream's stream that wait for a snapshot to load, and the most that have.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Buffered {
    pub bytes: u64,
    pub peak: u64,
}

impl<S: Copy> Hub<S> {
    /// `node` stands in until the data is loaded and [`Hub::start`] brings the real one.
    pub fn new(node: Node, log: Log, marks: Arc<Marks>) -> Self {
        Self {
            node,
            links: Links::new(log.clone(), marks.clone()),
            log,
            marks,
            upstream: None,
            upstream_serial: 0,
            timeline: Timeline::default(),
            buffered: Buffered::default(),
            has_started: false,
        }
    }

    pub fn start(&mut self, node: Node) {
        self.node = node;
        self.has_started = true;
    }

    pub(crate) fn has_started(&self) -> bool {
        self.has_started
    }

    /// Does the hub's own part of what the node asks, and returns the caller's.
    pub fn poll_action(&mut self, now: Instant) -> Option<HubAction> {
        loop {
            match self.node.poll_action()? {
                Action::ReplaceUpstream => {
                    self.upstream = self.node.upstream().map(|_| Upstream::new(now));
                    self.upstream_serial += 1;
                    return Some(HubAction::UpstreamReplaced);
                }
                Action::DropReplicas => {
                    self.links.drop_all();
                    return Some(HubAction::ReplicasDropped);
                }
                Action::RestartLog(start) => return Some(HubAction::RestartLog(start)),
                Action::SelectAgain => return Some(HubAction::SelectAgain),
                Action::RecordHistory => {
                    self.log.order(Order::History(self.node.history().to_string().into()));
                }
            }
        }
    }

    pub fn standing(&self) -> Standing {
        Standing {
            upstream: self.node.upstream().cloned(),
            names_data: self.node.is_recording(),
            is_failing_over: self.node.is_failing_over(),
        }
    }

    /// Goes on with a new and empty log. `awaits_replicas` says whether replies wait for replicas.
    pub fn replace_log(&mut self, log: Log, awaits_replicas: bool) {
        self.marks.restart(log.end(), awaits_replicas);
        self.links.replace_log(log.clone());
        self.log = log;
        self.timeline = Timeline::default();
    }

    /// The settings have changed.
    pub fn configure(&mut self, policy: Policy, limits: Limits, end: Offset, now: Instant) {
        self.log.set_limits(limits);
        self.node.policy = policy;
        if self.node.policy.always_record {
            self.node.start_recording(end, now);
        }
    }

    /// Ten times a second. A server that `shuts_down` waits for its replicas to have the whole
    /// stream, and so adds no `PING`.
    pub fn tick(&mut self, settings: &Settings, shuts_down: bool, now: Instant) -> Due {
        let has_replicas = !self.links.is_empty();
        self.timeline.note(self.log.end(), now);
        let limit = settings.client_output_buffer_limit.replica.hard;
        self.links.review_reservations(limit, self.node.policy.timeout, now);
        Due {
            ping: self.node.take_ping(self.links.needs_pings() && !shuts_down, now),
            review: self.node.tick(has_replicas, now)
                || self.log.is_swollen()
                || self.node.is_failing_over()
                || self.links.quorum_may_change(now),
        }
    }

    /// Does what waits for time or for acknowledgements.
    pub fn review(&mut self, end: Offset, now: Instant) {
        self.node.advance_failover(&self.links.candidates(), end, now);
        if self.node.is_failing_over() {
            self.links.want_prompt_acks(now);
        }
        self.node.expire_backlog(end, now);
    }

    pub fn begin_failover(
        &mut self,
        request: FailoverRequest,
        now: Instant,
    ) -> Result<(), FailoverError> {
        self.node.begin_failover(request, &self.links.candidates(), now)
    }

    pub(crate) fn timeline(&self) -> &Timeline {
        &self.timeline
    }
}

/// The side of the replicas.
impl<S: Copy> Hub<S> {
    /// Whether `request` is the upstream's handover in a `FAILOVER`, which promotes this node.
    pub(crate) fn is_handover(&self, request: SyncRequest) -> bool {
        let id = self.node.history().id();
        matches!(request, SyncRequest::Psync { failover: true, position: Some(at) } if at.id == id)
    }

    /// Decides on `SYNC` or `PSYNC`. `has_field_expiry` says whether the data has any.
    pub fn admit(
        &mut self,
        applicant: &Applicant<S>,
        request: SyncRequest,
        has_field_expiry: bool,
        end: Offset,
        now: Instant,
    ) -> Result<Admission, SyncRefusal> {
        let Applicant { introduction, flavor, .. } = applicant;
        // Field expiry that came with a snapshot has left no mark, and yet the stream may build on it.
        let readable = if has_field_expiry && flavor.dialect().is_none() {
            end + 1
        } else {
            self.marks.readable_from(*flavor)
        };
        let has_reservation = introduction.snapshot_client.is_some();
        let kept = if has_reservation { self.log.oldest() } else { self.log.start() };
        self.node.admit(introduction, request, Backlog { start: kept.max(readable), end }, now)
    }

    /// Follows [`Hub::admit`] and its actions. Returns the answer, which must be sent before the
    /// links are pumped, and whether the connection has become a link.
    pub fn open_link(
        &mut self,
        applicant: Applicant<S>,
        request: SyncRequest,
        admission: Admission,
        end: Offset,
        now: Instant,
    ) -> (Vec<u8>, bool) {
        report(&applicant.endpoint, admission, end);
        let (answer, machine) =
            Downstream::open(&applicant.introduction, request, admission, self.node.history(), now);
        let Some(machine) = machine else { return (answer, false) };
        self.links.open(applicant, machine, end, now);
        (answer, true)
    }

    /// Ten times a second on each core with links: keeps them alive, and ends those that have timed
    /// out. `input_stamp` gives a socket's current [`Applicant::input_stamp`].
    pub fn tick_links(
        &mut self,
        core: ShardId,
        input_stamp: impl FnMut(S) -> Option<i64>,
        now: Instant,
    ) {
        self.links.tick(core, input_stamp, self.node.policy.timeout, now);
    }

    /// How many replicas hold the data and have been heard from within `lag`.
    pub(crate) fn in_touch(&self, lag: Duration, now: Instant) -> usize {
        self.links.in_touch(lag, now)
    }
}

/// The side of the upstream.
impl<S: Copy> Hub<S> {
    /// `REPLICAOF host port`. Returns whether a new link begins. Tools repeat the command, and must
    /// not restart a full sync each time.
    pub fn follow(&mut self, upstream: Endpoint) -> bool {
        if self.is_link_under_way() && self.node.upstream() == Some(&upstream) {
            self.node.confirm_upstream();
            return false;
        }
        self.node.follow(upstream)
    }

    pub(crate) fn is_link_under_way(&self) -> bool {
        self.upstream.as_ref().is_some_and(Upstream::is_under_way)
    }

    pub fn upstream(&self) -> Option<&Upstream> {
        self.upstream.as_ref()
    }

    /// Changes with each [`HubAction::UpstreamReplaced`].
    pub fn upstream_serial(&self) -> u64 {
        self.upstream_serial
    }

    /// The upstream's machine and the node that it reports to, unless it has been replaced.
    pub fn upstream_of(&mut self, serial: u64) -> Option<(&mut Upstream, &mut Node)> {
        let upstream = self.upstream.as_mut().filter(|_| self.upstream_serial == serial)?;
        Some((upstream, &mut self.node))
    }

    /// What to tell the upstream, when this node's own files are synced up to `fsynced`.
    pub fn ack(&self, fsynced: Option<Offset>) -> Ack {
        Ack { applied: self.log.end(), fsynced, needs_pings: self.links.needs_pings() }
    }

    pub(crate) fn buffered(&self) -> Buffered {
        self.buffered
    }

    pub(crate) fn note_buffered(&mut self, Buffered { bytes, peak }: Buffered) {
        self.buffered = Buffered { bytes, peak: peak.max(self.buffered.peak) };
    }
}

fn report(replica: &Endpoint, admission: Admission, end: Offset) {
    match admission {
        Admission::Resume(from) => info!(
            "Partial resynchronization request from {replica} accepted. Sending {} bytes of \
             backlog starting from offset {}.",
            end - from,
            from + 1
        ),
        Admission::Full(Some(reason)) => info!("Replica {replica} needs a full sync: {reason}"),
        Admission::DualChannel(reason) => {
            info!("Replica {replica} needs a full sync, over two channels: {reason}");
        }
        Admission::Full(None) => info!("Replica {replica} has opened its second channel"),
    }
}
