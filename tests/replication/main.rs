//! Replication and failover between real Headrace, Redis, Valkey and Sentinel processes.

mod chains;
mod corruption;
mod declarations;
mod dialects;
mod failover;
mod game;
mod halting;
mod local_writes;
mod migration;
mod replicas;
mod restarts;
mod resuming;
mod sentinel;
mod settings;
#[path = "../support/mod.rs"]
mod support;
mod tools;
mod transactions;
mod wipe_guard;
mod wire;

use support::{Builder, Make, Server, Writer, assert_converges, seed, wait_for_sync, wait_until};

const ONE_SHARD: Make = Make::Headrace { shards: 1 };
const SHARDED: Make = Make::Headrace { shards: 3 };

/// A server that puts no PING in its stream for as long as a test runs, so that offsets stand still.
fn quiet(make: Make) -> Builder {
    Server::of(make).set("repl-ping-replica-period", 3600)
}

/// Runs the cases side by side, since each spends most of its time waiting.
fn for_each<T: Send>(cases: impl IntoIterator<Item = T>, test: impl Fn(T) + Sync) {
    std::thread::scope(|scope| cases.into_iter().for_each(|case| _ = scope.spawn(|| test(case))));
}

/// Starts a replica of `upstream`, and waits until it is streaming.
#[track_caller]
fn attach(replica: Builder, upstream: &Server) -> Server {
    attach_via(replica, upstream.port(), upstream)
}

#[track_caller]
fn attach_via(replica: Builder, port: u16, upstream: &Server) -> Server {
    let replica = replica.replica_of(port).start();
    wait_for_sync(upstream, &replica);
    replica
}

#[track_caller]
fn write_some(primary: &Server) {
    Writer::new(seed()).write(&mut primary.client(), 100);
}

/// Writes, and checks that all of `replicas` end up with the same data.
#[track_caller]
fn assert_followed(primary: &Server, replicas: &[&Server]) {
    write_some(primary);
    for replica in replicas.iter() {
        assert_converges(primary, replica);
    }
}

#[track_caller]
fn number(server: &Server, field: &str) -> i64 {
    server.info().int(field)
}

#[track_caller]
fn text(server: &Server, field: &str) -> String {
    server.info().text(field).to_owned()
}

/// How many full syncs `server` has served since it started.
#[track_caller]
fn full_syncs(server: &Server) -> i64 {
    number(server, "sync_full")
}

#[track_caller]
fn wait_for_info(server: &Server, field: &str, value: &str) {
    wait_until(&format!("{server} shows {field}:{value}"), || {
        server.info().get(field) == Some(value)
    });
}

/// Returns once a timer of `millis` has run out on the primary.
fn let_expire(primary: &Server, millis: u64) {
    primary.ok(format!("SET timer 1 PX {millis}"));
    wait_until("the timer has expired", || primary.run("EXISTS timer") == 0);
}
