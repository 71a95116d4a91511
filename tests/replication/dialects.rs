//! Hash field expiry, and other writes that not every make of replica can read.

use headrace::rdb::Checksum;

use crate::support::{Client, Value, encode};
use crate::wire::{MockUpstream, read_bytes, read_line, stream_of};
use crate::*;

const FAR: i64 = 4_102_444_800_000;
const REASON: &str = "hash fields have an expiry";

fn expire_a_field(server: &Server, key: &str) {
    server.run(format!("HSET {key} lasting 1 brief 2"));
    assert_eq!(server.run(format!("HPEXPIREAT {key} {FAR} FIELDS 1 brief"))[0], 1);
}

#[track_caller]
fn assert_expires(server: &Server, key: &str) {
    assert_eq!(server.run(format!("HPEXPIRETIME {key} FIELDS 2 lasting brief")), [-1, FAR]);
}

fn restore(server: &Server, key: &str, payload: &Value) {
    assert_eq!(server.client().call([b"RESTORE", key.as_bytes(), b"0", payload.bytes()]), "OK");
}

/// The answer to a PSYNC from `offset`, by a replica that tells nothing of itself.
fn answer_to_old_replica(server: &Server, offset: i64) -> String {
    let mut link = server.client();
    link.send(format!("PSYNC {} {}", text(server, "master_replid"), offset + 1));
    read_line(&mut link)
}

#[test]
fn field_expiry_reaches_valkey_and_comes_back() {
    let primary = Server::headrace(2).start();
    expire_a_field(&primary, "in-snapshot");
    let valkey = attach(Server::valkey(), &primary);
    let leaf = attach(Server::headrace(3), &valkey);
    expire_a_field(&primary, "in-stream");
    restore(&primary, "restored", &primary.run("DUMP in-stream"));
    assert_eq!(primary.run("COPY in-stream copied"), 1);
    assert_eq!(primary.run("HSETEX brief PX 1 FIELDS 1 f v"), 1);
    wait_until("the field has expired", || primary.run("DBSIZE") == 4);
    for replica in [&valkey, &leaf] {
        wait_for_sync(&primary, replica);
        for key in ["in-snapshot", "in-stream", "restored", "copied"].iter() {
            assert_expires(replica, key);
        }
        assert_eq!(replica.run("DBSIZE"), 4);
    }
    assert_eq!([full_syncs(&primary), full_syncs(&valkey)], [1, 1]);
}

#[test]
fn a_snapshot_is_in_the_dialect_of_its_replica() {
    let primary = Server::headrace(1).start();
    let magic_for = |introduction: &str| {
        let mut link: Client = primary.client();
        link.ok(format!("REPLCONF {introduction}"));
        link.send("PSYNC ? -1");
        assert!(read_line(&mut link).starts_with("+FULLRESYNC"));
        assert!(read_line(&mut link).starts_with('$'));
        String::from_utf8(read_bytes(&mut link, 9)).unwrap()
    };
    assert_eq!(magic_for("version 9.1.2"), "REDIS0010");
    expire_a_field(&primary, "h");
    assert_eq!(magic_for("version 9.1.2"), "VALKEY080");
    assert_eq!(magic_for("capa rdb-channel-repl"), "REDIS0012");
    primary.ok("CONFIG SET repl-unversioned-field-expiry yes");
    assert_eq!(magic_for("capa psync2"), "REDIS0012");
}

#[test]
fn redis_7_is_refused_for_as_long_as_a_field_has_an_expiry() {
    let primary = Server::headrace(2).start();
    expire_a_field(&primary, "first");
    let replica = Server::redis().replica_of(primary.port()).start();
    replica.wait_for_log(REASON);
    primary.wait_for_log(REASON);
    primary.run("DEL first");
    assert_followed(&primary, &[&replica]);

    expire_a_field(&primary, "second");
    primary.ok("SET after it");
    primary.wait_for_log("the stream has hash field expiry");
    wait_for_info(&replica, "master_link_status", "down");
    assert_eq!(replica.run("EXISTS after"), 0);
    primary.run("HPERSIST second FIELDS 1 brief");
    assert_followed(&primary, &[&replica]);
    assert!(!replica.log().contains("CRITICAL"));
}

#[test]
fn field_expiry_is_noticed_whichever_command_brings_it() {
    for_each([SHARDED, Make::Valkey], |make| {
        let primary = quiet(make).start();
        expire_a_field(&primary, "h");
        let payload = primary.run("DUMP h");
        let relay = attach(quiet(SHARDED), &primary);
        let servers = if make == SHARDED { vec![&primary, &relay] } else { vec![&relay] };
        let end = || number(&primary, "master_repl_offset");
        assert!(answer_to_old_replica(&relay, end()).contains(REASON));

        let writes: [&dyn Fn(); 3] =
            [&|| _ = primary.run("COPY h {h}copy"), &|| restore(&primary, "h", &payload), &|| {
                expire_a_field(&primary, "h")
            }];
        for write in writes {
            let before = end();
            write();
            primary.run("DEL h {h}copy");
            wait_for_sync(&primary, &relay);
            for server in &servers {
                assert_eq!(answer_to_old_replica(server, end()), "+CONTINUE");
                assert!(answer_to_old_replica(server, before).starts_with("+FULLRESYNC"));
            }
        }
    });
}

