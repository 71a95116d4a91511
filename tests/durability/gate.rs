//! `sync-replicas`: what is held, and what never is.

use crate::*;

const LIBRARY: &str =
    "FUNCTION LOAD \"#!lua name=lib\nredis.register_function('f', function() end)\"";

/// Asserts that none of the clients hears anything before the replica acknowledges.
#[track_caller]
fn assert_held(primary: &Server, replica: &mut Puppet, clients: &mut [(&str, Client)]) {
    assert_silent(&mut clients[0].1);
    for (what, client) in clients.iter_mut() {
        assert!(client.is_silent_for(Duration::from_millis(2)), "{what} was not held");
    }
    replica.catch_up(primary);
}

#[test]
fn no_reply_reveals_a_write_before_it_is_acknowledged() {
    let lines = [
        "GET k",
        "MGET k a b c",
        "EXISTS k",
        "TOUCH k",
        "TYPE k",
        "TTL k",
        "DUMP k",
        "SETNX k other",
        "LLEN k",
        "OBJECT ENCODING k",
        "MEMORY USAGE k",
        "SORT_RO k",
        "XINFO STREAM k",
        "SUNION k a b",
        "DBSIZE",
        "KEYS *",
        "SCAN 0",
        "RANDOMKEY",
        "EVAL \"return redis.call('get', 'k')\" 0",
        "EVAL_RO \"return redis.call('get', KEYS[1])\" 1 k",
        "FCALL f 0",
        "FUNCTION LIST",
        "FUNCTION DUMP",
    ];
    for shards in SHARDS {
        let (primary, mut replica) = gated(shards);
        let mut transactions = ["EXEC", "WATCH", "MINREPLICAS"].map(|it| (it, primary.client()));
        transactions[0].1.pipeline(["MULTI", "GET k"]);
        transactions[1].1.pipeline(["WATCH k", "MULTI"]);
        transactions[2].1.pipeline(["MULTI", "GET k", "MINREPLICAS 1 0"]);

        let mut writer = sending(&primary, &[LIBRARY, "SET k v"]);
        wait_for_calls(&primary, "set", 1);
        let mut clients = Vec::from(lines.map(|line| (line, sending(&primary, &[line]))));
        for (_, client) in transactions.iter_mut() {
            client.send("EXEC");
        }
        clients.extend(transactions);
        wait_for_calls(&primary, "exec", 3);
        assert_silent(&mut writer);
        assert_held(&primary, &mut replica, &mut clients);

        assert_eq!(read_all(&mut writer, 2), ["lib", "OK"]);
        let replies: Vec<_> = clients.iter_mut().map(|(_, client)| client.read()).collect();
        assert_eq!(replies[0], "v");
        assert_eq!(replies[lines.len()], ["v"]);
        assert!(replies[lines.len() + 1].is_nil());
    }
}

#[test]
fn every_command_that_names_a_key_has_a_flag_that_the_gate_knows() {
    let commands = primary(1).run("COMMAND");
    let with_subcommands = commands.items().iter().flat_map(|it| it[9].items().iter().chain([it]));
    let mut others: Vec<_> = with_subcommands
        .filter(|it| !it[8].items().is_empty())
        .filter(|it| {
            !it[2].texts().iter().any(|it| ["readonly", "write", "pubsub"].contains(&&**it))
        })
        .map(|it| it[0].text())
        .collect();
    others.sort();
    // Scripts are held as writes, and WATCH shows nothing before its EXEC.
    assert_eq!(others, ["eval", "evalsha", "fcall", "watch"]);
}

