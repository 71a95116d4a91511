//! Replicas whose data is not only what their stream made of it.

use crate::*;

fn writable(make: Make) -> Builder {
    quiet(make).set("replica-read-only", "no")
}

#[test]
fn the_writes_of_a_writable_replica_stay_there() {
    let primary = quiet(ONE_SHARD).start();
    let writable = attach(writable(SHARDED), &primary);
    let leaf = attach(quiet(ONE_SHARD), &writable);
    let mut client = writable.client();
    client.pipeline([
        "SELECT 9",
        "SET local 1",
        "SET brief 7 PX 1",
        "EVAL \"redis.call('INCR','local')\" 0",
    ]);
    wait_until("the local key has expired", || client.run("GET brief").is_nil());
    assert_eq!([client.run("INCR brief").int(), client.run("INCR local").int()], [1, 3]);
    assert_followed(&primary, &[&leaf]);
    assert_eq!(number(&writable, "master_repl_offset"), number(&primary, "master_repl_offset"));

    // Its ID and offset do not name those keys, so its replica must not resume.
    writable.ok("REPLICAOF NO ONE");
    assert_followed(&writable, &[&leaf]);
}

#[test]
fn a_writable_replica_frees_its_own_expired_keys_and_no_others() {
    for_each([ONE_SHARD, SHARDED], |make| {
        let primary = quiet(ONE_SHARD).start();
        primary.ok("DEBUG SET-ACTIVE-EXPIRE 0");
        let replica = attach(writable(make), &primary);
        replica.ok("DEBUG SET-ACTIVE-EXPIRE 0");
        replica.ok("SET taken-over own PX 1");
        primary.client().pipeline(["SET theirs v PX 20", "SET taken-over theirs PX 20"]);
        wait_for_sync(&primary, &replica);
        replica.client().pipeline([
            "SET brief v PX 1",
            "MULTI",
            "SET lasting v PX 1",
            "PERSIST lasting",
            "SADD set v",
            "PEXPIRE set 1",
            "RENAME set renamed",
            "COPY renamed copy DB 9",
            "EXEC",
        ]);
        replica.ok("DEBUG SET-ACTIVE-EXPIRE 1");
        wait_for_info(&replica, "expired_keys", "3");
        replica.ok("SET later v PX 250");
        wait_for_info(&replica, "expired_keys", "4");
        assert_eq!(replica.run("DBSIZE"), 3);
        assert_eq!(replica.run("GET lasting"), "v");
    });
}

#[test]
fn a_promotion_hands_local_expiries_over_to_the_stream() {
    let primary = quiet(ONE_SHARD).start();
    let heir = attach(writable(SHARDED), &primary);
    for server in [&primary, &heir] {
        server.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    }
    heir.ok("SET handed-over v PX 1");
    heir.ok("REPLICAOF NO ONE");
    primary.follow(heir.port());
    wait_for_sync(&heir, &primary);
    primary.ok("REPLICAOF NO ONE");
    heir.follow(primary.port());
    wait_for_sync(&primary, &heir);
    assert_eq!(full_syncs(&primary), 1);

    heir.ok("SET own v PX 1");
    heir.ok("DEBUG SET-ACTIVE-EXPIRE 1");
    wait_until("its own key has gone", || number(&heir, "expired_keys") > 0);
    heir.ok("SET later v PX 250");
    wait_until("both have gone", || number(&heir, "expired_keys") > 1);
    assert_eq!(heir.run("DBSIZE"), 1);
}

#[test]
fn local_writes_are_remembered_by_whoever_loads_them() {
    for_each([("no", false), ("no", true), ("yes", false), ("yes", true)], |(aof, at_start)| {
        let primary = quiet(ONE_SHARD).start();
        let mut heir = attach(writable(SHARDED), &primary);
        heir.ok("SET local 1");
        heir.ok(format!("CONFIG SET appendonly {aof}"));
        heir.shutdown("SAVE");
        heir.set_on_restart("appendonly", aof);
        if at_start {
            heir.unset_on_restart("replicaof");
        }
        heir.restart();
        if !at_start {
            wait_for_sync(&primary, &heir);
            assert_eq!(full_syncs(&primary), 1);
            heir.ok("REPLICAOF NO ONE");
        }
        primary.follow(heir.port());
        assert_followed(&heir, &[&primary]);
        assert_eq!(primary.run("GET local"), "1");
    });
}

#[test]
fn local_writes_reach_a_leaf_in_a_snapshot_and_leave_it_with_the_next() {
    let primary = quiet(ONE_SHARD).start();
    let relay = attach(writable(ONE_SHARD), &primary);
    relay.ok("SET local 1");
    let leaf = attach(quiet(ONE_SHARD), &relay);
    leaf.ok("REPLICAOF NO ONE");
    primary.follow(leaf.port());
    assert_followed(&leaf, &[&primary, &relay]);

    relay.ok("REPLICAOF NO ONE");
    leaf.follow(relay.port());
    assert_followed(&relay, &[&leaf]);
    assert_eq!(full_syncs(&relay), 1);
}

#[test]
fn nobody_resumes_from_a_replica_that_has_evicted() {
    let primary = quiet(ONE_SHARD).start();
    primary.ok("SET evicted 1");
    let heir = attach(quiet(SHARDED).set("replica-ignore-maxmemory", "no"), &primary);
    heir.ok("CONFIG SET maxmemory-policy allkeys-random maxmemory 1");
    wait_for_info(&heir, "evicted_keys", "1");
    heir.ok("CONFIG SET maxmemory 0");
    heir.ok("REPLICAOF NO ONE");
    primary.follow(heir.port());
    assert_followed(&heir, &[&primary]);
}
