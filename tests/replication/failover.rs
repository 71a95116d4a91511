//! FAILOVER and CLIENT PAUSE.

use std::time::Duration;

use crate::support::Proxy;
use crate::*;

const MOMENT: Duration = Duration::from_millis(50);

fn to(target: &Server) -> String {
    format!("FAILOVER TO 127.0.0.1 {}", target.port())
}

#[test]
fn roles_swap_under_writes_and_back_with_no_loss_and_no_full_sync() {
    for_each([ONE_SHARD, Make::Redis, Make::Valkey], |make| {
        let ours = Server::headrace(3).start();
        let [theirs, bystander] = [make, ONE_SHARD].map(|make| attach(Server::of(make), &ours));
        let mut answered = 0;
        for (old, new) in [(&ours, &theirs), (&theirs, &ours)] {
            let mut client = old.client();
            answered = std::thread::scope(|scope| {
                let counter = scope.spawn(|| {
                    let counts = std::iter::repeat_with(|| {
                        std::thread::sleep(Duration::from_millis(1));
                        client.run("INCR count")
                    });
                    counts
                        .take_while(|reply| {
                            !reply.is_error("READONLY") && !reply.is_error("UNBLOCKED")
                        })
                        .count()
                });
                wait_until("it counts", || {
                    old.run("GET count") != answered.to_string() && old.run("EXISTS count") == 1
                });
                old.ok(to(new));
                answered + counter.join().unwrap()
            });
            wait_for_info(old, "master_failover_state", "no-failover");
            assert_eq!(new.run("GET count"), answered.to_string());
            assert_followed(new, &[old, &bystander]);
        }
        assert_eq!([full_syncs(&ours), full_syncs(&theirs)], [2, 0]);
    });
}

#[test]
fn a_failover_without_a_target_picks_a_replica_that_has_caught_up() {
    let primary = quiet(ONE_SHARD).start();
    let link = Proxy::to(primary.port());
    let laggard = attach_via(quiet(ONE_SHARD), link.port(), &primary);
    let heir = attach(quiet(SHARDED), &primary);
    link.stall();
    write_some(&primary);
    primary.ok("FAILOVER");
    wait_for_info(&heir, "role", "master");
    link.heal();
    assert_followed(&heir, &[&primary, &laggard]);
}

#[test]
fn a_failover_to_a_laggard_times_out_is_aborted_or_is_forced() {
    for_each([SHARDED, Make::Redis], |make| {
        let primary = quiet(SHARDED).start();
        let link = Proxy::to(primary.port());
        let replica = attach_via(quiet(make), link.port(), &primary);
        assert_followed(&primary, &[&replica]);
        primary.wait_for_log("Synchronization with replica");
        link.stall();
        primary.ok("SET unsent 1");
        let id = text(&primary, "master_replid");

        primary.ok(format!("{} TIMEOUT 50", to(&replica)));
        primary.ok("SET after time-out");

        primary.ok(to(&replica));
        let mut writer = primary.client();
        writer.send("SET after abort");
        assert!(writer.is_silent_for(MOMENT));
        assert_eq!(text(&primary, "master_failover_state"), "waiting-for-sync");
        assert!(primary.run("FAILOVER").is_error("ERR FAILOVER already in progress"));
        assert!(primary.run("REPLICAOF NO ONE").is_error("ERR REPLICAOF not allowed"));
        primary.ok("FAILOVER ABORT");
        assert_eq!(writer.read(), "OK");
        assert_eq!(text(&primary, "master_replid"), id);

        primary.ok(format!("{} TIMEOUT 50 FORCE", to(&replica)));
        wait_for_info(&replica, "role", "master");
        assert_followed(&replica, &[&primary]);
        assert_eq!(primary.run("EXISTS unsent"), 0);
    });
}

#[test]
fn a_handover_that_is_refused_or_aborted_leaves_the_old_primary_in_charge() {
    let primary = quiet(SHARDED).start();
    let door = Proxy::to(primary.port());
    let replica = attach(quiet(ONE_SHARD).set("replica-announce-port", door.port()), &primary);
    primary.wait_for_log("Synchronization with replica");
    let failover = format!("FAILOVER TO 127.0.0.1 {}", door.port());

    door.refuse();
    primary.ok(&failover);
    wait_for_info(&primary, "master_failover_state", "failover-in-progress");
    primary.ok("FAILOVER ABORT");
    assert_followed(&primary, &[&replica]);

    let stranger = quiet(Make::Redis).start();
    door.retarget(stranger.port());
    door.heal();
    primary.ok(&failover);
    primary.wait_for_log("Failover target rejected psync request");
    assert_followed(&primary, &[&replica]);
    assert_eq!(full_syncs(&primary), 1);
}

