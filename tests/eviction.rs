//! `maxmemory`, on real processes with one shard and with four.

mod support;

use std::net::Shutdown;
use std::ops::Range;

use support::{Client, Server, Value, assert_converges, wait_for_sync, wait_until};

const SHARDS: [usize; 2] = [1, 4];
const VALUE_BYTES: usize = 2000;
/// What the tests allow on top of what is in use: about a thousand values.
const ROOM: i64 = 2 << 20;
/// Enough values to fill that twice.
const FLOOD: Range<usize> = 0..2000;

fn start(shards: usize, policy: &str) -> (Server, Client) {
    let server = Server::headrace(shards).set("maxmemory-policy", policy).start();
    let client = server.client();
    (server, client)
}

/// What counts towards the limit.
fn used(client: &mut Client) -> i64 {
    let memory = client.info_section("memory");
    memory.int("used_memory") - memory.int("mem_not_counted_for_evict")
}

fn allow(client: &mut Client, room: i64) -> i64 {
    let limit = used(client) + room;
    client.ok(format!("CONFIG SET maxmemory {limit}"));
    limit
}

/// Sets keys in short pipelines, and returns the replies.
fn write(client: &mut Client, prefix: &str, numbers: Range<usize>, options: &str) -> Vec<Value> {
    let value = "v".repeat(VALUE_BYTES);
    let lines: Vec<_> = numbers
        .map(|n| format!("SET {prefix}{n} {value} {options}").trim_end().to_owned())
        .collect();
    lines.chunks(10).flat_map(|lines| client.pipeline(lines)).collect()
}

#[track_caller]
fn write_all(client: &mut Client, prefix: &str, numbers: Range<usize>, options: &str) {
    let replies = write(client, prefix, numbers, options);
    assert_eq!(replies.iter().find(|reply| reply.is_error("")), None);
}

fn count(client: &mut Client, prefix: &str) -> usize {
    client.run(format!("KEYS {prefix}*")).items().len()
}

#[test]
fn allkeys_policies_keep_within_the_limit_and_refuse_nothing() {
    for shards in SHARDS {
        for policy in ["allkeys-lru", "allkeys-lfu", "allkeys-random"] {
            let (_server, mut client) = start(shards, policy);
            let limit = allow(&mut client, ROOM);
            write_all(&mut client, "key", FLOOD, "");
            wait_until("memory is within the limit", || used(&mut client) <= limit);
            let kept = count(&mut client, "key");
            assert!((500..1100).contains(&kept), "{policy} kept {kept} on {shards} shards");
        }
    }
}

#[test]
fn volatile_policies_spare_lasting_keys_and_refuse_when_only_those_are_left() {
    for shards in SHARDS {
        for policy in ["volatile-lru", "volatile-lfu", "volatile-random", "volatile-ttl"] {
            let (_server, mut client) = start(shards, policy);
            allow(&mut client, ROOM);
            write_all(&mut client, "lasting", 0..200, "");
            write_all(&mut client, "volatile", FLOOD, "EX 1000");
            write(&mut client, "late", FLOOD, "");
            // Buffers that are freed meanwhile make room for a few more.
            let mut next = FLOOD.end;
            wait_until("writes are refused", || {
                next += 10;
                write(&mut client, "late", next - 10..next, "").iter().all(|it| it.is_error("OOM"))
            });
            assert_eq!(count(&mut client, "volatile"), 0, "{policy}");
            assert_eq!(count(&mut client, "lasting"), 200, "{policy}");
        }
    }
}

