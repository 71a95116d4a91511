//! Streams, held against real Redis and Valkey servers.

#[path = "../support/mod.rs"]
mod support;

mod blocking;
mod copies;
mod replies;
mod workload;
