//! Writes records.

use super::decode::MAX_REDIS_FIELD_EXPIRY;
use super::format::{Layout, opcode};
use super::{Dialect, Usage, Version, Writer, stream};
use crate::store::{Hash, ValueRef};

impl Writer<'_> {
    #[inline]
    pub fn record(&mut self, key: &[u8], value: ValueRef<'_>, expiry: Option<i64>, usage: Usage) {
        let layout = self.layout_of(value);
        self.record_head(key, layout, expiry, usage);
        self.value(value, layout);
        if let ValueRef::Stream(stream) = value {
            stream::write_active_times(self, stream);
        }
    }

    /// All of a record that comes before its value.
    #[inline]
    pub(super) fn record_head(
        &mut self,
        key: &[u8],
        layout: Layout,
        expiry: Option<i64>,
        usage: Usage,
    ) {
        if let Some(expiry) = expiry {
            self.byte(opcode::EXPIRY_MILLIS);
            // -1 would be read as no expiry, and any time before 1970 is as past as another.
            self.millis(expiry.max(0));
        }
        match usage {
            Usage::Unknown => {}
            Usage::IdleSeconds(seconds) => {
                self.byte(opcode::IDLE);
                self.length(seconds.into());
            }
            Usage::Frequency(frequency) => self.raw(&[opcode::FREQUENCY, frequency]),
        }
        self.byte(layout.byte());
        self.string(key);
    }

    #[inline]
    pub(super) fn layout_of(&self, value: ValueRef<'_>) -> Layout {
        match value {
            ValueRef::String(_) => Layout::String,
            ValueRef::List(_) => Layout::List,
            ValueRef::Set(_) => Layout::Set,
            ValueRef::SortedSet(_) => Layout::SortedSet,
            ValueRef::Stream(_) => Layout::Stream2,
            ValueRef::Hash(hash) if hash.next_expiry().is_none() => Layout::Hash,
            ValueRef::Hash(_) => {
                debug_assert!(self.version > Version::PLAIN, "the version was chosen for the data");
                match self.version.dialect() {
                    Dialect::Redis => Layout::ExpiringHash,
                    Dialect::Valkey => Layout::ExpiringHashValkey,
                }
            }
        }
    }

    #[inline]
    pub(super) fn value(&mut self, value: ValueRef<'_>, layout: Layout) {
        match value {
            ValueRef::String(bytes) => self.string(bytes),
            ValueRef::List(list) => {
                self.length(list.len() as u64);
                list.for_each(|item| self.string(item));
            }
            ValueRef::Set(set) => {
                self.length(set.len() as u64);
                set.for_each(|member| self.string(member));
            }
            ValueRef::SortedSet(set) => {
                self.length(set.len() as u64);
                set.for_each(|member, score| {
                    self.string(member);
                    self.raw(&score.to_le_bytes());
                });
            }
            ValueRef::Hash(hash) => self.hash(hash, layout),
            ValueRef::Stream(stream) => stream::write(self, stream),
        }
    }

    fn hash(&mut self, hash: &Hash, layout: Layout) {
        // Redis refuses a whole file for one expiry past the year 10,000.
        let for_redis = |expiry: i64| expiry.clamp(1, MAX_REDIS_FIELD_EXPIRY);
        let earliest = hash.next_expiry().map_or(0, for_redis);
        if layout == Layout::ExpiringHash {
            self.millis(earliest);
        }
        self.length(hash.len() as u64);
        hash.for_each(|field, value, expiry| {
            if layout == Layout::ExpiringHash {
                self.length(expiry.map_or(0, |expiry| (for_redis(expiry) - earliest + 1) as u64));
            }
            self.string(field);
            self.string(value);
            if layout == Layout::ExpiringHashValkey {
                self.millis(expiry.unwrap_or(-1));
            }
        });
    }
}
