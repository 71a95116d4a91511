//! Strings.

use super::{
    Access, Context, Error, Expiry, Flags as F, Gather, Keys, READS_KEY, Result, Spec, UPDATES_KEY,
};
use crate::config::EventClasses;
use crate::resp::Reply;
use crate::store::Entry;

pub const COMMANDS: &[Spec] = &[
    Spec::new("get", 2, get).flags(&[F::READONLY, F::FAST]).keys(READS_KEY).doc(
        "1.0.0",
        "key",
        "Gives a key's string.",
    ),
    Spec::new("set", 3, set).flags(&[F::WRITE, F::DENYOOM]).keys(UPDATES_KEY).doc(
        "1.0.0",
        "key value",
        "Makes a key a string.",
    ),
    Spec::new("mget", -2, mget)
        .flags(&[F::READONLY, F::FAST])
        .keys(&[Keys::range(1, -1, 1, Access::READ)])
        .gather(Gather::Array)
        .doc("1.0.0", "key [key ...]", "Gives the strings of several keys."),
    Spec::new("mset", -3, mset)
        .flags(&[F::WRITE, F::DENYOOM])
        .keys(&[Keys::range(1, -1, 2, Access::WRITE)])
        .gather(Gather::Ok)
        .doc("1.0.1", "key value [key value ...]", "Makes several keys strings, all at once."),
];

fn get(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.bulk_or_null(cx.read_string(args[1])?);
    Ok(())
}

fn set(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    cx.set_string(args[1], args[2], Expiry::Never);
    cx.changed(args[1], EventClasses::STRING, "set");
    reply.ok();
    Ok(())
}

fn mget(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.array(args.len() - 1);
    for key in &args[1..] {
        reply.bulk_or_null(cx.lookup(key).and_then(Entry::string));
    }
    Ok(())
}

fn mset(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let (pairs, []) = args[1..].as_chunks() else { return Err(Error::arity("mset")) };
    for [key, value] in pairs {
        cx.set_string(key, value, Expiry::Never);
        cx.changed(key, EventClasses::STRING, "set");
    }
    reply.ok();
    Ok(())
}
