use std::collections::HashMap;

use crate::support::{Client, Server, Value};
use crate::{assert_quiet, on_all, on_headrace, wait_for_field};

fn tracker(server: &Server, options: &str) -> Client {
    let mut client = server.client().resp3();
    client.ok(format!("CLIENT TRACKING ON {options}"));
    client
}

#[track_caller]
fn assert_told(client: &mut Client, key: &str) {
    let push = client.read();
    assert_eq!(push[0], "invalidate");
    assert_eq!(push[1], [key]);
}

#[test]
fn a_reader_is_told_once_of_each_kind_of_change() {
    on_all(|server| {
        let mut reader = tracker(server, "");
        let mut writer = server.client();
        writer.ok("MSET a 1 b 2 c 3 d 4");
        reader.run("MGET a b c");
        assert_eq!(writer.info().int("tracking_total_keys"), 3);
        writer.pipeline(["SET d 5", "SET a 5", "SET a 6", "DEL b"]);
        assert_told(&mut reader, "a");
        assert_told(&mut reader, "b");
        reader.ok("SET c 7");
        assert_told(&mut reader, "c");
        assert_quiet(&mut reader);
        writer.ok("FLUSHALL");
        assert!(reader.read()[1].is_nil());
        reader.run("GET a");
        reader.ok("CLIENT TRACKING OFF");
        writer.ok("SET a 8");
        assert_quiet(&mut reader);
        assert_eq!(writer.info().int("tracking_clients"), 0);
    });
}

#[test]
fn noloop_hides_own_writes_but_not_expiry() {
    on_all(|server| {
        let mut client = tracker(server, "NOLOOP");
        client.run("GET k");
        client.ok("SET k v");
        assert_quiet(&mut client);
        client.pipeline(["MULTI", "PEXPIRE k 300", "GET k", "EXEC"]);
        assert_told(&mut client, "k");
    });
}

#[test]
fn caching_makes_an_exception_of_one_command_or_transaction() {
    on_all(|server| {
        for (mode, word, told) in [("OPTIN", "YES", &["a", "c", "d"][..]), ("OPTOUT", "NO", &["b"])]
        {
            let mut client = tracker(server, mode);
            let caching = format!("CLIENT CACHING {word}");
            client.pipeline([
                &caching, "GET a", "GET b", &caching, "MULTI", "GET c", "GET d", "EXEC",
            ]);
            server.ok("MSET a 1 b 1 c 1 d 1");
            for key in told.iter() {
                assert_told(&mut client, key);
            }
            assert_quiet(&mut client);
        }
    });
}

#[test]
fn broadcast_follows_prefixes_without_reads() {
    on_all(|server| {
        let mut client = tracker(server, "BCAST PREFIX user: PREFIX cart:");
        for key in ["user:1", "other", "cart:2"] {
            server.ok(format!("SET {key} v"));
        }
        assert_told(&mut client, "user:1");
        assert_told(&mut client, "cart:2");
        let info = client.run("CLIENT TRACKINGINFO");
        assert_eq!(info.field("flags"), ["on", "bcast"]);
        assert_eq!(info.field("prefixes"), ["cart:", "user:"]);
        drop(client);
        wait_for_field(&mut server.client(), "tracking_total_prefixes", 0);
    });
}

#[test]
fn refuses_what_redis_refuses() {
    let lines = [
        "CLIENT CACHING yes",
        "CLIENT TRACKING maybe",
        "CLIENT TRACKING on PREFIX a",
        "CLIENT TRACKING on REDIRECT 99999",
        "CLIENT TRACKING on OPTIN OPTOUT",
        "CLIENT TRACKING on BCAST OPTIN",
        "CLIENT TRACKING on BCAST PREFIX ab PREFIX a",
        "CLIENT TRACKING on BCAST PREFIX ab",
        "CLIENT TRACKING on BCAST PREFIX abc",
        "CLIENT TRACKING on",
        "CLIENT TRACKING off",
        "CLIENT TRACKINGINFO",
        "CLIENT TRACKING on OPTIN NOLOOP",
        "CLIENT TRACKING on OPTOUT",
        "CLIENT CACHING no",
        "CLIENT CACHING yes",
        "CLIENT TRACKINGINFO",
        "CLIENT GETREDIR",
    ];
    let [ours, theirs] =
        [Server::headrace(2), Server::redis()].map(|it| it.start().client().pipeline(lines));
    for ((line, ours), theirs) in lines.iter().zip(ours).zip(theirs) {
        assert_eq!(ours, theirs, "{line}");
    }
}

#[test]
fn invalidations_can_go_to_a_subscriber() {
    on_all(|server| {
        let mut listener = server.client();
        let id = listener.run("CLIENT ID").int();
        listener.run("SUBSCRIBE __redis__:invalidate");
        let mut reader = tracker(server, &format!("REDIRECT {id}"));
        assert_eq!(reader.run("CLIENT GETREDIR"), id);
        reader.run("MGET a b");
        server.ok("SET a 1");
        let message = listener.read();
        assert_eq!(message[1], "__redis__:invalidate");
        assert_eq!(message[2], ["a"]);

        assert_eq!(server.run(format!("CLIENT KILL ID {id}")), 1);
        server.ok("SET b 1");
        assert_eq!(reader.read()[0], "tracking-redir-broken");
        assert_eq!(reader.run("CLIENT TRACKINGINFO").field("flags"), ["on", "broken_redirect"]);
    });
}

/// Runs a command, and first applies to `cache` the invalidations that precede its reply.
fn run_caching(client: &mut Client, cache: &mut HashMap<String, Value>, line: &str) -> Value {
    let mut reply = client.run(line);
    while let Value::Push(push) = &reply {
        cache.remove(&push[1][0].text());
        reply = client.read();
    }
    reply
}

#[test]
fn a_cache_is_never_left_stale_even_when_the_table_overflows() {
    on_headrace(|server| {
        server.ok("CONFIG SET tracking-table-max-keys 16");
        let mut reader = tracker(server, "");
        let mut cache = HashMap::new();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let mut writer = server.client();
                for step in 0..500 {
                    _ = writer.run(format!("INCR k{}", step * 6 % 40));
                }
            });
            for key in (0..500).map(|step| format!("k{}", step % 40)) {
                let value = run_caching(&mut reader, &mut cache, &format!("GET {key}"));
                cache.insert(key, value);
            }
        });
        for _ in 0..2 {
            _ = run_caching(&mut reader, &mut cache, "DBSIZE");
        }
        assert!((1..=16).contains(&cache.len()), "{cache:?}");
        for (key, value) in cache.iter() {
            assert_eq!(server.run(format!("GET {key}")), *value);
        }
        server.ok("CONFIG SET tracking-table-max-keys 4");
        crate::support::wait_until("the table shrinks", || {
            server.info().int("tracking_total_keys") <= 4
        });
    });
}
