//! Describing a stream: `XINFO`.

use super::{no_group, reply_counted, reply_entries, reply_entry};
use crate::command::{Context, Error, Result, arg, help};
use crate::resp::Reply;
use crate::store::Stream;
use crate::store::stream::{Consumer, Entries, Group, Id};

/// How many entries of each list `FULL` gives by default.
const DEFAULT_COUNT: usize = 10;

/// Writes a key of a map, for its value to follow.
fn named<'a>(reply: &'a mut Reply, name: &str) -> &'a mut Reply {
    reply.bulk(name);
    reply
}

pub(super) fn stream(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let stream = cx.read::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    let full = match args[3..] {
        [] => None,
        [full] if arg::is(full, "FULL") => Some(DEFAULT_COUNT),
        [full, option, count] if arg::is(full, "FULL") && arg::is(option, "COUNT") => {
            Some(match arg::int(count)? {
                ..0 => DEFAULT_COUNT,
                0 => usize::MAX,
                count => count as usize,
            })
        }
        _ => return Err(Error::misuse("XINFO", args[1])),
    };
    let entries = stream.entries();
    reply.map(if full.is_some() { 9 } else { 10 });
    named(reply, "length").count(entries.len());
    named(reply, "radix-tree-keys").count(entries.chunks().len());
    named(reply, "radix-tree-nodes").count(entries.chunks().len() + entries.chunks().nodes());
    named(reply, "last-generated-id").bulk(entries.last_id.text());
    named(reply, "max-deleted-entry-id").bulk(entries.max_deleted_id.text());
    named(reply, "entries-added").int(entries.added as i64);
    named(reply, "recorded-first-entry-id").bulk(entries.first_id().text());
    if let Some(count) = full {
        reply_entries(named(reply, "entries"), entries.ascending_from(Id::ZERO).take(count));
        named(reply, "groups").array(stream.groups().len());
        for (name, group) in stream.groups() {
            full_group(reply, name, group, entries, count);
        }
        return Ok(());
    }
    named(reply, "groups").count(stream.groups().len());
    for (name, entry) in [("first-entry", entries.first()), ("last-entry", entries.last())] {
        match entry {
            Some(entry) => reply_entry(named(reply, name), entry),
            None => named(reply, name).null(),
        }
    }
    Ok(())
}

fn full_group(reply: &mut Reply, name: &[u8], group: &Group, entries: &Entries, count: usize) {
    reply.map(7);
    named(reply, "name").bulk(name);
    progress(reply, group, entries);
    named(reply, "pel-count").count(group.pending().len());
    reply_counted(
        named(reply, "pending"),
        group.pending().iter().take(count),
        |reply, (id, pending)| {
            reply.array(4);
            reply.bulk(id.text());
            reply.bulk(&pending.owner);
            reply.int(pending.delivered_at);
            reply.int(pending.deliveries as i64);
        },
    );
    named(reply, "consumers").array(group.consumers().len());
    for consumer in group.consumers() {
        full_consumer(reply, consumer, group, count);
    }
}

fn full_consumer(reply: &mut Reply, consumer: &Consumer, group: &Group, count: usize) {
    reply.map(5);
    named(reply, "name").bulk(consumer.name());
    named(reply, "seen-time").int(consumer.seen_at);
    named(reply, "active-time").int(consumer.active_at.unwrap_or(-1));
    named(reply, "pel-count").count(consumer.pending().len());
    let pending = group.pending_of(consumer, Id::ZERO).take(count);
    reply_counted(named(reply, "pending"), pending, |reply, (id, pending)| {
        reply.array(3);
        reply.bulk(id.text());
        reply.int(pending.delivered_at);
        reply.int(pending.deliveries as i64);
    });
}

/// Three pairs that say how far a group has read.
fn progress(reply: &mut Reply, group: &Group, entries: &Entries) {
    named(reply, "last-delivered-id").bulk(group.last_delivered.text());
    let read = group.entries_read.map(|read| read as i64);
    for (name, count) in [("entries-read", read), ("lag", group.lag(entries))] {
        match count {
            Some(count) => named(reply, name).int(count),
            None => named(reply, name).null(),
        }
    }
}

pub(crate) fn groups(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let stream = cx.read::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    reply.array(stream.groups().len());
    for (name, group) in stream.groups() {
        reply.map(6);
        named(reply, "name").bulk(name);
        named(reply, "consumers").count(group.consumers().len());
        named(reply, "pending").count(group.pending().len());
        progress(reply, group, stream.entries());
    }
    Ok(())
}

pub(crate) fn consumers(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let now = cx.now;
    let since = |time: i64| now.saturating_sub(time).max(0);
    let stream = cx.read::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    let group = stream.group(args[3]).ok_or_else(|| no_group(args[2], args[3]))?;
    reply.array(group.consumers().len());
    for consumer in group.consumers() {
        reply.map(4);
        named(reply, "name").bulk(consumer.name());
        named(reply, "pending").count(consumer.pending().len());
        named(reply, "idle").int(since(consumer.seen_at));
        named(reply, "inactive").int(consumer.active_at.map_or(-1, since));
    }
    Ok(())
}

pub(super) fn help(_: &mut Context, _: &[&[u8]], reply: &mut Reply) -> Result<()> {
    help::write("xinfo", super::COMMANDS, reply);
    Ok(())
}
