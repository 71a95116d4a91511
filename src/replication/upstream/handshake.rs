//! From a new connection to the answer to PSYNC.

use std::time::Instant;

use bytes::Bytes;
use tracing::info;

use super::greeting::{Greeting, Survey};
use super::{Channel, LinkError, Step, Upstream, UpstreamAction};
use crate::log::Offset;
use crate::replication::control_line::Line;
use crate::replication::guard::Clearance;
use crate::replication::resume::{Verdict, judge};
use crate::replication::{
    FullSyncReason, History, Node, Offer, Position, ReplicationId, SyncRequest, printable,
};

/// Room for the longest `#history`.
const MAX_LINE: usize = 128 * 1024;

/// What one attempt has offered and learnt.
#[derive(Debug, Default)]
pub(super) struct Attempt {
    /// Where the log ends. It stands still while the link is down.
    end: Offset,
    offer: Option<Offer>,
    dual_channel: bool,
    survey: Survey,
    /// The upstream's history, if it is a Headrace.
    pub history: Option<History>,
    reason: Option<FullSyncReason>,
    /// The position that the main channel asks for after a second channel's snapshot.
    after_snapshot: Option<Position>,
}

impl Attempt {
    /// What we know for certain about the stream `id`.
    pub(crate) fn history_of(&self, id: ReplicationId) -> History {
        self.history.clone().filter(|known| known.id() == id).unwrap_or_else(|| History::new(id))
    }

    /// The same, with what the survey adds.
    pub(crate) fn ancestry_of(&self, id: ReplicationId) -> History {
        let mut history = self.history_of(id);
        if let Some(surveyed) = self.survey.history() {
            history.learn(&surveyed, History::MAX_FORMER);
        }
        history
    }

    pub(super) fn reason(&self) -> FullSyncReason {
        let Some(offer) = &self.offer else { return FullSyncReason::NoHistory };
        let heard = Offer { position: offer.position, aliases: Vec::new() };
        let inferred = || {
            let backlog = self.survey.backlog()?;
            match judge(Some(&heard), &self.survey.history()?, backlog) {
                Verdict::Full(reason) => Some(reason),
                Verdict::Ahead => Some(FullSyncReason::Diverged(backlog.end)),
                Verdict::Resume(_) => None,
            }
        };
        self.reason.or_else(inferred).unwrap_or(FullSyncReason::Unstated)
    }
}

impl Upstream {
    /// The channel is open. All that an earlier link received is applied or discarded, and the
    /// log ends at `end`.
    pub fn connected(&mut self, channel: Channel, end: Offset, node: &Node, now: Instant) {
        if !matches!(self.step(channel), Step::Connecting) {
            return;
        }
        let greeting = match channel {
            Channel::Snapshot => Greeting::snapshot_channel(&node.policy),
            Channel::Main => {
                let dual_channel = node.policy.dual_channel && !self.single_channel;
                self.attempt =
                    Attempt { end, offer: node.offer(end), dual_channel, ..Attempt::default() };
                Greeting::main_channel(&node.policy, self.attempt.offer.as_ref(), dual_channel)
            }
        };
        self.greet(channel, greeting, now);
    }

    fn greet(&mut self, channel: Channel, mut greeting: Greeting, now: Instant) {
        self.send(channel, greeting.take_request());
        self.enter(channel, Step::Greeting(Box::new(greeting)));
        self.heard(channel, now);
    }

    /// Takes what a channel has received, until [`UpstreamAction::Stream`].
    pub fn receive(&mut self, channel: Channel, mut input: &[u8], node: &mut Node, now: Instant) {
        self.heard(channel, now);
        while !input.is_empty() {
            let connection = &mut self.connections[channel as usize];
            let outcome = match &mut connection.step {
                Step::Closed | Step::Connecting => return,
                Step::Buffering | Step::Streaming => return self.buffer(input),
                Step::Payload(unframer) => {
                    let (payload, last) = unframer.take(&mut input);
                    self.take_payload(channel, payload, last, now);
                    Ok(())
                }
                _ => {
                    let end = memchr::memchr(b'\n', input);
                    let (piece, rest) = input.split_at(end.map_or(input.len(), |at| at + 1));
                    input = rest;
                    connection.partial.extend_from_slice(piece);
                    if connection.partial.len() > MAX_LINE {
                        Err(LinkError::Unexpected(printable(&connection.partial)))
                    } else if end.is_some() {
                        let line = std::mem::take(&mut connection.partial);
                        self.take_line(channel, &line, node, now)
                    } else {
                        Ok(())
                    }
                }
            };
            if let Err(error) = outcome {
                // Trying again would only keep both nodes replicas.
                if matches!(error, LinkError::NeedsPassword | LinkError::Authentication(_))
                    && node.is_failing_over()
                {
                    node.give_up_failover(&error.to_string(), self.attempt.end, now);
                }
                return self.fail(error, node, now);
            }
        }
    }

    /// Bytes that came in one piece with `+CONTINUE` go before the order to apply them.
    fn buffer(&mut self, stream: &[u8]) {
        let order = self.actions.iter().rposition(|action| *action == UpstreamAction::Stream);
        let at = order.unwrap_or(self.actions.len());
        self.actions.insert(at, UpstreamAction::Buffer(Bytes::copy_from_slice(stream)));
    }

