//! A disk that stands still holds up only those who need it.

use std::fs;
use std::io::Read;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use crate::channels::hold_up_snapshot;
use crate::support::{Client, Make, Proxy, Server, assert_converges, wait_for_sync, wait_until};
use crate::{
    MB, assert_survives, durable, flood, log_files, populate, server, stat, unnamed_files,
    wait_for_rewrite, wait_for_stat,
};

const SHARDS: [usize; 2] = [1, 3];

/// Consecutive connections go to consecutive cores.
#[track_caller]
fn assert_every_core_answers(server: &Server) {
    for _ in 0..3 {
        assert_eq!(server.run("EXISTS untouched"), 0);
    }
}

fn waiting_client(server: &Server, command: &str) -> Client {
    let mut client = server.client();
    client.send(command);
    assert!(client.is_silent_for(Duration::from_millis(100)), "{command} was answered");
    client
}

/// Opening a FIFO blocks until its other end is opened.
fn replace_by_fifo(path: &Path) {
    fs::remove_file(path).unwrap();
    assert!(Command::new("mkfifo").arg(path).status().unwrap().success());
}

#[test]
fn writes_go_on_into_new_files_while_no_sync_returns() {
    for (shards, policy) in [(1, "everysec"), (3, "no")] {
        let mut server = durable(shards).set("appendfsync", policy).start();
        wait_for_rewrite(&server);
        server.ok("DEBUG STALL-DISK SYNCS");
        flood(&server, 40);
        assert_every_core_answers(&server);
        assert_eq!(log_files(&server, "next").len(), 2);
        assert!(stat(&server, "aof_synced_offset") < MB as i64);

        assert_survives(&mut server);
        assert_eq!((log_files(&server, "log").len(), log_files(&server, "next").len()), (3, 0));
    }
}

#[test]
fn waitaof_waits_for_every_file_and_its_name() {
    for shards in SHARDS {
        let server = durable(shards).set("appendfsync", "no").start();
        wait_for_rewrite(&server);
        server.ok("DEBUG STALL-DISK SYNCS");
        flood(&server, 20);
        let mut client = server.client();
        client.ok("SET key value");
        client.send("WAITAOF 1 0 0");
        assert!(client.is_silent_for(Duration::from_millis(100)));
        server.ok("SET other value");

        server.ok("DEBUG STALL-DISK NOTHING");
        assert!(!client.read().is_error(""));
        assert_eq!((log_files(&server, "log").len(), log_files(&server, "next").len()), (2, 0));
    }
}

#[test]
fn under_always_a_write_waits_for_its_sync() {
    for shards in SHARDS {
        let server = durable(shards).start();
        wait_for_rewrite(&server);
        server.ok("DEBUG STALL-DISK SYNCS");
        let mut writer = waiting_client(&server, "SET key value");
        assert_eq!(server.run("PING"), "PONG");
        let mut operator = server.client();
        operator.send("DEBUG STALL-DISK NOTHING");
        assert_eq!(writer.read(), "OK");
    }
}

#[test]
fn a_replica_that_cannot_spill_in_time_answers_and_leaves_the_stream_upstream() {
    for shards in SHARDS {
        let make = Make::Headrace { shards };
        let primary = server(make).start();
        let replica = server(make).set("replica-full-sync-buffer-limit", "1mb").start();
        let (_link, second) = hold_up_snapshot(&primary, &replica);
        replica.ok("DEBUG STALL-DISK EVERYTHING");
        flood(&primary, 32);
        wait_for_stat(&replica, "replicas_repl_buffer_size", |size| size >= 4 * MB as i64);
        assert_every_core_answers(&replica);
        assert!(stat(&replica, "replicas_repl_buffer_peak") < 16 * MB as i64);

        // Now its bytes are on disk, and cannot be read back.
        replica.ok("DEBUG STALL-DISK NOTHING");
        wait_for_stat(&replica, "replicas_repl_buffer_size", |size| size >= 32 * MB as i64);
        replica.ok("DEBUG STALL-DISK EVERYTHING");
        second.heal();
        wait_until("the snapshot is loaded", || replica.run("EXISTS filler:0") == 1);
        assert_every_core_answers(&replica);

        replica.ok("DEBUG STALL-DISK NOTHING");
        assert_converges(&primary, &replica);
        assert_eq!(stat(&primary, "sync_full"), 1);
    }
}

#[test]
fn a_replica_answers_while_the_file_for_its_snapshot_does_not_open() {
    for shards in SHARDS {
        let make = Make::Headrace { shards };
        let primary = server(make).start();
        let replica = server(make).start();
        populate(&primary, 1);
        replica.ok("SET old data");
        replica.ok("DEBUG STALL-DISK EVERYTHING");
        replica.follow(primary.port());
        primary.wait_for_log("has been sent its snapshot");
        assert_every_core_answers(&replica);
        assert_eq!(replica.run("GET old"), "data");
        replica.ok("DEBUG STALL-DISK NOTHING");
        assert_converges(&primary, &replica);
    }
}

