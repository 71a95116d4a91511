//! The rows of the table.

use std::time::{Duration, Instant};

use headrace::resp::encode_request;

use crate::flood::{Batches, Sender, flood};
use crate::jobs::JobQueue;
use crate::primary::Primary;
use crate::server::Server;
use crate::{Figure, Result};

const CONNECTIONS: usize = 16;
const WARM_UP: Duration = Duration::from_millis(500);
const SCRIPT: &str = "redis.call('hincrby', KEYS[1], 'a', 1) redis.call('hincrby', KEYS[1], 'b', 1) \
    redis.call('hincrby', KEYS[1], 'c', 1) return 1";
const FILL: &str = "for i = ARGV[1], ARGV[2] do \
    redis.call('set', string.format('key:%012d', i), ARGV[3]) end return 1";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Requests {
    Set,
    Get,
    /// Nine `GET`s for each `SET`.
    Mixed,
    Script,
    /// Each operation pushes a job, which another connection takes with `BRPOP`.
    Jobs,
    /// From a mock primary, as is the next.
    ReplicatedSet,
    ReplicatedHset,
}

pub struct Workload {
    pub name: &'static str,
    pub title: &'static str,
    pub maxmemory: Option<usize>,
    requests: Requests,
    keys: usize,
    value_len: usize,
    /// The operations in a batch.
    batch: usize,
}

const SET: Workload = Workload {
    name: "set",
    title: "SET",
    maxmemory: None,
    requests: Requests::Set,
    keys: 100_000,
    value_len: 64,
    batch: 250,
};
const GET: Workload = Workload { name: "get", title: "GET", requests: Requests::Get, ..SET };
const MEDIUM: Workload = Workload { keys: 2000, value_len: 16 << 10, batch: 4, ..SET };
const LARGE: Workload = Workload { keys: 64, value_len: 1 << 20, batch: 1, ..SET };

pub const WORKLOADS: &[Workload] = &[
    SET,
    GET,
    Workload { name: "mixed", title: "Nine GETs to one SET", requests: Requests::Mixed, ..SET },
    Workload {
        name: "evict",
        title: "SET into a full cache",
        maxmemory: Some(50 << 20),
        keys: 10_000_000,
        ..SET
    },
    Workload {
        name: "script",
        title: "A script of three HINCRBY",
        requests: Requests::Script,
        ..SET
    },
    Workload {
        name: "jobs",
        title: "A job: LPUSH, and BRPOP of 8 lists",
        requests: Requests::Jobs,
        keys: 0,
        batch: 1,
        ..SET
    },
    Workload {
        name: "replica",
        title: "A replica applying SET",
        requests: Requests::ReplicatedSet,
        ..SET
    },
    Workload {
        name: "replica-hset",
        title: "A replica applying HSET",
        requests: Requests::ReplicatedHset,
        ..SET
    },
    Workload { name: "set-16k", title: "SET of 16 KB", ..MEDIUM },
    Workload { name: "set-1m", title: "SET of 1 MB", ..LARGE },
    Workload { name: "get-16k", title: "GET of 16 KB", requests: Requests::Get, ..MEDIUM },
    Workload { name: "get-1m", title: "GET of 1 MB", requests: Requests::Get, ..LARGE },
];

impl Workload {
    pub fn measure(&self, servers: &[Server], duration: Duration) -> Result<Figure> {
        let value = "x".repeat(self.value_len);
        let (batches, reply_len) = self.prepare(&value, servers)?;
        let figure = match self.requests {
            Requests::ReplicatedSet | Requests::ReplicatedHset => {
                self.replicate(servers, &batches, duration)?
            }
            Requests::Jobs => {
                let mut queue = JobQueue::new(servers, CONNECTIONS, &value)?;
                self.time(servers, duration, |duration| queue.run(duration))?
            }
            _ => {
                let mut senders = Vec::new();
                for (index, server) in servers.iter().cycle().take(CONNECTIONS).enumerate() {
                    let first = index * batches.places.len() / CONNECTIONS;
                    senders.push(Sender::new(server.connect()?, &batches, first, reply_len)?);
                }
                self.time(servers, duration, |duration| flood(&mut senders, duration))?
            }
        };
        for server in servers {
            if server.info("stats", "total_error_replies")? != "0" {
                return Err(format!("{}: a server answered with errors", self.name).into());
            }
        }
        Ok(figure)
    }

