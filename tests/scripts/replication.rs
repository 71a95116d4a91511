//! What replicas get of scripts and functions, in both directions between Headrace and Redis.

use crate::functions::library;
use crate::support::{Builder, Server, assert_converges, wait_for_sync, wait_until};
use crate::{assert_fails, eval};

fn pairs() -> impl Iterator<Item = (Builder, Builder)> {
    [
        (Server::headrace(4), Server::redis()),
        (Server::redis(), Server::headrace(4)),
        (Server::headrace(1), Server::headrace(1)),
    ]
    .into_iter()
    .map(|(primary, replica)| (primary.set("repl-diskless-sync-delay", 0), replica))
}

#[test]
fn a_replica_gets_a_scripts_effects() {
    const RANDOM: &str = "for i = 1, 20 do redis.call('sadd', 's', i) end redis.call('spop', 's', 5) \
        redis.call('select', 2) redis.call('set', 'at', redis.call('time')[2] .. math.random(1e6)) \
        error('what it has written stays')";
    const PARTLY: &str = "redis.set_repl(redis.REPL_NONE) redis.call('set', 'local', 1) \
        redis.set_repl(redis.REPL_ALL) redis.call('set', 'shared', 1)";
    for (primary, replica) in pairs() {
        let primary = primary.start();
        let replica = replica.replica_of(primary.port()).start();
        wait_for_sync(&primary, &replica);
        let client = &mut primary.client();
        assert_fails(eval(client, RANDOM), "stays");
        assert_eq!(client.run("SCARD s"), 15);
        assert_converges(&primary, &replica);
        assert!(eval(client, PARTLY).is_nil());
        wait_for_sync(&primary, &replica);
        assert_eq!((replica.run("EXISTS local").int(), replica.run("EXISTS shared").int()), (0, 1));

        let reader = &mut replica.client();
        assert_eq!(eval(reader, "return redis.call('scard', 's')"), 15);
        assert_fails(eval(reader, "return redis.call('del', 's')"), "READONLY");
        assert_fails(eval(reader, "#!lua\nreturn 1"), "READONLY");
    }
}

#[test]
fn a_replica_gets_libraries_from_the_snapshot_and_from_the_stream() {
    for (primary, replica) in pairs() {
        let primary = primary.start();
        let client = &mut primary.client();
        client.call(["FUNCTION", "LOAD", &library("one", "f", "return redis.call('incr', 'n')")]);
        let dump = client.run("FUNCTION DUMP");
        let replica = replica.replica_of(primary.port()).start();
        let libraries = || {
            wait_for_sync(&primary, &replica);
            let listed = replica.run("FUNCTION LIST");
            let mut names: Vec<_> =
                listed.items().iter().map(|it| it.field("library_name").text()).collect();
            names.sort();
            names.join(" ")
        };
        assert_eq!(libraries(), "one");
        client.call(["FUNCTION", "LOAD", &library("two", "g", "return 2")]);
        assert_eq!(client.run("FCALL f 0"), 1);
        assert_eq!(libraries(), "one two");
        assert_eq!(replica.run("GET n"), "1");
        client.ok("FUNCTION DELETE one");
        assert_eq!(libraries(), "two");
        client.ok("FUNCTION FLUSH");
        assert_eq!(client.call([&b"FUNCTION"[..], b"RESTORE", dump.bytes()]), "OK");
        assert_eq!(libraries(), "one");
        assert_fails(replica.run("FUNCTION FLUSH"), "READONLY");
    }
}

#[test]
fn an_expiry_is_replicated_even_while_a_scripts_writes_are_not() {
    let primary = Server::headrace(2).start();
    let replica = Server::redis().replica_of(primary.port()).start();
    wait_for_sync(&primary, &replica);
    let client = &mut primary.client();
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    client.ok("SET n 5 PX 1");
    let read = "redis.set_repl(redis.REPL_NONE) return redis.call('get', 'n')";
    wait_until("the script finds the key expired", || eval(client, read).is_nil());
    assert_eq!(client.run("INCR n"), 1);
    assert_converges(&primary, &replica);
}

#[test]
fn a_newer_servers_libraries_are_restored_on_an_older_replica_too() {
    let valkey = Server::valkey().start();
    let primary = Server::headrace(1).start();
    let replica = Server::redis().replica_of(primary.port()).start();
    wait_for_sync(&primary, &replica);
    valkey.client().call(["FUNCTION", "LOAD", &library("lib", "f", "return 7")]);
    let dump = valkey.run("FUNCTION DUMP");
    assert_eq!(primary.client().call([&b"FUNCTION"[..], b"RESTORE", dump.bytes()]), "OK");
    wait_for_sync(&primary, &replica);
    assert_eq!(replica.run("FUNCTION LIST").items().len(), 1);
}
