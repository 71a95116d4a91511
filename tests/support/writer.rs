//! A seeded stream of valid writes, over several databases and types, with transactions.

use super::{Client, Value, env_number, wait_until, words};
use fastrand::Rng;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

/// A fresh seed, unless `HEADRACE_SEED` or CI gives one. It is printed, so that a failure can be replayed.
pub fn seed() -> u64 {
    let given = env_number("HEADRACE_SEED").or_else(|| env_number("HEADRACE_DEFAULT_SEED"));
    let seed = given.unwrap_or_else(|| fastrand::u32(..).into());
    println!("HEADRACE_SEED={seed}");
    seed
}

const DATABASES: [u8; 4] = [0, 1, 9, 15];

/// Each capital in braces is replaced: a key of one type (String, Counter, Hash, List, sEt or
/// Zset), a Member, a Value, a Number or a Time to live.
const WRITES: &[&str] = &[
    "SET {S} {V}",
    "SET {S} {V}",
    "SET {S} {V} EX {T}",
    "SET {S} {V} NX",
    "APPEND {S} {M}",
    "MSET {S} {V} {S} {V} {S} {V}",
    "GETDEL {S}",
    "COPY {S} {S}:copy REPLACE",
    "INCR {C}",
    "INCRBY {C} {N}",
    "EXPIRE {H} {T}",
    "PERSIST {S}",
    "DEL {S} {C} {L}",
    "HSET {H} {M} {V} {M} {V}",
    "HINCRBY {H} count {N}",
    "HDEL {H} {M}",
    "LPUSH {L} {V}",
    "RPUSH {L} {V} {V}",
    "LPOP {L}",
    "LMOVE {L} {L} LEFT RIGHT",
    "SADD {E} {M} {M} {N}",
    "SREM {E} {M}",
    "SPOP {E}",
    "SUNIONSTORE {E} {E} {E}",
    // Halves print alike in every make of server, and DEBUG DIGEST hashes the printed score.
    "ZADD {Z} {N} {M} {N}.5 {M}",
    "ZINCRBY {Z} {N} {M}",
    "ZREM {Z} {M}",
    "ZPOPMIN {Z}",
];

/// No key that it writes expires within a test, so digests can be compared at any time.
pub struct Writer {
    rng: Rng,
    keys_per_type: usize,
}

impl Writer {
    pub fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), keys_per_type: 40 }
    }

    pub fn keys_per_type(mut self, count: usize) -> Self {
        self.keys_per_type = count;
        self
    }

    /// A SELECT and then `count` writes, some of them in transactions.
    pub fn batch(&mut self, count: usize) -> Vec<Vec<Vec<u8>>> {
        let mut lines = vec![self.select()];
        let mut left = count;
        while left > 0 {
            let atomic = self.rng.u8(..5) == 0;
            let run = self.rng.usize(1..=left.min(4));
            lines.extend(atomic.then(|| "MULTI".to_owned()));
            for _ in 0..run {
                if self.rng.u8(..10) == 0 {
                    lines.push(self.select());
                }
                lines.push(self.one_write());
            }
            lines.extend(atomic.then(|| "EXEC".to_owned()));
            left -= run;
        }
        lines.iter().map(|line| words(line)).collect()
    }

    /// Makes `count` writes, which must all succeed, and leaves the client in database 0.
    #[track_caller]
    pub fn write(&mut self, client: &mut Client, count: usize) {
        let commands = self.batch(count);
        let replies = client.try_pipeline(&commands).expect("a reply to each write");
        for (command, reply) in commands.iter().zip(&replies) {
            let failed = |reply: &Value| reply.is_error("");
            assert!(
                !failed(reply) && !reply.as_items().unwrap_or_default().iter().any(failed),
                "{} answered {reply:?}",
                command.join(&b' ').escape_ascii(),
            );
        }
        client.ok("SELECT 0");
    }

    /// Keeps writing on a thread, a few thousand times a second at most.
    pub fn spawn(mut self, mut client: Client) -> BackgroundWriter {
        const BATCH: usize = 20;
        let progress = Arc::new(Progress::default());
        let shared = Arc::clone(&progress);
        let thread = thread::spawn(move || {
            while !shared.stop.load(Ordering::Relaxed) {
                self.write(&mut client, BATCH);
                shared.written.fetch_add(BATCH, Ordering::Relaxed);
                thread::sleep(Duration::from_millis(5));
            }
        });
        BackgroundWriter { progress, thread: Some(thread) }
    }

    fn select(&mut self) -> String {
        format!("SELECT {}", self.rng.choice(DATABASES).unwrap())
    }

    fn one_write(&mut self) -> String {
        let template = self.rng.choice(WRITES).unwrap();
        // Splitting at braces puts the placeholders at the odd positions.
        let pieces = template.split(['{', '}']).enumerate();
        pieces
            .map(|(at, piece)| if at % 2 == 1 { self.fill(piece) } else { piece.into() })
            .collect()
    }

    fn fill(&mut self, placeholder: &str) -> String {
        match placeholder {
            "M" => format!("m{}", self.rng.u8(..)),
            "N" => self.rng.i32(-1000..1000).to_string(),
            "T" => self.rng.u32(100_000..200_000).to_string(),
            "V" => {
                let longest = if self.rng.u8(..20) == 0 { 2000 } else { 24 };
                (0..self.rng.usize(1..longest)).map(|_| self.rng.alphanumeric()).collect()
            }
            key_type => format!("{key_type}:{}", self.rng.usize(..self.keys_per_type)),
        }
    }
}

#[derive(Default)]
struct Progress {
    written: AtomicUsize,
    stop: AtomicBool,
}

pub struct BackgroundWriter {
    progress: Arc<Progress>,
    thread: Option<JoinHandle<()>>,
}

impl BackgroundWriter {
    pub fn written(&self) -> usize {
        self.progress.written.load(Ordering::Relaxed)
    }

    /// Waits until `count` more writes have been answered.
    #[track_caller]
    pub fn wait_for_more(&self, count: usize) {
        let target = self.written() + count;
        wait_until("more writes are answered", || {
            assert!(!self.thread.as_ref().unwrap().is_finished(), "the writer failed");
            self.written() >= target
        });
    }

    /// Stops, with every write answered, and returns their number.
    #[track_caller]
    pub fn stop(mut self) -> usize {
        self.progress.stop.store(true, Ordering::Relaxed);
        assert!(self.thread.take().unwrap().join().is_ok(), "the writer failed");
        self.written()
    }
}

impl Drop for BackgroundWriter {
    fn drop(&mut self) {
        self.progress.stop.store(true, Ordering::Relaxed);
    }
}
