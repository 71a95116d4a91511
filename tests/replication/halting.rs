//! An upstream's write that cannot be applied stops the stream, and is never acknowledged.

use fastrand::Rng;

use crate::wire::{MockUpstream, read_ack, stream_of};
use crate::*;

const SHARD_COUNTS: [Make; 3] = [ONE_SHARD, Make::Headrace { shards: 2 }, SHARDED];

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
        (stream_of(&["MULTI", "SET half 1", "SELECT 99", "EXEC"]), "DB index"),
        (stream_of(&["MULTI", "SET half 1", "RESTORE k 0 junk", "EXEC"]), "DUMP payload"),
        ([stream_of(&["MULTI", "SET half 1"]), b"junk".to_vec()].concat(), "not a command"),
        (stream_of(&["CONFIG SET maxmemory 1"]), "not a command of a replication stream"),
        (b"*1\r\n:1\r\n".to_vec(), "protocol error"),
    ];
    for make in SHARD_COUNTS {
        for (bad, cause) in &cases {
            let (replica, request) = halts_before(make, bad, cause);
            assert_eq!(replica.run("KEYS *"), ["before"], "{cause}");
            assert_eq!(request[1], MockUpstream::ID, "{cause}");
        }
    }
}

/// Writes that keep to keys of their own. Some runs of them could all join rounds and some not, and
/// some transactions are longer than a batch.
fn mixed_writes(rng: &mut Rng, prefix: &str) -> Vec<String> {
    let mut lines = Vec::new();
    for _ in 0..6 {
        let is_transaction = rng.u8(..3) == 0;
        let forms = if rng.bool() { 4 } else { 7 };
        lines.extend(is_transaction.then(|| "MULTI".into()));
        for _ in 0..rng.usize(1..700) {
            let key = format!("{prefix}{}", rng.u8(..100));
            let value = rng.u16(..);
            lines.push(match rng.u8(..forms) {
                0 => format!("SET {key} {value}"),
                1 => format!("MSET {key} {value} {key}:twin {value}"),
                2 => format!("DEL {key} {key}:list"),
                3 => format!("SELECT {}", value % 2),
                4 => format!("INCR {key}"),
                5 => format!("HSET {key}:hash {value} 1"),
                _ => format!("LPUSH {key}:list {value}"),
            });
        }
        lines.extend(is_transaction.then(|| "EXEC".into()));
    }
    lines.push("SELECT 0".into());
    lines
}

#[test]
fn nothing_runs_after_a_write_that_fails() {
    let cases = [
        ("INCR list", "WRONGTYPE"),
        ("INCR greatest", "overflow"),
        ("HSET list field 1", "WRONGTYPE"),
        ("SET list 1 GET", "WRONGTYPE"),
        ("LSET list 9 x", "index out of range"),
        ("RENAME absent other", "no such key"),
        ("SET k v PXAT 0", "invalid expire time"),
        ("PEXPIREAT list soon", "not an integer"),
        ("MSET k v odd", "wrong number of arguments"),
    ];
    let bytes_of = |lines: &[String]| stream_of(&Vec::from_iter(lines.iter().map(String::as_str)));
    let mut rng = Rng::with_seed(seed());
    let oracle = Server::redis().start();
    for (bad, cause) in cases {
        let mut before = vec!["RPUSH list x".into(), format!("SET greatest {}", i64::MAX)];
        before.extend(mixed_writes(&mut rng, "before"));
        // So long a run is applied in rounds.
        before.extend((0..*rng.choice(&[0, 5000]).unwrap()).map(|n| format!("SET run{n} 1")));
        oracle.ok("FLUSHALL");
        oracle.client().pipeline(&before);
        let good = bytes_of(&before);
        let after = Vec::from_iter((0..50).map(|n| format!("SET after{n} 1")));
        let stream = [&good[..], &stream_of(&[bad]), &bytes_of(&after)].concat();
        let cut = rng.usize(..good.len());

        for_each(SHARD_COUNTS, |make| {
            let upstream = MockUpstream::new();
            let replica = Server::of(make).replica_of(upstream.port()).start();
            let mut link = upstream.sync();
            link.send_raw(&stream[..cut]);
            replica.run("PING");
            link.send_raw(&stream[cut..]);
            while let Some(acknowledged) = read_ack(&mut link) {
                assert!(acknowledged <= good.len() as i64, "{bad}");
            }
            assert!(text(&replica, "master_link_error").contains(cause), "{bad}");
            assert_eq!(number(&replica, "slave_repl_offset"), good.len() as i64, "{bad}");
            assert_eq!(replica.digest(), oracle.digest(), "{bad} on {replica}");
            replica.follow(upstream.port());
            let resume_at = (good.len() + 1).to_string();
            assert_eq!(upstream.accept().1, ["PSYNC", MockUpstream::ID, &resume_at], "{bad}");
        });
    }
}

#[test]
fn a_write_that_meets_a_local_key_is_the_first_that_is_not_shown() {
    for_each(SHARD_COUNTS, |make| {
        let primary = quiet(ONE_SHARD).start();
        let replica = attach(quiet(make).set("replica-read-only", "no"), &primary);
        replica.run("RPUSH local x");
        let sets = |name: &'static str| (0..20).map(move |n| format!("SET {name}{n} 1"));
        replica.freeze();
        primary.client().pipeline(sets("before"));
        let offset = number(&primary, "master_repl_offset");
        primary.client().pipeline(["INCR local".into()].into_iter().chain(sets("after")));
        replica.thaw();
        wait_for_info(&replica, "master_link_status", "down");
        assert_eq!(number(&replica, "slave_repl_offset"), offset);
        assert_eq!(replica.run("KEYS before*").items().len(), 20);
        assert_eq!(replica.run("DBSIZE"), 21);
    });
}

#[test]
fn a_transaction_that_fails_half_way_forfeits_the_history() {
    for_each(SHARD_COUNTS, |make| {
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
        let mut link = upstream.sync();
        let mut client = replica.client();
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
