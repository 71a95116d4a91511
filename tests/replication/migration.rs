//! Runs the commands of docs/migrating.md, as they are printed there, under a live application.

use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU16, Ordering::SeqCst};
use std::time::Duration;

use crate::support::{Client, HEADRACE, Port, Process};
use crate::*;

const PAGE: &str = include_str!("../../docs/migrating.md");

/// The shell blocks of one section of the page.
fn steps(heading: &str) -> Vec<&'static str> {
    let section = PAGE.split("\n## ").find(|it| it.starts_with(heading)).unwrap();
    section.split("```sh\n").skip(1).map(|block| block.split_once("```").unwrap().0).collect()
}

/// Counts until told to stop, at whichever server takes writes. Returns the last count.
fn application(ports: [u16; 2], current: &AtomicU16, stop: &AtomicBool) -> i64 {
    let mut client = Client::connect(ports[0]);
    let mut count = 0;
    while !stop.load(SeqCst) {
        let reply = client.run("INCR count");
        if reply.is_error("READONLY") || reply.is_error("UNBLOCKED") {
            let other = ports[usize::from(current.load(SeqCst) == ports[0])];
            client = Client::connect(other);
            current.store(other, SeqCst);
        } else {
            count += 1;
            assert_eq!(reply, count, "an answered write was lost");
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    count
}

struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn a_live_redis_moves_to_headrace_and_back() {
    let redis = Server::redis().config_file("").start();
    write_some(&redis);
    let port = Port::reserve();
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("headrace.conf"), "bind 127.0.0.1\nenable-debug-command yes\n")
        .unwrap();
    let binaries = std::path::Path::new(HEADRACE).parent().unwrap().display();
    let log = dir.path().join("output.log");
    let shell = |step: &str| {
        let mut shell = Command::new("bash");
        shell.args(["-ec", step]).current_dir(dir.path());
        shell.env("PATH", format!("{binaries}:{}", std::env::var("PATH").unwrap()));
        shell.envs([("OLD_HOST", "127.0.0.1"), ("NEW_HOST", "127.0.0.1")]);
        shell.envs([
            ("OLD_PORT", redis.port().to_string()),
            ("NEW_PORT", port.number().to_string()),
        ]);
        Process::spawn(shell, &log)
    };
    let run = |step: &&str| {
        let status = shell(step).wait_for_exit();
        let output = std::fs::read_to_string(&log).unwrap();
        assert!(status.success(), "{step}\n{output}");
    };

    let there = steps("Moving to Headrace");
    let back = steps("Moving back");
    let current = AtomicU16::new(redis.port());
    let stop = AtomicBool::new(false);
    let mut headrace = None;
    let count = std::thread::scope(|scope| {
        let application =
            scope.spawn(|| application([redis.port(), port.number()], &current, &stop));
        let stopper = StopOnDrop(&stop);
        let wait_for_writes_at = |port: u16| {
            let count = || Client::connect(port).run("GET count");
            wait_until("the application has moved", || current.load(SeqCst) == port);
            let before = count();
            wait_until("it writes there", || count() != before);
        };
        headrace = Some(shell(there[0]));
        there[1..].iter().for_each(run);
        wait_for_writes_at(port.number());
        back.iter().for_each(run);
        wait_for_writes_at(redis.port());
        drop(stopper);
        application.join().unwrap()
    });

    assert_eq!(redis.run("GET count"), count.to_string());
    let mut headrace = Client::connect(port.number());
    wait_until("Headrace follows again", || headrace.run("DEBUG DIGEST") == redis.digest());
    assert_eq!([full_syncs(&redis), headrace.info().int("sync_full")], [1, 0]);
    let config = std::fs::read_to_string(dir.path().join("headrace.conf")).unwrap();
    assert!(config.contains(&format!("replicaof 127.0.0.1 {}", redis.port())), "{config}");
}
