//! How often a replica is sent the stream.
//!
//! A send costs as much as serving a client, however little it carries. So under a sustained load of
//! small writes, a link that nobody waits for gathers them for a moment. A burst leaves at once.

use std::time::{Duration, Instant};

/// Sends that may follow each other without a pause.
const BURST: u32 = 32;
/// So much is worth a send in any case.
const ENOUGH_BYTES: u64 = 16 << 10;
/// A client that has waited for this replica will likely wait again within this time.
const AWAITED_FOR: Duration = Duration::from_secs(2);
/// A load has ended once there was nothing to send for so long, which is two looks.
const LULL: Duration = Duration::from_millis(2);

#[derive(Debug, Default)]
pub(crate) struct Pace {
    /// When the sends so far would have ended, had each taken one interval.
    spent_until: Option<Instant>,
    awaited_at: Option<Instant>,
    /// When there last was something to send, in a load that has used up the burst.
    loaded_at: Option<Instant>,
}

impl Pace {
    /// A client waits for this replica's acknowledgement.
    pub(crate) fn hurry(&mut self, now: Instant) {
        self.awaited_at = Some(now);
        self.loaded_at = None;
    }

    /// Whether `bytes` are to be sent now. If so, that counts as a send.
    pub(crate) fn admits(&mut self, bytes: u64, interval: Duration, now: Instant) -> bool {
        let spent_until = self.spent_until.map_or(now, |time| time.max(now));
        if spent_until <= now + interval * BURST {
            self.spent_until = Some(spent_until + interval);
            self.loaded_at = self.patience(now).map(|_| now);
            return true;
        }
        let is_awaited = self.awaited_at.is_some_and(|time| now < time + AWAITED_FOR);
        self.loaded_at = (!is_awaited).then_some(now);
        bytes >= ENOUGH_BYTES || is_awaited
    }

    /// During a sustained load: how many bytes may gather before it is worth waking the link's core.
    /// That core must then look again within a millisecond by itself.
    pub(crate) fn patience(&self, now: Instant) -> Option<u64> {
        self.loaded_at.filter(|time| now < *time + LULL).map(|_| ENOUGH_BYTES)
    }
}

#[test]
fn only_sustained_small_writes_that_nobody_waits_for_are_gathered() {
    let mut pace = Pace::default();
    let now = Instant::now();
    let interval = Duration::from_micros(200);
    assert_eq!((0..100).filter(|_| pace.admits(100, interval, now)).count(), 33);
    assert!(pace.admits(ENOUGH_BYTES, interval, now));
    assert!(
        pace.admits(100, interval, now + interval) && !pace.admits(100, interval, now + interval)
    );
    pace.hurry(now);
    assert!(pace.admits(100, interval, now + interval));

    let mut unpaced = Pace::default();
    assert!((0..100).all(|_| unpaced.admits(100, Duration::ZERO, now)));
}

#[test]
fn a_link_is_patient_from_the_end_of_a_burst_until_a_lull_or_a_waiter() {
    let mut pace = Pace::default();
    let start = Instant::now();
    let interval = Duration::from_micros(200);
    while pace.admits(100, interval, start) {
        assert_eq!(pace.patience(start), None);
    }
    let last = start + 100 * (LULL / 2);
    for now in (1..=100).map(|step| start + step * (LULL / 2)) {
        assert!(pace.admits(100, interval, now) && pace.patience(now) == Some(ENOUGH_BYTES));
    }
    assert!(pace.admits(100, interval, last + LULL) && pace.patience(last + LULL).is_none());

    let later = last + 2 * LULL;
    while pace.admits(100, interval, later) {}
    pace.hurry(later);
    assert!(pace.admits(100, interval, later) && pace.patience(later).is_none());
}
