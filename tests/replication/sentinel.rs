//! Three unmodified Sentinels look after a mixed set.

use crate::support::wait_for;
use crate::*;

/// A node that Sentinel's CONFIG REWRITE can persist its role for.
fn node(make: Make, priority: u32, upstream: Option<&Server>) -> Server {
    let role = upstream.map(|it| format!("replicaof 127.0.0.1 {}\n", it.port()));
    let config = format!("# Kept.\nreplica-priority {priority}\n{}", role.unwrap_or_default());
    Server::of(make).config_file(config).start()
}

fn config_of(server: &Server) -> String {
    std::fs::read_to_string(server.config_path()).unwrap()
}

fn wait_for_election(sentinels: &[Server], expected: &Server) {
    for sentinel in sentinels {
        wait_for(&format!("{sentinel} names {expected}"), || {
            let address = sentinel.run("SENTINEL GET-MASTER-ADDR-BY-NAME set");
            (address[1] == expected.port().to_string()).then_some(())
        });
    }
}

/// As `assert_followed`, while Sentinels close every client of each node that they reconfigure.
fn wait_for_followers(primary: &Server, replicas: &[&Server]) {
    let ask = |server: &Server, line| server.client().try_run(line).ok();
    wait_until("it takes a write", || {
        ask(primary, "INCR writes").is_some_and(|it| !it.is_error(""))
    });
    for replica in replicas {
        wait_until(&format!("{replica} follows {primary}"), || {
            let digests = ask(primary, "DEBUG DIGEST").zip(ask(replica, "DEBUG DIGEST"));
            let role = ask(replica, "ROLE").filter(|role| role[0] == "slave");
            digests.is_some_and(|(ours, theirs)| ours == theirs)
                && role.is_some_and(|role| role[2] == i64::from(primary.port()))
        });
    }
}

#[test]
fn sentinels_promote_and_reconfigure_after_kill_9() {
    let mut first = node(SHARDED, 100, None);
    let mut heir = node(Make::Headrace { shards: 2 }, 1, Some(&first));
    let redis = node(Make::Redis, 50, Some(&first));
    let never = node(ONE_SHARD, 0, Some(&first));
    assert_followed(&first, &[&heir, &redis, &never]);

    let config = format!(
        "sentinel monitor set 127.0.0.1 {} 2\nsentinel down-after-milliseconds set 3000\n\
         sentinel failover-timeout set 6000\nsentinel parallel-syncs set 3\n",
        first.port()
    );
    let sentinels = [(); 3].map(|()| {
        let sentinel = Server::sentinel(&config).start();
        // A Sentinel that a busy disk has stalled would otherwise do nothing for half a minute.
        sentinel.ok("SENTINEL DEBUG INFO-PERIOD 300 PUBLISH-PERIOD 200 TILT-PERIOD 100");
        sentinel
    });
    for sentinel in &sentinels {
        wait_until("it knows the whole set", || {
            let (set, replicas) =
                (sentinel.run("SENTINEL MASTER set"), sentinel.run("SENTINEL REPLICAS set"));
            let linked =
                replicas.items().iter().filter(|it| it.field("master-link-status") == "ok");
            set.field("num-other-sentinels") == "2" && linked.count() == 3
        });
    }

    first.kill();
    wait_for_election(&sentinels, &heir);
    wait_for_followers(&heir, &[&redis, &never]);
    let follows = |upstream: &Server| format!("replicaof 127.0.0.1 {}", upstream.port());
    assert!(config_of(&never).contains(&follows(&heir)) && config_of(&never).contains("# Kept."));
    assert!(!config_of(&heir).contains("replicaof"));

    // It comes back empty, as a primary.
    first.restart();
    wait_for_followers(&heir, &[&first]);
    assert!(config_of(&first).contains(&follows(&heir)));

    heir.kill();
    wait_for_election(&sentinels, &redis);
    wait_for_followers(&redis, &[&first, &never]);
    first.restart();
    let log = first.log();
    let since_restart = log.rsplit("Ready to accept connections").next().unwrap();
    assert!(!since_restart.contains("user request"), "its config file must have made it a replica");
    wait_for_followers(&redis, &[&first]);
}

#[test]
fn valkeys_sentinel_coordinates_a_failover_and_back() {
    let first = node(SHARDED, 100, None);
    let second = node(ONE_SHARD, 100, Some(&first));
    assert_followed(&first, &[&second]);

    // A failover that went wrong would freeze writes for longer than the test waits.
    let config = format!(
        "sentinel monitor set 127.0.0.1 {} 1\nsentinel failover-timeout set 600000\n",
        first.port()
    );
    let valkey = Server::valkey().unset("save").unset("repl-diskless-sync-delay");
    // A value of no words leaves the bare flag.
    let sentinels = [valkey.config_file(config).set("sentinel", " ").start()];
    sentinels[0].ok("SENTINEL DEBUG INFO-PERIOD 300 PUBLISH-PERIOD 200 TILT-PERIOD 100");
    for (old, new) in [(&first, &second), (&second, &first)] {
        wait_until("it sees the replica linked", || {
            let replicas = sentinels[0].run("SENTINEL REPLICAS set");
            replicas.items().iter().any(|it| it.field("master-link-status") == "ok")
        });
        wait_until("it begins the failover", || {
            sentinels[0].run("SENTINEL FAILOVER set COORDINATED") == "OK"
        });
        wait_for_election(&sentinels, new);
        wait_for_followers(new, &[old]);
        assert!(old.log().contains("FAILOVER requested to"));
    }
    assert_eq!([&first, &second].map(full_syncs), [1, 0]);
}
