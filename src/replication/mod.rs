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

pub(crate) use ack_spin::AckSpin;
pub use acks::{Need, Tally, Waiters};
pub use control_line::Framing;
pub(crate) use control_line::{EndMark, printable};
pub(crate) use downstream::Phase;
pub use downstream::{Downstream, LinkTimeout};
pub use flavor::PeerFlavor;
pub use guard::{Overlap, WipeRefusal};
pub use history::History;
pub(crate) use hub::Buffered;
pub use hub::{Due, Hub, HubAction, Standing};
pub(crate) use id::parse_offset;
pub use id::{Position, ReplicationId};
pub use links::{
    AckReceipt, Applicant, Connection, DiskRead, Link, LinkAction, Links, SnapshotPiece,
    SnapshotPlan, SnapshotSource, Sockets,
};
pub use marks::{Mark, Marks};
pub use node::{Action, Admission, Candidate, FailoverError, FailoverRequest, Node, SyncRefusal};
pub(crate) use pace::Pace;
pub use policy::{Endpoint, Policy, log_limits};
pub use provenance::Provenance;
pub use replconf::{Ack, Capabilities, Introduction, Replconf, RequestError, SyncRequest};
pub(crate) use replconf::{Content, is_host};
pub(crate) use resume::FullSyncCounts;
pub use resume::{Backlog, FullSyncReason, Offer};
pub(crate) use timeline::Timeline;
pub(crate) use upstream::Stage;
pub use upstream::{Channel, LinkError, SyncProgress, Upstream, UpstreamAction};
