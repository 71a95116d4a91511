//! What clients of a replica see.

use crate::support::Proxy;
use crate::*;

#[test]
fn a_replica_refuses_writes_by_any_route() {
    let primary = Server::headrace(1).start();
    let replica = attach(Server::headrace(3), &primary);
    for write in [
        "SET k v",
        "FLUSHALL",
        "BLPOP k 0",
        "FUNCTION FLUSH",
        "EVAL \"redis.call('SET','k','v')\" 0",
    ] {
        assert!(replica.run(write).is_error("READONLY"), "{write}");
    }
    assert!(replica.client().pipeline(["MULTI", "DEL k", "EXEC"])[2].is_error("EXECABORT"));
    assert!(replica.run("WAIT 0 0").is_error("ERR WAIT cannot be used with replica"));
    let role = replica.run("ROLE");
    assert!(role[0] == "slave" && role[2] == i64::from(primary.port()) && role[3] == "connected");
    assert_eq!(primary.run("ROLE")[2][0][1], replica.port().to_string());
}

#[test]
fn a_replica_hides_expired_keys_and_leaves_their_deletion_to_the_primary() {
    let primary = Server::headrace(2).start();
    primary.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    primary.ok("SET in-snapshot v PX 1");
    let replicas = [ONE_SHARD, SHARDED].map(|make| attach(Server::of(make), &primary));
    primary.ok("SET in-stream v PX 1");
    let_expire(&primary, 300);
    for replica in &replicas {
        wait_for_sync(&primary, replica);
        assert_eq!(replica.run("EXISTS in-snapshot in-stream"), 0);
        assert_eq!(replica.run("DBSIZE"), 2);
    }
    replicas[1].ok("REPLICAOF NO ONE");
    wait_until("a promoted replica expires them", || replicas[1].run("DBSIZE") == 0);
    assert_eq!(primary.run("EXISTS in-snapshot in-stream"), 0);
    wait_for_sync(&primary, &replicas[0]);
    assert_eq!(replicas[0].run("DBSIZE"), 0);
}

#[test]
fn messages_scripts_and_functions_travel_down_a_chain() {
    for_each([[Make::Redis, SHARDED, Make::Valkey], [SHARDED, Make::Redis, ONE_SHARD]], |makes| {
        let library = |name: &str| {
            format!(
                "#!lua name={name}\nredis.register_function('{name}', \
                 function(keys) return redis.call('INCR', keys[1]) end)"
            )
        };
        let primary = Server::of(makes[0]).start();
        let mut client = primary.client();
        assert_eq!(client.call(["FUNCTION", "LOAD", &library("early")]), "early");
        let relay = attach(Server::of(makes[1]), &primary);
        let leaf = attach(Server::of(makes[2]), &relay);
        let mut listeners = [relay.client(), leaf.client()];
        for listener in &mut listeners {
            listener.pipeline(["SUBSCRIBE news", "SSUBSCRIBE local"]);
        }

        assert_eq!(client.call(["FUNCTION", "LOAD", &library("late")]), "late");
        let script = "redis.call('SADD', 's', 1, 2, 3, 4); redis.call('SELECT', 9); \
                      redis.call('SET', 'time', redis.call('TIME')[2]); redis.call('SELECT', 0); \
                      return redis.call('SPOP', 's')";
        assert!(!client.call(["EVAL", script, "0"]).is_error(""));
        assert_eq!(client.run("FCALL early 1 count"), 1);
        client.ok("FUNCTION DELETE early");
        client.pipeline(["PUBLISH news one", "SPUBLISH local two"]);

        for (replica, listener) in [&relay, &leaf].into_iter().zip(&mut listeners) {
            assert_eq!(listener.read(), ["message", "news", "one"]);
            assert_eq!(listener.read(), ["smessage", "local", "two"]);
            assert_converges(&primary, replica);
            let libraries = replica.run("FUNCTION LIST");
            assert!(libraries.items().len() == 1 && libraries[0].field("library_name") == "late");
        }
        leaf.ok("REPLICAOF NO ONE");
        assert_eq!(leaf.run("FCALL late 1 count"), 2);
    });
}

#[test]
fn a_demotion_releases_blocked_clients() {
    let primary = Server::headrace(1).start();
    let demoted = Server::headrace(3).start();
    let mut blocked = ["BLPOP a 0", "BLPOP a b c d 0", "XREAD BLOCK 0 STREAMS x $", "WAIT 1 0"]
        .map(|line| {
            let mut client = demoted.client();
            client.send(line);
            client
        });
    wait_for_info(&demoted, "blocked_clients", "4");
    demoted.follow(primary.port());
    for client in &mut blocked {
        assert!(client.read().is_error("UNBLOCKED"));
        assert!(client.read_until_closed().is_empty());
    }
    wait_for_sync(&primary, &demoted);

    let mut reader = demoted.client();
    reader.send("XREAD BLOCK 0 STREAMS x $");
    wait_for_info(&demoted, "blocked_clients", "1");
    primary.client().pipeline(["RPUSH a 1", "XADD x 1-1 f v"]);
    assert_eq!(reader.read()[0][1][0][0], "1-1");
    assert_converges(&primary, &demoted);
}

#[test]
fn a_repeated_replicaof_does_not_restart_a_sync() {
    let primary = Server::redis().start();
    primary.ok("DEBUG POPULATE 5000");
    let link = Proxy::to(primary.port());
    link.stall_after(support::Direction::ToClient, 5000);
    let replica = Server::headrace(1).replica_of(link.port()).start();
    wait_for_info(&replica, "master_sync_in_progress", "1");
    let again = replica.run(format!("REPLICAOF 127.0.0.1 {}", link.port()));
    assert_eq!(again, "OK Already connected to specified master");
    link.heal();
    assert_converges(&primary, &replica);
    assert_eq!(link.connections(), 1);
}

#[test]
fn a_link_that_is_killed_from_either_side_resumes() {
    let primary = Server::headrace(3).start();
    let replica = attach(Server::headrace(2), &primary);
    for (server, kind) in [(&primary, "replica"), (&replica, "master")] {
        assert_eq!(server.run(format!("CLIENT KILL TYPE {kind}")), 1);
        assert_followed(&primary, &[&replica]);
    }
    assert_eq!([full_syncs(&primary), number(&primary, "sync_partial_ok")], [1, 2]);
}
