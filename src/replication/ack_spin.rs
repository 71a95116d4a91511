//! Whether a core stays awake for an acknowledgement.
//!
//! With a replica close by, falling asleep and being woken is a large part of the wait. Polling
//! spares a lone waiter that. Several share one wake-up, and a distant replica would only waste the
//! CPU, so each spin that runs out doubles the number of waits that go without one.

use std::time::{Duration, Instant};

const MOST_SKIPPED: u32 = 1024;

#[derive(Debug, Default)]
pub(crate) struct AckSpin {
    state: State,
    /// How many waits the next failure will cost.
    penalty: u32,
    /// How many the last one still costs.
    skips: u32,
}

#[derive(Clone, Copy, Debug, Default)]
enum State {
    #[default]
    NobodyWaits,
    Polling {
        until: Instant,
    },
    Sleeping,
}

impl AckSpin {
    /// Before each sleep: whether to poll instead, while so many replies wait for replicas.
    #[inline]
    pub(crate) fn polls(
        &mut self,
        waiting: usize,
        limit: Duration,
        now: impl Fn() -> Instant,
    ) -> bool {
        self.state = match (self.state, waiting) {
            (State::Polling { .. }, 0) => {
                self.penalty /= 2;
                State::NobodyWaits
            }
            (_, 0) => State::NobodyWaits,
            (State::NobodyWaits, 1) if self.skips > 0 => {
                self.skips -= 1;
                State::Sleeping
            }
            (State::NobodyWaits, 1) if !limit.is_zero() => State::Polling { until: now() + limit },
            (State::Polling { until }, 1) if now() < until => self.state,
            (State::Polling { .. }, 1) => {
                self.skips = self.penalty;
                self.penalty = (2 * self.penalty).clamp(1, MOST_SKIPPED);
                State::Sleeping
            }
            _ => State::Sleeping,
        };
        matches!(self.state, State::Polling { .. })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: Duration = Duration::from_micros(100);

    /// One wait of so many microseconds. Returns how many of them were spent polling.
    fn wait(spin: &mut AckSpin, waiting: usize, micros: u64) -> usize {
        let start = Instant::now();
        let polls = |at: &u64| spin.polls(waiting, LIMIT, || start + Duration::from_micros(*at));
        let polled = (0..micros).filter(polls).count();
        assert!(!spin.polls(0, LIMIT, Instant::now));
        polled
    }

    #[test]
    fn only_a_lone_waiter_is_polled_for_and_only_up_to_the_limit() {
        let mut spin = AckSpin::default();
        assert_eq!(wait(&mut spin, 1, 60), 60);
        assert_eq!(wait(&mut spin, 2, 60), 0);
        assert_eq!(wait(&mut spin, 1, 500), 100);
        assert!(!spin.polls(1, Duration::ZERO, Instant::now));
    }

    #[test]
    fn a_distant_replica_costs_next_to_nothing_and_a_near_one_is_noticed_again() {
        let mut spin = AckSpin::default();
        let wasted: usize = (0..5000).map(|_| wait(&mut spin, 1, 300)).sum();
        assert!(wasted < 5000, "{wasted} µs");
        for _ in 0..MOST_SKIPPED {
            wait(&mut spin, 1, 60);
        }
        assert!((0..10).all(|_| wait(&mut spin, 1, 60) == 60));
    }
}
