//! The server: cores, connections, links and the commands that need more than data.
//!
//! Each part keeps its state to itself, and uses only those above it:
//!
//! | part | owns |
//! | --- | --- |
//! | `process` | signals, the log file, limits, the supervisor |
//! | `policy` | the rules, the users, and the one function that admits a command |
//! | `conn` | a core's clients: their input, their output and their waits |
//! | `exec` | running commands locally, in rounds or under leases; transactions, scripts, eviction |
//! | `persist` | snapshots and the append-only log |
//! | `repl` | the sockets of links to replicas and to the upstream |
//! | `admin` | server commands, and `INFO` |
//! | `runtime` | the start, and each core's loop |
//!
//! A part tells a later one of something by an event, which `runtime` hands on. `tests/layers.rs`
//! fails on an import that runs the other way.

mod admin;
mod conn;
mod exec;
mod persist;
mod policy;
mod process;
mod repl;
mod runtime;

pub use admin::command_table;
pub use process::StartError;
pub use runtime::{export_aof, serve};
