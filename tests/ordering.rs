//! With any number of shards, clients see what one single-threaded server could have shown them.

mod support;

use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;

use support::{Client, Server, Value, assert_converges, wait_for_sync, wait_until};

/// Enough that they are sure to lie on several shards.
const KEYS: usize = 12;
/// How many different states each reader must have seen of each writer's keys.
const SIGHTINGS: usize = 15;

/// A way to set a group of keys, first to last, to one number.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Write {
    Pipeline,
    /// A pipeline in which some commands need two shards at once.
    PipelineWithRenames,
    Mset,
    Transaction,
    WatchedTransaction,
    Script,
}

const WRITES: [Write; 6] = [
    Write::Pipeline,
    Write::PipelineWithRenames,
    Write::Mset,
    Write::Transaction,
    Write::WatchedTransaction,
    Write::Script,
];

impl Write {
    fn keys(self) -> Vec<String> {
        (0..KEYS).map(|index| format!("{self:?}:{index}")).collect()
    }

    fn commands(self, number: usize) -> Vec<String> {
        let keys = self.keys();
        let sets = keys.iter().map(|key| format!("SET {key} {number}"));
        match self {
            Self::Pipeline => sets.collect(),
            Self::PipelineWithRenames => {
                let set = |(index, key)| match index % 4 {
                    1 => vec![format!("SET new:{key} {number}"), format!("RENAME new:{key} {key}")],
                    _ => vec![format!("SET {key} {number}")],
                };
                keys.iter().enumerate().flat_map(set).collect()
            }
            Self::Mset => vec![format!("MSET {} {number}", keys.join(&format!(" {number} ")))],
            Self::Transaction => transaction(sets),
            Self::WatchedTransaction => {
                [vec!["WATCH untouched".into()], transaction(sets)].concat()
            }
            Self::Script => {
                let script = "for _, key in ipairs(KEYS) do redis.call('SET', key, ARGV[1]) end";
                vec![format!("EVAL \"{script}\" {KEYS} {} {number}", keys.join(" "))]
            }
        }
    }

    /// Whether the keys, first to last, can hold these numbers at one moment.
    fn can_leave(self, numbers: &[usize]) -> bool {
        let is_pipeline = matches!(self, Self::Pipeline | Self::PipelineWithRenames);
        numbers.is_sorted_by(|a, b| a >= b)
            && numbers[0] - numbers[KEYS - 1] <= usize::from(is_pipeline)
    }
}

fn transaction(commands: impl Iterator<Item = String>) -> Vec<String> {
    ["MULTI".into()].into_iter().chain(commands).chain(["EXEC".into()]).collect()
}

fn numbers(values: &[Value]) -> Vec<usize> {
    values.iter().map(|it| if it.is_nil() { 0 } else { it.text().parse().unwrap() }).collect()
}

/// Reads the keys of `write` in every way, and returns the newest number.
fn check(client: &mut Client, write: Write, seen: usize) -> usize {
    let keys = write.keys();
    let gets = || keys.iter().map(|key| format!("GET {key}"));
    let script = "return redis.call('MGET', unpack(KEYS))";
    let mut commands: Vec<String> = gets().rev().collect();
    commands.push(format!("MGET {}", keys.join(" ")));
    commands.extend(transaction(gets()));
    commands.push(format!("EVAL_RO \"{script}\" {KEYS} {}", keys.join(" ")));
    let replies = client.pipeline(commands);

    // Read from last to first, and each later than the one before, the numbers cannot fall.
    let one_by_one = numbers(&replies[..KEYS]);
    assert!(
        one_by_one.is_sorted() && one_by_one[0] >= seen,
        "{write:?}: {one_by_one:?} after {seen}"
    );
    let at_once: Vec<_> = replies.iter().filter_map(Value::as_items).map(numbers).collect();
    assert_eq!(at_once.len(), 3, "{replies:?}");
    at_once.iter().fold(one_by_one, |earlier, numbers| {
        assert!(write.can_leave(numbers), "{write:?}: {numbers:?}");
        assert!(numbers[0] >= earlier[KEYS - 1], "{write:?}: {numbers:?} after {earlier:?}");
        numbers.clone()
    })[KEYS - 1]
}

/// Raises its flag when dropped, so that a failure stops the other threads too.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn check_order(primary_shards: usize, replica_shards: usize) {
    let primary = Server::headrace(primary_shards).start();
    let replica = Server::headrace(replica_shards).replica_of(primary.port()).start();
    wait_for_sync(&primary, &replica);
    let stopped = &AtomicBool::new(false);
    thread::scope(|scope| {
        let _stop = Stop(stopped);
        for write in WRITES {
            let mut client = primary.client();
            let mut witness = primary.client();
            scope.spawn(move || {
                let _stop = Stop(stopped);
                for first in (1..).step_by(4).take_while(|_| !stopped.load(Relaxed)) {
                    let replies =
                        client.pipeline((first..first + 4).flat_map(|it| write.commands(it)));
                    assert!(!replies.iter().any(|reply| reply.is_error("")), "{replies:?}");
                    // What has been answered is there for every other connection.
                    let last = witness.run(format!("GET {}", write.keys()[KEYS - 1]));
                    assert_eq!(numbers(&[last]), [first + 3]);
                }
            });
        }
        let readers = [&primary, &primary, &replica, &replica].map(|server| {
            let mut client = server.client();
            scope.spawn(move || {
                let mut seen = WRITES.map(|write| (write, 0, 0));
                while seen.iter().any(|(.., changes)| *changes < SIGHTINGS)
                    && !stopped.load(Relaxed)
                {
                    for (write, number, changes) in &mut seen {
                        let newest = check(&mut client, *write, *number);
                        *changes += usize::from(std::mem::replace(number, newest) != newest);
                    }
                }
            })
        });
        wait_until("the readers have seen enough", || readers.iter().all(|it| it.is_finished()));
    });
    assert_converges(&primary, &replica);
}

