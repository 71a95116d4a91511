//! One end of a connection.

use std::fmt;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use socket2::SockAddr;

use crate::config::escape_controls;

/// One end of a connection. Both ends of a Unix connection go by the listener's path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(Arc<Path>),
}

impl Address {
    pub(super) fn of(address: &SockAddr) -> Option<Self> {
        let unix = || address.as_pathname().map(|path| Self::Unix(path.into()));
        address.as_socket().map(Self::Tcp).or_else(unix)
    }

    /// The IP address and port, unless this is a Unix socket.
    pub fn tcp(&self) -> Option<SocketAddr> {
        match self {
            Self::Tcp(address) => Some(*address),
            Self::Unix(_) => None,
        }
    }

    /// Whether this end is on this machine, as protected mode means it.
    pub(crate) fn is_local(&self) -> bool {
        self.tcp().is_none_or(|address| address.ip().to_canonical().is_loopback())
    }
}

/// As in Redis's `CLIENT LIST`: `127.0.0.1:6379`, `[::1]:6379`, `/run/redis.sock:0`.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(SocketAddr::V4(address)) => address.fmt(f),
            Self::Tcp(SocketAddr::V6(address)) => {
                write!(f, "[{}]:{}", address.ip(), address.port())
            }
            Self::Unix(path) => write!(f, "{}:0", escape_controls(&path.to_string_lossy())),
        }
    }
}
