//! The hash table of big collections: extendible hashing over small copy-on-write segments.
//!
//! 32 bits of a key's hash are its *position*. A segment owns all positions with some prefix, splits
//! when it is full, and joins its sibling when both are sparse. So no operation moves more than one
//! segment's elements, a clone shares every segment, and a position is a cursor that stays valid
//! whatever happens to the table.

use std::hash::{BuildHasher, Hasher};
use std::sync::{Arc, LazyLock};

use foldhash::quality::RandomState;
use hashbrown::HashTable;

use super::Packed;
use super::defrag::{Block, Parts, Visitor};

const BUCKETS: usize = 256;
/// What a table of `BUCKETS` holds.
const FULL: usize = BUCKETS / 8 * 7;
/// Siblings that hold no more than this between them are joined.
const SPARSE: usize = FULL / 3;
const POSITIONS: u64 = 1 << 32;

/// Seeded per process, so that nobody can prepare colliding keys.
static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);

/// An element that contains its own key.
pub(crate) trait Keyed: Clone {
    fn key(&self) -> &[u8];
}

/// The first item is the key.
impl Keyed for Packed {
    #[inline]
    fn key(&self) -> &[u8] {
        self.get(0).unwrap_or_default()
    }
}

#[derive(Clone, Debug)]
struct Segment<T> {
    table: HashTable<T>,
    /// It owns the positions `start..start + span`; the span is a power of two.
    start: u64,
    span: u64,
}

#[derive(Clone, Debug)]
pub(crate) struct Dict<T> {
    segments: Vec<Arc<Segment<T>>>,
    /// Divides the positions evenly, and names the segment of each part.
    directory: Vec<u32>,
    len: usize,
}

impl<T> Default for Dict<T> {
    fn default() -> Self {
        let segment = Segment { table: HashTable::new(), start: 0, span: POSITIONS };
        Self { segments: vec![Arc::new(segment)], directory: vec![0], len: 0 }
    }
}

impl<T: Keyed> Dict<T> {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub(crate) fn get(&self, key: &[u8]) -> Option<&T> {
        let hash = hash(key);
        self.segments[self.owner(position(hash))].table.find(hash, |it| it.key() == key)
    }

    /// The element, whose key must stay as it is.
    pub(crate) fn get_mut(&mut self, key: &[u8]) -> Option<&mut T> {
        let hash = hash(key);
        let (index, bucket) = self.find(hash, key)?;
        self.table_mut(index).get_bucket_mut(bucket)
    }

    /// The element of `key`, which `make` supplies if there is none, and whether it is new.
    pub(crate) fn get_or_insert_with(
        &mut self,
        key: &[u8],
        make: impl FnOnce() -> T,
    ) -> (&mut T, bool) {
        let hash = hash(key);
        if let Some((index, bucket)) = self.find(hash, key) {
            return (self.table_mut(index).get_bucket_mut(bucket).expect("it was found"), false);
        }
        let mut index = self.owner(position(hash));
        let table = &self.segments[index].table;
        // Out of room and under half full, a table clears its tombstones instead of growing.
        if table.len() == table.capacity()
            && table.num_buckets() >= BUCKETS
            && table.len() >= FULL / 2
        {
            self.split(index);
            index = self.owner(position(hash));
        }
        self.len += 1;
        (self.table_mut(index).insert_unique(hash, make(), hash_of).into_mut(), true)
    }

