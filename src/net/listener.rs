//! Listening sockets, and connections that no core has adopted yet.

use std::fs::{self, Permissions};
use std::io;
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;

use socket2::{Domain, SockAddr, Socket, Type};

use super::Address;

/// A bound socket, ready for [`Ring::listen`](super::Ring::listen).
#[derive(Debug)]
pub struct Listener {
    pub(super) socket: Socket,
    address: Address,
}

impl Listener {
    /// Listens on TCP. An IPv6 address serves IPv6 only, so `0.0.0.0` and `::` can share a port.
    pub fn tcp(address: SocketAddr, backlog: u32) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.bind(&address.into())?;
        let bound = socket.local_addr()?.as_socket().unwrap_or(address);
        Self::start(socket, Address::Tcp(bound), backlog)
    }

    /// Listens on a Unix socket, replacing one left at `path`, but never a file of another kind.
    /// `permissions` of 0 leaves the mode to the umask.
    pub fn unix(path: &Path, permissions: u32, backlog: u32) -> io::Result<Self> {
        let address = SockAddr::unix(path)?;
        match fs::symlink_metadata(path) {
            Ok(found) if found.file_type().is_socket() => fs::remove_file(path)?,
            Ok(_) => {
                let cause = format!("{} exists and is not a socket", path.display());
                return Err(io::Error::new(io::ErrorKind::AlreadyExists, cause));
            }
            Err(_) => {}
        }
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.bind(&address)?;
        // Before `listen`, so that nobody connects under a laxer mode.
        if permissions != 0 {
            fs::set_permissions(path, Permissions::from_mode(permissions))?;
        }
        Self::start(socket, Address::Unix(path.into()), backlog)
    }

    fn start(socket: Socket, address: Address, backlog: u32) -> io::Result<Self> {
        socket.listen(backlog.try_into().unwrap_or(i32::MAX))?;
        Ok(Self { socket, address })
    }

    /// The bound address, with the port that the kernel chose if 0 was asked for.
    pub fn local_addr(&self) -> Address {
        self.address.clone()
    }

    /// Names the ends of a new connection. `None` if the peer has already reset it.
    pub(super) fn identify(&self, fd: OwnedFd) -> Option<Accepted> {
        let socket = Socket::from(fd);
        let (peer, local) = match self.address {
            Address::Unix(_) => (self.local_addr(), self.local_addr()),
            Address::Tcp(_) => {
                (Address::of(&socket.peer_addr().ok()?)?, Address::of(&socket.local_addr().ok()?)?)
            }
        };
        Some(Accepted { socket, peer, local })
    }
}

/// A new connection, which any core may [`adopt`](super::Ring::adopt). Dropping it closes it.
#[derive(Debug)]
pub struct Accepted {
    pub(super) socket: Socket,
    pub peer: Address,
    pub local: Address,
}

impl Accepted {
    /// Writes `message` if that takes no waiting, and closes.
    pub fn refuse(self, message: &[u8]) {
        let _ = self.socket.send_with_flags(message, libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL);
        // Closing over unread input resets the connection, which can cost the peer the message.
        let mut unread = [MaybeUninit::uninit(); 16 * 1024];
        let _ = self.socket.recv_with_flags(&mut unread, libc::MSG_DONTWAIT);
    }
}
