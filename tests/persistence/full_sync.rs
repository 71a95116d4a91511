//! Snapshots on their way to replicas.

use std::io::{BufRead, Read};

use crate::support::{
    Client, Direction::ToClient, Make, Proxy, Server, Writer, assert_converges, assert_same_data,
    seed, wait_for_sync, wait_until,
};
use crate::{
    HEADRACE, MB, assert_grew_less, flood, limit_file_size, populate, server, stat, wait_for_stat,
    weighed,
};

/// A replica that reads only when it is told to.
struct Listener(Client);

impl Listener {
    fn line(&mut self) -> String {
        let lines = self.0.input().lines().map(Result::unwrap);
        { lines }.find(|line| !line.is_empty()).unwrap()
    }

    fn take(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.0.input().read_exact(&mut bytes).unwrap();
        bytes
    }

    /// The snapshot's offset and bytes.
    fn snapshot(&mut self) -> (usize, Vec<u8>) {
        let offset = self.line().rsplit(' ').next().unwrap().parse().unwrap();
        let header = self.line();
        let Some(mark) = header.strip_prefix("$EOF:") else {
            return (offset, self.take(header[1..].parse().unwrap()));
        };
        let mut bytes = Vec::new();
        while !bytes.ends_with(mark.as_bytes()) {
            let piece = self.0.input().fill_buf().unwrap();
            let len = piece.len();
            assert!(len > 0, "the snapshot was cut short");
            bytes.extend_from_slice(piece);
            self.0.input().consume(len);
        }
        bytes.truncate(bytes.len() - mark.len());
        (offset, bytes)
    }
}

fn listen(primary: &Server, capability: &str) -> Listener {
    let mut client = primary.client();
    client.ok(format!("REPLCONF capa {capability}"));
    client.send("PSYNC ? -1");
    Listener(client)
}

fn load_in_redis(snapshot: Vec<u8>) -> Server {
    Server::redis().file("dump.rdb", snapshot).start()
}

#[test]
fn replicas_share_a_snapshot_and_a_stalled_one_holds_up_nobody() {
    let primary = weighed()
        .set("repl-diskless-sync-delay", 600)
        .set("repl-diskless-sync-max-replicas", 4)
        .start();
    populate(&primary, 64);
    let before = primary.resident_bytes();
    let mut stalled = listen(&primary, "eof");
    let replicas = [HEADRACE, Make::Redis, Make::Valkey]
        .map(|make| server(make).replica_of(primary.port()).start());
    for replica in replicas.iter() {
        wait_for_sync(&primary, replica);
    }
    assert_grew_less(&primary, before, 40);
    assert_eq!(primary.log().matches("Starting BGSAVE for SYNC").count(), 1);

    let late = load_in_redis(stalled.snapshot().1);
    let digest = primary.digest();
    for replica in replicas.iter().chain([&late]) {
        assert_eq!(replica.digest(), digest);
    }
}

#[test]
fn without_a_disk_a_stalled_replica_is_left_behind() {
    let primary = server(HEADRACE)
        .set("repl-timeout", 600)
        .set("repl-diskless-sync-delay", 600)
        .set("repl-diskless-sync-max-replicas", 2)
        .start();
    populate(&primary, 32);
    limit_file_size(&primary, Some(MB));
    let mut stalled = listen(&primary, "eof");
    assert_converges(&primary, &server(HEADRACE).replica_of(primary.port()).start());
    assert!(stalled.0.read_until_closed().len() < 32 * MB);
    assert!(primary.log().contains("it held up other replicas"));
}

#[test]
fn a_replica_whose_disk_is_full_syncs_all_the_same() {
    let primary = server(HEADRACE).set("dual-channel-replication-enabled", "no").start();
    populate(&primary, 8);
    let replica = server(HEADRACE).start();
    replica.ok("SET old data");
    limit_file_size(&replica, Some(MB + 1));
    replica.follow(primary.port());
    assert_converges(&primary, &replica);
    assert!(replica.log().contains("Loading it beside the old data"));
    assert_eq!(stat(&primary, "sync_full"), 1);
}

#[test]
fn diskless_and_disk_based_syncs_serve_every_make() {
    for (diskless, target) in [("yes", "target: replicas sockets"), ("no", "target: disk")] {
        let primary = server(HEADRACE).set("repl-diskless-sync", diskless).start();
        populate(&primary, 8);
        let writer = Writer::new(seed()).spawn(primary.client());
        let one_channel = server(HEADRACE).set("dual-channel-replication-enabled", "no");
        let replicas = [server(HEADRACE), one_channel, server(Make::Redis), server(Make::Valkey)]
            .map(|replica| replica.replica_of(primary.port()).start());
        for replica in replicas.iter() {
            wait_for_sync(&primary, replica);
        }
        writer.stop();
        for replica in replicas.iter() {
            assert_converges(&primary, replica);
        }
        assert_eq!(stat(&primary, "sync_full"), 4);
        assert!(primary.log().contains(target));
    }
}

