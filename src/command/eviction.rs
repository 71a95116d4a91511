//! The 24 bits of access history by which `maxmemory` ranks keys.
//!
//! Under an LFU policy they are the minute of the last access (16 bits) and a counter that grows
//! logarithmically and decays with time (8 bits). Otherwise they are the second of the last access.
//! Both clocks wrap. After a change of policy, a key's bits are misread until it has been used.

use crate::config::{MaxmemoryPolicy as Policy, Settings};
use crate::rdb::Usage;

const SECONDS_MASK: u32 = (1 << 24) - 1;

/// A new key starts above zero, so that it can be used again before it is evicted.
const NEW_FREQUENCY: u8 = 5;

#[inline]
pub(crate) fn counts_frequency(settings: &Settings) -> bool {
    matches!(settings.maxmemory_policy, Policy::AllKeysLfu | Policy::VolatileLfu)
}

/// The history of a new key.
#[inline]
pub(crate) fn first_access(settings: &Settings, now: i64) -> u32 {
    if counts_frequency(settings) { with_frequency(NEW_FREQUENCY, now) } else { second(now) }
}

/// The history of a key that has just been used.
#[inline]
pub(crate) fn after_access(old: u32, settings: &Settings, now: i64) -> u32 {
    if counts_frequency(settings) { count_access(old, settings, now) } else { second(now) }
}

pub(crate) fn idle_seconds(access: u32, now: i64) -> u32 {
    second(now).wrapping_sub(access) & SECONDS_MASK
}

/// The counter, less what has decayed since the last access.
pub(crate) fn frequency(access: u32, settings: &Settings, now: i64) -> u8 {
    let idle_minutes = minute(now).wrapping_sub((access >> 8) as u16);
    let decay = u32::from(idle_minutes).checked_div(settings.lfu_decay_time).unwrap_or(0);
    (access & 0xFF).saturating_sub(decay) as u8
}

/// What a snapshot says of a key's history: only what the policy has a use for.
#[inline]
pub(crate) fn usage(access: u32, settings: &Settings, now: i64) -> Usage {
    match settings.maxmemory_policy {
        Policy::AllKeysLru | Policy::VolatileLru => Usage::IdleSeconds(idle_seconds(access, now)),
        _ if counts_frequency(settings) => Usage::Frequency(frequency(access, settings, now)),
        _ => Usage::Unknown,
    }
}

/// The history of a key that comes from a snapshot or `RESTORE`.
#[inline]
pub(crate) fn restored_access(usage: Usage, settings: &Settings, now: i64) -> u32 {
    match (usage, counts_frequency(settings)) {
        (Usage::Frequency(frequency), true) => with_frequency(frequency, now),
        (Usage::IdleSeconds(idle), false) => {
            // Not the most that fits, or the clock would wrap within a second.
            second(now).wrapping_sub(idle.min(SECONDS_MASK / 2)) & SECONDS_MASK
        }
        _ => first_access(settings, now),
    }
}

#[inline(never)]
fn count_access(old: u32, settings: &Settings, now: i64) -> u32 {
    let frequency = frequency(old, settings, now);
    let odds =
        u64::from(frequency.saturating_sub(NEW_FREQUENCY)) * u64::from(settings.lfu_log_factor);
    with_frequency(frequency.saturating_add((fastrand::u64(..=odds) == 0).into()), now)
}

fn with_frequency(frequency: u8, now: i64) -> u32 {
    u32::from(minute(now)) << 8 | u32::from(frequency)
}

#[inline]
fn second(now: i64) -> u32 {
    (now / 1000) as u32 & SECONDS_MASK
}

fn minute(now: i64) -> u16 {
    (now / 60_000) as u16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_time_survives_the_wrap_of_the_clock() {
        let settings = Settings::default();
        let before = i64::from(SECONDS_MASK) * 1000;
        assert_eq!(idle_seconds(first_access(&settings, before), before + 7000), 7);
    }

    #[test]
    fn the_counter_grows_slowly_and_decays_by_the_minute() {
        const SEED: u64 = 1;
        fastrand::seed(SEED);
        let settings = Settings { maxmemory_policy: Policy::AllKeysLfu, ..Settings::default() };
        let access =
            (0..1000).fold(first_access(&settings, 0), |it, _| after_access(it, &settings, 0));
        let counted = frequency(access, &settings, 0);
        assert!((12..30).contains(&counted), "{counted} with seed {SEED}");
        assert_eq!(frequency(access, &settings, 3 * 60_000), counted - 3);
        assert_eq!(frequency(access, &settings, 999 * 60_000), 0);
        let undecaying = Settings { lfu_decay_time: 0, ..settings };
        assert_eq!(frequency(access, &undecaying, 999 * 60_000), counted);
    }
}
