use std::time::{Duration, Instant};

use super::super::Table;
use super::super::testing::Bench;
use crate::resp::Reply;
use crate::store::{DbIndex, Hash, ShardId};

fn volatile_hashes(bench: &Bench) -> usize {
    bench.shards.iter().map(|shard| shard.keyspace.volatile_hashes(DbIndex(0)).len()).sum()
}

fn sweep(bench: &mut Bench) {
    bench.effects.clear();
    for id in ShardId::all(bench.shards.count()) {
        assert!(!bench.context().sweep_expired(id, Instant::now() + Duration::from_secs(3600)));
    }
}

fn replay(bench: &mut Bench, line: &str) -> String {
    let table = Box::leak(Box::new(Table::new([])));
    let args = line.split(' ').map(str::as_bytes).collect::<Vec<_>>();
    let mut reply = Reply::default();
    let mut cx = bench.context();
    cx.caller.replays = true;
    cx.run(table.resolve(&args).unwrap(), &args, None, &mut reply);
    String::from_utf8_lossy(&reply.into_bytes()).replace("\r\n", " ").trim_end().into()
}

#[test]
fn commands_are_logged_as_their_outcome() {
    let mut bench = Bench::default();
    for (command, logged) in [
        ("HSETEX h FNX FIELDS 3 a 1 b 2 c 3", "HSET h a 1 b 2 c 3"),
        ("HINCRBYFLOAT h a 0.5", "HSET h a 1.5"),
        ("HEXPIRE h 5 NX FIELDS 3 a a x", "HPEXPIREAT h 1005000 FIELDS 1 a"),
        ("HEXPIRE h 4 GT FIELDS 2 a b", ""),
        ("HINCRBYFLOAT h a 0.5", "HSET h a 2 HPEXPIREAT h 1005000 FIELDS 1 a"),
        ("HINCRBY h a 1", "HSET h a 3 HPEXPIREAT h 1005000 FIELDS 1 a"),
        ("HSETEX h KEEPTTL FIELDS 2 a 4 b 5", "HSET h a 4 b 5 HPEXPIREAT h 1005000 FIELDS 1 a"),
        ("HSETEX h PX 7 FIELDS 1 d 6", "HSET h d 6 HPEXPIREAT h 1000007 FIELDS 1 d"),
        ("HGETEX h PERSIST FIELDS 2 a b", "HPERSIST h FIELDS 1 a"),
        ("HGETEX h FIELDS 1 d", ""),
        ("HGETEX h EX 0 FIELDS 2 a x", "HDEL h a"),
        ("HGETDEL h FIELDS 2 b x", "HDEL h b"),
        ("HSETEX h EXAT 1 FIELDS 2 c 1 d 1", "HDEL h c d"),
    ] {
        assert!(!bench.run(command).starts_with('-'), "{command}");
        assert_eq!(bench.logged(), logged, "{command}");
    }
    assert!(bench.context().peek(b"h").is_none());
    assert_eq!(volatile_hashes(&bench), 0);
}

#[test]
fn a_mass_expiry_is_deleted_in_batches_and_never_seen() {
    let mut bench = Bench::default();
    for field in 0..2000 {
        bench.run(&format!("HSETEX h PX {} FIELDS 1 {field} 7", field + 1));
    }
    bench.run("HSET h lasting 1");
    bench.now += 5000;
    assert_eq!(bench.run("HLEN h"), ":1");
    assert_eq!(bench.logged().split(' ').count(), 2 + 256);
    assert_eq!(bench.run("HRANDFIELD h"), "$7 lasting");
    assert_eq!(bench.run("HRANDFIELD h -2"), "*2 $7 lasting $7 lasting");
    assert_eq!(bench.run("HINCRBY h 1999 1"), ":1");
    assert!(bench.logged().ends_with(" 1999 HINCRBY h 1999 1"));
    sweep(&mut bench);
    assert_eq!(bench.context().peek_as::<Hash>(b"h").unwrap().map(Hash::len), Some(2));
    assert_eq!(bench.shards.iter().map(|shard| shard.stats.expired_fields).sum::<u64>(), 2000);
}

#[test]
fn a_replica_hides_expired_fields_and_keeps_them_for_its_primary() {
    let mut bench = Bench::default();
    bench.env.expires = false;
    assert_eq!(replay(&mut bench, "hsetex h ex 1 PXAT 5 fields 2 a 1 b 2"), ":1");
    assert_eq!(replay(&mut bench, "HPEXPIREAT h 6 gt fields 1 a"), "*1 :1");
    assert_eq!(bench.run("HGETALL h"), "*0");
    assert_eq!(bench.run("HSCAN h 0"), "*2 $1 0 *0");
    assert_eq!(bench.run("HRANDFIELD h"), "$-1");
    assert_eq!(bench.run("HTTL h FIELDS 1 a"), "*1 :-2");
    assert_eq!(replay(&mut bench, "HINCRBY h a 1"), ":2");
    assert_eq!(replay(&mut bench, "HPERSIST h FIELDS 1 a"), "*1 :1");
    assert_eq!(bench.run("HGETALL h"), "*2 $1 a $1 2");
}

#[test]
fn the_index_follows_a_hash_wherever_it_goes() {
    let mut bench = Bench::default();
    for key in ["moved", "replaced", "overwritten", "expired"] {
        bench.run(&format!("HSETEX {key} PX 10 FIELDS 1 a 1"));
    }
    assert_eq!(volatile_hashes(&bench), 4);
    bench.run("SET replaced text");
    bench.run("HSET overwritten a 2");
    let mut cx = bench.context();
    let hash = cx.take(b"moved").unwrap().into_value();
    cx.store(b"elsewhere", hash, None);
    cx.set_expiry(b"expired", Some(cx.now + 5));
    assert_eq!(volatile_hashes(&bench), 2);
    bench.now += 11;
    sweep(&mut bench);
    assert!(bench.logged().contains("HDEL elsewhere a") && bench.logged().contains("DEL expired"));
    assert!(bench.context().peek(b"elsewhere").is_none());
    assert_eq!(volatile_hashes(&bench), 0);
}