#[test]
fn old_data_serves_reads_during_a_transfer_and_survives_its_failure() {
    let primary = server(HEADRACE).start();
    populate(&primary, 8);
    for mode in ["disabled", "swapdb"] {
        let replica = server(HEADRACE).set("repl-diskless-load", mode).start();
        Writer::new(seed()).write(&mut replica.client(), 200);
        replica.ok("SET old data");
        let digest = replica.digest();
        let link = Proxy::to(primary.port());
        link.stall_after(ToClient, 4 * MB as u64);
        replica.follow(link.port());
        wait_for_stat(&replica, "master_sync_read_bytes", |bytes| bytes > 3 * MB as i64);
        assert_eq!(replica.run("GET old"), "data");
        assert_eq!(replica.run("EXISTS filler:0"), 0);
        assert_eq!(stat(&replica, "async_loading"), i64::from(mode == "swapdb"));

        link.refuse();
        wait_for_stat(&replica, "master_sync_in_progress", |flag| flag == 0);
        assert_eq!(replica.digest(), digest);
        link.heal();
        assert_converges(&primary, &replica);
    }
}

#[test]
fn progress_and_the_time_left_are_reported() {
    let sources = [(HEADRACE, "yes"), (HEADRACE, "no"), (Make::Redis, "yes")];
    let syncs = sources.map(|(make, diskless)| {
        let primary = server(make).set("repl-diskless-sync", diskless).start();
        populate(&primary, 8);
        let link = Proxy::to(primary.port());
        link.stall_after(ToClient, 4 * MB as u64);
        (server(HEADRACE).replica_of(link.port()).start(), link, primary)
    });
    for (replica, link, primary) in &syncs {
        wait_for_stat(replica, "master_sync_read_bytes", |bytes| bytes > 4 * MB as i64 - 2000);
        replica.wait_for_log("seconds left");
        let info = replica.info();
        assert_eq!(info.text("master_sync_phase"), "receiving");
        assert!((45.0..55.0).contains(&info.text("master_sync_perc").parse::<f64>().unwrap()));
        assert!(info.int("master_sync_bytes_per_second") > 0);
        assert!(info.int("master_sync_eta_seconds") > 0);
        link.heal();
        assert_converges(primary, replica);
    }
}

#[test]
fn a_value_of_millions_of_elements_changes_while_it_is_sent() {
    let primary = server(HEADRACE).start();
    let mut client = primary.client();
    let count = 2_000_000;
    let push = ["RPUSH".into(), "huge".into()].into_iter();
    let push = crate::support::encode(push.chain((0..10_000).map(|n| format!("element:{n}"))));
    for _ in 0..count / 10_000 {
        client.send_raw(&push);
        client.read().int();
    }
    let link = Proxy::to(primary.port());
    link.stall_after(ToClient, MB as u64);
    let replica = server(HEADRACE).replica_of(link.port()).start();
    wait_until("the value is on its way", || link.is_stalled());
    client.ok("LSET huge 1999998 changed");
    assert_eq!(client.run("LPOP huge"), "element:0");
    assert_eq!(client.run("RPUSH huge last"), count);
    link.heal();
    wait_for_sync(&primary, &replica);
    assert_eq!(replica.run("LLEN huge"), count);
    assert_eq!(replica.run("LRANGE huge -3 -1"), ["changed", "element:9999", "last"]);
    for range in ["0 9", "1000000 1000009"].map(|range| format!("LRANGE huge {range}")) {
        assert_eq!(replica.run(&range), primary.run(&range));
    }
}

/// Has each of three transfers of a snapshot last for 12 MB of writes. Returns the full syncs.
fn sync_under_load(source: Make, follower: Make) -> i64 {
    let primary = server(source)
        .set("repl-backlog-size", "1mb")
        .set("client-output-buffer-limit", "replica 2mb 0 0")
        .start();
    populate(&primary, 1);
    let link = Proxy::to(primary.port());
    link.stall_after(ToClient, 100_000);
    let replica = server(follower).replica_of(link.port()).start();
    for _ in 0..3 {
        wait_until("a snapshot is on its way", || link.is_stalled());
        flood(&primary, 12);
        if !primary.log().contains("overcoming of output buffer limits") {
            break;
        }
        replica.freeze();
        link.cut();
        link.heal();
        link.stall_after(ToClient, 100_000);
        replica.thaw();
    }
    link.heal();
    assert_converges(&primary, &replica);
    stat(&primary, "sync_full")
}

#[test]
fn a_full_sync_completes_under_a_load_that_makes_redis_loop() {
    assert_eq!(sync_under_load(Make::Redis, Make::Redis), 4);
    assert_eq!(sync_under_load(HEADRACE, Make::Redis), 1);
    assert_eq!(sync_under_load(HEADRACE, HEADRACE), 1);
}

#[test]
fn a_snapshot_under_heavy_writes_equals_the_stream_replayed_to_its_offset() {
    let primary = server(Make::Headrace { shards: 4 }).start();
    primary.ok("DEBUG POPULATE 30000 S");
    let mut recorder = listen(&primary, "psync2");
    let (mut replayed_to, first) = recorder.snapshot();
    let reference = load_in_redis(first);
    let seed = seed();
    let writers =
        [0, 1, 2].map(|n| Writer::new(seed + n).keys_per_type(30_000).spawn(primary.client()));
    let snapshots = [(); 3].map(|()| {
        writers[0].wait_for_more(200);
        listen(&primary, "psync2").snapshot()
    });
    for writer in writers {
        _ = writer.stop();
    }

    let mut replay = reference.client();
    for (offset, snapshot) in snapshots {
        replay.send("CLIENT REPLY OFF");
        replay.send_raw(&recorder.take(offset - replayed_to));
        replay.ok("CLIENT REPLY ON");
        replayed_to = offset;
        assert_same_data(&reference, &load_in_redis(snapshot));
    }
}
