//! What the integration tests share: real server processes, a client, a faulty network and a
//! random workload. None of it uses the crate under test, so a fault there cannot hide itself.
//!
//! ```text
//! let primary = Server::headrace(4).start();
//! let link = Proxy::to(primary.port());
//! let replica = Server::valkey().replica_of(link.port()).start();
//! link.cut_after(Direction::ToClient, 1000);
//! Writer::new(seed()).write(&mut primary.client(), 500);
//! assert_converges(&primary, &replica);
//! ```

#![allow(dead_code, unused_imports, reason = "each test binary uses its own part of this module")]

mod certificates;
mod client;
mod peers;
mod port;
mod process;
mod proxy;
mod server;
mod value;
mod wait;
mod writer;

pub use certificates::Certificates;
pub use client::{Client, Info, encode, words};
pub use peers::{peers_dir, redis8_server, valkey_server};
pub use port::Port;
pub use process::Process;
pub use proxy::{Direction, Proxy};
pub use server::{Builder, HEADRACE, Make, Server};
pub use value::Value;
pub use wait::{PATIENCE, assert_converges, assert_same_data, wait_for, wait_for_sync, wait_until};
pub use writer::{BackgroundWriter, Writer, seed};

/// The number in the environment variable `name`, for tests that can be asked to run longer.
pub fn env_number(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a number, not {text:?}")))
}
