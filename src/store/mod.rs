//! One shard's tables and value types.

pub mod dict;
pub mod map;
pub mod packed;
pub mod thin;

pub use dict::{Dict, Keyed};
pub use map::Map;
pub use packed::Packed;
pub use thin::{Compact, Form};
