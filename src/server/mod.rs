//! The wiring: cores, connections, links and the commands that need more than data.
//!
//! Each [`Core`] is one thread with one event loop. A request travels like this:
//!
//! | file | step |
//! | --- | --- |
//! | `core` | bytes arrive, and their client becomes ready |
//! | `batch` | they are parsed, and their commands and keys looked up |
//! | `admission` | the [`Rules`] say whether each command may run |
//! | `spread` | with several shards, commands join a round and come back answered; or else |
//! | `holds`, `inline` | the core takes hold of the shards and runs them itself |
//! | `output` | replies leave, once what they reveal is safe |

mod access;
mod admission;
mod batch;
mod client;
mod commands;
mod connections;
mod core;
mod defrag;
pub mod eviction;
mod holds;
mod hooks;
mod inline;
mod journal;
mod listen;
mod logging;
mod meter;
mod modes;
mod open_files;
mod output;
mod process;
mod replication;
pub mod rules;
mod scripting;
mod shared;
mod signals;
mod snapshot;
mod spread;
mod start;
mod tls;
mod upstream;
mod waiting;
mod withheld;

pub use self::core::Core;
pub use commands::Registry;
pub use rules::Rules;
pub use start::{StartError, export_aof, serve};
