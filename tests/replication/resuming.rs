//! PSYNC2 with every make in every role, and what Headrace adds to it.

use crate::support::Proxy;
use crate::*;

/// The heir of a primary is promoted. Its replica, its sibling, that one's replica and the old
/// primary all resume.
fn everyone_resumes([old, heir, others]: [Make; 3]) {
    let old = quiet(old).start();
    let heir = attach(quiet(heir), &old);
    let sibling = attach(quiet(others), &old);
    let child = attach(quiet(others), &heir);
    let nephew = attach(quiet(SHARDED), &sibling);
    assert_followed(&old, &[&heir, &sibling, &child, &nephew]);
    let id = text(&old, "master_replid");
    let offset = number(&old, "master_repl_offset");
    let served = [&heir, &sibling].map(full_syncs);

    heir.ok("REPLICAOF NO ONE");
    write_some(&heir);
    sibling.follow(heir.port());
    old.follow(heir.port());
    assert_followed(&heir, &[&old, &sibling, &child, &nephew]);
    assert_eq!([&heir, &sibling].map(full_syncs), served);
    for server in [&heir, &old, &sibling, &child, &nephew] {
        assert_eq!(text(server, "master_replid2"), id, "{server}");
        assert_eq!(number(server, "second_repl_offset"), offset + 1, "{server}");
    }
}

#[test]
fn headrace_succeeds_redis() {
    everyone_resumes([Make::Redis, SHARDED, Make::Valkey]);
}

#[test]
fn headrace_succeeds_valkey() {
    everyone_resumes([Make::Valkey, ONE_SHARD, ONE_SHARD]);
}

#[test]
fn redis_succeeds_headrace() {
    everyone_resumes([SHARDED, Make::Redis, ONE_SHARD]);
}

#[test]
fn valkey_succeeds_headrace() {
    everyone_resumes([ONE_SHARD, Make::Valkey, SHARDED]);
}

#[test]
fn headrace_succeeds_headrace() {
    everyone_resumes([SHARDED, ONE_SHARD, Make::Redis]);
}

#[test]
fn a_new_upstream_with_the_same_id_disturbs_nobody() {
    let primary = quiet(Make::Redis).start();
    let [sibling, relay] = [ONE_SHARD, SHARDED].map(|make| attach(quiet(make), &primary));
    let link = Proxy::to(relay.port());
    let leaf = attach_via(quiet(Make::Redis), link.port(), &primary);

    let nowhere = Proxy::to(primary.port());
    nowhere.refuse();
    relay.follow(nowhere.port());
    write_some(&primary);
    relay.follow(sibling.port());
    assert_followed(&primary, &[&relay, &leaf]);
    assert_eq!((full_syncs(&sibling), link.connections()), (0, 1));
}

#[test]
fn a_promotion_can_be_undone_until_the_first_write() {
    let primary = quiet(Make::Redis).start();
    let replica = attach(quiet(SHARDED), &primary);
    let mut client = primary.client();
    client.pipeline(["SELECT 9", "SET first 1"]);
    wait_for_sync(&primary, &replica);

    replica.ok("REPLICAOF NO ONE");
    client.ok("SET second 2");
    replica.follow(primary.port());
    assert_converges(&primary, &replica);
    assert_eq!(full_syncs(&primary), 1);
}

#[test]
fn a_replica_that_missed_several_failovers_resumes() {
    for_each([(16, 0), (2, 1)], |(remembered, expected_full_syncs)| {
        let node = |make| quiet(make).set("repl-id-history", remembered);
        let first = node(ONE_SHARD).start();
        let second = attach(node(SHARDED), &first);
        let link = Proxy::to(first.port());
        let sleepers =
            [Make::Redis, ONE_SHARD].map(|make| attach_via(quiet(make), link.port(), &first));
        assert_followed(&first, &[&second, &sleepers[0], &sleepers[1]]);
        link.refuse();

        for (old, new) in
            [(&first, &second), (&second, &first), (&first, &second), (&second, &first)]
        {
            new.ok("REPLICAOF NO ONE");
            old.follow(new.port());
            assert_followed(new, &[old]);
        }
        second.ok("CONFIG RESETSTAT");
        link.retarget(second.port());
        link.heal();
        assert_followed(&first, &[&sleepers[0], &sleepers[1]]);
        assert_eq!(number(&second, "sync_full_unknown_id"), 2 * expected_full_syncs);
        assert_eq!(number(&second, "repl_former_ids"), remembered.min(4));
    });
}

#[test]
fn former_ids_are_saved_and_handed_on() {
    let mut first = quiet(ONE_SHARD).start();
    let link = Proxy::to(first.port());
    let sleeper = attach_via(quiet(Make::Valkey), link.port(), &first);
    assert_followed(&first, &[&sleeper]);
    link.refuse();
    let second = attach(quiet(SHARDED), &first);
    for _ in 0..3 {
        first.shutdown("SAVE");
        first.restart();
    }
    wait_for_sync(&first, &second);
    assert_eq!([&first, &second].map(|it| number(it, "repl_former_ids")), [3, 3]);

    let newcomer = attach(quiet(ONE_SHARD), &second);
    sleeper.follow(newcomer.port());
    assert_followed(&first, &[&sleeper]);
    assert_eq!(full_syncs(&newcomer), 0);
}

