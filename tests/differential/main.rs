//! Headrace against real servers, on seeded random commands made from the command table.
//!
//! Headrace follows Redis 7.2, which Redis 7.0 and Valkey 9.1 bracket, so each command must do
//! what it does on at least one of them. `HEADRACE_SEED` repeats a run, `HEADRACE_EPISODES` makes
//! it longer and draws a new seed, and `HEADRACE_COMMANDS=zadd,hash` narrows it to some commands or groups.

#[path = "../support/mod.rs"]
mod support;

mod compare;
mod debug;
mod episode;
mod field_expiry;
mod generate;
mod migrate;
mod replicas;
mod scope;
mod setup;
mod table;
mod tame;
mod values;

use std::collections::BTreeMap;

use episode::{Session, Verdict};
use generate::Generator;
use setup::Setup;
use support::{Builder, Server, env_number};

/// The most episodes that are added for commands that have only failed so far.
const EXTRA_EPISODES: u64 = 200;

/// So low that most collections cross from their small form to their large one.
fn with_low_limits(server: Builder) -> Builder {
    [
        "hash-max-listpack-entries",
        "zset-max-listpack-entries",
        "set-max-intset-entries",
        "list-max-listpack-size",
    ]
    .into_iter()
    .fold(server, |server, name| server.set(name, 3))
    .set("hll-sparse-max-bytes", 24)
    .set("stream-node-max-entries", 2)
}

fn episodes(default: u64) -> u64 {
    env_number("HEADRACE_EPISODES").unwrap_or(default)
}

/// A usual run is always the same, since a new seed may also find a new oddity of a real server.
fn seed() -> u64 {
    let explores = ["HEADRACE_SEED", "HEADRACE_EPISODES"].iter().any(|it| env_number(it).is_some());
    if explores { support::seed() } else { 1 }
}

fn behaves_like_a_real_server(shards: usize, resp3: bool, configure: fn(Builder) -> Builder) {
    let servers = [Server::headrace(shards), Server::redis(), Server::valkey()]
        .map(|server| configure(server).set("notify-keyspace-events", "EA").start());
    let mut sessions = servers.each_ref().map(|server| Session::open(server, resp3));
    let mut generator = Generator::new(seed().wrapping_add(shards as u64), &servers[1]);
    let mut unproven: BTreeMap<_, _> = scope::compared().map(|it| (it.name, it)).collect();
    let mut differences = BTreeMap::<_, Vec<_>>::new();
    let planned = episodes(120);
    for episode in 0..planned + EXTRA_EPISODES {
        if episode >= planned {
            if unproven.is_empty() || !differences.is_empty() {
                break;
            }
            generator.prefer(unproven.values().copied().cycle().take(12));
        }
        let mut steps = generator.episode();
        for step in steps.iter_mut() {
            tame::make_repeatable(step, &mut generator.rng);
        }
        let setup = Setup::of_episode(episode, &mut generator.rng);
        setup.apply(sessions.iter_mut().map(|session| &mut session.client));
        for session in sessions.iter_mut() {
            session.send(&steps);
        }
        let [ours, peers @ ..] = sessions.each_mut().map(|session| session.observe(&steps));
        for (step, verdict) in steps.iter().zip(episode::judge(&steps, &ours, &peers)) {
            match verdict {
                Verdict::SameError if !scope::always_fails(step.command) => {}
                Verdict::SameError | Verdict::SameResult => _ = unproven.remove(step.command.name),
                Verdict::Differs(how) => {
                    differences.entry(step.command.name).or_default().push(how)
                }
            }
        }
    }
    let report: Vec<_> = differences.values().flat_map(|all| all.iter().take(2)).cloned().collect();
    assert!(report.is_empty(), "{} commands differ:\n{}", differences.len(), report.join("\n"));
    assert!(unproven.is_empty(), "never seen to succeed: {:?}", unproven.keys());
}

#[test]
fn one_shard_in_resp2() {
    behaves_like_a_real_server(1, false, |server| server);
}

#[test]
fn two_shards_in_resp3() {
    behaves_like_a_real_server(2, true, |server| server);
}

#[test]
fn three_shards_in_resp2_with_large_forms() {
    behaves_like_a_real_server(3, false, with_low_limits);
}
