//! Commands that touch no key, and that scripts may call too.

use std::time::SystemTime;

use super::{Context, Error, Flags as F, Result, Spec, arg};
use crate::resp::Reply;

const ANY_TIME: &[F] = &[F::LOADING, F::STALE, F::FAST];

pub(super) const COMMANDS: &[Spec] = &[
    Spec::new("ping", -1, ping).flags(&[F::FAST, F::ALLOW_SUBSCRIBED, F::KEEP_ALIVE]).doc(
        "1.0.0",
        "[message]",
        "Answers PONG, or the message.",
    ),
    Spec::new("echo", 2, echo).flags(ANY_TIME).doc("1.0.0", "message", "Answers the message."),
    Spec::new("select", 2, select)
        .flags(ANY_TIME)
        .infallible_if(|args, settings| arg::db(args[1], settings).is_ok())
        .rehearsed()
        .doc("1.0.0", "index", "Chooses the connection's database."),
];

pub(crate) const SERVER_COMMANDS: &[Spec] = &[Spec::new("time", 1, time).flags(ANY_TIME).doc(
    "2.6.0",
    "",
    "Gives the server's time, in seconds and microseconds.",
)];

fn ping(_: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    match args {
        [_] => reply.formality("PONG"),
        [_, message] => reply.bulk(message),
        _ => return Err(Error::arity("ping")),
    }
    Ok(())
}

fn echo(_: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.bulk(args[1]);
    Ok(())
}

fn select(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    cx.db = arg::db(args[1], cx.settings)?;
    reply.ok();
    Ok(())
}

fn time(_: &mut Context, _: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    reply.array(2);
    reply.bulk_int(now.as_secs());
    reply.bulk_int(now.subsec_micros());
    Ok(())
}
