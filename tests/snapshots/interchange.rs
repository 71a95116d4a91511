//! What Headrace writes, the others read, and the other way round.

use crate::support::{Make, Server, Value, assert_converges, assert_same_data};
use crate::{
    DISPUTED_LEN, FILE, assert_passes_check, fill, saved_file, started_from, wait_for_bgsave,
};

#[test]
fn our_files_load_in_redis_and_valkey() {
    for (shards, command, compression) in
        [(1, "BGSAVE", "yes"), (2, "SAVE", "yes"), (7, "BGSAVE", "no")]
    {
        let server = Server::headrace(shards).set("rdbcompression", compression).start();
        fill(&server);
        assert!(!server.run(command).is_error(""));
        wait_for_bgsave(&server);
        assert!(saved_file(&server).starts_with(b"REDIS0010"));
        assert_passes_check(&server);
        for builder in [Server::redis(), Server::valkey(), Server::headrace(3)] {
            let reader = started_from(&server, builder);
            assert_same_data(&server, &reader);
            assert_eq!(reader.run("PEXPIRETIME zset:5000"), 4_102_444_800_000);
        }
    }
}

#[test]
fn their_files_load_here() {
    for (make, shards) in [(Make::Redis, 1), (Make::Valkey, 4)] {
        let peer = Server::of(make).start();
        fill(&peer);
        peer.ok("SAVE");
        assert_same_data(&peer, &started_from(&peer, Server::headrace(shards)));
    }
}

#[test]
fn payloads_restore_in_both_directions() {
    let ours = || Server::headrace(2).start();
    let redis = || Server::redis().start();
    let valkey = || Server::valkey().start();
    for (source, target) in
        [(ours(), redis()), (ours(), valkey()), (redis(), ours()), (valkey(), ours())]
    {
        fill(&source);
        let mut from = source.client();
        let mut to = target.client();
        for key in from.run("KEYS *").items().iter().map(Value::bytes) {
            let payload = from.call([b"DUMP", key]);
            let expiry = from.call([b"PEXPIRETIME", key]).int().max(0).to_string();
            assert_eq!(
                to.call([b"RESTORE", key, expiry.as_bytes(), payload.bytes(), b"ABSTTL"]),
                "OK"
            );
            let digest = [b"DEBUG".as_slice(), b"DIGEST-VALUE", key];
            assert_eq!(from.call(digest), to.call(digest), "{}", key.escape_ascii());
        }
    }
}

#[test]
fn a_stream_that_the_peers_cannot_exchange_reaches_each_of_them() {
    for (make, other, format) in
        [(Make::Redis, Make::Valkey, "valkey"), (Make::Valkey, Make::Redis, "redis")]
    {
        let source = Server::of(make).start();
        assert_eq!(source.run(format!("XADD s 1-1 field {}", "x".repeat(DISPUTED_LEN))), "1-1");
        source.ok("SAVE");
        let server = started_from(&source, Server::headrace(2));
        let target = Server::of(other).replica_of(server.port()).start();
        assert_converges(&server, &target);
        assert_same_data(&source, &target);

        server.ok(format!("CONFIG SET rdb-field-expiry-format {format}"));
        server.ok("SAVE");
        let reader = started_from(&server, Server::of(other));
        assert_same_data(&source, &reader);
        let payload = server.run("DUMP s");
        assert_eq!(reader.client().call([b"RESTORE", &b"copy"[..], b"0", payload.bytes()]), "OK");
    }
}