    /// Returns the batches, and the length of the replies to each.
    fn prepare(&self, value: &str, servers: &[Server]) -> Result<(Batches, usize)> {
        let mut digest = String::new();
        for server in servers {
            digest = server.call(&["SCRIPT", "LOAD", SCRIPT])?;
            if matches!(self.requests, Requests::Get | Requests::Mixed) {
                self.fill(server, value)?;
            }
        }
        // Enough that a cache has forgotten a key when it comes round again.
        let operations = if self.maxmemory.is_some() { 2_000_000 } else { 2 * self.keys };
        let mut random = fastrand::Rng::with_seed(1);
        let mut reply_len = 0;
        let batches = Batches::prepare(operations / self.batch, |out| {
            reply_len = 0;
            for index in 0..self.batch {
                let key = format!("key:{:012}", random.usize(..self.keys));
                let (args, len): (&[&str], _) = match self.requests {
                    Requests::Set | Requests::ReplicatedSet => (&["SET", &key, value], 5),
                    Requests::Mixed if index % 10 == 0 => (&["SET", &key, value], 5),
                    Requests::Get | Requests::Mixed => (&["GET", &key], bulk_len(value)),
                    Requests::Script => (&["EVALSHA", &digest, "1", &key], 4),
                    Requests::Jobs => return,
                    Requests::ReplicatedHset => (&["HSET", &key, "field", value], 0),
                };
                encode_request(out, args);
                reply_len += len;
            }
        })?;
        Ok((batches, reply_len))
    }

    fn fill(&self, server: &Server, value: &str) -> Result<()> {
        // A script may touch undeclared keys only on its own shards, and so many names reach them all.
        let names = Vec::from_iter((0..64).map(|number| number.to_string()));
        for first in (0..self.keys).step_by(1000) {
            let range = [first, (first + 999).min(self.keys - 1)].map(|number| number.to_string());
            let mut args = vec!["EVAL", FILL, "64"];
            args.extend(names.iter().chain(&range).map(String::as_str));
            args.push(value);
            server.call(&args)?;
        }
        Ok(())
    }

    fn replicate(
        &self,
        servers: &[Server],
        batches: &Batches,
        duration: Duration,
    ) -> Result<Figure> {
        let mut primaries = servers.iter().map(Primary::of).collect::<Result<Vec<_>>>()?;
        self.time(servers, duration, |duration| {
            std::thread::scope(|scope| {
                let feeds = primaries.iter_mut().zip(servers).map(|(primary, replica)| {
                    scope.spawn(move || primary.feed(replica, batches, duration))
                });
                Vec::from_iter(feeds)
                    .into_iter()
                    .map(|feed| feed.join().expect("it has not panicked"))
                    .sum()
            })
        })
    }

    /// `run` sends for as long as it is told, and returns how many batches were done.
    fn time(
        &self,
        servers: &[Server],
        duration: Duration,
        mut run: impl FnMut(Duration) -> Result<u64>,
    ) -> Result<Figure> {
        run(WARM_UP)?;
        let cpu_seconds = || servers.iter().map(Server::cpu_seconds).sum::<Result<f64>>();
        let cpu_before = cpu_seconds()?;
        let started = Instant::now();
        let operations = (run(duration)? * self.batch as u64) as f64;
        Ok(Figure {
            per_second: operations / started.elapsed().as_secs_f64(),
            cpu_micros: (cpu_seconds()? - cpu_before) * 1e6 / operations,
        })
    }
}

fn bulk_len(value: &str) -> usize {
    format!("${}\r\n", value.len()).len() + value.len() + 2
}