    fn take_line(
        &mut self,
        channel: Channel,
        text: &[u8],
        node: &mut Node,
        now: Instant,
    ) -> Result<(), LinkError> {
        let step = &mut self.connections[channel as usize].step;
        if let Step::Greeting(greeting) = step {
            if greeting.read(text)? {
                let survey = std::mem::take(&mut greeting.survey);
                survey.history().map_or(Ok(()), |history| keep_refusing(&history, node))?;
                self.ask(channel, survey, node);
            }
            return Ok(());
        }
        let asked = matches!(step, Step::Asked).then_some(channel);
        let first_answer = asked == Some(Channel::Main) && self.attempt.after_snapshot.is_none();
        match Line::parse(text) {
            Line::KeepAlive | Line::UnknownNotice => {}
            Line::History(history) if asked.is_some() => {
                keep_refusing(&history, node)?;
                self.attempt.history = Some(history);
            }
            Line::Reason(reason) => self.attempt.reason = Some(reason),
            Line::Continue(id) if first_answer => self.resume(id, node, now)?,
            Line::Continue(id) if asked == Some(Channel::Main) => self.pair(id, node, now)?,
            Line::FullResync(position) if first_answer => {
                node.complete_failover();
                self.begin_full_sync(Channel::Main, position, None, node, now)?;
            }
            Line::DualChannel if first_answer && self.attempt.dual_channel => {
                node.complete_failover();
                self.enter(Channel::Main, Step::Parked);
                self.connect(Channel::Snapshot, now);
            }
            Line::SnapshotEnd { position, db, client } if asked == Some(Channel::Snapshot) => {
                self.begin_full_sync(Channel::Snapshot, position, db, node, now)?;
                self.attempt.after_snapshot = Some(position);
                self.greet(Channel::Main, Greeting::pairing(client), now);
            }
            Line::Payload(framing) if matches!(self.step(channel), Step::Header) => {
                self.begin_payload(channel, framing, now);
            }
            // The second channel asks with SYNC, which a user made for Redis need not have.
            Line::Text(error) if error.starts_with("-NOPERM") && channel == Channel::Snapshot => {
                return Err(LinkError::NoDualChannel(error[1..].into()));
            }
            Line::Text(error)
                if first_answer
                    && error.starts_with("-ERR unknown command")
                    && !node.is_failing_over() =>
            {
                info!("Master does not support PSYNC: retrying with SYNC");
                let position = node.name_stream();
                let mut request = Vec::new();
                SyncRequest::Sync.encode(&mut request);
                self.send(Channel::Main, request);
                self.begin_full_sync(Channel::Main, position, None, node, now)?;
            }
            Line::Text(error) if error.starts_with('-') => {
                if first_answer && node.is_failing_over() {
                    let why = "Failover target rejected psync request";
                    node.give_up_failover(why, self.attempt.end, now);
                }
                return Err(LinkError::Refused(error[1..].into()));
            }
            _ => return Err(LinkError::Unexpected(printable(text.trim_ascii_end()))),
        }
        Ok(())
    }

    /// Redis refuses a PSYNC while it has replies to send, so it waits for the greeting's.
    fn ask(&mut self, channel: Channel, survey: Survey, node: &Node) {
        let request = match (channel, self.attempt.after_snapshot) {
            (Channel::Snapshot, _) => SyncRequest::Sync,
            (Channel::Main, position @ Some(_)) => SyncRequest::Psync { position, failover: false },
            (Channel::Main, None) => {
                self.attempt.survey = survey;
                let position = self.attempt.offer.as_ref().map(|offer| offer.position);
                SyncRequest::Psync { position, failover: node.is_failing_over() }
            }
        };
        let mut bytes = Vec::new();
        request.encode(&mut bytes);
        self.send(channel, bytes);
        self.enter(channel, Step::Asked);
    }

    /// `+CONTINUE` from the position that we offered.
    fn resume(
        &mut self,
        id: Option<ReplicationId>,
        node: &mut Node,
        now: Instant,
    ) -> Result<(), LinkError> {
        let offer = self.attempt.offer.as_ref().filter(|_| node.is_recording());
        let position = offer.ok_or_else(|| LinkError::Unexpected("+CONTINUE".into()))?.position;
        info!(
            "MASTER <-> REPLICA sync: Master accepted a Partial Resynchronization from {position}"
        );
        node.complete_failover();
        node.resume(&self.attempt.history_of(id.unwrap_or(position.id)), position.offset);
        self.begin_streaming(position.offset, node, now);
        Ok(())
    }

    /// `+CONTINUE` from the end of the second channel's snapshot, which may have loaded by now.
    fn pair(
        &mut self,
        id: Option<ReplicationId>,
        node: &mut Node,
        now: Instant,
    ) -> Result<(), LinkError> {
        let same_stream = |position: &Position| id.is_none_or(|id| id == position.id);
        let Some(position) = self.attempt.after_snapshot.filter(same_stream) else {
            return Err(LinkError::Connection(
                "the upstream changed its ID during the sync".into(),
            ));
        };
        match self.sync {
            Some(_) => self.enter(Channel::Main, Step::Buffering),
            None if node.is_recording() => self.begin_streaming(position.offset, node, now),
            None => return Err(LinkError::Connection("the data changed during the sync".into())),
        }
        Ok(())
    }
}

/// Ends an attempt early if the wipe guard has refused that history, which spares the upstream a
/// snapshot, and a Redis its fork.
fn keep_refusing(theirs: &History, node: &mut Node) -> Result<(), LinkError> {
    match node.clear_full_sync(theirs) {
        Clearance::Refused(refusal) => Err(LinkError::Wipe(refusal)),
        Clearance::Granted | Clearance::CompareKeys => Ok(()),
    }
}
