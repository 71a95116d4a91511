//! The set of links to replicas: opening them, their turns, and their end.

use std::time::{Duration, Instant};

use super::link::{Ending, Link, exceeds};
use super::makes::Make;
use super::{Hub, acks, change_node, hub, transfer};
use crate::command::{ClientId, Error, Result};
use crate::config::{Endpoint, Settings};
use crate::engine::Hold;
use crate::log::Offset;
use crate::replication::{Admission, Backlog, Candidate, Downstream, SyncRequest};
use crate::server::Core;
use crate::server::client::{Client, Peer};
use crate::server::shared::Shared;

/// Keeps the stream after a second channel's snapshot until the main channel asks for it.
pub struct Reservation {
    pub client: ClientId,
    pub from: Offset,
    pub made_at: Instant,
}

/// Answers `SYNC` or `PSYNC`.
pub fn open(
    core: &mut Core,
    client: &mut Client,
    hold: &mut Hold,
    request: SyncRequest,
) -> Result<()> {
    if client.peer != Peer::Normal {
        return Ok(());
    }
    if !client.held.is_empty() || client.reveals.is_some() && !core.rules.gate.is_open() {
        return Err(Error::new("ERR SYNC and PSYNC are invalid with pending output"));
    }
    let replica = client.introduction.as_deref().cloned().unwrap_or_default();
    let ip =
        replica.ip.clone().or(client.address.tcp().map(|it| it.ip().to_canonical().to_string()));
    let endpoint = Endpoint { host: ip.unwrap_or_else(|| "localhost".into()), port: replica.port };
    let make = Make::of(&replica, core.rules.settings());
    // Field expiry that came with a snapshot has left no mark, and yet the stream may build on it.
    let has_field_expiry = hold.shards.iter().any(|shard| shard.keyspace.has_field_expiry());
    let readable = match has_field_expiry && make.dialect().is_none() {
        true => hold.sequencer().end() + 1,
        false => make.reads_from(&core.shared.replication),
    };
    let id = hub(core).node.history().id();
    if matches!(request, SyncRequest::Psync { failover: true, position: Some(at) } if at.id == id) {
        super::own_local_writes(core, hold);
    }
    let admitted = change_node(core, hold, |hub, end, now| {
        let start =
            if replica.snapshot_client.is_some() { hub.log.oldest() } else { hub.log.start() };
        hub.node.admit(&replica, request, Backlog { start: start.max(readable), end }, now)
    });
    let admission = admitted.map_err(|refusal| Error::owned(refusal.to_string()))?;
    let (mut hub, now, end) = (hub(core), Instant::now(), hold.sequencer().end());
    report(&endpoint, admission, end);
    let (answer, machine) = Downstream::open(&replica, request, admission, hub.node.history(), now);
    client.reply.raw(&answer);
    let Some(machine) = machine else { return Ok(()) };
    core.ring.send_reply(client.socket, &mut client.reply);
    client.peer = Peer::Replica;
    core.unsubscribe_all(client);

    let namesakes =
        hub.links.iter_mut().filter(|link| link.endpoint == endpoint && endpoint.port != 0);
    namesakes.for_each(|link| link.doubted_since = Some(end));
    hub.reservations.retain(|it| Some(it.client.0) != replica.snapshot_client);
    hub.links.push(Link {
        client: client.id(),
        core: core.id,
        socket: client.socket,
        endpoint,
        make,
        opened_at: now,
        sent: machine.start(),
        target: machine.start(),
        snapshot: None,
        doubted_since: None,
        arrived: None,
        heard_at: client.last_heard,
        progress: Default::default(),
        machine,
    });
    hub.asked_at = None;
    hub.keep_log();
    drop(hub);
    core.replication.feeds = true;
    core.shared.engine.follow_log(core.id, true);
    acks::count(core, Some(hold));
    transfer::start_if_due(core);
    Ok(())
}

fn report(replica: &Endpoint, admission: Admission, end: Offset) {
    match admission {
        Admission::Resume(from) => tracing::info!(
            "Partial resynchronization request from {replica} accepted. Sending {} bytes of backlog starting from offset {}.",
            end - from,
            from + 1
        ),
        Admission::Full(Some(reason)) => {
            tracing::info!("Replica {replica} needs a full sync: {reason}")
        }
        Admission::DualChannel(reason) => {
            tracing::info!("Replica {replica} needs a full sync, over two channels: {reason}")
        }
        Admission::Full(None) => tracing::info!("Replica {replica} has opened its second channel"),
    }
}

/// Serves this core's links.
pub fn turn(core: &mut Core) {
    let (mut hub, now, shared, id) = (hub(core), Instant::now(), core.shared, core.id);
    let limit = core.rules.settings().client_output_buffer_limit.replica;
    hub.visit_links(shared, |link, log| match link.core == id {
        true => link.pump(core, log, now).and_then(|()| link.check_lag(log, limit, now)),
        false => Ok(()),
    });
    hub.keep_log();
    if !core.worker.is_alone() {
        let own = hub.links.iter().filter(|link| link.core == id);
        let until = own.map(|link| link.can_wait_until(now)).min().flatten();
        drop(hub);
        shared.engine.ignore_log_before(id, until.unwrap_or_default());
        until.inspect(|_| core.wake_at(core.now + 1));
    }
}