#[test]
fn restore_answers_as_valkey_does() {
    let ours = Server::headrace(2).start();
    let theirs = Server::valkey().start();
    let redis = Server::redis().start();
    redis.ok("SET k value");
    let good = redis.run("DUMP k").bytes().to_vec();
    let cases = [
        "k -1",
        "k x",
        "k 0 NOSUCH",
        "k 0 IDLETIME",
        "k 0 IDLETIME -1",
        "k 0 FREQ 256",
        "k 0 FREQ 1 IDLETIME 1",
        "k 0",
        "k 0",
        "k 500000 replace",
        "k 1 REPLACE ABSTTL",
        "k 0 IDLETIME 9",
        "k 0 REPLACE FREQ 9",
    ];
    for payload in [&good[..], &good[1..], b"short"] {
        for case in cases {
            let mut args: Vec<_> =
                ["RESTORE"].into_iter().chain(case.split(' ')).map(str::as_bytes).collect();
            args.insert(3, payload);
            assert_eq!(ours.client().call(&args), theirs.client().call(&args), "{case}");
            assert_same_data(&ours, &theirs);
        }
    }
}

#[test]
fn scores_digest_as_in_valkey() {
    let ours = Server::headrace(1).start();
    let theirs = Server::valkey().start();
    for score in [
        "0.1",
        "1e7",
        "1e8",
        "-123e8",
        "1e-7",
        "0.00001",
        "1.5e300",
        "9007199254740993",
        "1234567890123456789012",
        "inf",
    ] {
        for server in [&ours, &theirs] {
            server.run(format!("ZADD z {score} member"));
        }
        assert_eq!(
            ours.run("DEBUG DIGEST-VALUE z absent"),
            theirs.run("DEBUG DIGEST-VALUE z absent"),
            "{score}"
        );
    }
}

#[test]
fn field_expiry_raises_the_version_only_while_it_is_there() {
    let server = Server::headrace(2).set("rdb-field-expiry-format", "valkey").start();
    server.run("HSET h a 1 b 2");
    server.run("HPEXPIREAT h 4102444800000 FIELDS 1 a");
    let expiries = |server: &Server| server.run("HPEXPIRETIME h FIELDS 2 a b");
    server.ok("SAVE");
    assert!(saved_file(&server).starts_with(b"VALKEY080"));
    let valkey = started_from(&server, Server::valkey());
    assert_eq!(expiries(&valkey), expiries(&server));
    for (from, to) in [(&valkey, &server), (&server, &valkey)] {
        assert_eq!(
            to.client().call([
                b"RESTORE".as_slice(),
                b"h",
                b"0",
                from.run("DUMP h").bytes(),
                b"REPLACE"
            ]),
            "OK"
        );
        assert_eq!(expiries(to).items()[0], 4_102_444_800_000);
    }

    server.ok("CONFIG SET rdb-field-expiry-format redis");
    server.ok("SAVE");
    assert!(saved_file(&server).starts_with(b"REDIS0012"));
    assert_eq!(expiries(&started_from(&server, Server::headrace(1))), expiries(&server));

    server.run("HPERSIST h FIELDS 1 a");
    server.ok("SAVE");
    assert!(saved_file(&server).starts_with(b"REDIS0010"));
}

#[test]
fn a_bad_file_refuses_the_start_and_is_left_alone() {
    let redis = Server::redis().start();
    redis.ok("DEBUG POPULATE 100");
    redis.ok("SAVE");
    let good = saved_file(&redis);
    let len = good.len();
    let mut flipped = good.clone();
    flipped[len - 10] ^= 1;
    let module =
        [b"REDIS0010\x07\x01k\x81".as_slice(), &0x45E2_5238_DF91_2C03u64.to_be_bytes()].concat();
    let cases = [
        (good[..200].to_vec(), "unexpected end of file at byte offset 200".to_owned()),
        (flipped, format!(") at byte offset {}", len - 8)),
        ([b"REDIS0013", &good[9..]].concat(), "format version 13".into()),
        (module, "module type 'ReJSON-RL' at byte offset 9".into()),
        (Vec::new(), "unexpected end of file at byte offset 0".into()),
    ];
    for (file, message) in cases {
        let mut server = Server::headrace(2).set("save", "1 0").file(FILE, &file).spawn();
        assert_eq!(server.wait_for_exit().code(), Some(1));
        assert!(server.log().contains(&message), "no {message:?} in {}", server.log());
        assert_eq!(saved_file(&server), file);
    }
}
