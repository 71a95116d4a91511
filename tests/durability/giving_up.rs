//! `sync-replicas`: held replies at a time-out or a change of role.

use crate::*;

fn impatient(shards: usize) -> (Server, Puppet) {
    let (primary, replica) = gated(shards);
    primary.ok("CONFIG SET sync-replicas-timeout 150");
    (primary, replica)
}

#[track_caller]
fn assert_unknown(reply: &Value, code: &str) {
    assert!(reply.is_error(code) && reply.error().ends_with("outcome is unknown"), "{reply:?}");
}

#[test]
fn a_time_out_is_never_ok_and_the_connection_stays_in_step() {
    for shards in SHARDS {
        let (primary, mut replica) = impatient(shards);
        let mut client = primary.client();
        for reply in client.pipeline(["SET k v", "GET k", "MSET a 1 b 2", "KEYS *"]) {
            assert_unknown(&reply, "TIMEOUT");
        }
        assert_eq!(client.run("PING"), "PONG");
        assert_unknown(&primary.run("GET k"), "TIMEOUT");
        for last in ["INCR n", "MINREPLICAS 2 0.01"] {
            let replies = client.pipeline(["MULTI", "INCR n", last, "EXEC"]);
            assert_eq!(replies[..3], ["OK", "QUEUED", "QUEUED"]);
            assert_unknown(&replies[3], "TIMEOUT");
        }
        for status in ["OK", "QUEUED", "PONG"] {
            let script = format!("EVAL \"redis.call('incr', 'n') return {{ok = '{status}'}}\" 0");
            assert_unknown(&client.run(script), "TIMEOUT");
        }

        replica.catch_up(&primary);
        wait_until("the write turns out to stand", || client.run("GET k") == "v");
    }
}

#[test]
fn a_reply_that_only_queued_behind_a_held_one_is_not_failed_with_it() {
    for shards in SHARDS {
        let (primary, _replica) = gated(shards);
        let mut client = writing(&primary, &["SET k v"]);
        assert_silent(&mut client);
        send_all(&mut client, &["SELECT 1", "ROLE", "WAIT 1 1"]);
        wait_for_calls(&primary, "role", 1);
        primary.ok("CONFIG SET sync-replicas-timeout 1");
        assert_unknown(&client.read(), "TIMEOUT");
        assert_eq!(client.read(), "OK");
        assert_eq!(client.read()[0], "master");
        assert_eq!(client.read(), 0);
    }
}

#[test]
fn a_pop_that_times_out_does_not_show_that_a_list_was_emptied() {
    for shards in SHARDS {
        let (primary, mut replica) = gated(shards);
        assert_eq!(replica.confirm(&primary, "RPUSH queue job"), 1);
        primary.ok("CONFIG SET sync-replicas-timeout 50");
        let mut client = sending(&primary, &["LPOP queue", "BLPOP queue 0.2"]);
        for reply in read_all(&mut client, 2).iter() {
            assert_unknown(reply, "TIMEOUT");
        }
    }
}

#[test]
fn a_listener_is_closed_rather_than_shown_a_write_or_left_with_a_gap() {
    for shards in SHARDS {
        let (primary, _replica) = gated(shards);
        primary.ok("CONFIG SET notify-keyspace-events KA");
        let mut listeners = [primary.client(), primary.client().resp3(), primary.client().resp3()];
        for it in listeners.iter_mut() {
            _ = it.run("SUBSCRIBE __keyspace@0__:k");
        }
        let mut monitor = primary.client();
        monitor.ok("MONITOR");
        let _writer = writing(&primary, &["SET k secret"]);
        assert_silent(&mut listeners[0]);
        listeners[1].send("UNSUBSCRIBE");
        listeners[2].send("ECHO later");
        for name in ["unsubscribe", "echo"].iter() {
            wait_for_calls(&primary, name, 1);
        }

        primary.ok("CONFIG SET sync-replicas-timeout 1");
        for it in listeners.iter_mut() {
            assert_eq!(it.read_until_closed(), b"");
        }
        assert!(!String::from_utf8(monitor.read_until_closed()).unwrap().contains("secret"));
    }
}

