//! Opening the sockets that the settings name.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};

use super::StartError;
use crate::config::Settings;
use crate::net::Listener;

pub fn bind(settings: &Settings) -> Result<Vec<Listener>, StartError> {
    let mut listeners = Vec::new();
    for name in settings.bind.iter().filter(|_| settings.port != 0) {
        // A leading dash marks an address that the host need not have.
        let (optional, host) =
            name.strip_prefix('-').map_or((false, name.as_str()), |host| (true, host));
        match resolve(host, settings.port)
            .and_then(|it| Listener::tcp(it, settings.tcp_backlog as u32))
        {
            Ok(listener) => listeners.push(listener),
            Err(error) if optional && error.kind() != io::ErrorKind::AddrInUse => {}
            Err(error) => {
                return Err(StartError::trying(format!("listen on {host}:{}", settings.port))(
                    error,
                ));
            }
        }
    }
    if listeners.is_empty() {
        return Err(StartError::Settings("Configured to not listen anywhere, exiting.".into()));
    }
    Ok(listeners)
}

fn resolve(host: &str, port: u16) -> io::Result<SocketAddr> {
    let host = match host {
        "*" => "0.0.0.0",
        "::*" => "::",
        host => host,
    };
    (host, port).to_socket_addrs()?.next().ok_or_else(|| io::ErrorKind::AddrNotAvailable.into())
}
