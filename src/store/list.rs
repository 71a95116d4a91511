//! The `List` value.

use crate::config::Settings;

#[derive(Clone, Debug, Default)]
pub struct List(std::sync::Arc<Vec<Vec<u8>>>);

impl List {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.iter().map(Vec::len).sum()
    }

    pub fn push_back(&mut self, item: &[u8], _: &Settings) {
        std::sync::Arc::make_mut(&mut self.0).push(item.into());
    }

    pub fn for_each(&self, mut visit: impl FnMut(&[u8])) {
        self.0.iter().for_each(|item| visit(item));
    }
}
