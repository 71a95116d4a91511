//! The keys of one database on one shard: a hash table made of bounded segments.
//!
//! A directory maps the top bits of a hash to a segment. The next 16 bits are the entry's
//! fingerprint, whose own top bits choose its home slot; collisions probe linearly. A full segment
//! splits by itself, so growth never moves more than one segment's entries. And since homes are in
//! hash order throughout, a position in hash space is a cursor that survives any growth.

use std::ops::{Index, IndexMut, Range};

use super::defrag::{Block, Extent, Parts, Visitor};
use super::entry::prefetch;
use super::{Entry, Key, KeyHash};

const MIN_SLOTS: usize = 8;
const MAX_SLOTS: usize = 1024;

/// Where an entry is, until the next insertion or removal.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    segment: u32,
    slot: u32,
}

/// Where [`Table::sample`] begins, until the next insertion or removal.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SampleStart {
    number: u32,
    slot: usize,
}

/// A position in hash space: a walk has seen every entry before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Cursor(u64);

impl Cursor {
    /// The bits of a cursor that can be set.
    pub(crate) const BITS: u32 = 44;

    pub(crate) fn from_bits(bits: u64) -> Self {
        Self(bits << (64 - Self::BITS))
    }

    pub(crate) fn to_bits(self) -> u64 {
        self.0 >> (64 - Self::BITS)
    }
}

#[derive(Debug, Default)]
pub struct Table {
    /// Segment numbers, indexed by the top `depth` bits of a hash. Empty while the table is.
    directory: Vec<u32>,
    depth: u32,
    segments: Vec<Segment>,
    len: usize,
    expiring: usize,
    expiry_sum: i128,
}

#[derive(Debug)]
struct Segment {
    slots: Box<[Option<Entry>]>,
    /// No entry here expires before this.
    earliest_expiry: i64,
    /// A bit for each thirty-second of the slots, set if an entry there may have an expiry. It finds
    /// a few such entries among many without reading all slots.
    may_expire: u32,
    len: u16,
    /// How many top bits the hashes of its entries share.
    depth: u16,
}

impl Table {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// How many keys have an expiry.
    pub(crate) fn expiring(&self) -> usize {
        self.expiring
    }

    pub(crate) fn mean_expiry(&self) -> Option<i64> {
        self.expiry_sum.checked_div(self.expiring as i128).map(|mean| mean as i64)
    }

    #[inline]
    pub fn find(&self, key: Key<'_>) -> Option<Place> {
        self.find_where(key.hash, |entry| entry.key() == key.bytes)
    }

    /// An entry that passes `test`, among those that may have this hash.
    #[inline(always)]
    pub(crate) fn find_where(&self, hash: KeyHash, test: impl Fn(&Entry) -> bool) -> Option<Place> {
        let (number, segment) = self.segment_of(hash)?;
        let fingerprint = segment.fingerprint(hash);
        let mut slot = segment.home(fingerprint);
        loop {
            let entry = segment.slots[slot].as_ref()?;
            if entry.fingerprint() == fingerprint && test(entry) {
                return Some(Place { segment: number, slot: slot as u32 });
            }
            slot = segment.after(slot);
        }
    }

    pub fn get(&self, key: Key<'_>) -> Option<&Entry> {
        self.find(key).map(|place| &self[place])
    }

    /// A step before [`Table::prefetch_slot`], for a table so large that even its list of segments misses the cache.
    #[inline]
    pub(crate) fn prefetch_segment(&self, hash: KeyHash) {
        if let Some(&number) = self.directory.get(self.directory_index(hash)) {
            prefetch(self.segments.as_ptr().wrapping_add(number as usize));
        }
    }

    /// The first of two steps that hide a lookup's cache misses: load the key's slot.
    #[inline]
    pub fn prefetch_slot(&self, hash: KeyHash) {
        if let Some((_, segment)) = self.segment_of(hash) {
            prefetch(segment.slots.as_ptr().wrapping_add(segment.home(segment.fingerprint(hash))));
        }
    }

