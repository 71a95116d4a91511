//! Blocking commands against real servers, with one shard and with several.
//!
//! A test cannot choose a key's shard. It uses enough keys that some are sure to be apart, and a
//! `{tag}` to keep some together.

mod support;

use std::collections::BTreeSet;
use std::net::Shutdown;
use std::time::{Duration, Instant};

use support::{Client, Server, Value, assert_converges, seed, wait_for_sync, wait_until};

const MANY_KEYS: &str = "k0 k1 k2 k3 k4 k5 k6 k7 k8 k9 k10 k11";

struct Scene {
    server: Server,
    control: Client,
}

fn at_each_shard_count(test: impl Fn(&mut Scene)) {
    for shards in [1, 4] {
        println!("with {shards} shards");
        let server = Server::headrace(shards).start();
        test(&mut Scene { control: server.client(), server });
    }
}

impl Scene {
    fn run(&mut self, line: impl AsRef<str>) -> Value {
        self.control.run(line)
    }

    fn blocked(&mut self) -> usize {
        self.run("CLIENT LIST").text().matches(" flags=b").count()
    }

    /// A new client that has sent `lines` in one write, and is blocked.
    fn block(&mut self, lines: impl AsRef<str>) -> Client {
        let before = self.blocked();
        let mut client = self.server.client();
        client.send_raw(format!("{}\n", lines.as_ref()).as_bytes());
        wait_until("the client is blocked", || self.blocked() > before);
        client
    }
}

#[test]
fn waiters_are_served_in_the_order_they_came() {
    at_each_shard_count(|scene| {
        let commands =
            ["BLPOP k3 0".into(), format!("BLPOP {MANY_KEYS} 0"), "BLPOP k3 k3 0".into()];
        let mut waiters: Vec<_> =
            commands.iter().cycle().take(9).map(|it| scene.block(it)).collect();
        assert_eq!(scene.run("RPUSH k3 0 1 2 3"), 4);
        for item in 4..10 {
            assert_eq!(scene.run(format!("RPUSH k3 {item}")), 1);
        }
        for (item, waiter) in waiters.iter_mut().enumerate() {
            assert_eq!(waiter.read(), ["k3", &item.to_string()]);
        }
        assert_eq!(scene.run("LRANGE k3 0 -1"), ["9"]);
    });
}

#[test]
fn a_waiter_for_many_keys_is_served_once_and_ahead_of_the_next_command() {
    at_each_shard_count(|scene| {
        for key in MANY_KEYS.split(' ') {
            let mut waiter = scene.block(format!("BLMPOP 0 12 {MANY_KEYS} RIGHT COUNT 2"));
            let replies = scene.control.pipeline([
                format!("RPUSH {key} a b c"),
                format!("LPOP {key} 3"),
                "RPUSH k0 d".into(),
                "LPOP k0".into(),
            ]);
            assert_eq!(replies[1], ["a"]);
            assert_eq!(replies[3], "d");
            let reply = waiter.read();
            assert_eq!(reply[0], key);
            assert_eq!(reply[1], ["c", "b"]);
        }
    });
}

#[test]
fn one_push_runs_down_a_chain_of_moves() {
    // Links within a shard alternate with links between shards.
    let key = |link: usize| format!("{{{}}}{link}", link / 3);
    let forwards: Vec<_> = (0..20).collect();
    let backwards = forwards.iter().copied().rev().collect();
    for order in [forwards, backwards] {
        at_each_shard_count(|scene| {
            let link = |at| format!("BLMOVE {} {} LEFT RIGHT 0", key(at), key(at + 1));
            let movers: Vec<_> = order.iter().map(|at| scene.block(link(*at))).collect();
            let lines = [format!("RPUSH {} baton", key(0)), format!("LPOP {}", key(20))];
            assert_eq!(scene.control.pipeline(lines)[1], "baton");
            for mut mover in movers {
                assert_eq!(mover.read(), "baton");
            }
            assert_eq!(scene.run("DBSIZE"), 0);
        });
    }
}

#[test]
fn a_move_within_a_shard_serves_a_waiter_that_spans_shards() {
    let commands = ["BRPOPLPUSH {t}from {t}to 0".into(), format!("BLPOP {{t}}to {MANY_KEYS} 0")];
    for (mover, popper) in [(0, 1), (1, 0)] {
        at_each_shard_count(|scene| {
            let mut clients = [mover, popper].map(|at| scene.block(&commands[at]));
            let mut latecomer = scene.block("BLPOP {t}to 0");
            assert_eq!(scene.run("RPUSH {t}from first"), 1);
            assert_eq!(scene.run("RPUSH {t}to second"), 1);
            assert_eq!(latecomer.read(), ["{t}to", "second"]);
            assert_eq!(clients[mover].read(), "first");
            assert_eq!(clients[popper].read(), ["{t}to", "first"]);
        });
    }
}

