//! Changes of role inside a transaction.

use crate::support::{Port, Value, assert_same_data};
use crate::*;

const SET_BY_SCRIPT: &str = "EVAL return(redis.call([[set]],[[scripted]],1)) 0";

#[track_caller]
fn transact(server: &Server, lines: &[&str]) -> Vec<Value> {
    let all = ["MULTI"].iter().chain(lines).chain(&["EXEC"]);
    server.client().pipeline(all).pop().unwrap().items().to_vec()
}

fn following(port: u16) -> String {
    format!("REPLICAOF 127.0.0.1 {port}")
}

#[test]
fn later_commands_see_the_new_role() {
    for_each([Make::Valkey, ONE_SHARD, SHARDED], |make| {
        let server = Server::of(make).start();
        let nobody = Port::reserve();
        let demote = following(nobody.number());
        let probes = ["ROLE", "INFO replication", "HELLO", SET_BY_SCRIPT, "WAIT 0 0", "FAILOVER"];

        let replies = transact(&server, &[&[demote.as_str()], &probes[..]].concat());
        assert!(replies[1][0] == "slave" && replies[1][2] == i64::from(nobody.number()));
        assert!(replies[2].text().contains("role:slave"));
        assert_eq!(replies[3].field("role"), "replica");
        assert!(replies[4].is_error("READONLY"), "{replies:?}");
        assert!(replies[5].is_error("ERR WAIT cannot be used with replica"));
        assert!(replies[6].is_error("ERR FAILOVER is not valid when server is a replica"));
        assert_eq!(server.run("ROLE")[0], "slave");

        let replies = transact(&server, &[&["REPLICAOF NO ONE"], &probes[..]].concat());
        assert_eq!(replies[1][0], "master");
        assert!(replies[2].text().contains("role:master"));
        assert_eq!(replies[3].field("role"), "master");
        assert!(replies[4] == "OK" && replies[5] == 0, "{replies:?}");

        let replies = transact(&server, &[&demote, "REPLICAOF NO ONE", "ROLE"]);
        assert!(replies[2][0] == "master" && server.run("ROLE")[0] == "master");
        assert_eq!(server.client().config("replicaof"), "");
    });
}

#[test]
fn writes_after_a_promotion_go_under_the_new_id() {
    for_each([ONE_SHARD, SHARDED], |make| {
        let old = quiet(ONE_SHARD).start();
        let mut heir = attach(quiet(make).set("appendonly", "yes"), &old);
        let below = attach(quiet(Make::Redis), &heir);
        assert_followed(&old, &[&heir, &below]);
        wait_for_info(&heir, "aof_rewrite_in_progress", "0");
        let id = text(&old, "master_replid");
        let offset = number(&old, "master_repl_offset");

        assert_eq!(transact(&heir, &["REPLICAOF NO ONE", SET_BY_SCRIPT])[1], "OK");
        assert_eq!(text(&heir, "master_replid2"), id);
        assert_eq!(number(&heir, "second_repl_offset"), offset + 1);
        old.follow(heir.port());
        for replica in [&old, &below] {
            assert_converges(&heir, replica);
        }
        assert_eq!(full_syncs(&heir), 1, "only the first sync of the node below it");

        heir.unset_on_restart("replicaof");
        heir.restart();
        assert_same_data(&heir, &old);
    });
}

#[test]
fn writes_around_a_demotion_are_all_in_the_old_stream() {
    for_each([ONE_SHARD, SHARDED], |make| {
        let old = quiet(make).start();
        let nobody = Port::reserve();
        let heir = attach(quiet(Make::Redis), &old);
        transact(&old, &["INCR before", &following(nobody.number()), "INCR after"]);
        assert_converges(&old, &heir);
        assert_eq!(heir.run("MGET before after").texts(), ["1", "1"]);

        heir.ok("REPLICAOF NO ONE");
        old.follow(heir.port());
        assert_followed(&heir, &[&old]);
        assert_eq!(full_syncs(&heir), 0);
    });
}

#[test]
fn a_local_write_before_a_promotion_reaches_the_other_nodes() {
    for_each([ONE_SHARD, SHARDED], |make| {
        let old = quiet(ONE_SHARD).start();
        let heir = attach(quiet(make).set("replica-read-only", "no"), &old);
        assert_followed(&old, &[&heir]);
        transact(&heir, &["INCR before", "REPLICAOF NO ONE", "INCR after"]);
        old.follow(heir.port());
        assert_converges(&heir, &old);
        assert_eq!(old.run("MGET before after").texts(), ["1", "1"]);
    });
}

#[test]
fn a_failover_hands_over_the_whole_transaction_that_began_it() {
    for_each([ONE_SHARD, SHARDED], |make| {
        let old = quiet(make).start();
        let heir = attach(quiet(ONE_SHARD), &old);
        assert_followed(&old, &[&heir]);
        wait_until("the replica is online", || text(&old, "slave0").contains("state=online"));
        let replies = transact(&old, &["FAILOVER", "FAILOVER ABORT"]);
        assert!(replies.iter().all(|reply| *reply == "OK"), "{replies:?}");
        assert_eq!(text(&old, "master_failover_state"), "no-failover");

        let replies = transact(&old, &["INCR before", "FAILOVER", "INCR after"]);
        assert!(replies[1] == "OK" && replies[2] == 1, "{replies:?}");
        wait_for_info(&heir, "role", "master");
        assert_eq!(heir.run("MGET before after").texts(), ["1", "1"]);
        assert_followed(&heir, &[&old]);
        assert_eq!(full_syncs(&heir), 0);
    });
}
