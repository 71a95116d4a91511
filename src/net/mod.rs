//! Sockets on io_uring: one [`Ring`] per core, with TLS hidden inside it.
//!
//! A core queues sends, calls [`Ring::turn`], and handles [`Ring::next_event`] until none is left.
//! A turn is one system call, however many sockets it serves:
//!
//! - Accepts and receives are multishot: armed once, they keep completing. Received bytes land in
//!   one pool that the ring's sockets share, so an idle socket owns no buffer.
//! - Sends never wait in the kernel and post a completion only when they fall short. So the call
//!   that submits them can go straight on to sleep, and the kernel holds none of our send buffers
//!   between turns. A socket that fell short is polled until it has room.

mod address;
mod listener;
mod outbox;
mod pool;
mod ring;
mod setup;
mod socket;
pub mod thread;
mod tls;
mod uring;
mod waker;

pub use address::Address;
pub use listener::{Accepted, Listener};
pub use ring::{Chunk, Event, Ring};
pub use setup::{SetupError, probe};
pub use socket::SocketId;
pub use tls::{Authorities, ClientAuth, TlsAcceptor, TlsConnector, TlsError};
pub use waker::Waker;
