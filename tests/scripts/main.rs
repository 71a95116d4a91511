//! Lua scripts and functions, against real processes.

mod admission;
mod cache;
mod conformance;
mod functions;
mod limits;
mod replication;
mod server;
#[path = "../support/mod.rs"]
mod support;

use support::{Client, Make, Value};

const SHARD_COUNTS: [usize; 2] = [1, 4];
const HEADRACE: [Make; 2] = [Make::Headrace { shards: 1 }, Make::Headrace { shards: 3 }];

fn eval(client: &mut Client, script: &str) -> Value {
    client.call(["EVAL", script, "0"])
}

#[track_caller]
fn assert_fails(reply: Value, part: &str) {
    assert!(
        matches!(&reply, Value::Error(text) if text.contains(part)),
        "{reply:?} lacks {part:?}"
    );
}
