//! The backlog's disk tier, and replicas that fall behind.

use crate::support::{Builder, Make, Proxy, Server, assert_converges, wait_for_sync, wait_until};
use crate::{
    HEADRACE, MB, assert_grew_less, flood, flood_through, limit_file_size, server, stat,
    unnamed_files, wait_for_stat,
};

fn tight() -> Builder {
    server(HEADRACE)
        .set("repl-backlog-size", "1mb")
        .set("client-output-buffer-limit", "replica 1mb 0 0")
}

fn attach(primary: &Server, replica: Builder) -> (Proxy, Server) {
    let link = Proxy::to(primary.port());
    let replica = replica.replica_of(link.port()).start();
    wait_for_sync(primary, &replica);
    primary.wait_for_log("Synchronization with replica");
    (link, replica)
}

/// The full syncs and the resumes that it has served.
fn syncs(server: &Server) -> (i64, i64) {
    (stat(server, "sync_full"), stat(server, "sync_partial_ok"))
}

#[test]
fn a_redis_replica_misses_300_mb_and_resumes_while_the_primary_stays_small() {
    let primary = tight().set("disable-thp", "yes").start();
    let (link, replica) = attach(&primary, server(Make::Redis));
    let before = primary.resident_bytes();
    let mut client = primary.client();
    link.refuse();
    for _ in 0..60 {
        flood_through(&mut client, 5);
        // Writes never wait for the backlog's disk, so on a busy machine the test must.
        wait_for_stat(&primary, "mem_total_replication_buffers", |bytes| bytes < 3 * MB as i64);
    }
    link.heal();
    assert_converges(&primary, &replica);
    assert_eq!(syncs(&primary), (1, 1));
    assert_grew_less(&primary, before, 64);
}

#[test]
fn a_slow_replica_reads_from_disk_until_it_lags_by_more_than_the_disk_holds() {
    let primary = tight().set("repl-backlog-disk-size", "40mb").start();
    let (link, replica) = attach(&primary, server(HEADRACE));
    link.stall();
    flood(&primary, 36);
    wait_for_stat(&primary, "mem_total_replication_buffers", |bytes| bytes < 3 * MB as i64);
    link.heal();
    assert_converges(&primary, &replica);
    assert_eq!(syncs(&primary), (1, 0));

    link.stall();
    flood(&primary, 64);
    primary.wait_for_log("past the backlog and client-output-buffer-limit");
    wait_until("the files keep to their limit", || {
        unnamed_files(&primary).iter().sum::<u64>() < 46 * MB as u64
    });
    link.heal();
    wait_for_stat(&primary, "sync_full_beyond_backlog", |count| count == 1);
    assert_converges(&primary, &replica);
}

#[test]
fn a_value_larger_than_the_backlog_and_the_buffer_limit_breaks_no_link() {
    for disk in ["0", "2mb", "1gb"] {
        let primary = tight().set("repl-backlog-disk-size", disk).start();
        let (_link, relay) = attach(&primary, tight().set("repl-backlog-disk-size", disk));
        let (_link, leaf) = attach(&relay, server(Make::Redis));
        let mut client = primary.client();
        assert_eq!(client.call([&b"SET"[..], b"large", &vec![7; 24 * MB]]), "OK");
        for _ in 0..20 {
            _ = client.run("INCR after");
        }
        assert_converges(&primary, &leaf);
        for source in [&primary, &relay] {
            assert_eq!(syncs(source), (1, 0), "with a disk tier of {disk}");
            wait_for_stat(source, "mem_total_replication_buffers", |bytes| bytes < 3 * MB as i64);
        }
    }
}

#[test]
fn a_failing_disk_shrinks_the_backlog_and_does_not_stop_the_primary() {
    let primary = server(HEADRACE).start();
    let (link, replica) = attach(&primary, server(HEADRACE));
    limit_file_size(&primary, Some(2 * MB));
    link.refuse();
    flood(&primary, 8);
    primary.wait_for_log("Its part on disk shrinks");
    wait_for_stat(&primary, "repl_backlog_histlen", |len| len <= MB as i64);
    wait_for_stat(&primary, "mem_total_replication_buffers", |bytes| bytes < 3 * MB as i64);
    link.heal();
    assert_converges(&primary, &replica);
    flood(&primary, 8);
    assert_converges(&primary, &replica);
    assert_eq!(syncs(&primary), (2, 0));

    limit_file_size(&primary, None);
    wait_for_stat(&primary, "repl_backlog_disk_bytes", |bytes| {
        if bytes == 0 {
            assert_eq!(primary.client().call([&b"SET"[..], b"probe", &[0; MB / 16]]), "OK");
        }
        bytes > 0
    });
    wait_for_sync(&primary, &replica);
    link.refuse();
    flood(&primary, 8);
    link.heal();
    assert_converges(&primary, &replica);
    assert_eq!(syncs(&primary), (2, 1));
}
