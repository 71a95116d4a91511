//! One shard's databases, and the bookkeeping that lets a snapshot see them frozen.
//!
//! Every entry carries a generation bit. A snapshot's cut flips the bit that its database expects,
//! which marks all entries as owed at once. An owed entry goes to the [`Recorder`] exactly once:
//! when the walk reaches it, or just before a write changes it. New entries are born paid.

use std::any::Any;
use std::fmt::Debug;

use super::loans::{Loan, Loans};
use super::{
    Cursor, DbIndex, Entry, Hash, Key, KeyHash, Place, Table, Timetable, footprint::estimate,
    reclaim,
};
use crate::memory::Charge;

/// Receives each entry as it was at a snapshot's cut.
pub(crate) trait Recorder: Any + Debug + Send {
    /// Returns a loan if it keeps a clone that shares the entry's memory.
    fn record(&mut self, db: DbIndex, entry: &Entry) -> Option<Loan>;
}

#[derive(Debug, Default)]
struct Database {
    table: Table,
    /// The hashes that have expiring fields, by the earliest of those.
    volatile_hashes: Timetable,
    /// The expiries that a writable replica's own clients have set.
    local_expiries: Timetable,
    generation: bool,
    walk: Option<Walk>,
    loans: Loans,
    /// For all of it, once it has been flushed and only a snapshot keeps it.
    charge: Charge,
}

#[derive(Clone, Copy, Debug)]
struct Walk {
    /// The database's number at the cut; `SWAPDB` may have changed it since.
    db: DbIndex,
    cursor: Cursor,
}

#[derive(Debug)]
pub struct Keyspace {
    databases: Vec<Database>,
    recorder: Option<Box<dyn Recorder>>,
    /// Flushed databases that the running snapshot has not finished with.
    flushed: Vec<Database>,
}

impl Keyspace {
    pub fn new(databases: usize) -> Self {
        let databases = (0..databases).map(|_| Database::default()).collect();
        Self { databases, recorder: None, flushed: Vec::new() }
    }

    /// See [`Table::sample_expiring`].
    pub(crate) fn sample_expiring(&mut self, db: DbIndex, count: usize, visit: impl FnMut(Place)) {
        self.databases[db.index()].table.sample_expiring(count, visit);
    }

    #[inline]
    pub fn table(&self, db: DbIndex) -> &Table {
        &self.databases[db.index()].table
    }

    pub(crate) fn tables(&self) -> impl Iterator<Item = (DbIndex, &Table)> {
        DbIndex::all(self.databases.len()).map(|db| (db, self.table(db)))
    }

    /// For moving entries in memory, which is no change as far as a snapshot is concerned.
    pub(super) fn table_to_defragment(&mut self, db: DbIndex) -> Option<&mut Table> {
        self.databases.get_mut(db.index()).map(|database| &mut database.table)
    }

    /// Whether a field of any hash has an expiry.
    pub fn has_field_expiry(&self) -> bool {
        self.databases.iter().any(|database| !database.volatile_hashes.is_empty())
    }

    /// Follows entries as they come and go.
    #[inline]
    pub(crate) fn volatile_hashes(&self, db: DbIndex) -> &Timetable {
        &self.databases[db.index()].volatile_hashes
    }

    /// For whoever changes a hash in place.
    #[inline]
    pub(crate) fn volatile_hashes_mut(&mut self, db: DbIndex) -> &mut Timetable {
        &mut self.databases[db.index()].volatile_hashes
    }

    #[inline]
    pub(crate) fn local_expiries_mut(&mut self, db: DbIndex) -> &mut Timetable {
        &mut self.databases[db.index()].local_expiries
    }

    pub(crate) fn forget_local_expiries(&mut self) {
        for it in self.databases.iter_mut() {
            it.local_expiries = Timetable::default();
        }
    }

    /// The entry, to be changed.
    #[inline]
    pub(crate) fn entry_mut(&mut self, db: DbIndex, place: Place) -> &mut Entry {
        &mut self.before_write(db, place)[place]
    }

    /// Notes an access, which is no change as far as a snapshot is concerned.
    #[inline]
    pub(crate) fn set_access(&mut self, db: DbIndex, place: Place, access: u32) {
        self.databases[db.index()].table[place].set_access(access);
    }

