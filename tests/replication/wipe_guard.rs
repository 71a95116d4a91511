//! A primary that restarts empty must not empty its replicas.

use crate::*;

fn restarted_empty(make: Make, replica: Builder) -> (Server, Server) {
    let mut primary = Server::of(make).start();
    primary.ok("DEBUG POPULATE 3000");
    let replica = attach(replica, &primary);
    // Redis would load what it may have saved for the sync.
    let _ = std::fs::remove_file(primary.dir().join("dump.rdb"));
    primary.restart();
    (primary, replica)
}

#[test]
fn a_replica_keeps_its_data_until_it_is_told_again() {
    for_each(
        [(SHARDED, "disabled"), (Make::Redis, "swapdb"), (Make::Valkey, "disabled")],
        |(make, load)| {
            let (primary, replica) =
                restarted_empty(make, Server::headrace(2).set("repl-diskless-load", load));
            wait_for_info(&replica, "master_sync_refused", "1");
            let reason = text(&replica, "master_link_error");
            assert!(reason.contains("would drop 100% of the keys"), "{reason}");
            replica.wait_for_log(&reason);

            // As when its backlog expires for lack of replicas.
            primary.ok("DEBUG CHANGE-REPL-ID");
            primary.ok("DEBUG POPULATE 5000");
            let refusals = number(&replica, "master_sync_refusals");
            let snapshots = full_syncs(&primary);
            wait_until("it refuses again", || number(&replica, "master_sync_refusals") > refusals);
            assert_eq!(full_syncs(&primary), snapshots, "a refusal must not cost another snapshot");
            assert_eq!(replica.run("DBSIZE"), 3000);
            assert_eq!(replica.run("GET key:7"), "value:7");

            replica.follow(primary.port());
            assert_converges(&primary, &replica);
            assert_eq!(number(&replica, "master_sync_refused"), 0);
        },
    );
}

#[test]
fn the_guard_can_be_off_from_the_start_or_be_turned_off() {
    let (primary, replica) =
        restarted_empty(ONE_SHARD, Server::headrace(1).set("replica-wipe-protection", "no"));
    assert_converges(&primary, &replica);

    let (primary, replica) = restarted_empty(ONE_SHARD, Server::headrace(1));
    wait_for_info(&replica, "master_sync_refused", "1");
    replica.ok("CONFIG SET replica-wipe-protection no");
    assert_converges(&primary, &replica);
}

#[test]
fn the_guard_outlasts_a_restart_and_the_replica_can_restore_its_primary() {
    let (primary, mut replica) = restarted_empty(SHARDED, Server::headrace(1));
    wait_for_info(&replica, "master_sync_refused", "1");
    replica.shutdown("SAVE");
    replica.restart();
    wait_for_info(&replica, "master_sync_refused", "1");

    replica.ok("REPLICAOF NO ONE");
    primary.follow(replica.port());
    assert_converges(&replica, &primary);
    assert_eq!(primary.run("DBSIZE"), 3000);
}

#[test]
fn flushall_replicates_in_the_stream_and_in_a_full_sync() {
    let primary = Server::headrace(2)
        .set("repl-backlog-size", "16kb")
        .set("repl-backlog-disk-size", 0)
        .start();
    write_some(&primary);
    let link = support::Proxy::to(primary.port());
    let absent = attach_via(Server::headrace(1), link.port(), &primary);
    let present = attach(Server::headrace(1), &primary);
    link.refuse();
    primary.ok(format!("SET big {}", "x".repeat(600_000)));
    primary.ok("FLUSHALL");
    link.heal();
    for replica in [&present, &absent] {
        assert_converges(&primary, replica);
        assert_eq!(number(replica, "master_sync_refusals"), 0);
    }
    assert_eq!(number(&absent, "master_sync_full_beyond_backlog"), 1);
}
