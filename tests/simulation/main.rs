//! Whole topologies in one thread, from one seed: the replication, gate and log that the server
//! ships, over a simulated network and clock.
//!
//! ```text
//! HEADRACE_SEEDS=100000 cargo test --profile checked --test simulation    # more seeds
//! HEADRACE_SEED=17 cargo test --test simulation topologies                # one, with a trace
//! ```
//!
//! `HEADRACE_FIRST_SEED` moves the range of seeds.
//!
//! `docs/simulation.md` says what is shipped code here, and what is simulated.

mod clients;
mod disk;
mod follower;
mod fuzz;
mod games;
mod network;
mod oracle;
mod replicas;
mod server;
mod snapshot;
mod world;

use std::ops::Range;

use games::Safeguard;
use oracle::Violation;
use world::{Bug, Counts, Outcome};

fn seeds(default: u64) -> Range<u64> {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    match number("HEADRACE_SEED") {
        Some(seed) => seed..seed + 1,
        None => {
            let first = number("HEADRACE_FIRST_SEED").unwrap_or(0);
            first..first + number("HEADRACE_SEEDS").unwrap_or(default)
        }
    }
}

/// Plays every seed, and checks that between them they have reached each of `situations`.
fn play(default_seeds: u64, game: impl Fn(u64) -> Outcome<Counts>, situations: &[&str]) {
    let seeds = seeds(default_seeds);
    let mut totals = Counts::new();
    let mut failures = Vec::new();
    for seed in seeds.clone() {
        let played = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| game(seed)));
        match played.unwrap_or_else(|_| panic!("HEADRACE_SEED={seed}")) {
            Ok(counts) => {
                for (what, count) in counts {
                    *totals.entry(what).or_default() += count;
                }
            }
            Err((violation, details)) => {
                failures.push(format!("HEADRACE_SEED={seed}: {violation:?}: {details}"))
            }
        }
    }
    assert!(failures.is_empty(), "{} seeds fail:\n{}", failures.len(), failures.join("\n"));
    println!("{totals:#?}");
    if seeds.end - seeds.start >= default_seeds {
        for situation in situations {
            assert!(totals.contains_key(situation), "never reached: {situation}");
        }
    }
}

/// Checks that one of the first few seeds fails, and that it does so for this reason.
#[track_caller]
fn assert_caught(expected: Violation, game: impl Fn(u64) -> Outcome<Counts>) {
    let first = (0..50).find_map(|seed| game(seed).err());
    assert_eq!(first.as_ref().map(|(violation, _)| *violation), Some(expected), "{first:?}");
}

#[test]
fn random_topologies_keep_one_dataset_for_each_position_and_converge() {
    let situations = [
        "a first full sync",
        "a full sync after diverging",
        "a full sync beyond the backlog",
        "a full sync for an unknown ID",
        "a second channel",
        "a snapshot fails to load",
        "the wipe guard refuses",
        "a resume under the same ID",
        "a resume across one switch",
        "a resume across several switches",
        "a resume by an alias",
        "a link ends inside a transaction",
        "a replica times its link out",
        "an upstream times a link out",
        "a PING enters the stream",
        "a wait for replicas ends",
        "FAILOVER hands over",
        "FAILOVER ABORT",
        "replicas share a snapshot",
        "a snapshot cannot be written",
        "a link reads its snapshot from disk",
        "a link reads the stream from disk",
        "a replica lags too far",
        "a restart from the log",
        "a power cut tears the log",
        "an answer under sync-replicas",
        "a held reply times out",
        "a demotion fails a reply",
        "a wait for replicas times out",
    ];
    play(400, |seed| games::topology(seed, None), &situations);
}

#[test]
fn outages_lose_no_write_that_the_log_has_answered_for() {
    let situations = [
        "a restart from the log",
        "a power cut tears the log",
        "an answer under appendonly",
        "a link reads the stream from disk",
        "a link gathers small writes",
        "a replica lags too far",
        "a full sync beyond the backlog",
    ];
    play(150, games::outages, &situations);
}

#[test]
fn sync_replicas_loses_no_answered_write() {
    let game = |seed| games::failovers(seed, Safeguard::SyncReplicas(1 + seed as usize % 2));
    play(150, game, &["a failover", "an answer that outlives its primary"]);
}

#[test]
fn a_write_that_wait_has_counted_is_not_lost() {
    let game = |seed| games::failovers(seed, Safeguard::Wait(1 + seed as usize % 2));
    play(60, game, &["a failover", "an answer that outlives its primary"]);
}

#[test]
fn without_sync_replicas_answered_writes_are_lost() {
    assert_caught(Violation::LostWrite, |seed| games::failovers(seed, Safeguard::SyncReplicas(0)));
}

#[test]
fn a_switch_offset_that_is_off_by_one_is_caught() {
    assert_caught(Violation::FalseHistory, |seed| {
        games::topology(seed, Some(Bug::SwitchesOneLate))
    });
    assert_caught(Violation::NeedlessFullSync, |seed| {
        games::topology(seed, Some(Bug::SwitchesOneEarly))
    });
}

#[test]
fn a_replica_that_forgets_the_streams_database_is_caught() {
    assert_caught(Violation::Ambiguous, |seed| games::topology(seed, Some(Bug::ForgetsDatabase)));
}

#[test]
fn a_seed_always_plays_the_same_way() {
    for seed in 0..20 {
        assert_eq!(games::topology(seed, None), games::topology(seed, None));
        assert_eq!(games::outages(seed), games::outages(seed));
    }
}
