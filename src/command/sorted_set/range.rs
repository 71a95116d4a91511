//! The commands that count, list, copy or remove a range.

use std::ops::Range;

use super::bounds::{Bounds, By};
use super::{Layout, remove_unless_all, store};
use crate::command::{Context, Error, ErrorKind, Result, arg};
use crate::config::EventClasses;
use crate::resp::Reply;
use crate::store::{SortedSet, Text};

/// What `ZRANGE` and its relatives ask for.
struct Query<'a> {
    bounds: Bounds<'a>,
    reversed: bool,
    offset: i64,
    /// Negative for no limit.
    count: i64,
    with_scores: bool,
}

/// What a command's name says about its query.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Shape {
    Open,
    Stored,
    Ascending(By),
    Descending(By),
}

impl<'a> Query<'a> {
    /// `args` start with the two bounds.
    fn parse(args: &[&'a [u8]], shape: Shape) -> Result<Self> {
        let (mut by, mut reversed) = match shape {
            Shape::Open | Shape::Stored => (None, None),
            Shape::Ascending(by) => (Some(by), Some(false)),
            Shape::Descending(by) => (Some(by), Some(true)),
        };
        let mut offset = 0;
        let mut count = -1;
        let mut with_scores = false;
        let mut options = args[2..].iter();
        while let Some(option) = options.next() {
            match arg::keyword(option).as_str() {
                "WITHSCORES" if shape != Shape::Stored => with_scores = true,
                "LIMIT" if options.len() >= 2 => {
                    offset = arg::int(arg::next(&mut options)?)?;
                    count = arg::int(arg::next(&mut options)?)?;
                }
                "REV" if reversed.is_none() => reversed = Some(true),
                "BYSCORE" if by.is_none() => by = Some(By::Score),
                "BYLEX" if by.is_none() => by = Some(By::Member),
                _ => return Err(Error::SYNTAX),
            }
        }
        let by = by.unwrap_or(By::Rank);
        let reversed = reversed.unwrap_or(false);
        if by == By::Rank && count != -1 {
            return Err(Error::new(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ).of_kind(ErrorKind::Syntax));
        }
        if by == By::Member && with_scores {
            return Err(Error::new(
                "ERR syntax error, WITHSCORES not supported in combination with BYLEX",
            )
            .of_kind(ErrorKind::Syntax));
        }
        let max_first = reversed && by != By::Rank;
        let (min, max) = if max_first { (args[1], args[0]) } else { (args[0], args[1]) };
        Ok(Self { bounds: Bounds::parse(by, min, max)?, reversed, offset, count, with_scores })
    }

    /// The ranks that it selects, counted from the lowest score.
    fn ranks_in(&self, set: &SortedSet) -> Range<usize> {
        let Range { start, end } = self.bounds.ranks_in(set);
        if let Bounds::Ranks(..) = self.bounds {
            return if self.reversed { set.len() - end..set.len() - start } else { start..end };
        }
        let at_most = |wanted: i64, len: usize| usize::try_from(wanted).map_or(len, |n| n.min(len));
        let skipped = at_most(self.offset, end - start);
        let taken = at_most(self.count, end - start - skipped);
        let first = if self.reversed { end - skipped - taken } else { start + skipped };
        first..first + taken
    }
}

pub(crate) fn zrange(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    list(cx, args, Shape::Open, reply)
}

pub(crate) fn zrevrange(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    list(cx, args, Shape::Descending(By::Rank), reply)
}

pub(crate) fn zrangebyscore(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    list(cx, args, Shape::Ascending(By::Score), reply)
}

pub(crate) fn zrevrangebyscore(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    list(cx, args, Shape::Descending(By::Score), reply)
}

pub(crate) fn zrangebylex(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    list(cx, args, Shape::Ascending(By::Member), reply)
}

pub(crate) fn zrevrangebylex(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    list(cx, args, Shape::Descending(By::Member), reply)
}

fn list(cx: &mut Context, args: &[&[u8]], shape: Shape, reply: &mut Reply) -> Result<()> {
    let query = Query::parse(&args[2..], shape)?;
    let layout = Layout::new(query.with_scores, reply);
    match cx.read(args[1])? {
        Some(set) => layout.write_range(set, query.ranks_in(set), query.reversed, reply),
        None => reply.array(0),
    }
    Ok(())
}

pub(crate) fn zrangestore(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let query = Query::parse(&args[3..], Shape::Stored)?;
    let settings = cx.settings;
    let empty = SortedSet::default();
    let source = cx.read(args[2])?.unwrap_or(&empty);
    let ranks = query.ranks_in(source);
    let is_well_defined = query.bounds.is_well_defined_in(source);
    let result = SortedSet::from_distinct(source.range(ranks.clone()).collect(), settings);
    if store(cx, args[1], result, "zrangestore", reply) && !is_well_defined {
        let [start, stop] = rank_arguments(ranks);
        cx.log_as(&[b"ZRANGESTORE", args[1], args[2], &start, &stop]);
    }
    Ok(())
}

/// The `start` and `stop` that select these ranks.
fn rank_arguments(ranks: Range<usize>) -> [Text<'static>; 2] {
    if ranks.is_empty() { [1, 0] } else { [ranks.start, ranks.end - 1] }.map(Text::from_int)
}

pub(crate) fn zcount(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    count(cx, args, By::Score, reply)
}

pub(crate) fn zlexcount(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    count(cx, args, By::Member, reply)
}

fn count(cx: &mut Context, args: &[&[u8]], by: By, reply: &mut Reply) -> Result<()> {
    let bounds = Bounds::parse(by, args[2], args[3])?;
    reply.count(cx.read(args[1])?.map_or(0, |set| bounds.ranks_in(set).len()));
    Ok(())
}

pub(crate) fn zremrangebyrank(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    remove(cx, args, By::Rank, "zremrangebyrank").map(|removed| reply.count(removed))
}

pub(crate) fn zremrangebyscore(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    remove(cx, args, By::Score, "zremrangebyscore").map(|removed| reply.count(removed))
}

pub(crate) fn zremrangebylex(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    remove(cx, args, By::Member, "zremrangebylex").map(|removed| reply.count(removed))
}

fn remove(cx: &mut Context, args: &[&[u8]], by: By, event: &str) -> Result<usize> {
    let key = args[1];
    let bounds = Bounds::parse(by, args[2], args[3])?;
    let Some(set) = cx.write::<SortedSet>(key)? else { return Ok(0) };
    let ranks = bounds.ranks_in(set);
    if !ranks.is_empty() {
        let is_well_defined = bounds.is_well_defined_in(set);
        let emptied = remove_unless_all(set, ranks.clone());
        if !is_well_defined {
            let [start, stop] = rank_arguments(ranks.clone());
            cx.log_as(&[b"ZREMRANGEBYRANK", key, &start, &stop]);
        }
        cx.shrank(key, EventClasses::SORTED_SET, event, emptied);
    }
    Ok(ranks.len())
}
