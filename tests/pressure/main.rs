//! The promises under pressure: no needless eviction, limits that hold, and shards that act as one.

#[path = "../support/mod.rs"]
mod support;

mod clients;
mod eviction;
mod limits;
mod mixed;
mod shards;

use support::{Client, Server, Value, encode, wait_until};

const SHARDS: [usize; 2] = [1, 3];
const MB: u64 = 1 << 20;

/// What a server that holds nothing may have resident.
fn baseline(shards: usize) -> u64 {
    32 * MB + shards as u64 * 24 * MB
}

fn cache(shards: usize, maxmemory: u64) -> support::Builder {
    Server::headrace(shards).set("maxmemory", maxmemory).set("maxmemory-policy", "allkeys-lru")
}

#[track_caller]
fn set(client: &mut Client, key: &str, len: usize) {
    assert_eq!(client.call([b"SET", key.as_bytes(), &vec![b'v'; len]]), "OK");
}

/// Sets `keys` in one pipeline, and returns the replies.
fn set_all(client: &mut Client, keys: impl Iterator<Item = String>, len: usize) -> Vec<Value> {
    let commands: Vec<_> =
        keys.map(|key| vec!["SET".into(), key.into(), vec![b'v'; len]]).collect();
    client.try_pipeline(&commands).expect("a reply to each command")
}

fn pipeline_of(line: &str, count: usize) -> Vec<u8> {
    encode(support::words(line)).repeat(count)
}

#[track_caller]
fn wait_for_count(server: &Server, field: &str, count: i64) {
    wait_until(&format!("{field} is {count}"), || server.info().int(field) == count);
}

#[track_caller]
fn assert_peak_below(server: &Server, bytes: u64) {
    let peak = server.peak_resident_bytes();
    assert!(
        peak < bytes,
        "{server} had {} MB resident, of {} allowed, and used {}",
        peak / MB,
        bytes / MB,
        server.info().text("used_memory_peak_human")
    );
}
