//! The append-only log of a running server: on, off, compacted, failing.

use std::net::Shutdown;
use std::path::PathBuf;
use std::process::Command;
use std::thread::JoinHandle;
use std::time::Duration;
use std::{fs, thread};

use crate::support::{
    Client, Make, Server, Writer, assert_converges, encode, seed, wait_for_sync, wait_until,
};
use crate::{
    HEADRACE, MB, assert_survives, durable, flood, limit_file_size, log_files, populate, server,
    stat, unnamed_files, wait_for_rewrite, wait_for_stat,
};

#[test]
fn appendonly_turns_on_and_off_under_writes() {
    let mut primary = server(HEADRACE).set("appendfsync", "always").start();
    populate(&primary, 2);
    let replica = server(Make::Redis).replica_of(primary.port()).start();
    wait_for_sync(&primary, &replica);
    let writer = Writer::new(seed()).spawn(primary.client());
    for (value, waits) in
        [("yes", true), ("no", true), ("yes", false), ("no", false), ("yes", true)]
    {
        primary.ok(format!("CONFIG SET appendonly {value}"));
        assert_eq!(stat(&primary, "aof_enabled"), i64::from(value == "yes"));
        if waits {
            wait_for_rewrite(&primary);
            writer.wait_for_more(60);
        }
    }
    writer.stop();
    assert_converges(&primary, &replica);
    assert_eq!(stat(&primary, "sync_full"), 1);
    wait_until("one generation is left", || {
        (log_files(&primary, "rdb").len(), log_files(&primary, "log").len()) == (1, 1)
    });
    primary.set_on_restart("appendonly", "yes");
    assert_survives(&mut primary);

    primary.ok("CONFIG SET appendonly no");
    primary.ok("SET unlogged write");
    primary.restart();
    assert_eq!(primary.run("EXISTS unlogged"), 0);
}

#[test]
fn a_dump_file_seeds_the_log_and_a_clean_stop_keeps_it_under_any_policy() {
    let mut primary = server(HEADRACE).start();
    populate(&primary, 1);
    primary.ok("SAVE");
    primary.set_on_restart("appendonly", "yes");
    for policy in ["no", "everysec"] {
        primary.set_on_restart("appendfsync", policy);
        assert_survives(&mut primary);
        Writer::new(seed()).write(&mut primary.client(), 100);
        let digest = primary.digest();
        assert!(primary.terminate().success());
        primary.restart();
        assert_eq!(primary.digest(), digest);
        // An answered write has reached the kernel, which outlives the process.
        primary.ok(format!("SET {policy} written"));
    }
    assert_survives(&mut primary);
}

#[test]
fn the_log_is_compacted_as_it_grows() {
    let mut primary = durable(2)
        .set("appendfsync", "everysec")
        .set("auto-aof-rewrite-min-size", "4mb")
        .set("repl-backlog-disk-size", 0)
        .start();
    flood(&primary, 56);
    wait_for_stat(&primary, "aof_rewrites", |count| count > 1);
    wait_until("the old files are gone", || {
        log_files(&primary, "rdb").len() == 1 && log_files(&primary, "log").len() <= 2
    });
    assert_survives(&mut primary);
}

#[test]
fn writes_are_refused_while_the_log_cannot_be_written() {
    let mut primary = durable(2).start();
    populate(&primary, 2);
    crate::rewrite(&primary);
    let replica = server(HEADRACE).replica_of(primary.port()).start();
    wait_for_sync(&primary, &replica);
    limit_file_size(&primary, Some(MB));
    let mut client = primary.client();
    let value = "x".repeat(100_000);
    let mut replies = (0..).map(|_| client.call(["RPUSH", "list", &value]));
    let answered = replies.position(|reply| reply.is_error("MISCONF")).unwrap() as i64;
    assert_eq!(answered, 10);
    assert!(client.run("SET refused write").is_error("MISCONF"));
    assert!(client.run("PING").is_error("MISCONF"));
    assert_eq!(client.run("EXISTS refused filler:0"), 1);
    assert_eq!(primary.info().text("aof_last_write_status"), "err");

    // Its attempts leave nothing to pile up.
    let rewrites = stat(&primary, "aof_rewrites");
    for _ in 0..6 {
        primary.run("BGREWRITEAOF");
        wait_for_stat(&primary, "aof_rewrite_in_progress", |flag| flag == 0);
    }
    assert!(stat(&primary, "aof_rewrites") > rewrites + 3);
    wait_until("few files are left", || {
        log_files(&primary, "log").len() <= 3 && unnamed_files(&primary).len() <= 2
    });

    limit_file_size(&primary, None);
    wait_until("writes are accepted again", || client.run("SET accepted write") == "OK");
    assert_eq!(primary.info().text("aof_last_write_status"), "ok");
    assert_converges(&primary, &replica);
    assert_survives(&mut primary);

    // A crash during a failure keeps all that was answered.
    limit_file_size(&primary, Some(MB));
    let mut client = primary.client();
    let mut replies = (0..).map(|_| client.call(["RPUSH", "other", &value]));
    let answered = replies.position(|reply| reply.is_error("MISCONF")).unwrap() as i64;
    primary.restart();
    assert_eq!(primary.run("LLEN other"), answered);
}

