//! A core's clients: finding them, taking them out to run, and their end.

use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashMap;

use super::client::{Client, Stage};
use super::session::Modes;
use super::{Connections, Event, Stop};
use crate::command::{Caller, ClientId};
use crate::memory::TransitVec;
use crate::net::{Address, SocketId};
use crate::server::policy::Peer;
use crate::store::DbIndex;

/// After so long without a request, a client's buffers are given back.
const QUIET_MILLIS: i64 = 2000;

#[derive(Default)]
enum Slot {
    #[default]
    Empty,
    Here(Box<Client>),
    /// Taken out to run. A busy script polls the sockets meanwhile, so things can happen to it.
    Away(SocketId, Option<Box<Missed>>),
}

#[derive(Default)]
pub(super) struct Missed {
    pub input: TransitVec,
    pub ended: bool,
    pub killed: bool,
}

#[derive(Default)]
pub(super) struct Table {
    /// By [`SocketId::index`].
    slots: Vec<Slot>,
    sockets: HashMap<ClientId, SocketId>,
}

impl Table {
    #[inline]
    pub(super) fn get_mut(&mut self, socket: SocketId) -> Option<&mut Client> {
        match self.slots.get_mut(socket.index())? {
            Slot::Here(client) if client.socket == socket => Some(client),
            _ => None,
        }
    }

    pub(super) fn is_away(&self, socket: SocketId) -> bool {
        matches!(self.slots.get(socket.index()), Some(Slot::Away(away, _)) if *away == socket)
    }

