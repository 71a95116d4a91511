//! How sockets enter and leave a ring.

use std::io;
use std::net::{Shutdown, SocketAddr};
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;

use socket2::{Domain, Socket, TcpKeepalive, Type};

use super::{Event, Pending, Ring, Timer};
use crate::net::outbox::Outbox;
use crate::net::socket::{Connection, Entry, Input, Output};
use crate::net::uring::{Op, Uring};
use crate::net::{Accepted, Address, Listener, SocketId, TlsAcceptor, TlsConnector};

/// How long a listener rests after a failure, such as having no descriptor to accept into.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);
/// A closed connection is given up after sending nothing for a whole period of this length.
const LINGER: Duration = Duration::from_secs(10);
/// The most seconds that Linux takes for a keep-alive time.
const MAX_KEEPALIVE: u32 = 32_767;

impl Ring {
    /// Starts accepting. Each connection is reported as [`Event::Accepted`].
    pub fn listen(&mut self, listener: Listener) -> SocketId {
        let id = self.sockets.insert(Entry::Listener(listener));
        self.arm_accept(id);
        id
    }

    /// Takes on a connection that any ring accepted. `keepalive_secs` of 0 sends no probes.
    pub fn adopt(
        &mut self,
        accepted: Accepted,
        tls: Option<&TlsAcceptor>,
        keepalive_secs: u32,
    ) -> SocketId {
        if accepted.local.tcp().is_some() {
            // These fail only on a dead connection, which its first receive reports.
            let _ = accepted.socket.set_tcp_nodelay(true);
            if keepalive_secs > 0 {
                let _ = accepted.socket.set_tcp_keepalive(&keepalive(keepalive_secs));
            }
        }
        let (session, error) = match tls.map(TlsAcceptor::session).transpose() {
            Ok(session) => (session, None),
            Err(error) => (None, Some(error)),
        };
        let id = self.sockets.insert(Entry::Connection(Connection::new(
            accepted.socket,
            session,
            Output::Idle,
        )));
        match error {
            None => self.arm_receive(id),
            Some(error) => self.fail(id, error),
        }
        id
    }

    /// Starts connecting; [`Event::Connected`] or [`Event::Closed`] follows. Sends may be queued at
    /// once. The name beside the connector is the server's, for SNI.
    pub fn connect(
        &mut self,
        address: SocketAddr,
        tls: Option<(&TlsConnector, &str)>,
    ) -> io::Result<SocketId> {
        let session =
            tls.map(|(connector, name)| connector.session(name, address.ip())).transpose()?;
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        socket.set_tcp_nodelay(true)?;
        match socket.connect(&address.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => return Err(error),
            _ => {}
        }
        let fd = socket.as_raw_fd();
        let id = self.sockets.insert(Entry::Connection(Connection::new(
            socket,
            session,
            Output::Connecting,
        )));
        self.uring.poll_writable(id, fd);
        Ok(id)
    }

    /// A connection's file descriptor, for display.
    pub(crate) fn descriptor(&self, id: SocketId) -> Option<i32> {
        self.sockets.connection(id).map(|connection| connection.fd())
    }

    /// This end of the socket.
    pub fn local_address(&self, id: SocketId) -> Option<Address> {
        match self.sockets.get(id)? {
            Entry::Listener(listener) => Some(listener.local_addr()),
            Entry::Connection(connection) if connection.lingering => None,
            Entry::Connection(connection) => Address::of(&connection.socket.local_addr().ok()?),
        }
    }

    /// Closes the socket and drops what it has not sent. A listener's port is free on return; a
    /// connection's peer finds out in the next turn.
    pub fn close(&mut self, id: SocketId) {
        if !self.sockets.connection(id).is_some_and(|connection| connection.lingering) {
            self.discard(id);
        }
    }

    /// Closes the socket for its owner, while the ring goes on sending what is queued.
    ///
    /// Closing over unread input would reset the connection and destroy replies on their way. So
    /// the ring then shuts down its own side, and drops input until the peer closes too.
    pub fn close_after_sending(&mut self, id: SocketId) {
        let Some(connection) = self.sockets.open_mut(id) else { return self.close(id) };
        if connection.output == Output::Ended {
            return self.discard(id);
        }
        connection.lingering = true;
        connection.paused = false;
        self.set_timer(Timer::Linger, id, LINGER);
        self.arm_receive(id);
        self.schedule(id);
    }

    pub(super) fn arm_accept(&mut self, id: SocketId) {
        if let Some(listener) = self.sockets.listener(id) {
            self.uring.accept(id, listener.socket.as_raw_fd());
        }
    }

