//! The `Hash` value.

#[derive(Clone, Debug, Default)]
pub struct Hash(Vec<u8>);

impl Hash {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