    /// The second step, once the slot has had time to arrive: load the entry.
    #[inline]
    pub fn prefetch_entry(&self, hash: KeyHash) {
        let Some((_, segment)) = self.segment_of(hash) else { return };
        let fingerprint = segment.fingerprint(hash);
        let mut slot = segment.home(fingerprint);
        while let Some(entry) = &segment.slots[slot] {
            if entry.fingerprint() == fingerprint {
                return entry.prefetch();
            }
            slot = segment.after(slot);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.segments.iter().flat_map(|segment| segment.slots.iter().flatten())
    }

    /// Visits the entries of about `slots` slots, and returns where to go on, if anywhere. A walk
    /// sees each entry that is present throughout, and twice only if the table shrinks meanwhile.
    pub(crate) fn scan(
        &self,
        from: Cursor,
        slots: usize,
        mut visit: impl FnMut(Place),
    ) -> Option<Cursor> {
        let (number, segment) = self.segment_of(KeyHash(from.0))?;
        let size = segment.slots.len();
        let first = segment.home(segment.fingerprint(KeyHash(from.0)));
        let homes = first..size.min(first.saturating_add(slots.max(1)));
        // An entry may lie past its home, as far as the next empty slot.
        for probe in first..first + size {
            let slot = probe & (size - 1);
            match &segment.slots[slot] {
                Some(entry) if homes.contains(&segment.home(entry.fingerprint())) => {
                    entry.prefetch();
                    visit(Place { segment: number, slot: slot as u32 });
                }
                None if probe >= homes.end => break,
                _ => {}
            }
        }
        let home_width = 1u64 << (64 - u32::from(segment.depth) - size.ilog2());
        let last_hash = (from.0 | (home_width - 1)) + home_width * (homes.len() as u64 - 1);
        last_hash.checked_add(1).map(Cursor)
    }

    pub(crate) fn random(&self) -> Option<Place> {
        let (number, segment) = self.some_segment(|segment| segment.len > 0)?;
        // An odd stride reaches every slot, and favours no entry for the gap before it.
        let size = segment.slots.len();
        let stride = fastrand::usize(..MAX_SLOTS) | 1;
        let first = fastrand::usize(..size);
        let mut slots = (0..size).map(|step| (first + step * stride) & (size - 1));
        let slot = slots.find(|&slot| segment.slots[slot].is_some())?;
        Some(Place { segment: number, slot: slot as u32 })
    }

    /// A random slot of a segment that has entries, which is on its way into the cache.
    #[inline]
    pub(crate) fn start_sample(&self) -> Option<SampleStart> {
        let (number, segment) = self.some_segment(|segment| segment.len > 0)?;
        let slot = fastrand::usize(..segment.slots.len());
        prefetch(segment.slots.as_ptr().wrapping_add(slot));
        Some(SampleStart { number, slot })
    }

    /// Visits up to `count` neighbours from `start` on, and at least one. Their slots share a cache
    /// line or two, and the entries are on their way into the cache.
    #[inline]
    pub(crate) fn sample(&self, start: SampleStart, count: usize, mut visit: impl FnMut(Place)) {
        let SampleStart { number, mut slot } = start;
        let segment = &self.segments[number as usize];
        let mut left = count.min(segment.len.into());
        while left > 0 {
            if let Some(entry) = &segment.slots[slot] {
                entry.prefetch();
                visit(Place { segment: number, slot: slot as u32 });
                left -= 1;
            }
            slot = segment.after(slot);
        }
    }

    /// Visits up to `count` random entries that have an expiry, and at least one if there is any.
    pub(crate) fn sample_expiring(&mut self, count: usize, mut visit: impl FnMut(Place)) {
        let mut left = count.min(self.expiring);
        while left > 0
            && let Some((number, _)) = self.some_segment(|segment| segment.may_expire != 0)
        {
            let segment = &mut self.segments[number as usize];
            let start = fastrand::u32(..u32::BITS);
            let part =
                (start + segment.may_expire.rotate_right(start).trailing_zeros()) % u32::BITS;
            let slots = segment.slots_of_part(part);
            let shift = fastrand::usize(..MAX_SLOTS);
            let before = left;
            for step in 0..slots.len() {
                let slot = slots.start + ((shift + step) & (slots.len() - 1));
                if let Some(entry) = segment.slots[slot].as_ref().filter(|it| it.has_expiry()) {
                    entry.prefetch();
                    visit(Place { segment: number, slot: slot as u32 });
                    left -= 1;
                    if left == 0 {
                        return;
                    }
                }
            }
            if left == before {
                segment.may_expire &= !(1 << part);
            }
        }
    }

    /// The first segment that passes `test`, from a random one on.
    #[inline]
    fn some_segment(&self, test: impl Fn(&Segment) -> bool) -> Option<(u32, &Segment)> {
        let count = self.segments.len();
        let start = fastrand::usize(..count.max(1));
        let number = (start..count).chain(0..start).find(|number| test(&self.segments[*number]))?;
        Some((number as u32, &self.segments[number]))
    }

    pub(crate) fn segment_count(&self) -> usize {
        self.segments.len()
    }

    /// The bytes that the table takes, without its entries.
    pub(crate) fn overhead(&self) -> usize {
        let slots: usize = self.segments.iter().map(|segment| size_of_val(&*segment.slots)).sum();
        slots + size_of_val(&*self.segments) + size_of_val(&*self.directory)
    }

    /// Visits the expired entries of one segment, which the caller must then remove. Returns how
    /// many entries it had to look at: none, if no expiry there can be due.
    pub(crate) fn expired_in(
        &mut self,
        segment: usize,
        now: i64,
        mut visit: impl FnMut(&Entry),
    ) -> usize {
        let Some(segment) = self.segments.get_mut(segment).filter(|it| it.earliest_expiry < now)
        else {
            return 0;
        };
        let expiring = || segment.slots.iter().flatten().filter(|entry| entry.has_expiry());
        let examined = expiring().inspect(|entry| entry.prefetch()).count();
        let mut earliest = i64::MAX;
        for entry in expiring() {
            match entry.expiry() {
                Some(expiry) if expiry >= now => earliest = earliest.min(expiry.min(i64::MAX - 1)),
                _ => visit(entry),
            }
        }
        segment.earliest_expiry = earliest;
        examined
    }

    /// Splits now what so many keys would split anyway, while there are few entries to move.
    pub(super) fn reserve(&mut self, keys: usize) {
        let depth = keys.div_ceil(MAX_SLOTS * 7 / 8).next_power_of_two().ilog2();
        if depth == 0 || self.segments.len() >= 1 << depth {
            return;
        }
        for hash in (0..1u64 << depth).map(|prefix| KeyHash(prefix << (64 - depth))) {
            while self.segment_of(hash).is_none_or(|(_, segment)| u32::from(segment.depth) < depth)
            {
                self.grow(hash);
            }
        }
    }

    /// Adds an entry whose key is absent.
    #[inline]
    pub(super) fn insert(&mut self, hash: KeyHash, mut entry: Entry) -> Place {
        let segment = loop {
            match self.segment_of(hash) {
                Some((number, segment)) if !segment.is_full() => break number,
                _ => self.grow(hash),
            }
        };
        self.len += 1;
        self.count_expiry(segment, None, entry.expiry());
        let target = &mut self.segments[segment as usize];
        entry.set_fingerprint(target.fingerprint(hash));
        Place { segment, slot: target.place(entry) as u32 }
    }

    #[inline]
    pub(super) fn replace(&mut self, place: Place, mut entry: Entry) -> Entry {
        entry.set_fingerprint(self[place].fingerprint());
        self.count_expiry(place.segment, self[place].expiry(), entry.expiry());
        if entry.has_expiry() {
            self.segments[place.segment as usize].note_expiry(place.slot as usize);
        }
        std::mem::replace(&mut self[place], entry)
    }

    #[inline]
    pub(super) fn set_expiry(&mut self, place: Place, expiry: Option<i64>) {
        let old = self[place].expiry();
        if old != expiry {
            self.count_expiry(place.segment, old, expiry);
            self[place].set_expiry(expiry);
            self.segments[place.segment as usize].note_expiry(place.slot as usize);
        }
    }

    pub(super) fn remove(&mut self, place: Place) -> Entry {
        let entry = self.segments[place.segment as usize].take(place.slot as usize);
        self.len -= 1;
        self.count_expiry(place.segment, entry.expiry(), None);
        if self.len == 0 && self.depth > 0 {
            *self = Self::default();
        }
        entry
    }

    #[inline]
    fn count_expiry(&mut self, segment: u32, old: Option<i64>, new: Option<i64>) {
        if let Some(old) = old {
            self.expiring -= 1;
            self.expiry_sum -= i128::from(old);
        }
        if let Some(new) = new {
            self.expiring += 1;
            self.expiry_sum += i128::from(new);
            let earliest = &mut self.segments[segment as usize].earliest_expiry;
            // `i64::MAX` is kept for a segment without expiries.
            *earliest = new.min(*earliest).min(i64::MAX - 1);
        }
    }

    #[inline]
    fn directory_index(&self, hash: KeyHash) -> usize {
        (hash.0 >> 1 >> (63 - self.depth)) as usize
    }

    #[inline]
    fn segment_of(&self, hash: KeyHash) -> Option<(u32, &Segment)> {
        let number = *self.directory.get(self.directory_index(hash))?;
        Some((number, &self.segments[number as usize]))
    }

    #[cold]
    fn grow(&mut self, hash: KeyHash) {
        match self.segment_of(hash).map(|(number, it)| (number as usize, it.slots.len())) {
            None => {
                self.directory.push(0);
                self.segments.push(Segment::new(MIN_SLOTS, 0, i64::MAX));
            }
            Some((number, MAX_SLOTS)) => self.split(number, hash),
            Some((number, size)) => self.segments[number].resize(size * 2),
        }
    }

    fn split(&mut self, number: usize, hash: KeyHash) {
        let Segment { depth, earliest_expiry, .. } = self.segments[number];
        if u32::from(depth) == self.depth {
            self.directory = self.directory.iter().flat_map(|&number| [number, number]).collect();
            self.depth += 1;
        }
        let half = 1 << (self.depth - u32::from(depth) - 1);
        let upper = self.directory_index(hash) & !(half - 1) | half;
        let sibling = self.segments.len();
        self.directory[upper..upper + half].fill(sibling as u32);

        let child = || Segment::new(MAX_SLOTS, depth + 1, earliest_expiry);
        self.segments.push(child());
        let parent = std::mem::replace(&mut self.segments[number], child());
        for item in parent.slots.iter().flatten() {
            Entry::prefetch(item);
        }
        for mut entry in parent.slots.into_iter().flatten() {
            let child =
                &mut self.segments[if entry.fingerprint() >> 15 == 0 { number } else { sibling }];
            entry.set_fingerprint(child.fingerprint(KeyHash::of(entry.key())));
            child.place(entry);
        }
    }
}

impl Index<Place> for Table {
    type Output = Entry;

