//! Replication as state machines.

mod history;
mod id;

pub use history::History;
pub use id::{Position, ReplicationId, parse_offset};
