//! The stalls that `LATENCY` reports, by kind.

use std::collections::{BTreeMap, VecDeque};

const KEPT_SAMPLES: usize = 160;

#[derive(Debug, Default)]
pub(crate) struct Series {
    /// Unix seconds, and the worst milliseconds in that second. Oldest first, and never empty.
    pub samples: VecDeque<(i64, u64)>,
    /// The worst ever, even if it is no longer among the samples.
    pub worst: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Events(BTreeMap<&'static str, Series>);

impl Events {
    pub(super) fn add(&mut self, event: &'static str, second: i64, millis: u64) {
        let series = self.0.entry(event).or_default();
        series.worst = series.worst.max(millis);
        match series.samples.back_mut() {
            Some((last, worst)) if *last >= second => *worst = millis.max(*worst),
            _ => series.samples.push_back((second, millis)),
        }
        if series.samples.len() > KEPT_SAMPLES {
            series.samples.pop_front();
        }
    }

    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = (&'static str, &Series)> {
        self.0.iter().map(|(event, series)| (*event, series))
    }

    pub(crate) fn get(&self, event: &[u8]) -> Option<&Series> {
        self.0.get(str::from_utf8(event).ok()?)
    }

    /// Forgets these kinds, or all if none is given. Returns how many there were.
    pub(crate) fn reset(&mut self, events: &[&[u8]]) -> usize {
        let before = self.0.len();
        self.0.retain(|event, _| !events.is_empty() && !events.contains(&event.as_bytes()));
        before - self.0.len()
    }
}

#[test]
fn keeps_the_worst_of_each_recent_second() {
    let mut events = Events::default();
    events.add("command", 0, 900);
    for second in 1..=200 {
        for millis in [5, 7, 6] {
            events.add("command", second, millis);
        }
    }
    let series = events.get(b"command").unwrap();
    assert_eq!((series.worst, series.samples.len(), series.samples[0]), (900, 160, (41, 7)));
}
