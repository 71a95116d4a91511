//! SHUTDOWN, and what resumes after it.

use std::time::Duration;

use crate::support::{Client, Proxy};
use crate::*;

#[test]
fn a_replica_resumes_after_a_clean_restart() {
    let primary = quiet(Make::Redis).start();
    let mut replica = attach(quiet(SHARDED), &primary);
    let mut client = primary.client();
    client.pipeline(["SELECT 9", "SET first 1"]);
    wait_for_sync(&primary, &replica);
    assert!(replica.shutdown("SAVE").success());
    client.ok("SET second 2");
    replica.set_on_restart("shards", 2);
    replica.restart();
    assert_followed(&primary, &[&replica]);
    assert_eq!(full_syncs(&primary), 1);
}

#[test]
fn replicas_resume_after_a_clean_restart_of_their_primary() {
    let mut primary = Server::headrace(3).set("save", "3600 1").start();
    let replicas = [Make::Redis, Make::Valkey, ONE_SHARD].map(|make| attach(quiet(make), &primary));
    write_some(&primary);
    // It expires around the restart, and the replicas must hear of that.
    primary.ok("SET brief 1 PX 100");
    primary.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    assert!(primary.terminate().success());
    wait_until("the key has expired", || replicas[0].run("EXISTS brief") == 0);
    primary.restart();
    assert_eq!(primary.run("EXISTS brief"), 0);
    assert_followed(&primary, &replicas.each_ref());
    assert_eq!([full_syncs(&primary), number(&primary, "sync_partial_ok")], [0, 3]);
}

#[test]
fn a_node_that_writes_on_an_old_snapshot_does_not_pass_as_the_old_history() {
    let mut primary = quiet(SHARDED).start();
    let link = Proxy::to(primary.port());
    let replicas =
        [Make::Redis, ONE_SHARD].map(|make| attach_via(quiet(make), link.port(), &primary));
    write_some(&primary);
    primary.ok("SAVE");
    primary.ok("SET lost 1");
    for replica in replicas.iter() {
        wait_for_sync(&primary, replica);
    }
    let id = text(&primary, "master_replid");

    link.refuse();
    primary.restart();
    write_some(&primary);
    assert_ne!(text(&primary, "master_replid"), id);
    link.heal();
    assert_followed(&primary, &replicas.each_ref());
    assert_eq!(number(&primary, "sync_full_diverged"), 2);
}

#[test]
fn a_copy_of_a_snapshot_resumes_only_if_it_took_no_write() {
    let primary = quiet(Make::Redis).start();
    let replica = attach(quiet(ONE_SHARD), &primary);
    let mut client = primary.client();
    client.pipeline(["SELECT 9", "SET first 1"]);
    wait_for_sync(&primary, &replica);
    replica.ok("SAVE");
    let dump = std::fs::read(replica.dir().join("dump.rdb")).unwrap();
    for (writes, expected) in [(false, 1), (true, 2)] {
        let copy = quiet(SHARDED).file("dump.rdb", &dump).start();
        if writes {
            copy.ok("SET own 1");
        }
        client.ok("SET second 2");
        copy.follow(primary.port());
        assert_converges(&primary, &copy);
        assert_eq!(full_syncs(&primary), expected);
    }
}

/// A primary whose replica lags behind a stalled link, and a client whose SHUTDOWN waits for it.
fn stuck_in_shutdown(make: Make) -> (Server, Proxy, Server, Client) {
    let primary = quiet(SHARDED).set("shutdown-timeout", 600).start();
    let link = Proxy::to(primary.port());
    let replica = attach_via(quiet(make), link.port(), &primary);
    assert_followed(&primary, &[&replica]);
    primary.wait_for_log("Synchronization with replica");
    link.stall();
    primary.ok("SET last write");
    let mut client = primary.client();
    client.send("SHUTDOWN");
    primary.wait_for_log("Waiting for replicas");
    (primary, link, replica, client)
}

#[test]
fn shutdown_waits_for_a_replica_and_takes_no_write_meanwhile() {
    for_each([ONE_SHARD, Make::Redis], |make| {
        let (mut primary, link, replica, mut client) = stuck_in_shutdown(make);
        let mut late = primary.client();
        late.send("SET late write");
        assert_eq!(primary.run("GET last"), "write");
        link.heal();
        assert!(primary.wait_for_exit().success());
        assert!(client.try_read().is_err() && late.try_read().is_err());
        assert_eq!([replica.run("EXISTS last").int(), replica.run("EXISTS late").int()], [1, 0]);
    });
}

#[test]
fn a_waiting_shutdown_can_be_aborted_hurried_or_time_out() {
    let (mut primary, _link, _replica, mut client) = stuck_in_shutdown(ONE_SHARD);
    let mut late = primary.client();
    late.send("SET late write");
    assert!(late.is_silent_for(Duration::from_millis(50)));
    primary.ok("SHUTDOWN ABORT");
    assert!(client.read().is_error("ERR Errors trying to SHUTDOWN"));
    assert_eq!(late.read(), "OK");
    assert!(primary.run("SHUTDOWN ABORT").is_error("ERR No shutdown in progress"));
    assert!(primary.shutdown("NOW").success());

    let (mut primary, _link, _replica, _client) = stuck_in_shutdown(ONE_SHARD);
    primary.ok("CONFIG SET shutdown-timeout 1");
    assert!(primary.shutdown("").success());
    assert!(primary.log().contains("Not all replicas are in sync"));
}

#[test]
fn a_relay_goes_on_applying_after_an_aborted_shutdown() {
    let primary = quiet(ONE_SHARD).start();
    let relay = attach(quiet(SHARDED).set("shutdown-timeout", 600), &primary);
    let link = Proxy::to(relay.port());
    let leaf = attach_via(quiet(ONE_SHARD), link.port(), &primary);
    relay.wait_for_log("Synchronization with replica");
    link.stall();
    assert_followed(&primary, &[&relay]);
    let mut client = relay.client();
    client.send("SHUTDOWN");
    relay.wait_for_log("Waiting for replicas");
    write_some(&primary);
    relay.ok("SHUTDOWN ABORT");
    link.heal();
    assert_converges(&primary, &leaf);
}

#[test]
fn a_start_waits_for_a_port_that_is_about_to_be_freed() {
    let server = Server::headrace(1);
    let predecessor = std::net::TcpListener::bind(("127.0.0.1", server.port())).unwrap();
    let server = server.spawn();
    server.wait_for_log("to become free");
    drop(predecessor);
    server.wait_for_log("Ready to accept connections");
    assert_eq!(server.run("PING"), "PONG");
}
