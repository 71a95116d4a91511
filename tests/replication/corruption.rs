//! Sequences of the kinds that have corrupted replicas of Redis.

use crate::support::{Direction, Proxy};
use crate::wire::{MockUpstream, stream_of};
use crate::*;

#[test]
fn a_promotion_drops_half_a_command_or_transaction() {
    let whole = stream_of(&["SELECT 9", "SET whole 1"]);
    let torn = stream_of(&["MULTI", "SELECT 3", "SET half 1", "INCR other", "EXEC"]);
    let in_command = stream_of(&["SET half 1"]);
    let exec = stream_of(&["EXEC"]).len();
    for (make, leaf, tail) in [
        (ONE_SHARD, Make::Redis, &torn[..torn.len() - exec]),
        (SHARDED, ONE_SHARD, &torn[..torn.len() - 1]),
        (SHARDED, Make::Valkey, &in_command[..in_command.len() - 3]),
    ] {
        let upstream = MockUpstream::new();
        let heir = quiet(make).replica_of(upstream.port()).start();
        let mut link = upstream.sync();
        wait_for_info(&heir, "master_link_status", "up");
        let leaf = attach(quiet(leaf), &heir);
        link.send_raw(&[&whole[..], tail].concat());
        wait_for_info(&heir, "slave_repl_offset", &whole.len().to_string());

        heir.ok("REPLICAOF NO ONE");
        assert_eq!(number(&heir, "second_repl_offset"), whole.len() as i64 + 1);
        assert_eq!(heir.client().info_section("keyspace").0.matches("keys=").count(), 1);
        assert_followed(&heir, &[&leaf]);
        assert_eq!(full_syncs(&heir), 1);
    }
}

#[test]
fn a_sibling_that_was_cut_inside_a_transaction_resumes_from_the_heir() {
    let primary = quiet(Make::Redis).start();
    let heir = attach(quiet(SHARDED), &primary);
    let link = Proxy::to(primary.port());
    let sibling = attach_via(quiet(SHARDED), link.port(), &primary);
    assert_followed(&primary, &[&heir, &sibling]);
    link.stall_after(Direction::ToClient, fastrand::Rng::with_seed(seed()).u64(40..110));
    primary
        .client()
        .pipeline(["MULTI", "INCR a", "SELECT 9", "INCR b", "INCR c", "INCR d", "EXEC"]);
    wait_until("the link stalls", || link.is_stalled());
    wait_for_sync(&primary, &heir);

    heir.ok("REPLICAOF NO ONE");
    sibling.follow(heir.port());
    assert_followed(&heir, &[&sibling]);
    assert_eq!(full_syncs(&heir), 0);
}

#[test]
fn a_chained_replica_syncs_in_full_while_the_stream_is_in_database_9() {
    for_each(
        [(SHARDED, &[Make::Redis, Make::Valkey, ONE_SHARD][..]), (Make::Redis, &[SHARDED])],
        |(relay, leaves)| {
            let primary = quiet(ONE_SHARD).start();
            let relay = attach(quiet(relay), &primary);
            let mut client = primary.client();
            client.ok("SELECT 9");
            for make in leaves {
                client.run("INCR before");
                wait_for_sync(&primary, &relay);
                let leaf = attach(quiet(*make), &relay);
                client.run("INCR after");
                assert_converges(&primary, &leaf);
            }
        },
    );
}

#[test]
fn a_leaf_that_slept_while_its_upstream_moved_to_a_stranger_syncs_in_full() {
    let first = quiet(ONE_SHARD).start();
    let stranger = quiet(Make::Redis).start();
    let relay = attach(quiet(SHARDED), &first);
    let link = Proxy::to(relay.port());
    let leaves = [Make::Redis, ONE_SHARD].map(|make| attach_via(quiet(make), link.port(), &first));
    first.ok("SET shared first");
    for leaf in leaves.iter() {
        wait_for_sync(&first, leaf);
    }
    link.refuse();

    // The relay is promoted first, so that it has a former ID to forget as well.
    relay.ok("REPLICAOF NO ONE");
    relay.follow(stranger.port());
    wait_for_sync(&stranger, &relay);
    stranger.ok("SET shared stranger");
    assert_followed(&stranger, &[&relay]);
    assert_eq!(text(&relay, "master_replid2"), "0".repeat(40));
    link.heal();
    assert_followed(&stranger, &leaves.each_ref());
    assert_eq!(number(&relay, "sync_full_unknown_id"), 2);
}

#[test]
fn a_relay_is_restarted_from_its_snapshot_under_writes() {
    let primary = quiet(Make::Redis).set("repl-backlog-size", "64mb").start();
    let mut relay = attach(quiet(SHARDED).set("repl-backlog-size", "64mb"), &primary);
    let leaves = [Make::Redis, ONE_SHARD].map(|make| attach(quiet(make), &relay));
    let writer = Writer::new(seed()).spawn(primary.client());
    for is_clean in [true, false] {
        writer.wait_for_more(100);
        if is_clean {
            relay.shutdown("SAVE");
        } else {
            relay.ok("SAVE");
            writer.wait_for_more(100);
            for leaf in leaves.iter() {
                wait_for_sync(&primary, leaf);
            }
            relay.kill();
        }
        relay.restart();
        for leaf in leaves.iter() {
            wait_for_sync(&primary, leaf);
        }
        assert_eq!([full_syncs(&primary), full_syncs(&relay)], [1, 0]);
    }
    writer.stop();
    for leaf in leaves.iter() {
        assert_converges(&primary, leaf);
    }
}
