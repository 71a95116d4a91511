//! Streams and their consumer groups.

mod group;
mod id;
mod info;
mod pending;
mod range;
mod read;
mod session;
#[cfg(test)]
mod tests;
mod write;

use super::{Access, Context, Error, Flags as F, INSPECTS_KEY, Keys, READS_KEY, Spec, WRITES_KEY};
use crate::config::EventClasses;
use crate::resp::Reply;
use crate::store::stream::EntryRef;

const READS_STREAMS: &[Keys] = &[Keys::found(read::keys, Access::READ)];
const READS_SECOND: &[Keys] = &[Keys::at(2, Access::READ)];
const WRITES_SECOND: &[Keys] = &[Keys::at(2, Access::WRITE)];

pub(super) const COMMANDS: &[Spec] = &[
    Spec::new("xadd", -5, write::xadd).flags(&[F::WRITE, F::DENYOOM, F::FAST]).keys(WRITES_KEY).rehearsed_if(|args| id::exact(args[2]).is_err()).doc("5.0.0", "key [NOMKSTREAM] [<MAXLEN|MINID> [=|~] threshold [LIMIT count]] <*|id> field value [field value ...]", "Appends an entry to a stream, and may trim it."),
    Spec::new("xtrim", -4, write::xtrim).flags(&[F::WRITE]).keys(WRITES_KEY).rehearsed().doc("5.0.0", "key <MAXLEN|MINID> [=|~] threshold [LIMIT count]", "Removes a stream's oldest entries."),
    Spec::new("xdel", -3, write::xdel).flags(&[F::WRITE, F::FAST]).keys(WRITES_KEY).doc("5.0.0", "key id [id ...]", "Removes entries by their IDs."),
    Spec::new("xsetid", -3, write::xsetid).flags(&[F::WRITE, F::DENYOOM, F::FAST]).keys(WRITES_KEY).rehearsed().doc("5.0.0", "key last-id [ENTRIESADDED entries-added] [MAXDELETEDID max-deleted-id]", "Sets a stream's last ID and its counters."),
    Spec::new("xlen", 2, range::xlen).flags(&[F::READONLY, F::FAST]).keys(INSPECTS_KEY).doc("5.0.0", "key", "Counts a stream's entries."),
    Spec::new("xrange", -4, range::xrange::<false>).flags(&[F::READONLY]).keys(READS_KEY).doc("5.0.0", "key start end [COUNT count]", "Gives the entries between two IDs, oldest first."),
    Spec::new("xrevrange", -4, range::xrange::<true>).flags(&[F::READONLY]).keys(READS_KEY).doc("5.0.0", "key end start [COUNT count]", "Gives the entries between two IDs, newest first."),
    Spec::new("xread", -4, read::xread).flags(&[F::READONLY, F::BLOCKING]).keys(READS_STREAMS).doc("5.0.0", "[COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id [id ...]", "Gives the entries after an ID in each stream, and may wait for some."),
    Spec::new("xreadgroup", -7, read::xreadgroup).flags(&[F::WRITE, F::BLOCKING]).keys(READS_STREAMS).rehearsed().doc("5.0.0", "GROUP group consumer [COUNT count] [BLOCK milliseconds] [NOACK] STREAMS key [key ...] id [id ...]", "Gives a consumer entries that are new to its group, or its pending ones again."),
    Spec::new("xack", -4, pending::xack).flags(&[F::WRITE, F::FAST]).keys(WRITES_KEY).doc("5.0.0", "key group id [id ...]", "Takes entries off a group's pending list."),
    Spec::new("xpending", -3, pending::xpending).flags(&[F::READONLY]).keys(READS_KEY).doc("5.0.0", "key group [[IDLE min-idle-time] start end count [consumer]]", "Sums up or lists a group's pending entries."),
    Spec::new("xclaim", -6, pending::xclaim).flags(&[F::WRITE, F::FAST]).keys(WRITES_KEY).doc("5.0.0", "key group consumer min-idle-time id [id ...] [IDLE ms] [TIME unix-time-milliseconds] [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID lastid]", "Hands pending entries to another consumer."),
    Spec::new("xautoclaim", -6, pending::xautoclaim).flags(&[F::WRITE, F::FAST]).keys(WRITES_KEY).rehearsed().doc("6.2.0", "key group consumer min-idle-time start [COUNT count] [JUSTID]", "Finds idle pending entries and hands them to a consumer."),
    Spec::new("xgroup|create", -5, group::create).flags(&[F::WRITE, F::DENYOOM]).keys(WRITES_SECOND).rehearsed().doc("5.0.0", "key group <id|$> [MKSTREAM] [ENTRIESREAD entries-read]", "Makes a consumer group."),
    Spec::new("xgroup|setid", -5, group::set_id).flags(&[F::WRITE]).keys(WRITES_SECOND).doc("5.0.0", "key group <id|$> [ENTRIESREAD entries-read]", "Sets the ID after which a group reads on."),
    Spec::new("xgroup|destroy", 4, group::destroy).flags(&[F::WRITE]).keys(WRITES_SECOND).doc("5.0.0", "key group", "Removes a group, with its consumers and its pending list."),
    Spec::new("xgroup|createconsumer", 5, group::create_consumer).flags(&[F::WRITE, F::DENYOOM]).keys(WRITES_SECOND).doc("6.2.0", "key group consumer", "Adds a consumer to a group."),
    Spec::new("xgroup|delconsumer", 5, group::delete_consumer).flags(&[F::WRITE]).keys(WRITES_SECOND).doc("5.0.0", "key group consumer", "Removes a consumer, and forgets what is pending for it."),
    Spec::new("xgroup|help", 2, group::help).flags(&[F::LOADING, F::STALE]).doc("5.0.0", "", "Lists the subcommands."),
    Spec::new("xinfo|stream", -3, info::stream).flags(&[F::READONLY]).keys(READS_SECOND).doc("5.0.0", "key [FULL [COUNT count]]", "Describes a stream."),
    Spec::new("xinfo|groups", 3, info::groups).flags(&[F::READONLY]).keys(READS_SECOND).doc("5.0.0", "key", "Describes each group of a stream."),
    Spec::new("xinfo|consumers", 4, info::consumers).flags(&[F::READONLY]).keys(READS_SECOND).doc("5.0.0", "key group", "Describes each consumer of a group."),
    Spec::new("xinfo|help", 2, info::help).flags(&[F::LOADING, F::STALE]).doc("5.0.0", "", "Lists the subcommands."),
];

