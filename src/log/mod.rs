//! The replication stream.

mod offset;

pub use offset::Offset;
