//! Opening the sockets that the settings name, and letting connections in.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Connections;
use super::client::Client;
use crate::command::ClientId;
use crate::config::Settings;
use crate::net::{Accepted, Address, Listener, SocketId};
use crate::server::policy::Rules;
use crate::server::process::StartError;

/// The kernel closes the io_uring sockets of a process only a moment after its exit, so a server
/// that is restarted at once finds its own port taken.
const PORT_PATIENCE: Duration = Duration::from_secs(3);

const PROTECTED: &str = "DENIED Redis is running in protected mode because protected mode is \
    enabled and no password is set for the default user. Only loopback and Unix socket clients \
    are accepted. To let others in, connect from the server's own host and set a password with \
    'CONFIG SET requirepass <password>', or, on a network that you trust, run \
    'CONFIG SET protected-mode no'. 'CONFIG REWRITE' makes either permanent.";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Transport {
    Tcp,
    Tls,
    Unix,
}

pub(crate) type Listeners = Vec<(Listener, Transport)>;

pub(crate) fn bind(settings: &Settings) -> Result<Listeners, StartError> {
    let mut listeners = bind_ports(settings, PORT_PATIENCE)?;
    if let Some(path) = &settings.unixsocket {
        let listener = Listener::unix(path, settings.unixsocketperm, settings.tcp_backlog);
        let listener =
            listener.map_err(StartError::trying(format!("listen on {}", path.display())))?;
        listeners.push((listener, Transport::Unix));
    }
    Ok(listeners)
}

fn bind_ports(settings: &Settings, patience: Duration) -> Result<Listeners, StartError> {
    let mut listeners = Vec::new();
    for (port, transport) in [(settings.port, Transport::Tcp), (settings.tls_port, Transport::Tls)]
    {
        for name in settings.bind.iter().filter(|_| port != 0) {
            // A leading dash marks an address that the host need not have.
            let (optional, host) =
                name.strip_prefix('-').map_or((false, name.as_str()), |host| (true, host));
            match resolve(host, port)
                .and_then(|it| bind_once_free(it, settings.tcp_backlog, patience))
            {
                Ok(listener) => listeners.push((listener, transport)),
                Err(error) if optional && is_absent(&error) => {
                    tracing::debug!("Not listening on {host}:{port}: {error}");
                }
                Err(error) => {
                    return Err(StartError::trying(format!("listen on {host}:{port}"))(error));
                }
            }
        }
    }
    if listeners.is_empty() && settings.unixsocket.is_none() {
        return Err(StartError::Settings("Configured to not listen anywhere".into()));
    }
    Ok(listeners)
}

fn bind_once_free(address: SocketAddr, backlog: u32, patience: Duration) -> io::Result<Listener> {
    let is_taken =
        |bound: &io::Result<_>| matches!(bound, Err(it) if it.kind() == io::ErrorKind::AddrInUse);
    let mut bound = Listener::tcp(address, backlog);
    let began = Instant::now();
    if is_taken(&bound) && !patience.is_zero() {
        tracing::info!("Waiting for {address} to become free");
    }
    while is_taken(&bound) && began.elapsed() < patience {
        std::thread::sleep(Duration::from_millis(10));
        bound = Listener::tcp(address, backlog);
    }
    bound
}

/// Whether the host lacks the address or its whole family, as opposed to refusing it.
fn is_absent(error: &io::Error) -> bool {
    !matches!(error.kind(), io::ErrorKind::AddrInUse | io::ErrorKind::PermissionDenied)
}

fn resolve(host: &str, port: u16) -> io::Result<SocketAddr> {
    let host = match host {
        "*" => "0.0.0.0",
        "::*" => "::",
        host => host,
    };
    // As in Redis, a name such as `localhost` means its IPv4 address.
    let found = (host, port).to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
    found.ok_or_else(|| io::ErrorKind::AddrNotAvailable.into())
}