#[test]
fn each_ranking_keeps_the_keys_that_it_values() {
    for shards in SHARDS {
        for (policy, dear, cheap) in [
            ("allkeys-lru", "0 IDLETIME 0", "0 IDLETIME 1000"),
            ("volatile-lru", "900000 IDLETIME 0", "900000 IDLETIME 1000"),
            ("allkeys-lfu", "0 FREQ 100", "0 FREQ 1"),
            ("volatile-lfu", "900000 FREQ 100", "900000 FREQ 1"),
            ("volatile-ttl", "900000", "100000"),
        ] {
            let (_server, mut client) = start(shards, policy);
            write_all(&mut client, "model", 0..1, "");
            let payload = client.run("DUMP model0");
            allow(&mut client, ROOM);
            for (prefix, numbers, history) in [("dear", 0..200, dear), ("cheap", FLOOD, cheap)] {
                for n in numbers {
                    let mut args = support::words(&format!("RESTORE {prefix}{n} {history}"));
                    args.insert(3, payload.bytes().to_vec());
                    assert_eq!(client.call(args).text(), "OK");
                }
            }
            let kept = count(&mut client, "dear");
            assert!(kept >= 190, "{policy} kept {kept} on {shards} shards");
            assert!(count(&mut client, "cheap") < 1000);
        }
    }
}

#[test]
fn noeviction_refuses_whole_commands_until_there_is_room() {
    for shards in SHARDS {
        let (server, mut client) = start(shards, "noeviction");
        write_all(&mut client, "key", FLOOD, "");
        let mut queuer = server.client();
        queuer.pipeline(["MULTI", "SET queued 1"]);
        allow(&mut client, -ROOM);
        assert_eq!(
            client.run("MSET a 1 b 2 c 3 d 4 e 5").error(),
            "OOM command not allowed when used memory > 'maxmemory'."
        );
        assert!(queuer.run("EXEC").is_error("EXECABORT Transaction discarded because of: OOM"));
        assert_eq!(client.run("EXISTS a b c d e queued").int(), 0);
        assert_eq!(client.run("DEL key0 key1").int(), 2);
        // The flushed keys are freed in the background. The write waits for that.
        let replies = client.pipeline(["FLUSHALL", "SET a 1"]);
        assert_eq!(replies[1].text(), "OK");
    }
}

#[test]
fn a_write_that_waits_for_room_runs_although_its_client_has_stopped_sending() {
    for shards in SHARDS {
        let (server, mut client) = start(shards, "noeviction");
        client.ok("DEBUG POPULATE 100000");
        allow(&mut client, -ROOM);
        server.freeze();
        client.send_raw(b"FLUSHALL\nSET a 1\n");
        client.socket().shutdown(Shutdown::Write).unwrap();
        server.thaw();
        assert_eq!(client.read_until_closed(), b"+OK\r\n+OK\r\n");
    }
}

#[test]
fn a_lower_limit_evicts_from_every_database_and_says_so() {
    for shards in SHARDS {
        let (server, mut client) = start(shards, "allkeys-random");
        client.ok("CONFIG SET notify-keyspace-events Ee");
        client.ok("SELECT 5");
        write_all(&mut client, "key", 0..100, "");
        let mut listener = server.client();
        listener.run("SUBSCRIBE __keyevent@5__:evicted");
        client.ok("WATCH key7");
        client.ok("CONFIG SET maxmemory 1");
        let mut evicted: Vec<_> = (0..100).map(|_| listener.read().items()[2].text()).collect();
        evicted.sort();
        evicted.dedup();
        assert_eq!((evicted.len(), client.run("DBSIZE").int()), (100, 0));
        assert!(client.pipeline(["MULTI", "PING", "EXEC"])[2].is_nil());
    }
}

#[test]
fn the_keys_of_one_shard_make_room_for_those_of_another() {
    let (_server, mut client) = start(4, "volatile-lru");
    allow(&mut client, ROOM);
    write_all(&mut client, "{one}", FLOOD, "EX 1000");
    write_all(&mut client, "spread", 0..400, "");
    assert_eq!(count(&mut client, "spread"), 400);
}

#[test]
fn a_shard_that_takes_all_writes_keeps_its_keys_while_others_have_better_victims() {
    let (_server, mut client) = start(4, "volatile-ttl");
    write_all(&mut client, "soon", 0..8000, "EX 1000");
    allow(&mut client, 0);
    write_all(&mut client, "{one}", 0..3000, "EX 100000");
    // If its shard evicted by itself, it would run out of the others after 2,000.
    let kept = count(&mut client, "{one}");
    assert!(kept > 2900, "{kept}");
}

