//! Lists.

mod pop;

use super::{
    Access, Context, Error, Flags as F, INSPECTS_KEY, Keys, READS_KEY, Result, Spec, UPDATES_KEY,
    WRITES_KEY, arg,
};
use crate::config::EventClasses;
use crate::resp::Reply;
use crate::store::List;
use crate::store::list::End;

const PUSHES: &[F] = &[F::WRITE, F::DENYOOM, F::FAST];
const MOVES_BETWEEN_KEYS: &[Keys] = &[Keys::at(1, Access::READ_WRITE), Keys::at(2, Access::WRITE)];
const KEYS_BEFORE_TIMEOUT: &[Keys] = &[Keys::range(1, -2, 1, Access::READ_WRITE)];

pub(super) const COMMANDS: &[Spec] = &[
    Spec::new("lpush", -3, |cx, args, reply| push(cx, args, reply, End::Front))
        .flags(PUSHES)
        .keys(WRITES_KEY)
        .doc("1.0.0", "key element [element ...]", "Adds elements at the head of a list."),
    Spec::new("rpush", -3, |cx, args, reply| push(cx, args, reply, End::Back))
        .flags(PUSHES)
        .keys(WRITES_KEY)
        .doc("1.0.0", "key element [element ...]", "Adds elements at the tail of a list."),
    Spec::new("lpushx", -3, |cx, args, reply| push_existing(cx, args, reply, End::Front))
        .flags(PUSHES)
        .keys(WRITES_KEY)
        .doc("2.2.0", "key element [element ...]", "Adds at the head of a list, if it exists."),
    Spec::new("rpushx", -3, |cx, args, reply| push_existing(cx, args, reply, End::Back))
        .flags(PUSHES)
        .keys(WRITES_KEY)
        .doc("2.2.0", "key element [element ...]", "Adds at the tail of a list, if it exists."),
    Spec::new("llen", 2, llen).flags(&[F::READONLY, F::FAST]).keys(INSPECTS_KEY).doc(
        "1.0.0",
        "key",
        "Counts a list's elements.",
    ),
    Spec::new("lindex", 3, lindex).flags(&[F::READONLY]).keys(READS_KEY).doc(
        "1.0.0",
        "key index",
        "Gives the element at an index.",
    ),
    Spec::new("lrange", 4, lrange).flags(&[F::READONLY]).keys(READS_KEY).doc(
        "1.0.0",
        "key start stop",
        "Gives the elements between two indexes.",
    ),
    Spec::new("lpos", -3, lpos).flags(&[F::READONLY]).keys(READS_KEY).doc(
        "6.0.6",
        "key element [RANK rank] [COUNT num-matches] [MAXLEN len]",
        "Finds where an element occurs in a list.",
    ),
    Spec::new("lset", 4, lset).flags(&[F::WRITE, F::DENYOOM]).keys(WRITES_KEY).doc(
        "1.0.0",
        "key index element",
        "Replaces the element at an index.",
    ),
    Spec::new("linsert", 5, linsert)
        .flags(&[F::WRITE, F::DENYOOM])
        .keys(WRITES_KEY)
        .rehearsed()
        .doc("2.2.0", "key <BEFORE|AFTER> pivot element", "Adds an element next to another."),
    Spec::new("lrem", 4, lrem).flags(&[F::WRITE]).keys(WRITES_KEY).doc(
        "1.0.0",
        "key count element",
        "Removes copies of an element.",
    ),
    Spec::new("ltrim", 4, ltrim).flags(&[F::WRITE]).keys(WRITES_KEY).doc(
        "1.0.0",
        "key start stop",
        "Keeps only the elements between two indexes.",
    ),
    Spec::new("lpop", -2, |cx, args, reply| pop::pop(cx, args, reply, End::Front))
        .flags(&[F::WRITE, F::FAST])
        .keys(UPDATES_KEY)
        .doc("1.0.0", "key [count]", "Takes elements from the head of a list."),
    Spec::new("rpop", -2, |cx, args, reply| pop::pop(cx, args, reply, End::Back))
        .flags(&[F::WRITE, F::FAST])
        .keys(UPDATES_KEY)
        .doc("1.0.0", "key [count]", "Takes elements from the tail of a list."),
    Spec::new("blpop", -3, |cx, args, reply| pop::blocking_pop(cx, args, reply, End::Front))
        .flags(&[F::WRITE, F::BLOCKING])
        .keys(KEYS_BEFORE_TIMEOUT)
        .doc("2.0.0", "key [key ...] timeout", "Takes the head of a list, waiting for one."),
    Spec::new("brpop", -3, |cx, args, reply| pop::blocking_pop(cx, args, reply, End::Back))
        .flags(&[F::WRITE, F::BLOCKING])
        .keys(KEYS_BEFORE_TIMEOUT)
        .doc("2.0.0", "key [key ...] timeout", "Takes the tail of a list, waiting for one."),
    Spec::new("lmpop", -4, pop::lmpop)
        .flags(&[F::WRITE])
        .keys(&[Keys::counted(1, Access::READ_WRITE)])
        .rehearsed()
        .doc(
            "7.0.0",
            "numkeys key [key ...] <LEFT|RIGHT> [COUNT count]",
            "Takes elements from the first list that has any.",
        ),
    Spec::new("blmpop", -5, pop::blmpop)
        .flags(&[F::WRITE, F::BLOCKING])
        .keys(&[Keys::counted(2, Access::READ_WRITE)])
        .rehearsed()
        .doc(
            "7.0.0",
            "timeout numkeys key [key ...] <LEFT|RIGHT> [COUNT count]",
            "Takes elements from the first list that has any, waiting for one.",
        ),
    Spec::new("lmove", 5, pop::lmove)
        .flags(&[F::WRITE, F::DENYOOM])
        .keys(MOVES_BETWEEN_KEYS)
        .rehearsed()
        .doc(
            "6.2.0",
            "source destination <LEFT|RIGHT> <LEFT|RIGHT>",
            "Moves an element from an end of one list to an end of another.",
        ),
    Spec::new("blmove", 6, pop::blmove)
        .flags(&[F::WRITE, F::DENYOOM, F::BLOCKING])
        .keys(MOVES_BETWEEN_KEYS)
        .rehearsed()
        .doc(
            "6.2.0",
            "source destination <LEFT|RIGHT> <LEFT|RIGHT> timeout",
            "Moves an element between lists, waiting for one.",
        ),
    Spec::new("rpoplpush", 3, pop::rpoplpush)
        .flags(&[F::WRITE, F::DENYOOM])
        .keys(MOVES_BETWEEN_KEYS)
        .doc("1.2.0", "source destination", "Moves the tail of one list to the head of another."),
    Spec::new("brpoplpush", 4, pop::brpoplpush)
        .flags(&[F::WRITE, F::DENYOOM, F::BLOCKING])
        .keys(MOVES_BETWEEN_KEYS)
        .doc(
            "2.2.0",
            "source destination timeout",
            "Moves the tail of one list to the head of another, waiting for one.",
        ),
];

