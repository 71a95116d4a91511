//! One shard's tables and value types.

// Keys and where they live.
pub(crate) mod background;
pub(crate) mod defrag;
mod entry;
mod footprint;
mod key;
mod keyspace;
pub mod memory;
pub(crate) mod prefault;
pub(crate) mod purge;
pub(crate) mod reclaim;
mod table;
mod value;

// What values are built from.
pub(crate) mod deadlines;
pub(crate) mod dict;
pub(crate) mod loans;
mod map;
pub mod packed;
mod string;
pub mod text;
pub(crate) mod thin;

// The value types.
pub mod hash;
pub(crate) mod hyperloglog;
pub mod list;
pub mod set;
pub(crate) mod sorted_set;
pub mod stream;

pub(crate) use deadlines::Timetable;
pub(crate) use dict::{Dict, Keyed};
pub use entry::Entry;
pub(crate) use footprint::footprint;
pub use hash::{Field, Hash};
pub use key::{DbIndex, Key, KeyHash, ShardId, ShardSet};
pub use keyspace::Keyspace;
pub(crate) use keyspace::Recorder;
pub use list::List;
pub(crate) use loans::Loan;
pub use map::Map;
pub(crate) use packed::Packed;
pub use set::Set;
pub use sorted_set::SortedSet;
pub use stream::Stream;
pub use string::Buffer;
pub(crate) use string::FrozenString;
pub(crate) use table::Cursor;
pub use table::{Place, Table};
pub use text::Text;
pub(crate) use thin::{Compact, Form};
pub use value::{Kind, Payload, Value, ValueRef};