#[test]
fn a_restart_remembers_which_part_of_the_backlog_has_field_expiry() {
    let mut primary = quiet(SHARDED).set("appendonly", "yes").start();
    let before = number(&primary, "master_repl_offset");
    expire_a_field(&primary, "h");
    primary.run("DEL h");
    let after = number(&primary, "master_repl_offset");
    primary.ok("SET later v");
    wait_for_info(&primary, "aof_rewrite_in_progress", "0");
    assert!(!primary.run("BGREWRITEAOF").is_error(""));
    for field in ["aof_rewrite_scheduled", "aof_rewrite_in_progress"] {
        wait_for_info(&primary, field, "0");
    }
    let id = text(&primary, "master_replid");
    primary.restart();
    let answer = |offset: i64| {
        let mut link = primary.client();
        link.send(format!("PSYNC {id} {}", offset + 1));
        read_line(&mut link)
    };
    assert!(answer(after).starts_with("+CONTINUE"));
    assert!(answer(before).starts_with("+FULLRESYNC"));
}

#[test]
fn redis_7_syncs_again_rather_than_miss_a_write_of_valkey() {
    let primary = Server::valkey().start();
    let relay = attach(Server::headrace(2), &primary);
    let leaf = attach(Server::redis(), &relay);
    primary.ok("SET k old");
    let library = "#!lua name=lib\nredis.register_function('one', function() return 1 end)";
    primary.client().call(["FUNCTION", "LOAD", library]);
    let functions = primary.run("FUNCTION DUMP");
    primary.ok("FUNCTION FLUSH");
    let writes: [&dyn Fn(); 4] = [
        &|| {
            assert_eq!(
                primary.client().call([b"FUNCTION", &b"RESTORE"[..], functions.bytes()]),
                "OK"
            )
        },
        &|| primary.ok("SET k new IFEQ old"),
        &|| restore(&primary, "copy", &primary.run("DUMP k")),
        &|| assert_eq!(primary.run("MSETEX 2 a 1 b 2 EX 100000"), 1),
    ];
    for write in writes {
        write();
        assert_converges(&primary, &leaf);
        assert_eq!(leaf.run("FUNCTION LIST").items().len(), 1);
    }
    assert_eq!(full_syncs(&primary), 1);
}

/// The same payload, as a server of that format would have made it.
fn in_format(payload: &Value, version: u16) -> Vec<u8> {
    let body = &payload.bytes()[..payload.bytes().len() - 10];
    let covered = [body, &version.to_le_bytes()].concat();
    [&covered[..], &Checksum::of(&covered).to_le_bytes()].concat()
}

#[test]
fn a_primary_logs_payloads_in_a_format_that_redis_7_reads() {
    let primary = Server::headrace(2).start();
    let replica = attach(Server::redis(), &primary);
    let mut client = primary.client();
    let library = "#!lua name=lib\nredis.register_function('one', function() return 1 end)";
    client.call(["FUNCTION", "LOAD", library]);
    client.run("SADD set a b");
    let functions = client.run("FUNCTION DUMP");
    let value = client.run("DUMP set");
    for version in [11, 12, 80] {
        client.pipeline(["FUNCTION FLUSH", "FLUSHALL"]);
        assert_eq!(
            client.call([&b"FUNCTION"[..], b"RESTORE", &in_format(&functions, version)]),
            "OK"
        );
        assert_eq!(client.call([&b"RESTORE"[..], b"k", b"0", &in_format(&value, version)]), "OK");
        assert_converges(&primary, &replica);
        assert_eq!(replica.run("FUNCTION LIST").items().len(), 1, "format {version}");
    }
    assert_eq!(full_syncs(&primary), 1);
}