#[test]
fn keep_alives_hold_a_link_up_and_do_not_make_a_primary_diverge() {
    let eager = |make| Server::of(make).set("repl-ping-replica-period", 1).set("repl-timeout", 4);
    let old = eager(SHARDED).start();
    let links = [Proxy::to(old.port()), Proxy::to(old.port())];
    let [heir, loyal] = links.each_ref().map(|it| attach_via(eager(ONE_SHARD), it.port(), &old));
    assert_followed(&old, &[&heir, &loyal]);
    let offset = number(&old, "master_repl_offset");

    heir.ok("REPLICAOF NO ONE");
    let_expire(&heir, 4500);
    assert_eq!(number(&old, "master_repl_offset"), offset);
    assert_eq!(number(&old, "sync_partial_ok"), 0);
    old.follow(heir.port());
    assert_followed(&heir, &[&old, &loyal]);
    assert_eq!(full_syncs(&heir), 0);
}

#[test]
fn a_redis_leaf_gets_pings_from_the_top_of_the_chain() {
    let primary = Server::headrace(1).set("repl-ping-replica-period", 1).start();
    let relay = attach(Server::headrace(1), &primary);
    let leaf = attach(Server::redis(), &relay);
    wait_until("a PING arrives", || number(&leaf, "slave_repl_offset") >= 14);
}

#[test]
fn both_sides_log_and_count_the_reason_for_a_full_sync() {
    for_each([SHARDED, Make::Redis], |make| {
        let mut primary = quiet(make).set("repl-backlog-size", "64kb");
        if make == SHARDED {
            primary = primary.set("repl-backlog-disk-size", 0);
        }
        let primary = primary.start();
        let link = Proxy::to(primary.port());
        let replica = attach_via(quiet(ONE_SHARD), link.port(), &primary);
        let check = |counter: &str, words: &str| {
            assert_followed(&primary, &[&replica]);
            assert_eq!(number(&replica, &format!("master_sync_full_{counter}")), 1, "{counter}");
            replica.wait_for_log(words);
            if make == SHARDED {
                assert_eq!(number(&primary, &format!("sync_full_{counter}")), 1, "{counter}");
                primary.wait_for_log(words);
            }
        };
        check("no_history", "no history to resume");

        link.refuse();
        for _ in 0..40 {
            primary.ok(format!("SET big {}", "x".repeat(20_000)));
        }
        link.heal();
        check("beyond_backlog", "bytes beyond the backlog");

        replica.ok("REPLICAOF NO ONE");
        replica.ok("DEBUG CHANGE-REPL-ID");
        replica.follow(primary.port());
        check("unknown_id", "unknown ID");
    });
}

#[test]
fn a_primary_that_wrote_past_the_switch_has_diverged() {
    for_each([SHARDED, Make::Redis], |make| {
        let old = quiet(ONE_SHARD).start();
        let heir = attach(quiet(make), &old);
        assert_followed(&old, &[&heir]);
        let words = format!("diverged at offset {}", number(&old, "master_repl_offset"));
        heir.ok("REPLICAOF NO ONE");
        old.ok("SET lost write");
        write_some(&heir);
        old.follow(heir.port());
        assert_converges(&heir, &old);
        assert_eq!(number(&old, "master_sync_full_diverged"), 1);
        old.wait_for_log(&words);
        if make == SHARDED {
            assert_eq!(number(&heir, "sync_full_diverged"), 1);
            heir.wait_for_log(&words);
        }
    });
}

#[test]
fn a_replica_that_is_moved_about_under_writes_applies_each_once() {
    let roomy = |make| quiet(make).set("repl-backlog-size", "64mb");
    let primary = roomy(ONE_SHARD).start();
    let [sibling, mover] = [ONE_SHARD, SHARDED].map(|make| attach(roomy(make), &primary));
    let leaf = attach(roomy(Make::Redis), &mover);
    let seed = seed();
    let writers = [seed, seed + 1].map(|seed| Writer::new(seed).spawn(primary.client()));
    let mut rng = fastrand::Rng::with_seed(seed);
    for _ in 0..40 {
        mover.follow(if rng.bool() { primary.port() } else { sibling.port() });
        writers[0].wait_for_more(rng.usize(..60));
        if rng.bool() {
            mover.run("CLIENT KILL TYPE master");
        }
    }
    assert!(writers.into_iter().all(|writer| writer.stop() > 0));
    assert_followed(&primary, &[&mover, &leaf]);
    assert_eq!([&primary, &sibling, &mover].map(full_syncs), [2, 0, 1]);
}
