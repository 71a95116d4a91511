//! Replication as state machines.
//!
//! They take bytes, events and the time, and return actions. None opens a socket, reads a clock
//! or draws a random number, so a simulation can drive the very code that the server runs.
//!
//! | machine | decides |
//! | --- | --- |
//! | [`Hub`] | what follows from the node's decisions for its links, and what is due when |
//! | [`Node`] | the role and the [`History`]: promotion, PSYNC, FAILOVER, the wipe guard |
//! | [`Upstream`] | a replica's link: handshake, full sync, ACKs, retries |
//! | [`Links`] | the links to replicas: what each is sent, when it ends, and what it has acknowledged |
//! | [`Downstream`] | a link to one replica: what surrounds its snapshot and its stream |
//! | [`Tally`], [`Waiters`] | who has how much of the stream, and whose wait that ends |
//!
//! `docs/replication.md` describes the protocol.

mod ack_spin;
mod acks;
mod control_line;
mod downstream;
mod flavor;
mod guard;
mod history;
mod hub;
mod id;
mod links;
mod marks;
mod node;
mod pace;
mod policy;
mod provenance;
mod replconf;
mod resume;
#[cfg(test)]
mod tests;
mod timeline;
mod upstream;

pub use ack_spin::AckSpin;
pub use acks::{Need, Tally, Waiters};
pub use control_line::{EndMark, Framing, printable};
pub use downstream::{Downstream, LinkTimeout, Phase};
pub use flavor::PeerFlavor;
pub use guard::{Overlap, WipeRefusal};
pub use history::History;
pub use hub::{Buffered, Due, Hub, HubAction, Standing};
pub use id::{Position, ReplicationId, parse_offset};
pub use links::{
    AckReceipt, Applicant, Connection, DiskRead, Link, LinkAction, Links, SnapshotPiece,
    SnapshotPlan, SnapshotSource, Sockets,
};
pub use marks::{Mark, Marks};
pub use node::{
    Action, Admission, Candidate, FailoverError, FailoverRequest, IdSource, Node, SyncRefusal,
    SyncStats,
};
pub use pace::Pace;
pub use policy::{Credentials, Endpoint, Policy, log_limits};
pub use provenance::Provenance;
pub use replconf::{
    Ack, Capabilities, Content, Introduction, Replconf, RequestError, SyncRequest, is_host,
};
pub use resume::{Backlog, FullSyncCounts, FullSyncReason, Offer};
pub use timeline::Timeline;
pub use upstream::{Channel, LinkError, Stage, SyncProgress, Upstream, UpstreamAction};
