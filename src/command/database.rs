//! Commands on whole databases. Each needs every shard.

use super::arg::{self, ScanOptions};
use super::{Categories, Context, Error, Flags as F, Gather, Result, Spec};
use crate::config::glob;
use crate::resp::{Reply, parse_int};
use crate::store::{Cursor, DbIndex, Key, ShardId, Table};

pub(super) const COMMANDS: &[Spec] = &[
    Spec::new("keys", 2, keys).flags(&[F::READONLY, F::DANGEROUS, F::ALL_SHARDS]).doc(
        "1.0.0",
        "pattern",
        "Lists every key that matches a pattern.",
    ),
    Spec::new("scan", -2, scan).flags(&[F::READONLY, F::ALL_SHARDS]).doc(
        "2.8.0",
        "cursor [MATCH pattern] [COUNT count] [TYPE type]",
        "Lists the keys a few at a time.",
    ),
    Spec::new("randomkey", 1, randomkey).flags(&[F::READONLY, F::ALL_SHARDS]).doc(
        "1.0.0",
        "",
        "Picks a key at random.",
    ),
];

pub(crate) const SERVER_COMMANDS: &[Spec] = &[
    Spec::new("dbsize", 1, dbsize)
        .flags(&[F::READONLY, F::FAST, F::ALL_SHARDS])
        .gather(Gather::Sum)
        .subject(Categories::KEYSPACE)
        .doc("1.0.0", "", "Counts the keys of the selected database."),
    Spec::new("flushdb", -1, flushdb)
        .flags(&[F::WRITE, F::DANGEROUS, F::ALL_SHARDS])
        .subject(Categories::KEYSPACE)
        .rehearsed_if(|args| args.len() > 1)
        .doc("1.0.0", "[ASYNC|SYNC]", "Empties the selected database."),
    Spec::new("flushall", -1, flushall)
        .flags(&[F::WRITE, F::DANGEROUS, F::ALL_SHARDS])
        .subject(Categories::KEYSPACE)
        .rehearsed_if(|args| args.len() > 1)
        .doc("1.0.0", "[ASYNC|SYNC]", "Empties every database."),
    Spec::new("swapdb", 3, swapdb)
        .flags(&[F::WRITE, F::FAST, F::DANGEROUS, F::ALL_SHARDS])
        .subject(Categories::KEYSPACE)
        .rehearsed()
        .doc("4.0.0", "index1 index2", "Exchanges the contents of two databases."),
];

/// The selected database's part on each shard.
fn tables<'a>(cx: &'a Context) -> impl Iterator<Item = &'a Table> {
    cx.shards.iter().map(|shard| shard.keyspace.table(cx.db))
}

fn keys(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let pattern = args[1];
    let start = reply.mark();
    let mut listed = 0;
    for entry in tables(cx).flat_map(Table::iter) {
        let matches = pattern == b"*" || glob::matches(pattern, entry.key(), false);
        if matches && !cx.sees_expired(entry) {
            reply.bulk(entry.key());
            listed += 1;
        }
    }
    reply.insert(start, |reply| reply.array(listed));
    Ok(())
}

/// Where a `SCAN` stands. It walks one shard after the other.
#[derive(Clone, Copy, Debug)]
struct Position {
    shard: u64,
    cursor: Cursor,
}

impl Position {
    fn decode(number: u64) -> Self {
        Self { shard: number >> Cursor::BITS, cursor: Cursor::from_bits(number) }
    }

    /// Below 2^52, so that a client which keeps it in a double loses nothing.
    fn encode(self) -> u64 {
        self.shard << Cursor::BITS | self.cursor.to_bits()
    }
}

fn scan(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    const MIN_SLOTS: usize = 8;
    let mut at = Position::decode(arg::cursor(args[1])?);
    let mut kind = None;
    let options = ScanOptions::parse(&args[2..], |keyword, rest| {
        kind = Some(arg::next(rest)?);
        if keyword == "TYPE" { Ok(()) } else { Err(Error::SYNTAX) }
    })?;
    let shards = cx.shards.count() as u64;
    let start = reply.mark();
    let mut visited = 0;
    let mut listed = 0;
    let mut expired = Vec::new();
    // A table that was emptied in part may have long stretches without a key.
    let mut steps = options.count.saturating_mul(10);
    while at.shard < shards && visited < options.count && steps > 0 {
        let table = cx.shards.get(ShardId(at.shard as u16)).keyspace.table(cx.db);
        let next = table.scan(at.cursor, (options.count - visited).max(MIN_SLOTS), |place| {
            let entry = &table[place];
            visited += 1;
            if cx.sees_expired(entry) {
                expired.push(entry.key().to_vec());
            } else if options.matches(entry.key())
                && kind.is_none_or(|kind| arg::is(kind, entry.kind().name()))
            {
                reply.bulk(entry.key());
                listed += 1;
            }
        });
        steps -= usize::from(next.is_some());
        at.shard += u64::from(next.is_none());
        at.cursor = next.unwrap_or_default();
    }
    for key in &expired {
        cx.locate(Key::new(key));
    }
    reply.insert(start, |reply| {
        reply.array(2);
        reply.bulk_int(if at.shard < shards { at.encode() } else { 0 });
        reply.array(listed);
    });
    Ok(())
}

