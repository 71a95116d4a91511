//! Libraries across cores, dumps and restarts.

use crate::support::Server;
use crate::{SHARD_COUNTS, assert_fails};

pub fn library(name: &str, function: &str, body: &str) -> String {
    format!(
        "#!lua name={name}\nredis.register_function('{function}', function(keys, args) {body} end)"
    )
}

#[test]
fn every_core_sees_a_library_come_change_and_go() {
    let server = Server::headrace(4).start();
    let mut clients: Vec<_> = (0..8).map(|_| server.client()).collect();
    for version in 0..3 {
        let source = library("lib", "version", &format!("return {version}"));
        assert_eq!(clients[version].call(["FUNCTION", "LOAD", "REPLACE", &source]), "lib");
        for it in clients.iter_mut() {
            assert_eq!(it.run("FCALL version 0"), version as i64);
        }
    }
    server.ok("FUNCTION FLUSH");
    for it in clients.iter_mut() {
        assert_fails(it.run("FCALL version 0"), "Function not found");
    }
}

#[test]
fn dumps_travel_to_and_from_redis_and_a_failed_restore_changes_nothing() {
    let ours = Server::headrace(4).start();
    let redis = Server::redis().start();
    ours.client().call(["FUNCTION", "LOAD", &library("one", "f", "return 1")]);
    let dump = ours.run("FUNCTION DUMP");
    assert_eq!(redis.client().call([&b"FUNCTION"[..], b"RESTORE", dump.bytes()]), "OK");
    assert_eq!(redis.run("FCALL f 0"), 1);

    redis.client().call(["FUNCTION", "LOAD", &library("two", "g", "return 2")]);
    let dump = redis.run("FUNCTION DUMP");
    let restore = |policy: &str| {
        ours.client().call([&b"FUNCTION"[..], b"RESTORE", dump.bytes(), policy.as_bytes()])
    };
    assert_fails(restore("APPEND"), "Library one already exists");
    assert_fails(ours.run("FCALL g 0"), "Function not found");
    ours.client().call(["FUNCTION", "LOAD", &library("three", "h", "return 3")]);
    assert_eq!(restore("REPLACE"), "OK");
    assert_eq!((ours.run("FCALL g 0").int(), ours.run("FCALL h 0").int()), (2, 3));
    assert_eq!(restore("FLUSH"), "OK");
    assert_fails(ours.run("FCALL h 0"), "Function not found");
}

#[test]
fn libraries_outlive_a_restart_and_load_in_redis() {
    for shards in SHARD_COUNTS {
        let mut server = Server::headrace(shards).start();
        server.client().call(["FUNCTION", "LOAD", &library("lib", "f", "return args[1]")]);
        server.ok("FLUSHALL");
        server.ok("SAVE");
        server.kill();
        server.restart();
        assert_eq!(server.run("FCALL f 0 kept"), "kept");
        let file = std::fs::read(server.dir().join("dump.rdb")).unwrap();
        assert_eq!(Server::redis().file("dump.rdb", file).start().run("FCALL f 0 kept"), "kept");
    }
}
