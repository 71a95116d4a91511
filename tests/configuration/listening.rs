use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use crate::refusal;
use crate::support::{Client, Port, Server};

fn answers(mut socket: impl Read + Write) -> bool {
    let mut reply = [0; 7];
    let exchanged = socket.write_all(b"PING\r\n").and_then(|()| socket.read_exact(&mut reply));
    exchanged.is_ok() && reply == *b"+PONG\r\n"
}

fn is_served(host: &str, port: u16) -> bool {
    TcpStream::connect((host, port)).is_ok_and(answers)
}

#[test]
fn a_unix_socket_alone_serves_and_is_removed_at_the_end() {
    let server = Server::headrace(2).set("port", 0).set("unixsocket", "server.sock");
    let mut server = server.set("unixsocketperm", 660).spawn();
    server.wait_for_log("Ready to accept connections");
    let path = server.dir().join("server.sock");
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o660);
    assert!(answers(UnixStream::connect(&path).unwrap()));
    assert!(server.terminate().success());
    assert!(!path.exists());
}

#[test]
fn ipv6_is_served_where_the_host_has_it() {
    let server = Server::headrace(1).set("bind", "127.0.0.1 -::1").start();
    assert_eq!(is_served("::1", server.port()), TcpListener::bind("[::1]:0").is_ok());
}

#[test]
fn port_and_bind_move_live_or_stay_as_they_were() {
    let server = Server::headrace(3).start();
    let port = Port::reserve();
    let mut clients = [(); 3].map(|()| server.client());
    let port = port.number();
    let occupant = TcpListener::bind("127.0.0.1:0").unwrap();
    let refused =
        clients[0].run(format!("CONFIG SET port {}", occupant.local_addr().unwrap().port()));
    assert!(refused.is_error("ERR CONFIG SET failed (possibly related to argument 'port')"));
    assert!(!server.log().contains("Waiting for"), "all clients would have waited too");
    assert!(clients[0].run("CONFIG SET port 0").error().contains("not listen anywhere"));
    assert!(is_served("127.0.0.1", server.port()));

    clients[1].ok(format!("CONFIG SET port {port}"));
    assert!(is_served("127.0.0.1", port) && Client::try_connect(server.port()).is_err());
    clients[2].ok("CONFIG SET bind '127.0.0.1 127.0.0.2'");
    assert!(is_served("127.0.0.1", port) && is_served("127.0.0.2", port));
}

#[test]
fn a_port_in_use_stops_the_start() {
    let first = Server::headrace(1).start();
    let said = refusal(Server::headrace(1).set("port", first.port()));
    assert!(
        said.contains(&format!("listen on 127.0.0.1:{}: Address already in use", first.port())),
        "{said}"
    );
}