#[test]
fn a_move_to_the_wrong_type_fails_and_leaves_the_element_to_the_next() {
    at_each_shard_count(|scene| {
        let mut mover = scene.block("BLMOVE from to LEFT LEFT 0");
        let mut next = scene.block("BLPOP from 0");
        scene.control.pipeline(["SET to string", "SET from string", "DEL from", "RPUSH from a"]);
        assert!(mover.read().is_error("WRONGTYPE"));
        assert_eq!(next.read(), ["from", "a"]);
    });
}

#[test]
fn a_list_that_arrives_without_a_push_is_served() {
    at_each_shard_count(|scene| {
        for arrival in [
            &["RPUSH other a", "RENAME other k5"][..],
            &["RPUSH other a", "COPY other k5", "DEL other"],
            &["SELECT 1", "RPUSH k5 a", "MOVE k5 0", "SELECT 0"],
            &["SELECT 1", "RPUSH k5 a", "SELECT 0", "SWAPDB 0 1"],
        ] {
            for keys in ["k5", MANY_KEYS] {
                let mut waiter = scene.block(format!("BLPOP {keys} 0"));
                scene.control.pipeline(arrival);
                assert_eq!(scene.run("EXISTS k5"), 0, "{arrival:?}");
                assert_eq!(waiter.read(), ["k5", "a"]);
            }
        }
    });
}

#[test]
fn deleting_a_stream_ends_a_group_read_at_once() {
    at_each_shard_count(|scene| {
        let read = format!("XREADGROUP GROUP g c BLOCK 0 STREAMS {MANY_KEYS}{}", " >".repeat(12));
        for removal in ["DEL k4", "DEL other k4", "MSET other a k4 b"] {
            scene.run("FLUSHALL");
            scene.control.pipeline(
                MANY_KEYS.split(' ').map(|key| format!("XGROUP CREATE {key} g $ MKSTREAM")),
            );
            let mut first = scene.block(&read);
            let mut last = scene.block("XREADGROUP GROUP g c BLOCK 0 STREAMS k4 >");
            scene.run(removal);
            assert_eq!(scene.blocked(), 0, "{removal}");
            assert!(first.read().is_error("") && last.read().is_error(""));
        }
    });
}

#[test]
fn the_expiry_of_a_stream_ends_a_group_read() {
    at_each_shard_count(|scene| {
        let read = format!("XREADGROUP GROUP g c BLOCK 0 STREAMS {MANY_KEYS}{}", " >".repeat(12));
        for sweeps in [1, 0] {
            scene.control.ok(format!("DEBUG SET-ACTIVE-EXPIRE {sweeps}"));
            scene.control.pipeline(
                MANY_KEYS.split(' ').map(|key| format!("XGROUP CREATE {key} g $ MKSTREAM")),
            );
            let readers = [(); 2].map(|()| scene.block(&read));
            assert_eq!(scene.run("PEXPIRE k4 30"), 1);
            wait_until("the stream has expired", || sweeps == 1 || scene.run("EXISTS k4") == 0);
            for mut it in readers {
                assert!(it.read().is_error(""));
            }
        }
    });
}

#[test]
fn replicas_see_a_served_move_after_all_of_the_transaction_that_served_it() {
    at_each_shard_count(|scene| {
        let replica = Server::redis().replica_of(scene.server.port()).start();
        wait_for_sync(&scene.server, &replica);
        scene.run("RPUSH {t}to old");
        let mut mover = scene.block("BLMOVE {t}from {t}to LEFT LEFT 0");
        let delete = format!("DEL {{t}}to {MANY_KEYS}");
        scene.control.pipeline(["MULTI", "RPUSH {t}from new", &delete, "EXEC"]);
        assert_eq!(mover.read(), "new");
        assert_eq!(scene.run("LRANGE {t}to 0 -1"), ["new"]);
        assert_converges(&scene.server, &replica);
    });
}

#[test]
fn a_waiter_that_times_out_goes_on_and_takes_nothing() {
    at_each_shard_count(|scene| {
        let many = format!("BRPOP {MANY_KEYS} 0.05");
        for command in ["BLPOP k0 0.05", &many, "BLMOVE k0 k1 LEFT LEFT 0.05"] {
            let start = Instant::now();
            let replies = scene.control.pipeline([command, "RPUSH k0 a", "LPOP k0"]);
            assert!(start.elapsed() >= Duration::from_millis(49));
            assert_eq!(replies[0], Value::NilArray);
            assert_eq!(replies[2], "a");
        }
    });
}

