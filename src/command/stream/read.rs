//! Following streams: `XREAD` and `XREADGROUP`.

use std::ops::Range;

use smallvec::SmallVec;

use super::session::Session;
use super::{id, no_key_or_group, reply_entries, reply_entry};
use crate::command::{Block, Context, Error, Result, arg};
use crate::resp::Reply;
use crate::store::stream::{Entries, Id};
use crate::store::{Kind, Stream};

/// Where the keys are. A group or a consumer may be named `STREAMS`, so it goes option by option.
pub(super) fn keys(args: &[&[u8]]) -> Range<usize> {
    let mut at = 1;
    while let Some(option) = args.get(at) {
        at += match arg::keyword(option).as_str() {
            "STREAMS" => return at + 1..at + 1 + (args.len() - at - 1) / 2,
            "GROUP" => 3,
            "BLOCK" | "COUNT" => 2,
            "NOACK" => 1,
            _ => break,
        };
    }
    0..0
}

#[derive(Debug)]
struct Request<'a> {
    /// The group and the consumer.
    reader: Option<(&'a [u8], &'a [u8])>,
    count: usize,
    blocks: bool,
    deadline: Option<i64>,
    acknowledged: bool,
    /// The indexes of the keys. Their IDs follow.
    keys: Range<usize>,
}

