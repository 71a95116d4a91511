//! The links to replicas, given this core's sockets and clients.

use std::time::Instant;

use bytes::Bytes;

use super::{Message, Replication, Shared, transfer};
use crate::command::{ClientId, Error, Result};
use crate::config::Endpoint;
use crate::engine::Barrier;
use crate::net::{Ring, SocketId};
use crate::replication::{Applicant, Connection, LinkAction, PeerFlavor, Sockets, SyncRequest};
use crate::server::conn::Client;
use crate::server::exec::Executor;
use crate::server::policy::Peer;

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
pub(super) fn dispatch(shared: &'static Shared, action: LinkAction<SocketId>) {
    match action {
        LinkAction::Wake(core) => shared.cores.nudge(core),
        LinkAction::Close(Connection { client, core, .. }) => {
            shared.cores.with_connections(core, move |conns| conns.close_client(client));
        }
        LinkAction::Finish(Connection { client, core, .. }, farewell) => {
            shared.cores.with_connections(core, move |conns| {
                conns.with_client(client, |conns, client| {
                    conns.ring().send_bytes(client.socket(), farewell);
                    client.close_after_reply();
                    conns.queue_flush(client);
                });
            });
        }
        LinkAction::Read(Connection { client, core, .. }, read) => {
            read.queue().spawn(async move |io| {
                shared.messages.post(core, Message::Fetched(client, read.run(io).await));
            });
        }
    }
}

fn applicant(exec: &Executor, client: &Client) -> Applicant<SocketId> {
    let introduction = client.session.introduction.as_deref().cloned().unwrap_or_default();
    let ip = client.session.address.tcp().map(|it| it.ip().to_canonical().to_string());
    let host = introduction.ip.clone().or(ip).unwrap_or_else(|| "localhost".into());
    Applicant {
        connection: Connection { client: client.id(), core: exec.id(), socket: client.socket() },
        endpoint: Endpoint { host, port: introduction.port },
        flavor: PeerFlavor::of(&introduction, exec.rules().settings()),
        introduction,
        input_stamp: client.last_heard(),
    }
}

impl Replication {
    /// Answers `SYNC` or `PSYNC`.
    pub(crate) fn open_link(
        &mut self,
        exec: &mut Executor,
        client: &mut Client,
        barrier: &mut Barrier,
        request: SyncRequest,
    ) -> Result<()> {
        if client.session.peer != Peer::Normal {
            return Ok(());
        }
        if client.may_have_held_replies(exec.rules().gate) {
            return Err(Error::new("ERR SYNC and PSYNC are invalid with pending output"));
        }
        let applicant = applicant(exec, client);
        if self.hub().is_handover(request) {
            self.own_local_writes(exec, barrier);
        }
        let has_field_expiry = transfer::has_field_expiry(barrier);
        let admitted = self.change_node(exec, barrier, |hub, end, now| {
            hub.admit(&applicant, request, has_field_expiry, end, now)
        });
        let admission = admitted.map_err(|refusal| Error::owned(refusal.to_string()))?;
        let end = barrier.sequencer().end();
        let (answer, is_link) =
            self.hub().open_link(applicant, request, admission, end, Instant::now());
        client.reply.raw(&answer);
        if !is_link {
            return Ok(());
        }
        exec.conns.ring().send_reply(client.socket(), &mut client.reply);
        client.session.peer = Peer::Replica;
        client.session.unsubscribe_all(exec.rules());
        self.feeds = true;
        exec.follow_log(true);
        self.count_acks(exec, barrier);
        self.start_transfer_if_due(exec);
        Ok(())
    }

    /// At the end of each turn: serves this core's links.
    #[inline]
    pub(crate) fn feed(&mut self, exec: &mut Executor) {
        if !self.feeds {
            return;
        }
        let rules = exec.rules().clone();
        let core = exec.id();
        let now = Instant::now();
        let mut hub = self.hub();
        let mut looks_again = hub.links.pump(core, exec.conns.ring(), rules.settings(), now);
        if exec.core_count() > 1 {
            let until = hub.links.can_wait_until(core, now);
            drop(hub);
            exec.ignore_log_before(until.unwrap_or_default());
            looks_again |= until.is_some();
        }
        if looks_again {
            // For the case that no further write comes to begin a turn.
            exec.conns.wake_at(exec.conns.now() + 1);
        }
    }

    pub(super) fn tick_links(&mut self, exec: &Executor) {
        let mut hub = self.hub();
        let last_heard = |socket| Some(exec.conns.client(socket)?.last_heard());
        hub.tick_links(exec.id(), last_heard, Instant::now());
        if !hub.links.has_any_on(exec.id()) {
            self.feeds = false;
            exec.follow_log(false);
        }
    }

    pub(crate) fn replica_closed(&mut self, replica: ClientId) {
        self.hub().links.connection_lost(replica);
        self.acks.has_news = true;
    }
}