pub fn tick(core: &mut Core) {
    let (mut hub, now, shared, id) = (hub(core), Instant::now(), core.shared, core.id);
    let timeout = hub.node.policy.timeout;
    hub.visit_links(shared, |link, _| {
        if link.core != id {
            return Ok(());
        }
        let heard_at = core.clients.get_mut(link.socket).map_or(link.heard_at, |it| it.last_heard);
        if std::mem::replace(&mut link.heard_at, heard_at) != heard_at {
            link.machine.heard(now);
        }
        link.machine.tick(timeout, now).map_err(|why| Ending::Dropped(why.to_string()))
    });
    if hub.links.iter().all(|link| link.core != id) {
        core.replication.feeds = false;
        shared.engine.follow_log(id, false);
    }
}

pub fn client_closed(core: &mut Core, client: &Client) {
    if client.peer != Peer::Replica {
        return;
    }
    let mut hub = hub(core);
    if let Some(index) = hub.links.iter().position(|link| link.client == client.id()) {
        tracing::info!("Connection with replica {} lost.", hub.links.remove(index).endpoint);
        hub.keep_log();
    }
    core.replication.acks.recounts = true;
}

/// Whether every replica that is online has acknowledged the whole stream. Those that can be asked
/// to hurry without a `GETACK`, which would move the stream's end, are.
pub fn have_all(core: &Core) -> bool {
    let mut hub = hub(core);
    hub.want_prompt_acks(core.shared, Instant::now());
    let has_all =
        |link: &Link| link.machine.acknowledged().is_some_and(|ack| ack.applied == hub.log.end());
    hub.links.iter().filter(|link| link.machine.is_online()).all(has_all)
}

impl Hub {
    /// Ends the links for which `visit` fails.
    pub(super) fn visit_links(
        &mut self,
        shared: &Shared,
        mut visit: impl FnMut(&mut Link, &crate::log::Log) -> std::result::Result<(), Ending>,
    ) {
        let mut index = 0;
        while let Some(link) = self.links.get_mut(index) {
            match visit(link, &self.log) {
                Ok(()) => index += 1,
                Err(ending) => self.end_link(shared, index, ending),
            }
        }
    }

    pub(super) fn end_link(&mut self, shared: &Shared, index: usize, ending: Ending) {
        let Link { client, core, endpoint, .. } = self.links.remove(index);
        let farewell = match ending {
            Ending::Served => Vec::new(),
            Ending::Refused(why) => {
                tracing::warn!("Refusing replica {endpoint}: {why}");
                format!("-ERR {why}\r\n").into()
            }
            Ending::Dropped(why) => {
                tracing::warn!("Disconnecting replica {endpoint}: {why}");
                return shared.run_on(core, move |core| core.close_client(client));
            }
        };
        shared.run_on(core, move |core| {
            core.with_client(client, |core, client| {
                core.ring.send_bytes(client.socket, farewell.into());
                client.closing = true;
                core.queue_flush(client);
            });
        });
    }

    /// From here on no byte is queued for any of them, although their sockets close a little later.
    pub(super) fn drop_links(&mut self, shared: &Shared) {
        for Link { client, core, .. } in self.links.drain(..) {
            shared.run_on(core, move |core| core.close_client(client));
        }
        self.reservations.clear();
        self.keep_log();
        shared.replication.acks.update(shared, |tally| tally.recount(std::iter::empty()));
    }

    pub(super) fn keep_log(&self) {
        let reserved = self.reservations.iter().map(|it| it.from);
        self.log.keep_from(self.links.iter().filter_map(Link::needs_from).chain(reserved).min());
    }

    pub(super) fn review_reservations(&mut self, settings: &Settings, now: Instant) {
        let (limit, timeout) = (
            settings.client_output_buffer_limit.replica.hard,
            Duration::from_secs(settings.repl_timeout),
        );
        self.reservations.retain(|it| {
            now.saturating_duration_since(it.made_at) < timeout
                && !exceeds(&self.log, it.from, limit)
        });
        self.keep_log();
    }

    pub(super) fn needs_pings(&self) -> bool {
        self.links.iter().any(|link| link.machine.needs_pings())
    }

    /// The links that stand for a replica each: a second channel does only until its main one is open.
    pub(super) fn replicas(&self) -> impl Iterator<Item = &Link> {
        let is_paired = |second: &Link| {
            self.links
                .iter()
                .any(|main| main.machine.replica().snapshot_client == Some(second.client.0))
        };
        self.links
            .iter()
            .filter(move |link| !link.machine.replica().snapshot_channel || !is_paired(link))
    }

    pub(super) fn candidates(&self) -> Vec<Candidate> {
        let candidate = |link: &Link| Candidate {
            endpoint: link.endpoint.clone(),
            online: link.machine.is_online(),
            acknowledged: link.ack().map(|ack| ack.applied),
        };
        self.replicas().map(candidate).collect()
    }
}
