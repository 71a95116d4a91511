//! A cache evicts only what its data is over by.

use std::thread;

use crate::support::{Client, Direction, Proxy, Server, wait_until};
use crate::{MB, SHARDS, cache, pipeline_of, set, set_all};

/// Writes until keys are being evicted. Returns how many fit.
fn fill(client: &mut Client, len: usize) -> i64 {
    let mut next = 0;
    while client.info_section("stats").int("evicted_keys") == 0 {
        set_all(client, (next..next + 10).map(|n| format!("old{n}")), len);
        next += 10;
    }
    client.run("DBSIZE").int()
}

#[track_caller]
fn assert_keeps_most(server: &Server, full: i64) {
    let kept = server.run("DBSIZE").int();
    assert!(kept >= full * 9 / 10, "{server} has {kept} keys of {full}");
}

#[test]
fn requests_that_are_read_ahead_cost_no_keys() {
    for shards in SHARDS {
        let server = cache(shards, 20 * MB).start();
        let full = fill(&mut server.client(), 20_000);
        thread::scope(|scope| {
            for writer in 0..30 {
                let server = &server;
                scope.spawn(move || {
                    let mut client = server.client();
                    for round in 0..3 {
                        let keys = (0..64).map(|n| format!("{writer}:{round}:{n}"));
                        assert!(set_all(&mut client, keys, 20_000).iter().all(|it| *it == "OK"));
                        assert_keeps_most(server, full);
                    }
                });
            }
        });
    }
}

#[test]
fn replies_that_are_not_read_cost_no_keys() {
    for shards in SHARDS {
        let server = cache(shards, 20 * MB).start();
        let mut client = server.client();
        let full = fill(&mut client, 20_000);
        set(&mut client, "hot", 20_000);
        let mut readers: Vec<_> = (0..4).map(|_| server.client()).collect();
        for reader in &mut readers {
            reader.send_raw(&pipeline_of("GET hot", 2000));
        }
        wait_until("replies pile up", || server.info().int("mem_clients_normal") > 20 * MB as i64);
        set_all(&mut client, (0..100).map(|n| format!("new{n}")), 20_000);
        assert_keeps_most(&server, full);
    }
}

#[test]
fn blocked_commands_cost_no_keys_and_count_as_their_clients_memory() {
    for shards in SHARDS {
        let server = cache(shards, 20 * MB).start();
        let mut client = server.client();
        let full = fill(&mut client, 20_000);
        let mut waiters: Vec<_> = (0..20).map(|_| server.client()).collect();
        for (index, waiter) in waiters.iter_mut().enumerate() {
            let keys: String = (0..1000).map(|n| format!(" {index}:{n:01000}")).collect();
            waiter.send_raw(&pipeline_of(&format!("BLPOP{keys} 0"), 1));
        }
        wait_until("all are blocked", || server.info().int("blocked_clients") == 20);
        set_all(&mut client, (0..100).map(|n| format!("new{n}")), 20_000);
        assert_keeps_most(&server, full);
        client.ok("CONFIG SET maxmemory-clients 10mb");
        wait_until("most are evicted", || server.info().int("blocked_clients") < 5);
    }
}

#[test]
fn a_value_that_only_a_reply_still_needs_costs_no_keys() {
    for shards in SHARDS {
        let server = cache(shards, 60 * MB).start();
        let mut client = server.client();
        let mut reader = server.client();
        let full = fill(&mut client, 200_000);
        // Or else the value might be evicted before it is asked for.
        client.ok("CONFIG SET maxmemory 0");
        set(&mut client, "large", 30 << 20);
        reader.send("GETDEL large");
        wait_until("the key is gone", || client.run("EXISTS large") == 0);
        client.ok(format!("CONFIG SET maxmemory {}", 60 * MB));
        set_all(&mut client, (0..full).map(|n| format!("new{n}")), 200_000);
        assert_keeps_most(&server, full);
        assert_eq!(reader.read().bytes().len(), 30 << 20);
    }
}

#[test]
fn a_transaction_that_is_being_queued_costs_no_keys() {
    for shards in SHARDS {
        let server = cache(shards, 20 * MB).start();
        let mut client = server.client();
        let full = fill(&mut client, 20_000);
        client.ok("MULTI");
        set_all(&mut client, (0..500).map(|_| "same".into()), 20_000);
        client.ok("DISCARD");
        assert_keeps_most(&server, full);
    }
}

/// Calls `write` while a full sync of `server` has stalled.
fn during_stalled_sync(server: &Server, write: impl FnOnce()) {
    let link = Proxy::to(server.port());
    link.stall_after(Direction::ToClient, 100_000);
    let _replica = Server::headrace(1).replica_of(link.port()).start();
    wait_until("the snapshot has stalled", || link.is_stalled());
    write();
}

#[test]
fn a_slow_full_sync_costs_no_keys() {
    for shards in SHARDS {
        for len in [20_000, 200_000] {
            let server = cache(shards, 60 * MB).set("rdbcompression", "no").start();
            let mut client = server.client();
            let full = fill(&mut client, len);
            during_stalled_sync(&server, || {
                for n in 0..full {
                    set(&mut client, &format!("new{n}"), len);
                }
                assert_keeps_most(&server, full);
            });
        }
    }
}

#[test]
fn collections_and_databases_that_only_a_snapshot_still_needs_cost_no_keys() {
    for shards in SHARDS {
        for flushes in [false, true] {
            let server = cache(shards, 60 * MB).set("rdbcompression", "no").start();
            let mut client = server.client();
            let full = fill(&mut client, 200_000);
            client.ok("FLUSHALL");
            let element = "e".repeat(2000);
            for list in 0..50 {
                client.pipeline((0..400).map(|_| format!("RPUSH list{list} {element}")));
            }
            during_stalled_sync(&server, || {
                if flushes {
                    client.ok("FLUSHDB");
                } else {
                    client.pipeline((0..50).map(|list| format!("DEL list{list}")));
                }
                for n in 0..full {
                    set(&mut client, &format!("new{n}"), 200_000);
                }
                assert_keeps_most(&server, full);
            });
        }
    }
}

#[test]
fn invalidations_cost_no_keys() {
    for shards in SHARDS {
        let server = cache(shards, 0).start();
        let mut client = server.client();
        let keys = || (0..300).map(|n| format!("{n:01000}"));
        set_all(&mut client, keys(), 100);
        let mut trackers: Vec<_> = (0..10).map(|_| server.client().resp3()).collect();
        for tracker in &mut trackers {
            tracker.ok("CLIENT TRACKING on");
            tracker.pipeline(keys().map(|key| format!("GET {key}")));
        }
        let counted = |client: &mut Client| {
            let memory = client.info_section("memory");
            memory.int("used_memory") - memory.int("mem_not_counted_for_evict")
        };
        let limit = counted(&mut client) - 40_000;
        client.ok(format!("CONFIG SET maxmemory {limit}"));
        wait_until("keys are evicted", || client.run("DBSIZE").int() < 300);
        client.ok("SET one more");
        let kept = client.run("DBSIZE").int();
        assert!(kept > 200, "{server} kept {kept}");
    }
}
