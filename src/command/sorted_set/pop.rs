//! The commands that take members from an end, and those that wait to.

use std::ops::Range;

use super::{Layout, remove_unless_all, report_removal};
use crate::command::{Block, Context, Error, Result, arg};
use crate::resp::{Reply, parse_int};
use crate::store::{Kind, SortedSet, Text};

#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Min,
    Max,
}

impl End {
    /// The ranks of up to `count` elements at this end.
    fn ranks(self, set: &SortedSet, count: usize) -> Range<usize> {
        match self {
            Self::Min => 0..count.min(set.len()),
            Self::Max => set.len().saturating_sub(count)..set.len(),
        }
    }

    fn command(self) -> &'static [u8] {
        match self {
            Self::Min => b"ZPOPMIN",
            Self::Max => b"ZPOPMAX",
        }
    }
}

/// Removes up to `count` elements, which `write` sees first. Returns how many, if the key exists.
fn take(
    cx: &mut Context,
    key: &[u8],
    end: End,
    count: usize,
    write: impl FnOnce(&SortedSet, Range<usize>),
) -> Result<Option<usize>> {
    let Some(set) = cx.write::<SortedSet>(key)? else { return Ok(None) };
    let ranks = end.ranks(set, count);
    write(set, ranks.clone());
    if count > 0 {
        let emptied = remove_unless_all(set, ranks.clone());
        report_removal(cx, key, if end == End::Min { "zpopmin" } else { "zpopmax" }, emptied);
    }
    Ok(Some(ranks.len()))
}

pub fn zpopmin(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    pop(cx, args, End::Min, reply)
}

pub fn zpopmax(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    pop(cx, args, End::Max, reply)
}

fn pop(cx: &mut Context, args: &[&[u8]], end: End, reply: &mut Reply) -> Result<()> {
    let (count, layout) = match args[2..] {
        [] => (1, Layout::Flat),
        [count] => (arg::count(count)?, Layout::new(true, reply)),
        _ => return Err(Error::SYNTAX),
    };
    let taken = take(cx, args[1], end, count, |set, ranks| {
        layout.write_range(set, ranks, end == End::Max, reply);
    })?;
    if taken.is_none() {
        reply.array(0);
    }
    Ok(())
}

pub fn bzpopmin(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    pop_or_wait(cx, args, End::Min, reply)
}

pub fn bzpopmax(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    pop_or_wait(cx, args, End::Max, reply)
}

fn pop_or_wait(cx: &mut Context, args: &[&[u8]], end: End, reply: &mut Reply) -> Result<()> {
    let keys = 1..args.len() - 1;
    let deadline = arg::deadline_in_seconds(args[keys.end], cx.now)?;
    for &key in &args[keys.clone()] {
        let taken = take(cx, key, end, 1, |set, ranks| {
            reply.array(3);
            reply.bulk(key);
            set.range(ranks).for_each(|element| Layout::Flat.write(&element, reply));
        })?;
        if taken.is_some() {
            cx.log_as(&[end.command(), key]);
            return Ok(());
        }
    }
    reply.null_array();
    cx.block(Block::on(keys, Kind::SortedSet, deadline));
    Ok(())
}

/// The arguments of `ZMPOP` and `BZMPOP`.
struct MultiPop {
    keys: Range<usize>,
    end: End,
    count: usize,
}

impl MultiPop {
    /// The number of keys is at `args[at]`.
    fn parse(args: &[&[u8]], at: usize) -> Result<Self> {
        let positive = |arg, error| match parse_int(arg) {
            Some(number @ 1..) => Ok(number as usize),
            _ => Err(Error::new(error)),
        };
        let keys = at + 1..at + 1 + positive(args[at], "ERR numkeys should be greater than 0")?;
        let mut options = args.get(keys.end..).unwrap_or_default().iter();
        let end = match arg::keyword(arg::next(&mut options)?).as_str() {
            "MIN" => End::Min,
            "MAX" => End::Max,
            _ => return Err(Error::SYNTAX),
        };
        let mut count = None;
        while let Some(option) = options.next() {
            if count.is_some() || !arg::is(option, "COUNT") {
                return Err(Error::SYNTAX);
            }
            count = Some(positive(arg::next(&mut options)?, "ERR count should be greater than 0")?);
        }
        Ok(Self { keys, end, count: count.unwrap_or(1) })
    }

    /// Returns whether any key had members.
    fn run(&self, cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<bool> {
        for &key in &args[self.keys.clone()] {
            let taken = take(cx, key, self.end, self.count, |set, ranks| {
                reply.array(2);
                reply.bulk(key);
                Layout::Pairs.write_range(set, ranks, self.end == End::Max, reply);
            })?;
            if let Some(taken) = taken {
                cx.log_as(&[self.end.command(), key, &Text::from_int(taken)]);
                return Ok(true);
            }
        }
        reply.null_array();
        Ok(false)
    }
}

pub fn zmpop(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    MultiPop::parse(args, 1)?.run(cx, args, reply).map(drop)
}

pub fn bzmpop(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let pop = MultiPop::parse(args, 2)?;
    let deadline = arg::deadline_in_seconds(args[1], cx.now)?;
    if !pop.run(cx, args, reply)? {
        cx.block(Block::on(pop.keys, Kind::SortedSet, deadline));
    }
    Ok(())
}