    /// Adds an entry whose key is absent.
    #[inline]
    pub fn insert(&mut self, db: DbIndex, hash: KeyHash, mut entry: Entry) -> Place {
        let database = &mut self.databases[db.index()];
        entry.set_generation(database.generation);
        if let time @ Some(_) = next_field_expiry(&entry) {
            database.volatile_hashes.update(entry.key(), time);
        }
        database.table.insert(hash, entry)
    }

    /// Prepares a database for so many keys in all.
    pub fn reserve(&mut self, db: DbIndex, keys: usize) {
        self.databases[db.index()].table.reserve(keys);
    }

    /// Adds an entry unless its key is taken, as when loading. Returns whether it did.
    pub(crate) fn insert_new(&mut self, db: DbIndex, hash: KeyHash, entry: Entry) -> bool {
        let absent = self.table(db).find(Key { bytes: entry.key(), hash }).is_none();
        if absent {
            self.insert(db, hash, entry);
        }
        absent
    }

    /// Puts another entry of the same key in an entry's place.
    #[inline]
    pub fn replace(&mut self, db: DbIndex, place: Place, mut entry: Entry) -> Entry {
        entry.set_generation(self.databases[db.index()].generation);
        self.volatile_hashes_mut(db).update(entry.key(), next_field_expiry(&entry));
        let old = self.before_write(db, place).replace(place, entry);
        self.databases[db.index()].loans.release(&old);
        old
    }

    #[inline]
    pub(crate) fn set_expiry(&mut self, db: DbIndex, place: Place, expiry: Option<i64>) {
        self.before_write(db, place).set_expiry(place, expiry);
    }

    pub fn remove(&mut self, db: DbIndex, place: Place) -> Entry {
        let entry = self.before_write(db, place).remove(place);
        self.volatile_hashes_mut(db).update(entry.key(), None);
        self.local_expiries_mut(db).update(entry.key(), None);
        self.databases[db.index()].loans.release(&entry);
        entry
    }

    /// See [`Table::expired_in`].
    pub(crate) fn expired_in(
        &mut self,
        db: DbIndex,
        segment: usize,
        now: i64,
        visit: impl FnMut(&Entry),
    ) -> usize {
        self.databases[db.index()].table.expired_in(segment, now, visit)
    }

    pub fn flush(&mut self, db: DbIndex) {
        let old = std::mem::take(&mut self.databases[db.index()]);
        self.retire(old);
    }

    pub(crate) fn swap(&mut self, a: DbIndex, b: DbIndex) {
        self.databases.swap(a.index(), b.index());
    }

    /// Takes over the data of a freshly loaded keyspace. A running snapshot keeps the old data.
    pub fn adopt(&mut self, loaded: Self) {
        for old in std::mem::replace(&mut self.databases, loaded.databases) {
            self.retire(old);
        }
    }

    /// Cuts a snapshot. The previous one must have been walked to its end, even if nobody wanted
    /// the rest of it: only that leaves all entries in one generation.
    pub(crate) fn start_snapshot(&mut self, recorder: Box<dyn Recorder>) {
        assert!(self.recorder.replace(recorder).is_none(), "one snapshot at a time");
        for (db, database) in DbIndex::all(self.databases.len()).zip(&mut self.databases) {
            database.generation = !database.generation;
            database.walk = Some(Walk { db, cursor: Cursor::default() });
        }
    }

    pub(crate) fn recorder_mut<R: Recorder>(&mut self) -> Option<&mut R> {
        (self.recorder.as_deref_mut()? as &mut dyn Any).downcast_mut()
    }

    /// Records the owed entries of about `slots` slots. At the walk's end, returns the recorder.
    pub(crate) fn walk_snapshot(&mut self, slots: usize) -> Option<Box<dyn Recorder>> {
        let recorder = self.recorder.as_deref_mut()?;
        let mut databases = self.flushed.iter_mut().chain(&mut self.databases);
        let Some((walk, database)) = databases.find_map(|it| Some((it.walk?, it))) else {
            return self.recorder.take();
        };
        let mut places = Vec::with_capacity(slots.min(1024));
        let next = database.table.scan(walk.cursor, slots, |place| places.push(place));
        for place in places {
            database.pay(place, recorder);
        }
        database.walk = next.map(|cursor| Walk { cursor, ..walk });
        for item in self.flushed.extract_if(.., |database| database.walk.is_none()) {
            reclaim::later(item);
        }
        None
    }