    #[inline]
    fn index(&self, place: Place) -> &Entry {
        let slot = &self.segments[place.segment as usize].slots[place.slot as usize];
        slot.as_ref().expect("a place is used before the table changes")
    }
}

impl IndexMut<Place> for Table {
    #[inline]
    fn index_mut(&mut self, place: Place) -> &mut Entry {
        let slot = &mut self.segments[place.segment as usize].slots[place.slot as usize];
        slot.as_mut().expect("a place is used before the table changes")
    }
}

/// Its segments' slots, without the entries.
impl Parts for Table {
    fn visit_part(&mut self, part: usize, visitor: &mut Visitor) -> Option<usize> {
        visitor.visit(self.segments.get_mut(part)?);
        Some(part + 1)
    }
}

impl Block for Segment {
    fn extent(&self) -> Option<Extent> {
        Extent::of(self.slots.as_ptr(), size_of_val(&*self.slots))
    }

    fn reallocate(&mut self) {
        let fitting = (2 * self.len as usize).next_power_of_two();
        self.resize(fitting.clamp(MIN_SLOTS, self.slots.len()));
    }
}

impl Segment {
    fn new(slots: usize, depth: u16, earliest_expiry: i64) -> Self {
        Self {
            slots: (0..slots).map(|_| None).collect(),
            earliest_expiry,
            may_expire: 0,
            len: 0,
            depth,
        }
    }

