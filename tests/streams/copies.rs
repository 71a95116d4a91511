//! Replicas, snapshots and payloads carry all of a stream, between any two makes.

use crate::support::{Server, assert_converges, assert_same_data, seed, wait_for_sync, wait_until};
use crate::workload::{KEYS, Workload, state};

fn work(server: &Server, workload: &mut Workload) {
    server.client().pipeline((0..400).map(|_| workload.command()));
}

#[test]
fn replicas_of_every_make_end_equal() {
    let primary = Server::headrace(3).set("stream-node-max-entries", 4).start();
    let mut workload = Workload::new(seed(), true);
    work(&primary, &mut workload);
    let replicas = [Server::redis(), Server::valkey(), Server::headrace(2)]
        .map(|it| it.replica_of(primary.port()).start());
    for replica in replicas.iter() {
        wait_for_sync(&primary, replica);
    }

    primary.client().pipeline(["DEL s", "XGROUP CREATE s waiting $ MKSTREAM"]);
    let mut waiting = primary.client();
    waiting.send("XREADGROUP GROUP waiting c BLOCK 0 STREAMS s >");
    wait_until("the reader blocks", || primary.info().int("blocked_clients") == 1);
    for round in 0..6 {
        work(&primary, &mut workload);
        if round == 5 {
            primary.run("XADD s MAXLEN ~ 3 * made now");
        }
        for replica in &replicas {
            assert_converges(&primary, replica);
            assert_eq!(
                state(&mut replica.client(), &["lag"]),
                state(&mut primary.client(), &["lag"])
            );
        }
    }
}

#[test]
fn a_peer_is_followed_as_by_a_replica_of_its_own_make() {
    for builder in [Server::redis, Server::valkey] {
        let primary = builder().set("stream-node-max-entries", 4).start();
        let mut workload = Workload::new(seed(), true);
        work(&primary, &mut workload);
        let [ours, theirs] =
            [Server::headrace(2), builder()].map(|it| it.replica_of(primary.port()).start());
        for _ in 0..6 {
            assert_converges(&primary, &ours);
            assert_converges(&primary, &theirs);
            assert_eq!(state(&mut ours.client(), &["lag"]), state(&mut theirs.client(), &["lag"]));
            work(&primary, &mut workload);
        }
    }
}

#[test]
fn payloads_carry_entries_groups_and_deliveries() {
    let [ours, redis, valkey] = [Server::headrace(2), Server::redis(), Server::valkey()]
        .map(|it| it.set("stream-node-max-entries", 4).start());
    redis.ok("CONFIG SET sanitize-dump-payload yes");
    let mut workload = Workload::new(seed(), true);
    for (from, to) in
        [(&ours, &redis), (&redis, &ours), (&ours, &valkey), (&valkey, &ours)].repeat(3)
    {
        work(from, &mut workload);
        for key in KEYS {
            from.run(format!("XGROUP CREATE {key} g 0 MKSTREAM"));
            let payload = from.run(format!("DUMP {key}"));
            assert_eq!(
                to.client().call([b"RESTORE", key.as_bytes(), b"0", payload.bytes(), b"REPLACE"]),
                "OK"
            );
        }
        assert_same_data(from, to);
        assert_eq!(state(&mut to.client(), &["lag"]), state(&mut from.client(), &["lag"]));
    }
}

#[test]
fn a_snapshot_keeps_when_each_consumer_was_last_active() {
    let mut server = Server::headrace(2).start();
    for key in KEYS {
        server.client().pipeline([
            format!("XADD {key} 1 a 1"),
            format!("XGROUP CREATE {key} g 0"),
            format!("XGROUP CREATE {key} h 0"),
            format!("XREADGROUP GROUP g busy STREAMS {key} >"),
            format!("XREADGROUP GROUP g late STREAMS {key} >"),
            format!("XREADGROUP GROUP h busy STREAMS {key} >"),
        ]);
    }
    let groups = |server: &Server| {
        KEYS.map(|key| server.run(format!("XINFO STREAM {key} FULL")).field("groups"))
    };
    let before = groups(&server);
    assert_eq!(before[0][0].field("consumers")[1].field("active-time"), -1);
    server.ok("SAVE");
    server.restart();
    assert_eq!(groups(&server), before);
}