#[test]
fn shards_that_evict_side_by_side_keep_a_full_cache_and_an_equal_replica() {
    const LIMIT: i64 = 32 << 20;
    let (primary, mut client) = start(3, "allkeys-lru");
    let replica = Server::redis().replica_of(primary.port()).start();
    wait_for_sync(&primary, &replica);
    client.ok(format!("CONFIG SET maxmemory {LIMIT}"));
    let value = "v".repeat(500);
    std::thread::scope(|scope| {
        for db in 0..3 {
            let mut client = primary.client();
            let value = &value;
            scope.spawn(move || {
                client.ok(format!("SELECT {db}"));
                for batch in 0..300 {
                    // Keys are written again soon, so a deletion that is logged out of place shows.
                    let lines = (batch * 20..batch * 20 + 40).flat_map(|n| {
                        [
                            format!("APPEND a{n} {value}"),
                            format!("MSET b{n} {value} c{n} {value}"),
                            "MULTI".into(),
                            format!("RPUSH d{n} {value}"),
                            format!("APPEND a{} x", n / 2),
                            "EXEC".into(),
                        ]
                    });
                    let replies = client.pipeline(lines);
                    assert_eq!(replies.iter().find(|reply| reply.is_error("")), None);
                }
            });
        }
    });
    wait_until("memory is within the limit", || used(&mut client) <= LIMIT);
    assert!(primary.info().int("evicted_keys") > 10_000);
    assert!(used(&mut client) > LIMIT * 9 / 10);
    client.ok("CONFIG SET maxmemory 0");
    assert_converges(&primary, &replica);
}

#[test]
fn a_snapshot_keeps_idle_time_and_frequency() {
    for (policy, option) in [("allkeys-lru", "IDLETIME"), ("allkeys-lfu", "FREQ")] {
        let (mut server, mut client) = start(4, policy);
        client.ok("SET model v");
        let payload = client.run("DUMP model");
        client.call([b"RESTORE", &b"key"[..], b"0", payload.bytes(), option.as_bytes(), b"200"]);
        client.ok("SAVE");
        server.restart();
        let history = server.run(format!("OBJECT {option} key")).int();
        assert!((198..260).contains(&history), "{policy}: {history}");
    }
}

#[test]
fn evictions_reach_replicas_which_evict_nothing_themselves() {
    for shards in SHARDS {
        let (primary, mut client) = start(shards, "allkeys-lru");
        let redis = Server::redis().replica_of(primary.port()).start();
        let cramped =
            Server::headrace(2).set("maxmemory", 1).set("maxmemory-policy", "allkeys-lru");
        let cramped = cramped.replica_of(primary.port()).start();
        wait_for_sync(&primary, &redis);
        wait_for_sync(&primary, &cramped);
        allow(&mut client, ROOM);
        write_all(&mut client, "key", FLOOD, "");
        client.ok("CONFIG SET maxmemory 0");
        let evicted = primary.info().int("evicted_keys");
        let kept = count(&mut client, "key");
        assert!(evicted > 0 && kept > 0);
        assert_eq!(evicted as usize + kept, FLOOD.len());
        assert_converges(&primary, &redis);
        assert_converges(&primary, &cramped);
    }
}

#[test]
fn scripts_have_room_made_for_them_or_are_refused() {
    for shards in SHARDS {
        let (_server, mut client) = start(shards, "volatile-lru");
        allow(&mut client, ROOM / 4);
        let script = "return redis.call('SET', KEYS[1], string.rep('v', 20000), unpack(ARGV))";
        let mut set = |key: String, options: &[&str]| {
            client.call([&["EVAL", script, "1", &key], options].concat())
        };
        for n in 0..100 {
            assert_eq!(set(format!("volatile{n}"), &["EX", "999"]).text(), "OK");
        }
        assert!((0..100).any(|n| set(format!("lasting{n}"), &[]).is_error("OOM")));
        assert_eq!(count(&mut client, "volatile"), 0);
    }
}
