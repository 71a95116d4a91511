//! Snapshots without a fork, and loading them on every core.
//!
//! A snapshot is [`cut`] while all shards stand still. From then on each shard [`walk`]s its own
//! keys between rounds, and a write to a key that the walk has not reached records the old value
//! first. A background thread strings the shards' records together into one RDB file.
//!
//! A [`load`] builds new keyspaces beside the old ones, which keep serving until the new are whole.

mod feed;
mod load;
mod output;
mod progress;
mod record;
mod save;
mod sink;
#[cfg(test)]
mod tests;

pub(crate) use feed::Feed;
pub use load::{LoadError, Loaded, load};
pub(crate) use load::{Sample, survey};
pub use output::{Plan, Refusal, Saved};
pub use progress::Progress;
pub(crate) use record::{Pace, walk};
pub use save::save_at_once;
pub(crate) use save::{Saving, cut};
pub(crate) use sink::FileSink;
pub use sink::Sink;
