//! The settings of a replica, and the backlog's lifetime.

use std::process::Command;

use crate::support::{Port, Proxy};
use crate::wire::MockUpstream;
use crate::*;

#[test]
fn stale_data_is_served_only_if_allowed() {
    let primary = Server::headrace(1).start();
    primary.ok("SET k v");
    let link = Proxy::to(primary.port());
    let replica = attach_via(Server::headrace(3), link.port(), &primary);
    link.refuse();
    wait_for_info(&replica, "master_link_status", "down");
    assert_eq!(replica.run("GET k"), "v");
    assert!(number(&replica, "master_link_down_since_seconds") >= 0);
    assert!(replica.run("PSYNC ? -1").is_error("NOMASTERLINK"));

    replica.ok("CONFIG SET replica-serve-stale-data no");
    assert!(replica.run("GET k").is_error("MASTERDOWN"));
    assert_eq!(replica.run("ROLE")[0], "slave");
    link.heal();
    wait_until("it serves again", || replica.run("GET k") == "v");
}

#[test]
fn a_replica_announces_what_it_is_told_to() {
    let port = Port::reserve();
    for make in [SHARDED, Make::Redis] {
        let primary = Server::of(make).start();
        let replica = Server::headrace(1)
            .set("replica-announce-ip", "localhost")
            .set("replica-announce-port", port.number())
            .set("replica-priority", 7)
            .set("replica-announced", "no");
        let replica = attach(replica, &primary);
        let listed = text(&primary, "slave0");
        assert!(listed.starts_with(&format!("ip=localhost,port={},", port.number())), "{listed}");
        let fields = ["slave_priority", "replica_announced", "slave_read_only"];
        assert_eq!(fields.map(|field| number(&replica, field)), [7, 0, 1]);
    }
}

#[test]
fn an_upstream_can_be_named_by_its_host() {
    let mut primary = Server::redis().set("bind", "127.0.0.1 -::1").start();
    let replica =
        Server::headrace(2).set("replicaof", format!("localhost {}", primary.port())).start();
    assert_followed(&primary, &[&replica]);
    assert_eq!(text(&replica, "master_host"), "localhost");
    primary.shutdown("SAVE");
    primary.restart();
    assert_followed(&primary, &[&replica]);
    assert!(replica.run("REPLICAOF 'two words' 1").is_error("ERR Invalid master host"));
}

#[test]
fn the_upstreams_name_is_resolved_anew_for_each_attempt() {
    let port = Port::reserve();
    let [old, new] = ["127.0.0.2", "127.0.0.3"].map(|ip| MockUpstream::at(ip, port.number()));
    let replica = Server::headrace(1)
        .file("resolver.c", include_str!("resolver.c"))
        .launcher("env LD_PRELOAD=./resolver.so")
        .set("replicaof", format!("upstream.invalid {}", port.number()));
    let compile = ["-shared", "-fPIC", "-o", "resolver.so", "resolver.c", "-ldl"];
    assert!(
        Command::new("cc").args(compile).current_dir(replica.dir()).status().unwrap().success()
    );
    let replica = replica.start();
    replica.wait_for_log("link down: failed to lookup address");

    let point_at = |ip| std::fs::write(replica.dir().join("address"), ip).unwrap();
    point_at("127.0.0.2");
    let link = old.sync();
    point_at("127.0.0.3");
    drop(link);
    assert_eq!(new.accept().1, ["PSYNC", MockUpstream::ID, "1"]);
}

#[test]
fn only_a_primary_without_replicas_lets_its_backlog_expire() {
    let primary = quiet(SHARDED).set("repl-backlog-ttl", 1).start();
    let link = Proxy::to(primary.port());
    let replica = attach_via(quiet(ONE_SHARD).set("repl-backlog-ttl", 1), link.port(), &primary);
    assert_followed(&primary, &[&replica]);
    link.refuse();
    wait_for_info(&primary, "repl_backlog_active", "0");
    assert_eq!(number(&replica, "repl_backlog_active"), 1);

    // The offset stands still now, so only a new ID keeps the replica from missing this.
    primary.ok("SET unrecorded write");
    link.heal();
    assert_followed(&primary, &[&replica]);
    assert_eq!(number(&primary, "sync_full_unknown_id"), 1);
}
