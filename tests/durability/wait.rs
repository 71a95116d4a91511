//! `WAIT` and `WAITAOF`.

use crate::*;

#[test]
fn wait_counts_the_replicas_of_any_make_that_have_this_clients_writes() {
    for shards in SHARDS {
        let primary = primary(shards);
        let replicas = MAKES.map(|make| replica(make, &primary));
        let mut client = primary.client();
        let mut other = primary.client();
        other.ok("SET earlier 1");
        assert_eq!(other.run("WAIT 3 0"), 3);

        replicas[1].1.stall();
        assert_eq!(client.pipeline(["MSET a 1 b 2 c 3", "WAIT 2 0", "WAIT 3 50"])[1..], [2, 2]);
        assert_eq!(other.run("GET a"), "1");
        assert_eq!(other.run("WAIT 3 0"), 3, "a read is nothing to wait for");
        assert_eq!(client.pipeline(["MULTI", "WAIT 3 0", "EXEC"])[2], [2], "it must not block");
        let replies = other.pipeline(["MULTI", "SET own 1", "WAIT 3 0", "EXEC"]);
        assert_eq!(replies[3][1], 3, "a transaction's own writes are not waited for");
        let script = "EVAL \"return redis.call('WAIT', 3, 0)\" 0";
        assert_eq!([primary.run(script), client.run(script)], [3, 2], "nor must a script");

        send_all(&mut client, &["WAIT 3 0", "PING"]);
        assert_silent(&mut client);
        replicas[1].1.heal();
        assert_eq!(client.read(), 3);
        assert_eq!(client.read(), "PONG");
    }
}

#[test]
fn wait_covers_every_way_to_write() {
    for shards in SHARDS {
        let primary = primary(shards);
        let mut replica = Puppet::attach(&primary, 1);
        let ways: [&[&str]; 5] = [
            &["SET a 1"],
            &["RENAME a b"],
            &["MULTI", "INCR a", "INCR c", "EXEC"],
            &["EVAL \"redis.call('incr', 'a')\" 0"],
            &["PUBLISH news hello"],
        ];
        for lines in ways {
            let mut client = sending(&primary, &[lines, &["WAIT 1 0"]].concat());
            read_all(&mut client, lines.len());
            assert_silent(&mut client);
            replica.catch_up(&primary);
            assert_eq!(client.read(), 1, "{lines:?}");
        }
        let mut popper = sending(&primary, &["BLPOP queue 0", "WAIT 1 30"]);
        wait_for_calls(&primary, "blpop", 1);
        primary.run("RPUSH queue job");
        assert_eq!(popper.read(), ["queue", "job"]);
        assert_eq!(popper.read(), 0);
    }
}

#[test]
fn waitaof_counts_disks() {
    for shards in SHARDS {
        let builder = Server::headrace(shards).set("appendonly", "yes");
        let primary = builder.set("repl-ping-replica-period", 3600).start();
        let mut client = primary.client();
        assert_eq!(client.pipeline(["SET k 1", "WAITAOF 1 0 0"])[1], [1, 0]);

        let mut puppet = Puppet::attach(&primary, 1);
        client.ok("SET k 2");
        let written = offset(&primary);
        client.send("WAITAOF 1 1 0");
        puppet.acknowledge_synced(written, written - 1);
        assert_silent(&mut client);
        puppet.acknowledge_synced(written, written);
        assert_eq!(client.read(), [1, 1]);

        client.send("WAITAOF 1 2 0");
        wait_for_calls(&primary, "waitaof", 3);
        primary.ok("CONFIG SET appendonly no");
        assert_error(client.read(), "ERR WAITAOF cannot be used when numlocal is set");
    }
}

#[test]
fn waitaof_counts_real_replicas_only_if_they_keep_a_file() {
    let primary = primary(2);
    let _without_file = replica(Make::Headrace { shards: 1 }, &primary);
    let _with_file = [Make::Headrace { shards: 2 }, Make::Valkey].map(|make| {
        let builder = Server::of(make).set("appendonly", "yes").set("appendfsync", "always");
        builder.replica_of(primary.port()).start()
    });
    let mut client = primary.client();
    for _ in 0..2 {
        let replies = client.pipeline(["INCR k", "WAIT 3 0", "WAITAOF 0 2 0", "WAITAOF 0 3 30"]);
        assert_eq!(replies[2..], [[0, 2], [0, 2]]);
    }
}

#[test]
fn the_errors_are_valkeys() {
    let ours = primary(1);
    let theirs = Server::valkey().start();
    let lines = [
        "WAIT x 0",
        "WAIT 1 x",
        "WAIT 1 -1",
        "WAIT 1 9223372036854775807",
        "WAIT -1 0",
        "WAIT 1 1",
        "WAITAOF 1 0 0",
        "WAITAOF 0 -1 0",
        "WAITAOF 0 0 -1",
        "WAITAOF 0 0 0",
        "WAITAOF 0 1 1",
    ];
    for line in lines {
        assert_eq!(ours.run(line), theirs.run(line), "{line}");
    }
    assert_error(ours.run("WAITAOF 2 0 0"), "ERR value is out of range");
    ours.follow(theirs.port());
    assert_error(ours.run("WAIT 0 0"), "ERR WAIT cannot be used with replica instances");
    assert_error(ours.run("WAITAOF 0 0 0"), "ERR WAITAOF cannot be used with replica instances");
}

#[test]
fn client_unblock_ends_a_wait() {
    let primary = primary(3);
    let mut client = primary.client();
    let id = client.run("CLIENT ID").int();
    for how in ["TIMEOUT", "ERROR"] {
        client.send("WAIT 1 0");
        wait_until("it waits", || primary.run(format!("CLIENT UNBLOCK {id} {how}")) == 1);
        let reply = client.read();
        assert!(if how == "ERROR" { reply.is_error("UNBLOCKED") } else { reply == 0 }, "{reply:?}");
    }
}

#[test]
fn a_demotion_releases_every_kind_of_waiter_with_an_error() {
    for shards in SHARDS {
        let (primary, successor) = (primary(shards), primary(1));
        let _replica = Puppet::attach(&primary, 1);
        let mut waiters = ["WAIT 1 0", "WAITAOF 0 1 0", "BLPOP queue 0"]
            .map(|line| sending(&primary, &["SET k v", line]));
        let mut transaction = sending(&primary, &["MULTI", "INCR n", "MINREPLICAS 2 0", "EXEC"]);
        for name in ["waitaof", "blpop", "exec"].iter() {
            wait_for_calls(&primary, name, 1);
        }
        for waiter in waiters.iter_mut() {
            assert_eq!(waiter.read(), "OK");
        }
        assert_silent(&mut waiters[0]);

        primary.follow(successor.port());
        for waiter in &mut waiters {
            assert_error(waiter.read(), "UNBLOCKED");
            assert_eq!(waiter.read_until_closed(), b"");
        }
        assert_error(read_all(&mut transaction, 4)[3][1].clone(), "UNBLOCKED");
    }
}
