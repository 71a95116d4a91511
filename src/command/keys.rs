//! Commands on named keys of any type.

use super::{
    Access, Context, Error, Flags as F, Gather, Growth, INSPECTS_KEY, Keys, Result, Spec,
    UPDATES_KEY, arg,
};
use crate::config::EventClasses;
use crate::resp::Reply;
use crate::store::{DbIndex, Entry};

const DELETES_KEYS: &[Keys] = &[Keys::range(1, -1, 1, Access::WRITE)];
const INSPECTS_KEYS: &[Keys] = &[Keys::range(1, -1, 1, Access::empty())];
const RENAMES_KEY: &[Keys] = &[Keys::at(1, Access::READ_WRITE), Keys::at(2, Access::WRITE)];

const SAME_OBJECT: Error = Error::new("ERR source and destination objects are the same");

pub(super) const COMMANDS: &[Spec] = &[
    Spec::new("del", -2, del)
        .flags(&[F::WRITE])
        .keys(DELETES_KEYS)
        .gather(Gather::Sum)
        .infallible()
        .doc("1.0.0", "key [key ...]", "Removes keys."),
    Spec::new("unlink", -2, del)
        .flags(&[F::WRITE, F::FAST])
        .keys(DELETES_KEYS)
        .gather(Gather::Sum)
        .infallible()
        .doc(
            "4.0.0",
            "key [key ...]",
            "Removes keys, as DEL does: big values are freed in the background.",
        ),
    Spec::new("exists", -2, exists)
        .flags(&[F::READONLY, F::FAST])
        .keys(INSPECTS_KEYS)
        .gather(Gather::Sum)
        .doc("1.0.0", "key [key ...]", "Counts how many of the keys exist."),
    Spec::new("touch", -2, touch)
        .flags(&[F::READONLY, F::FAST])
        .keys(INSPECTS_KEYS)
        .gather(Gather::Sum)
        .doc("3.2.1", "key [key ...]", "Marks keys as just used, and counts those that exist."),
    Spec::new("type", 2, kind).flags(&[F::READONLY, F::FAST]).keys(INSPECTS_KEY).doc(
        "1.0.0",
        "key",
        "Names the type of a key's value.",
    ),
    Spec::new("rename", 3, rename).flags(&[F::WRITE]).keys(RENAMES_KEY).doc(
        "1.0.0",
        "key newkey",
        "Gives a key another name, replacing any key of that name.",
    ),
    Spec::new("renamenx", 3, renamenx).flags(&[F::WRITE, F::FAST]).keys(RENAMES_KEY).doc(
        "1.0.0",
        "key newkey",
        "Gives a key another name, if that name is free.",
    ),
    Spec::new("copy", -3, copy)
        .flags(&[F::WRITE, F::DENYOOM])
        .growth(Growth::Unknown)
        .keys(&[Keys::at(1, Access::READ), Keys::at(2, Access::WRITE)])
        .rehearsed()
        .doc(
            "6.2.0",
            "source destination [DB destination-db] [REPLACE]",
            "Copies a key's value and expiry to another key.",
        ),
    Spec::new("move", 3, move_to_database)
        .flags(&[F::WRITE, F::FAST])
        .keys(UPDATES_KEY)
        .rehearsed()
        .doc("1.0.0", "key db", "Takes a key to another database, if its name is free there."),
];

fn del(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let mut deleted = 0;
    for key in &args[1..] {
        if cx.delete(key) {
            cx.changed(key, EventClasses::GENERIC, "del");
            deleted += 1;
        }
    }
    reply.int(deleted);
    Ok(())
}

fn exists(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.count(args[1..].iter().filter(|key| cx.inspect(key).is_some()).count());
    Ok(())
}

fn touch(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    // This is the one command that `CLIENT NO-TOUCH` does not affect.
    let no_touch = std::mem::take(&mut cx.caller.no_touch);
    reply.count(args[1..].iter().filter(|key| cx.lookup(key).is_some()).count());
    cx.caller.no_touch = no_touch;
    Ok(())
}

fn kind(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.simple(cx.inspect(args[1]).map_or("none", |entry| entry.kind().name()));
    Ok(())
}

fn rename(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    rename_key(cx, args[1], args[2], true)?;
    reply.ok();
    Ok(())
}

fn renamenx(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.int(rename_key(cx, args[1], args[2], false)?.into());
    Ok(())
}