#[test]
fn a_relayed_payload_is_not_lost_in_silence() {
    let redis_7_4 = || quiet(SHARDED).set("repl-unversioned-field-expiry", "yes");
    let cases = [
        (12, quiet(SHARDED), Make::Valkey, 2),
        (80, redis_7_4(), Make::Redis, 2),
        (12, quiet(SHARDED), ONE_SHARD, 1),
        (80, quiet(SHARDED), Make::Valkey, 1),
        (11, quiet(SHARDED), Make::Valkey, 1),
        (11, quiet(SHARDED), Make::Redis, 1),
    ];
    for_each(cases, |(version, relay, make, expected_full_syncs)| {
        let upstream = MockUpstream::new();
        let relay = relay.replica_of(upstream.port()).start();
        let mut link = upstream.sync();
        link.send_raw(&stream_of(&["SET k v"]));
        wait_until("it has the key", || relay.run("EXISTS k") == 1);
        let leaf = attach(quiet(make), &relay);
        let payload = in_format(&relay.run("DUMP k"), version);
        link.send_raw(&encode([&b"RESTORE"[..], b"copy", b"0", &payload]));
        wait_until("it has the copy", || relay.run("EXISTS copy") == 1);

        wait_for_sync(&relay, &leaf);
        let is_doubtful = (version, make) == (11, Make::Redis);
        assert_eq!(relay.log().contains("a payload of format 11"), is_doubtful);
        assert!(is_doubtful || leaf.run("GET copy") == "v", "format {version} for {make:?}");
        assert_eq!(full_syncs(&relay), expected_full_syncs);
    });
}

/// The latest field expiry that Redis 8 takes in a command.
const LATEST: i64 = (1 << 46) - 1;

fn expiry_of(server: &Server, key: &str) -> i64 {
    server.run(format!("HPEXPIRETIME {key} FIELDS 1 f"))[0].int()
}

#[test]
fn a_field_expiry_that_redis_8_would_skip_is_refused() {
    for_each([ONE_SHARD, SHARDED], |make| {
        let primary = quiet(make).start();
        let redis = Server::redis8().start();
        let replica = attach(Server::redis8(), &primary);
        let late = LATEST + 1;
        let late_seconds = LATEST / 1000 + 1;
        for line in [
            "HSET h f 1".into(),
            format!("HPEXPIREAT h {LATEST} FIELDS 1 f"),
            format!("HPEXPIREAT h {FAR} FIELDS 1 f"),
            format!("HPEXPIREAT h {late} FIELDS 1 f"),
            format!("HEXPIREAT h {late_seconds} FIELDS 1 f"),
            format!("HPEXPIRE h {LATEST} FIELDS 1 f"),
            format!("HEXPIRE h {} FIELDS 1 f", LATEST / 1000),
            format!("HGETEX h PXAT {late} FIELDS 1 f"),
            format!("HGETEX h EX {late_seconds} FIELDS 1 f"),
            format!("HSETEX h EXAT {late_seconds} FIELDS 1 f 2"),
            format!("HSETEX h PX {LATEST} FIELDS 1 f 2"),
            format!("HSETEX h PXAT {LATEST} FIELDS 1 f 2"),
        ] {
            assert_eq!(primary.run(&line), redis.run(&line), "{line}");
            wait_for_sync(&primary, &replica);
            assert_eq!(expiry_of(&replica, "h"), expiry_of(&primary, "h"), "{line}");
        }
        assert_eq!(full_syncs(&primary), 1);
    });
}

#[test]
fn a_later_field_expiry_from_valkey_is_kept_and_reaches_redis_8() {
    for_each([ONE_SHARD, SHARDED], |make| {
        let valkey = quiet(Make::Valkey).start();
        let late = LATEST + 6;
        valkey.run(format!("HSETEX loaded PXAT {late} FIELDS 1 f 1"));
        let relay = attach(quiet(make), &valkey);
        let leaf = attach(Server::redis8(), &relay);
        for (key, line) in [
            ("loaded", "HSET loaded other 1".into()),
            ("set", format!("HSETEX set PXAT {late} FIELDS 1 f 1")),
            ("expired", format!("HPEXPIREAT expired {late} FIELDS 1 f")),
            ("got", format!("HGETEX got PXAT {late} FIELDS 1 f")),
        ] {
            valkey.run(format!("HSETNX {key} f 1"));
            valkey.run(&line);
            wait_for_sync(&valkey, &relay);
            wait_for_sync(&relay, &leaf);
            assert_eq!([expiry_of(&relay, key), expiry_of(&leaf, key)], [late; 2], "{line}");
        }
        assert_eq!(full_syncs(&valkey), 1);

        // As a primary, it brings forward what it has to send as a command.
        relay.ok("REPLICAOF NO ONE");
        wait_for_sync(&relay, &leaf);
        restore(&relay, "restored", &valkey.run("DUMP set"));
        relay.run("HINCRBYFLOAT expired f 0.5");
        relay.run("HSETEX got KEEPTTL FIELDS 1 f 2");
        wait_for_sync(&relay, &leaf);
        for key in ["restored", "expired", "got"] {
            assert_eq!([expiry_of(&relay, key), expiry_of(&leaf, key)], [LATEST; 2], "{key}");
        }
        relay.ok("DEBUG RELOAD");
        assert_eq!(expiry_of(&relay, "set"), late);
        assert!(!leaf.log().contains("CRITICAL"));
    });
}
