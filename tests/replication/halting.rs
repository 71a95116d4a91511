//! An upstream's write that cannot be applied stops the stream, and is never acknowledged.

use crate::wire::{MockUpstream, read_ack, stream_of};
use crate::*;

/// Sends `bad` between two good writes. Returns the replica and the PSYNC of its next attempt.
fn halts_before(make: Make, bad: &[u8], cause: &str) -> (Server, Vec<String>) {
    let upstream = MockUpstream::new();
    let replica = Server::of(make).replica_of(upstream.port()).start();
    let mut link = upstream.sync();
    let good = stream_of(&["SELECT 0", "SET before 1"]);
    let offset = good.len() as i64;
    link.send_raw(&[&good[..], &stream_of(&["REPLCONF GETACK *"])].concat());
    let offset = offset + stream_of(&["REPLCONF GETACK *"]).len() as i64;
    while read_ack(&mut link).expect("the link is up") < offset {}

    link.send_raw(&[bad, &stream_of(&["SET after 1", "REPLCONF GETACK *"])].concat());
    while let Some(acknowledged) = read_ack(&mut link) {
        assert_eq!(acknowledged, offset);
    }
    let info = replica.info();
    let error = info.text("master_link_error");
    assert!(
        error.starts_with(&format!("stopped at offset {offset} ")) && error.contains(cause),
        "{error}"
    );
    assert_eq!((info.text("master_link_status"), info.int("slave_repl_offset")), ("down", offset));
    replica.wait_for_log(error);

    replica.follow(upstream.port());
    let (_, request) = upstream.accept();
    if request[1] == MockUpstream::ID {
        assert_eq!(request[2], (offset + 1).to_string());
    }
    (replica, request)
}

#[test]
fn a_write_that_is_not_understood_leaves_the_data_at_its_offset() {
    let cases = [
        (stream_of(&["JSON.SET k $ 1"]), "JSON.SET"),
        (stream_of(&["SET k v NOVELTY"]), "syntax error"),
        (stream_of(&["SELECT 99"]), "DB index"),
        (stream_of(&["MULTI", "SET half 1", "NOVELTY", "EXEC"]), "NOVELTY"),
        (stream_of(&["MULTI", "SET half 1", "ZADD z NOVELTY 1 m", "EXEC"]), "ZADD"),
        (stream_of(&["CONFIG SET maxmemory 1"]), "not a command of a replication stream"),
        (b"*1\r\n:1\r\n".to_vec(), "protocol error"),
    ];
    for make in [ONE_SHARD, SHARDED] {
        for (bad, cause) in &cases {
            let (replica, request) = halts_before(make, bad, cause);
            assert_eq!(replica.run("KEYS *"), ["before"], "{cause}");
            assert_eq!(request[1], MockUpstream::ID, "{cause}");
        }
    }
}

#[test]
fn a_transaction_that_fails_half_way_forfeits_the_history() {
    for_each([ONE_SHARD, SHARDED], |make| {
        let script = "EVAL \"redis.call('SET','half',1) redis.call('LPUSH','before','x')\" 0";
        for bad in [&["MULTI", "SET half 1", "LPUSH before x", "EXEC"][..], &[script]] {
            let (_, request) = halts_before(make, &stream_of(bad), "WRONGTYPE");
            assert_eq!(request, ["PSYNC", "?", "-1"]);
        }
    });
}

#[test]
fn a_snapshot_right_after_half_a_transaction_names_no_position() {
    for_each([ONE_SHARD, SHARDED], |make| {
        let upstream = MockUpstream::new();
        let mut replica = Server::of(make).replica_of(upstream.port()).start();
        let (mut link, mut client) = (upstream.sync(), replica.client());
        wait_until("the link is a client", || replica.run("CLIENT LIST TYPE master") != "");
        client.run("PING");
        replica.freeze();
        link.send_raw(&stream_of(&["MULTI", "INCR half", "LPUSH half x", "EXEC"]));
        client.send("SAVE");
        replica.thaw();
        assert_eq!(client.read(), "OK");

        replica.restart();
        let offers_position = upstream.accept().1[1] == MockUpstream::ID;
        assert!(!offers_position || replica.run("DBSIZE") == 0);
    });
}

#[test]
fn a_name_that_reads_like_an_error_stops_nothing() {
    let mut primary = quiet(SHARDED).set("appendonly", "yes").start();
    let replica = attach(quiet(ONE_SHARD), &primary);
    primary.client().pipeline([
        "XGROUP CREATE 'syntax error' Unrecognized 0 MKSTREAM",
        "XADD 'syntax error' * f v",
        "XREADGROUP GROUP Unrecognized c STREAMS 'syntax error' >",
    ]);
    assert_followed(&primary, &[&replica]);
    primary.restart();
    for server in [&primary, &replica] {
        assert_eq!(server.run("XPENDING 'syntax error' Unrecognized")[0], 1);
    }
}

#[test]
fn the_reason_leaves_out_the_data() {
    let (replica, _) = halts_before(ONE_SHARD, &stream_of(&["NOVELTY k private"]), "NOVELTY");
    assert!(!replica.log().contains("private"));
}

#[test]
fn a_snapshot_that_cannot_be_used_costs_no_data() {
    let cases: [(&[u8], _); 2] = [
        (b"\xF5\x09#!js name", "a function library"),
        (b"\xFA\x0Erepl-stream-db\x0299", "its stream is in database 99"),
    ];
    for (item, cause) in cases {
        let upstream = MockUpstream::new();
        let replica = Server::headrace(2).start();
        replica.ok("SET old data");
        replica.follow(upstream.port());
        let (mut link, _) = upstream.accept();
        let snapshot = [b"REDIS0010", item, b"\xFF\0\0\0\0\0\0\0\0"].concat();
        let head = format!("+FULLRESYNC {} 0\r\n${}\r\n", MockUpstream::ID, snapshot.len());
        link.send_raw(&[head.as_bytes(), &snapshot].concat());
        replica.wait_for_log(cause);
        assert_eq!(replica.run("GET old"), "data");
    }
}
