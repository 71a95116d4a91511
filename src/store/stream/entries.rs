//! A stream's entries, and what it remembers of those that are gone.

use std::sync::Arc;

use super::{Chunk, EntryRef, Id, Tree};
use crate::config::Settings;

/// A seek reads through one chunk, so no setting makes them larger than this.
const MAX_CHUNK_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, Default)]
pub(crate) struct Entries {
    /// By their bases. None is empty.
    chunks: Tree<Arc<Chunk>>,
    len: usize,
    /// The next entry's ID must be greater. No entry's is.
    pub last_id: Id,
    /// The greatest ID that was deleted by name. Trimming does not count.
    pub max_deleted_id: Id,
    /// How many entries there have ever been.
    pub added: u64,
}

/// Which entries a trim keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Keep {
    Newest(usize),
    From(Id),
}

impl Entries {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(crate) fn chunks(&self) -> &Tree<Arc<Chunk>> {
        &self.chunks
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.chunks.heap_bytes() + self.chunks.iter().map(|it| it.1.heap_bytes()).sum::<usize>()
    }

    pub(crate) fn first(&self) -> Option<EntryRef<'_>> {
        self.chunks.first()?.1.iter().next()
    }

    pub(crate) fn last(&self) -> Option<EntryRef<'_>> {
        self.chunks.last()?.1.iter().last()
    }

    /// Zero if there is no entry.
    pub(crate) fn first_id(&self) -> Id {
        self.first().map_or(Id::ZERO, |entry| entry.id)
    }

    pub(crate) fn get(&self, id: Id) -> Option<EntryRef<'_>> {
        let (_, chunk) = self.chunks.descending_from(id).next()?;
        chunk.iter().find(|entry| entry.id >= id).filter(|entry| entry.id == id)
    }

    pub(crate) fn ascending_from(&self, id: Id) -> impl Iterator<Item = EntryRef<'_>> {
        let base = self.chunks.descending_from(id).next().map_or(id, |(base, _)| base);
        let entries = self.chunks.ascending_from(base).flat_map(|(_, chunk)| chunk.iter());
        entries.skip_while(move |entry| entry.id < id)
    }

    pub(crate) fn descending_from(&self, id: Id) -> impl Iterator<Item = EntryRef<'_>> {
        self.chunks.descending_from(id).flat_map(move |(_, chunk)| {
            let mut entries = Vec::with_capacity(chunk.len());
            entries.extend(chunk.iter().take_while(|entry| entry.id <= id));
            entries.into_iter().rev()
        })
    }

    /// The entries with greater IDs. For a reader that has seen them all, it does not seek.
    pub(crate) fn after(&self, id: Id) -> impl Iterator<Item = EntryRef<'_>> {
        let start = id.next().filter(|_| id < self.last_id);
        start.map(|start| self.ascending_from(start)).into_iter().flatten()
    }

    /// Adds an entry of alternating names and values. `id` must be greater than `last_id`.
    pub(crate) fn append(&mut self, id: Id, fields: &[&[u8]], settings: &Settings) {
        debug_assert!(id > self.last_id && fields.len() >= 2);
        self.last_id = id;
        self.len += 1;
        self.added = self.added.wrapping_add(1);
        let names = fields.iter().copied().step_by(2);
        let values = fields[1..].iter().step_by(2);
        if let Some(chunk) = self.chunks.last_mut() {
            if !has_room(chunk, fields, settings) {
                // A full chunk may hold a huge entry, so a shared one is not copied for this.
                if let Some(chunk) = Arc::get_mut(chunk) {
                    chunk.seal();
                }
            } else if chunk.names().eq(names.clone()) {
                return Arc::make_mut(chunk).push_values(id, values);
            } else {
                return Arc::make_mut(chunk).push_fields(id, fields.iter());
            }
        }
        let mut chunk = Chunk::new(id, names);
        chunk.push_values(id, values);
        self.chunks.insert(id, Arc::new(chunk));
    }

    /// Adds a chunk from a snapshot. It must have entries, and a base greater than `last_id`.
    pub(crate) fn append_chunk(&mut self, mut chunk: Chunk) {
        debug_assert!(chunk.base() > self.last_id && !chunk.is_empty());
        self.last_id = chunk.iter().last().map_or(self.last_id, |entry| entry.id);
        self.len += chunk.len();
        self.added += chunk.len() as u64;
        chunk.seal();
        self.chunks.insert(chunk.base(), Arc::new(chunk));
    }

    /// Returns whether the entry was there.
    pub(crate) fn remove(&mut self, id: Id) -> bool {
        let Some((base, chunk)) = self.chunks.descending_from(id).next() else { return false };
        if !chunk.iter().any(|entry| entry.id == id) {
            return false;
        }
        // A huge entry has a chunk to itself, which is then never copied.
        if chunk.len() == 1 {
            self.chunks.remove(base);
        } else if let Some(chunk) = self.chunks.get_mut(base) {
            Arc::make_mut(chunk).remove(id);
        }
        self.len -= 1;
        self.max_deleted_id = self.max_deleted_id.max(id);
        true
    }

    /// Removes all that is not to be kept, and returns how many entries that was.
    pub(crate) fn trim(&mut self, keep: Keep) -> usize {
        let in_chunks = self.trim_chunks(keep, usize::MAX);
        let Some((base, chunk)) = self.chunks.first() else { return in_chunks };
        let rest = match keep {
            Keep::Newest(count) => self.len.saturating_sub(count),
            Keep::From(id) => chunk.iter().take_while(|entry| entry.id < id).count(),
        };
        if rest > 0
            && let Some(chunk) = self.chunks.get_mut(base)
        {
            Arc::make_mut(chunk).remove_first(rest);
            self.len -= rest;
        }
        in_chunks + rest
    }

    /// Like [`Entries::trim`], but removes only whole chunks, and at most `limit` entries.
    pub(crate) fn trim_chunks(&mut self, keep: Keep, limit: usize) -> usize {
        let mut removed = 0;
        while let Some((base, chunk)) = self.chunks.first() {
            let unwanted = match keep {
                Keep::Newest(count) => self.len - chunk.len() >= count,
                Keep::From(id) => chunk.iter().all(|entry| entry.id < id),
            };
            if !unwanted || removed + chunk.len() > limit {
                break;
            }
            removed += chunk.len();
            self.len -= chunk.len();
            self.chunks.remove(base);
        }
        removed
    }

    /// Whether an entry from `id` on may have been deleted from among those that are left.
    pub(crate) fn has_gap_from(&self, id: Id) -> bool {
        self.max_deleted_id >= id && self.has_gap()
    }

    fn has_gap(&self) -> bool {
        self.max_deleted_id != Id::ZERO
            && self.first().is_some_and(|first| first.id <= self.max_deleted_id)
    }

    /// How many entries were ever added up to `id`, where that follows from the counters.
    pub(crate) fn added_up_to(&self, id: Id) -> Option<u64> {
        if self.added == 0 || id == self.last_id || self.is_empty() && id < self.last_id {
            return Some(self.added);
        }
        let first = self.first_id();
        let before_first = self.added.wrapping_sub(self.len as u64);
        (id <= first && !self.has_gap()).then(|| before_first.wrapping_add((id == first).into()))
    }
}

