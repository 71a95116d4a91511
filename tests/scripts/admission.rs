//! What a script may do, and when that is decided.

use crate::support::{Make, Port, Server, Value, wait_for, wait_for_sync, wait_until};
use crate::{HEADRACE, assert_fails, eval};

fn with_valkey() -> impl Iterator<Item = Make> {
    [Make::Valkey].into_iter().chain(HEADRACE)
}

#[test]
fn the_declared_scope_is_the_same_with_monitors_or_neighbours() {
    // The last two are refused only where there is another shard.
    let cases = [
        ("redis.call('set', 'a', 1)", None),
        ("redis.call('set', '{a}:b', 1)", None),
        ("redis.call('time')", None),
        ("redis.call('lastsave')", None),
        ("redis.call('publish', 'channel', 1)", None),
        ("for i = 1, 100 do redis.call('get', i) end", Some("undeclared key")),
        ("redis.call('info')", Some("reach all shards with 'info'")),
    ];
    for shards in [1, 3] {
        let server = Server::headrace(shards).set("script-key-scope", "declared").start();
        let mut client = server.client();
        let mut monitor = server.client();
        for is_monitored in [false, true] {
            if is_monitored {
                monitor.ok("MONITOR");
            }
            for (script, error) in cases {
                let request = ["EVAL", script, "1", "a"];
                let alone = client.call(request);
                client.pipeline(["MULTI", "DBSIZE"]);
                client.call(request);
                for reply in [alone, client.run("EXEC")[1].clone()] {
                    match error.filter(|_| shards > 1) {
                        Some(error) => assert_fails(reply, error),
                        None => assert!(reply.is_nil(), "{script}: {reply:?}"),
                    }
                }
            }
        }
    }
}

/// Calls INFO until the only replica has been silent for too long, and then writes.
const OUTLAST_REPLICA: &str = "repeat local info = redis.call('info', 'replication') \
    until tonumber(info:match('lag=(%d+)')) > 2 \
    redis.call('info', 'replication') return redis.call('incr', 'second')";

#[test]
fn a_replica_that_is_lost_half_way_cuts_no_script_or_transaction() {
    let cases = with_valkey().flat_map(|make| [(make, false), (make, true)]);
    let run = |(make, in_transaction)| {
        let primary = Server::of(make).set("busy-reply-threshold", 60_000).start();
        let replica = Server::headrace(1).replica_of(primary.port()).start();
        wait_for_sync(&primary, &replica);
        let mut client = primary.client();
        client.ok("CONFIG SET min-replicas-to-write 1 min-replicas-max-lag 1");
        let (first, whole) =
            ("SET first 1", format!("redis.call('set', 'first', 1) {OUTLAST_REPLICA}"));
        // A stalled machine can make the replica look lost before anything has begun.
        let reply = wait_for("the writes are admitted", || {
            replica.thaw();
            wait_until("writes are accepted", || client.run("SET probe 1") == "OK");
            replica.freeze();
            let reply = if in_transaction {
                client.pipeline(["MULTI", first]);
                client.call(["EVAL", OUTLAST_REPLICA, "0"]);
                client.run("EXEC").as_items().map(|replies| replies[1].clone())?
            } else {
                eval(&mut client, &whole)
            };
            (client.run("EXISTS first") == 1).then_some(reply)
        });
        assert_eq!(reply, 1, "{primary}");
    };
    std::thread::scope(|scope| {
        for case in cases {
            scope.spawn(move || run(case));
        }
    });
}

#[test]
fn memory_that_runs_out_within_a_transaction_refuses_none_of_its_scripts() {
    for make in with_valkey() {
        let server = Server::of(make).start();
        let mut client = server.client();
        client.ok("CONFIG SET maxmemory 1");
        assert_fails(client.run("SET k v"), "OOM");
        client.pipeline(["CONFIG SET maxmemory 1gb", "MULTI", "SET a 1", "CONFIG SET maxmemory 1"]);
        client.call(["EVAL", "return redis.call('incr', 'a')", "0"]);
        client.call(["EVAL", "#!lua\nreturn redis.call('incr', 'a')", "0"]);
        assert_eq!(client.run("EXEC").items()[2..], [Value::Int(2), Value::Int(3)], "{server}");
    }
}

#[test]
fn a_queued_script_that_declares_writes_aborts_its_transaction_as_a_write_does() {
    const LIBRARY: &str = "#!lua name=l\nredis.register_function('f', function() return 1 end)";
    for make in with_valkey() {
        let server = Server::of(make).start();
        let upstream = Port::reserve();
        let mut client = server.client();
        client.call(["FUNCTION", "LOAD", LIBRARY]);
        let digest = server.client().call(["SCRIPT", "LOAD", "#!lua\nreturn 1"]).text();
        let demotion = format!("REPLICAOF 127.0.0.1 {}", upstream.number());
        for (change, undo, code) in [
            (demotion.as_str(), "REPLICAOF NO ONE", "READONLY"),
            (
                "CONFIG SET min-replicas-to-write 1",
                "CONFIG SET min-replicas-to-write 0",
                "NOREPLICAS",
            ),
            ("CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0", "OOM"),
        ] {
            for (request, declares_writes) in [
                (["EVAL", "#!lua\nreturn 1", "0"], true),
                (["EVALSHA", &digest, "0"], true),
                (["FCALL", "f", "0"], true),
                (["EVAL", "#!lua flags=no-writes\nreturn 1", "0"], false),
                (["EVAL", "return 1", "0"], false),
            ] {
                client.ok("MULTI");
                assert_eq!(client.call(request), "QUEUED");
                server.ok(change);
                let reply = client.run("EXEC");
                if declares_writes {
                    assert_fails(
                        reply,
                        &format!("EXECABORT Transaction discarded because of: {code}"),
                    );
                    client.ok("MULTI");
                    assert_fails(client.call(request), code);
                    assert_fails(client.run("EXEC"), "EXECABORT");
                } else {
                    assert_eq!(reply[0], 1, "{server}");
                }
                server.ok(undo);
            }
        }
    }
}

#[test]
fn a_pause_of_writes_holds_only_scripts_that_may_write() {
    for make in with_valkey() {
        let server = Server::of(make).start();
        let mut reader = server.client();
        let mut writer = server.client();
        server.ok("CLIENT PAUSE 600000 WRITE");
        writer.send("EVAL return(1) 0");
        wait_until("it is held", || server.info().int("blocked_clients") == 1);
        assert_eq!(eval(&mut reader, "#!lua flags=no-writes\nreturn 1"), 1);
        server.ok("CLIENT UNPAUSE");
        assert_eq!(writer.read(), 1);
    }
}
