//! The server listens on loopback only. A client counts as another host by its source address.

use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;

use socket2::{Domain, Socket, Type};

use crate::assert_error;
use crate::support::{Client, Server};

/// An address of this host's own that is not a loopback address.
fn own_address() -> Option<Ipv4Addr> {
    let routes = std::fs::read_to_string("/proc/net/fib_trie").unwrap();
    let lines: Vec<_> = routes.lines().map(str::trim).collect();
    let local = lines.windows(2).filter(|pair| pair[1] == "/32 host LOCAL");
    let mut addresses = local.filter_map(|pair| pair[0].strip_prefix("|-- ")?.parse().ok());
    addresses.find(|address: &Ipv4Addr| !address.is_loopback())
}

/// For a host without a network: runs the current test again, in a namespace that has an address.
fn run_with_an_address() {
    const SETUP: &str =
        r#"PATH=$PATH:/sbin; ip link set lo up && ip address add 192.0.2.1/32 dev lo && exec "$@""#;
    let mut command = Command::new("unshare");
    command.args(["--map-root-user", "--net", "sh", "-c", SETUP, "sh"]);
    command.arg(std::env::current_exe().unwrap());
    let output =
        command.args(["--exact", std::thread::current().name().unwrap()]).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains(" 1 passed"), "{output:?}");
}

fn connect_from(source: Ipv4Addr, server: &Server) -> Client {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from((source, 0)).into()).unwrap();
    socket.connect(&SocketAddr::from((Ipv4Addr::LOCALHOST, server.port())).into()).unwrap();
    Client::over(socket.into())
}

#[test]
fn other_hosts_get_in_only_with_a_password_or_with_protected_mode_off() {
    let Some(address) = own_address() else { return run_with_an_address() };
    for server in [Server::redis(), Server::headrace(2)] {
        let server = server.set("enable-debug-command", "local").start();
        let mut local = server.client();
        let remote = || connect_from(address, &server);
        let assert_denied = || {
            let mut client = remote();
            assert_error(client.read(), "DENIED Redis is running in protected mode");
            let _ = client.try_send_raw(b"SET k v\r\n");
            assert_eq!(client.read_until_closed(), b"");
        };
        assert_denied();

        local.ok("CONFIG SET requirepass secret");
        let mut client = remote();
        assert_error(client.run("PING"), "NOAUTH");
        client.ok("AUTH secret");
        assert_error(client.run("DEBUG SLEEP 0"), "ERR DEBUG command not allowed");
        local.ok("DEBUG SLEEP 0");

        local.ok("CONFIG SET requirepass ''");
        assert_denied();
        assert_eq!(local.info().int("rejected_connections"), 2);
        local.ok("CONFIG SET protected-mode no");
        assert!(remote().run("GET k").is_nil());
    }
}
