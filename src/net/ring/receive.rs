//! Receiving: arming, back-pressure, sharing an empty pool fairly, and decrypting.

use std::io;

use super::{Chunk, Event, Pending, Place, Ring};
use crate::net::SocketId;
use crate::net::pool::Lease;
use crate::net::socket::{Input, Output};
use crate::net::uring::Op;

/// How many starved sockets try again in one turn. More would mostly find the pool empty again.
const RETRIES_PER_TURN: usize = 128;

impl Ring {
    /// Stops reading, so that TCP holds the peer back. Chunks that were already received are still
    /// delivered. The end of the input is not noticed until reading resumes.
    pub fn pause_receive(&mut self, id: SocketId) {
        let Some(connection) = self.sockets.open_mut(id) else { return };
        connection.paused = true;
        if connection.input == Input::Armed {
            connection.input = Input::Cancelling;
            self.uring.cancel(Op::Receive, id);
        }
    }

    pub fn resume_receive(&mut self, id: SocketId) {
        if let Some(connection) = self.sockets.open_mut(id) {
            connection.paused = false;
            self.arm_receive(id);
        }
    }

    pub(super) fn arm_receive(&mut self, id: SocketId) {
        let Some(connection) = self.sockets.connection_mut(id) else { return };
        if connection.input == Input::Idle
            && !connection.paused
            && connection.output != Output::Connecting
        {
            connection.input = Input::Armed;
            self.uring.receive(id, connection.fd());
        }
    }

    pub(super) fn feed_starved(&mut self) {
        for _ in 0..RETRIES_PER_TURN {
            let Some(id) = self.starved.pop_front() else { return };
            if let Some(connection) = self.sockets.connection_mut(id)
                && connection.input == Input::Starved
            {
                connection.input = Input::Idle;
                self.arm_receive(id);
            }
        }
    }

    pub(super) fn on_received(
        &mut self,
        id: SocketId,
        result: io::Result<Option<Lease>>,
        more: bool,
    ) {
        // Even a closed socket's lease waits in line, because leases are returned in order.
        let outcome = result.map(|lease| {
            let Some(lease) = lease else { return false };
            self.received += lease.range.len() as u64;
            self.pending.push_back(Pending::Received(id, lease));
            true
        });
        let Some(connection) = self.sockets.connection_mut(id) else { return };
        if matches!(outcome, Ok(true)) {
            connection.fed_in = self.turns;
        }
        if more || connection.input == Input::Ended {
            return;
        }
        connection.input = Input::Idle;
        match outcome {
            Ok(true) => self.arm_receive(id),
            Ok(false) if connection.lingering && connection.output == Output::Ended => {
                self.discard(id)
            }
            Ok(false) => {
                connection.input = Input::Ended;
                self.pending.push_back(Pending::Closed(id, None));
            }
            Err(error) => match error.raw_os_error() {
                Some(libc::ENOBUFS) => {
                    connection.input = Input::Starved;
                    if connection.fed_in == self.turns {
                        self.sated.push(id);
                    } else {
                        self.starved.push_back(id);
                    }
                }
                Some(libc::ECANCELED | libc::EINTR | libc::EAGAIN) => self.arm_receive(id),
                _ => self.fail(id, error),
            },
        }
    }

    /// Turns received bytes into an event, unless nobody wants them or they are TLS's own.
    pub(super) fn deliver(&mut self, id: SocketId, lease: Lease) -> Option<Event> {
        match self.sockets.connection(id) {
            Some(connection) if connection.closed_reported => {}
            Some(connection) if connection.tls.is_some() => self.decrypt(id, &lease),
            Some(connection) if !connection.lingering => {
                let chunk = Chunk(Place::Pool(lease.range.clone()));
                self.lent = Some(lease);
                return Some(Event::Received(id, chunk));
            }
            _ => {}
        }
        self.uring.release(lease);
        None
    }

    /// Feeds a TLS session. What comes of it goes to the head of the line, last thing first.
    fn decrypt(&mut self, id: SocketId, lease: &Lease) {
        let Some(connection) = self.sockets.connection_mut(id) else { return };
        let Some(tls) = &mut connection.tls else { return };
        let was_connecting = tls.is_connecting();
        self.decrypted.clear();
        let outcome =
            tls.decrypt(self.uring.pool().bytes(lease.range.clone()), &mut self.decrypted);
        let connected = was_connecting && outcome.is_ok() && !tls.is_connecting();
        let has_output = tls.wants_write() || !connection.outbox.is_empty();
        match outcome {
            Ok(peer_closed) => {
                if peer_closed {
                    self.pending.push_front(Pending::Closed(id, None));
                }
                if has_output {
                    self.schedule(id);
                }
            }
            Err(error) => {
                tls.send_alert(&connection.socket);
                // The cause must come before an end of input that is already in line.
                let copy = io::Error::new(error.kind(), error.to_string());
                self.pending.push_front(Pending::Closed(id, Some(copy)));
                self.fail(id, error);
            }
        }
        if !self.decrypted.is_empty() {
            self.pending.push_front(Pending::Decrypted(id));
        }
        if connected {
            self.pending.push_front(Pending::Connected(id));
        }
    }
}
