//! What a reply promises: `WAIT`, `WAITAOF`, `MINREPLICAS`, `min-replicas-to-write` and
//! `sync-replicas`, with real replicas and real Sentinels.

#[path = "../support/mod.rs"]
mod support;

mod acks;
mod failovers;
mod gate;
mod giving_up;
mod minreplicas;
mod puppet;
mod wait;

use std::time::Duration;

use puppet::Puppet;
use support::{Client, Make, Proxy, Server, Value, wait_for, wait_for_sync, wait_until};

const SHARDS: [usize; 2] = [1, 3];
const MAKES: [Make; 3] = [Make::Headrace { shards: 2 }, Make::Redis, Make::Valkey];

/// A primary whose stream has no keep-alives, and whose held replies never time out.
fn primary(shards: usize) -> Server {
    let builder = Server::headrace(shards).set("repl-ping-replica-period", 3600);
    builder.set("sync-replicas-timeout", 0).set("min-replicas-max-lag", 3600).start()
}

/// A primary under `sync-replicas 1` that accepts writes, and its replica.
fn gated(shards: usize) -> (Server, Puppet) {
    let primary = primary(shards);
    let mut replica = Puppet::attach(&primary, 1);
    primary.ok("CONFIG SET sync-replicas 1");
    // Its first GETACK moves the offset, and must not pass for a test's write.
    wait_until("it has asked", || replica.read_stream(&primary).contains(&"REPLCONF".into()));
    (primary, replica)
}

/// A replica that `primary` counts, and the link between them.
fn replica(make: Make, primary: &Server) -> (Server, Proxy) {
    let link = Proxy::to(primary.port());
    let before = counted(primary);
    let replica = Server::of(make).replica_of(link.port()).start();
    wait_until("the replica counts", || counted(primary) > before);
    (replica, link)
}

/// How many replicas have acknowledged anything.
fn counted(primary: &Server) -> i64 {
    primary.run("WAIT 0 0").int()
}

fn offset(server: &Server) -> i64 {
    server.client().info_section("replication").int("master_repl_offset")
}

/// Sends the lines in one piece, without reading.
fn send_all(client: &mut Client, lines: &[&str]) {
    let bytes = lines.iter().flat_map(|line| support::encode(support::words(line)));
    client.send_raw(&bytes.collect::<Vec<u8>>());
}

/// A new client that has sent the lines.
fn sending(server: &Server, lines: &[&str]) -> Client {
    let mut client = server.client();
    send_all(&mut client, lines);
    client
}

/// The same for lines that write, once the stream has grown.
fn writing(server: &Server, lines: &[&str]) -> Client {
    let before = offset(server);
    let client = sending(server, lines);
    wait_until("the write is in the stream", || offset(server) > before);
    client
}

fn read_all(client: &mut Client, count: usize) -> Vec<Value> {
    (0..count).map(|_| client.read()).collect()
}

fn wait_for_calls(server: &Server, command: &str, calls: usize) {
    wait_until(&format!("{command} has run {calls} times"), || {
        let stats = server.client().info_section("commandstats");
        let so_far = stats.part(&format!("cmdstat_{command}"), "calls");
        so_far.is_some_and(|it| it.parse::<usize>().unwrap() >= calls)
    });
}

#[track_caller]
fn assert_silent(client: &mut Client) {
    assert!(client.is_silent_for(Duration::from_millis(60)), "{:?} got out", client.try_read());
}

#[track_caller]
fn assert_error(reply: Value, prefix: &str) {
    assert!(reply.is_error(prefix), "expected {prefix}, got {reply:?}");
}
