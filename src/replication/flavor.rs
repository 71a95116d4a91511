//! Which server a replica is, and so what it can read.
//!
//! A relay must forward its stream unchanged, and Redis and Valkey skip a write that they cannot
//! apply. So a replica is dropped before such a write, and catches up by a snapshot in its dialect.

use super::{Capabilities, Introduction};
use crate::config::{Dialect, Settings};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PeerFlavor {
    Headrace,
    /// Redis from 7.4 on, or Valkey from 9 on.
    Recent(Dialect),
    OldValkey,
    /// Redis 7.0 and 7.2 introduce themselves alike.
    OldRedis,
}

impl PeerFlavor {
    pub fn of(replica: &Introduction, settings: &Settings) -> Self {
        let is_recent_redis = replica.capabilities.contains(Capabilities::REDIS_8)
            || settings.repl_unversioned_field_expiry;
        match replica.version {
            _ if replica.is_headrace() => Self::Headrace,
            Some(9..) => Self::Recent(Dialect::Valkey),
            Some(_) => Self::OldValkey,
            // A backup tool saves a file, and a setting chooses for files.
            None if replica.snapshot_only && !replica.snapshot_channel => {
                Self::Recent(settings.rdb_field_expiry_format)
            }
            None if is_recent_redis => Self::Recent(Dialect::Redis),
            None => Self::OldRedis,
        }
    }

    /// How it reads field expiry, if it does.
    pub fn dialect(self) -> Option<Dialect> {
        match self {
            Self::Headrace => Some(Dialect::Valkey),
            Self::Recent(dialect) => Some(dialect),
            Self::OldValkey | Self::OldRedis => None,
        }
    }
}
