//! The parts of the server, each by itself. `cargo bench` runs all, and `cargo bench -- ring` some.

mod acks;
mod rdb;
mod resp;
mod ring;
mod rounds;
mod table;

use std::time::Duration;

use criterion::{Criterion, criterion_group, criterion_main};

const VALUE: [u8; 64] = [b'x'; 64];

/// A key as redis-benchmark makes them.
fn key(number: usize) -> Vec<u8> {
    format!("key:{number:012}").into()
}

/// So many `SET`s, as they are on the wire.
fn sets(count: usize) -> Vec<u8> {
    let mut wire = Vec::new();
    for number in 0..count {
        headrace::resp::encode_request(&mut wire, &[b"SET", &key(number)[..], &VALUE])
    }
    wire
}

criterion_group! {
    name = parts;
    config = Criterion::default().warm_up_time(Duration::from_millis(300)).measurement_time(Duration::from_secs(1)).sample_size(20);
    targets = resp::bench, table::bench, rounds::bench, ring::bench, acks::bench, rdb::bench
}
criterion_main!(parts);