impl<'a> Request<'a> {
    fn parse(args: &[&'a [u8]], for_group: bool, now: i64) -> Result<Self> {
        let mut request = Self {
            reader: None,
            count: usize::MAX,
            blocks: false,
            deadline: None,
            acknowledged: true,
            keys: 0..0,
        };
        let mut options = args[1..].iter();
        loop {
            match (arg::keyword(arg::next(&mut options)?).as_str(), options.len()) {
                ("BLOCK", _) => {
                    request.deadline = arg::deadline_in_millis(arg::next(&mut options)?, now)?;
                    request.blocks = true;
                }
                ("COUNT", _) => {
                    request.count = match arg::int(arg::next(&mut options)?)? {
                        count @ 1.. => count as usize,
                        _ => usize::MAX,
                    };
                }
                (option @ "GROUP", 2..) | (option @ "NOACK", _) if !for_group => {
                    return Err(Error::owned(format!(
                        "ERR The {option} option is only supported by XREADGROUP. You called XREAD instead."
                    )));
                }
                ("GROUP", _) => {
                    request.reader = Some((arg::next(&mut options)?, arg::next(&mut options)?))
                }
                ("NOACK", _) => request.acknowledged = false,
                ("STREAMS", left) if left % 2 == 1 => {
                    let (name, newest) =
                        if for_group { ("xreadgroup", '>') } else { ("xread", '$') };
                    return Err(Error::owned(format!(
                        "ERR Unbalanced '{name}' list of streams: for each stream key an ID or '{newest}' must be specified."
                    )));
                }
                ("STREAMS", left @ 2..) => {
                    request.keys = args.len() - left..args.len() - left / 2;
                    return Ok(request);
                }
                _ => return Err(Error::SYNTAX),
            }
        }
    }

    /// Each key with its ID.
    fn streams(&self, args: &[&'a [u8]]) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        args[self.keys.clone()].iter().copied().zip(args[self.keys.end..].iter().copied())
    }

    fn block(&self) -> Block {
        Block::on(self.keys.clone(), Kind::Stream, self.deadline)
    }
}

pub(crate) fn xread(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let request = Request::parse(args, false, cx.now)?;
    let mark = reply.mark();
    let mut served = 0;
    let mut positions = SmallVec::<[Id; 4]>::new();
    for (key, id) in request.streams(args) {
        let entries = cx.read::<Stream>(key)?.map(Stream::entries);
        let position = last_seen(id, entries)?;
        positions.push(position);
        let Some(entries) = entries else { continue };
        let mut unseen = entries.after(position).take(request.count).peekable();
        if unseen.peek().is_some() {
            start_stream(reply, key);
            reply_entries(reply, unseen);
            served += 1;
        }
    }
    reply.insert(mark, |reply| start_streams(reply, served));
    if served == 0 && request.blocks {
        // `$` means the end of the stream as it is now, not as it will be.
        let fixed = args[..request.keys.end].iter().map(|arg| arg.to_vec());
        let retry_with = Some(fixed.chain(positions.iter().map(|id| id.text().to_vec())).collect());
        cx.block(Block { retry_with, ..request.block() });
    }
    Ok(())
}

/// The ID after which `XREAD` starts.
fn last_seen(id: &[u8], entries: Option<&Entries>) -> Result<Id> {
    let end = entries.map_or(Id::ZERO, |entries| entries.last_id);
    match id {
        b"$" => Ok(end),
        b"+" => Ok(entries.and_then(|entries| entries.last()?.id.previous()).unwrap_or(end)),
        b">" => Err(Error::new(
            "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
        )),
        _ => id::exact(id),
    }
}

pub(crate) fn xreadgroup(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let request = Request::parse(args, true, cx.now)?;
    let (group, consumer) =
        request.reader.ok_or(Error::new("ERR Missing GROUP option for XREADGROUP"))?;
    let missing = |key| no_key_or_group(key, group, " in XREADGROUP with GROUP option");
    for (key, id) in request.streams(args) {
        cx.read::<Stream>(key)?
            .and_then(|stream| stream.group(group))
            .ok_or_else(|| missing(key))?;
        history_after(id)?;
    }

    let now = cx.now;
    let logs = cx.logs();
    let mark = reply.mark();
    let mut served = 0;
    for (key, id) in request.streams(args) {
        let found = cx.write::<Stream>(key)?.and_then(|stream| stream.group_mut(group));
        let mut session = Session::open(found.ok_or_else(|| missing(key))?, consumer, now, logs);
        let before = reply.mark();
        start_stream(reply, key);
        let start = reply.mark();
        let history = history_after(id)?;
        let count = match history {
            Some(id) => deliver_again(&mut session, id, request.count, reply),
            None => deliver_new(&mut session, &request, reply),
        };
        if count > 0 || history.is_some() {
            reply.insert(start, |reply| reply.array(count));
            served += 1;
        } else {
            reply.rewind(before);
        }
        session.close().report(cx, key, group);
    }
    reply.insert(mark, |reply| start_streams(reply, served));
    if served == 0 && request.blocks {
        cx.block(Block { wakes_on_delete: true, ..request.block() });
    }
    Ok(())
}

/// The ID after which a consumer wants its pending entries again, or `None` if it wants new ones.
fn history_after(id: &[u8]) -> Result<Option<Id>> {
    match id {
        b">" => Ok(None),
        &[sign @ (b'$' | b'+')] => Err(Error::owned(format!(
            "ERR The {0} ID is meaningless in the context of XREADGROUP: you want to read the history of \
             this consumer by specifying a proper ID, or use the > ID to get new messages. The {0} ID \
             would just return an empty result set.",
            char::from(sign)
        ))),
        _ => id::exact(id).map(|id| Some(id).filter(|&id| id != Id::MAX)),
    }
}

fn deliver_new(session: &mut Session, request: &Request, reply: &mut Reply) -> usize {
    let entries = session.entries;
    let mut count = 0;
    for entry in entries.after(session.group.last_delivered).take(request.count) {
        session.group.advance(entry.id, entries);
        if request.acknowledged {
            session.assign(entry.id, session.now, 1);
        }
        reply_entry(reply, entry);
        count += 1;
    }
    count
}

fn deliver_again(session: &mut Session, mut last: Id, limit: usize, reply: &mut Reply) -> usize {
    for count in 0..limit {
        let Some((id, deliveries)) = last.next().and_then(|start| session.next_owned(start)) else {
            return count;
        };
        if let Some(entry) = session.entries.get(id) {
            session.note_delivery(id, session.now, deliveries.saturating_add(1));
            reply_entry(reply, entry);
        } else {
            reply.array(2);
            reply.bulk(id.text());
            reply.null_array();
        }
        last = id;
    }
    limit
}

fn start_streams(reply: &mut Reply, count: usize) {
    match count {
        0 => reply.null_array(),
        _ if reply.is_resp3() => reply.map(count),
        _ => reply.array(count),
    }
}

fn start_stream(reply: &mut Reply, key: &[u8]) {
    if !reply.is_resp3() {
        reply.array(2);
    }
    reply.bulk(key);
}
