//! Reading entries by position: `XLEN`, `XRANGE` and `XREVRANGE`.

use super::{id, reply_entries};
use crate::command::{Context, Error, Result, arg};
use crate::resp::Reply;
use crate::store::Stream;

pub(crate) fn xlen(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.count(cx.read::<Stream>(args[1])?.map_or(0, Stream::len));
    Ok(())
}

pub(crate) fn xrange<const REVERSED: bool>(
    cx: &mut Context,
    args: &[&[u8]],
    reply: &mut Reply,
) -> Result<()> {
    let (first, last) = if REVERSED { (args[3], args[2]) } else { (args[2], args[3]) };
    let (first, last) = id::range(first, last)?.into_inner();
    let mut count = usize::MAX;
    for option in args[4..].chunks(2) {
        match option {
            [name, value] if arg::is(name, "COUNT") => count = arg::int(value)?.max(0) as usize,
            _ => return Err(Error::SYNTAX),
        }
    }
    match cx.read::<Stream>(args[1])?.map(Stream::entries) {
        None => reply.array(0),
        Some(_) if count == 0 => reply.null_array(),
        Some(entries) if REVERSED => {
            reply_entries(
                reply,
                entries.descending_from(last).take_while(|it| it.id >= first).take(count),
            );
        }
        Some(entries) => {
            reply_entries(
                reply,
                entries.ascending_from(first).take_while(|it| it.id <= last).take(count),
            );
        }
    }
    Ok(())
}
