//! The same commands, where replication links are among the clients.

use crate::support::{Server, wait_for_sync};
use crate::{on_all, start, wait_for_field};

fn replica_of(primary: &Server) -> Server {
    let replica = start(Server::of(primary.make()).replica_of(primary.port()));
    wait_for_sync(primary, &replica);
    replica
}

#[test]
fn a_link_that_is_killed_at_either_end_resumes() {
    on_all(|primary| {
        let replica = replica_of(primary);
        let mut client = primary.client();
        client.pipeline(["SET k v", "WAIT 1 0"]);
        assert!(client.run("CLIENT LIST TYPE replica").text().contains(" flags=S "));
        assert!(replica.run("CLIENT LIST TYPE master").text().contains(" flags=M "));
        wait_for_field(&mut client, "connected_clients", 1);
        assert_eq!(replica.run("CLIENT KILL TYPE master"), 1);
        client.pipeline(["SET k w", "WAIT 1 0"]);
        assert_eq!(client.run("CLIENT KILL TYPE slave"), 1);
        client.pipeline(["SET k x", "WAIT 1 0"]);
        assert_eq!(replica.run("GET k"), "x");
        assert_eq!(client.info().int("sync_full"), 1);
    });
}

#[test]
fn a_replica_shows_counts_and_announces_what_it_applies() {
    on_all(|primary| {
        let replica = replica_of(primary);
        let mut cache = replica.client().resp3();
        let mut monitor = replica.client();
        cache.pipeline(["CLIENT TRACKING on", "GET k"]);
        primary.ok("SET k 1");
        assert_eq!(cache.read()[1], ["k"]);
        monitor.ok("MONITOR");
        primary.ok("SET k 2");
        while !monitor.read().text().ends_with(r#""SET" "k" "2""#) {}
        assert_eq!(cache.info_section("commandstats").part("cmdstat_set", "calls"), Some("2"));
    });
}

#[test]
fn unblocks_a_wait_for_replicas() {
    on_all(|server| {
        let mut waiter = server.client();
        let mut admin = server.client();
        let id = waiter.run("CLIENT ID").int();
        waiter.send("WAIT 1 0");
        wait_for_field(&mut admin, "blocked_clients", 1);
        assert_eq!(admin.run(format!("CLIENT UNBLOCK {id}")), 1);
        assert_eq!(waiter.read(), 0);
    });
}
