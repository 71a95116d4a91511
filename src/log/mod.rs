//! The replication stream.

mod offset;

pub use offset::Offset;
pub struct Limits {
    pub memory: u64,
    pub disk: u64,
}
pub struct Writer(Offset);
pub struct Log;
impl Writer {
    pub fn end(&self) -> Offset {
        self.0
    }
    pub fn append(&mut self, b: &[u8]) {
        self.0.0 += b.len() as u64
    }
}
pub fn create(s: Offset, _: Limits) -> (Writer, Log) {
    (Writer(s), Log)
}
