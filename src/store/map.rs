//! A [`Dict`] from byte strings to values.

use super::defrag::{Block, Extent, Parts, Visitor};
use super::{Dict, Keyed, Packed};

#[derive(Clone, Debug)]
struct Pair<V>(Packed, V);

impl<V: Clone> Keyed for Pair<V> {
    #[inline]
    fn key(&self) -> &[u8] {
        self.0.key()
    }
}

impl<V> Block for Pair<V> {
    fn extent(&self) -> Option<Extent> {
        self.0.extent()
    }

    fn reallocate(&mut self) {
        self.0.reallocate();
    }
}

#[derive(Clone, Debug)]
pub struct Map<V> {
    pairs: Dict<Pair<V>>,
    key_bytes: usize,
}

impl<V> Default for Map<V> {
    fn default() -> Self {
        Self { pairs: Dict::default(), key_bytes: 0 }
    }
}

impl<V> Parts for Map<V> {
    fn visit_part(&mut self, part: usize, visitor: &mut Visitor) -> Option<usize> {
        self.pairs.visit_part(part, visitor)
    }
}

impl<V: Clone> Map<V> {
    pub fn len(&self) -> usize {
        self.pairs.len()
    }

    pub fn is_empty(&self) -> bool {
        self.pairs.is_empty()
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&V> {
        self.pairs.get(key).map(|pair| &pair.1)
    }

    pub fn get_mut(&mut self, key: &[u8]) -> Option<&mut V> {
        self.pairs.get_mut(key).map(|pair| &mut pair.1)
    }

    /// Returns the value that it replaces.
    pub fn insert(&mut self, key: &[u8], value: V) -> Option<V> {
        let make = || Pair(Packed::from_items(&[key]), value.clone());
        let (pair, is_new) = self.pairs.get_or_insert_with(key, make);
        if is_new {
            self.key_bytes += pair.0.heap_bytes();
        }
        (!is_new).then(|| std::mem::replace(&mut pair.1, value))
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<V> {
        let Pair(key, value) = self.pairs.remove(key)?;
        self.key_bytes -= key.heap_bytes();
        Some(value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &V)> + Clone {
        self.pairs.iter().map(|pair| (pair.key(), &pair.1))
    }

    /// See [`Dict::random`].
    pub fn random(&self) -> Option<(&[u8], &V)> {
        self.pairs.random().map(|pair| (pair.key(), &pair.1))
    }

    /// See [`Dict::scan`].
    pub(crate) fn scan<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(&'a [u8], &'a V),
    ) -> u64 {
        self.pairs.scan(cursor, count, |pair| visit(pair.key(), &pair.1))
    }

    /// The table and the keys, without what the values point to.
    pub(crate) fn heap_bytes(&self) -> usize {
        self.pairs.overhead() + self.key_bytes
    }
}
