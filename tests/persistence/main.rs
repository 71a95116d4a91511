//! Full syncs, the backlog's disk tier and the append-only log, with real processes.

#[path = "../support/mod.rs"]
mod support;

mod backlog;
mod channels;
mod crashes;
mod damage;
mod full_sync;
mod import;
mod slow_disk;
mod switching;
mod taking_turns;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use support::{Builder, Make, Server, wait_until};

const MB: usize = 1 << 20;
const HEADRACE: Make = Make::Headrace { shards: 2 };
const LOG_DIR: &str = "headrace-log";

/// Its snapshots are as large as its data, and it takes a second channel if its make can.
fn server(make: Make) -> Builder {
    let builder = Server::of(make).set("rdbcompression", "no");
    match make {
        Make::Valkey => builder.set("dual-channel-replication-enabled", "yes"),
        _ => builder,
    }
}

/// For a narrow bound on its memory. With huge pages, each thread's first touches would add tens of
/// megabytes that hold nothing.
fn weighed() -> Builder {
    server(HEADRACE).set("disable-thp", "yes")
}

/// At no time has it had so many more megabytes resident than the `before` bytes.
#[track_caller]
fn assert_grew_less(server: &Server, before: u64, megabytes: u64) {
    let growth = server.peak_resident_bytes().saturating_sub(before) / MB as u64;
    println!("{server} grew by {growth} MB, of {megabytes} allowed");
    assert!(growth < megabytes);
}

fn durable(shards: usize) -> Builder {
    server(Make::Headrace { shards }).set("appendonly", "yes").set("appendfsync", "always")
}

/// Adds keys that no stream holds: only a snapshot carries them.
fn populate(server: &Server, megabytes: usize) {
    server.ok(format!("DEBUG POPULATE {} filler 4096", megabytes * 256));
}

/// Lengthens the stream without growing the data. A write that goes missing changes the digest.
fn flood(server: &Server, megabytes: usize) {
    flood_through(&mut server.client(), megabytes);
}

fn flood_through(client: &mut support::Client, megabytes: usize) {
    let value = vec![fastrand::u8(..); MB / 8];
    for _ in 0..megabytes {
        for key in 0..8 {
            client.send_raw(&support::encode([b"SET", &[b'f', key][..], &value]));
            client.send("INCR flooded");
        }
        for _ in 0..16 {
            assert!(!client.read().is_error(""));
        }
    }
}

#[track_caller]
fn stat(server: &Server, field: &str) -> i64 {
    server.info().int(field)
}

#[track_caller]
fn wait_for_stat(server: &Server, field: &str, wanted: impl Fn(i64) -> bool) {
    wait_until(&format!("{field} of {server} is as wanted"), || {
        server.info().get(field).is_some_and(|text| wanted(text.parse().unwrap()))
    });
}

fn wait_for_rewrite(server: &Server) {
    wait_until("the log has its snapshot", || {
        let info = server.client().info_section("persistence");
        info.int("aof_rewrite_in_progress") + info.int("aof_rewrite_scheduled") == 0
    });
}

fn rewrite(server: &Server) {
    wait_for_rewrite(server);
    assert!(!server.run("BGREWRITEAOF").is_error(""));
    wait_for_rewrite(server);
}

/// Restarts after `kill -9`, and expects the same data.
#[track_caller]
fn assert_survives(server: &mut Server) {
    let digest = server.digest();
    server.restart();
    assert_eq!(server.digest(), digest);
}

/// The log directory's files with this extension, oldest first.
fn log_files(server: &Server, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(server.dir().join(LOG_DIR)).unwrap().map(|it| it.unwrap().path());
    let mut paths: Vec<_> =
        paths.filter(|path| path.extension().is_some_and(|it| it == extension)).collect();
    paths.sort();
    paths
}

/// Each file of a directory, by name.
fn contents(dir: &Path) -> BTreeMap<String, Vec<u8>> {
    let entries = fs::read_dir(dir).unwrap().map(Result::unwrap);
    entries
        .map(|it| (it.file_name().into_string().unwrap(), fs::read(it.path()).unwrap()))
        .collect()
}

/// The size of each file that the server has open and that has no name.
fn unnamed_files(server: &Server) -> Vec<u64> {
    let descriptors = fs::read_dir(format!("/proc/{}/fd", server.process().pid())).unwrap();
    let is_unnamed = |path: &PathBuf| {
        fs::read_link(path).is_ok_and(|it| it.to_string_lossy().ends_with("(deleted)"))
    };
    let paths = descriptors.flatten().map(|it| it.path()).filter(is_unnamed);
    paths.filter_map(|path| Some(path.metadata().ok()?.len())).collect()
}

/// Makes the server's writes fail from this size of a file on, as on a full disk.
fn limit_file_size(server: &Server, bytes: Option<usize>) {
    let limit = bytes.map_or("unlimited".into(), |bytes| bytes.to_string());
    let options = [format!("--pid={}", server.process().pid()), format!("--fsize={limit}:")];
    assert!(Command::new("prlimit").args(options).status().unwrap().success());
}
