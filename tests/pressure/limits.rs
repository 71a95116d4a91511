//! A limit holds within one reply, one round, one script and one delivery.

use crate::support::{Client, Server, encode, wait_until};
use crate::{MB, SHARDS, assert_peak_below, baseline, pipeline_of, set, wait_for_count};

const CLOSED: &str = "client_output_buffer_limit_disconnections";
const LARGE: usize = 20 << 20;

fn subscribers(server: &Server, count: usize) -> Vec<Client> {
    let mut subscribers: Vec<_> = (0..count).map(|_| server.client()).collect();
    for subscriber in &mut subscribers {
        subscriber.run("SUBSCRIBE news");
    }
    subscribers
}

#[test]
fn replies_refer_to_large_strings() {
    for shards in SHARDS {
        let server = Server::headrace(shards).start();
        let mut client = server.client();
        for key in ["a", "b"] {
            client.run(format!("SETRANGE {key} {} {key}", LARGE - 1));
        }
        let mut reader = server.client();
        reader.send(format!("MGET{}", " a b absent".repeat(8)));
        wait_until("it has run", || client.info().int("keyspace_misses") == 8);
        assert_peak_below(&server, baseline(shards) + 2 * LARGE as u64);

        // The reply is as of its command, whatever becomes of the keys.
        client.pipeline([format!("SETRANGE a {} x", LARGE - 1), "DEL b".into()]);
        for values in reader.read().items().chunks(3) {
            assert_eq!(values[0].bytes().len(), LARGE);
            assert_eq!([values[0].bytes()[LARGE - 1], values[1].bytes()[LARGE - 1]], *b"ab");
            assert!(values[2].is_nil());
        }
    }
}

#[test]
fn the_output_limit_holds_within_one_reply_and_one_round() {
    for shards in SHARDS {
        let server =
            Server::headrace(shards).set("client-output-buffer-limit", "normal 16mb 0 0").start();
        let mut client = server.client();
        let value = vec![b'v'; 2 << 20];
        set(&mut client, "string", value.len());
        for n in 0..6 {
            client.call([b"HSET", format!("hash{n}").as_bytes(), b"f", &value]);
        }
        client.pipeline((0..500).map(|_| "RPUSH names string"));
        let each_hash: Vec<u8> =
            (0..500).flat_map(|n| pipeline_of(&format!("HGET hash{} f", n % 6), 1)).collect();
        let requests = [
            pipeline_of(&format!("MGET{}", " string".repeat(500)), 1),
            pipeline_of(&format!("HMGET hash0{}", " f".repeat(500)), 1),
            pipeline_of("HRANDFIELD hash0 -100 WITHVALUES", 1),
            pipeline_of("SORT names BY * ALPHA GET *", 1),
            pipeline_of("GETRANGE string 0 -1", 500),
            [pipeline_of("MULTI", 1), each_hash.clone(), pipeline_of("EXEC", 1)].concat(),
            each_hash,
        ];
        for (closed, request) in (1..).zip(requests) {
            let mut reader = server.client();
            // Short replies first, so that many commands join the next round.
            reader.pipeline((0..3000).map(|_| "GET absent"));
            reader.send_raw(&request);
            wait_for_count(&server, CLOSED, closed);
            assert_peak_below(&server, baseline(shards) + 100 * MB);
        }
    }
}

#[test]
fn the_replies_that_a_script_gets_count_against_its_memory_and_not_its_clients_output() {
    for shards in SHARDS {
        let server = Server::headrace(shards)
            .set("script-max-memory", "16mb")
            .set("client-output-buffer-limit", "normal 1mb 0 0")
            .start();
        let mut client = server.client();
        let value = vec![b'v'; 2 << 20];
        set(&mut client, "string", value.len());
        client.call([&b"HSET"[..], b"hash", b"f", &value]);
        assert_eq!(client.call(["EVAL", "return #redis.call('get', 'string')", "0"]), 2 << 20);
        for call in [
            format!("'mget'{}", ",'string'".repeat(200)),
            format!("'hmget','hash'{}", ",'f'".repeat(200)),
        ] {
            let reply = client.call(["EVAL", &format!("return #redis.call({call})"), "0"]);
            assert!(reply.error().contains("script-max-memory"), "{reply:?}");
        }
        assert_peak_below(&server, baseline(shards) + 64 * MB);
    }
}

