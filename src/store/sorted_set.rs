//! The `SortedSet` value.

#[derive(Clone, Debug, Default)]
pub struct SortedSet(Vec<u8>);

impl SortedSet {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
