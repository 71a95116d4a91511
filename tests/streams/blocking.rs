//! Readers that wait.

use crate::support::{Client, Server, Value, wait_until};

fn blocked(server: &Server, command: &str) -> Client {
    let mut client = server.client();
    let before = server.info().int("blocked_clients");
    client.send(command);
    wait_until("the reader blocks", || server.info().int("blocked_clients") > before);
    client
}

/// The IDs in the reply to a read of one stream.
fn ids(reply: &Value) -> Vec<String> {
    reply.items()[0].items()[1].items().iter().map(|entry| entry.items()[0].text()).collect()
}

#[test]
fn every_reader_gets_what_comes_after_it_began_to_wait() {
    let server = Server::headrace(4).start();
    server.run("XADD s 1 a b");
    let mut readers = ["s $", "a b c s $ $ $ $"]
        .map(|streams| blocked(&server, &format!("XREAD BLOCK 0 STREAMS {streams}")));
    let mut ahead = blocked(&server, "XREAD BLOCK 0 STREAMS s 5");
    server.client().pipeline(["MULTI", "XADD s 2 a b", "XADD s 3 a b", "EXEC", "XADD s 6 a b"]);
    for reader in &mut readers {
        assert_eq!(ids(&reader.read()), ["2-0", "3-0"]);
    }
    assert_eq!(ids(&ahead.read()), ["6-0"]);
    assert_eq!(server.run("XREAD BLOCK 1 STREAMS s $"), Value::NilArray);
}

#[test]
fn a_group_serves_its_consumers_in_turn() {
    let server = Server::headrace(2).start();
    server.ok("XGROUP CREATE s g $ MKSTREAM");
    let readers = ["ann", "bob"]
        .map(|name| blocked(&server, &format!("XREADGROUP GROUP g {name} BLOCK 0 STREAMS s >")));
    for (mut reader, id) in readers.into_iter().zip(["1-0", "2-0"]) {
        server.run(format!("XADD s {id} a b"));
        assert_eq!(ids(&reader.read()), [id]);
    }
    assert_eq!(server.run("XPENDING s g - + 9 bob").items()[0].items()[0], "2-0");
}

#[test]
fn a_consumer_fails_when_its_group_goes_but_a_plain_reader_waits_on() {
    let server = Server::headrace(2).start();
    for (upheaval, error) in [
        ("XGROUP DESTROY s g", "NOGROUP"),
        ("DEL s", "NOGROUP"),
        ("FLUSHALL", "NOGROUP"),
        ("SET s v", "WRONGTYPE"),
    ] {
        server.ok("XGROUP CREATE s g $ MKSTREAM");
        let mut consumer = blocked(&server, "XREADGROUP GROUP g c BLOCK 0 STREAMS s >");
        let mut reader = blocked(&server, "XREAD BLOCK 0 STREAMS s $");
        server.run(upheaval);
        assert!(consumer.read().is_error(error), "{upheaval}");
        server.client().pipeline(["DEL s", "XADD s 1 a b", "DEL s"]);
        assert_eq!(ids(&reader.read()), ["1-0"], "{upheaval}");
    }
}