/// Returns whether the key has a new name.
fn rename_key(cx: &mut Context, from: &[u8], to: &[u8], replace: bool) -> Result<bool> {
    cx.find(from).ok_or(Error::NO_SUCH_KEY)?;
    if from == to || !make_way(cx, to, replace) {
        return Ok(false);
    }
    let entry = cx.take(from).ok_or(Error::NO_SUCH_KEY)?;
    rehouse(cx, to, entry);
    cx.changed(from, EventClasses::GENERIC, "rename_from");
    cx.changed(to, EventClasses::GENERIC, "rename_to");
    Ok(true)
}

fn copy(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let from = args[1];
    let to = args[2];
    let mut db = cx.db;
    let mut replace = false;
    let mut options = args[3..].iter();
    while let Some(option) = options.next() {
        match arg::keyword(option).as_str() {
            "DB" => db = arg::db(arg::next(&mut options)?, cx.settings)?,
            "REPLACE" => replace = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    if db == cx.db && from == to {
        return Err(SAME_OBJECT);
    }
    let source = cx.lookup(from).map(|entry| (entry.to_value(), entry.expiry()));
    let copied = source.is_some_and(|(value, expiry)| {
        within(cx, db, |cx| {
            let free = make_way(cx, to, replace);
            if free {
                cx.store(to, value, expiry);
                cx.changed(to, EventClasses::GENERIC, "copy_to");
            }
            free
        })
    });
    reply.int(copied.into());
    Ok(())
}

fn move_to_database(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let key = args[1];
    let db = arg::db(args[2], cx.settings)?;
    if db == cx.db {
        return Err(SAME_OBJECT);
    }
    let movable = cx.find(key).is_some() && within(cx, db, |cx| make_way(cx, key, false));
    if movable && let Some(entry) = cx.take(key) {
        within(cx, db, |cx| rehouse(cx, key, entry));
        cx.changed(key, EventClasses::GENERIC, "move_from");
        within(cx, db, |cx| cx.changed(key, EventClasses::GENERIC, "move_to"));
    }
    reply.int(movable.into());
    Ok(())
}

/// Returns whether the name is free, which `replace` sees to.
fn make_way(cx: &mut Context, key: &[u8], replace: bool) -> bool {
    if replace {
        cx.delete(key);
    }
    replace || cx.find(key).is_none()
}

/// Puts a value under `key` with the expiry and the access history that it had.
fn rehouse(cx: &mut Context, key: &[u8], entry: Entry) {
    let expiry = entry.expiry();
    let access = entry.access();
    cx.store(key, entry.into_value(), expiry);
    if let Some(entry) = cx.find_mut(key) {
        entry.set_access(access);
    }
}

fn within<T>(cx: &mut Context, db: DbIndex, work: impl FnOnce(&mut Context) -> T) -> T {
    let selected = std::mem::replace(&mut cx.db, db);
    let result = work(cx);
    cx.db = selected;
    result
}

#[cfg(test)]
mod tests {
    use crate::command::testing::Bench;

    #[test]
    fn exists_counts_repeats_and_del_does_not() {
        let mut bench = Bench::default();
        bench.run("MSET a 1 b 2");
        assert_eq!(bench.run("EXISTS a a b c"), ":3");
        assert_eq!(bench.run("DEL a a b c"), ":2");
        assert_eq!(bench.run("DEL a"), ":0");
        assert_eq!(bench.logged(), "");
    }

    #[test]
    fn a_renamed_key_keeps_its_expiry() {
        let mut bench = Bench::default();
        bench.run("SET a 1 PX 500");
        bench.run("SET b 2");
        assert_eq!(bench.run("RENAMENX a b"), ":0");
        assert_eq!(bench.run("RENAME a a"), "+OK");
        assert_eq!(bench.run("RENAME a b"), "+OK");
        assert_eq!(bench.run("PTTL b"), ":500");
        assert_eq!(bench.run("RENAME a b"), "-ERR no such key");
    }

    #[test]
    fn copy_and_move_reach_another_database() {
        let mut bench = Bench::default();
        bench.run("SET a 1");
        assert_eq!(bench.run("COPY a a DB 1"), ":1");
        assert_eq!(bench.run("COPY a a DB 1"), ":0");
        assert_eq!(bench.run("COPY a a DB 1 REPLACE"), ":1");
        assert_eq!(bench.run("MOVE a 1"), ":0");
        assert_eq!(bench.run("MOVE a 2"), ":1");
        assert_eq!(bench.run("TYPE a"), "+none");
        bench.run("SWAPDB 0 2");
        assert_eq!(bench.run("GET a"), "$1 1");
    }
}