    #[inline]
    fn before_write(&mut self, db: DbIndex, place: Place) -> &mut Table {
        let database = &mut self.databases[db.index()];
        if let Some(recorder) = self.recorder.as_deref_mut() {
            database.pay(place, recorder);
        }
        &mut database.table
    }

    fn retire(&mut self, mut database: Database) {
        if database.table.is_empty() {
            // Nothing to record and little to free.
        } else if database.walk.is_some() {
            database.charge.set(estimate(&database.table));
            self.flushed.push(database);
        } else {
            reclaim::later(database);
        }
    }
}

#[inline]
fn next_field_expiry(entry: &Entry) -> Option<i64> {
    entry.get::<Hash>()?.next_expiry()
}

impl Drop for Database {
    fn drop(&mut self) {
        self.loans.release_all(&self.table);
    }
}

impl Database {
    fn pay(&mut self, place: Place, recorder: &mut dyn Recorder) {
        let entry = &mut self.table[place];
        if let Some(walk) = self.walk
            && entry.generation() != self.generation
        {
            if let Some(loan) = recorder.record(walk.db, entry) {
                self.loans.add(entry.key(), &loan);
            }
            entry.set_generation(self.generation);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Row = (DbIndex, Vec<u8>, Vec<u8>);

    fn row(db: DbIndex, entry: &Entry) -> Row {
        (db, entry.key().to_vec(), entry.string().unwrap().to_vec())
    }

    impl Recorder for Vec<Row> {
        fn record(&mut self, db: DbIndex, entry: &Entry) -> Option<Loan> {
            self.push(row(db, entry));
            None
        }
    }

    fn write_randomly(keyspace: &mut Keyspace, rng: &mut fastrand::Rng) {
        let db = DbIndex(rng.u32(..2));
        let name = rng.u16(..4000).to_be_bytes();
        let key = Key::new(&name);
        let entry = Entry::from_string(&name, &[rng.u8(..)], None);
        match (keyspace.table(db).find(key), rng.u32(..3000)) {
            (_, 0) => keyspace.flush(db),
            (_, 1..5) => keyspace.swap(DbIndex(0), DbIndex(1)),
            (None, _) => _ = keyspace.insert(db, key.hash, entry),
            (Some(place), ..1000) => _ = keyspace.remove(db, place),
            (Some(place), ..2000) => _ = keyspace.replace(db, place, entry),
            (Some(place), _) => {
                keyspace.entry_mut(db, place).string_mut().unwrap().whole_mut().push(0)
            }
        }
    }

    #[test]
    fn reserving_keeps_every_key_and_takes_no_more_than_growing() {
        let overheads = [0, 20_000].map(|reserved| {
            let mut keyspace = Keyspace::new(1);
            for number in 0..20_000u32 {
                let name = number.to_be_bytes();
                keyspace.insert(
                    DbIndex(0),
                    KeyHash::of(&name),
                    Entry::from_string(&name, b"", None),
                );
                keyspace.reserve(DbIndex(0), reserved.min(number as usize * 64));
            }
            let table = keyspace.table(DbIndex(0));
            assert!((0..20_000u32).all(|it| table.find(Key::new(&it.to_be_bytes())).is_some()));
            table.segment_count()
        });
        assert_eq!(overheads[0], overheads[1]);
    }

    #[test]
    fn a_snapshot_is_the_data_at_its_cut() {
        let mut keyspace = Keyspace::new(2);
        for seed in 0..20 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            for _ in 0..3000 {
                write_randomly(&mut keyspace, rng);
            }
            let rows = |(db, table): (_, &Table)| table.iter().map(|it| row(db, it)).collect();
            let mut expected = keyspace.tables().map(rows).collect::<Vec<Vec<_>>>().concat();
            keyspace.start_snapshot(Box::<Vec<Row>>::default());
            let recorder: Box<dyn Any> = loop {
                for _ in 0..10 {
                    write_randomly(&mut keyspace, rng);
                }
                if let Some(recorder) = keyspace.walk_snapshot(16) {
                    break recorder;
                }
            };
            let mut recorded = *recorder.downcast::<Vec<Row>>().unwrap();
            recorded.sort();
            expected.sort();
            assert_eq!(recorded, expected, "seed {seed}");
        }
    }
}
