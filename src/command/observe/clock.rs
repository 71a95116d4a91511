//! The cheapest clock that is fit to time a command.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

enum Source {
    /// The processor's counter. The scale is nanoseconds per tick, times 2^32.
    Counter { scale: u64 },
    /// Nanoseconds since this instant.
    System(Instant),
}

static SOURCE: LazyLock<Source> =
    LazyLock::new(|| calibrate().unwrap_or_else(|| Source::System(Instant::now())));

/// A reading of the clock.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Ticks(u64);

impl Ticks {
    /// The first call takes a few milliseconds, to calibrate.
    #[inline]
    pub(crate) fn now() -> Self {
        match &*SOURCE {
            Source::Counter { .. } => Self(counter().unwrap_or_default()),
            Source::System(origin) => Self(origin.elapsed().as_nanos() as u64),
        }
    }

    #[inline]
    pub(crate) fn nanos_since(self, earlier: Self) -> u64 {
        let ticks = self.0.saturating_sub(earlier.0);
        match &*SOURCE {
            Source::Counter { scale } => ((u128::from(ticks) * u128::from(*scale)) >> 32) as u64,
            Source::System(_) => ticks,
        }
    }
}

#[inline]
fn counter() -> Option<u64> {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    return Some(unsafe { std::arch::x86_64::_rdtsc() });
    #[cfg(not(target_arch = "x86_64"))]
    None
}

fn calibrate() -> Option<Source> {
    // The kernel keeps time by the counter only if it is steady, and the same on all cores.
    let path = "/sys/devices/system/clocksource/clocksource0/current_clocksource";
    std::fs::read_to_string(path).ok().filter(|name| name.trim() == "tsc")?;
    let (first_ticks, first_time) = read_both()?;
    std::thread::sleep(Duration::from_millis(2));
    let (ticks, time) = read_both()?;
    let scale = ((time - first_time).as_nanos() << 32)
        .checked_div(ticks.checked_sub(first_ticks)?.into())?;
    Some(Source::Counter { scale: scale as u64 })
}

/// Both clocks at one moment: of several tries, the one that was interrupted least.
fn read_both() -> Option<(u64, Instant)> {
    let tries = (0..8).filter_map(|_| {
        let before = counter()?;
        let time = Instant::now();
        let after = counter()?;
        Some((after.checked_sub(before)?, before, time))
    });
    tries.min().map(|(_, ticks, time)| (ticks, time))
}

#[test]
fn agrees_with_the_system_clock() {
    let outer = Instant::now();
    let start = Ticks::now();
    let inner = Instant::now();
    std::thread::sleep(Duration::from_millis(20));
    let least = inner.elapsed();
    let nanos = Ticks::now().nanos_since(start);
    let most = outer.elapsed();
    assert!((least.mul_f64(0.99)..most.mul_f64(1.01)).contains(&Duration::from_nanos(nanos)));
}
