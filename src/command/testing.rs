//! Runs data commands without a server, for unit tests.

use std::sync::{Arc, LazyLock};

use super::{Context, Effects, Environment, Shards, Table};
use crate::config::Settings;
use crate::resp::Reply;

static TABLE: LazyLock<Table> = LazyLock::new(|| Table::new([]));

pub(crate) struct Bench {
    pub env: Environment,
    pub shards: Shards,
    pub effects: Effects,
    pub now: i64,
}

impl Default for Bench {
    fn default() -> Self {
        let settings = Arc::new(Settings::default());
        let shards = Shards::fresh(3, settings.databases);
        Self {
            env: Environment::new(settings),
            shards,
            effects: Effects::default(),
            now: 1_000_000,
        }
    }
}

impl Bench {
    pub(crate) fn context(&mut self) -> Context<'_> {
        Context::new(&self.env, &mut self.shards, &mut self.effects, self.now)
    }

    /// Runs a command written as words, and gives its reply with spaces for line ends.
    pub fn run(&mut self, line: &str) -> String {
        let args: Vec<_> = line.split(' ').map(str::as_bytes).collect();
        let mut reply = Reply::default();
        self.effects.clear();
        match TABLE.resolve(&args) {
            Ok(command) => _ = self.context().run(command, &args, None, &mut reply),
            Err(error) => reply.error(error),
        }
        String::from_utf8_lossy(&reply.into_bytes()).replace("\r\n", " ").trim_end().into()
    }

    /// The words that the last command logged.
    pub fn logged(&self) -> String {
        let stream = String::from_utf8_lossy(self.effects.stream());
        let lines = stream.split_terminator("\r\n").filter(|line| !line.starts_with(['*', '$']));
        lines.collect::<Vec<_>>().join(" ")
    }
}

#[test]
fn an_expired_key_is_logged_as_deleted_before_the_write_that_found_it() {
    let mut bench = Bench::default();
    bench.run("SET k old");
    let now = bench.now;
    bench.context().set_expiry(b"k", Some(now - 1));
    assert_eq!(bench.run("SET k new"), "+OK");
    assert_eq!(bench.logged(), "DEL k SET k new");
}

#[test]
fn a_replica_hides_an_expired_key_and_keeps_it() {
    let mut bench = Bench::default();
    bench.env.expires = false;
    bench.run("SET k v");
    let now = bench.now;
    bench.context().set_expiry(b"k", Some(now - 1));
    assert_eq!(bench.run("GET k"), "$-1");
    let mut cx = bench.context();
    cx.caller.replays = true;
    assert_eq!(cx.read_string(b"k"), Ok(Some(&b"v"[..])));
}
