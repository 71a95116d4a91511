//! When the stream passed which offset: what turns bytes of lag into time.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::log::Offset;

/// With more points than this, every other one of the older half is dropped.
const POINTS: usize = 4096;
const RATE_WINDOW: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub(crate) struct Timeline(VecDeque<(Instant, Offset)>);

impl Timeline {
    pub(crate) fn note(&mut self, end: Offset, now: Instant) {
        if self.0.back().is_none_or(|(_, last)| *last != end) {
            self.0.push_back((now, end));
        }
        if self.0.len() > POINTS {
            let mut index = 0..;
            self.0.retain(|_| {
                index.next().is_some_and(|it: usize| it > POINTS / 2 || it.is_multiple_of(2))
            });
        }
    }

    /// The age of the first byte after `offset`.
    pub(crate) fn lag(&self, offset: Offset, now: Instant) -> Duration {
        let first_beyond = self.0.get(self.0.partition_point(|(_, end)| *end <= offset));
        first_beyond.map_or(Duration::ZERO, |(time, _)| now.saturating_duration_since(*time))
    }

    pub(crate) fn bytes_per_second(&self, now: Instant) -> u64 {
        let (Some(&(first, _)), Some(&(_, end))) = (self.0.front(), self.0.back()) else {
            return 0;
        };
        let window = now.saturating_duration_since(first).min(RATE_WINDOW);
        let before =
            self.0.partition_point(|(time, _)| now.saturating_duration_since(*time) >= window);
        end.since(self.0[before.saturating_sub(1)].1) * 1000 / (window.as_millis() as u64).max(1)
    }
}

#[test]
fn lag_and_rate_follow_from_the_points() {
    let mut timeline = Timeline::default();
    let start = Instant::now();
    let at = |seconds| start + Duration::from_secs(seconds);
    for second in 0..=20 {
        timeline.note(Offset(second * 100), at(second));
    }
    assert_eq!(timeline.lag(Offset(1500), at(20)), Duration::from_secs(4));
    assert_eq!(timeline.lag(Offset(2000), at(90)), Duration::ZERO);
    assert_eq!([20, 25, 40].map(|second| timeline.bytes_per_second(at(second))), [100, 50, 0]);
}
