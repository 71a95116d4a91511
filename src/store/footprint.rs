//! How much memory data takes.

use super::{Buffer, Entry, Table, ValueRef};
use crate::memory;

/// A table with more keys than this is measured by as many samples.
const SAMPLES: usize = 4096;

/// The bytes that are freed with an entry.
pub(crate) fn footprint(entry: &Entry) -> usize {
    let owned = match entry.value() {
        ValueRef::String(_) => entry.get().map_or(0, Buffer::heap_bytes),
        ValueRef::List(list) => list.heap_bytes(),
        ValueRef::Set(set) => set.heap_bytes(),
        ValueRef::SortedSet(set) => set.heap_bytes(),
        ValueRef::Hash(hash) => hash.heap_bytes(),
        ValueRef::Stream(stream) => stream.heap_bytes(),
    };
    memory::rounded(entry.size()) + owned
}

/// About the bytes that are freed with a table, in a time that does not grow with it.
pub(super) fn estimate(table: &Table) -> usize {
    let entries: usize = if table.len() <= SAMPLES {
        table.iter().map(footprint).sum()
    } else {
        let samples = (0..SAMPLES).filter_map(|_| table.random());
        samples.map(|place| footprint(&table[place])).sum::<usize>() / SAMPLES * table.len()
    };
    entries + table.overhead()
}
