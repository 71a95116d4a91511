//! How long a replica waits before it tries again.

use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Setback {
    /// A link that had worked for a while broke.
    Interruption,
    /// The attempt cost the upstream next to nothing.
    Handshake,
    /// The attempt cost the upstream a snapshot.
    FullSync,
}

#[derive(Debug, Default)]
pub(super) struct Backoff {
    handshakes: u32,
    full_syncs: u32,
}

impl Backoff {
    pub(crate) fn delay(&mut self, setback: Setback) -> Duration {
        let (failures, first_ms, longest_ms) = match setback {
            Setback::Interruption => return Duration::ZERO,
            Setback::Handshake => (&mut self.handshakes, 50, 1000),
            Setback::FullSync => (&mut self.full_syncs, 250, 30_000),
        };
        let delay = (first_ms << *failures).min(longest_ms);
        *failures = (*failures + 1).min(16);
        Duration::from_millis(delay)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_double_up_to_a_limit() {
        let mut backoff = Backoff::default();
        let delays: Vec<_> =
            (0..99).map(|_| backoff.delay(Setback::FullSync).as_millis()).collect();
        assert_eq!((&delays[..3], delays[98]), (&[250, 500, 1000][..], 30_000));
        assert_eq!(backoff.delay(Setback::Handshake).as_millis(), 50);
    }
}
