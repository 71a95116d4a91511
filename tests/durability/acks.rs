//! How acknowledgements are asked for, and which of them count.

use std::time::Instant;

use crate::*;

#[test]
fn a_crowd_of_waiters_shares_its_getacks_and_one_ack_releases_it() {
    const WAITERS: usize = 300;
    for shards in SHARDS {
        let primary = primary(shards);
        let mut replica = Puppet::attach(&primary, 1);
        let mut clients: Vec<_> = (0..WAITERS).map(|_| primary.client()).collect();
        for client in clients.iter_mut() {
            assert_eq!(client.run("PING"), "PONG");
        }
        // So that they all arrive within a few turns.
        primary.freeze();
        for (index, client) in clients.iter_mut().enumerate() {
            send_all(client, &[&format!("SET {index} v"), "WAIT 1 0"]);
        }
        primary.thaw();
        wait_for_calls(&primary, "wait", WAITERS);
        for client in clients.iter_mut() {
            assert_eq!(client.read(), "OK");
        }
        let mut stream = Vec::new();
        wait_until("a GETACK follows the last write", || {
            stream.extend(replica.read_stream(&primary));
            stream.last().is_some_and(|name| name == "REPLCONF")
        });
        let getacks = stream.iter().filter(|name| *name == "REPLCONF").count();
        assert!(getacks <= WAITERS / 10, "{getacks} GETACKs with {shards} shards");
        assert_silent(&mut clients[0]);

        replica.catch_up(&primary);
        for client in clients.iter_mut() {
            assert_eq!(client.read(), 1);
        }
    }
}

#[test]
fn every_make_acknowledges_without_waiting_for_its_timer_and_headrace_needs_no_getack() {
    const ROUNDS: usize = 30;
    for (make, shards) in MAKES.into_iter().flat_map(|make| SHARDS.map(|shards| (make, shards))) {
        let primary = primary(shards);
        let (replica, _link) = replica(make, &primary);
        let mut client = primary.client();
        let mut reader = replica.client();
        client.ok("SET n 0");
        let start = offset(&primary);
        let began = Instant::now();
        for round in 1..=2 * ROUNDS {
            if round == ROUNDS {
                client.ok("CONFIG SET sync-replicas 1");
            }
            assert_eq!(client.run("INCR n"), round as i64);
            if round < ROUNDS {
                assert_eq!(client.run("WAIT 1 0"), 1);
            }
            assert_eq!(reader.run("GET n"), round.to_string());
        }
        // Unasked, a replica acknowledges once a second.
        assert!(began.elapsed().as_secs() < ROUNDS as u64 - 5, "{make:?} was not hurried");
        let writes = (2 * ROUNDS * support::encode(["INCR", "n"]).len()) as i64;
        assert_eq!(offset(&primary) - start == writes, matches!(make, Make::Headrace { .. }));
    }
}

#[test]
fn a_replica_counts_only_for_what_it_has_acknowledged() {
    for shards in SHARDS {
        let primary = primary(shards);
        let mut client = primary.client();
        // Before there is a stream: only the snapshot has this write.
        client.ok("SET early 1");
        let mut replica = Puppet::loading(&primary, 1);
        assert_eq!(client.run("WAIT 1 30"), 0);

        client.ok("SET late 1");
        let written = offset(&primary);
        client.send("WAIT 1 0");
        replica.acknowledge(written - 1);
        replica.acknowledge(written + 1_000_000);
        assert_silent(&mut client);
        replica.acknowledge(written);
        assert_eq!(client.read(), 1);
    }
}

#[test]
fn a_replica_that_reconnects_counts_once_and_not_for_what_its_old_link_had() {
    for shards in SHARDS {
        let primary = primary(shards);
        let mut old_link = Puppet::attach(&primary, 1);
        let mut client = primary.client();
        client.ok("SET k v");
        old_link.catch_up(&primary);
        assert_eq!(client.run("WAIT 1 0"), 1);

        // It has restarted empty, and the primary has not seen its old connection die.
        let mut new_link = Puppet::loading(&primary, 1);
        assert_eq!(client.run("WAIT 1 30"), 0);
        wait_until("the new link counts", || {
            new_link.catch_up(&primary);
            client.run("WAIT 1 30") == 1
        });
        assert_eq!(client.run("WAIT 2 30"), 1);
    }
}

#[test]
fn a_real_replica_does_not_count_while_it_loads() {
    for (make, dual_channel) in [(Make::Redis, false), (Make::Valkey, false), (Make::Valkey, true)]
    {
        let primary = primary(2);
        let mut client = primary.client();
        client.pipeline((0..40).map(|key| format!("SET {key} v")));
        let mut builder = Server::of(make).set("key-load-delay", 30_000);
        if dual_channel {
            builder = builder.set("dual-channel-replication-enabled", "yes");
        }
        let replica = builder.start();
        replica.follow(primary.port());
        assert_eq!(client.run("WAIT 1 0"), 1);
        // One that was still loading could never come to have all the keys.
        primary.freeze();
        assert_eq!(replica.run("DBSIZE"), 40, "{make:?}");
    }
}

#[test]
fn two_live_replicas_that_announce_one_address_both_come_to_count() {
    let primary = primary(2);
    primary.ok("CONFIG SET sync-replicas 2");
    let mut older = Puppet::attach(&primary, 1);
    let mut newer = Puppet::loading(&primary, 1);
    wait_until("both count, although nothing can be written until then", || {
        older.catch_up(&primary);
        newer.catch_up(&primary);
        counted(&primary) == 2
    });
}

#[test]
fn a_replica_that_wait_has_counted_counts_for_the_next_write() {
    const SHARDS: usize = 3;
    let primary = primary(SHARDS);
    let mut replicas = Vec::new();
    for wanted in 1..=SHARDS {
        primary.ok(format!("CONFIG SET min-replicas-to-write {wanted}"));
        // Connections go to the cores in turn, so some of these are not on the replica's core.
        let mut writers = [(); SHARDS].map(|()| primary.client());
        let mut replica = Puppet::loading(&primary, wanted as u16);
        let mut sleeper = primary.client();
        let wait = format!("WAIT {wanted} 0");
        for writer in writers.iter_mut() {
            send_all(writer, &[&wait, "SET k v"]);
        }
        wait_for_calls(&primary, "wait", wanted * SHARDS);
        // The rules cannot change during the sleep, but other cores go on reading their sockets.
        sleeper.send("DEBUG SLEEP 0.2");
        assert_silent(&mut writers[0]);
        wait_until("the replica counts", || {
            replica.acknowledge(replica.offset);
            !writers[0].is_silent_for(Duration::from_millis(10))
        });
        for writer in &mut writers {
            assert_eq!(writer.read(), wanted as i64);
            assert_eq!(writer.read(), "OK");
        }
        replicas.push(replica);
    }
}
