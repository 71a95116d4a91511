//! Entries that await their acknowledgement: `XACK`, `XPENDING`, `XCLAIM` and `XAUTOCLAIM`.

use std::ops::RangeInclusive;

use smallvec::SmallVec;

use super::session::Session;
use super::{bookkept, id, no_key_or_group, reply_counted, reply_entry};
use crate::command::{Context, Error, ErrorKind, Result, arg};
use crate::resp::{Reply, parse_int};
use crate::store::Stream;
use crate::store::stream::{EntryRef, Group, Id, Pending};

/// `XAUTOCLAIM` looks at so many pending entries for each that it may claim.
const ATTEMPTS_PER_CLAIM: i64 = 10;
const MAX_AUTOCLAIM_COUNT: i64 = i64::MAX / 16;

pub(crate) fn xack(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let mut count = 0;
    if let Some((group, _)) =
        cx.write::<Stream>(args[1])?.and_then(|stream| stream.group_mut(args[2]))
    {
        count =
            id::all_exact(&args[3..])?.into_iter().filter_map(|id| group.acknowledge(id)).count();
    }
    if count > 0 {
        bookkept(cx, args[1], None);
    }
    reply.count(count);
    Ok(())
}

/// The long form of `XPENDING`.
#[derive(Debug)]
struct Query<'a> {
    min_idle: i64,
    range: RangeInclusive<Id>,
    count: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> Query<'a> {
    fn parse(args: &[&'a [u8]]) -> Result<Self> {
        let (min_idle, rest) = match args {
            _ if !(3..=6).contains(&args.len()) => return Err(Error::SYNTAX),
            [option, idle, rest @ ..] if arg::is(option, "IDLE") => (arg::int(idle)?, rest),
            _ => (0, args),
        };
        let [first, last, count, rest @ ..] = rest else { return Err(Error::SYNTAX) };
        let count = arg::int(count)?.max(0) as usize;
        Ok(Self {
            min_idle,
            range: id::range(first, last)?,
            count,
            consumer: rest.first().copied(),
        })
    }

    fn answer<'p>(
        &self,
        pending: impl Iterator<Item = (Id, &'p Pending)>,
        now: i64,
        reply: &mut Reply,
    ) {
        let in_range = pending.take_while(|(id, _)| id <= self.range.end());
        let wanted = in_range.filter(|(_, pending)| pending.idle(now) >= self.min_idle);
        reply_counted(reply, wanted.take(self.count), |reply, (id, pending)| {
            reply.array(4);
            reply.bulk(id.text());
            reply.bulk(&pending.owner);
            reply.int(pending.idle(now));
            reply.int(pending.deliveries as i64);
        });
    }
}

pub(crate) fn xpending(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let query = (args.len() > 3).then(|| Query::parse(&args[3..])).transpose()?;
    let now = cx.now;
    let group = cx.read::<Stream>(args[1])?.and_then(|stream| stream.group(args[2]));
    let group = group.ok_or_else(|| no_key_or_group(args[1], args[2], ""))?;
    let Some(query) = query else {
        summarise(group, reply);
        return Ok(());
    };
    let start = *query.range.start();
    match query.consumer.map(|name| group.consumer(name)) {
        None => query.answer(group.pending().ascending_from(start), now, reply),
        Some(Some(consumer)) => query.answer(group.pending_of(consumer, start), now, reply),
        Some(None) => reply.array(0),
    }
    Ok(())
}

fn summarise(group: &Group, reply: &mut Reply) {
    let pending = group.pending();
    reply.array(4);
    reply.count(pending.len());
    for edge in [pending.first(), pending.last()] {
        reply.bulk_or_null(edge.map(|(id, _)| id.text()));
    }
    if pending.is_empty() {
        return reply.null_array();
    }
    reply_counted(
        reply,
        group.consumers().filter(|it| !it.pending().is_empty()),
        |reply, consumer| {
            reply.array(2);
            reply.bulk(consumer.name());
            reply.bulk_int(consumer.pending().len());
        },
    );
}

/// What a claim does to an entry.
#[derive(Debug, Default)]
struct Terms {
    min_idle: i64,
    delivered_at: i64,
    deliveries: Option<u64>,
    /// Also claims entries that are not pending.
    force: bool,
    /// Gives only IDs, which does not count as a delivery.
    just_id: bool,
}

impl Terms {
    /// Returns whether it claimed the entry.
    fn claim(&self, session: &mut Session, entry: EntryRef<'_>, reply: &mut Reply) -> bool {
        let so_far = match session.group.pending().get(entry.id) {
            Some(pending) if pending.idle(session.now) >= self.min_idle => pending.deliveries,
            None if self.force => 1,
            _ => return false,
        };
        let deliveries = self.deliveries.unwrap_or(so_far.saturating_add((!self.just_id).into()));
        session.assign(entry.id, self.delivered_at, deliveries);
        if self.just_id {
            reply.bulk(entry.id.text())
        } else {
            reply_entry(reply, entry)
        }
        true
    }
}

