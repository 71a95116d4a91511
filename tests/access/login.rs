use crate::support::{Client, Server, encode};
use crate::{assert_error, user};

#[test]
fn logging_in_and_out_goes_as_in_valkey() {
    let script = [
        "GET a",
        "MULTI",
        "SUBSCRIBE news",
        "HELLO 3",
        "AUTH wrong",
        "AUTH nobody secret",
        "AUTH a b c",
        "HELLO 2 AUTH default wrong",
        "HELLO 2 AUTH default",
        "HELLO 4 AUTH default secret",
        "GET a",
        "AUTH secret",
        "AUTH wrong",
        "SET a 1",
        "ACL WHOAMI",
        "RESET",
        "GET a",
        "AUTH default secret",
        "CONFIG SET requirepass other",
        "GET a",
        "AUTH secret",
        "CONFIG SET requirepass ''",
        "AUTH other",
        "AUTH default anything",
        "RESET",
        "GET a",
    ];
    let [ours, theirs] = [Server::headrace(2), Server::valkey()].map(|server| {
        let server = server.password("secret").start();
        Client::connect(server.port()).pipeline(script)
    });
    for ((line, ours), theirs) in script.iter().zip(ours).zip(theirs) {
        assert_eq!(ours, theirs, "{line}");
    }
}

#[test]
fn hello_logs_in_and_names_the_connection_or_does_neither() {
    let server = Server::headrace(1).password("secret").start();
    let mut client = Client::connect(server.port());
    assert_error(client.run("HELLO 3 AUTH default secret SETNAME 'a b'"), "ERR Client names");
    assert_error(client.run("PING"), "NOAUTH");
    assert_error(client.run("HELLO 3 SETNAME early AUTH default wrong"), "WRONGPASS");
    client.ok("AUTH secret");
    assert!(client.run("CLIENT GETNAME").is_nil());
    assert_eq!(client.run("HELLO 3 AUTH default secret SETNAME app").field("proto"), 3);
    assert_eq!(client.run("CLIENT GETNAME"), "app");
}

#[test]
fn a_stranger_may_send_little_and_a_user_much() {
    let server = Server::headrace(2).password("secret").start();
    for (request, cause) in [("*11\r\n", "multibulk"), ("*1\r\n$16385\r\n", "bulk")] {
        let mut client = Client::connect(server.port());
        client.send_raw(request.as_bytes());
        let expected = format!("-ERR Protocol error: unauthenticated {cause} length\r\n");
        assert_eq!(client.read_until_closed(), expected.as_bytes());
    }
    let mut client = Client::connect(server.port());
    let large = "x".repeat(8 << 20);
    client.send_raw(&[encode(["AUTH", "secret"]), encode(["SET", "a", &large])].concat());
    assert_eq!([client.read(), client.read()], ["OK", "OK"]);
}

#[test]
fn a_stranger_that_never_reads_is_dropped() {
    let server = Server::headrace(1).password("secret").start();
    let mut client = Client::connect(server.port());
    let requests = "PING\r\n".repeat(10_000);
    assert!((0..1000).any(|_| client.try_send_raw(requests.as_bytes()).is_err()));
    assert_eq!(server.run("PING"), "PONG");
}

#[test]
fn deleting_a_user_closes_its_connections_on_every_core() {
    let server = Server::headrace(4).start();
    let mut clients: Vec<_> = (0..5).map(|_| user(&server, "app", "+@all ~*")).collect();
    assert_eq!(clients[0].run("ACL DELUSER app nobody"), 1);
    server.ok("ACL SETUSER app on nopass +@all ~*");
    for client in &mut clients {
        assert_eq!(client.read_until_closed(), b"");
    }
}

#[test]
fn a_user_that_is_off_keeps_its_connections_and_gets_no_new_ones() {
    let server = Server::headrace(2).start();
    let mut admin = user(&server, "admin", "+@all ~* &*");
    admin.ok("ACL SETUSER admin off");
    admin.ok("ACL SETUSER default off");
    let mut client = Client::connect(server.port());
    assert_error(client.run("PING"), "NOAUTH");
    assert_error(client.run("AUTH admin pw"), "WRONGPASS");
    admin.ok("ACL SETUSER default on");
    assert_eq!(client.run("PING"), "PONG");
}

#[test]
fn secrets_stay_out_of_the_log_the_slow_log_and_monitor() {
    let server = Server::headrace(2).password("s3cret-a").set("loglevel", "debug");
    let server = server.set("slowlog-log-slower-than", 0).start();
    let mut client = server.client();
    let mut monitor = server.client();
    monitor.ok("MONITOR");
    client.pipeline([
        "AUTH s3cret-b",
        "HELLO 2 AUTH default s3cret-a",
        "ACL SETUSER app >s3cret-c",
        "ACL SETUSER app <s3cret-d",
        "CONFIG SET masterauth s3cret-e requirepass s3cret-a",
        "ECHO done",
    ]);
    let mut seen = format!("{:?}{:?}", client.run("SLOWLOG GET 100"), client.run("ACL LOG"));
    let lines = std::iter::repeat_with(|| monitor.read().text());
    seen.extend(lines.take_while(|line| !line.contains("done")));
    seen += &server.log();
    assert!(seen.contains("(redacted)") && !seen.contains("s3cret"), "{seen}");
}
