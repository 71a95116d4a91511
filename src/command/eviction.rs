//! The access history that decides which keys `maxmemory` evicts.

use crate::config::Settings;
use crate::rdb::Usage;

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

/// What a snapshot says of a key's history.
#[inline]
pub fn usage(_access: u32, _settings: &Settings, _now: i64) -> Usage {
    Usage::Unknown
}

/// The history of a key that comes from a snapshot or `RESTORE`.
#[inline]
pub fn restored_access(usage: Usage, settings: &Settings, now: i64) -> u32 {
    let idle = if let Usage::IdleSeconds(seconds) = usage { i64::from(seconds) } else { 0 };
    first_access(settings, now - idle * 1000)
}
