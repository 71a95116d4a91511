//! The access history that decides which keys `maxmemory` evicts.

use crate::config::Settings;

/// The history of a new key.
#[inline]
pub fn first_access(_settings: &Settings, now: i64) -> u32 {
    (now / 1000) as u32 & 0xFF_FFFF
}

/// The history of a key that has just been used.
#[inline]
pub fn after_access(_old: u32, settings: &Settings, now: i64) -> u32 {
    first_access(settings, now)
}