fn randomkey(cx: &mut Context, _: &[&[u8]], reply: &mut Reply) -> Result<()> {
    // A replica cannot delete what has expired, and may hold nothing else.
    let mut tries = if cx.env.expires { usize::MAX } else { 100 };
    while let Some(key) = any_key(cx) {
        tries -= 1;
        if cx.locate(Key::new(&key)).is_some() || tries == 0 {
            reply.bulk(key);
            return Ok(());
        }
    }
    reply.null();
    Ok(())
}

fn any_key(cx: &Context) -> Option<Vec<u8>> {
    let mut rank = fastrand::usize(..tables(cx).map(Table::len).sum::<usize>().max(1));
    let table = tables(cx).find(|table| {
        let here = rank < table.len();
        rank = rank.saturating_sub(table.len());
        here
    })?;
    Some(table[table.random()?].key().to_vec())
}

fn dbsize(cx: &mut Context, _: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.count(tables(cx).map(Table::len).sum());
    Ok(())
}

fn flushdb(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    flush(cx, args, reply, [cx.db])
}

fn flushall(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    flush(cx, args, reply, DbIndex::all(cx.settings.databases))
}

/// In either mode the keys are gone at once, and their memory is freed in the background.
fn flush(
    cx: &mut Context,
    args: &[&[u8]],
    reply: &mut Reply,
    databases: impl IntoIterator<Item = DbIndex>,
) -> Result<()> {
    match args {
        [_] => {}
        [_, mode] if arg::is(mode, "ASYNC") || arg::is(mode, "SYNC") => {}
        _ => return Err(Error::SYNTAX),
    }
    for db in databases {
        cx.signal_database(db);
        for shard in cx.shards.iter_mut() {
            shard.keyspace.flush(db);
        }
    }
    cx.log_verbatim();
    reply.ok();
    Ok(())
}

fn swapdb(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    for (number, error) in
        [(args[1], "ERR invalid first DB index"), (args[2], "ERR invalid second DB index")]
    {
        parse_int(number).and_then(|it| i32::try_from(it).ok()).ok_or(Error::new(error))?;
    }
    let pair @ [a, b] = [arg::db(args[1], cx.settings)?, arg::db(args[2], cx.settings)?];
    if a != b {
        for db in pair {
            cx.signal_database(db);
        }
        for shard in cx.shards.iter_mut() {
            shard.keyspace.swap(a, b);
        }
        for db in pair {
            cx.signal_database(db);
        }
    }
    cx.log_verbatim();
    reply.ok();
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use crate::command::testing::Bench;

    #[test]
    fn a_scan_sees_every_key_of_every_shard_while_the_tables_grow() {
        let mut bench = Bench::default();
        for n in 0..2000 {
            _ = bench.run(&format!("SET old{n} v"));
        }
        let mut cursor = "0".to_owned();
        let mut seen = HashSet::new();
        for step in 0.. {
            let reply = bench.run(&format!("SCAN {cursor} COUNT 50 TYPE String"));
            cursor = reply.split(' ').nth(2).unwrap().into();
            seen.extend(reply.split(' ').filter(|it| it.starts_with("old")).map(String::from));
            for n in 0..40 {
                _ = bench.run(&format!("SET new{step}:{n} v"));
            }
            if cursor == "0" {
                break;
            }
        }
        assert_eq!(seen.len(), 2000);
        assert_eq!(bench.run("SCAN 0 COUNT 9223372036854775807 TYPE list"), "*2 $1 0 *0");
        assert_eq!(bench.run("SCAN 18446744073709551615"), "*2 $1 0 *0");
    }

    #[test]
    fn expired_keys_are_not_listed() {
        let mut bench = Bench::default();
        bench.run("SET kept v");
        for n in 0..50 {
            _ = bench.run(&format!("SET gone{n} v PX 1"));
        }
        bench.now += 2;
        assert_eq!(bench.run("KEYS *"), "*1 $4 kept");
        assert_eq!(bench.run("RANDOMKEY"), "$4 kept");
        assert_eq!(bench.run("SCAN 0 COUNT 100"), "*2 $1 0 *1 $4 kept");
        assert_eq!(bench.run("DBSIZE"), ":1");
    }

    #[test]
    fn a_flush_is_logged_even_if_there_is_nothing_to_flush() {
        let mut bench = Bench::default();
        assert_eq!(bench.run("FLUSHALL ASYNC"), "+OK");
        assert_eq!(bench.logged(), "FLUSHALL ASYNC");
        assert_eq!(bench.run("RANDOMKEY"), "$-1");
    }
}
