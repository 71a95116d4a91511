//! Headrace: a Redis-compatible server with one shard per core.
//!
//! Each module uses only those above it:
//!
//! | module | its one job |
//! | --- | --- |
//! | [`memory`] | how much memory is in use, and what counts towards `maxmemory` |
//! | [`config`] | settings, each declared once: name, type, default, help |
//! | [`resp`] | the wire protocol |
//! | [`store`] | one shard's tables and value types |
//! | [`disk`] | files, and the threads that wait for them |
//! | [`rdb`] | the snapshot format |
//! | [`command`] | the command table; a file per family |
//! | [`log`] | the replication stream: a ring and its disk tier |
//! | [`replication`] | state machines without sockets or clocks |
//! | [`gate`] | replies that wait until their writes are safe |
//! | [`engine`] | rounds, tickets, shard leases, snapshot cuts |
//! | [`net`] | the socket ring, TLS |
//! | [`server`] | cores, connections, links and server commands |
//! | [`topology`] | a client that draws a replication tree |
//!
//! `docs/architecture.md` explains how they fit together. The library exists for the `headrace`
//! binary and its tests and benchmarks; the supported interface is the server's.

pub mod command;
pub mod config;
pub mod disk;
pub mod engine;
pub mod gate;
pub mod log;
pub mod memory;
pub mod net;
pub mod rdb;
pub mod replication;
pub mod resp;
pub mod server;
pub mod store;
pub mod topology;

pub use store::memory::Allocator;

#[cfg(test)]
#[global_allocator]
static ALLOCATOR: Allocator = Allocator;