/// Whether protected mode turns this peer away.
fn shuts_out(rules: &Rules, peer: &Address) -> bool {
    rules.settings().protected_mode
        && rules.users.default_user().needs_no_password
        && !peer.is_local()
}

/// A connection on its way to the core that will serve it.
pub(crate) struct Newcomer {
    pub id: ClientId,
    accepted: Accepted,
    transport: Transport,
    /// The newest when it came.
    rules: Arc<Rules>,
}

impl Connections {
    pub(crate) fn start_listening(&mut self, listeners: Listeners) {
        for (listener, transport) in listeners {
            self.listeners.push((self.ring.listen(listener), transport));
        }
    }

    /// Listens where `settings` say, if this is the core that listens. If it cannot, it listens as
    /// before.
    pub(crate) fn move_listeners(&mut self, settings: &Settings) -> Result<(), StartError> {
        if !self.is_first() {
            return Ok(());
        }
        // The new addresses may overlap with the old, so those go first.
        for (socket, _) in self.listeners.extract_if(.., |it| it.1 != Transport::Unix) {
            self.ring.close(socket);
        }
        // Every shard stands still, so there is no waiting for a port.
        let moved =
            bind_ports(settings, Duration::ZERO).map(|listeners| self.start_listening(listeners));
        if moved.is_err() {
            match bind_ports(self.rules.settings(), Duration::ZERO) {
                Ok(listeners) => self.start_listening(listeners),
                Err(error) => tracing::warn!("The former address is lost too: {error}"),
            }
        }
        moved
    }

    /// Lets a connection in, if there is room. `rules` must be the newest: this core's own may be
    /// older than a `CONFIG SET` that the peer has seen succeed.
    pub(crate) fn accept(
        &mut self,
        listener: SocketId,
        accepted: Accepted,
        rules: Arc<Rules>,
    ) -> Option<Newcomer> {
        let &(_, transport) = self.listeners.iter().find(|it| it.0 == listener)?;
        if transport == Transport::Tls && rules.tls.acceptor.is_none() {
            // The command that opens or closes this port has not finished.
            return None;
        }
        if self.shared.connected.fetch_add(1, Relaxed) >= rules.settings().maxclients {
            self.shared.connected.fetch_sub(1, Relaxed);
            self.counters.rejected_connections += 1;
            accepted.refuse(b"-ERR max number of clients reached\r\n");
            return None;
        }
        self.counters.connections += 1;
        Some(Newcomer { id: self.shared.new_client_id(), accepted, transport, rules })
    }

    pub(crate) fn adopt(&mut self, Newcomer { id, accepted, transport, rules }: Newcomer) {
        let address = accepted.peer.clone();
        let tls = rules.tls.acceptor.as_ref().filter(|_| transport == Transport::Tls);
        let socket = self.ring.adopt(accepted, tls, rules.settings().tcp_keepalive);
        let mut client = Client::new(id, socket, address, self.now);
        client.session.authenticated = rules.users.is_open();
        if shuts_out(&rules, &client.session.address) {
            self.counters.rejected_connections += 1;
            client.reply.error(PROTECTED);
            client.close_after_reply();
        }
        self.add(client);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::server::policy::acl::User;

    #[test]
    fn protected_mode_shuts_out_other_hosts_until_there_is_a_password() {
        let peer = |text: &str| Address::Tcp(text.parse().unwrap());
        let mut rules = Rules::new(Settings::default());
        let remote = peer("192.0.2.1:1");
        assert!(shuts_out(&rules, &remote) && shuts_out(&rules, &peer("[2001:db8::1]:1")));
        for local in ["127.0.0.1:1", "[::1]:1", "[::ffff:127.0.0.1]:1"] {
            assert!(!shuts_out(&rules, &peer(local)));
        }
        rules.users.put(User::open_default().with_only_password(b"secret"));
        assert!(!shuts_out(&rules, &remote));

        let unprotected = Settings { protected_mode: false, ..Settings::default() };
        assert!(!shuts_out(&Rules::new(unprotected), &remote));
    }
}
