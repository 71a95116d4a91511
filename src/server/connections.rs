//! A core's clients: their arrival, their input, their place in the queues, and their end.

pub mod memory;

use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashMap;

use super::client::{Client, Peer, Stage, Wait};
use super::inline::Stop;
use super::{Core, hooks};
use crate::command::ClientId;
use crate::memory::TransitVec;
use crate::net::{Chunk, SocketId};

/// With this much input that it has not got round to, a core stops reading from a client.
const INPUT_HIGH_WATER: usize = 4 << 20;

/// What may be buffered for a client that has not authenticated, in each direction.
pub(super) const UNAUTHENTICATED_BUFFER: usize = 1 << 20;

#[derive(Default)]
enum Slot {
    #[default]
    Empty,
    Here(Box<Client>),
    /// Taken out to run. A busy script polls the sockets meanwhile, so things can happen to it.
    Away(SocketId, Option<Box<Missed>>),
}

#[derive(Default)]
struct Missed {
    input: TransitVec,
    ended: bool,
    killed: bool,
}

#[derive(Default)]
pub struct Clients {
    /// By [`SocketId::index`].
    slots: Vec<Slot>,
    sockets: HashMap<ClientId, SocketId>,
}

impl Clients {
    #[inline]
    pub fn get_mut(&mut self, socket: SocketId) -> Option<&mut Client> {
        match self.slots.get_mut(socket.index())? {
            Slot::Here(client) if client.socket == socket => Some(client),
            _ => None,
        }
    }

    pub(super) fn is_away(&self, socket: SocketId) -> bool {
        matches!(self.slots.get(socket.index()), Some(Slot::Away(away, _)) if *away == socket)
    }

    pub fn socket_of(&self, id: ClientId) -> Option<SocketId> {
        self.sockets.get(&id).copied()
    }

    /// Those of all but the one that is running.
    pub fn sockets(&self) -> Vec<SocketId> {
        self.iter().map(|client| client.socket).collect()
    }

    /// All but the one that is running.
    pub fn iter(&self) -> impl Iterator<Item = &Client> {
        self.slots
            .iter()
            .filter_map(|slot| if let Slot::Here(client) = slot { Some(&**client) } else { None })
    }

    /// Takes a client out, so that it can be used together with its core.
    #[inline]
    pub(super) fn take(&mut self, socket: SocketId) -> Option<Box<Client>> {
        self.get_mut(socket)?;
        match std::mem::replace(&mut self.slots[socket.index()], Slot::Away(socket, None)) {
            Slot::Here(client) => Some(client),
            _ => None,
        }
    }

    #[inline]
    pub(super) fn put(&mut self, mut client: Box<Client>) {
        self.collect_missed(&mut client);
        let index = client.socket.index();
        self.slots[index] = Slot::Here(client);
    }

    /// Returns whether anything happened to the client while it was away.
    #[inline]
    fn collect_missed(&mut self, client: &mut Client) -> bool {
        let Slot::Away(_, missed) = &mut self.slots[client.socket.index()] else { return false };
        let Some(missed) = missed.take() else { return false };
        client.input.extend(&missed.input);
        client.receive_paused |= !missed.input.is_empty();
        client.at_end |= missed.ended;
        client.closing |= missed.killed;
        true
    }

    fn missed(&mut self, socket: SocketId) -> Option<&mut Missed> {
        match self.slots.get_mut(socket.index())? {
            Slot::Away(away, missed) if *away == socket => Some(missed.get_or_insert_default()),
            _ => None,
        }
    }
}

impl Core {
    /// The caller has counted it among `Shared::connected_clients`.
    pub(super) fn add_client(&mut self, mut client: Box<Client>) {
        let slots = &mut self.clients.slots;
        slots.resize_with(slots.len().max(client.socket.index() + 1), Slot::default);
        self.clients.sockets.insert(client.id(), client.socket);
        hooks::client_added(self, &mut client);
        self.reschedule(client, Stop::Yielded);
    }

