//! The `Stream` value.

#[derive(Clone, Debug, Default)]
pub struct Stream(Vec<u8>);

impl Stream {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
