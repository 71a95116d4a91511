//! A random mix of all that puts a server under pressure. Its memory must stay within the bound
//! that `docs/operating.md` states, and its cache must stay full.
//!
//! `HEADRACE_PRESSURE_STEPS` makes it run longer.

use fastrand::Rng;

use crate::support::{Client, Direction, Proxy, Server, encode, env_number, seed};
use crate::{MB, SHARDS, assert_peak_below, baseline, cache, pipeline_of, set, set_all};

const MAXMEMORY: u64 = 32 * MB;
const MAXMEMORY_CLIENTS: u64 = 32 * MB;
const SCRIPT_MAX_MEMORY: u64 = 8 * MB;
const BACKLOG: u64 = MB;
const LARGEST_REQUEST: u64 = 2 * MB;
/// The length of the values that fill the cache.
const USUAL: usize = 20_000;
const MOST_IDLERS: usize = 12;

fn resident_bound(shards: usize) -> u64 {
    let data = MAXMEMORY * 3 / 2;
    let snapshot = data;
    let requests = shards as u64 * 4 * LARGEST_REQUEST;
    baseline(shards)
        + data
        + snapshot
        + 4 * MAXMEMORY_CLIENTS
        + BACKLOG
        + SCRIPT_MAX_MEMORY
        + requests
}

struct Game {
    rng: Rng,
    server: Server,
    client: Client,
    /// Clients that read nothing.
    idlers: Vec<Client>,
    replica: Option<(Proxy, Server)>,
    next_key: u64,
}

impl Game {
    fn start(shards: usize, rng: Rng) -> Self {
        let server = cache(shards, MAXMEMORY)
            .set("maxmemory-clients", MAXMEMORY_CLIENTS)
            .set("script-max-memory", SCRIPT_MAX_MEMORY)
            .set("repl-backlog-size", BACKLOG)
            .set("rdbcompression", "no")
            .start();
        let client = patient_client(&server);
        let mut game = Self { rng, server, client, idlers: Vec::new(), replica: None, next_key: 0 };
        game.write(2 * MAXMEMORY as usize / USUAL);
        game
    }

    fn write(&mut self, count: usize) {
        for _ in 0..count.div_ceil(64) {
            let keys = (self.next_key..self.next_key + 64).map(|n| format!("{n:0200}"));
            let replies = set_all(&mut self.client, keys, USUAL);
            assert_eq!(replies.iter().find(|reply| **reply != "OK"), None);
            self.next_key += 64;
        }
    }

    fn add_idler(&mut self, requests: &[u8]) {
        if self.idlers.len() == MOST_IDLERS {
            self.idlers.swap_remove(self.rng.usize(..MOST_IDLERS));
        }
        let mut idler = self.server.client();
        // It may be evicted before it has sent all.
        _ = idler.try_send_raw(requests);
        self.idlers.push(idler);
    }

    fn step(&mut self) {
        let large = self.rng.usize(100_000..LARGEST_REQUEST as usize);
        match self.rng.u8(..11) {
            0 => {
                set(&mut self.client, "string", large);
                self.add_idler(&pipeline_of(&format!("MGET{}", " string".repeat(300)), 3));
            }
            1 => {
                self.client.call([&b"HSET"[..], b"hash", b"f", &vec![b'v'; large]]);
                self.add_idler(
                    &[pipeline_of("GET absent", 3000), pipeline_of("HGET hash f", 500)].concat(),
                );
            }
            2 => {
                self.add_idler(&pipeline_of("SUBSCRIBE news", 1));
                let message = vec![b"PUBLISH".into(), b"news".into(), vec![b'm'; large / 32]];
                self.client.try_pipeline(&vec![message; 400]).unwrap();
            }
            3 => {
                let reads = (1..300).flat_map(|back| {
                    encode(["STRLEN".into(), format!("{:0200}", self.next_key - back)])
                });
                let reads: Vec<u8> = reads.collect();
                self.add_idler(
                    &[pipeline_of("HELLO 3", 1), pipeline_of("CLIENT TRACKING on", 1), reads]
                        .concat(),
                );
            }
            4 => {
                let first = self.rng.u32(..);
                let padding = "-".repeat(1000);
                let eval = |n| {
                    vec!["EVAL".into(), format!("return {first}+{n} {padding}").into(), "0".into()]
                };
                self.client.try_pipeline(&Vec::from_iter((0..2000).map(eval))).unwrap();
            }
            5 => {
                set(&mut self.client, "string", large);
                let script = format!("return #redis.call('mget'{})", ",'string'".repeat(200));
                let reply = self.client.call(["EVAL", &script, "0"]);
                // The string may have been evicted to make room for the script.
                assert!(
                    reply.is_error("ERR") || self.client.run("EXISTS string") == 0,
                    "{reply:?}"
                );
            }
            6 => {
                self.client.pipeline((0..3000).map(|_| "GET absent"));
                self.client.pipeline((0..100).map(|n| format!("SETBIT bits{n} {} 1", large * 8)));
                self.client.pipeline((0..100).map(|n| format!("DEL bits{n}")));
                self.write(MAXMEMORY as usize / USUAL);
            }
            7 => _ = self.client.run("BGSAVE"),
            8 => {
                let link = Proxy::to(self.server.port());
                link.stall_after(Direction::ToClient, self.rng.u64(..MAXMEMORY / 2));
                let replica = Server::headrace(1).replica_of(link.port()).start();
                self.replica = Some((link, replica));
            }
            9 => {
                self.client.run("DEL list");
                self.client
                    .run(format!("RPUSH list{}", format!(" {:0100}", 0).repeat(large / 200)));
                self.add_idler(
                    &[pipeline_of("GET absent", 3000), pipeline_of("LRANGE list 0 -1", 300)]
                        .concat(),
                );
            }
            _ => self.add_idler(&pipeline_of("CLIENT REPLY on", 1000)),
        }
        let count = self.rng.usize(200..600);
        self.write(count);
    }
}

fn patient_client(server: &Server) -> Client {
    let mut client = server.client();
    client.ok("CLIENT NO-EVICT on");
    client
}

#[test]
fn memory_stays_within_its_bound_and_the_cache_stays_full() {
    let mut rng = Rng::with_seed(seed());
    for shards in SHARDS {
        let mut game = Game::start(shards, rng.fork());
        let full = game.client.run("DBSIZE").int();
        for step in 0..env_number("HEADRACE_PRESSURE_STEPS").unwrap_or(40) {
            game.step();
            // Three large values, the scripts and the tracking table are data too.
            let kept = game.client.run("DBSIZE").int();
            assert!(
                kept >= full * 3 / 4,
                "{kept} keys of {full} after step {step} on {shards} shards"
            );
            assert_peak_below(&game.server, resident_bound(shards));
        }
    }
}