#[test]
fn pops_and_messages_are_held_too() {
    for (shards, monitored) in [(1, true), (3, false), (3, true)] {
        let (primary, mut replica) = gated(shards);
        primary.ok("CONFIG SET notify-keyspace-events KA");
        let mut clients = vec![
            ("BLPOP", sending(&primary, &["BLPOP queue 0"])),
            ("XREAD", sending(&primary, &["XREAD BLOCK 0 STREAMS log $"])),
        ];
        for name in ["blpop", "xread"].iter() {
            wait_for_calls(&primary, name, 1);
        }
        let listeners: [&[&str]; 4] = [
            &["SUBSCRIBE __keyspace@0__:k"],
            &["SUBSCRIBE news"],
            &["HELLO 3", "CLIENT TRACKING ON", "GET k"],
            &["HELLO 3", "CLIENT TRACKING ON BCAST"],
        ];
        for lines in listeners.into_iter().chain(monitored.then_some(&["MONITOR"][..])) {
            let mut client = primary.client();
            client.pipeline(lines);
            clients.push((lines[lines.len() - 1], client));
        }
        let script = "EVAL \"redis.call('set', 'k', 'v') redis.call('rpush', 'queue', 'job') \
                      redis.call('xadd', 'log', '1-1', 'f', 'v') redis.call('publish', 'news', 'v')\" 0";
        let writer = sending(&primary, &[script]);
        // Not by INFO, which the monitor would be shown.
        replica.wait_for_stream();
        clients.push(("EVAL", writer));
        assert_held(&primary, &mut replica, &mut clients);

        let heard: Vec<_> = clients.iter_mut().map(|(_, client)| client.read()).collect();
        assert_eq!(heard[0], ["queue", "job"]);
        assert_eq!(heard[2], ["message", "__keyspace@0__:k", "set"]);
        assert_eq!(heard[3], ["message", "news", "v"]);
        assert!(heard[4][0] == "invalidate" && heard[5][0] == "invalidate", "{heard:?}");
    }
}

#[test]
fn an_expiry_is_a_write_like_any_other() {
    for shards in SHARDS {
        let (primary, mut replica) = gated(shards);
        primary.ok("DEBUG SET-ACTIVE-EXPIRE 0");
        assert_eq!(replica.confirm(&primary, "SET k v PX 20"), "OK");
        let mut reader = primary.client();
        std::thread::sleep(Duration::from_millis(25));
        reader.send("GET k");
        wait_until("the read deletes it", || replica.read_stream(&primary).contains(&"DEL".into()));
        assert_silent(&mut reader);
        replica.catch_up(&primary);
        assert!(reader.read().is_nil());
    }
}

#[test]
fn a_pipeline_keeps_running_and_is_answered_as_far_as_it_is_acknowledged() {
    for shards in SHARDS {
        let (primary, mut replica) = gated(shards);
        let mut client = writing(&primary, &["INCR n"]);
        let first = offset(&primary);
        assert_silent(&mut client);
        send_all(&mut client, &["INCR n"; 3000]);
        wait_for_calls(&primary, "incr", 3001);

        replica.acknowledge(first);
        assert_eq!(client.read(), 1);
        assert_silent(&mut client);
        replica.catch_up(&primary);
        for n in 2..=3001 {
            assert_eq!(client.read(), n);
        }
    }
}

#[test]
fn a_client_with_too_much_held_waits_before_it_runs_more() {
    const READS: usize = 100;
    for shards in SHARDS {
        let (primary, mut replica) = gated(shards);
        assert_eq!(replica.confirm(&primary, "SETRANGE big 999999 x"), 1_000_000);
        let mut client = writing(&primary, &["SET k v"]);
        // One by one, since what arrives together runs together.
        let mut observer = primary.client();
        for _ in 0..READS {
            client.send("GET big");
            observer.run("DEBUG SLEEP 0.001");
        }
        wait_for_calls(&primary, "get", 16);
        assert_silent(&mut client);
        let stats = observer.info_section("commandstats");
        let ran: usize = stats.part("cmdstat_get", "calls").unwrap().parse().unwrap();
        assert!(ran < READS / 2, "{ran} MB are held");

        replica.catch_up(&primary);
        assert_eq!(client.read(), "OK");
        for _ in 0..READS {
            assert_eq!(client.read().bytes().len(), 1_000_000);
        }
    }
}

