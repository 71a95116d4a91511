//! The `SortedSet` value.

use crate::config::Settings;

#[derive(Clone, Debug, Default)]
pub struct SortedSet(std::sync::Arc<std::collections::BTreeMap<Vec<u8>, f64>>);

impl SortedSet {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.keys().map(Vec::len).sum()
    }

    pub fn insert(&mut self, member: &[u8], score: f64, _: &Settings) -> bool {
        std::sync::Arc::make_mut(&mut self.0).insert(member.into(), score).is_none()
    }

    pub fn for_each(&self, mut visit: impl FnMut(&[u8], f64)) {
        self.0.iter().for_each(|(member, score)| visit(member, *score));
    }
}