#[test]
fn a_shutdown_that_fails_during_the_first_snapshot_loses_no_later_write() {
    let mut primary = server(HEADRACE).set("appendfsync", "always").start();
    populate(&primary, 8);
    fs::create_dir(primary.dir().join("dump.rdb")).unwrap();
    let replies = primary.client().pipeline(["CONFIG SET appendonly yes", "SHUTDOWN SAVE"]);
    assert!(replies[1].is_error("ERR"), "{replies:?}");
    wait_for_rewrite(&primary);
    primary.ok("SET later write");
    primary.set_on_restart("appendonly", "yes");
    assert_survives(&mut primary);
}

/// A primary whose log stands still until the pipe is read, and then fails: a pipe cannot be synced.
fn with_stalled_disk(shards: usize) -> (Server, PathBuf) {
    let primary = durable(shards).set("appendfsync", "no").start();
    wait_for_rewrite(&primary);
    // The next generation's snapshot goes there.
    let name = format!("temp-{}-1.rdb", primary.process().pid());
    let pipe = primary.dir().join(crate::LOG_DIR).join(name);
    assert!(Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    primary.ok("DEBUG CHANGE-REPL-ID");
    (primary, pipe)
}

/// Sends the writes from another thread, and checks that the server stops running them.
fn send_until_stalled(primary: &Server, client: &mut Client, writes: Vec<u8>) -> JoinHandle<()> {
    let mut sender = Client::over(client.socket().try_clone().unwrap());
    let sending = thread::spawn(move || sender.send_raw(&writes));
    wait_for_stat(primary, "master_repl_offset", |offset| offset > 32 * MB as i64);
    assert!(client.is_silent_for(Duration::from_millis(300)));
    assert!(stat(primary, "master_repl_offset") < 64 * MB as i64);
    sending
}

fn set_of(bytes: usize) -> Vec<u8> {
    encode([&b"SET"[..], b"key", &vec![7; bytes]])
}

#[test]
fn a_pipeline_that_outruns_the_disk_waits_and_may_send_all_before_it_reads() {
    const WRITES: usize = 300_000;
    for shards in [1, 2] {
        let (primary, pipe) = with_stalled_disk(shards);
        let mut client = primary.client();
        let sending = send_until_stalled(&primary, &mut client, set_of(220).repeat(WRITES));
        // The errors that follow are more than the sockets hold.
        fs::read(pipe).unwrap();
        sending.join().unwrap();
        assert!(client.read().is_error("MISCONF"));
        for _ in 1..WRITES {
            _ = client.read();
        }
        assert_eq!(client.run("ECHO last"), "last");
    }
}

#[test]
fn a_client_without_replies_waits_for_the_disk_too() {
    let (primary, _) = with_stalled_disk(2);
    let mut client = primary.client();
    client.send("CLIENT REPLY OFF");
    let sending = send_until_stalled(&primary, &mut client, set_of(MB).repeat(80));
    primary.ok("CONFIG SET appendonly no");
    sending.join().unwrap();
    client.ok("CLIENT REPLY ON");
}

#[test]
fn a_write_that_waits_for_the_disk_runs_although_its_client_has_stopped_sending() {
    let (primary, _) = with_stalled_disk(2);
    let mut client = primary.client();
    client.send_raw(&set_of(40 * MB));
    wait_for_stat(&primary, "master_repl_offset", |offset| offset > 40 * MB as i64);
    client.send("SET last 1");
    client.socket().shutdown(Shutdown::Write).unwrap();
    assert!(client.is_silent_for(Duration::from_millis(300)));
    assert_eq!(primary.info().text("db0").split(',').next(), Some("keys=1"));
    primary.ok("CONFIG SET appendonly no");
    assert_eq!(client.read_until_closed(), b"+OK\r\n+OK\r\n");
    assert_eq!(primary.run("GET last"), "1");
}

#[test]
fn slow_writes_of_the_log_show_in_latency() {
    let primary = durable(1).set("latency-monitor-threshold", 1).start();
    wait_until("a write takes a millisecond", || {
        assert_eq!(primary.client().call([&b"SET"[..], b"key", &vec![7; 8 * MB]]), "OK");
        !primary.run("LATENCY HISTORY aof-write").items().is_empty()
    });
    assert!(primary.run("LATENCY DOCTOR").text().contains("disk of the append-only log"));
}