/// Reports a change that leaves the entries alone. It is saved and logged, but as in Redis it
/// neither fails a `WATCH` nor wakes a reader.
fn bookkept(cx: &mut Context, key: &[u8], event: Option<&str>) {
    let hashed = cx.key(key);
    cx.shards.of_mut(hashed).stats.changes += 1;
    cx.log_verbatim();
    if let Some(event) = event {
        cx.notify(key, EventClasses::STREAM, event);
    }
}

fn reply_entry(reply: &mut Reply, entry: EntryRef<'_>) {
    let fields = entry.fields();
    reply.array(2);
    reply.bulk(entry.id.text());
    reply.array(fields.len() * 2);
    for (name, value) in fields {
        reply.bulk(name);
        reply.bulk(value);
    }
}

fn reply_entries<'a>(reply: &mut Reply, entries: impl Iterator<Item = EntryRef<'a>>) {
    reply_counted(reply, entries, reply_entry);
}

/// An array whose length is known only at its end.
fn reply_counted<T>(
    reply: &mut Reply,
    items: impl Iterator<Item = T>,
    mut write: impl FnMut(&mut Reply, T),
) {
    let mark = reply.mark();
    let mut count = 0;
    for item in items {
        write(reply, item);
        count += 1;
    }
    reply.insert(mark, |reply| reply.array(count));
}

fn no_key_or_group(key: &[u8], group: &[u8], detail: &str) -> Error {
    Error::owned(
        [b"NOGROUP No such key '", key, b"' or consumer group '", group, b"'", detail.as_bytes()]
            .concat(),
    )
}

fn no_group(key: &[u8], group: &[u8]) -> Error {
    Error::owned(
        [b"NOGROUP No such consumer group '", group, b"' for key name '", key, b"'"].concat(),
    )
}
