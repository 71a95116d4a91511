//! The two framings of a snapshot, the old SYNC, and the modes of redis-cli that speak it.

use std::process::Command;

use crate::support::Process;
use crate::wire::{read_bytes, read_line};
use crate::*;

const LIBRARY: &str = "#!lua name=lib\nredis.register_function('one', function() return 1 end)";

fn cli(server: &Server) -> Command {
    let mut command = Command::new("redis-cli");
    command.args(["-h", "127.0.0.1", "-p", &server.port().to_string()]);
    command
}

#[test]
fn snapshots_arrive_by_length_and_by_mark() {
    for_each([("yes", "with EOF"), ("no", "bytes from master")], |(diskless, sign)| {
        let primary = Server::redis().set("repl-diskless-sync", diskless).start();
        write_some(&primary);
        let relay = attach(Server::headrace(2).set("repl-diskless-sync", diskless), &primary);
        let leaves = [Make::Redis, ONE_SHARD].map(|make| attach(Server::of(make), &relay));
        assert_followed(&primary, &[&relay, &leaves[0], &leaves[1]]);
        for replica in [&relay, &leaves[0], &leaves[1]] {
            assert!(replica.log().contains(sign), "{replica} did not log {sign:?}");
        }
    });
}

#[test]
fn sync_gives_a_snapshot_and_then_the_stream() {
    let primary = Server::headrace(2).start();
    write_some(&primary);
    let mut link = primary.client();
    link.send("SYNC");
    let len = read_line(&mut link).strip_prefix('$').unwrap().parse().unwrap();
    let copy = Server::redis().file("dump.rdb", read_bytes(&mut link, len)).start();
    assert_eq!(copy.digest(), primary.digest());

    primary.ok("SET after snapshot");
    assert_eq!(link.read(), ["SELECT", "0"]);
    assert_eq!(link.read(), ["SET", "after", "snapshot"]);
}

#[test]
fn an_upstream_without_psync_is_followed_with_sync() {
    let primary = Server::redis().config_file("rename-command PSYNC \"\"").start();
    write_some(&primary);
    let replica = Server::headrace(2).replica_of(primary.port()).start();
    wait_for_info(&replica, "master_link_status", "up");
    write_some(&primary);
    wait_until("the data is equal", || replica.digest() == primary.digest());
    assert_eq!(full_syncs(&primary), 1);
}

#[test]
fn redis_cli_fetches_the_data_or_only_the_functions() {
    let primary = Server::headrace(2).start();
    write_some(&primary);
    primary.client().call(["FUNCTION", "LOAD", LIBRARY]);
    let fetch = |option| {
        let copy = Server::redis();
        let output = cli(&primary).arg(option).arg(copy.dir().join("dump.rdb")).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        copy.start()
    };
    let whole = fetch("--rdb");
    let functions = fetch("--functions-rdb");
    assert_eq!(whole.digest(), primary.digest());
    assert_eq!(functions.digest(), "0".repeat(40));
    assert_eq!([whole.run("FCALL one 0").int(), functions.run("FCALL one 0").int()], [1, 1]);
    wait_for_info(&primary, "connected_slaves", "0");
}

#[test]
fn redis_cli_shows_the_stream() {
    let primary = Server::headrace(2).start();
    let path = primary.dir().join("cli.log");
    let mut command = cli(&primary);
    command.arg("--replica");
    let _cli = Process::spawn(command, &path);
    let shows = |text| std::fs::read_to_string(&path).unwrap().contains(text);
    wait_until("it has skipped the snapshot", || shows("SYNC done"));
    primary.ok("SET seen live");
    wait_until("it prints the write", || shows(r#""SET","seen","live""#));
}

#[test]
fn a_backup_survives_the_arrival_of_the_first_replica() {
    let primary = Server::headrace(2)
        .set("repl-diskless-sync-delay", 600)
        .set("repl-diskless-sync-max-replicas", 2)
        .start();
    write_some(&primary);
    let copy = Server::redis();
    let mut command = cli(&primary);
    command.arg("--rdb").arg(copy.dir().join("dump.rdb"));
    let mut backup = Process::spawn(command, &primary.dir().join("cli.log"));
    wait_for_info(&primary, "connected_slaves", "1");
    let replica = Server::headrace(1).replica_of(primary.port()).start();
    assert!(backup.wait_for_exit().success());
    assert_eq!(copy.start().digest(), primary.digest());
    assert_followed(&primary, &[&replica]);
}