#[test]
fn a_client_that_has_left_is_not_kept_for_its_held_reply() {
    let (primary, _replica) = gated(2);
    let mut operator = primary.client();
    let mut writer = writing(&primary, &["SET k v"]);
    let mut leaver = primary.client();
    let id = leaver.run("CLIENT ID").int();
    leaver.send("GET k");
    drop(leaver);
    wait_until("it is gone", || operator.run(format!("CLIENT LIST ID {id}")).text().is_empty());
    operator.ok("CONFIG SET sync-replicas 0");
    assert_eq!(writer.read(), "OK");
}

#[test]
fn a_demotion_fails_what_is_held() {
    for shards in SHARDS {
        let (server, _replica) = gated(shards);
        let successor = primary(1);
        let mut subscriber = server.client();
        let mut popper = sending(&server, &["BLPOP queue 0"]);
        subscriber.run("SUBSCRIBE news");
        wait_for_calls(&server, "blpop", 1);
        let mut writer = writing(&server, &["RPUSH queue a b"]);
        let mut reader = sending(&server, &["LLEN queue"]);
        assert_eq!(server.run("PUBLISH news pushed"), 1);
        wait_for_calls(&server, "llen", 1);

        let demotion = format!("REPLICAOF 127.0.0.1 {}", successor.port());
        let mut demoter = sending(&server, &["SET k v", &demotion]);
        for client in [&mut writer, &mut reader, &mut popper, &mut demoter] {
            assert_unknown(&client.read(), "UNBLOCKED");
        }
        assert_eq!(subscriber.read_until_closed(), b"");
        assert_error(writer.run("SET k v"), "READONLY");
    }
}

#[test]
fn a_demoted_primary_hides_its_data_until_its_successor_has_ruled_on_it() {
    for shards in SHARDS {
        let (server, _replica) = gated(shards);
        let successor = primary(1);
        successor.ok("SET k theirs");
        let _writer = writing(&server, &["SET k unacknowledged"]);
        let link = Proxy::to(successor.port());
        link.stall();
        server.follow(link.port());
        let mut client = server.client();
        assert_error(client.run("GET k"), "MASTERDOWN");
        assert_error(client.run("EVAL \"return redis.call('get', 'k')\" 0"), "MASTERDOWN");
        assert_eq!(client.run("PING"), "PONG");
        assert_eq!(client.run("PUBLISH __sentinel__:hello hi"), 0);
        link.heal();
        let value =
            wait_for("it serves", || Some(client.run("GET k")).filter(|it| !it.is_error("")));
        assert_eq!(value, "theirs");
    }
}

#[test]
fn a_planned_failover_answers_the_writes_that_it_waited_for() {
    for shards in SHARDS {
        let primary = primary(shards);
        let (heir, link) = replica(Make::Headrace { shards }, &primary);
        primary.ok("CONFIG SET sync-replicas 1");
        link.stall();
        primary.ok("CONFIG RESETSTAT");
        let mut writers = [(); 3].map(|()| sending(&primary, &["SET k v", "WAIT 1 0"]));
        wait_for_calls(&primary, "wait", writers.len());
        primary.ok("FAILOVER");
        link.heal();
        for writer in &mut writers {
            assert_eq!(writer.read(), "OK");
            assert_eq!(writer.read(), 1);
        }
        wait_until("the replica is promoted", || heir.run("ROLE")[0] == "master");
        assert_eq!(heir.run("GET k"), "v");
    }
}

/// Why the fault test, and the manual, have every replica acknowledge.
#[test]
fn a_promotion_stops_the_old_primary_only_if_it_needs_all_its_replicas() {
    let old = primary(2);
    let [(heir, _link), _loyal] = [1, 2].map(|shards| replica(Make::Headrace { shards }, &old));
    old.ok("CONFIG SET sync-replicas 1");
    heir.ok("REPLICAOF NO ONE");
    old.ok("SET lost 1");
    assert_eq!(heir.run("EXISTS lost"), 0);

    old.ok("CONFIG SET sync-replicas 2 sync-replicas-timeout 50");
    assert!(old.run("SET refused 1").is_error(""));
}