#[inline]
fn push(cx: &mut Context, args: &[&[u8]], reply: &mut Reply, end: End) -> Result<()> {
    reply.count(push_items(cx, args[1], end, &args[2..])?);
    Ok(())
}

fn push_existing(cx: &mut Context, args: &[&[u8]], reply: &mut Reply, end: End) -> Result<()> {
    if cx.find_as::<List>(args[1])?.is_some() {
        return push(cx, args, reply, end);
    }
    reply.count(0);
    Ok(())
}

/// Returns the new length.
#[inline]
fn push_items(cx: &mut Context, key: &[u8], end: End, items: &[&[u8]]) -> Result<usize> {
    let settings = cx.settings;
    let list = cx.write_or_create::<List>(key)?;
    for item in items.iter() {
        list.push(end, item, settings);
    }
    let len = list.len();
    cx.changed(key, EventClasses::LIST, if end == End::Front { "lpush" } else { "rpush" });
    Ok(len)
}

fn llen(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.count(cx.read(args[1])?.map_or(0, List::len));
    Ok(())
}

/// An index that counts from the end if negative. `None` if it lies outside the list.
fn index_in(list: &List, arg: &[u8]) -> Result<Option<usize>> {
    let index = arg::int(arg)?;
    let origin = if index < 0 { list.len() } else { 0 };
    Ok(origin.checked_add_signed(index as isize).filter(|index| *index < list.len()))
}

fn lindex(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    match cx.read::<List>(args[1])? {
        Some(list) => reply.bulk_or_null(index_in(list, args[2])?.and_then(|at| list.get(at))),
        None => reply.null(),
    }
    Ok(())
}

fn lrange(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let start = arg::int(args[2])?;
    let stop = arg::int(args[3])?;
    let empty = List::default();
    let list = cx.read(args[1])?.unwrap_or(&empty);
    let range = arg::index_range(start, stop, list.len());
    reply.array(range.len());
    for item in list.range(range) {
        reply.bulk(item);
    }
    Ok(())
}

/// A number whose sign picks the end to start from.
fn directed(arg: &[u8]) -> Result<(End, usize)> {
    let number = arg::int_between(arg, -i64::MAX, i64::MAX)?;
    Ok((if number < 0 { End::Back } else { End::Front }, number.unsigned_abs() as usize))
}

fn unlimited_if_zero(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit }
}