#[test]
fn one_shard_feeding_four_shows_one_order() {
    check_order(1, 4);
}

#[test]
fn two_shards_feeding_seven_show_one_order() {
    check_order(2, 7);
}

#[test]
fn four_shards_feeding_one_show_one_order() {
    check_order(4, 1);
}

#[test]
fn seven_shards_feeding_two_show_one_order() {
    check_order(7, 2);
}

#[test]
fn a_core_serves_its_own_clients_while_others_keep_its_shard_busy() {
    let server = Server::headrace(4).start();
    server.run("SETBIT hot 4000000 1");
    let stopped = &AtomicBool::new(false);
    let served = [const { AtomicUsize::new(0) }; 12];
    thread::scope(|scope| {
        let _stop = Stop(stopped);
        for served in &served {
            let mut client = server.client();
            scope.spawn(move || {
                while !stopped.load(Relaxed) {
                    assert_eq!(client.run("BITCOUNT hot").int(), 1);
                    served.fetch_add(1, Relaxed);
                }
            });
        }
        wait_until("every client is served", || served.iter().all(|it| it.load(Relaxed) >= 20));
    });
}

#[test]
fn dbsize_counts_exactly_the_writes_before_it_in_a_pipeline_or_transaction() {
    for shards in [1, 3] {
        let server = Server::headrace(shards).start();
        let mut client = server.client();
        let lines = (0..100).flat_map(|n| [format!("SET {n} v"), "DBSIZE".into()]);
        let counts = client.pipeline(lines).into_iter().skip(1).step_by(2).map(|it| it.int());
        assert_eq!(Vec::from_iter(counts), Vec::from_iter(1..=100));
        let replies =
            client.pipeline(["MULTI", "DEL 1 2 3", "DBSIZE", "SELECT 1", "DBSIZE", "EXEC"]);
        assert_eq!([replies[5][1].int(), replies[5][3].int()], [97, 0]);
        let stats = client.run("INFO commandstats");
        assert!(String::from_utf8_lossy(stats.bytes()).contains("cmdstat_dbsize:calls=102,"));
    }
}

#[test]
fn a_malformed_request_gets_rediss_error_and_costs_only_its_connection() {
    let endless =
        |start: &str| format!("{start}{}", "1".repeat(64 * 1024 + 1 - start.len().min(1)));
    let malformed = [
        "*x\r\n".into(),
        "*3000000000\r\n".into(),
        "*1\r\n$-5\r\n".into(),
        "*1\r\n$x\r\n".into(),
        "*2\r\n$3\r\nGET\r\n$536870913\r\n".into(),
        "*1\r\n+PING\r\n".into(),
        "GET \"open\r\n".into(),
        "MULTI\r\nSET never 1\r\n*1\r\n:1\r\nEXEC\r\n".into(),
        endless(""),
        endless("*"),
    ];
    let last_words = |server: &Server, request: &str| {
        let mut client = server.client();
        client.send_raw(format!("MSET a 1 b 2 c 3\r\nINCR before\r\n{request}").as_bytes());
        String::from_utf8(client.read_until_closed()).unwrap()
    };
    let redis = Server::redis().start();
    let expected = malformed.each_ref().map(|request| last_words(&redis, request));
    for shards in [1, 4] {
        let server = Server::headrace(shards).start();
        let mut bystanders: Vec<Client> = (0..shards).map(|_| server.client()).collect();
        for it in bystanders.iter_mut() {
            it.send_raw(b"*2\r\n$3\r\nGET\r\n$5\r\nne");
        }
        for (request, expected) in malformed.iter().zip(&expected) {
            assert!(expected.contains("-ERR Protocol error: "), "{expected}");
            assert_eq!(last_words(&server, request), *expected);
        }
        for bystander in &mut bystanders {
            bystander.send_raw(b"ver\r\n");
            assert!(bystander.read().is_nil());
        }
    }
}

#[test]
fn a_default_redis_benchmark_run_completes() {
    let tests_run = |server: &Server| {
        let port = server.port().to_string();
        let args = ["-p", &port, "-n", "100", "--csv"];
        let output = Command::new("redis-benchmark").args(args).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
        let table = String::from_utf8(output.stdout).unwrap();
        table.lines().map(|line| line.split(',').next().unwrap().to_owned()).collect::<Vec<_>>()
    };
    let redis = Server::redis().start();
    let expected = tests_run(&redis);
    for shards in [1, 4] {
        let server = Server::headrace(shards).start();
        assert_eq!(tests_run(&server), expected);
        assert_eq!(server.run("LLEN mylist").int(), redis.run("LLEN mylist").int());
    }
}

#[test]
fn a_readers_error_does_not_stop_the_stream_that_shares_its_round() {
    let primary = Server::headrace(1).start();
    let replica = Server::headrace(2).replica_of(primary.port()).start();
    primary.run("RPUSH list item");
    wait_for_sync(&primary, &replica);
    // One for each core.
    let mut readers = [(); 2].map(|()| replica.client());
    for reader in readers.iter_mut() {
        assert_eq!(reader.run("PING"), "PONG");
    }
    for count in 1..=5 {
        replica.freeze();
        primary.run("INCR count");
        for reader in readers.iter_mut() {
            reader.send("GET list");
        }
        replica.thaw();
        for reader in readers.iter_mut() {
            assert!(reader.read().is_error("WRONGTYPE"));
        }
        wait_until("the write is applied", || readers[0].run("GET count") == count.to_string());
        assert_eq!(replica.info().text("master_link_status"), "up");
    }
    assert_converges(&primary, &replica);
}
