//! Sending: queueing, each turn's batch, and what follows a send that fell short.

use std::time::Duration;
use std::{io, mem};

use bytes::Bytes;

use super::{Event, Pending, Ring, Timer};
use crate::memory::TransitVec;
use crate::net::SocketId;
use crate::net::socket::Output;
use crate::resp::{Reply, Segment};

/// io_uring ends every poll at once on a socket whose peer has shut down its sending side. Such a
/// socket is tried at this interval while it is full, since polling it would spin.
const HALF_CLOSED_RETRY: Duration = Duration::from_millis(5);

impl Ring {
    /// Queues the content of `data`, and leaves in its place an empty buffer, often a used one.
    pub(crate) fn send_buffer(&mut self, id: SocketId, data: &mut TransitVec) {
        match self.sockets.open_mut(id) {
            Some(connection) if connection.output != Output::Ended && !data.is_empty() => {
                connection.outbox.push(data, &mut self.spares);
                self.schedule(id);
            }
            _ => data.clear(),
        }
    }

    /// Queues the content of `data`, and leaves it empty.
    pub fn send(&mut self, id: SocketId, data: &mut Vec<u8>) {
        let mut buffer = self.spares.take();
        buffer.extend_from_slice(data);
        data.clear();
        self.send_buffer(id, &mut buffer);
        self.spares.give(buffer);
    }

    /// Queues replies, and leaves `reply` empty.
    #[inline]
    pub(crate) fn send_reply(&mut self, id: SocketId, reply: &mut Reply) {
        reply.drain(|segment| match segment {
            Segment::Owned(buffer) => self.send_buffer(id, buffer),
            Segment::Shared(bytes) => self.send_bytes(id, bytes),
        });
    }

    /// Queues shared bytes without copying them, in order with [`Ring::send`].
    pub fn send_bytes(&mut self, id: SocketId, data: Bytes) {
        if let Some(connection) = self.sockets.open_mut(id)
            && connection.output != Output::Ended
        {
            connection.outbox.push_shared(data);
            self.schedule(id);
        }
    }

    /// How many queued bytes the kernel has not taken yet.
    pub fn unsent(&self, id: SocketId) -> usize {
        let open = self.sockets.connection(id).filter(|connection| !connection.lingering);
        open.map_or(0, |connection| connection.unsent())
    }

    /// Asks for one [`Event::Drained`] when nothing is left to send, which may be at once. A
    /// connection that breaks has nothing left.
    pub fn notify_drained(&mut self, id: SocketId) {
        let Some(connection) = self.sockets.open_mut(id) else { return };
        connection.wants_drained = true;
        if connection.unsent() == 0 {
            self.pending.push_back(Pending::Drained(id));
        }
    }

    pub(super) fn report_drained(&mut self, id: SocketId) -> Option<Event> {
        let connection = self.sockets.open_mut(id)?;
        // If more was queued meanwhile, the request stands until that has gone too.
        (connection.unsent() == 0 && mem::take(&mut connection.wants_drained))
            .then_some(Event::Drained(id))
    }

    pub(super) fn schedule(&mut self, id: SocketId) {
        if let Some(connection) = self.sockets.connection_mut(id)
            && connection.output == Output::Idle
        {
            connection.output = Output::Scheduled;
            self.scheduled.push(id);
        }
    }

    /// Encrypts for the scheduled sockets, and keeps those with something to send. Returns whether
    /// the success of one calls for more work. Success is silent, so then the turn must not sleep.
    pub(super) fn prepare_sends(&mut self) -> bool {
        let mut follow_up = false;
        let mut scheduled = mem::take(&mut self.scheduled);
        scheduled.retain(|&id| {
            let Some(connection) = self.sockets.connection_mut(id) else { return false };
            if connection.output != Output::Scheduled {
                return false;
            }
            if let Some(tls) = &mut connection.tls {
                if let Err(error) =
                    tls.encrypt(&mut connection.outbox, connection.lingering, &mut self.spares)
                {
                    self.fail(id, error);
                    return false;
                }
                follow_up |= !tls.is_handshaking() && !connection.outbox.is_empty();
            }
            if connection.wire().is_empty() {
                self.after_sending(id);
                return false;
            }
            follow_up |= connection.wants_drained || connection.lingering;
            true
        });
        debug_assert!(self.scheduled.is_empty(), "an empty wire schedules nothing");
        self.scheduled = scheduled;
        follow_up
    }

    /// Accounts for this turn's sends, all of which are over.
    pub(super) fn settle_sends(&mut self) {
        let mut attempts = mem::take(&mut self.attempts);
        for attempt in attempts.drain(..) {
            let id = attempt.id;
            let Some(connection) = self.sockets.connection_mut(id) else { continue };
            let taken = match connection.fell_short.take() {
                None => attempt.len,
                Some(Ok(taken)) => taken as usize,
                Some(Err(error)) if error.kind() == io::ErrorKind::WouldBlock => 0,
                Some(Err(error)) => {
                    self.fail(id, error);
                    continue;
                }
            };
            self.sent += taken as u64;
            if connection.output == Output::Ended {
                continue;
            }
            connection.progressed |= connection.lingering && taken > 0;
            connection.wire_mut().consume(taken, &mut self.spares);
            if taken < attempt.len {
                connection.output = Output::Blocked;
                self.uring.poll_writable(id, connection.fd());
            } else {
                self.after_sending(id);
            }
        }
        self.attempts = attempts;
    }

    /// Decides what is next for a socket that has taken all that it was offered.
    fn after_sending(&mut self, id: SocketId) {
        let Some(connection) = self.sockets.connection_mut(id) else { return };
        connection.output = Output::Idle;
        let more = match &connection.tls {
            Some(tls) => tls.has_output(&connection.outbox, connection.lingering),
            None => !connection.outbox.is_empty(),
        };
        if more {
            self.schedule(id);
        } else if connection.unsent() > 0 {
            // The rest waits for the TLS handshake.
        } else if connection.lingering {
            self.finish_sending(id);
        } else if connection.wants_drained {
            self.pending.push_back(Pending::Drained(id));
        }
    }

    pub(super) fn on_writable(&mut self, id: SocketId, result: io::Result<u32>) {
        const READY: u32 = (libc::POLLOUT | libc::POLLERR | libc::POLLHUP) as u32;
        let Some(connection) = self.sockets.connection_mut(id) else { return };
        match (connection.output, result) {
            (Output::Connecting | Output::Blocked, Err(error)) => self.fail(id, error),
            (Output::Connecting, Ok(_)) => self.on_connect_ended(id),
            (Output::Blocked, Ok(events)) if events & READY != 0 => self.unblock(id),
            (Output::Blocked, Ok(_)) => {
                connection.output = Output::Deferred;
                self.set_timer(Timer::Send, id, HALF_CLOSED_RETRY);
            }
            _ => {}
        }
    }

    pub(super) fn unblock(&mut self, id: SocketId) {
        if let Some(connection) = self.sockets.connection_mut(id)
            && matches!(connection.output, Output::Blocked | Output::Deferred)
        {
            connection.output = Output::Idle;
            self.schedule(id);
        }
    }
}