#[test]
fn failover_refuses_what_redis_refuses() {
    let answers = [ONE_SHARD, Make::Redis].map(|make| {
        let primary = quiet(make).start();
        let alone = primary.run("FAILOVER");
        let replica = attach(quiet(ONE_SHARD), &primary);
        assert_followed(&primary, &[&replica]);
        let forced = format!("{} FORCE", to(&replica));
        let lines =
            ["FAILOVER ABORT", "FAILOVER TIMEOUT 0", "FAILOVER TO x", &forced, &to(&primary)];
        (alone, replica.run("FAILOVER"), primary.client().pipeline(lines))
    });
    assert_eq!(answers[0], answers[1]);
}

#[test]
fn a_failover_is_given_up_if_the_primary_cannot_log_in_to_its_target() {
    let primary = quiet(SHARDED).start();
    let replica = attach(quiet(ONE_SHARD), &primary);
    primary.wait_for_log("Synchronization with replica");
    replica.ok("CONFIG SET requirepass secret");
    primary.ok(to(&replica));
    primary.wait_for_log("FAILOVER aborted");
    wait_for_info(&primary, "role", "master");
    primary.ok("SET still writable");
}

#[test]
fn a_request_to_take_over_may_be_repeated() {
    let primary = quiet(ONE_SHARD).start();
    let heir = attach(quiet(SHARDED), &primary);
    assert_followed(&primary, &[&heir]);
    let answer = |id: &str| {
        let mut link = heir.client();
        link.send(format!("PSYNC {id} {} FAILOVER", number(&primary, "master_repl_offset") + 1));
        wire::read_line(&mut link)
    };
    for _ in 0..2 {
        assert!(answer(&text(&primary, "master_replid")).starts_with("+CONTINUE"));
    }
    assert!(answer(&"7".repeat(40)).contains("can't be sent to a master"));
}

#[test]
fn the_writes_after_a_pause_in_a_transaction_still_delete_what_has_expired() {
    let primary = quiet(SHARDED).start();
    let replica = attach(quiet(Make::Redis), &primary);
    primary.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    let mut client = primary.client();
    client.pipeline(["SET b A", "SET a B PXAT 1"]);
    client.pipeline(["MULTI", "CLIENT PAUSE 1 WRITE", "BITOP OR d a b", "EXEC"]);
    assert_followed(&primary, &[&replica]);
    assert_eq!(replica.run("GET d"), "A");
}

#[test]
fn a_pause_holds_the_stream_still_while_replicas_catch_up() {
    let primary = quiet(SHARDED).start();
    let link = Proxy::to(primary.port());
    let replica = attach_via(quiet(ONE_SHARD), link.port(), &primary);
    link.refuse();
    write_some(&primary);
    let mut client = primary.client();
    client.pipeline(["MULTI", "SET brief 1 PX 20", "CLIENT PAUSE 600000 WRITE", "EXEC"]);
    let offset = number(&primary, "master_repl_offset");
    let mut held = ["SET k v", "PUBLISH c m", "EVAL 'return 1' 0"].map(|line| {
        let mut client = primary.client();
        client.send(line);
        client
    });
    link.heal();
    wait_until("the key has expired", || client.run("EXISTS brief") == 0);
    assert_converges(&primary, &replica);
    assert!(held.iter_mut().all(|client| client.is_silent_for(MOMENT)));
    assert_eq!(number(&primary, "master_repl_offset"), offset);

    replica.ok("CLIENT PAUSE 600000 WRITE");
    client.ok("CLIENT UNPAUSE");
    assert!(held.iter_mut().all(|client| !client.read().is_error("")));
    assert_followed(&primary, &[&replica]);
}

#[test]
fn a_replica_with_writes_of_its_own_takes_over_by_a_full_sync() {
    let primary = quiet(ONE_SHARD).start();
    let heir = attach(quiet(SHARDED).set("replica-read-only", "no"), &primary);
    assert_followed(&primary, &[&heir]);
    heir.ok("SET local 1");
    primary.ok(to(&heir));
    wait_for_info(&heir, "role", "master");
    assert_followed(&heir, &[&primary]);
    assert_eq!(full_syncs(&heir), 1);
}
