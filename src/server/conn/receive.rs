//! Taking in what clients send, and keeping those with something to run in line.

use std::io;

use super::Connections;
use super::client::{Client, Stage, Wait};
use crate::net::{Chunk, Event, SocketId};
use crate::server::policy::Peer;
use crate::store::ShardSet;

/// With this much input that it has not got round to, a core stops reading from a client.
const INPUT_HIGH_WATER: usize = 4 << 20;

/// What may be buffered for a client that has not authenticated, in each direction.
pub(super) const UNAUTHENTICATED_BUFFER: usize = 1 << 20;

/// Why a client stopped running.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    /// It has no whole request left, or it waits, or it is closing.
    Exhausted,
    /// It has more to run.
    Yielded,
    /// Its next command needs a lease of these shards; of any one, if the set is empty.
    Needs(ShardSet),
}

impl Connections {
    /// Returns whether the event was a client's.
    #[inline]
    pub(crate) fn take_socket_event(&mut self, event: &Event) -> bool {
        match event {
            Event::Received(socket, chunk) => self.receive(*socket, chunk),
            Event::Closed(socket, error) => self.end_of_input(*socket, error.as_ref()),
            Event::Drained(socket) => self.drained(*socket),
            _ => false,
        }
    }

    #[inline]
    fn receive(&mut self, socket: SocketId, chunk: &Chunk) -> bool {
        let Some(client) = self.table.get_mut(socket) else {
            let Some(missed) = self.table.missed(socket) else { return false };
            missed.input.extend_from_slice(self.ring.bytes(chunk));
            // Its own script is running, for who knows how long.
            self.ring.pause_receive(socket);
            return true;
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
        if self.rules.env.client_memory_limit.is_some() {
            self.with_socket(socket, Self::account_for);
        }
        true
    }

    /// Gives a client input that has come by another way than its socket.
    pub(crate) fn feed(&mut self, client: &mut Client, input: &[u8]) {
        client.input.extend(input);
        client.last_heard = self.now;
        self.wake(client);
    }

    fn limit_input(&mut self, socket: SocketId) {
        let Some(client) = self.table.get_mut(socket) else { return };
        let session = &client.session;
        let queued = session.transaction.as_ref().map_or(0, |transaction| transaction.size());
        let unread = client.input.unread().len();
        let is_stranger = session.needs_authentication(&self.rules);
        let high_water = if is_stranger { UNAUTHENTICATED_BUFFER } else { INPUT_HIGH_WATER };
        let limit = match session.peer {
            Peer::Upstream => usize::MAX,
            // One that is about to run may have `AUTH` at the head of its input.
            _ if is_stranger && client.stage == Stage::Idle => UNAUTHENTICATED_BUFFER,
            _ => self.rules.settings().client_query_buffer_limit,
        };
        let is_behind = client.stage != Stage::Idle
            || session.peer == Peer::Upstream && client.wait.is_some()
            || matches!(client.wait, Some(Wait::Disk));
        if unread + queued > limit {
            tracing::warn!(
                "Closing client {} ({}): its query buffer is over {limit} bytes",
                client.id(),
                session.address
            );
            self.counters.closed_for_input += 1;
            self.close(socket);
        } else if unread > high_water && is_behind && !client.receive_paused {
            // One that waits is still read from: it may not read replies until it has sent all.
            client.receive_paused = true;
            self.ring.pause_receive(socket);
        }
    }

    fn end_of_input(&mut self, socket: SocketId, error: Option<&io::Error>) -> bool {
        let Some(mut client) = self.table.take(socket) else {
            let Some(missed) = self.table.missed(socket) else { return false };
            missed.ended = true;
            return true;
        };
        client.at_end = true;
        if let Some(error) = error {
            // A failed TLS handshake, for one, shows nowhere else.
            tracing::debug!("Lost client {}: {error}", client.session.address);
            client.closing |= client.is_stalled();
        }
        if client.stage == Stage::Idle {
            self.reschedule(client, Stop::Exhausted);
        } else {
            self.table.put(client);
        }
        true
    }

    /// How many clients may have something to run.
    #[inline]
    pub(crate) fn ready_count(&self) -> usize {
        self.ready.len()
    }

    /// Takes out the first of them, unless it has gone since.
    #[inline]
    pub(crate) fn take_ready(&mut self) -> Option<Box<Client>> {
        self.table.take(self.ready.pop_front()?)
    }

    /// Passes all of them on, to wait for a lease.
    #[inline]
    pub(crate) fn drain_ready(&mut self, mut each: impl FnMut(SocketId)) {
        while let Some(socket) = self.ready.pop_front() {
            if let Some(client) = self.table.get_mut(socket) {
                client.stage = Stage::AwaitingLease;
                each(socket);
            }
        }
    }

    /// Takes a client back from its round or its wait for a lease.
    pub(crate) fn make_ready(&mut self, socket: SocketId) {
        if let Some(client) = self.table.get_mut(socket) {
            client.stage = Stage::Ready;
            self.ready.push_back(socket);
        }
    }

    /// Puts back a client whose commands wait for a round to retire.
    #[inline]
    pub(crate) fn put_in_round(&mut self, mut client: Box<Client>) {
        client.stage = Stage::InRound;
        self.table.put(client);
    }

    /// Puts back a client that has had its turn. Returns its new stage: the caller keeps the queue
    /// of those that await a lease.
    #[inline]
    pub(crate) fn reschedule(&mut self, mut client: Box<Client>, stop: Stop) -> Stage {
        let has_more = self.table.collect_missed(&mut client);
        let stage = match stop {
            _ if !client.can_run() => Stage::Idle,
            Stop::Needs(_) => Stage::AwaitingLease,
            Stop::Exhausted if !has_more => Stage::Idle,
            Stop::Exhausted | Stop::Yielded => {
                self.ready.push_back(client.socket);
                Stage::Ready
            }
        };
        client.stage = stage;
        if stage == Stage::Idle {
            // Every other wait may end only once the client has sent all that it has.
            let awaits_disk = matches!(client.wait, Some(Wait::Disk));
            if !awaits_disk && std::mem::take(&mut client.receive_paused) {
                self.ring.resume_receive(client.socket);
            }
            // One that has only stopped sending may still be reading its replies.
            let is_owed_more =
                client.is_stalled() || matches!(client.wait, Some(Wait::Answer | Wait::Room));
            client.closing |= client.at_end && !is_owed_more;
        }
        if client.closing {
            // Other clients run before it is closed, and it must not take what they push.
            self.stop_waiting(&mut client);
        }
        if client.closing || !client.reply.is_empty() {
            self.queue_flush(&mut client);
        }
        self.table.put(client);
        stage
    }

    /// Lets a client that was waiting run again.
    pub(super) fn wake(&mut self, client: &mut Client) {
        client.wait = None;
        client.last_busy = self.now;
        if client.stage == Stage::Idle {
            client.stage = Stage::Ready;
            self.ready.push_back(client.socket);
        }
        self.queue_flush(client);
    }
}
