//! Names in the order in which they expire.

use std::sync::Arc;

use super::{Keyed, Map, Packed};

const MAX_CHUNK: usize = 256;

type Deadline = (i64, Packed);

/// A sorted set of `(time, name)` in copy-on-write chunks, none of which is empty.
#[derive(Clone, Debug, Default)]
pub(super) struct Deadlines {
    chunks: Vec<Arc<Vec<Deadline>>>,
    name_bytes: usize,
}

impl Deadlines {
    /// Moves `name` from its `old` time, where it must be, to a `new` one.
    pub(super) fn update(&mut self, name: &[u8], old: Option<i64>, new: Option<i64>) {
        if old == new {
            return;
        }
        if let Some(time) = old {
            self.remove(time, name);
        }
        if let Some(time) = new {
            self.insert(time, name);
        }
    }

    #[inline]
    pub(crate) fn earliest(&self) -> Option<i64> {
        self.chunks.first().map(|chunk| chunk[0].0)
    }

    /// The names whose time has passed, earliest first.
    pub(super) fn due(&self, now: i64) -> impl Iterator<Item = &[u8]> {
        let all = self.chunks.iter().flat_map(|chunk| chunk.iter());
        all.take_while(move |(time, _)| now > *time).map(|(_, name)| name.key())
    }

    pub(crate) fn count_due(&self, now: i64) -> usize {
        let counts = self.chunks.iter().map(|chunk| chunk.partition_point(|(time, _)| now > *time));
        counts.take_while(|&count| count > 0).sum()
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        let slots: usize = self.chunks.iter().map(|chunk| chunk.capacity()).sum();
        slots * size_of::<Deadline>() + self.name_bytes
    }

    /// The chunk and the index at which a deadline is or belongs.
    fn locate(&self, time: i64, name: &[u8]) -> (usize, usize) {
        let is_before = |it: &Deadline| it.0 < time || (it.0 == time && it.1.key() < name);
        let all_but_last = &self.chunks[..self.chunks.len() - 1];
        let chunk = all_but_last.partition_point(|chunk| chunk.last().is_some_and(is_before));
        (chunk, self.chunks[chunk].partition_point(is_before))
    }

    fn insert(&mut self, time: i64, name: &[u8]) {
        let deadline = (time, Packed::from_items(&[name]));
        self.name_bytes += deadline.1.heap_bytes();
        if self.chunks.is_empty() {
            self.chunks = vec![Arc::new(vec![deadline])];
            return;
        }
        let (number, index) = self.locate(time, name);
        let chunk = Arc::make_mut(&mut self.chunks[number]);
        chunk.insert(index, deadline);
        if chunk.len() == MAX_CHUNK {
            let upper = chunk.split_off(MAX_CHUNK / 2);
            chunk.shrink_to_fit();
            self.chunks.insert(number + 1, Arc::new(upper));
        }
    }

    fn remove(&mut self, time: i64, name: &[u8]) {
        let (number, index) = self.locate(time, name);
        let chunk = Arc::make_mut(&mut self.chunks[number]);
        let (_, removed) = chunk.remove(index);
        debug_assert_eq!(removed.key(), name);
        self.name_bytes -= removed.heap_bytes();
        if chunk.is_empty() {
            self.chunks.remove(number);
        } else if chunk.len() < chunk.capacity() / 4 {
            chunk.shrink_to_fit();
        }
    }
}

/// Keys of one database, each with a time at which it needs attention.
#[derive(Debug, Default)]
pub(crate) struct Timetable {
    times: Map<i64>,
    order: Deadlines,
}

impl Timetable {
    #[cfg(test)]
    pub(crate) fn len(&self) -> usize {
        self.times.len()
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.times.is_empty()
    }

    /// Gives `key` a time, or takes it off.
    #[inline]
    pub(crate) fn update(&mut self, key: &[u8], time: Option<i64>) {
        let old = match time {
            Some(time) => self.times.insert(key, time),
            None if self.is_empty() => return,
            None => self.times.remove(key),
        };
        self.order.update(key, old, time);
    }

    /// The key whose time passed first.
    pub(crate) fn most_overdue(&self, now: i64) -> Option<&[u8]> {
        self.order.due(now).next()
    }

    /// Takes that key off, and gives its time too.
    pub(crate) fn take_overdue(&mut self, now: i64) -> Option<(Vec<u8>, i64)> {
        let key = self.most_overdue(now)?.to_vec();
        let time = self.order.earliest()?;
        self.update(&key, None);
        Some((key, time))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn keys_fall_due_in_order() {
        let rng = &mut fastrand::Rng::with_seed(1);
        let mut index = Timetable::default();
        let mut model = BTreeMap::new();
        for setting in [90, 50, 10, 0, 0] {
            for _ in 0..10_000 {
                let key = rng.u16(..1500).to_be_bytes();
                let time = (rng.u32(..100) < setting).then(|| rng.i64(..50));
                index.update(&key, time);
                match time {
                    Some(time) => model.insert(key, time),
                    None => model.remove(&key),
                };
            }
            let mut due: Vec<_> = model.iter().filter(|(_, time)| **time < 40).collect();
            due.sort_by_key(|(_, time)| **time);
            assert!(index.order.due(40).eq(due.into_iter().map(|(key, _)| key)));
            assert_eq!(index.len(), model.len());
        }
        assert_eq!((index.order.earliest(), index.order.heap_bytes()), (None, 0));
    }
}