fn has_room(chunk: &Chunk, fields: &[&[u8]], settings: &Settings) -> bool {
    let max_bytes = match settings.stream_node_max_bytes {
        0 => MAX_CHUNK_BYTES,
        bytes => MAX_CHUNK_BYTES.min(bytes),
    };
    let max_entries = settings.stream_node_max_entries;
    (max_entries == 0 || chunk.appended() < max_entries)
        && chunk.size() + fields.iter().map(|string| string.len()).sum::<usize>() < max_bytes
}

#[test]
fn it_behaves_like_a_sorted_vector_and_clones_stay_as_they_were() {
    type Row = (Id, Vec<Vec<u8>>);
    fn row(entry: EntryRef<'_>) -> Row {
        assert_eq!(entry.fields().len(), entry.fields().count());
        (entry.id, entry.fields().flat_map(|(name, value)| [name.into(), value.into()]).collect())
    }
    let settings = Settings { stream_node_max_entries: 5, ..Settings::default() };
    for seed in 0..10 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut entries = Entries::default();
        let mut model = Vec::<Row>::new();
        let mut clones = Vec::new();
        for step in 1..1000 {
            let id = Id::new(rng.u64(..=step) * 100, 0);
            match rng.u32(..40) {
                0 => {
                    let kept = model.len().saturating_sub(rng.usize(..12));
                    assert_eq!(
                        entries.trim(Keep::Newest(kept)),
                        model.drain(..model.len() - kept).len()
                    );
                }
                1 => {
                    let id = Id::new(id.millis / 2, 0);
                    let older = model.partition_point(|it| it.0 < id);
                    assert_eq!(entries.trim(Keep::From(id)), model.drain(..older).len());
                }
                2 => clones.push((entries.clone(), model.clone())),
                3..15 => {
                    let at = model.binary_search_by_key(&id, |it| it.0);
                    assert_eq!(entries.remove(id), at.map(|at| model.remove(at)).is_ok());
                }
                _ => {
                    let value = vec![step as u8; rng.usize(..300)];
                    let fields = &[b"a", &value[..], b"b", b""][..if rng.bool() { 2 } else { 4 }];
                    entries.append(Id::new(step * 100, 0), fields, &settings);
                    model.push((entries.last_id, fields.iter().map(|it| it.to_vec()).collect()));
                }
            }
            let up = model.iter().filter(|it| it.0 >= id);
            let down = model.iter().rfind(|it| it.0 <= id);
            assert!(
                entries.ascending_from(id).map(row).take(7).eq(up.take(7).cloned()),
                "seed {seed}"
            );
            assert_eq!(entries.descending_from(id).next().map(row).as_ref(), down, "seed {seed}");
            assert_eq!(entries.len(), model.len(), "seed {seed}");
        }
        for (entries, model) in clones {
            assert!(
                entries.descending_from(Id::MAX).map(row).eq(model.into_iter().rev()),
                "seed {seed}"
            );
        }
    }
}