    /// Full leaves empty slots, which is what ends every probe.
    #[inline]
    fn is_full(&self) -> bool {
        self.len as usize >= self.slots.len() * 13 / 16
    }

    #[inline]
    fn fingerprint(&self, hash: KeyHash) -> u16 {
        (hash.0 << self.depth >> 48) as u16
    }

    #[inline]
    fn home(&self, fingerprint: u16) -> usize {
        (usize::from(fingerprint) * self.slots.len()) >> 16
    }

    #[inline]
    fn after(&self, slot: usize) -> usize {
        (slot + 1) & (self.slots.len() - 1)
    }

    /// Sets the slot's bit of `may_expire`. Sampling clears the bits that it finds stale.
    #[inline]
    fn note_expiry(&mut self, slot: usize) {
        self.may_expire |= 1 << (slot >> self.part_bits());
    }

    fn slots_of_part(&self, part: u32) -> Range<usize> {
        let first = (part as usize) << self.part_bits();
        first..first + (1 << self.part_bits())
    }

    #[inline]
    fn part_bits(&self) -> u32 {
        self.slots.len().trailing_zeros().saturating_sub(u32::BITS.ilog2())
    }

    #[inline]
    fn place(&mut self, entry: Entry) -> usize {
        let mut slot = self.home(entry.fingerprint());
        while self.slots[slot].is_some() {
            slot = self.after(slot);
        }
        if entry.has_expiry() {
            self.note_expiry(slot);
        }
        self.slots[slot] = Some(entry);
        self.len += 1;
        slot
    }

