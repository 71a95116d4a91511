//! TLS through rustls: settings that every core shares, and a session for each connection.

mod config;
mod files;
mod session;

pub use config::{ClientAuth, TlsAcceptor, TlsConnector};
pub use files::{Authorities, TlsError};
pub(super) use session::Session;
