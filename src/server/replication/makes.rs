//! What each make of replica can read.
//!
//! A relay must forward its stream unchanged, and Redis and Valkey skip a write that they cannot
//! apply. So a replica is dropped before such a write, and catches up by a snapshot in its dialect.

use super::Replication;
use crate::command::Novelty;
use crate::config::{Dialect, Settings};
use crate::engine::Mark;
use crate::engine::snapshot::Loaded;
use crate::log::Offset;
use crate::replication::{Capabilities, Introduction};

const NOVELTIES_FIELD: &str = "headrace-novelties";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Make {
    Headrace,
    /// Redis from 7.4 on, or Valkey from 9 on.
    Recent(Dialect),
    OldValkey,
    /// Redis 7.0 and 7.2 introduce themselves alike.
    OldRedis,
}

impl Make {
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

    /// It must not be sent the stream before this offset.
    #[inline]
    pub fn reads_from(self, replication: &Replication) -> Offset {
        match self {
            Self::Headrace => Offset(0),
            Self::Recent(Dialect::Redis) => replication.novelties.valkey_only.get(),
            Self::Recent(Dialect::Valkey) => replication.novelties.redis_only.get(),
            Self::OldValkey | Self::OldRedis => replication.marks.field_expiry.get(),
        }
    }

    /// Whether the stream after `offset` has a write that only some of this make can apply.
    #[inline]
    pub fn may_fail_after(self, offset: Offset, replication: &Replication) -> bool {
        self == Self::OldRedis && replication.novelties.format_11.get() > offset
    }
}

/// Where the stream last had each. [`Novelty::RECENT`] shares the sequencer's mark of field expiry.
#[derive(Default)]
pub struct Novelties {
    redis_only: Mark,
    valkey_only: Mark,
    format_11: Mark,
}

impl Novelties {
    /// A new log begins at `start`. After a restart, what lies before that may still be on disk.
    pub fn restart(&self, start: Offset) {
        for mark in [&self.redis_only, &self.valkey_only, &self.format_11] {
            mark.set(mark.get().min(start));
        }
    }
}

impl Replication {
    fn novelty_marks(&self) -> [(Novelty, &Mark); 4] {
        [
            (Novelty::RECENT, &self.marks.field_expiry),
            (Novelty::REDIS_ONLY, &self.novelties.redis_only),
            (Novelty::VALKEY_ONLY, &self.novelties.valkey_only),
            (Novelty::FORMAT_11, &self.novelties.format_11),
        ]
    }

    /// Call it before the stream up to `end` enters the log.
    #[cold]
    pub fn note_novelty(&self, novelty: Novelty, end: Offset) {
        let marks = self.novelty_marks().into_iter();
        marks.filter(|(kind, _)| novelty.contains(*kind)).for_each(|(_, mark)| mark.set(end));
    }

    /// For the log's snapshot: the backlog before it outlasts a restart, but is not replayed.
    pub fn novelties_field(&self) -> (&'static str, String) {
        (NOVELTIES_FIELD, self.novelty_marks().map(|(_, mark)| mark.get().to_string()).join(","))
    }

    /// What the snapshot at `offset` does not tell may have come just before it.
    pub fn recall_novelties(&self, snapshot: &Loaded, offset: Offset) {
        let mut told = snapshot.aux(NOVELTIES_FIELD).unwrap_or_default().split(',');
        for (_, mark) in self.novelty_marks() {
            let end = told.next().and_then(|it| it.parse().ok());
            mark.set(end.map_or(offset, |end| Offset(end).min(offset)));
        }
    }
}
