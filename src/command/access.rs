//! How a command reads and writes keys. Expired keys look absent, and shards are invisible.
//!
//! Unless one says so, it reports no change: the command does, through [`Context::changed`].

use super::{Context, Error, Result, eviction};
use crate::config::{EventClasses, LONGEST_STRING};
use crate::store::{Buffer, Entry, Key, Keyspace, Payload, Place, Value, reclaim};

/// What a write does to its key's expiry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Expiry {
    Never,
    Keep,
    /// Unix milliseconds.
    At(i64),
}

impl Context<'_> {
    /// For a read: counts a hit or a miss, and an access.
    #[inline]
    pub(crate) fn lookup(&mut self, key: &[u8]) -> Option<&Entry> {
        let key = self.key(key);
        let place = self.locate_and_touch(key);
        self.count_lookup(key, place)
    }

    /// For `TYPE`, `TTL` and the like: counts a hit or a miss, but no access.
    pub(crate) fn inspect(&mut self, key: &[u8]) -> Option<&Entry> {
        let key = self.key(key);
        let place = self.locate(key);
        self.count_lookup(key, place)
    }

    /// For a look before a write: counts only an access.
    #[inline]
    pub fn find(&mut self, key: &[u8]) -> Option<&Entry> {
        let key = self.key(key);
        let place = self.locate_and_touch(key)?;
        Some(self.entry(key, place))
    }

    /// Has no side effect, so that several keys can be borrowed at once. Look them up first.
    pub(crate) fn peek(&self, key: &[u8]) -> Option<&Entry> {
        let key = self.key(key);
        self.shards
            .of(key)
            .keyspace
            .table(self.db)
            .get(key)
            .filter(|entry| !self.sees_expired(entry))
    }

    /// [`Context::peek`] at a `T`.
    pub(crate) fn peek_as<T: Payload>(&self, key: &[u8]) -> Result<Option<&T>> {
        typed(self.peek(key), Entry::get)
    }

    /// [`Context::lookup`] of a `T`.
    #[inline]
    pub fn read<T: Payload>(&mut self, key: &[u8]) -> Result<Option<&T>> {
        typed(self.lookup(key), Entry::get)
    }

    /// [`Context::lookup`] of a string.
    #[inline]
    pub(crate) fn read_string(&mut self, key: &[u8]) -> Result<Option<&[u8]>> {
        typed(self.lookup(key), Entry::string)
    }

    /// [`Context::find`] a `T`.
    pub(crate) fn find_as<T: Payload>(&mut self, key: &[u8]) -> Result<Option<&T>> {
        typed(self.find(key), Entry::get)
    }

    /// [`Context::find`] a string.
    pub(crate) fn find_string(&mut self, key: &[u8]) -> Result<Option<&[u8]>> {
        typed(self.find(key), Entry::string)
    }

    /// The entry, to be changed.
    #[inline]
    pub(crate) fn find_mut(&mut self, key: &[u8]) -> Option<&mut Entry> {
        let db = self.db;
        let key = self.key(key);
        let place = self.locate_and_touch(key)?;
        Some(self.keyspace(key).entry_mut(db, place))
    }

    /// A `T`, to be changed.
    #[inline]
    pub fn write<T: Payload>(&mut self, key: &[u8]) -> Result<Option<&mut T>> {
        typed(self.find_mut(key), Entry::get_mut)
    }

    /// A `T`, made empty if absent. The command must then add to it.
    #[inline]
    pub(crate) fn write_or_create<T: Payload>(&mut self, key: &[u8]) -> Result<&mut T> {
        let entry = self.find_or_insert(key, || Entry::holding(key, T::default(), None));
        entry.get_mut().ok_or(Error::WRONG_TYPE)
    }

    /// A string that can grow, made empty if absent.
    pub(crate) fn write_string(&mut self, key: &[u8]) -> Result<&mut Buffer> {
        let entry = self.find_or_insert(key, || Entry::from_string(key, b"", None));
        entry.string_mut().ok_or(Error::WRONG_TYPE)
    }

    /// How long a string may grow. A primary's limit may be higher than this server's.
    pub(crate) fn longest_string(&self) -> usize {
        if self.caller.replays { LONGEST_STRING } else { self.settings.longest_string() }
    }

    /// Makes `key` a string, whatever it was.
    #[inline]
    pub(crate) fn set_string(&mut self, key: &[u8], value: &[u8], expiry: Expiry) {
        let db = self.db;
        let key = self.key(key);
        let place = self.locate_for_write(key);
        let expiry = match (expiry, place) {
            (Expiry::At(time), _) => Some(time),
            (Expiry::Keep, Some(place)) => self.entry(key, place).expiry(),
            _ => None,
        };
        if let Some(place) = place {
            let keyspace = self.keyspace(key);
            if keyspace.entry_mut(db, place).overwrite(value) {
                return keyspace.set_expiry(db, place, expiry);
            }
        }
        self.put(key, place, Entry::from_string(key.bytes, value, expiry));
    }

    /// Gives `key` this value and expiry, whatever it had.
    pub fn store(&mut self, key: &[u8], value: impl Into<Value>, expiry: Option<i64>) {
        let key = self.key(key);
        let value = value.into();
        if matches!(&value, Value::Hash(hash) if hash.next_expiry().is_some()) {
            self.effects.expires_fields |= self.logs() || self.caller.replays;
        }
        let place = self.locate_for_write(key);
        self.put(key, place, Entry::new(key.bytes, value, expiry));
    }

    /// Returns whether the key exists.
    pub(crate) fn set_expiry(&mut self, key: &[u8], expiry: Option<i64>) -> bool {
        let db = self.db;
        let key = self.key(key);
        self.locate(key).map(|place| self.keyspace(key).set_expiry(db, place, expiry)).is_some()
    }

    /// Removes the key and returns its entry.
    pub fn take(&mut self, key: &[u8]) -> Option<Entry> {
        let db = self.db;
        let key = self.key(key);
        let place = self.locate(key)?;
        Some(self.keyspace(key).remove(db, place))
    }

    /// Returns whether the key existed.
    pub(crate) fn delete(&mut self, key: &[u8]) -> bool {
        self.take(key).map(reclaim::entry).is_some()
    }

    /// Deletes a collection that the command has emptied, and sends `del`. Call it after
    /// [`Context::changed`].
    pub(crate) fn delete_emptied(&mut self, key: &[u8]) {
        self.delete(key);
        self.notify(key, EventClasses::GENERIC, "del");
    }

    /// Reports that elements have left a collection, and deletes it if those were all.
    #[inline]
    pub(crate) fn shrank(&mut self, key: &[u8], class: EventClasses, event: &str, emptied: bool) {
        self.changed(key, class, event);
        if emptied {
            self.delete_emptied(key);
        }
    }

    /// Makes `key` a command's result, or deletes it if there is none, and reports which. Returns
    /// whether anything changed.
    pub(crate) fn store_result(
        &mut self,
        key: &[u8],
        result: Option<impl Into<Value>>,
        class: EventClasses,
        event: &str,
    ) -> bool {
        if let Some(value) = result {
            self.store(key, value, None);
            self.changed(key, class, event);
        } else if self.delete(key) {
            self.changed(key, EventClasses::GENERIC, "del");
        } else {
            return false;
        }
        true
    }

    /// Whether an expiry that a command sets has passed, so that it must delete instead. A replica
    /// never decides so: it waits for its primary's word.
    pub(crate) fn has_passed(&self, expiry: i64) -> bool {
        expiry <= self.now && self.env.expires && !self.caller.replays
    }

    /// Whether the caller must not see this entry.
    #[inline]
    pub(crate) fn sees_expired(&self, entry: &Entry) -> bool {
        entry.is_expired(self.now) && !self.caller.replays
    }

    /// Where the key is. One that has expired is deleted on the way, if this server may.
    #[inline]
    pub(super) fn locate(&mut self, key: Key<'_>) -> Option<Place> {
        self.locate_or_expire(key, self.env.expires)
    }

    /// Even on a writable replica, an expired key must make way for a write.
    #[inline]
    fn locate_for_write(&mut self, key: Key<'_>) -> Option<Place> {
        let place = self.locate_or_expire(key, true)?;
        self.touch(key, place);
        Some(place)
    }

    #[inline]
    fn locate_and_touch(&mut self, key: Key<'_>) -> Option<Place> {
        let place = self.locate(key)?;
        self.touch(key, place);
        Some(place)
    }

    #[inline]
    pub(super) fn locate_or_expire(&mut self, key: Key<'_>, delete: bool) -> Option<Place> {
        let table = self.shards.of(key).keyspace.table(self.db);
        let place = table.find(key)?;
        if !self.sees_expired(&table[place]) {
            return Some(place);
        }
        if delete {
            self.expire(key, place);
        }
        None
    }

    #[cold]
    fn expire(&mut self, key: Key<'_>, place: Place) {
        let shard = self.shards.of_mut(key);
        shard.stats.expired_keys += 1;
        reclaim::entry(shard.keyspace.remove(self.db, place));
        self.log_expiry(&[b"DEL", key.bytes]);
        self.signal(key.bytes);
        self.notify(key.bytes, EventClasses::EXPIRED, "expired");
    }

    #[inline]
    fn touch(&mut self, key: Key<'_>, place: Place) {
        let db = self.db;
        let old = self.entry(key, place).access();
        let new = eviction::after_access(old, self.settings, self.now);
        if new != old && !self.caller.no_touch {
            self.keyspace(key).set_access(db, place, new);
        }
    }

    #[inline]
    fn count_lookup(&mut self, key: Key<'_>, place: Option<Place>) -> Option<&Entry> {
        let stats = &mut self.shards.of_mut(key).stats;
        let Some(place) = place else {
            stats.keyspace_misses += 1;
            self.notify(key.bytes, EventClasses::KEY_MISS, "keymiss");
            return None;
        };
        stats.keyspace_hits += 1;
        Some(self.entry(key, place))
    }

    #[inline]
    fn find_or_insert(&mut self, key: &[u8], create: impl FnOnce() -> Entry) -> &mut Entry {
        let db = self.db;
        let key = self.key(key);
        let place = self.locate_for_write(key).unwrap_or_else(|| self.put(key, None, create()));
        self.keyspace(key).entry_mut(db, place)
    }

    #[inline]
    fn put(&mut self, key: Key<'_>, place: Option<Place>, mut entry: Entry) -> Place {
        let db = self.db;
        let Some(place) = place else {
            entry.set_access(eviction::first_access(self.settings, self.now));
            self.notify(key.bytes, EventClasses::NEW_KEY, "new");
            return self.keyspace(key).insert(db, key.hash, entry);
        };
        entry.set_access(self.entry(key, place).access());
        reclaim::entry(self.keyspace(key).replace(db, place, entry));
        place
    }

    #[inline]
    fn entry(&self, key: Key<'_>, place: Place) -> &Entry {
        &self.shards.of(key).keyspace.table(self.db)[place]
    }

    #[inline]
    fn keyspace(&mut self, key: Key<'_>) -> &mut Keyspace {
        &mut self.shards.of_mut(key).keyspace
    }
}

#[inline]
fn typed<E, T>(entry: Option<E>, cast: impl FnOnce(E) -> Option<T>) -> Result<Option<T>> {
    entry.map(|entry| cast(entry).ok_or(Error::WRONG_TYPE)).transpose()
}