#[test]
fn what_sentinel_and_an_operator_need_is_never_held() {
    for shards in SHARDS {
        let (primary, _replica) = gated(shards);
        let mut sentinel = primary.client();
        sentinel.run("SUBSCRIBE __sentinel__:hello");
        let mut writer = writing(&primary, &["SET k v"]);
        let mut operator = primary.client();
        for line in [
            "PING",
            "HELLO 2",
            "SELECT 1",
            "ECHO hello",
            "TIME",
            "INFO everything",
            "ROLE",
            "CLIENT SETNAME sentinel",
            "CLIENT LIST",
            "CLIENT KILL TYPE master",
            "CLIENT UNPAUSE",
            "CONFIG GET *",
            "CONFIG SET maxclients 500",
            "SLOWLOG GET",
            "LATENCY LATEST",
            "MEMORY STATS",
            "ACL WHOAMI",
            "COMMAND COUNT",
            "PUBSUB CHANNELS",
            "PUBLISH __sentinel__:hello hi",
            "BGSAVE",
            "LASTSAVE",
            "MULTI",
            "REPLICAOF NO ONE",
            "EXEC",
        ] {
            let reply = operator.try_run(line).unwrap_or_else(|_| panic!("{line} was held"));
            assert!(!reply.is_error(""), "{line}: {reply:?}");
        }
        assert_error(operator.run("SCRIPT KILL"), "NOTBUSY");
        assert_eq!(sentinel.read(), ["message", "__sentinel__:hello", "hi"]);
        assert_silent(&mut writer);

        operator.ok("CONFIG SET sync-replicas 0");
        assert_eq!(writer.read(), "OK");
    }
}

#[test]
fn with_too_few_replicas_writes_are_refused_and_reads_go_on() {
    for shards in SHARDS {
        let (primary, mut replica) = gated(shards);
        assert_eq!(replica.confirm(&primary, "SET k v"), "OK");
        assert_eq!(replica.confirm(&primary, "PFADD visitors a"), 1);
        primary.ok("DEBUG SET-ACTIVE-EXPIRE 0");
        assert_eq!(replica.confirm(&primary, "SET brief v PX 1"), "OK");
        primary.ok("CONFIG SET sync-replicas 2");
        primary.ok("DEBUG SET-ACTIVE-EXPIRE 1");

        let mut client = primary.client();
        assert_error(client.run("SET k other"), "NOREPLICAS");
        assert_error(client.run("EVAL \"redis.call('del', 'k')\" 0"), "NOREPLICAS");
        // None of these may put a write in the stream that every read would have to wait for.
        wait_until("the key has expired", || client.run("GET brief").is_nil());
        assert_eq!(client.run("PFCOUNT visitors"), 1);
        assert_eq!(client.pipeline(["MULTI", "PUBLISH a 1", "PUBLISH b 2", "EXEC"])[3], [0, 0]);
        client.ok("CONFIG SET maxmemory-policy allkeys-random maxmemory 1");
        assert_error(client.run("SET k other"), "NOREPLICAS");
        assert_eq!(client.run("GET k"), "v");
    }
}

#[test]
fn it_takes_as_many_replicas_as_were_asked_for_of_any_make() {
    for shards in SHARDS {
        let primary = primary(shards);
        let replicas = MAKES.map(|make| replica(make, &primary));
        primary.ok("CONFIG SET sync-replicas 3");
        for (n, (replica, link)) in (1..).zip(&replicas) {
            link.stall();
            let mut client = writing(&primary, &["INCR n"]);
            assert_silent(&mut client);
            // It resumes on a new connection, and must be asked again there.
            link.cut();
            link.heal();
            assert_eq!(client.read(), n);
            assert_eq!(replica.run("GET n"), n.to_string());
        }
    }
}

#[test]
fn a_new_history_does_not_make_an_old_write_safe() {
    let (primary, _replica) = gated(2);
    let mut writer = writing(&primary, &["SET k v"]);
    primary.ok("DEBUG CHANGE-REPL-ID");
    let mut reader = sending(&primary, &["GET k"]);
    assert_silent(&mut reader);
    let _successor = Puppet::attach(&primary, 2);
    assert_eq!(writer.read(), "OK");
    assert_eq!(reader.read(), "v");
}

#[test]
fn a_promoted_replica_shows_nothing_that_only_it_has() {
    for shards in SHARDS {
        let old = primary(1);
        let (heir, _link) = replica(Make::Headrace { shards }, &old);
        heir.ok("CONFIG SET sync-replicas 1 sync-replicas-timeout 0");
        old.ok("SET k v");
        wait_for_sync(&old, &heir);
        assert_eq!(heir.run("GET k"), "v", "a replica holds nothing");

        heir.ok("REPLICAOF NO ONE");
        let mut reader = sending(&heir, &["GET k"]);
        assert_silent(&mut reader);
        old.follow(heir.port());
        assert_eq!(reader.read(), "v");
    }
}