#[test]
fn a_served_waiter_runs_its_pipeline_and_forgets_its_deadline() {
    at_each_shard_count(|scene| {
        let mut waiter = scene.server.client();
        // Whether or not the push is in time, the first deadline must not end the second wait.
        waiter.send_raw(b"BLPOP first 0.2\nBLPOP second 0\nPING\n");
        wait_until("the client is blocked", || scene.blocked() == 1);
        scene.run("RPUSH first a");
        waiter.read();
        assert_eq!(scene.run("BLPOP none 0.25"), Value::NilArray);
        scene.run("RPUSH second b");
        assert_eq!(waiter.read(), ["second", "b"]);
        assert_eq!(waiter.read(), "PONG");
    });
}

#[test]
fn a_transaction_neither_blocks_nor_is_interrupted() {
    at_each_shard_count(|scene| {
        let many = format!("BLPOP {MANY_KEYS} 0");
        for pop in ["BLPOP k0 0", &many] {
            let lines = ["MULTI", pop, "BRPOPLPUSH k0 k0 0", "BLMPOP 0 1 k0 LEFT", "EXEC"];
            let replies = scene.control.pipeline(lines);
            assert_eq!(replies[4].items(), [Value::NilArray, Value::Nil, Value::NilArray]);

            let mut waiter = scene.block(pop);
            let lines = ["MULTI", "RPUSH k0 a", "SET x y", "LPOP k0", "EXEC"];
            assert_eq!(scene.control.pipeline(lines)[4][2], "a");
            scene.control.pipeline(["MULTI", "LPUSH k0 b", "SET x y", "LPUSH k0 c", "EXEC"]);
            assert_eq!(waiter.read(), ["k0", "c"]);
            assert_eq!(scene.run("LPOP k0 2"), ["b"]);
        }
    });
}

#[test]
fn a_waiter_that_has_left_takes_nothing() {
    at_each_shard_count(|scene| {
        let many = format!("BLPOP {MANY_KEYS} 0");
        for command in ["BLPOP k0 0", &many, "BLMOVE k0 k1 LEFT LEFT 0"] {
            let leaver = scene.block(command);
            let mut stayer = scene.block("BLPOP k0 0");
            drop(leaver);
            wait_until("the server has noticed", || scene.blocked() == 1);
            assert_eq!(scene.run("RPUSH k0 a b"), 2);
            assert_eq!(stayer.read(), ["k0", "a"]);
            assert_eq!(scene.run("LPOP k0"), "b");
        }
    });
}

#[test]
fn a_waiter_that_leaves_in_the_same_turn_as_a_push_takes_nothing() {
    let server = Server::headrace(1).start();
    let mut scene = Scene { control: server.client(), server };
    let leaver = scene.block("BLPOP k 0");
    scene.server.freeze();
    leaver.socket().shutdown(Shutdown::Both).unwrap();
    scene.control.send("RPUSH k a");
    scene.server.thaw();
    assert_eq!(scene.control.read(), 1);
    assert_eq!(scene.run("LPOP k"), "a");
}

#[test]
fn racing_time_outs_lose_no_element_and_repeat_none() {
    const ITEMS: usize = 1500;
    let seed = seed();
    at_each_shard_count(|scene| {
        let consume = |mut client: Client, mut rng: fastrand::Rng| {
            let mut taken = Vec::new();
            while client.run("EXISTS finished") == 0 {
                let [a, b] = [(); 2].map(|()| format!("{{{}}}{}", rng.u8(..3), rng.u8(..2)));
                let reply = client.run(match rng.u8(..3) {
                    0 => format!("BLPOP {a} 0.001"),
                    1 => format!("BRPOP {a} {b} 0.001"),
                    _ => format!("BLMOVE {a} {b} LEFT RIGHT 0.001"),
                });
                taken.extend(reply.as_items().map(|pair| pair[1].int()));
            }
            taken
        };
        let mut rng = fastrand::Rng::with_seed(seed);
        let taken: Vec<_> = std::thread::scope(|threads| {
            let consumers = [(); 6].map(|()| {
                let client = scene.server.client();
                let rng = rng.fork();
                threads.spawn(move || consume(client, rng))
            });
            for item in 0..ITEMS {
                scene.run(format!("RPUSH {{{}}}{} {item}", rng.u8(..3), rng.u8(..2)));
            }
            wait_until("the lists are empty", || scene.run("DBSIZE") == 0);
            scene.run("SET finished yes");
            consumers.into_iter().flat_map(|consumer| consumer.join().unwrap()).collect()
        });
        assert_eq!((taken.len(), BTreeSet::from_iter(&taken).len()), (ITEMS, ITEMS));
    });
}
