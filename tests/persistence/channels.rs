//! The second channel of a full sync.

use crate::support::{
    Direction::ToClient, Make, Proxy, Server, Writer, assert_converges, seed, wait_for_sync,
    wait_until,
};
use crate::{
    HEADRACE, MB, assert_grew_less, flood, limit_file_size, populate, server, stat, unnamed_files,
    wait_for_stat, weighed,
};

const AS_REPLICA: &str = "Full resync from master over a second channel";
const AS_SOURCE: &str = "needs a full sync, over two channels";

/// Syncs each link of a chain under writes.
fn chain<const N: usize>(makes: [Make; N]) -> [Server; N] {
    let servers = makes.map(|make| server(make).start());
    populate(&servers[0], 4);
    let writer = Writer::new(seed()).spawn(servers[0].client());
    for pair in servers.windows(2) {
        writer.wait_for_more(60);
        pair[1].follow(pair[0].port());
        wait_for_sync(&pair[0], &pair[1]);
    }
    writer.wait_for_more(60);
    writer.stop();
    for pair in servers.windows(2) {
        assert_converges(&pair[0], &pair[1]);
        assert_eq!(stat(&pair[0], "sync_full"), 1);
    }
    servers
}

#[test]
fn valkey_is_served_and_followed_over_two_channels_through_relays() {
    let [_first, relay, next_relay, _last] =
        chain([Make::Valkey, HEADRACE, HEADRACE, Make::Valkey]);
    for log in [relay.log(), next_relay.log()] {
        assert!(log.contains(AS_REPLICA) && log.contains(AS_SOURCE));
    }
    let [primary, _relay, leaf] = chain([HEADRACE, Make::Valkey, HEADRACE]);
    assert!(primary.log().contains(AS_SOURCE) && leaf.log().contains(AS_REPLICA));
}

#[test]
fn redis_gets_one_channel_in_both_roles() {
    let [_primary, relay, _leaf] = chain([Make::Redis, HEADRACE, Make::Redis]);
    assert!(!relay.log().contains(AS_REPLICA) && !relay.log().contains(AS_SOURCE));
}

fn break_channels(source: Make, follower: Make, rounds: usize) {
    let primary = server(source).start();
    let replica = server(follower).start();
    populate(&primary, 8);
    let link = Proxy::to(primary.port());
    let mut rng = fastrand::Rng::with_seed(seed());
    let mut writer = Writer::new(rng.u64(..));
    for round in 0..rounds {
        // A write of its own forces the next full sync.
        replica.ok("REPLICAOF NO ONE");
        replica.ok("SET stray 1");
        wait_until("the old link has closed", || link.open_connections() == 0);
        let main = link.connections();
        let cuts = link.cuts();
        match round % 4 {
            0 | 1 => link.stall_after(ToClient, rng.u64(2000..8 * MB as u64)),
            2 => link.cut_after(ToClient, rng.u64(..300)),
            _ => link.cut_after(ToClient, rng.u64(..8 * MB as u64)),
        }
        replica.follow(link.port());
        wait_until("the fault has struck", || link.is_stalled() || link.cuts() > cuts);
        writer.write(&mut primary.client(), 50);
        if link.is_stalled() {
            link.cut_connection(main + round % 2);
            link.heal();
        }
        assert_converges(&primary, &replica);
        wait_until("one link is left", || link.open_connections() == 1);
        wait_for_stat(&primary, "connected_slaves", |count| count == 1);
    }
    for ours in [&primary, &replica].into_iter().filter(|it| it.make() == HEADRACE) {
        wait_until("no spill file is left", || unnamed_files(ours).is_empty());
    }
}

#[test]
fn either_channel_may_die_between_headrace_nodes() {
    break_channels(HEADRACE, HEADRACE, 8);
}

#[test]
fn either_channel_may_die_with_a_valkey_replica() {
    break_channels(HEADRACE, Make::Valkey, 3);
}

#[test]
fn either_channel_may_die_with_a_valkey_primary() {
    break_channels(Make::Valkey, HEADRACE, 3);
}

/// Begins a full sync whose main channel flows, and whose second stalls in the second proxy.
pub fn hold_up_snapshot(primary: &Server, replica: &Server) -> (Proxy, Proxy) {
    populate(primary, 16);
    let link = Proxy::to(primary.port());
    let second = Proxy::to(primary.port());
    link.stall();
    replica.follow(link.port());
    wait_until("the main channel is open", || link.connections() == 1);
    link.retarget(second.port());
    second.stall_after(ToClient, MB as u64);
    link.heal();
    wait_until("the snapshot is held up", || second.is_stalled());
    (link, second)
}

#[test]
fn a_stream_that_cannot_spill_waits_with_the_upstream() {
    let primary = server(HEADRACE).start();
    let replica = server(HEADRACE).set("replica-full-sync-buffer-limit", "1mb").start();
    limit_file_size(&replica, Some(2 * MB));
    let (_link, second) = hold_up_snapshot(&primary, &replica);
    flood(&primary, 32);
    replica.wait_for_log("Leaving it with the upstream");
    second.heal();
    assert_converges(&primary, &replica);
    assert!(stat(&replica, "replicas_repl_buffer_peak") < 24 * MB as i64);
    assert_eq!(stat(&primary, "sync_full"), 1);
}

#[test]
fn the_stream_spills_to_disk_while_the_snapshot_is_held_up() {
    for make in [HEADRACE, Make::Valkey] {
        let primary = server(make).start();
        let replica = weighed().set("replica-full-sync-buffer-limit", "1mb").start();
        let (_link, second) = hold_up_snapshot(&primary, &replica);

        let before = replica.resident_bytes();
        flood(&primary, 48);
        wait_for_stat(&replica, "replicas_repl_buffer_size", |size| size >= 48 * MB as i64);
        wait_until("it is on disk", || unnamed_files(&replica).iter().max() >= Some(&(46 << 20)));
        assert_grew_less(&replica, before, 24);

        second.heal();
        flood(&primary, 8);
        assert_converges(&primary, &replica);
        assert_eq!(stat(&primary, "sync_full"), 1);
        wait_for_stat(&replica, "replicas_repl_buffer_size", |size| size == 0);
    }
}