fn lpos(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    const ZERO_RANK: Error = Error::new(
        "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
         or use negative to start from the end of the list",
    );
    let mut end = End::Front;
    let mut rank = 1;
    let mut count = None;
    let mut max_len = usize::MAX;
    for option in args[3..].chunks(2) {
        let &[name, value] = option else { return Err(Error::SYNTAX) };
        let limit = |error| arg::count(value).map(unlimited_if_zero).or(Err(Error::new(error)));
        match arg::keyword(name).as_str() {
            "RANK" => (end, rank) = directed(value)?,
            "COUNT" => count = Some(limit("ERR COUNT can't be negative")?),
            "MAXLEN" => max_len = limit("ERR MAXLEN can't be negative")?,
            _ => return Err(Error::SYNTAX),
        }
        if rank == 0 {
            return Err(ZERO_RANK);
        }
    }
    let empty = List::default();
    let list = cx.read(args[1])?.unwrap_or(&empty);
    let items: &mut dyn Iterator<Item = (usize, &[u8])> = match end {
        End::Front => &mut list.iter().enumerate(),
        End::Back => &mut (0..list.len()).rev().zip(list.iter_back()),
    };
    let copies = items.take(max_len).filter(|(_, item)| *item == args[2]);
    let mut indexes = copies.map(|(index, _)| index).skip(rank - 1);
    if let Some(count) = count {
        let indexes: Vec<_> = indexes.take(count).collect();
        reply.array(indexes.len());
        for index in indexes {
            reply.count(index);
        }
    } else if let Some(index) = indexes.next() {
        reply.count(index);
    } else {
        reply.null();
    }
    Ok(())
}

fn lset(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let settings = cx.settings;
    let replays = cx.caller.replays;
    let list = cx.write::<List>(args[1])?.ok_or(Error::NO_SUCH_KEY)?;
    let mut index = index_in(list, args[2])?;
    if index.is_none() && replays {
        // Valkey keeps only the low 32 bits of the index, and logs the request as it came.
        index = index_in(list, (arg::int(args[2])? as i32).to_string().as_bytes())?;
    }
    let index = index.ok_or(Error::new("ERR index out of range"))?;
    list.set(index, args[3], settings);
    cx.changed(args[1], EventClasses::LIST, "lset");
    reply.ok();
    Ok(())
}

fn linsert(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let past_pivot = match arg::keyword(args[2]).as_str() {
        "BEFORE" => 0,
        "AFTER" => 1,
        _ => return Err(Error::SYNTAX),
    };
    let settings = cx.settings;
    let Some(list) = cx.write::<List>(args[1])? else {
        reply.count(0);
        return Ok(());
    };
    let Some(pivot) = list.iter().position(|item| item == args[3]) else {
        reply.int(-1);
        return Ok(());
    };
    list.insert(pivot + past_pivot, args[4], settings);
    reply.count(list.len());
    cx.changed(args[1], EventClasses::LIST, "linsert");
    Ok(())
}

fn lrem(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let (end, limit) = directed(args[2])?;
    let settings = cx.settings;
    let (removed, emptied) = cx.write::<List>(args[1])?.map_or((0, false), |list| {
        (list.remove(args[3], end, unlimited_if_zero(limit), settings), list.is_empty())
    });
    if removed > 0 {
        cx.shrank(args[1], EventClasses::LIST, "lrem", emptied);
    }
    reply.count(removed);
    Ok(())
}

fn ltrim(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let start = arg::int(args[2])?;
    let stop = arg::int(args[3])?;
    let settings = cx.settings;
    reply.ok();
    let Some(list) = cx.write::<List>(args[1])? else { return Ok(()) };
    let kept = arg::index_range(start, stop, list.len());
    if kept.len() == list.len() {
        // Redis announces a trim that removes nothing, but does not replicate it.
        cx.signal(args[1]);
        cx.notify(args[1], EventClasses::LIST, "ltrim");
    } else if kept.is_empty() {
        cx.shrank(args[1], EventClasses::LIST, "ltrim", true);
    } else {
        list.trim(kept, settings);
        cx.shrank(args[1], EventClasses::LIST, "ltrim", false);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::command::testing::Bench;

    #[test]
    fn pops_that_choose_a_key_or_could_wait_are_logged_as_plain_ones() {
        let mut bench = Bench::default();
        bench.run("RPUSH l a b c d e f");
        for (command, reply, logged) in [
            ("BLPOP none l 0", "*2 $1 l $1 a", "LPOP l"),
            ("BLMOVE l m LEFT RIGHT 0", "$1 b", "LMOVE l m LEFT RIGHT"),
            ("BRPOPLPUSH l m 0", "$1 f", "RPOPLPUSH l m"),
            ("LMPOP 2 none m LEFT", "*2 $1 m *1 $1 f", "LPOP m 1"),
            ("BLMPOP 0 1 l RIGHT COUNT 9", "*2 $1 l *3 $1 e $1 d $1 c", "RPOP l 3"),
            ("BLPOP l 0", "*-1", ""),
        ] {
            assert_eq!((&*bench.run(command), &*bench.logged()), (reply, logged));
        }
    }

    #[test]
    fn a_move_to_another_kind_of_value_takes_nothing() {
        let mut bench = Bench::default();
        bench.run("RPUSH l a");
        bench.run("SET s v");
        assert!(bench.run("LMOVE l s LEFT LEFT").starts_with("-WRONGTYPE"));
        assert_eq!(bench.run("LMOVE l l LEFT RIGHT"), "$1 a");
        assert_eq!(bench.run("LRANGE l 0 -1"), "*1 $1 a");
    }
}
