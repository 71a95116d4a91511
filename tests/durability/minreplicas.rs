//! `MINREPLICAS` in both forms, and `min-replicas-to-write`.

use crate::*;

fn exec(client: &mut Client, lines: &[&str]) -> Value {
    client.pipeline([&["MULTI"], lines, &["EXEC"]].concat()).pop().unwrap()
}

#[test]
fn exec_is_answered_once_enough_copies_exist() {
    for shards in SHARDS {
        let primary = primary(shards);
        let mut replicas = [1, 2].map(|port| Puppet::attach(&primary, port));
        let lines = ["MULTI", "INCR a", "MINREPLICAS 3 0", "INCR b", "MINREPLICAS 2 0", "EXEC"];
        let mut client = writing(&primary, &[&lines[..], &["PING"]].concat());
        read_all(&mut client, 5);
        assert_eq!(primary.run("MGET a b"), ["1", "1"], "it runs first, and waits afterwards");
        replicas[0].catch_up(&primary);
        assert_silent(&mut client);
        replicas[1].catch_up(&primary);
        assert_eq!(client.read(), [1, 3, 1, 3]);
        assert_eq!(client.read(), "PONG");
    }
}

#[test]
fn at_its_time_out_it_gives_the_copies_reached_and_rolls_nothing_back() {
    for shards in SHARDS {
        let primary = primary(shards);
        let _replica = Puppet::attach(&primary, 1);
        let mut client = primary.client();
        assert_eq!(exec(&mut client, &["INCR n", "MINREPLICAS 2 0.03"]), [1, 1]);
        assert_eq!(exec(&mut client, &["MINREPLICAS 2 1e-12", "INCR n"]), [1, 2]);
        assert_eq!(exec(&mut client, &["INCR n", "MINREPLICAS 1 0"]), [3, 1]);
    }
}

#[test]
fn maxlag_runs_nothing_unless_enough_copies_are_in_touch() {
    for shards in SHARDS {
        let primary = primary(shards);
        let _replica = Puppet::attach(&primary, 1);
        let mut client = primary.client();
        let _loading = Puppet::loading(&primary, 2);
        assert_eq!(exec(&mut client, &["INCR n", "MINREPLICAS 2 maxlag 600"]), [1, 2]);
        assert_error(exec(&mut client, &["INCR n", "MINREPLICAS 3 MAXLAG 600"]), "NOREPLICAS");
        wait_until("the silent replica is out of touch", || {
            exec(&mut client, &["MINREPLICAS 2 MAXLAG 0.2"]).is_error("NOREPLICAS")
        });
        assert_eq!(client.run("GET n"), "1");
    }
}

#[test]
fn neither_form_enters_the_stream() {
    for shards in SHARDS {
        let primary = primary(shards);
        let _replicas = MAKES.map(|make| replica(make, &primary));
        let mut puppet = Puppet::attach(&primary, 1);
        let mut client = primary.client();
        let lines = ["MINREPLICAS 4 MAXLAG 600", "INCR a", "MINREPLICAS 4 0", "INCR b"];
        assert_eq!(exec(&mut client, &lines), [5, 1, 4, 1]);
        let mut stream = puppet.read_stream(&primary);
        stream.retain(|name| name != "REPLCONF" && name != "SELECT");
        assert_eq!(stream, ["MULTI", "INCR", "INCR", "EXEC"]);
    }
}

#[test]
fn a_misuse_is_an_error_and_runs_nothing() {
    let server = primary(2);
    let other = primary(1);
    let mut client = server.client();
    assert_error(client.run("MINREPLICAS 2 1"), "ERR MINREPLICAS is only valid inside MULTI");
    assert_error(client.run("EVAL \"return redis.call('minreplicas', 1, 1)\" 0"), "ERR");
    for (arguments, error) in [
        ("2", "ERR wrong number"),
        ("0 1", "ERR copies"),
        ("x 1", "ERR copies"),
        ("2 -1", "ERR seconds"),
        ("2 nan", "ERR seconds"),
        ("2 inf", "ERR seconds"),
        ("2 MAXLAG x", "ERR seconds"),
        ("2 MAXLAG", "ERR syntax"),
        ("2 LAG 1", "ERR syntax"),
    ] {
        let line = format!("MINREPLICAS {arguments}");
        let replies = client.pipeline(["MULTI", "INCR n", &line, "EXEC"]);
        assert!(replies[2].is_error(error) && replies[3].is_error("EXECABORT"), "{replies:?}");
    }
    assert_eq!(client.run("EXISTS n"), 0);
    server.follow(other.port());
    assert_error(exec(&mut client, &["MINREPLICAS 1 1"]), "EXECABORT");
}

#[test]
fn min_replicas_to_write_refuses_writes_while_too_few_are_in_touch() {
    std::thread::scope(|scope| {
        for shards in SHARDS {
            scope.spawn(move || refuses_while_too_few_are_in_touch(shards));
        }
    });
}

fn refuses_while_too_few_are_in_touch(shards: usize) {
    let primary = primary(shards);
    let mut client = primary.client();
    client.ok("CONFIG SET min-replicas-to-write 1");
    assert_error(client.run("SET k v"), "NOREPLICAS");
    assert_error(client.run("EVAL \"redis.call('set', 'k', 'v')\" 0"), "NOREPLICAS");
    assert_error(exec(&mut client, &["SET k v"]), "EXECABORT");
    assert!(client.run("GET k").is_nil());

    let mut replica = Puppet::attach(&primary, 1);
    client.ok("SET k v");
    assert_eq!(primary.info().int("min_slaves_good_slaves"), 1);
    client.ok("CONFIG SET min-replicas-max-lag 1");
    wait_until("the replica lags", || client.run("SET k v").is_error("NOREPLICAS"));
    wait_until("it is back", || {
        replica.catch_up(&primary);
        client.run("SET k v") == "OK"
    });

    client.ok("CONFIG SET min-replicas-max-lag 3600");
    drop(replica);
    wait_until("it is missed", || client.run("SET k v").is_error("NOREPLICAS"));
    client.ok("CONFIG SET min-replicas-max-lag 0");
    client.ok("SET k v");
}
