//! The commands that name members, or pick them in no order.

use smallvec::SmallVec;

use super::Layout;
use crate::command::arg::{self, ScanOptions};
use crate::command::sample::{self, Population};
use crate::command::{Context, Error, Floats, Result};
use crate::config::EventClasses;
use crate::resp::{Reply, format_float};
use crate::store::SortedSet;
use crate::store::sorted_set::Element;

/// The options of `ZADD`.
#[derive(Clone, Copy, Default)]
pub(crate) struct AddOptions {
    pub only_new: bool,
    pub only_existing: bool,
    pub only_greater: bool,
    pub only_less: bool,
    pub counts_changes: bool,
    pub increments: bool,
}

impl AddOptions {
    /// Returns whether `word` is an option.
    fn take(&mut self, word: &[u8]) -> bool {
        // Usually the first score comes at once.
        if word.first().is_some_and(u8::is_ascii_digit) {
            return false;
        }
        *match arg::keyword(word).as_str() {
            "NX" => &mut self.only_new,
            "XX" => &mut self.only_existing,
            "GT" => &mut self.only_greater,
            "LT" => &mut self.only_less,
            "CH" => &mut self.counts_changes,
            "INCR" => &mut self.increments,
            _ => return false,
        } = true;
        true
    }

    fn check(self, pairs: usize) -> Result<()> {
        let conditions = [self.only_new, self.only_greater, self.only_less];
        Err(Error::new(if self.only_new && self.only_existing {
            "ERR XX and NX options at the same time are not compatible"
        } else if conditions.into_iter().filter(|&set| set).count() > 1 {
            "ERR GT, LT, and/or NX options at the same time are not compatible"
        } else if self.increments && pairs > 1 {
            "ERR INCR option supports a single increment-element pair"
        } else {
            return Ok(());
        }))
    }

    fn depends_on_old_score(self) -> bool {
        self.only_new
            || self.only_existing
            || self.only_greater
            || self.only_less
            || self.increments
    }

    /// The score that a member is to get, unless a condition forbids it.
    fn decide(self, old: Option<f64>, given: f64) -> Result<Option<f64>> {
        let Some(old) = old else { return Ok((!self.only_existing).then_some(given)) };
        if self.only_new {
            return Ok(None);
        }
        let new = if self.increments { old + given } else { given };
        if new.is_nan() {
            return Err(Error::new("ERR resulting score is not a number (NaN)"));
        }
        let refused = self.only_greater && new <= old || self.only_less && new >= old;
        Ok((!refused).then_some(new))
    }
}

/// Whether a `ZADD` has anything but pairs that begin with a score.
pub(crate) fn has_options(zadd: &[&[u8]]) -> bool {
    arg::float(zadd[2]).is_err() || !zadd.len().is_multiple_of(2)
}

pub(crate) fn scores(zadd: &[&[u8]]) -> Option<Floats> {
    let mut options = AddOptions::default();
    let first = 2 + zadd[2..].iter().take_while(|word| options.take(word)).count();
    Some(Floats::Repeated { first, len: 1, period: 2 })
}

pub(crate) fn zadd(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    add_parsed(cx, args, AddOptions::default(), reply)
}

pub(crate) fn zincrby(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    add_parsed(cx, args, AddOptions { increments: true, ..AddOptions::default() }, reply)
}

fn add_parsed(
    cx: &mut Context,
    args: &[&[u8]],
    mut options: AddOptions,
    reply: &mut Reply,
) -> Result<()> {
    let option_count = args[2..].iter().take_while(|word| options.take(word)).count();
    let (pairs @ [_, ..], []) = args[2 + option_count..].as_chunks() else {
        return Err(Error::SYNTAX);
    };
    options.check(pairs.len())?;
    let mut scored = SmallVec::<[_; 8]>::with_capacity(pairs.len());
    for &[score, member] in pairs {
        scored.push((member, arg::float(score)?));
    }
    add(cx, args[1], &scored, options, reply).map(drop)
}

