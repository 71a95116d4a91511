//! The links to replicas, given this core's sockets and clients.

use std::time::Instant;

use bytes::Bytes;

use super::{acks, change_node, hub, transfer};
use crate::command::{Error, Result};
use crate::config::Endpoint;
use crate::engine::Hold;
use crate::net::{Ring, SocketId};
use crate::replication::{Applicant, Connection, LinkAction, PeerFlavor, Sockets, SyncRequest};
use crate::server::Core;
use crate::server::client::{Client, Peer};
use crate::server::shared::Shared;

impl Sockets for Ring {
    type Id = SocketId;

    fn send(&mut self, socket: SocketId, bytes: &mut Vec<u8>) {
        Ring::send(self, socket, bytes);
    }

    fn send_shared(&mut self, socket: SocketId, bytes: Bytes) {
        self.send_bytes(socket, bytes);
    }

    fn unsent(&self, socket: SocketId) -> usize {
        Ring::unsent(self, socket)
    }

    fn notify_drained(&mut self, socket: SocketId) {
        Ring::notify_drained(self, socket);
    }
}

/// Passes what the links ask to the core or the disk queue that can do it.
pub fn dispatch(shared: &'static Shared, action: LinkAction<SocketId>) {
    match action {
        LinkAction::Wake(core) => shared.engine.nudge(core),
        LinkAction::Close(Connection { client, core, .. }) => {
            shared.run_on(core, move |core| core.close_client(client));
        }
        LinkAction::Finish(Connection { client, core, .. }, farewell) => {
            shared.run_on(core, move |core| {
                core.with_client(client, |core, client| {
                    core.ring.send_bytes(client.socket, farewell);
                    client.closing = true;
                    core.queue_flush(client);
                });
            });
        }
        LinkAction::Read(Connection { client, core, .. }, read) => {
            read.queue().spawn(async move |io| {
                let outcome = read.run(io).await;
                shared.run_on(core, move |core| {
                    hub(core).links.fetched(client, outcome, &mut core.ring);
                });
            });
        }
    }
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
    let introduction = client.introduction.as_deref().cloned().unwrap_or_default();
    let ip = client.address.tcp().map(|it| it.ip().to_canonical().to_string());
    let host = introduction.ip.clone().or(ip).unwrap_or_else(|| "localhost".into());
    let applicant = Applicant {
        connection: Connection { client: client.id(), core: core.id, socket: client.socket },
        endpoint: Endpoint { host, port: introduction.port },
        flavor: PeerFlavor::of(&introduction, core.rules.settings()),
        introduction,
        input_stamp: client.last_heard,
    };
    if hub(core).is_handover(request) {
        super::own_local_writes(core, hold);
    }
    let has_field_expiry = transfer::has_field_expiry(hold);
    let admitted = change_node(core, hold, |hub, end, now| {
        hub.admit(&applicant, request, has_field_expiry, end, now)
    });
    let admission = admitted.map_err(|refusal| Error::owned(refusal.to_string()))?;
    let end = hold.sequencer().end();
    let (answer, is_link) = hub(core).open_link(applicant, request, admission, end, Instant::now());
    client.reply.raw(&answer);
    if !is_link {
        return Ok(());
    }
    core.ring.send_reply(client.socket, &mut client.reply);
    client.peer = Peer::Replica;
    core.unsubscribe_all(client);
    core.replication.feeds = true;
    core.shared.engine.follow_log(core.id, true);
    acks::count(core, Some(hold));
    transfer::start_if_due(core);
    Ok(())
}

/// Serves this core's links.
pub fn turn(core: &mut Core) {
    let (mut hub, now) = (hub(core), Instant::now());
    let mut looks_again = hub.links.pump(core.id, &mut core.ring, core.rules.settings(), now);
    if !core.worker.is_alone() {
        let until = hub.links.can_wait_until(core.id, now);
        drop(hub);
        core.shared.engine.ignore_log_before(core.id, until.unwrap_or_default());
        looks_again |= until.is_some();
    }
    if looks_again {
        // For the case that no further write comes to begin a turn.
        core.wake_at(core.now + 1);
    }
}

pub fn tick(core: &mut Core) {
    let mut hub = hub(core);
    let last_heard = |socket| Some(core.clients.get_mut(socket)?.last_heard);
    hub.tick_links(core.id, last_heard, Instant::now());
    if !hub.links.has_any_on(core.id) {
        core.replication.feeds = false;
        core.shared.engine.follow_log(core.id, false);
    }
}

pub fn client_closed(core: &mut Core, client: &Client) {
    if client.peer == Peer::Replica {
        hub(core).links.connection_lost(client.id());
        core.replication.acks.recounts = true;
    }
}

/// Whether every replica that is online has acknowledged the whole stream.
pub fn have_all(core: &Core) -> bool {
    hub(core).links.have_all(Instant::now())
}
