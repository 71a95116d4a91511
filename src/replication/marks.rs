//! Where things were last seen in the stream. Each mark is set before the bytes that it speaks of
//! exist, so whoever reads the log's end and then a mark misses nothing.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::PeerFlavor;
use crate::command::CompatFlags;
use crate::config::Dialect;
use crate::log::Offset;

/// An offset that any thread can read.
#[derive(Debug, Default)]
pub struct Mark(AtomicU64);

impl Mark {
    #[inline]
    pub fn get(&self) -> Offset {
        Offset(self.0.load(Acquire))
    }

    #[inline]
    pub fn set(&self, offset: Offset) {
        self.0.store(offset.0, Release);
    }
}

#[derive(Debug, Default)]
pub struct Marks {
    /// The end of this server's last change to the data. Messages and keep-alives may follow it.
    pub data: Mark,
    /// A replica that does not know hash field expiry must not be sent the stream before this.
    /// Relayed writes that are as new as field expiry count too.
    pub field_expiry: Mark,
    compat: CompatMarks,
}

/// Where the stream last had each other kind of write that some replicas cannot apply.
#[derive(Debug, Default)]
struct CompatMarks {
    redis_only: Mark,
    valkey_only: Mark,
    format_11: Mark,
}

impl Marks {
    /// The field of the log's snapshot that holds the marks of compatibility. The backlog before that snapshot
    /// outlasts a restart, but is not replayed.
    pub(crate) const COMPAT_FIELD: &str = "headrace-novelties";

    /// In the order that [`Self::COMPAT_FIELD`] has.
    fn by_flag(&self) -> [(CompatFlags, &Mark); 4] {
        [
            (CompatFlags::RECENT, &self.field_expiry),
            (CompatFlags::REDIS_ONLY, &self.compat.redis_only),
            (CompatFlags::VALKEY_ONLY, &self.compat.valkey_only),
            (CompatFlags::FORMAT_11, &self.compat.format_11),
        ]
    }

    /// Call it before the stream up to `end` enters the log.
    #[cold]
    pub(crate) fn note_compat(&self, flags: CompatFlags, end: Offset) {
        for (kind, mark) in self.by_flag() {
            if flags.contains(kind) {
                mark.set(end);
            }
        }
    }

    /// A replica of this flavor must not be sent the stream before the offset that is returned.
    #[inline]
    pub(crate) fn readable_from(&self, flavor: PeerFlavor) -> Offset {
        match flavor {
            PeerFlavor::Headrace => Offset(0),
            PeerFlavor::Recent(Dialect::Redis) => self.compat.valkey_only.get(),
            PeerFlavor::Recent(Dialect::Valkey) => self.compat.redis_only.get(),
            PeerFlavor::OldValkey | PeerFlavor::OldRedis => self.field_expiry.get(),
        }
    }

    /// Whether the stream after `offset` has a write that only some of this flavor can apply.
    #[inline]
    pub(crate) fn may_fail_after(&self, flavor: PeerFlavor, offset: Offset) -> bool {
        flavor == PeerFlavor::OldRedis && self.compat.format_11.get() > offset
    }

    /// The value of [`Self::COMPAT_FIELD`].
    pub(crate) fn encode_compat(&self) -> String {
        self.by_flag().map(|(_, mark)| mark.get().to_string()).join(",")
    }

    /// Takes the marks from the snapshot at `offset`. What its field does not tell may have come
    /// just before it.
    pub(crate) fn recall_compat(&self, field: Option<&str>, offset: Offset) {
        let mut told = field.unwrap_or_default().split(',');
        for (_, mark) in self.by_flag() {
            let end = told.next().and_then(|it| it.parse().ok());
            mark.set(end.map_or(offset, |end| Offset(end).min(offset)));
        }
    }

    /// A new log begins at `start`. `awaits_replicas` says whether replies wait for replicas.
    pub(super) fn restart(&self, start: Offset, awaits_replicas: bool) {
        // A write that the replicas lack is no safer for being in a former log.
        self.data.set(if awaits_replicas { self.data.get().min(start) } else { Offset(0) });
        self.field_expiry.set(Offset(0));
        // After a restart, what lies before `start` may still be on disk.
        for mark in [&self.compat.redis_only, &self.compat.valkey_only, &self.compat.format_11] {
            mark.set(mark.get().min(start));
        }
    }
}
