//! `kill -9`, and what comes back.

use std::fs::File;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::thread;

use crate::support::{
    Client, Make, Proxy, Writer, assert_converges, env_number, seed, wait_for_sync, wait_until,
};
use crate::{
    HEADRACE, assert_survives, durable, flood, log_files, populate, rewrite, server, stat,
};

/// Writes transactions that span shards until the server dies, and notes the last one answered.
fn count_up(mut client: Client, writer: usize, answered: &AtomicI64) {
    let key = |name| format!("{name}:{writer}");
    let padding = "x".repeat(3000 * writer + 1);
    let commands = [
        "MULTI".into(),
        format!("INCR {}", key("count")),
        format!("SET {} {padding}", key("padding")),
        format!("RPUSH {} item", key("list")),
        "EXEC".into(),
    ]
    .map(|line: String| crate::support::words(&line));
    while let Ok(replies) = client.try_pipeline(&commands) {
        answered.store(replies[4][0].int(), SeqCst);
    }
}

#[test]
fn no_answered_write_is_lost_to_a_kill_at_any_moment() {
    let mut rng = fastrand::Rng::with_seed(seed());
    let mut primary = durable(2).set("auto-aof-rewrite-min-size", "1mb").start();
    populate(&primary, 4);
    rewrite(&primary);
    let answered = [(); 3].map(|()| AtomicI64::new(0));
    let total = || answered.iter().map(|it| it.load(SeqCst)).sum::<i64>();
    for round in 0..env_number("HEADRACE_ROUNDS").unwrap_or(16) {
        thread::scope(|scope| {
            for (writer, answered) in answered.iter().enumerate() {
                let client = primary.client();
                scope.spawn(move || count_up(client, writer, answered));
            }
            let target = total() + rng.i64(1..60);
            wait_until("some writes are answered", || total() >= target);
            // A refusal means that a snapshot is running already, which serves as well.
            primary.run(["PING", "BGSAVE", "BGREWRITEAOF", "BGREWRITEAOF"][round as usize % 4]);
            thread::sleep(std::time::Duration::from_micros(1 << rng.u32(..18)));
            primary.kill();
        });
        primary.set_on_restart("shards", rng.usize(1..=4));
        primary.restart();
        for (writer, answered) in answered.iter().enumerate() {
            let count = primary.run(format!("INCRBY count:{writer} 0")).int();
            let answered = answered.swap(count, SeqCst);
            assert!((answered..=answered + 1).contains(&count), "{count} of {answered}");
            assert_eq!(primary.run(format!("LLEN list:{writer}")), count);
        }
        assert_eq!(primary.run("EXISTS filler:0 filler:1023"), 2);
    }
}

#[test]
fn the_replay_does_not_depend_on_the_time_and_brings_functions_back() {
    let mut primary = durable(2).start();
    let mut client = primary.client();
    Writer::new(seed()).write(&mut client, 300);
    let library = "#!lua name=kept\nredis.register_function('one', function() return 1 end)";
    assert_eq!(client.call(["FUNCTION", "LOAD", library]), "kept");
    let replies = client.pipeline([
        "SWAPDB 0 1",
        "PUBLISH channel message",
        "EVAL \"return redis.call('XADD', 'stream', '*', 'a', 'b')\" 0",
        "MULTI",
        "SET saved 1 PX 2000",
        "SET doomed 1 PX 2000",
        "EXEC",
        "INCR doomed",
        "PERSIST saved",
    ]);
    assert!(!replies.iter().any(|reply| reply.is_error("")), "{replies:?}");
    wait_until("the time has passed", || client.run("EXISTS doomed") == 0);
    assert_survives(&mut primary);
    assert_eq!(primary.run("FCALL one 0"), 1);
    primary.ok("FLUSHALL");
    assert_survives(&mut primary);
}

#[test]
fn a_replica_resumes_from_its_log() {
    for (make, fsync) in [(HEADRACE, "everysec"), (Make::Redis, "always")] {
        let primary = server(make).set("repl-backlog-size", "64mb").start();
        populate(&primary, 1);
        let mut replica = durable(3).set("appendfsync", fsync).replica_of(primary.port()).start();
        let writer = Writer::new(seed()).spawn(primary.client());
        wait_for_sync(&primary, &replica);
        crate::wait_for_rewrite(&replica);
        for round in 0..3 {
            writer.wait_for_more(100);
            if round == 1 {
                rewrite(&replica);
            }
            replica.restart();
            wait_for_sync(&primary, &replica);
        }
        writer.stop();
        assert_converges(&primary, &replica);
        assert_eq!((stat(&primary, "sync_full"), stat(&primary, "sync_partial_ok")), (1, 3));
    }
}

#[test]
fn a_primary_comes_back_with_its_backlog_and_its_replicas_resume() {
    let mut primary = durable(2).start();
    let link = Proxy::to(primary.port());
    let mut writer = Writer::new(seed());
    let present = server(HEADRACE).replica_of(primary.port()).start();
    let absent = server(Make::Redis).replica_of(link.port()).start();
    wait_for_sync(&primary, &present);
    writer.write(&mut primary.client(), 100);
    wait_for_sync(&primary, &absent);
    link.refuse();
    // What the absent one misses lies before a compaction and two changes of ID.
    flood(&primary, 20);
    rewrite(&primary);
    for _ in 0..2 {
        writer.write(&mut primary.client(), 100);
        assert_survives(&mut primary);
    }
    link.heal();
    writer.write(&mut primary.client(), 100);
    assert_converges(&primary, &present);
    assert_converges(&primary, &absent);
    assert_eq!((stat(&primary, "sync_full"), stat(&primary, "sync_partial_ok")), (0, 2));
}

#[test]
fn a_replica_that_got_ahead_of_the_disk_syncs_in_full() {
    let mut primary = durable(2).start();
    let link = Proxy::to(primary.port());
    let replicas = [HEADRACE, Make::Redis].map(|it| server(it).replica_of(link.port()).start());
    for replica in replicas.iter() {
        wait_for_sync(&primary, replica);
    }
    Writer::new(seed()).write(&mut primary.client(), 100);
    let file = log_files(&primary, "log").pop().unwrap();
    let len = file.metadata().unwrap().len();
    primary.ok("SET lost write");
    for replica in replicas.iter() {
        wait_for_sync(&primary, replica);
    }

    link.refuse();
    primary.kill();
    File::options().write(true).open(file).unwrap().set_len(len).unwrap();
    primary.restart();
    // The same offset then names other data.
    primary.ok("SET kept value");
    flood(&primary, 1);
    link.heal();
    for replica in replicas.iter() {
        assert_converges(&primary, replica);
    }
    assert_eq!(replicas[0].run("EXISTS lost"), 0);
    assert_eq!((stat(&primary, "sync_full_diverged"), stat(&primary, "sync_partial_ok")), (2, 0));
}

#[test]
fn a_replicas_log_follows_a_full_sync_and_a_promotion() {
    let mut node = durable(2).start();
    node.ok("SET former life");
    let primary = server(HEADRACE).start();
    populate(&primary, 1);
    node.follow(primary.port());
    Writer::new(seed()).write(&mut primary.client(), 100);
    assert_converges(&primary, &node);
    node.ok("REPLICAOF NO ONE");
    node.ok("SET promoted yes");
    assert_survives(&mut node);
    primary.follow(node.port());
    assert_converges(&node, &primary);
    assert_eq!(stat(&node, "sync_full"), 0);
}
