//! The `Set` value.

#[derive(Clone, Debug, Default)]
pub struct Set(Vec<u8>);

impl Set {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
