use std::net::TcpStream;
use std::process::Command;

use crate::support::{Client, Server, encode, wait_until};

fn set_open_files(pid: u32, limits: &str) {
    let arguments = [format!("--pid={pid}"), format!("--nofile={limits}")];
    assert!(Command::new("prlimit").args(arguments).status().unwrap().success());
}

#[test]
fn one_client_too_many_is_told_so() {
    let server = Server::headrace(2).start();
    let mut only = server.client();
    only.ok("CONFIG SET maxclients 1");
    assert_eq!(server.client().read_until_closed(), b"-ERR max number of clients reached\r\n");
    assert!(only.run("CONFIG SET maxclients 4000000000").error().contains("operating system"));
    only.ok("CONFIG SET maxclients 5");
    assert_eq!(server.run("PING"), "PONG");
}

#[test]
fn the_limit_on_open_files_is_raised_for_maxclients() {
    let server =
        Server::headrace(1).launcher("prlimit --nofile=64:").set("maxclients", 200).start();
    let mut clients: Vec<_> = (0..190).map(|_| server.client()).collect();
    assert!(clients.iter_mut().all(|client| client.run("PING") == "PONG"));
}

#[test]
fn running_out_of_descriptors_delays_new_clients_only() {
    let server = Server::headrace(2).start();
    let mut first = server.client();
    set_open_files(server.process().pid(), "64:");
    // An accept that is already under way goes by the limit that it started with.
    first.ok("CONFIG SET bind '127.0.0.1 127.0.0.2'");
    let mut crowd: Vec<_> = (0..100).map(|_| Client::connect(server.port())).collect();
    let mut last = crowd.pop().unwrap();
    last.send("PING");
    let descriptors = format!("/proc/{}/fd", server.process().pid());
    wait_until("no descriptor is left", || std::fs::read_dir(&descriptors).unwrap().count() >= 64);
    assert_eq!(first.run("PING"), "PONG");
    drop(crowd);
    assert_eq!(last.read(), "PONG");
}

#[test]
fn an_idle_client_is_closed_and_a_subscriber_is_not() {
    let server = Server::headrace(2).start();
    let mut subscriber = server.client().resp3();
    subscriber.run("SUBSCRIBE news");
    subscriber.ok("CONFIG SET timeout 1");
    for mut idle in [server.client(), server.client()] {
        assert_eq!(idle.read_until_closed(), b"");
    }
    assert_eq!(subscriber.run("PING"), "PONG");
}

#[test]
fn time_spent_blocked_is_not_idle_time() {
    let server = Server::headrace(1).set("timeout", 3).start();
    let mut worker = server.client();
    let start = std::time::Instant::now();
    assert!(worker.run("BLPOP jobs 3.5").is_nil());
    assert_eq!(worker.read_until_closed(), b"");
    assert!(start.elapsed().as_millis() >= 6400);
}

#[test]
fn too_much_input_costs_only_its_connection() {
    let server = Server::headrace(2).set("client-query-buffer-limit", "1mb");
    let server = server.set("proto-max-bulk-len", "4mb").start();
    let mut client = server.client();
    let _ = client.try_send_raw(&encode(["SET", "a", &"x".repeat(3 << 20)]));
    assert_eq!(client.read_until_closed(), b"");
    server.wait_for_log("query buffer");

    let mut client = server.client();
    client.send_raw(b"*2\r\n$4\r\nECHO\r\n$5000000\r\n");
    assert_eq!(client.read_until_closed(), b"-ERR Protocol error: invalid bulk length\r\n");
    assert!(server.run("GET a").is_nil());
}

#[test]
fn a_subscriber_that_falls_behind_is_closed() {
    for limit in ["pubsub 1mb 0 0", "pubsub 0 1mb 1"] {
        let server = Server::headrace(2).set("client-output-buffer-limit", limit).start();
        let mut subscriber = server.client();
        let mut publisher = server.client();
        subscriber.run("SUBSCRIBE news");
        // More than the kernel's buffers take. The soft limit then runs out with no more traffic.
        let message = "x".repeat(1 << 20);
        for _ in 0..32 {
            _ = publisher.call(["PUBLISH", "news", &message]);
        }
        wait_until("the subscriber is closed", || publisher.run("PUBSUB NUMSUB news")[1] == 0);
    }
}

#[test]
fn a_mistyped_output_limit_can_be_put_right() {
    let server = Server::headrace(1).set("client-output-buffer-limit", "normal 1 1 0").start();
    server.ok("CONFIG SET client-output-buffer-limit 'normal 1gb 0 0'");
}

#[test]
fn a_pipeline_of_large_replies_stops_running_near_the_limit() {
    const REQUESTS: i64 = 500;
    for (shards, hard) in [(1, "0"), (1, "1mb"), (3, "0"), (3, "1mb")] {
        let limit = format!("normal {hard} 0 0");
        let server = Server::headrace(shards).set("client-output-buffer-limit", limit).start();
        server.run("SETRANGE k 999999 x");
        let mut reader = server.client();
        reader.send_raw("GET k\n".repeat(REQUESTS as usize).as_bytes());
        if hard == "0" {
            assert_eq!(reader.read().bytes().len(), 1_000_000);
        } else {
            server.wait_for_log("over its limit");
        }
        let ran = server.info().int("keyspace_hits");
        assert!(ran < REQUESTS / 2, "{ran} ran with {shards} shard(s) and a limit of {hard}");
        if hard == "0" && shards > 1 {
            assert!((1..REQUESTS).all(|_| reader.read().bytes().len() == 1_000_000));
        }
    }
}

#[test]
fn ten_thousand_idle_connections_cost_under_100_mb() {
    const CLIENTS: usize = 10_000;
    set_open_files(std::process::id(), &format!("{}:", CLIENTS + 2000));
    let server = Server::headrace(2).set("maxclients", CLIENTS + 10).start();
    let connect = |_| {
        let mut client = server.client();
        assert_eq!(client.run("PING"), "PONG");
        client.socket().try_clone().unwrap()
    };
    let _idle: Vec<TcpStream> = (0..CLIENTS).map(connect).collect();
    let resident = server.resident_bytes();
    println!("the whole server has {resident} bytes resident");
    assert!(resident < 100_000_000);
}
