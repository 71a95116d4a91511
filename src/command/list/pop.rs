//! Taking elements from the ends of lists, at once or after a wait.

use smallvec::SmallVec;

use super::push_items;
use crate::command::arg::{self, MultiPop};
use crate::command::{Block, Context, Error, Result};
use crate::config::EventClasses;
use crate::resp::Reply;
use crate::store::list::End;
use crate::store::{Kind, List};

fn parse_end(arg: &[u8]) -> Result<End> {
    match arg::keyword(arg).as_str() {
        "LEFT" => Ok(End::Front),
        "RIGHT" => Ok(End::Back),
        _ => Err(Error::SYNTAX),
    }
}

fn event(end: End) -> &'static str {
    if end == End::Front { "lpop" } else { "rpop" }
}

fn plain_command(end: End) -> &'static [u8] {
    if end == End::Front { b"LPOP" } else { b"RPOP" }
}

/// Replies with one element, or with an array of up to `count`, after what `prefix` writes.
/// Returns how many it took, or `None`, without replying, if there is no list.
#[inline]
fn take(
    cx: &mut Context,
    key: &[u8],
    end: End,
    count: Option<usize>,
    reply: &mut Reply,
    prefix: impl FnOnce(&mut Reply),
) -> Result<Option<usize>> {
    let settings = cx.settings;
    let Some(list) = cx.write::<List>(key)? else { return Ok(None) };
    let taken = count.unwrap_or(1).min(list.len());
    prefix(reply);
    if count.is_some() {
        reply.array(taken);
    }
    if taken > 0 {
        list.pop(end, taken, settings, |item| reply.bulk(item));
        let emptied = list.is_empty();
        cx.shrank(key, EventClasses::LIST, event(end), emptied);
    }
    Ok(Some(taken))
}

/// Takes from the first of `keys` that exists, and replies with that key too. Returns whether one
/// did.
fn take_from_first(
    cx: &mut Context,
    keys: &[&[u8]],
    end: End,
    count: Option<usize>,
    reply: &mut Reply,
) -> Result<bool> {
    for key in keys {
        let name_key = |reply: &mut Reply| {
            reply.array(2);
            reply.bulk(key);
        };
        let Some(taken) = take(cx, key, end, count, reply, name_key)? else { continue };
        let mut digits = itoa::Buffer::new();
        let plain = [plain_command(end), key, digits.format(taken).as_bytes()];
        cx.log_as(if count.is_some() { &plain } else { &plain[..2] });
        return Ok(true);
    }
    reply.null_array();
    Ok(false)
}

#[inline]
pub(super) fn pop(cx: &mut Context, args: &[&[u8]], reply: &mut Reply, end: End) -> Result<()> {
    let count = match args[2..] {
        [] => None,
        [count] => Some(arg::count(count)?),
        _ => return Err(Error::arity(event(end))),
    };
    match (take(cx, args[1], end, count, reply, |_| ())?, count) {
        (Some(_), _) => {}
        (None, Some(_)) => reply.null_array(),
        (None, None) => reply.null(),
    }
    Ok(())
}

pub(crate) fn blocking_pop(
    cx: &mut Context,
    args: &[&[u8]],
    reply: &mut Reply,
    end: End,
) -> Result<()> {
    let keys = 1..args.len() - 1;
    let deadline = arg::deadline_in_seconds(args[keys.end], cx.now)?;
    if !take_from_first(cx, &args[keys.clone()], end, None, reply)? {
        cx.block(Block::on(keys, Kind::List, deadline));
    }
    Ok(())
}

pub(crate) fn lmpop(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let MultiPop { keys, end, count } = MultiPop::parse(args, 1, parse_end)?;
    take_from_first(cx, &args[keys], end, Some(count), reply).map(drop)
}

pub(crate) fn blmpop(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let MultiPop { keys, end, count } = MultiPop::parse(args, 2, parse_end)?;
    let deadline = arg::deadline_in_seconds(args[1], cx.now)?;
    if !take_from_first(cx, &args[keys.clone()], end, Some(count), reply)? {
        cx.block(Block::on(keys, Kind::List, deadline));
    }
    Ok(())
}

/// Moves an element from `args[1]` to `args[2]`. Returns whether there was one.
fn transfer(
    cx: &mut Context,
    args: &[&[u8]],
    reply: &mut Reply,
    from: End,
    to: End,
) -> Result<bool> {
    let source = args[1];
    let destination = args[2];
    let settings = cx.settings;
    let destination_kind = cx.peek_as::<List>(destination).map(drop);
    let Some(list) = cx.write::<List>(source)? else {
        reply.null();
        return Ok(false);
    };
    destination_kind?;
    let mut item = SmallVec::<[u8; 128]>::new();
    list.pop(from, 1, settings, |popped| item.extend_from_slice(popped));
    let emptied = list.is_empty() && source != destination;
    push_items(cx, destination, to, &[&item])?;
    cx.shrank(source, EventClasses::LIST, event(from), emptied);
    reply.bulk(item);
    Ok(true)
}

pub(crate) fn lmove(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    transfer(cx, args, reply, parse_end(args[3])?, parse_end(args[4])?).map(drop)
}

pub(crate) fn rpoplpush(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    transfer(cx, args, reply, End::Back, End::Front).map(drop)
}

pub(crate) fn blmove(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let from = parse_end(args[3])?;
    let to = parse_end(args[4])?;
    let deadline = arg::deadline_in_seconds(args[5], cx.now)?;
    if transfer(cx, args, reply, from, to)? {
        cx.log_as(&[b"LMOVE", args[1], args[2], args[3], args[4]]);
    } else {
        cx.block(Block::on(1..2, Kind::List, deadline));
    }
    Ok(())
}

pub(crate) fn brpoplpush(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let deadline = arg::deadline_in_seconds(args[3], cx.now)?;
    if transfer(cx, args, reply, End::Back, End::Front)? {
        cx.log_as(&[b"RPOPLPUSH", args[1], args[2]]);
    } else {
        cx.block(Block::on(1..2, Kind::List, deadline));
    }
    Ok(())
}
