//! The command table, and a file for each family of commands.
//!
//! A command is a plain function of a [`Context`], its arguments and a reply. It knows nothing of
//! shards: its [`Spec`] names its keys, and the engine sees to it that those are at hand.

// What commands are made of.
mod access;
pub mod arg;
pub(crate) mod blocking;
mod category;
mod compat;
mod context;
pub mod digest;
mod effects;
mod error;
pub(crate) mod eviction;
pub(crate) mod evictor;
mod growth;
pub mod help;
mod local_expiry;
pub(crate) mod long_double;
pub mod observe;
mod sample;
pub(crate) mod script;
mod shard;
mod spec;
mod spelling;
pub(crate) mod stats;
mod sweep;
pub mod syntax;
mod table;
#[cfg(test)]
pub(crate) mod testing;
pub(crate) mod tracking;
pub mod watch;

// The families.
mod bitfield;
mod bitmap;
mod connection;
mod counter;
mod database;
mod dump;
mod expiry;
mod geo;
mod hash;
mod hash_access;
mod hash_expiry;
mod hyperloglog;
mod keys;
mod lcs;
mod list;
mod lolwut;
mod migrate;
pub(crate) mod object;
pub(crate) mod pubsub;
mod set;
mod sort;
mod sorted_set;
mod standalone;
mod stream;
mod string;
mod substring;

pub(crate) use access::Expiry;
pub use blocking::Block;
pub(crate) use category::Categories;
pub use compat::CompatFlags;
pub use context::{Caller, ClientId, Context, Environment, Outcome};
pub(crate) use effects::{Atomic, Parcel, Piece, encode_select};
pub use effects::{Delivery, Effects};
pub use error::{Error, ErrorKind, Result};
pub(crate) use growth::Growth;
pub use shard::{Shard, Shards};
pub use spec::{Access, Flags, Group, Keys, Spec};
pub(crate) use spec::{
    Channels, Gather, INSPECTS_KEY, Positions, READS_KEY, ScriptBy, UPDATES_KEY, WRITES_KEY,
    WhileBusy,
};
pub use spelling::Floats;
pub use table::{Command, CommandId, Table};

const FAMILIES: &[(Group, &[Spec])] = &[
    (Group::Cluster, standalone::CLUSTER_COMMANDS),
    (Group::Generic, migrate::COMMANDS),
    (Group::Server, lolwut::COMMANDS),
    (Group::Server, standalone::MODULE_COMMANDS),
    (Group::Connection, connection::COMMANDS),
    (Group::Generic, dump::COMMANDS),
    (Group::Hash, hash::COMMANDS),
    (Group::Hash, hash_expiry::COMMANDS),
    (Group::Bitmap, bitfield::COMMANDS),
    (Group::Bitmap, bitmap::COMMANDS),
    (Group::HyperLogLog, hyperloglog::COMMANDS),
    (Group::List, list::COMMANDS),
    (Group::PubSub, pubsub::COMMANDS),
    (Group::SortedSet, sorted_set::COMMANDS),
    (Group::Geo, geo::COMMANDS),
    (Group::Generic, sort::COMMANDS),
    (Group::Server, connection::SERVER_COMMANDS),
    (Group::Set, set::COMMANDS),
    (Group::Generic, database::COMMANDS),
    (Group::Generic, expiry::COMMANDS),
    (Group::Generic, keys::COMMANDS),
    (Group::Generic, object::COMMANDS),
    (Group::Server, object::SERVER_COMMANDS),
    (Group::Server, database::SERVER_COMMANDS),
    (Group::Stream, stream::COMMANDS),
    (Group::String, counter::COMMANDS),
    (Group::String, lcs::COMMANDS),
    (Group::String, string::COMMANDS),
    (Group::String, substring::COMMANDS),
];
