//! What values cost in memory, next to Valkey, and how that memory is freed.

use crate::support::{Server, wait_until};
use crate::{run_each, used};

const KEYS: usize = 100_000;

fn assert_no_bigger_than_in_valkey(line: impl Fn(usize) -> String) {
    let servers = [Server::headrace(2), Server::valkey()].map(|server| server.start());
    let [mut ours, mut theirs] = servers.each_ref().map(|server| {
        let mut client = server.client();
        let before = used(&mut client);
        run_each(&mut client, KEYS, &line);
        move || (used(&mut client) - before) as f64 / KEYS as f64
    });
    let theirs = theirs();
    // The buffers of the last pipelines are given back within seconds.
    wait_until("it is no bigger than in Valkey", || ours() <= theirs);
    println!("{}: {:.1} bytes a key, and {theirs:.1} in Valkey", line(0), ours());
}

#[test]
fn short_strings() {
    assert_no_bigger_than_in_valkey(|n| format!("SET key:{n:07} value:{n}"));
}

#[test]
fn strings_of_100_bytes() {
    assert_no_bigger_than_in_valkey(|n| format!("SET key:{n:07} {n:x>100}"));
}

#[test]
fn counters_that_expire() {
    assert_no_bigger_than_in_valkey(|n| format!("SET key:{n:07} {n} EX 1000"));
}

#[test]
fn small_hashes() {
    assert_no_bigger_than_in_valkey(|n| {
        format!("HSET key:{n:07} name user{n} visits {n} plan free")
    });
}

#[test]
fn small_sets() {
    assert_no_bigger_than_in_valkey(|n| format!("SADD key:{n:07} red green blue tag{n}"));
}

#[test]
fn small_sets_of_integers() {
    assert_no_bigger_than_in_valkey(|n| format!("SADD key:{n:07} 1 20 300 {n}"));
}

#[test]
fn small_sorted_sets() {
    assert_no_bigger_than_in_valkey(|n| format!("ZADD key:{n:07} 1 ann 2.5 bob {n} user{n}"));
}

#[test]
fn memory_usage_accounts_for_what_a_big_value_takes() {
    let server = Server::headrace(1).start();
    let mut client = server.client();
    for start in [
        "HSET big field",
        "SADD big member",
        "ZADD big 1 member",
        "RPUSH big item",
        "XADD big * field",
    ] {
        let before = used(&mut client);
        let rest = if start.contains("field") { " value" } else { "" };
        run_each(&mut client, 20_000, |n| format!("{start}{n:040}{rest}"));
        let grown = used(&mut client) - before;
        let claimed = client.run("MEMORY USAGE big").int();
        assert!((grown * 2 / 3..grown * 4 / 3).contains(&claimed), "{start}: {claimed} of {grown}");
        client.run("DEL big");
        wait_until("the value is freed", || used(&mut client) < before + grown / 4);
        wait_until("all of it is", || client.info().int("lazyfree_pending_objects") == 0);
    }
}

#[test]
fn a_huge_value_is_freed_off_its_shard_however_it_goes() {
    let server = Server::headrace(2).start();
    let mut client = server.client();
    for removal in ["DEL huge", "SET huge small", "PEXPIRE huge 1", "RENAME small huge", "FLUSHALL"]
    {
        client.pipeline(["DEL huge", "SET small 1"]);
        let freed = client.info().int("lazyfreed_objects");
        run_each(&mut client, 200, |batch| {
            (0..100).fold("SADD huge".into(), |line, n| format!("{line} {batch:040}:{n}"))
        });
        // Measured from the top, since the buffers that the pipeline made grow are kept a while.
        let size = client.run("MEMORY USAGE huge").int();
        let full = used(&mut client);
        assert!(!client.run(removal).is_error(""));
        wait_until(removal, || client.info().int("lazyfreed_objects") > freed);
        wait_until("the memory is back", || used(&mut client) < full - size / 2);
    }
}

#[test]
fn the_buffers_of_a_long_pipeline_are_given_back() {
    let server = Server::headrace(4).start();
    let mut client = server.client();
    let before = used(&mut client);
    run_each(&mut server.client(), 5000, |n| format!("SET key:{} {n:04000}", n % 16));
    wait_until("the buffers are freed", || used(&mut client) < before + (1 << 20));
}
