//! One connection's TLS state, between plain text and the wire.

use std::io::{self, BufRead, Write};

use rustls::Connection;
use socket2::Socket;

use crate::net::outbox::{Outbox, Spares};

/// Encryption stays this far ahead of the socket, so that a long queue of shared bytes is neither
/// copied whole nor encrypted in one turn.
const WIRE_AHEAD: usize = 256 * 1024;
/// Four full records.
const STEP: usize = 64 * 1024;

pub(in crate::net) struct Session {
    connection: Connection,
    /// Records that wait for the socket.
    pub wire: Outbox,
    said_goodbye: bool,
}

impl Session {
    pub(super) fn new(connection: impl Into<Connection>) -> Box<Self> {
        let mut connection = connection.into();
        // `encrypt` does the bounding.
        connection.set_buffer_limit(None);
        Box::new(Self { connection, wire: Outbox::default(), said_goodbye: false })
    }

    pub(crate) fn is_handshaking(&self) -> bool {
        self.connection.is_handshaking()
    }

    /// Whether this is the client's side of an unfinished handshake.
    pub(crate) fn is_connecting(&self) -> bool {
        matches!(self.connection, Connection::Client(_)) && self.is_handshaking()
    }

    pub(crate) fn wants_write(&self) -> bool {
        self.connection.wants_write()
    }

    /// Whether [`Session::encrypt`] would leave anything on the wire.
    pub(crate) fn has_output(&self, plain: &Outbox, closing: bool) -> bool {
        let to_say = !plain.is_empty() || (closing && !self.said_goodbye);
        !self.wire.is_empty() || self.wants_write() || (to_say && !self.is_handshaking())
    }

    /// Appends the plain text of `records` to `plain`. Returns whether the peer has said goodbye.
    pub(crate) fn decrypt(&mut self, mut records: &[u8], plain: &mut Vec<u8>) -> io::Result<bool> {
        while !records.is_empty() {
            self.connection.read_tls(&mut records)?;
            let state = self.connection.process_new_packets();
            let mut reader = self.connection.reader();
            while let Ok(text @ [_, ..]) = reader.fill_buf() {
                plain.extend_from_slice(text);
                let len = text.len();
                reader.consume(len);
            }
            if state.map_err(explain)?.peer_has_closed() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Moves the handshake's messages and some of `plain` to the wire. If `closing`, the last of
    /// `plain` is followed by a goodbye.
    pub(crate) fn encrypt(
        &mut self,
        plain: &mut Outbox,
        closing: bool,
        spares: &mut Spares,
    ) -> io::Result<()> {
        if !self.is_handshaking() {
            let mut room = WIRE_AHEAD.saturating_sub(self.wire.len());
            while room > 0 {
                let Some(text) = plain.slices().next() else { break };
                let len = text.len().min(STEP);
                self.connection.writer().write_all(&text[..len])?;
                plain.consume(len, spares);
                room = room.saturating_sub(len);
            }
            if closing && plain.is_empty() && !self.said_goodbye {
                self.connection.send_close_notify();
                self.said_goodbye = true;
            }
        }
        let mut records = spares.take();
        while self.wants_write() {
            self.connection.write_tls(&mut records)?;
        }
        self.wire.push(&mut records, spares);
        spares.give(records);
        Ok(())
    }

    /// Tells the peer why the session failed, if that takes no waiting and splits no record.
    pub(crate) fn send_alert(&mut self, socket: &Socket) {
        let mut records = Vec::new();
        if self.wire.is_empty() && self.connection.write_tls(&mut records).is_ok() {
            let _ = socket.send_with_flags(&records, libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL);
        }
    }
}

fn explain(error: rustls::Error) -> io::Error {
    let hint = match error {
        rustls::Error::InvalidMessage(rustls::InvalidMessage::InvalidContentType) => {
            " (the peer does not seem to speak TLS)"
        }
        _ => "",
    };
    io::Error::new(io::ErrorKind::InvalidData, format!("TLS: {error}{hint}"))
}