/// Does what `ZADD` does, given at least one member, and only one to increment. Returns
/// whether anything changed.
pub(crate) fn add(
    cx: &mut Context,
    key: &[u8],
    scored: &[(&[u8], f64)],
    options: AddOptions,
    reply: &mut Reply,
) -> Result<bool> {
    let settings = cx.settings;
    let mut added = 0;
    let mut updated = 0;
    let mut last_score = None;
    let set: Option<&mut SortedSet> =
        if options.only_existing { cx.write(key)? } else { Some(cx.write_or_create(key)?) };
    if let Some(set) = set {
        for &(member, given) in scored {
            last_score = if options.depends_on_old_score() {
                options.decide(set.score(member), given)?
            } else {
                Some(given)
            };
            let Some(score) = last_score else { continue };
            match set.replace(member, score, settings) {
                None => added += 1,
                Some(old) => updated += usize::from(old != score),
            }
        }
    }
    if added + updated > 0 {
        cx.changed(
            key,
            EventClasses::SORTED_SET,
            if options.increments { "zincr" } else { "zadd" },
        );
    }
    if options.increments {
        reply_score(last_score, reply);
    } else {
        reply.count(if options.counts_changes { added + updated } else { added });
    }
    Ok(added + updated > 0)
}

pub(crate) fn zrem(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let mut removed = 0;
    if let Some(set) = cx.write::<SortedSet>(args[1])? {
        removed = args[2..].iter().filter(|member| set.remove(member)).count();
        let emptied = set.is_empty();
        if removed > 0 {
            cx.shrank(args[1], EventClasses::SORTED_SET, "zrem", emptied);
        }
    }
    reply.count(removed);
    Ok(())
}

pub(crate) fn zcard(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.count(cx.read(args[1])?.map_or(0, SortedSet::len));
    Ok(())
}

pub(crate) fn zscore(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply_score(cx.read::<SortedSet>(args[1])?.and_then(|set| set.score(args[2])), reply);
    Ok(())
}

pub(crate) fn zmscore(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let set = cx.read::<SortedSet>(args[1])?;
    reply.array(args.len() - 2);
    for member in &args[2..] {
        reply_score(set.and_then(|set| set.score(member)), reply);
    }
    Ok(())
}

fn reply_score(score: Option<f64>, reply: &mut Reply) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

pub(crate) fn zrank(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    rank(cx, args, false, reply)
}

pub(crate) fn zrevrank(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    rank(cx, args, true, reply)
}

fn rank(cx: &mut Context, args: &[&[u8]], reversed: bool, reply: &mut Reply) -> Result<()> {
    let with_score = match args[3..] {
        [] => false,
        [option] if arg::is(option, "WITHSCORE") => true,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::arity(if reversed { "zrevrank" } else { "zrank" })),
    };
    let found = cx.read::<SortedSet>(args[1])?.and_then(|set| {
        let (rank, score) = set.rank(args[2])?;
        Some((if reversed { set.len() - 1 - rank } else { rank }, score))
    });
    match (found, with_score) {
        (None, false) => reply.null(),
        (None, true) => reply.null_array(),
        (Some((rank, _)), false) => reply.count(rank),
        (Some((rank, score)), true) => {
            reply.array(2);
            reply.count(rank);
            reply.double(score);
        }
    }
    Ok(())
}

impl<'a> Population for &'a SortedSet {
    type Element = Element<'a>;

    fn size(&self) -> usize {
        self.len()
    }

    fn all(&self) -> impl Iterator<Item = Element<'a>> {
        self.iter()
    }

    fn draw(&self) -> Option<Element<'a>> {
        self.random()
    }

    fn draws_quickly(&self) -> bool {
        !self.is_small()
    }

    fn name(element: &Self::Element) -> &[u8] {
        &element.member
    }
}

pub(crate) fn zrandmember(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let Some(count) = args.get(2) else {
        reply.bulk_or_null(cx.read(args[1])?.and_then(SortedSet::random).map(|it| it.member));
        return Ok(());
    };
    let (count, with_scores) = sample::parse_count_of_pairs(count, &args[3..], "WITHSCORES")?;
    let layout = Layout::new(with_scores, reply);
    let empty = SortedSet::default();
    let set = cx.read(args[1])?.unwrap_or(&empty);
    sample::reply_with(&set, count, layout.width(), reply, |reply, it| layout.write(it, reply))
}

pub(crate) fn zscan(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let cursor = arg::cursor(args[2])?;
    let mut next = 0;
    let mut elements = Vec::new();
    if let Some(set) = cx.read::<SortedSet>(args[1])? {
        let options = ScanOptions::parse(&args[3..], |_, _| Err(Error::SYNTAX))?;
        next = set.scan(cursor, options.count, |element| elements.push(element));
        elements.retain(|element| options.matches(&element.member));
    }
    reply.array(2);
    reply.bulk_int(next);
    reply.array(2 * elements.len());
    for element in elements {
        reply.bulk(element.member);
        reply.bulk(format_float(element.score));
    }
    Ok(())
}