fn int_for(value: &[u8], what: &str, command: &str) -> Result<i64> {
    parse_int(value)
        .ok_or_else(|| Error::owned(format!("ERR Invalid {what} argument for {command}")))
}

pub(crate) fn xclaim(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let key = args[1];
    let name = args[2];
    let now = cx.now;
    let logs = cx.logs();
    let replays = cx.caller.replays;
    let found = cx.write::<Stream>(key)?.and_then(|stream| stream.group_mut(name));
    let found = found.ok_or_else(|| no_key_or_group(key, name, ""))?;
    let min_idle = int_for(args[4], "min-idle-time", "XCLAIM")?;
    let ids: SmallVec<[Id; 8]> = args[5..].iter().map_while(|arg| id::exact(arg).ok()).collect();

    let mut terms = Terms { min_idle, delivered_at: now, ..Terms::default() };
    let mut last_id = Id::ZERO;
    let mut options = args[5 + ids.len()..].iter();
    while let Some(option) = options.next() {
        let unknown = || {
            Error::quoting("ERR Unrecognized XCLAIM option '", option, "'")
                .of_kind(ErrorKind::Syntax)
        };
        let mut value = || options.next().ok_or_else(unknown);
        match arg::keyword(option).as_str() {
            "FORCE" => terms.force = true,
            "JUSTID" => terms.just_id = true,
            "IDLE" => {
                terms.delivered_at = now.saturating_sub(int_for(value()?, "IDLE option", "XCLAIM")?)
            }
            "TIME" => terms.delivered_at = int_for(value()?, "TIME option", "XCLAIM")?,
            "RETRYCOUNT" => {
                terms.deliveries = int_for(value()?, "RETRYCOUNT option", "XCLAIM")?.try_into().ok()
            }
            "LASTID" => last_id = id::exact(value()?)?,
            _ => return Err(unknown()),
        }
    }
    // A client's clock may be wrong, but a primary's time is kept even if it is ahead of ours.
    if terms.delivered_at < 0 || terms.delivered_at > now && !replays {
        terms.delivered_at = now;
    }

    let mut session = Session::open(found, args[3], now, logs);
    session.group.last_delivered = session.group.last_delivered.max(last_id);
    let mark = reply.mark();
    let mut claimed = 0;
    for id in ids {
        match session.entries.get(id) {
            Some(entry) => claimed += usize::from(terms.claim(&mut session, entry, reply)),
            None => session.drop_deleted(id),
        }
    }
    reply.insert(mark, |reply| reply.array(claimed));
    session.close().report(cx, key, name);
    Ok(())
}

pub(crate) fn xautoclaim(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let key = args[1];
    let name = args[2];
    let now = cx.now;
    let logs = cx.logs();
    let min_idle = int_for(args[4], "min-idle-time", "XAUTOCLAIM")?;
    let start = id::start(args[5])?;
    let mut count = 100;
    let mut terms = Terms { min_idle, delivered_at: now, ..Terms::default() };
    let mut options = args[6..].iter();
    while let Some(option) = options.next() {
        match arg::keyword(option).as_str() {
            "JUSTID" => terms.just_id = true,
            "COUNT" => match parse_int(arg::next(&mut options)?) {
                Some(wanted @ 1..=MAX_AUTOCLAIM_COUNT) => count = wanted,
                _ => return Err(Error::new("ERR COUNT must be > 0")),
            },
            _ => return Err(Error::SYNTAX),
        }
    }
    let found = cx.write::<Stream>(key)?.and_then(|stream| stream.group_mut(name));
    let mut session =
        Session::open(found.ok_or_else(|| no_key_or_group(key, name, ""))?, args[3], now, logs);

    let pending_from =
        |group: &Group, id| group.pending().ascending_from(id).next().map(|(id, _)| id);
    let mark = reply.mark();
    let mut claimed = 0;
    let mut deleted = Vec::new();
    let mut cursor = pending_from(session.group, start);
    for _ in 0..count * ATTEMPTS_PER_CLAIM {
        let Some(id) = cursor.filter(|_| claimed + deleted.len() < count as usize) else { break };
        if let Some(entry) = session.entries.get(id) {
            claimed += usize::from(terms.claim(&mut session, entry, reply));
        } else {
            session.drop_deleted(id);
            deleted.push(id);
        }
        cursor = id.next().and_then(|next| pending_from(session.group, next));
    }
    reply.insert(mark, |reply| {
        reply.array(3);
        reply.bulk(cursor.unwrap_or(Id::ZERO).text());
        reply.array(claimed);
    });
    reply.bulks(deleted.into_iter().map(Id::text));
    session.close().report(cx, key, name);
    Ok(())
}
