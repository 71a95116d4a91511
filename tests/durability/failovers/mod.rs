//! The fault test: Sentinels fail over again and again, while clients record what they are told.
//!
//! `HEADRACE_FAILOVERS` sets how many times; `scripts/failovers` runs a hundred.

mod clients;
mod set;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use clients::{History, Losses};
use set::{Fault, Set};

use crate::support::{env_number, seed};

/// A failover is mostly waiting, so a long run is shared among several sets.
const MOST_PER_SET: usize = 25;
const MOST_SETS: usize = 4;

/// Ends the clients, also when the test fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn run(sync_replicas: usize, faults: &[Fault], seed: u64) -> Losses {
    let mut set = Set::start(sync_replicas);
    let history = History::default();
    let stop = false.into();
    let directory = set.directory();
    let mut random = fastrand::Rng::with_seed(seed);
    std::thread::scope(|scope| {
        let _stop = Stop(&stop);
        for number in 0..clients::COUNT {
            let directory = &directory;
            let history = &history;
            let stop = &stop;
            scope.spawn(move || clients::work(number, directory, history, stop));
        }
        for &fault in faults {
            set.wait_until_whole();
            history.wait_for_more(random.usize(20..100));
            set.fail_over(fault);
        }
        set.wait_until_whole();
        history.wait_for_more(20);
    });
    let losses = history.compare(&set.final_list());
    println!("sync-replicas {sync_replicas}, {} failovers: {losses:?}", faults.len());
    losses
}

#[test]
fn no_answered_write_is_lost_and_no_read_is_taken_back() {
    let count = env_number("HEADRACE_FAILOVERS").map_or(Fault::ALL.len(), |it| it as usize);
    let mut random = fastrand::Rng::with_seed(seed());
    let mut faults: Vec<_> = Fault::ALL.into_iter().cycle().take(count).collect();
    random.shuffle(&mut faults);
    std::thread::scope(|scope| {
        for faults in faults.chunks(MOST_PER_SET.max(count.div_ceil(MOST_SETS))) {
            let seed = random.u64(..);
            scope.spawn(move || {
                let losses = run(2, faults, seed);
                assert_eq!((losses.writes_lost, losses.reads_taken_back), (0, 0));
            });
        }
    });
}

#[test]
fn with_the_mode_off_the_same_test_finds_losses() {
    let losses = run(0, &[Fault::Partition], seed());
    assert!(losses.writes_lost > 0 && losses.reads_taken_back > 0, "{losses:?}");
}
