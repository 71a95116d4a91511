//! Chains of mixed makes, under random writes and broken links.

use crate::support::{Direction, Proxy};
use crate::wire::{read_bytes, tap};
use crate::*;

fn survives_cuts(makes: [Make; 3]) {
    let seed = seed();
    let mut rng = fastrand::Rng::with_seed(seed);
    let [top, middle, leaf] = makes.map(|make| Server::of(make).set("repl-backlog-size", "32mb"));
    let top = top.start();
    write_some(&top);
    let links = [Proxy::to(top.port()), Proxy::to(middle.port())];
    let middle = attach_via(middle, links[0].port(), &top);
    let leaf = attach_via(leaf, links[1].port(), &top);

    let writer = Writer::new(seed).spawn(top.client());
    for round in 1..=3 {
        for link in &links {
            link.cut_after(Direction::ToClient, rng.u64(..20_000));
            wait_until("the link is cut", || link.cuts() == round);
        }
    }
    writer.stop();
    assert_converges(&top, &middle);
    assert_converges(&top, &leaf);
    assert_eq!([full_syncs(&top), full_syncs(&middle)], [1, 1]);
    assert!(number(&top, "sync_partial_ok") > 0 && number(&middle, "sync_partial_ok") > 0);
}

#[test]
fn redis_to_one_shard_to_valkey() {
    survives_cuts([Make::Redis, ONE_SHARD, Make::Valkey]);
}

#[test]
fn redis_to_four_shards_to_valkey() {
    survives_cuts([Make::Redis, Make::Headrace { shards: 4 }, Make::Valkey]);
}

#[test]
fn one_shard_to_redis_to_seven() {
    survives_cuts([ONE_SHARD, Make::Redis, Make::Headrace { shards: 7 }]);
}

#[test]
fn four_shards_to_redis_to_two() {
    survives_cuts([Make::Headrace { shards: 4 }, Make::Redis, Make::Headrace { shards: 2 }]);
}

#[test]
fn headrace_all_the_way() {
    survives_cuts([Make::Headrace { shards: 2 }, SHARDED, ONE_SHARD]);
}

#[test]
fn valkey_reaches_redis_7_through_a_relay() {
    survives_cuts([Make::Valkey, SHARDED, Make::Redis]);
}

#[test]
fn a_relay_forwards_the_very_bytes_that_it_gets() {
    for_each([(Make::Redis, SHARDED), (SHARDED, ONE_SHARD)], |(make, relay)| {
        let primary = Server::of(make).set("repl-ping-replica-period", 1).start();
        let relay = attach(Server::of(relay).set("repl-ping-replica-period", 1), &primary);
        let id = text(&relay, "master_replid");
        let start = number(&relay, "master_repl_offset");
        let mut taps = [tap(&primary, &id, start), tap(&relay, &id, start)];

        write_some(&primary);
        relay.run("PUBLISH local message");
        assert_eq!(primary.client().pipeline(["set lower case", "WAIT 1 0"])[1], 1);
        let written = number(&primary, "master_repl_offset");
        wait_until("a PING follows", || number(&primary, "master_repl_offset") > written);
        write_some(&primary);

        let len = number(&primary, "master_repl_offset") - start;
        let [sent, forwarded] = taps.each_mut().map(|tap| read_bytes(tap, len as usize));
        assert!(sent == forwarded, "{}\n{}", sent.escape_ascii(), forwarded.escape_ascii());
    });
}

#[test]
fn both_sides_drop_a_link_that_is_silently_dead() {
    let impatient =
        |make| Server::of(make).set("repl-timeout", 4).set("repl-ping-replica-period", 1);
    let chain =
        [impatient(ONE_SHARD), impatient(SHARDED), impatient(Make::Redis), impatient(ONE_SHARD)];
    let links = chain.each_ref().map(|server| Proxy::to(server.port()));
    let mut servers: Vec<Server> = Vec::new();
    for server in chain {
        let started = match servers.len().checked_sub(1) {
            Some(above) => attach_via(server, links[above].port(), &servers[0]),
            None => server.start(),
        };
        servers.push(started);
    }
    for item in links.iter() {
        Proxy::black_hole(item);
    }
    for pair in servers.windows(2) {
        wait_for_info(&pair[0], "connected_slaves", "0");
        wait_for_info(&pair[1], "master_link_status", "down");
    }
    servers[0].wait_for_log("silent for longer than repl-timeout");
    servers[3].wait_for_log("nothing received for longer than repl-timeout");

    for item in links.iter() {
        Proxy::heal(item);
    }
    assert_followed(&servers[0], &[&servers[3]]);
    assert!(servers[..3].iter().all(|server| full_syncs(server) == 1));
}
