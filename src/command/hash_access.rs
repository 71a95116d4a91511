//! How commands reach a hash whose fields may have expired.
//!
//! Any access deletes a bounded batch of expired fields, and a write first deletes the expired
//! fields that it names, all logged as `HDEL`. So a write means the same on a replica, which sees
//! no field as expired when it replays. Reads hide what is left.

use std::time::Instant;

use super::sample::Population;
use super::{Context, Result};
use crate::config::EventClasses;
use crate::store::{Field, Hash, ShardId, Text, Timetable};

/// The most fields that expire in one go, besides those that a write names.
const BATCH: usize = 256;
/// How often a random field is drawn in the hope that it has not expired.
const GUESSES: usize = 64;

/// The fields of a hash that a caller may see. An absent hash has none.
#[derive(Clone, Copy)]
pub(super) struct Live<'a> {
    pub hash: Option<&'a Hash>,
    pub now: i64,
}

impl<'a> Live<'a> {
    #[inline]
    pub(super) fn get(self, name: &[u8]) -> Option<Field<'a>> {
        self.hash?.get(name).filter(|field| !field.is_expired(self.now))
    }

    #[inline]
    pub(super) fn value(self, name: &[u8]) -> Option<Text<'a>> {
        self.get(name).map(|field| field.value)
    }

    fn is_mostly_expired(self) -> bool {
        self.hash.is_some_and(|hash| hash.count_expired(self.now) > hash.len() / 2)
    }
}

impl<'a> Population for Live<'a> {
    type Element = Field<'a>;

    fn size(&self) -> usize {
        self.hash.map_or(0, |hash| hash.len() - hash.count_expired(self.now))
    }

    fn all(&self) -> impl Iterator<Item = Field<'a>> {
        self.hash.into_iter().flat_map(Hash::iter).filter(|field| !field.is_expired(self.now))
    }

    fn draw(&self) -> Option<Field<'a>> {
        // Counting the expired fields takes long, so it is left for when guessing has failed.
        let mut guesses = std::iter::from_fn(|| self.hash?.random()).take(GUESSES);
        let guessed = guesses.find(|field| !field.is_expired(self.now));
        guessed.or_else(|| self.all().nth(fastrand::usize(..self.size().max(1))))
    }

    fn draws_quickly(&self) -> bool {
        !self.hash.is_some_and(Hash::is_small) && !self.is_mostly_expired()
    }

    fn name(field: &Self::Element) -> &[u8] {
        &field.name
    }
}

/// What the keyspace must be told about a hash that has been written.
#[derive(Clone, Copy)]
#[must_use]
pub(super) struct Written {
    next_expiry: Option<i64>,
    emptied: bool,
}

impl Written {
    #[inline]
    pub(super) fn of(hash: &Hash) -> Self {
        Self { next_expiry: hash.next_expiry(), emptied: hash.is_empty() }
    }
}

impl Context<'_> {
    #[inline]
    pub(super) fn read_hash(&mut self, key: &[u8]) -> Result<Live<'_>> {
        self.expire_fields(key, []);
        let now = if self.caller.replays { i64::MIN } else { self.now };
        Ok(Live { hash: self.read(key)?, now })
    }

    /// Comes before every write, with the fields that it names.
    #[inline]
    pub(super) fn expire_fields<'n>(
        &mut self,
        key: &[u8],
        named: impl IntoIterator<Item = &'n [u8]>,
    ) {
        if !self.volatile_hashes(key).is_empty() && !self.caller.replays {
            self.delete_expired_fields(key, &mut named.into_iter());
        }
    }

    /// Comes after every write that changed something, with its keyspace events.
    #[inline]
    pub(super) fn hash_changed(&mut self, key: &[u8], written: Written, events: &[&str]) {
        self.changed_quietly(key);
        self.finish_hash_write(key, written, events);
    }

    /// Deletes the expired fields of one shard's part of the selected database. Returns whether
    /// `deadline` cut that short.
    pub(super) fn sweep_fields(&mut self, id: ShardId, deadline: Instant) -> bool {
        while self.env.expires {
            let index = self.shards.get(id).keyspace.volatile_hashes(self.db);
            let Some(key) = index.most_overdue(self.now).map(<[u8]>::to_vec) else { return false };
            // The key itself may have expired, and then takes its fields along.
            if self.locate(self.key(&key)).is_some() {
                self.expire_fields(&key, []);
            }
            if Instant::now() >= deadline {
                return true;
            }
        }
        false
    }

    fn delete_expired_fields(&mut self, key: &[u8], named: &mut dyn Iterator<Item = &[u8]>) {
        let Ok(Some(hash)) = self.peek_as::<Hash>(key) else { return };
        if hash.next_expiry().is_none_or(|expiry| expiry >= self.now) {
            return;
        }
        let batch = hash.expired(self.now).take(if self.env.expires { BATCH } else { 0 });
        let mut names: Vec<_> = batch.map(<[u8]>::to_vec).collect();
        let has_expired = |name: &&[u8]| hash.get(name).is_some_and(|it| it.is_expired(self.now));
        names.extend(named.filter(has_expired).map(<[u8]>::to_vec));

        // Expiry is no access, so this goes past `Context::write`.
        let db = self.db;
        let hashed = self.key(key);
        let Some(place) = self.locate(hashed).filter(|_| !names.is_empty()) else { return };
        let shard = self.shards.of_mut(hashed);
        let Some(hash) = shard.keyspace.entry_mut(db, place).get_mut::<Hash>() else { return };
        let deleted = names.iter().map(Vec::as_slice).filter(|name| hash.remove(name));
        let hdel: Vec<_> = [b"HDEL", key].into_iter().chain(deleted).collect();
        let written = Written::of(hash);
        shard.stats.expired_fields += hdel.len() as u64 - 2;
        self.log_expiry(&hdel);
        self.signal(key);
        self.finish_hash_write(key, written, &["hexpired"]);
    }

    #[inline]
    fn finish_hash_write(&mut self, key: &[u8], written: Written, events: &[&str]) {
        let db = self.db;
        let hashed = self.key(key);
        self.shards
            .of_mut(hashed)
            .keyspace
            .volatile_hashes_mut(db)
            .update(key, written.next_expiry);
        for event in events {
            self.notify(key, EventClasses::HASH, event);
        }
        if written.emptied {
            self.delete_emptied(key);
        }
    }

    #[inline]
    fn volatile_hashes(&self, key: &[u8]) -> &Timetable {
        self.shards.of(self.key(key)).keyspace.volatile_hashes(self.db)
    }
}
