//! Managing consumer groups: `XGROUP`.

use super::{bookkept, id, no_group};
use crate::command::{Context, Error, Result, arg, help};
use crate::config::EventClasses;
use crate::resp::Reply;
use crate::store::stream::{Entries, Group, Id};
use crate::store::{Stream, reclaim};

const NO_KEY: Error = Error::new(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use \
     the MKSTREAM option to create an empty stream automatically.",
);

/// A group with more pending entries than this is freed in the background.
const MANY_PENDING: usize = 4096;

#[derive(Debug, Default)]
struct Options {
    make_stream: bool,
    entries_read: Option<u64>,
}

impl Options {
    fn parse(args: &[&[u8]], creates: bool) -> Result<Self> {
        let mut parsed = Self::default();
        let mut options = args[5..].iter();
        while let Some(option) = options.next() {
            match arg::keyword(option).as_str() {
                "MKSTREAM" if creates => parsed.make_stream = true,
                "ENTRIESREAD" if options.len() > 0 => {
                    let count @ -1.. = arg::int(arg::next(&mut options)?)? else {
                        return Err(Error::new("ERR value for ENTRIESREAD must be positive or -1"));
                    };
                    parsed.entries_read = count.try_into().ok();
                }
                _ => return Err(Error::misuse("XGROUP", args[1])),
            }
        }
        Ok(parsed)
    }
}

fn named_group<'a>(cx: &'a mut Context, args: &[&[u8]]) -> Result<(&'a mut Group, &'a Entries)> {
    let stream = cx.write::<Stream>(args[2])?.ok_or(NO_KEY)?;
    stream.group_mut(args[3]).ok_or_else(|| no_group(args[2], args[3]))
}

pub(super) fn create(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let key = args[2];
    let options = Options::parse(args, true)?;
    let end = cx.find_as::<Stream>(key)?.map(|stream| stream.entries().last_id);
    if end.is_none() && !options.make_stream {
        return Err(NO_KEY);
    }
    if args.len() > 8 {
        return Err(Error::misuse("XGROUP", args[1]));
    }
    let position = if args[4] == b"$" { end.unwrap_or(Id::ZERO) } else { id::exact(args[4])? };
    if !cx
        .write_or_create::<Stream>(key)?
        .add_group(args[3], Group::new(position, options.entries_read))
    {
        return Err(Error::new("BUSYGROUP Consumer Group name already exists"));
    }
    match end {
        None => cx.changed(key, EventClasses::STREAM, "xgroup-create"),
        Some(_) => bookkept(cx, key, Some("xgroup-create")),
    }
    reply.ok();
    Ok(())
}

pub(crate) fn set_id(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let options = Options::parse(args, false)?;
    let (group, entries) = named_group(cx, args)?;
    if args.len() > 7 {
        return Err(Error::misuse("XGROUP", args[1]));
    }
    group.last_delivered =
        if args[4] == b"$" { entries.last_id } else { id::or_extreme(args[4], 0)? };
    group.entries_read = options.entries_read;
    bookkept(cx, args[2], Some("xgroup-setid"));
    reply.ok();
    Ok(())
}

pub(crate) fn destroy(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let removed = cx.write::<Stream>(args[2])?.ok_or(NO_KEY)?.remove_group(args[3]);
    reply.count(removed.is_some().into());
    if let Some(group) = removed {
        // This also wakes the group's blocked readers, which then fail.
        cx.changed(args[2], EventClasses::STREAM, "xgroup-destroy");
        if group.pending().len() > MANY_PENDING {
            reclaim::later(group);
        }
    }
    Ok(())
}

pub(crate) fn create_consumer(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let now = cx.now;
    let (group, _) = named_group(cx, args)?;
    let is_new = group.consumer(args[4]).is_none();
    if is_new {
        group.meet(args[4], now);
        bookkept(cx, args[2], Some("xgroup-createconsumer"));
    }
    reply.count(is_new.into());
    Ok(())
}

pub(crate) fn delete_consumer(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let pending = named_group(cx, args)?.0.remove_consumer(args[4]);
    if pending.is_some() {
        bookkept(cx, args[2], Some("xgroup-delconsumer"));
    }
    reply.count(pending.unwrap_or(0));
    Ok(())
}

pub(super) fn help(_: &mut Context, _: &[&[u8]], reply: &mut Reply) -> Result<()> {
    help::write("xgroup", super::COMMANDS, reply);
    Ok(())
}
