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

#[derive(Debug, Default)]
pub struct Pace {
    /// When the sends so far would have ended, had each taken one interval.
    spent_until: Option<Instant>,
    awaited_at: Option<Instant>,
}

impl Pace {
    /// A client waits for this replica's acknowledgement.
    pub fn hurry(&mut self, now: Instant) {
        self.awaited_at = Some(now);
    }

    /// Whether `bytes` are to be sent now. If so, that counts as a send.
    pub fn admits(&mut self, bytes: u64, interval: Duration, now: Instant) -> bool {
        let spent_until = self.spent_until.map_or(now, |time| time.max(now));
        if spent_until <= now + interval * BURST {
            self.spent_until = Some(spent_until + interval);
            return true;
        }
        bytes >= ENOUGH_BYTES || self.awaited_at.is_some_and(|time| now < time + AWAITED_FOR)
    }
}

#[test]
fn only_sustained_small_writes_that_nobody_waits_for_are_gathered() {
    let (mut pace, now, interval) = (Pace::default(), Instant::now(), Duration::from_micros(200));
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