    /// Runs `work` on a client of this core, unless it is gone or is the one that is running.
    pub fn with_client<T>(
        &mut self,
        id: ClientId,
        work: impl FnOnce(&mut Self, &mut Client) -> T,
    ) -> Option<T> {
        self.with_socket(self.clients.socket_of(id)?, work)
    }

    #[inline]
    pub fn with_socket<T>(
        &mut self,
        socket: SocketId,
        work: impl FnOnce(&mut Self, &mut Client) -> T,
    ) -> Option<T> {
        let mut client = self.clients.take(socket)?;
        let result = work(self, &mut client);
        self.clients.put(client);
        Some(result)
    }

    /// Returns whether the socket is a client's.
    #[inline]
    pub(super) fn receive(&mut self, socket: SocketId, chunk: &Chunk) -> bool {
        let Some(client) = self.clients.get_mut(socket) else {
            let missed = self.clients.missed(socket);
            let is_client = missed
                .map(|missed| missed.input.extend_from_slice(self.ring.bytes(chunk)))
                .is_some();
            if is_client {
                // Its own script is running, for who knows how long.
                self.ring.pause_receive(socket);
            }
            return is_client;
        };
        client.input.extend(self.ring.bytes(chunk));
        client.last_heard = self.now;
        if client.stage == Stage::Idle && client.can_run() {
            client.stage = Stage::Ready;
            self.ready.push_back(socket);
        }
        if client.input.unread().len() > UNAUTHENTICATED_BUFFER {
            self.limit_input(socket);
        }
        if self.rules.client_memory_limit.is_some() {
            self.with_socket(socket, Self::account_for);
        }
        true
    }

    fn limit_input(&mut self, socket: SocketId) {
        let Some(client) = self.clients.get_mut(socket) else { return };
        let queued = client.transaction.as_ref().map_or(0, |transaction| transaction.size());
        let unread = client.input.unread().len();
        let is_stranger = !client.authenticated && !self.rules.users.is_open();
        let high_water = if is_stranger { UNAUTHENTICATED_BUFFER } else { INPUT_HIGH_WATER };
        let limit = match client.peer {
            Peer::Upstream => usize::MAX,
            // One that is about to run may have `AUTH` at the head of its input.
            _ if is_stranger && client.stage == Stage::Idle => UNAUTHENTICATED_BUFFER,
            _ => self.rules.settings().client_query_buffer_limit,
        };
        let is_behind = client.stage != Stage::Idle
            || client.peer == Peer::Upstream && client.wait.is_some()
            || matches!(client.wait, Some(Wait::Disk));
        if unread + queued > limit {
            tracing::warn!(
                "Closing client {} ({}): its query buffer is over {limit} bytes",
                client.id(),
                client.address
            );
            self.meter.closed_for_input += 1;
            self.close(socket);
        } else if unread > high_water && is_behind && !client.receive_paused {
            // One that waits is still read from: it may not read replies until it has sent all.
            client.receive_paused = true;
            self.ring.pause_receive(socket);
        }
    }

    /// Returns whether the socket is a client's.
    pub(super) fn end_of_input(
        &mut self,
        socket: SocketId,
        error: Option<&std::io::Error>,
    ) -> bool {
        let Some(mut client) = self.clients.take(socket) else {
            return self.clients.missed(socket).map(|missed| missed.ended = true).is_some();
        };
        client.at_end = true;
        // A failed TLS handshake, for one, shows nowhere else.
        error.inspect(|error| tracing::debug!("Lost client {}: {error}", client.address));
        client.closing |= error.is_some() && client.is_stalled();
        match client.stage {
            Stage::Idle => self.reschedule(client, Stop::Exhausted),
            _ => self.clients.put(client),
        }
        true
    }