    /// Removes an entry, and closes the gap so that no probe needs a tombstone.
    fn take(&mut self, mut gap: usize) -> Entry {
        let taken = self.slots[gap].take().expect("a place is used before the table changes");
        self.len -= 1;
        let size = self.slots.len();
        let mut slot = self.after(gap);
        while let Some(entry) = &self.slots[slot] {
            let behind = |other: usize| slot.wrapping_sub(other) & (size - 1);
            if behind(self.home(entry.fingerprint())) >= behind(gap) {
                if entry.has_expiry() {
                    self.note_expiry(gap);
                }
                self.slots.swap(gap, slot);
                gap = slot;
            }
            slot = self.after(slot);
        }
        if size > MIN_SLOTS && (self.len as usize) < size / 8 {
            self.resize(size / 2);
        }
        taken
    }

    fn resize(&mut self, slots: usize) {
        let old = std::mem::replace(self, Self::new(slots, self.depth, self.earliest_expiry));
        for entry in old.slots.into_iter().flatten() {
            self.place(entry);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn add(table: &mut Table, n: u32) {
        let name = n.to_be_bytes();
        let expiry = n.is_multiple_of(2).then_some(n.into());
        table.insert(KeyHash::of(&name), Entry::from_string(&name, b"", expiry));
    }

    fn find(table: &Table, n: u32) -> Option<Place> {
        table.find(Key::new(&n.to_be_bytes()))
    }

    fn number(entry: &Entry) -> u32 {
        u32::from_be_bytes(entry.key().try_into().unwrap())
    }

    #[test]
    fn keys_survive_growth_and_removals() {
        let mut table = Table::default();
        for n in 0..20_000 {
            add(&mut table, n);
        }
        for n in (0..20_000).filter(|n| n % 50 != 0) {
            assert_eq!(number(&table.remove(find(&table, n).unwrap())), n);
        }
        assert!((0..21_000).all(|n| find(&table, n).is_some() == (n % 50 == 0 && n < 20_000)));
        assert_eq!((table.len(), table.expiring(), table.mean_expiry()), (400, 400, Some(9975)));
    }

    #[test]
    fn a_scan_sees_each_key_once_while_the_table_grows() {
        let mut table = Table::default();
        for n in 0..500 {
            add(&mut table, n);
        }
        let mut seen = HashSet::new();
        let mut cursor = Some(Cursor::default());
        let mut fresh = 500..9000;
        while let Some(from) = cursor {
            let from = Cursor::from_bits(from.to_bits());
            cursor = table.scan(from, 7, |place| assert!(seen.insert(number(&table[place]))));
            for n in fresh.by_ref().take(20) {
                add(&mut table, n);
            }
        }
        assert!((0..500).all(|n| seen.contains(&n)));
    }

    #[test]
    fn sampling_reaches_every_expiring_entry_however_it_came_to_its_slot() {
        let mut table = Table::default();
        for n in 0..20_000 {
            add(&mut table, n);
        }
        // Removals move entries, and shrink segments.
        for n in (0..20_000).filter(|n| n % 200 > 1) {
            table.remove(find(&table, n).unwrap());
        }
        table.set_expiry(find(&table, 0).unwrap(), None);
        table.set_expiry(find(&table, 1).unwrap(), Some(5));
        let replacement = Entry::from_string(&201u32.to_be_bytes(), b"", Some(5));
        table.replace(find(&table, 201).unwrap(), replacement);
        let mut places = Vec::new();
        for _ in 0..20_000 {
            table.sample_expiring(3, |place| places.push(place));
        }
        let seen = HashSet::<_>::from_iter(places.iter().map(|place| number(&table[*place])));
        assert_eq!(seen, (200..20_000).step_by(200).chain([1, 201]).collect());
    }

    #[test]
    fn a_sweep_finds_what_is_due_and_then_skips_the_segment() {
        let mut table = Table::default();
        for n in 0..3000 {
            add(&mut table, n);
        }
        let mut due = Vec::new();
        for segment in 0..table.segment_count() {
            table.expired_in(segment, 10, |entry| due.push(number(entry)));
            assert_eq!(table.expired_in(segment, 10, |_| ()), 0);
        }
        due.sort_unstable();
        assert_eq!(due, [0, 2, 4, 6, 8]);
    }
}
