//! The `Stream` value: entries in ID order, and the consumer groups that read them.
//!
//! A clone shares every chunk of entries and every group until one side changes it.

mod chunk;
mod entries;
mod group;
mod id;
mod tree;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use chunk::{Chunk, EntryRef};
pub(crate) use entries::{Entries, Keep};
pub(crate) use group::Consumer;
pub use group::{Group, Pending};
pub use id::{Id, IdText};
pub use tree::Tree;

/// Unlike other collections, it stays when it is empty.
#[derive(Clone, Debug, Default)]
pub struct Stream(Box<Parts>);

#[derive(Clone, Debug, Default)]
struct Parts {
    entries: Entries,
    groups: BTreeMap<Box<[u8]>, Arc<Group>>,
}

impl Stream {
    pub fn len(&self) -> usize {
        self.entries().len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        let groups = self.groups().map(|(name, group)| name.len() + group.heap_bytes());
        size_of::<Parts>() + self.entries().heap_bytes() + groups.sum::<usize>()
    }

    pub fn for_each(&self, visit: impl FnMut(EntryRef<'_>)) {
        self.entries().ascending_from(Id::ZERO).for_each(visit);
    }

    pub(crate) fn entries(&self) -> &Entries {
        &self.0.entries
    }

    pub(crate) fn entries_mut(&mut self) -> &mut Entries {
        &mut self.0.entries
    }

    /// In the order of their names.
    pub(crate) fn groups(&self) -> impl ExactSizeIterator<Item = (&[u8], &Group)> {
        self.0.groups.iter().map(|(name, group)| (&**name, &**group))
    }

    pub fn group(&self, name: &[u8]) -> Option<&Group> {
        self.0.groups.get(name).map(|group| &**group)
    }

    /// A group to be changed, and the entries that it reads.
    pub(crate) fn group_mut(&mut self, name: &[u8]) -> Option<(&mut Group, &Entries)> {
        let Parts { entries, groups } = &mut *self.0;
        Some((Arc::make_mut(groups.get_mut(name)?), entries))
    }

    /// Those of all groups, in the order of both their names.
    pub(crate) fn consumers_mut(&mut self) -> impl Iterator<Item = &mut Consumer> {
        self.0.groups.values_mut().flat_map(|group| Arc::make_mut(group).consumers_mut())
    }

    /// Returns false, and changes nothing, if the name is taken.
    pub(crate) fn add_group(&mut self, name: &[u8], group: Group) -> bool {
        self.group(name).is_none() && self.0.groups.insert(name.into(), Arc::new(group)).is_none()
    }

    pub(crate) fn remove_group(&mut self, name: &[u8]) -> Option<Arc<Group>> {
        self.0.groups.remove(name)
    }
}
