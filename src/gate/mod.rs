//! Keeping replies back until the writes that they reveal are safe.
//!
//! | file | its job |
//! | --- | --- |
//! | `safe` | how much of the stream is on disk and on replicas, for all cores |
//! | `held` | one client's held replies |
//! | `queue` | one core's clients with held replies, in the order of their release |
//! | `gaps` | a reply of `WAIT` or `MINREPLICAS`, whose figures are not known yet |
//! | `waiters` | one core's clients that wait for those figures |
//!
//! Nothing here opens a socket or reads a clock, so the simulation drives it as the server does.
//! A client is whatever key `K` the caller chooses, and times are Unix milliseconds.

mod gaps;
mod held;
mod queue;
mod safe;
mod waiters;

pub use gaps::{AckWait, Figure, Gap};
pub use held::{Failure, HeldReplies};
pub use queue::{Gate, Moment, Promises};
pub use safe::{AckBoard, Requirement, SafeOffsets};
pub use waiters::{AckWaiters, Enlisted};
