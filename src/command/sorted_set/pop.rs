//! The commands that take members from an end, and those that wait to.

use std::ops::Range;

use super::{Layout, remove_unless_all};
use crate::command::arg::{self, MultiPop};
use crate::command::{Block, Context, Error, Result};
use crate::config::EventClasses;
use crate::resp::Reply;
use crate::store::{Kind, SortedSet, Text};

#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Min,
    Max,
}

impl End {
    fn parse(arg: &[u8]) -> Result<Self> {
        match arg::keyword(arg).as_str() {
            "MIN" => Ok(Self::Min),
            "MAX" => Ok(Self::Max),
            _ => Err(Error::SYNTAX),
        }
    }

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
        cx.shrank(
            key,
            EventClasses::SORTED_SET,
            if end == End::Min { "zpopmin" } else { "zpopmax" },
            emptied,
        );
    }
    Ok(Some(ranks.len()))
}

pub(crate) fn zpopmin(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    pop(cx, args, End::Min, reply)
}

pub(crate) fn zpopmax(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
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

pub(crate) fn bzpopmin(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    pop_or_wait(cx, args, End::Min, reply)
}

pub(crate) fn bzpopmax(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    pop_or_wait(cx, args, End::Max, reply)
}

fn pop_or_wait(cx: &mut Context, args: &[&[u8]], end: End, reply: &mut Reply) -> Result<()> {
    let keys = 1..args.len() - 1;
    let deadline = arg::deadline_in_seconds(args[keys.end], cx.now)?;
    for &key in &args[keys.clone()] {
        let taken = take(cx, key, end, 1, |set, ranks| {
            reply.array(3);
            reply.bulk(key);
            for element in set.range(ranks) {
                Layout::Flat.write(&element, reply);
            }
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

impl MultiPop<End> {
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

pub(crate) fn zmpop(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    MultiPop::parse(args, 1, End::parse)?.run(cx, args, reply).map(drop)
}

pub(crate) fn bzmpop(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let pop = MultiPop::parse(args, 2, End::parse)?;
    let deadline = arg::deadline_in_seconds(args[1], cx.now)?;
    if !pop.run(cx, args, reply)? {
        cx.block(Block::on(pop.keys, Kind::SortedSet, deadline));
    }
    Ok(())
}