#[test]
fn subscribers_that_do_not_read_are_dropped_and_stall_nobody() {
    for shards in [1, 2, 3] {
        let server = Server::headrace(shards).start();
        let _subscribers = subscribers(&server, 8 * shards);
        let mut bystanders: Vec<_> = (0..shards).map(|_| server.client()).collect();
        let mut publisher = server.client();
        let burst = encode([&b"PUBLISH"[..], b"news", &[b'm'; 64 << 10]]).repeat(64);
        wait_until("all are dropped", || {
            publisher.send_raw(&burst);
            for bystander in &mut bystanders {
                assert_eq!(bystander.run("PING"), "PONG");
            }
            (0..64).map(|_| publisher.read()).last().is_some_and(|count| count == 0)
        });
        assert_eq!(server.info().int(CLOSED), 8 * shards as i64);
        assert_peak_below(&server, baseline(shards) + 100 * MB);
    }
}

#[test]
fn the_output_limit_holds_for_what_one_script_publishes() {
    for shards in SHARDS {
        let server =
            Server::headrace(shards).set("client-output-buffer-limit", "pubsub 4mb 0 0").start();
        let _subscribers = subscribers(&server, 3);
        let script = "local m = string.rep('m', 65536) \
            for i = 1, 10000 do redis.call('publish', 'news', m) end";
        server.client().call(["EVAL", script, "0"]);
        wait_for_count(&server, CLOSED, 3);
        assert_peak_below(&server, baseline(shards) + 32 * MB);
    }
}

#[test]
fn maxmemory_clients_holds_for_what_one_script_delivers() {
    let kinds = [
        (
            &["HELLO 3", "CLIENT TRACKING on BCAST"][..],
            "redis.call('set', m, i) redis.call('del', m)",
        ),
        (&["MONITOR"], "redis.call('set', 'key', m)"),
        (&["SUBSCRIBE news"], "redis.call('publish', 'news', m)"),
    ];
    for shards in SHARDS {
        for (setup, body) in kinds {
            let server = Server::headrace(shards)
                .set("maxmemory-clients", "8mb")
                .set("client-output-buffer-limit", "pubsub 0 0 0")
                .start();
            let mut receivers: Vec<_> = (0..8).map(|_| server.client()).collect();
            for receiver in &mut receivers {
                receiver.pipeline(setup);
            }
            let script = format!("local m = string.rep('m', 65536) for i = 1, 3000 do {body} end");
            server.client().call(["EVAL", &script, "0"]);
            wait_for_count(&server, "evicted_clients", 8);
            assert_peak_below(&server, baseline(shards) + 48 * MB);
        }
    }
}

#[test]
fn no_evict_spares_a_subscriber_to_whom_one_script_publishes_more_than_the_limit() {
    for shards in SHARDS {
        let server = Server::headrace(shards).set("maxmemory-clients", "1mb").start();
        let mut subscriber = server.client();
        subscriber.pipeline(["CLIENT NO-EVICT on", "SUBSCRIBE news"]);
        let script = "for i = 1, 100 do redis.call('publish', 'news', string.rep('m', 65536)) end";
        server.client().call(["EVAL", script, "0"]);
        for _ in 0..100 {
            assert_eq!(subscriber.read()[2].bytes().len(), 65536);
        }
    }
}

#[test]
fn maxmemory_holds_within_one_round() {
    let growers: [fn(usize) -> String; 6] = [
        |n| format!("SETBIT b{n} 8000000 1"),
        |n| format!("SETRANGE b{n} 1000000 x"),
        |n| format!("BITFIELD b{n} SET u8 #1000000 1"),
        |n| format!("BITOP NOT {{s}}{n} {{s}}"),
        |n| format!("SUNIONSTORE {{s}}{n} {{s}}set"),
        |n| format!("SORT {{s}}set ALPHA STORE {{s}}{n}"),
    ];
    for shards in SHARDS {
        let server = Server::headrace(shards).set("maxmemory", "30mb").start();
        let mut client = server.client();
        for grow in growers {
            client.ok("FLUSHALL");
            wait_until("it is free", || client.info().int("lazyfree_pending_objects") == 0);
            set(&mut client, "{s}", 1_000_000);
            client.pipeline((0..100).map(|n| format!("SADD {{s}}set {n:010000}")));
            client.pipeline((0..5000).map(|_| "GET absent"));
            let replies = client.pipeline((0..200).map(grow));
            let accepted = replies.iter().filter(|reply| !reply.is_error("OOM")).count();
            assert!((15..=31).contains(&accepted), "{server} took {accepted} of {}", grow(0));
        }
    }
}
