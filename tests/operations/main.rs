//! Seeing what the server does: `CLIENT`, `INFO`, `SLOWLOG`, `MONITOR`, Pub/Sub and operators' tools.

mod clients;
mod errors;
mod info;
mod latency;
mod monitor;
mod pubsub;
mod replicas;
#[path = "../support/mod.rs"]
mod support;
mod tools;
mod topology;
mod tracking;

use support::{Builder, Client, Server, wait_until};

fn start(server: Builder) -> Server {
    server.set("enable-debug-command", "yes").set("repl-diskless-sync-delay", 0).start()
}

/// Runs `test` with one shard and with four.
fn on_headrace(test: impl Fn(&Server)) {
    for shards in [1, 4] {
        println!("with {shards} shard(s)");
        test(&start(Server::headrace(shards)));
    }
}

/// The same after Valkey, which shows that the test expects the right things.
fn on_all(test: impl Fn(&Server)) {
    println!("with Valkey");
    test(&start(Server::valkey()));
    on_headrace(test);
}

/// Enough clients that each of four cores has one.
fn crowd(server: &Server) -> [Client; 4] {
    std::array::from_fn(|_| {
        let mut client = server.client();
        assert_eq!(client.run("PING"), "PONG");
        client
    })
}

fn wait_for_field(client: &mut Client, field: &str, value: i64) {
    wait_until(&format!("{field} is {value}"), || client.info().int(field) == value);
}

/// Nothing has been sent to the client unasked, by any command that has been answered so far.
#[track_caller]
fn assert_quiet(client: &mut Client) {
    assert_eq!(client.run("DBSIZE").as_items(), None);
    assert_eq!(client.run("ECHO quiet"), "quiet");
}
