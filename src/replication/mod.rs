//! Replication as state machines.
//!
//! They take bytes, events and the time, and return actions. None opens a socket, reads a clock
//! or draws a random number, so a simulation can drive the very code that the server runs.
//!
//! | machine | decides |
//! | --- | --- |
//! | [`Node`] | the role and the [`History`]: promotion, PSYNC, FAILOVER, the wipe guard |
//! | [`Upstream`] | a replica's link: handshake, full sync, ACKs, retries |
//! | [`Downstream`] | a link to one replica: what surrounds its snapshot and its stream |
//! | [`Tally`], [`Waiters`] | who has how much of the stream, and whose wait that ends |
//!
//! `docs/replication.md` describes the protocol.

mod acks;
mod downstream;
mod guard;
mod history;
mod id;
mod line;
mod node;
mod pace;
mod policy;
mod provenance;
mod replconf;
mod resume;
#[cfg(test)]
mod tests;
mod upstream;
mod vigil;

pub use acks::{Need, Tally, Waiters};
pub use downstream::{Downstream, LinkTimeout, Phase};
pub use guard::{Overlap, WipeRefusal};
pub use history::History;
pub use id::{Position, ReplicationId, parse_offset};
pub use line::{EndMark, Framing, printable};
pub use node::{
    Action, Admission, Candidate, FailoverError, FailoverRequest, IdSource, Node, SyncRefusal,
    SyncStats,
};
pub use pace::Pace;
pub use policy::{Credentials, Endpoint, Policy};
pub use provenance::Provenance;
pub use replconf::{
    Ack, Capabilities, Content, Introduction, Replconf, RequestError, SyncRequest, is_host,
};
pub use resume::{Backlog, FullSyncCounts, FullSyncReason, Offer};
pub use upstream::{Channel, LinkError, Stage, SyncProgress, Upstream, UpstreamAction};
pub use vigil::Vigil;