#[test]
fn a_primary_answers_while_a_replica_waits_for_the_disk_tier() {
    for shards in SHARDS {
        let make = Make::Headrace { shards };
        let primary = server(make).set("repl-backlog-size", "1mb").start();
        let link = Proxy::to(primary.port());
        let replica = server(make).replica_of(link.port()).start();
        wait_for_sync(&primary, &replica);
        link.refuse();
        link.cut();
        flood(&primary, 12);
        wait_until("it is on disk", || unnamed_files(&primary).iter().sum::<u64>() > 10 << 20);
        flood(&primary, 1);

        primary.ok("DEBUG STALL-DISK EVERYTHING");
        link.heal();
        wait_for_stat(&primary, "connected_slaves", |count| count == 1);
        flood(&primary, 2);
        assert_every_core_answers(&primary);
        assert_eq!(replica.run("EXISTS flooded"), 0);
        primary.ok("DEBUG STALL-DISK NOTHING");
        assert_converges(&primary, &replica);
        assert_eq!(stat(&primary, "sync_full"), 1);
    }
}

#[test]
fn only_the_client_that_asks_waits_for_config_and_acl_files() {
    for shards in SHARDS {
        let server = Server::headrace(shards).config_file("").file("users.acl", "");
        let server = server.set("aclfile", "users.acl").start();
        server.ok("ACL SETUSER saved on");
        server.ok("DEBUG STALL-DISK EVERYTHING");
        let commands = ["CONFIG REWRITE", "ACL SAVE", "ACL LOAD", "CONFIG SET tls-auth-clients no"];
        let clients = commands.map(|command| waiting_client(&server, command));
        clients[0].socket().shutdown(std::net::Shutdown::Write).unwrap();
        assert_every_core_answers(&server);
        server.ok("CONFIG SET timeout 77");

        server.ok("DEBUG STALL-DISK NOTHING");
        for mut client in clients {
            assert_eq!(client.read(), "OK");
        }
        assert!(fs::read_to_string(server.dir().join("users.acl")).unwrap().contains("saved"));
        let mut client = server.client();
        assert_eq!([client.config("timeout"), client.config("tls-auth-clients")], ["77", "no"]);
    }
}

#[test]
fn only_the_client_that_turns_the_log_on_waits_for_its_directory() {
    for shards in SHARDS {
        let server = Server::headrace(shards).start();
        server.ok("DEBUG STALL-DISK SYNCS");
        let mut client = waiting_client(&server, "CONFIG SET appendonly yes");
        assert_every_core_answers(&server);
        assert_eq!(stat(&server, "aof_enabled"), 0);
        server.ok("DEBUG STALL-DISK NOTHING");
        assert_eq!(client.read(), "OK");
        assert_eq!(stat(&server, "aof_enabled"), 1);
    }
}

#[test]
fn log_lines_wait_within_a_bound_and_the_last_are_written_at_the_exit() {
    for shards in SHARDS {
        let mut server = Server::headrace(shards).set("logfile", "own.log").start();
        let path = server.dir().join("own.log");
        wait_until("it has logged its start", || {
            fs::read_to_string(&path).unwrap().contains("Ready")
        });
        // Whoever holds both ends lets the server open it, and fill it.
        replace_by_fifo(&path);
        let mut pipe = fs::File::options().read(true).write(true).open(&path).unwrap();
        let line = format!("DEBUG LOG {}", "x".repeat(10_000));
        server.client().pipeline(vec![line; 500]);
        assert_every_core_answers(&server);

        let mut text = String::new();
        let mut read_until = |end: &str| {
            let mut bytes = vec![0; MB];
            while !text.contains(end) {
                let len = pipe.read(&mut bytes).unwrap();
                text += str::from_utf8(&bytes[..len]).unwrap();
            }
            text.len()
        };
        assert!(read_until("lines were dropped") < 3 * MB);
        // More than the pipe holds is still queued when the server is told to end.
        server.ok(format!("DEBUG LOG {}", "y".repeat(200_000)));
        server.client().send("SHUTDOWN NOSAVE");
        read_until("bye bye");
        assert!(server.wait_for_exit().success());
    }
}

#[test]
fn a_server_has_one_ring_for_each_shard_until_it_needs_the_disk() {
    let rings = |server: &Server| {
        let descriptors = fs::read_dir(format!("/proc/{}/fd", server.process().pid())).unwrap();
        let targets = descriptors.flatten().filter_map(|it| fs::read_link(it.path()).ok());
        targets.filter(|target| target.to_string_lossy().contains("io_uring")).count()
    };
    for shards in SHARDS {
        let server = Server::headrace(shards).start();
        server.ok("SET key value");
        assert_eq!(rings(&server), shards);
        server.ok("CONFIG SET appendonly yes");
        wait_until("the executor has started", || rings(&server) == shards + 3);
    }
}

#[test]
fn plain_threads_sync_the_log_where_the_executor_cannot_start() {
    let server = durable(1).set("appendfsync", "no").launcher("prlimit --memlock=500000");
    let server = server.start();
    let mut client = server.client();
    client.ok("SET key value");
    assert!(!client.run("WAITAOF 1 0 0").is_error(""));
    server.wait_for_log("Plain threads take its place");
    assert_eq!(stat(&server, "aof_synced_offset"), stat(&server, "master_repl_offset"));
}
