//! The snapshot format: Redis's RDB, as far as version 12, and Valkey's version 80.
//!
//! ```text
//! file:    magic and version | item ... | 0xFF | CRC-64
//! item:    an opcode and its operands, or a record
//! record:  [expiry] [idle time or frequency] type | key | value
//! ```
//!
//! Reading has two steps, so that one thread can deal records out to many. A [`Framer`] finds where
//! each record ends without decoding it, and a [`Decoder`] turns a record into an entry. Writing
//! uses only the plain encodings, which every server since Redis 7.0 reads.

mod checksum;
mod decode;
mod encode;
mod error;
mod format;
mod frame;
mod frozen;
mod legacy;
pub mod listpack;
mod lzf;
pub mod payload;
mod reader;
mod stream;
mod writer;

pub use checksum::Checksum;
pub(crate) use decode::Decoder;
pub use error::{Cause, Error, Result};
pub(crate) use format::Dialect;
pub use format::{Usage, Version};
pub use frame::{Framer, Item, Record};
pub use reader::Reader;
pub use writer::Writer;
