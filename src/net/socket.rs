//! What a ring knows about each of its sockets.

use std::io;
use std::os::fd::{AsRawFd, RawFd};

use socket2::Socket;

use super::Listener;
use super::outbox::Outbox;
use super::tls::Session;

/// Names a socket of one ring. Once that is closed, the id names nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SocketId {
    slot: u32,
    generation: u32,
}

impl SocketId {
    /// For a client without a connection.
    pub(crate) const NONE: Self = Self { slot: u32::MAX, generation: 0 };

    /// A small number that no other open socket of the ring has. It is reused after a close.
    pub fn index(self) -> usize {
        self.slot as usize
    }

    pub(super) fn to_bits(self) -> u64 {
        u64::from(self.slot) << 32 | u64::from(self.generation)
    }

    pub(super) fn from_bits(bits: u64) -> Self {
        Self { slot: (bits >> 32) as u32, generation: bits as u32 }
    }
}

/// The state of a connection's multishot receive.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Input {
    Idle,
    Armed,
    /// Armed, with a cancellation on its way.
    Cancelling,
    /// It found the pool empty, and is in line to be armed again.
    Starved,
    Ended,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Output {
    /// Polled until the TCP handshake ends.
    Connecting,
    Idle,
    /// In line for the next turn's sends.
    Scheduled,
    /// Polled until the socket has room.
    Blocked,
    /// Blocked, and to be tried again on a timer.
    Deferred,
    /// Shut down or broken: what is sent is dropped.
    Ended,
}

pub(super) struct Connection {
    pub socket: Socket,
    /// What the owner sent, as plain text.
    pub outbox: Outbox,
    pub tls: Option<Box<Session>>,
    pub input: Input,
    pub output: Output,
    /// Set between a send's completion and the end of that turn.
    pub fell_short: Option<io::Result<u32>>,
    /// The last turn in which it received.
    pub fed_in: u32,
    pub paused: bool,
    pub wants_drained: bool,
    pub closed_reported: bool,
    /// Its owner has closed it, and it lives on only to send what is left.
    pub lingering: bool,
    /// Whether it has sent anything since its linger timer was set.
    pub progressed: bool,
}

impl Connection {
    pub(super) fn new(socket: Socket, tls: Option<Box<Session>>, output: Output) -> Self {
        Self {
            socket,
            outbox: Outbox::default(),
            tls,
            input: Input::Idle,
            output,
            fell_short: None,
            fed_in: 0,
            paused: false,
            wants_drained: false,
            closed_reported: false,
            lingering: false,
            progressed: false,
        }
    }

    pub(crate) fn fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }

    /// The bytes that are ready for the kernel.
    pub(super) fn wire(&self) -> &Outbox {
        self.tls.as_ref().map_or(&self.outbox, |tls| &tls.wire)
    }

    pub(crate) fn wire_mut(&mut self) -> &mut Outbox {
        self.tls.as_mut().map_or(&mut self.outbox, |tls| &mut tls.wire)
    }

    pub(super) fn unsent(&self) -> usize {
        self.outbox.len() + self.tls.as_ref().map_or(0, |tls| tls.wire.len())
    }

    pub(crate) fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }
}

pub(super) enum Entry {
    Listener(Listener),
    Connection(Connection),
}

struct Slot {
    generation: u32,
    entry: Option<Entry>,
}

/// A ring's sockets, by id.
#[derive(Default)]
pub(super) struct Sockets {
    slots: Vec<Slot>,
    free: Vec<u32>,
}

impl Sockets {
    pub(super) fn insert(&mut self, entry: Entry) -> SocketId {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(Slot { generation: 0, entry: None });
            self.slots.len() as u32 - 1
        });
        let place = &mut self.slots[slot as usize];
        place.entry = Some(entry);
        SocketId { slot, generation: place.generation }
    }

    pub(super) fn remove(&mut self, id: SocketId) -> Option<Entry> {
        let slot =
            self.slots.get_mut(id.index()).filter(|slot| slot.generation == id.generation)?;
        let entry = slot.entry.take()?;
        slot.generation = slot.generation.wrapping_add(1);
        self.free.push(id.slot);
        Some(entry)
    }

    pub(super) fn ids(&self) -> Vec<SocketId> {
        let used = (0..).zip(&self.slots).filter(|(_, place)| place.entry.is_some());
        used.map(|(slot, place)| SocketId { slot, generation: place.generation }).collect()
    }

    pub(super) fn get(&self, id: SocketId) -> Option<&Entry> {
        self.slots.get(id.index()).filter(|slot| slot.generation == id.generation)?.entry.as_ref()
    }

    pub(super) fn listener(&self, id: SocketId) -> Option<&Listener> {
        match self.get(id)? {
            Entry::Listener(listener) => Some(listener),
            Entry::Connection(_) => None,
        }
    }

    pub(super) fn connection(&self, id: SocketId) -> Option<&Connection> {
        match self.get(id)? {
            Entry::Connection(connection) => Some(connection),
            Entry::Listener(_) => None,
        }
    }

    pub(crate) fn connection_mut(&mut self, id: SocketId) -> Option<&mut Connection> {
        match self.slots.get_mut(id.index())? {
            Slot { generation, entry: Some(Entry::Connection(connection)) }
                if *generation == id.generation =>
            {
                Some(connection)
            }
            _ => None,
        }
    }

    /// The connection, unless its owner has closed it.
    pub(crate) fn open_mut(&mut self, id: SocketId) -> Option<&mut Connection> {
        self.connection_mut(id).filter(|connection| !connection.lingering)
    }
}