    /// Puts back a client that has had its turn, in the queue that it belongs in now.
    #[inline]
    pub(super) fn reschedule(&mut self, mut client: Box<Client>, stop: Stop) {
        let has_more = self.clients.collect_missed(&mut client);
        client.stage = match stop {
            _ if !client.can_run() => Stage::Idle,
            Stop::Needs(shards) => {
                self.holds.add_client(client.socket, shards);
                Stage::AwaitingHold
            }
            Stop::Exhausted if !has_more => Stage::Idle,
            Stop::Exhausted | Stop::Yielded => {
                self.ready.push_back(client.socket);
                Stage::Ready
            }
        };
        if client.stage == Stage::Idle {
            // Every other wait may end only once the client has sent all that it has.
            let awaits_disk = matches!(client.wait, Some(Wait::Disk));
            if !awaits_disk && std::mem::take(&mut client.receive_paused) {
                self.ring.resume_receive(client.socket);
            }
            // One that has only stopped sending may still be reading its replies.
            let is_owed_more = client.is_stalled() || matches!(client.wait, Some(Wait::Answer));
            client.closing |= client.at_end && !is_owed_more && !self.awaits_room(&client);
        }
        if client.closing {
            // Other clients run before it is closed, and it must not take what they push.
            self.stop_waiting(&mut client);
        }
        if client.closing || !client.reply.is_empty() {
            self.queue_flush(&mut client);
        }
        self.clients.put(client);
    }

    /// Lets a client that was waiting run again.
    pub fn wake(&mut self, client: &mut Client) {
        (client.wait, client.last_busy) = (None, self.now);
        if client.stage == Stage::Idle {
            client.stage = Stage::Ready;
            self.ready.push_back(client.socket);
        }
        self.queue_flush(client);
    }

    /// Closes a client of this core at once. The running one closes after its reply.
    pub fn close_client(&mut self, id: ClientId) {
        if let Some(socket) = self.clients.socket_of(id) {
            self.close(socket);
        }
    }

    pub(super) fn close(&mut self, socket: SocketId) {
        let Some(mut client) = self.clients.take(socket) else {
            return self.clients.missed(socket).into_iter().for_each(|missed| missed.killed = true);
        };
        if client.peer == Peer::Upstream && client.stage == Stage::InRound {
            // The link is only over once the log's end is final.
            client.closing = true;
            return self.clients.put(client);
        }
        self.ring.close(socket);
        self.forget(client);
    }

    /// Drops a client that has been taken out, and whose socket is being closed.
    pub(super) fn forget(&mut self, mut client: Box<Client>) {
        self.clients.slots[client.socket.index()] = Slot::Empty;
        self.clients.sockets.remove(&client.id());
        self.shared.connected_clients.fetch_sub(1, Relaxed);
        self.rules.client_memory.fetch_sub(client.accounted, Relaxed);
        self.stop_waiting(&mut client);
        self.unsubscribe_all(&mut client);
        if client.peer == Peer::Upstream {
            self.upstream_closed(&client);
        }
        hooks::client_closed(self, &mut client);
    }

    /// Once a second: closes the clients that have been idle too long, and frees quiet buffers.
    pub(super) fn tend_clients(&mut self) {
        let timeout = self.rules.settings().timeout as i64 * 1000;
        let (mut idle, on_replicas) = (Vec::new(), self.safe_on_replicas());
        for slot in &mut self.clients.slots {
            let Slot::Here(client) = slot else { continue };
            // A soft limit runs out whether or not more output comes.
            if client.over_soft_limit_since.is_some()
                && !std::mem::replace(&mut client.flush_queued, true)
            {
                self.to_flush.push(client.socket);
            }
            let quiet = self.now - client.last_heard;
            if quiet > 2000 {
                client.trim_buffers();
            }
            let expects = client.wait.is_some()
                || client.is_fed()
                || client.stage != Stage::Idle
                || !client.held.is_empty();
            let unsent = self.ring.unsent(client.socket);
            if expects | (std::mem::replace(&mut client.last_unsent, unsent) != unsent) {
                client.last_busy = self.now;
            }
            let is_idle = quiet.min(self.now - client.last_busy) > timeout;
            let has_left = client.has_left_its_replies(on_replicas, self.now);
            if timeout > 0 && is_idle && client.peer == Peer::Normal || has_left {
                idle.push(client.socket);
            }
        }
        idle.into_iter().for_each(|socket| self.close(socket));
    }
}
