//! What a server finds in its directory when it starts again, and what it makes of that.

use std::fs::{self, File};
use std::time::{SystemTime, UNIX_EPOCH};

use crate::support::{Make, Server, assert_converges, wait_for_sync, wait_until};
use crate::{FILE, saved_file};

#[test]
fn a_replica_with_save_points_saves_each_full_sync_and_resumes_from_it() {
    for shards in [1, 3] {
        let mut replica = Server::headrace(shards).set("save", "3600 1").start();
        // Into an empty replica, and then over its data.
        for keys in [100, 200] {
            let primary = Server::redis().start();
            primary.ok(format!("DEBUG POPULATE {keys}"));
            replica.follow(primary.port());
            wait_for_sync(&primary, &replica);
            wait_until("the replica has saved", || {
                replica.log().contains(&format!("DB saved on disk: {keys} keys"))
            });
            replica.set_on_restart("replicaof", format!("127.0.0.1 {}", primary.port()));
            primary.freeze();
            replica.restart();
            assert_eq!(replica.run("DBSIZE"), keys);
            primary.thaw();
            wait_for_sync(&primary, &replica);
            assert_eq!(primary.info().int("sync_full"), 1);
        }
    }
}

#[test]
fn a_replica_without_save_points_writes_no_dump_file() {
    let primary = Server::redis().start();
    let mut replica = Server::headrace(3).replica_of(primary.port()).start();
    wait_for_sync(&primary, &replica);
    assert!(replica.terminate().success());
    assert!(!replica.dir().join(FILE).exists());
}

/// Saves one key that stays and 3,000 that have expired, in two databases.
fn save_expired_keys(server: &Server) {
    let mut client = server.client();
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    client.ok("SET stays v EX 10000");
    for db in [0, 5] {
        client.ok(format!("SELECT {db}"));
        client.pipeline((0..1500).map(|n| format!("SET gone:{n} v PX 20")));
    }
    let now = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis();
    let expired = now() + 21;
    wait_until("they have expired", || now() > expired);
    client.ok("SAVE");
}

#[test]
fn a_primary_loads_no_expired_key_and_a_replica_loads_them_all() {
    let source = Server::redis().start();
    save_expired_keys(&source);
    for make in [Make::Redis, Make::Headrace { shards: 1 }, Make::Headrace { shards: 3 }] {
        let figures = |server: &Server| {
            let info = server.info();
            ["rdb_last_load_keys_loaded", "rdb_last_load_keys_expired", "expired_keys"]
                .map(|field| info.int(field))
        };
        let primary = Server::of(make).file(FILE, saved_file(&source)).start();
        assert_eq!(primary.run("DBSIZE"), 1);
        assert_eq!(figures(&primary), [1, 3000, 0]);
        assert_eq!(primary.info().int("rdb_changes_since_last_save"), 0);

        save_expired_keys(&primary);
        primary.ok("DEBUG RELOAD");
        assert_eq!(primary.run("DBSIZE"), 1);
        assert_eq!(figures(&primary), [1, 3000, 0]);

        let absent = Server::redis();
        let replica = Server::of(make).file(FILE, saved_file(&source)).replica_of(absent.port());
        assert_eq!(figures(&replica.start()), [3001, 0, 0]);
    }
}

#[test]
fn replicas_that_resume_lose_the_keys_that_expired_while_their_primary_was_down() {
    for (shards, appendonly) in [(1, "no"), (3, "no"), (1, "yes"), (3, "yes")] {
        let mut primary = Server::headrace(shards)
            .set("appendonly", appendonly)
            .set("repl-ping-replica-period", 1000)
            .start();
        let replica = Server::redis().replica_of(primary.port()).start();
        wait_for_sync(&primary, &replica);
        save_expired_keys(&primary);
        assert!(primary.shutdown("SAVE").success());
        assert_eq!(replica.run("DBSIZE"), 1501);
        primary.restart();
        wait_until("the replica has lost them", || {
            replica.run("DBSIZE") == 1 && replica.info().get("db5").is_none()
        });
        assert_converges(&primary, &replica);
        assert_eq!(primary.info().int("sync_full"), 0);
    }
}

#[test]
fn a_start_removes_our_temporary_files_unless_they_are_being_written() {
    // No process has this ID, and the test's own stands for one that was reused.
    let dead = u32::MAX;
    let alive = std::process::id();
    let left = [
        format!("temp-{dead}-0.rdb"),
        format!("temp-{alive}-1.rdb"),
        format!("temp-{dead}-2.spill"),
        format!("headrace-log/temp-{dead}-3.rdb"),
        format!("appendonlydir/appendonly.aof.manifest.{dead}.tmp"),
        format!("server.conf.{dead}.tmp"),
        format!("users.acl.{dead}.tmp"),
    ];
    let locked = format!("temp-{dead}-5.rdb");
    let open = format!("temp-{alive}-6.rdb");
    let kept = [&locked, &open, "temp-123.rdb", "temp-my-notes.rdb", "other.conf.123.tmp"];
    for shards in [1, 3] {
        let mut builder = Server::headrace(shards).config_file("").file("users.acl", "");
        for name in left.iter().map(String::as_str).chain(kept) {
            builder = builder.file(name, "partial");
        }
        let writers = [&locked, &open].map(|name| File::open(builder.dir().join(name)).unwrap());
        writers[0].lock().unwrap();
        let server = builder.set("aclfile", "users.acl").start();
        for name in &left {
            assert!(!server.dir().join(name).exists(), "{name}");
        }
        for name in kept {
            assert_eq!(fs::read(server.dir().join(name)).unwrap(), b"partial");
        }
    }
}
