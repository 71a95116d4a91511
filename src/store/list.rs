//! The `List` value.

#[derive(Clone, Debug, Default)]
pub struct List(Vec<u8>);

impl List {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
