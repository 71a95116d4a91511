//! The set of links to replicas: opening them, their turns, and their end.
//!
//! | file | its job |
//! | --- | --- |
//! | this one | the set, and how much of the log it needs kept |
//! | `link` | one link: what it sends next, and when it has fallen too far behind |
//! | `snapshots` | when a snapshot is cut, and which replicas share it |
//! | `quorum` | acknowledgements: asking for them, and counting them |
//! | `io` | what the driver provides, and the actions that it carries out |

mod io;
mod link;
mod quorum;
mod snapshots;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
pub use io::{Connection, DiskRead, LinkAction, SnapshotPiece, SnapshotSource, Sockets};
pub use link::{Applicant, Link};
use link::{Ending, Pause, Supply, exceeds};
pub use quorum::AckReceipt;
use quorum::Quorum;
pub use snapshots::SnapshotPlan;

use super::{Candidate, Downstream, Marks};
use crate::command::ClientId;
use crate::config::Settings;
use crate::log::{Log, Offset};
use crate::store::ShardId;

/// How much may wait for a replica's socket. It is shared with the log, not copied.
const WINDOW: usize = 1 << 20;

/// `S` names a socket. After any call, [`Links::poll_action`] may have something to do.
pub struct Links<S> {
    links: Vec<Link<S>>,
    reservations: Vec<Reservation>,
    log: Log,
    marks: Arc<Marks>,
    window: usize,
    quorum: Quorum,
    /// A `GETACK` follows this offset in the stream, or soon will.
    asked_at: Option<Offset>,
    actions: VecDeque<LinkAction<S>>,
}

/// Keeps the stream after a second channel's snapshot until the main channel asks for it.
struct Reservation {
    client: ClientId,
    from: Offset,
    made_at: Instant,
}

impl<S: Copy> Links<S> {
    pub(super) fn new(log: Log, marks: Arc<Marks>) -> Self {
        Self {
            links: Vec::new(),
            reservations: Vec::new(),
            log,
            marks,
            window: WINDOW,
            quorum: Quorum::default(),
            asked_at: None,
            actions: VecDeque::new(),
        }
    }

    /// A link queues no more while so many bytes wait for its socket.
    pub fn set_window(&mut self, bytes: usize) {
        self.window = bytes;
    }

    #[inline]
    pub fn poll_action(&mut self) -> Option<LinkAction<S>> {
        self.actions.pop_front()
    }

    /// The links that read the old log have been dropped, and a backup needs none.
    pub(super) fn replace_log(&mut self, log: Log) {
        self.log = log;
        self.asked_at = None;
    }

    /// Adds a link, when the log ends at `end`.
    pub(super) fn open(
        &mut self,
        applicant: Applicant<S>,
        machine: Downstream,
        end: Offset,
        now: Instant,
    ) {
        for link in &mut self.links {
            if *link.endpoint() == applicant.endpoint && applicant.endpoint.port != 0 {
                link.doubted_since = Some(end);
            }
        }
        let second_channel = applicant.introduction.snapshot_client;
        self.reservations.retain(|it| Some(it.client.0) != second_channel);
        self.links.push(Link::new(applicant, machine, now));
        self.asked_at = None;
        self.keep_log();
    }

    /// Sends what there is on the links of `core`, and ends those that lag too far. Returns true if
    /// one gathers small writes, and so must be pumped again within a millisecond.
    pub fn pump(
        &mut self,
        core: ShardId,
        sockets: &mut impl Sockets<Id = S>,
        settings: &Settings,
        now: Instant,
    ) -> bool {
        let send_interval = Duration::from_micros(settings.repl_send_interval);
        let limit = settings.client_output_buffer_limit.replica;
        let mut gathers = false;
        let Self { links, log, marks, window, actions, .. } = self;
        let supply = Supply { log, marks, window: *window, send_interval };
        visit(links, actions, |link, actions| {
            if link.connection.core != core {
                return Ok(());
            }
            match link.pump(sockets, supply, now)? {
                Pause::Idle => {}
                Pause::Gathering => gathers = true,
                Pause::Read(read) => actions.push_back(LinkAction::Read(link.connection, read)),
            }
            link.check_lag(log, limit, now)
        });
        self.keep_log();
        gathers
    }

    /// How far the log may grow without waking `core`, if that pumps within a millisecond anyway.
    pub(crate) fn can_wait_until(&self, core: ShardId, now: Instant) -> Option<Offset> {
        let own = self.links.iter().filter(|link| link.connection.core == core);
        own.map(|link| link.can_wait_until(now)).min().flatten()
    }

    /// Takes the outcome of a [`LinkAction::Read`].
    pub fn fetched(
        &mut self,
        client: ClientId,
        outcome: std::io::Result<Bytes>,
        sockets: &mut impl Sockets<Id = S>,
    ) {
        let Some(index) = self.index_of(client) else { return };
        match outcome {
            Ok(bytes) => self.links[index].fetched(sockets, bytes),
            Err(error) => {
                let ending = Ending::Dropped(format!("cannot read what it needs: {error}"));
                self.actions.push_back(end(self.links.remove(index), ending));
            }
        }
    }