    pub(crate) fn remove(&mut self, key: &[u8]) -> Option<T> {
        let hash = hash(key);
        let (index, bucket) = self.find(hash, key)?;
        let table = self.table_mut(index);
        let (element, _) = table.get_bucket_entry(bucket).ok()?.remove();
        if table.len() < table.num_buckets() / 8 {
            table.shrink_to(2 * table.len(), hash_of);
        }
        self.len -= 1;
        while self.join(position(hash)) {}
        Some(element)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> + Clone {
        self.segments.iter().flat_map(|segment| &segment.table)
    }

    /// Any element, each with the same chance. Joining and shrinking keep the tries few.
    pub(crate) fn random(&self) -> Option<&T> {
        if self.is_empty() {
            return None;
        }
        let buckets = match &self.segments[..] {
            [only] => only.table.num_buckets(),
            _ => BUCKETS,
        };
        let draws = std::iter::repeat_with(|| fastrand::usize(..self.segments.len() * buckets));
        draws
            .filter_map(|draw| self.segments[draw / buckets].table.get_bucket(draw % buckets))
            .next()
    }

    /// Visits about `count` elements and returns the next cursor. A scan starts and ends at 0, and
    /// visits exactly once each element that is there throughout.
    pub(crate) fn scan<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(&'a T),
    ) -> u64 {
        let mut from = cursor;
        let mut wanted = count.max(1);
        while from < POSITIONS && wanted > 0 {
            let segment = &self.segments[self.owner(from)];
            let len = segment.table.len();
            let stride = segment.span * wanted.min(len + 1) as u64 / len.max(1) as u64;
            let range = from..(from + stride.max(1)).min(segment.start + segment.span);
            let whole = range.end - range.start == segment.span;
            for element in &segment.table {
                if whole || range.contains(&position(hash_of(element))) {
                    visit(element);
                    wanted = wanted.saturating_sub(1);
                }
            }
            from = range.end;
        }
        if from < POSITIONS { from } else { 0 }
    }

    /// The table's own memory, without what its elements point to.
    pub(crate) fn overhead(&self) -> usize {
        let per_segment = 3 * size_of::<usize>() + size_of::<Segment<T>>();
        let tables = self.segments.iter().map(|it| per_segment + it.table.allocation_size());
        tables.sum::<usize>() + size_of_val(&self.directory[..])
    }

    /// The segment and bucket of `key`. Looking first spares a shared segment a needless copy.
    #[inline]
    fn find(&self, hash: u64, key: &[u8]) -> Option<(usize, usize)> {
        let index = self.owner(position(hash));
        Some((index, self.segments[index].table.find_bucket_index(hash, |it| it.key() == key)?))
    }

    #[inline]
    fn slot(&self, position: u64) -> usize {
        ((position * self.directory.len() as u64) / POSITIONS) as usize
    }

    #[inline]
    fn owner(&self, position: u64) -> usize {
        self.directory[self.slot(position)] as usize
    }

    #[inline]
    fn table_mut(&mut self, index: usize) -> &mut HashTable<T> {
        &mut Arc::make_mut(&mut self.segments[index]).table
    }

    /// Enters a segment in the directory.
    fn publish(&mut self, index: usize) {
        let Segment { start, span, .. } = *self.segments[index];
        let slots = self.slot(start)..self.slot(start + span);
        self.directory[slots].fill(index as u32);
    }

    fn split(&mut self, index: usize) {
        if self.slot(self.segments[index].span) == 1 {
            self.directory = self.directory.iter().flat_map(|&owner| [owner; 2]).collect();
        }
        let lower = Arc::make_mut(&mut self.segments[index]);
        lower.span /= 2;
        let table = HashTable::with_capacity(FULL);
        let mut upper = Segment { table, start: lower.start + lower.span, span: lower.span };
        for element in std::mem::replace(&mut lower.table, HashTable::with_capacity(FULL)) {
            let hash = hash_of(&element);
            let half = if position(hash) < upper.start { &mut *lower } else { &mut upper };
            half.table.insert_unique(hash, element, hash_of);
        }
        self.segments.push(Arc::new(upper));
        self.publish(self.segments.len() - 1);
    }

    /// Joins the segment at `position` with its sibling if they are sparse. Returns whether it did.
    fn join(&mut self, position: u64) -> bool {
        let index = self.owner(position);
        let segment = &self.segments[index];
        if segment.span == POSITIONS || segment.table.len() > SPARSE {
            return false;
        }
        let other = self.owner(segment.start ^ segment.span);
        let sibling = &self.segments[other];
        if sibling.span != segment.span || segment.table.len() + sibling.table.len() > SPARSE {
            return false;
        }
        let kept = index.min(other);
        let freed = index.max(other);
        let absorbed = Arc::unwrap_or_clone(self.segments.swap_remove(freed));
        let joined = Arc::make_mut(&mut self.segments[kept]);
        joined.start = joined.start.min(absorbed.start);
        joined.span *= 2;
        for element in absorbed.table {
            joined.table.insert_unique(hash_of(&element), element, hash_of);
        }
        self.publish(kept);
        if freed < self.segments.len() {
            self.publish(freed);
        }
        if self.directory.len() >= 4 * self.segments.len()
            && self.directory.chunks_exact(2).all(|pair| pair[0] == pair[1])
        {
            self.directory = self.directory.iter().step_by(2).copied().collect();
            self.segments.shrink_to_fit();
        }
        true
    }
}

impl<T: Block> Parts for Dict<T> {
    fn visit_part(&mut self, part: usize, visitor: &mut Visitor) -> Option<usize> {
        if let Some(segment) = Arc::get_mut(self.segments.get_mut(part)?) {
            for element in &mut segment.table {
                visitor.visit(element);
            }
        }
        Some(part + 1)
    }
}

#[inline]
fn hash(key: &[u8]) -> u64 {
    let mut hasher = HASHER.build_hasher();
    hasher.write(key);
    hasher.finish()
}

fn hash_of<T: Keyed>(element: &T) -> u64 {
    hash(element.key())
}

/// Bits that a segment's table does not use: it takes the lowest 8 and the highest 7.
#[inline]
fn position(hash: u64) -> u64 {
    (hash >> 16) % POSITIONS
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    impl Keyed for [u8; 2] {
        fn key(&self) -> &[u8] {
            self
        }
    }

    fn add(dict: &mut Dict<[u8; 2]>, number: u16) -> bool {
        dict.get_or_insert_with(&number.to_be_bytes(), || number.to_be_bytes()).1
    }

    #[test]
    fn it_behaves_like_a_set_and_leaves_its_clones_alone() {
        let rng = &mut fastrand::Rng::with_seed(1);
        let mut dict = Dict::default();
        let mut model = BTreeSet::new();
        for adding in [90, 50, 2, 70, 0, 0, 0] {
            let clone = dict.clone();
            let cloned_model = model.clone();
            for _ in 0..15_000 {
                let number = rng.u16(..4000);
                let key = number.to_be_bytes();
                assert_eq!(dict.get(&key), model.get(&key));
                if rng.u32(..100) < adding {
                    assert_eq!(add(&mut dict, number), model.insert(key));
                } else {
                    assert_eq!(dict.remove(&key), model.take(&key));
                }
            }
            assert_eq!(dict.len(), model.len());
            assert_eq!(clone.iter().copied().collect::<BTreeSet<_>>(), cloned_model);
            assert!(dict.segments.iter().all(|it| it.table.num_buckets() <= BUCKETS));
        }
        assert!(dict.overhead() < 256, "{} bytes are left", dict.overhead());
    }

    #[test]
    fn a_scan_sees_lasting_elements_once_while_the_table_grows_and_shrinks() {
        let mut dict = Dict::default();
        for number in 0..300 {
            _ = add(&mut dict, number);
        }
        let mut seen = Vec::new();
        let mut cursor = 0;
        for step in 0.. {
            let before = seen.len();
            cursor = dict.scan(cursor, 20, |key| seen.push(u16::from_be_bytes(*key)));
            assert!(seen.len() - before < 80);
            if cursor == 0 {
                break;
            }
            for number in 300..2000u16 {
                match step % 2 {
                    0 => assert!(add(&mut dict, number)),
                    _ => assert!(dict.remove(&number.to_be_bytes()).is_some()),
                }
            }
        }
        seen.retain(|&number| number < 300);
        seen.sort_unstable();
        assert!(seen.into_iter().eq(0..300));
        assert_eq!(dict.scan(u64::MAX, usize::MAX, |_| unreachable!()), 0);
    }

    #[test]
    fn every_element_is_as_likely_to_be_drawn() {
        fastrand::seed(1);
        let mut dict = Dict::default();
        let mut drawn = [0; 450];
        for number in 0..450 {
            _ = add(&mut dict, number);
        }
        for _ in 0..450 * 1600 {
            drawn[usize::from(u16::from_be_bytes(*dict.random().unwrap()))] += 1;
        }
        assert!(drawn.iter().all(|times| (1300..1900).contains(times)), "{drawn:?}");
    }
}