    #[inline]
    pub(super) fn take(&mut self, socket: SocketId) -> Option<Box<Client>> {
        self.get_mut(socket)?;
        match std::mem::replace(&mut self.slots[socket.index()], Slot::Away(socket, None)) {
            Slot::Here(client) => Some(client),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn put(&mut self, mut client: Box<Client>) {
        self.collect_missed(&mut client);
        let index = client.socket.index();
        self.slots[index] = Slot::Here(client);
    }

    /// Returns whether anything happened to the client while it was away.
    #[inline]
    pub(crate) fn collect_missed(&mut self, client: &mut Client) -> bool {
        let Slot::Away(_, missed) = &mut self.slots[client.socket.index()] else { return false };
        let Some(missed) = missed.take() else { return false };
        client.input.extend(&missed.input);
        client.receive_paused |= !missed.input.is_empty();
        client.at_end |= missed.ended;
        client.closing |= missed.killed;
        true
    }

    /// Where to note what happens to a client that is away.
    pub(crate) fn missed(&mut self, socket: SocketId) -> Option<&mut Missed> {
        match self.slots.get_mut(socket.index())? {
            Slot::Away(away, missed) if *away == socket => Some(missed.get_or_insert_default()),
            _ => None,
        }
    }
}

impl Connections {
    /// The caller has counted it as connected.
    pub(super) fn add(&mut self, client: Box<Client>) {
        let slots = &mut self.table.slots;
        slots.resize_with(slots.len().max(client.socket.index() + 1), Slot::default);
        self.table.sockets.insert(client.id(), client.socket);
        client.session.publish_identity(&self.rules);
        self.reschedule(client, Stop::Yielded);
    }

    /// A client that applies a replication stream, and is in no table.
    pub(crate) fn new_upstream(
        &self,
        socket: SocketId,
        address: Address,
        db: DbIndex,
    ) -> Box<Client> {
        let mut id = self.shared.new_client_id();
        while id.core(self.shared.stats.len()) != self.core {
            id = self.shared.new_client_id();
        }
        let mut client = Client::new(id, socket, address, self.now);
        client.session.peer = Peer::Upstream;
        client.session.caller = Caller { id, replays: true, ..Caller::default() };
        client.session.db = db;
        client
    }

    pub(crate) fn add_upstream(&mut self, client: Box<Client>) {
        self.shared.connected.fetch_add(1, Relaxed);
        self.add(client);
    }

    /// All but the one that is running.
    pub(crate) fn clients(&self) -> impl Iterator<Item = &Client> {
        self.table.slots.iter().filter_map(|slot| match slot {
            Slot::Here(client) => Some(&**client),
            _ => None,
        })
    }

    #[inline]
    pub(crate) fn client(&self, socket: SocketId) -> Option<&Client> {
        match self.table.slots.get(socket.index())? {
            Slot::Here(client) if client.socket == socket => Some(client),
            _ => None,
        }
    }

    /// Takes a client out to run. It must go back through [`Connections::reschedule`] or
    /// [`Connections::put_in_round`].
    #[inline]
    pub(crate) fn take(&mut self, socket: SocketId) -> Option<Box<Client>> {
        self.table.take(socket)
    }

    /// Runs `work` on a client of this core, unless it is gone or is the one that is running.
    pub(crate) fn with_client<T>(
        &mut self,
        id: ClientId,
        work: impl FnOnce(&mut Self, &mut Client) -> T,
    ) -> Option<T> {
        self.with_socket(*self.table.sockets.get(&id)?, work)
    }

    #[inline]
    pub(crate) fn with_socket<T>(
        &mut self,
        socket: SocketId,
        work: impl FnOnce(&mut Self, &mut Client) -> T,
    ) -> Option<T> {
        let mut client = self.table.take(socket)?;
        let result = work(self, &mut client);
        self.table.put(client);
        Some(result)
    }

    /// Runs `work` on all but the one that is running.
    pub(super) fn for_each_client(&mut self, mut work: impl FnMut(&mut Self, &mut Client)) {
        for index in 0..self.table.slots.len() {
            if let Slot::Here(client) = &self.table.slots[index] {
                self.with_socket(client.socket, &mut work);
            }
        }
    }

    /// Closes a client of this core at once. The running one closes after its reply.
    pub(crate) fn close_client(&mut self, id: ClientId) {
        if let Some(&socket) = self.table.sockets.get(&id) {
            self.close(socket);
        }
    }

    pub(super) fn close(&mut self, socket: SocketId) {
        let Some(mut client) = self.table.take(socket) else {
            if let Some(missed) = self.table.missed(socket) {
                missed.killed = true;
            }
            return;
        };
        if client.session.peer == Peer::Upstream && client.stage == Stage::InRound {
            // The link is only over once the log's end is final.
            client.closing = true;
            return self.table.put(client);
        }
        self.ring.close(socket);
        self.forget(client);
    }

    /// Drops a client that has been taken out, and whose socket is being closed.
    pub(super) fn forget(&mut self, mut client: Box<Client>) {
        let id = client.id();
        self.table.slots[client.socket.index()] = Slot::Empty;
        self.table.sockets.remove(&id);
        self.shared.connected.fetch_sub(1, Relaxed);
        self.shared.memory.fetch_sub(client.accounted, Relaxed);
        self.stop_waiting(&mut client);
        client.session.unsubscribe_all(&self.rules);
        self.rules.env.records().identities.remove(&id);
        self.reset_modes(&mut client);
        if client.session.modes.is_redirect {
            self.rules.env.trackers.write().lose_redirect(id);
        }
        self.events.push_back(Event::Closed(id, client.session.peer));
    }

    /// Turns off all that `CLIENT` and `MONITOR` have turned on.
    pub(crate) fn reset_modes(&mut self, client: &mut Client) {
        self.stop_tracking(client);
        let modes = &mut client.session.modes;
        let was_monitor = modes.monitors;
        *modes = Modes { is_redirect: modes.is_redirect, ..Modes::default() };
        client.session.caller.no_touch = false;
        if was_monitor {
            self.events.push_back(Event::StoppedMonitoring(client.id()));
        }
    }

    pub(crate) fn stop_tracking(&mut self, client: &mut Client) {
        if client.session.modes.tracking.take().is_some() {
            client.session.set_caching(false);
            let mut trackers = self.rules.env.trackers.write();
            trackers.remove(client.id());
            if trackers.client_count() == 0 {
                self.events.push_back(Event::NobodyTracks);
            }
        }
    }

    /// Closes the clients that have lost their access.
    pub(super) fn review_users(&mut self) {
        let version = self.rules.users.version;
        if std::mem::replace(&mut self.reviewed_users, version) == version {
            return;
        }
        // One that has deleted its own user is closing already, and still gets its reply.
        let lost =
            self.clients().filter(|it| !it.closing && it.session.has_lost_access(&self.rules));
        for socket in lost.map(Client::socket).collect::<Vec<_>>() {
            self.close(socket);
        }
    }

    /// Once a second: closes the clients that have been idle too long, and frees quiet buffers.
    pub(crate) fn tend_clients(&mut self) {
        let mut gone = Vec::new();
        self.for_each_client(|conns, client| {
            conns.review_soft_limit(client);
            if conns.now - client.last_heard > QUIET_MILLIS {
                client.trim_buffers();
            }
            if conns.has_timed_out(client) || conns.has_left_its_replies(client) {
                gone.push(client.socket);
            }
        });
        for socket in gone {
            self.close(socket);
        }
    }

    fn has_timed_out(&self, client: &mut Client) -> bool {
        let is_reading = client.output.note_unsent(self.ring.unsent(client.socket));
        let expects = client.wait.is_some()
            || client.session.is_fed()
            || client.stage != Stage::Idle
            || !client.output.held.is_empty();
        if is_reading || expects {
            client.last_busy = self.now;
        }
        let timeout = self.rules.settings().timeout as i64 * 1000;
        let idle = self.now - client.last_heard.max(client.last_busy);
        timeout > 0 && idle > timeout && client.session.peer == Peer::Normal
    }
}