    /// Keeps the links of `core` alive, and ends those that have timed out. `input_stamp` gives a
    /// socket's current [`Applicant::input_stamp`].
    pub(super) fn tick(
        &mut self,
        core: ShardId,
        mut input_stamp: impl FnMut(S) -> Option<i64>,
        timeout: Duration,
        now: Instant,
    ) {
        visit(&mut self.links, &mut self.actions, |link, _| {
            if link.connection.core != core {
                return Ok(());
            }
            link.tick(input_stamp(link.connection.socket), timeout, now)
        });
    }

    /// The connection has closed, whether or not it still is a link.
    pub fn connection_lost(&mut self, client: ClientId) {
        if let Some(index) = self.index_of(client) {
            let link = self.links.remove(index);
            tracing::info!("Connection with replica {} lost.", link.endpoint());
            self.keep_log();
        }
    }

    /// From here on no byte is queued for any of them, although their sockets close a little later.
    pub(super) fn drop_all(&mut self) {
        self.actions.extend(self.links.drain(..).map(|link| LinkAction::Close(link.connection)));
        self.reservations.clear();
        self.keep_log();
    }

    /// Gives up the reservations that are too old, or too far behind for `limit`.
    pub(super) fn review_reservations(&mut self, limit: u64, timeout: Duration, now: Instant) {
        self.reservations.retain(|it| {
            now.saturating_duration_since(it.made_at) < timeout
                && !exceeds(&self.log, it.from, limit)
        });
        self.keep_log();
    }

    fn keep_log(&self) {
        let reserved = self.reservations.iter().map(|it| it.from);
        self.log.keep_from(self.links.iter().filter_map(Link::needs_from).chain(reserved).min());
    }

    fn index_of(&self, client: ClientId) -> Option<usize> {
        self.links.iter().position(|link| link.connection.client == client)
    }

    pub(crate) fn has_any_on(&self, core: ShardId) -> bool {
        self.links.iter().any(|link| link.connection.core == core)
    }

    /// Whether no replica is connected, and none is about to be.
    pub(super) fn is_empty(&self) -> bool {
        self.links.is_empty() && self.reservations.is_empty()
    }

    /// Whether a replica, or one below it, times out unless the stream itself has PINGs.
    pub(super) fn needs_pings(&self) -> bool {
        self.links.iter().any(|link| link.machine.needs_pings())
    }

    /// The links that stand for a replica each: a second channel does only until its main one is open.
    pub fn replicas(&self) -> impl Iterator<Item = &Link<S>> {
        let is_paired = |second| self.links.iter().any(|main| main.is_paired_with(second));
        self.links
            .iter()
            .filter(move |link| !link.machine.replica().snapshot_channel || !is_paired(link))
    }

    /// How much of its snapshot a replica has been sent, on either channel, while that goes on.
    pub(crate) fn snapshot_sent_bytes(&self, replica: &Link<S>) -> Option<u64> {
        let second = self.links.iter().find(|second| replica.is_paired_with(second));
        second.unwrap_or(replica).snapshot_sent_bytes()
    }

    /// The replicas that a `FAILOVER` may choose from.
    pub(super) fn candidates(&self) -> Vec<Candidate> {
        let candidate = |link: &Link<S>| Candidate {
            endpoint: link.endpoint().clone(),
            online: link.machine.is_online(),
            acknowledged: link.ack().map(|ack| ack.applied),
        };
        self.replicas().map(candidate).collect()
    }
}

/// Calls `step` for each link, and ends those for which it fails.
fn visit<S: Copy>(
    links: &mut Vec<Link<S>>,
    actions: &mut VecDeque<LinkAction<S>>,
    mut step: impl FnMut(&mut Link<S>, &mut VecDeque<LinkAction<S>>) -> Result<(), Ending>,
) {
    let mut index = 0;
    while let Some(link) = links.get_mut(index) {
        match step(link, actions) {
            Ok(()) => index += 1,
            Err(ending) => actions.push_back(end(links.remove(index), ending)),
        }
    }
}

fn end<S: Copy>(link: Link<S>, ending: Ending) -> LinkAction<S> {
    match ending {
        Ending::Served => LinkAction::Finish(link.connection, Bytes::new()),
        Ending::Refused(why) => {
            tracing::warn!("Refusing replica {}: {why}", link.endpoint());
            LinkAction::Finish(link.connection, format!("-ERR {why}\r\n").into())
        }
        Ending::Dropped(why) => {
            tracing::warn!("Disconnecting replica {}: {why}", link.endpoint());
            LinkAction::Close(link.connection)
        }
    }
}