    pub(super) fn on_accepted(&mut self, id: SocketId, result: io::Result<OwnedFd>, more: bool) {
        let Some(listener) = self.sockets.listener(id) else { return };
        // An aborted connection is that peer's failure and not the listener's.
        let healthy = result
            .as_ref()
            .err()
            .is_none_or(|error| error.kind() == io::ErrorKind::ConnectionAborted);
        if let Some(accepted) = result.ok().and_then(|fd| listener.identify(fd)) {
            self.pending.push_back(Pending::Accepted(id, Box::new(accepted)));
        }
        match (more, healthy) {
            (true, _) => {}
            (false, true) => self.arm_accept(id),
            (false, false) => self.set_timer(Timer::Accept, id, ACCEPT_BACKOFF),
        }
    }

    pub(super) fn on_connect_ended(&mut self, id: SocketId) {
        let Some(connection) = self.sockets.connection_mut(id) else { return };
        connection.output = Output::Idle;
        if let Ok(Some(error)) | Err(error) = connection.socket.take_error() {
            return self.fail(id, error);
        }
        if connection.tls.is_none() {
            self.pending.push_back(Pending::Connected(id));
        }
        self.arm_receive(id);
        self.schedule(id);
    }

    /// Ends both directions of a connection that has broken.
    pub(super) fn fail(&mut self, id: SocketId, error: io::Error) {
        let Some(connection) = self.sockets.connection_mut(id) else { return };
        if connection.lingering {
            return self.discard(id);
        }
        Self::cancel_operations(&mut self.uring, id, connection);
        connection.input = Input::Ended;
        connection.output = Output::Ended;
        connection.outbox = Outbox::default();
        *connection.wire_mut() = Outbox::default();
        self.pending.push_back(Pending::Closed(id, Some(error)));
        if connection.wants_drained {
            self.pending.push_back(Pending::Drained(id));
        }
    }

    /// Reports the end of the input. It comes after every chunk, so TLS has seen all that there is.
    pub(super) fn report_closed(
        &mut self,
        id: SocketId,
        error: Option<io::Error>,
    ) -> Option<Event> {
        let connection = self.sockets.connection_mut(id)?;
        if error.is_none() && connection.is_handshaking() && connection.output != Output::Ended {
            let cause = "the peer closed the connection during the TLS handshake";
            self.fail(id, io::Error::new(io::ErrorKind::UnexpectedEof, cause));
            return None;
        }
        if connection.lingering || connection.closed_reported {
            return None;
        }
        connection.closed_reported = true;
        Some(Event::Closed(id, error))
    }

    /// Shuts down the sending side of a lingering connection that has sent everything.
    pub(super) fn finish_sending(&mut self, id: SocketId) {
        let Some(connection) = self.sockets.connection_mut(id) else { return };
        connection.output = Output::Ended;
        if connection.input == Input::Ended || connection.socket.shutdown(Shutdown::Write).is_err()
        {
            self.discard(id);
        }
    }

    pub(super) fn on_linger_timer(&mut self, id: SocketId) {
        match self.sockets.connection_mut(id) {
            Some(connection) if connection.progressed => {
                connection.progressed = false;
                self.set_timer(Timer::Linger, id, LINGER);
            }
            _ => self.discard(id),
        }
    }

    /// Forgets the socket. Completions that are still to come carry an id that names nothing.
    pub(super) fn discard(&mut self, id: SocketId) {
        match self.sockets.remove(id) {
            Some(Entry::Listener(listener)) => {
                // The armed accept keeps the socket alive until the next turn, but not listening.
                let _ = listener.socket.shutdown(Shutdown::Both);
                self.uring.cancel(Op::Accept, id);
                self.uring.close(listener.socket.into());
            }
            Some(Entry::Connection(connection)) => {
                Self::cancel_operations(&mut self.uring, id, &connection);
                self.uring.close(connection.socket.into());
            }
            None => {}
        }
    }

    fn cancel_operations(uring: &mut Uring, id: SocketId, connection: &Connection) {
        if connection.input == Input::Armed {
            uring.cancel(Op::Receive, id);
        }
        if matches!(connection.output, Output::Connecting | Output::Blocked) {
            uring.cancel(Op::Writable, id);
        }
    }
}

/// Redis's schedule: a silent peer is dropped after about twice `seconds`.
fn keepalive(seconds: u32) -> TcpKeepalive {
    let seconds = u64::from(seconds.min(MAX_KEEPALIVE));
    TcpKeepalive::new()
        .with_time(Duration::from_secs(seconds))
        .with_interval(Duration::from_secs((seconds / 3).max(1)))
        .with_retries(3)
}
