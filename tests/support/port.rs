//! Loopback ports that no other test, in this process or another, will take.

use socket2::{Domain, Socket, Type};
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixDatagram};

/// Below the kernel's ephemeral range, so that no outgoing connection takes a server's port while
/// that server restarts.
const CANDIDATES: Range<u16> = 10_000..26_000;

/// A port reserved until this is dropped. Nothing listens on it yet.
pub struct Port {
    number: u16,
    /// An abstract socket named after the port: a machine-wide lock that dies with its process.
    _lock: UnixDatagram,
}

impl Port {
    pub fn reserve() -> Self {
        (0..CANDIDATES.len())
            .find_map(|_| Self::try_reserve(fastrand::u16(CANDIDATES)))
            .expect("no free loopback port")
    }

    fn try_reserve(number: u16) -> Option<Self> {
        let name = net::SocketAddr::from_abstract_name(format!("headrace-test-{number}")).ok()?;
        let lock = UnixDatagram::bind_addr(&name).ok()?;
        // The probe never listens, so a copy that a concurrent fork holds cannot block the server.
        let probe = Socket::new(Domain::IPV4, Type::STREAM, None).ok()?;
        probe.set_reuse_address(true).ok()?;
        probe.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, number)).into()).ok()?;
        Some(Self { number, _lock: lock })
    }

    pub fn number(&self) -> u16 {
        self.number
    }
}
