//! One shard's tables and value types.

// Keys and where they live.
pub mod background;
pub mod defrag;
mod entry;
mod footprint;
mod key;
mod keyspace;
pub mod memory;
pub mod prefault;
pub mod purge;
pub mod reclaim;
mod table;
mod value;

// What values are built from.
pub mod deadlines;
pub mod dict;
pub mod loans;
mod map;
pub mod packed;
mod string;
pub mod text;
pub mod thin;

// The value types.
pub mod hash;
pub mod hyperloglog;
pub mod list;
pub mod set;
pub mod sorted_set;
pub mod stream;

pub use deadlines::Timetable;
pub use dict::{Dict, Keyed};
pub use entry::Entry;
pub use footprint::footprint;
pub use hash::{Field, Hash};
pub use key::{DbIndex, Key, KeyHash, ShardId, ShardSet};
pub use keyspace::{Keyspace, Recorder};
pub use list::List;
pub use loans::Loan;
pub use map::Map;
pub use packed::Packed;
pub use set::Set;
pub use sorted_set::SortedSet;
pub use stream::Stream;
pub use string::{Buffer, FrozenString};
pub use table::{Cursor, Place, Table};
pub use text::Text;
pub use thin::{Compact, Form};
pub use value::{Kind, Payload, Value, ValueRef};
