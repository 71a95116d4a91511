//! Adding and removing entries: `XADD`, `XTRIM`, `XDEL` and `XSETID`.

use super::id::{self, Wanted};
use crate::command::{Context, Error, ErrorKind, Result, arg};
use crate::config::EventClasses;
use crate::resp::{Args, Reply};
use crate::store::Stream;
use crate::store::stream::{Entries, Id, Keep};

/// An entry must fit in one listpack of a snapshot.
const MAX_ENTRY_BYTES: usize = 1 << 30;

#[derive(Clone, Copy, Debug)]
struct Trim {
    keep: Keep,
    /// For `~`: only whole chunks go, and at most so many entries.
    rough_limit: Option<usize>,
}

impl Trim {
    fn apply(self, entries: &mut Entries) -> usize {
        match self.rough_limit {
            Some(limit) => entries.trim_chunks(self.keep, limit),
            None => entries.trim(self.keep),
        }
    }
}

/// The options of `XADD` and `XTRIM`, as they are read.
#[derive(Debug, Default)]
struct TrimOptions {
    keep: Option<Keep>,
    rough: bool,
    limit: Option<usize>,
}

impl TrimOptions {
    /// Takes an option from the front of `args`. Returns false if none is there.
    fn take(&mut self, args: &mut &[&[u8]]) -> Result<bool> {
        let [option, values @ ..] = *args else { return Ok(false) };
        let by_length = arg::is(option, "MAXLEN");
        *args = match values {
            [limit, rest @ ..] if arg::is(option, "LIMIT") => {
                self.limit = Some(not_negative(limit, "LIMIT")?);
                rest
            }
            _ if !by_length && !arg::is(option, "MINID") => return Ok(false),
            [mode @ (b"~" | b"="), threshold, rest @ ..] => {
                self.rough = *mode == b"~";
                self.set_threshold(by_length, threshold)?;
                rest
            }
            [threshold, rest @ ..] => {
                self.set_threshold(by_length, threshold)?;
                rest
            }
            [] => return Ok(false),
        };
        Ok(true)
    }

    fn set_threshold(&mut self, by_length: bool, threshold: &[u8]) -> Result<()> {
        if self.keep.is_some() {
            return Err(Error::new(
                "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
            )
            .of_kind(ErrorKind::Syntax));
        }
        self.keep = Some(if by_length {
            Keep::Newest(not_negative(threshold, "MAXLEN")?)
        } else {
            Keep::From(id::exact(threshold)?)
        });
        Ok(())
    }

    fn finish(&self, cx: &Context) -> Result<Option<Trim>> {
        if self.keep.is_none() && self.limit.is_some_and(|limit| limit > 0) {
            return Err(Error::new(
                "ERR syntax error, LIMIT cannot be used without specifying a trimming strategy",
            )
            .of_kind(ErrorKind::Syntax));
        }
        let limit = match self.limit {
            // A primary makes a rough trim exact, but leaves the limit in, to be ignored.
            _ if cx.caller.replays => usize::MAX,
            Some(_) if !self.rough => {
                return Err(Error::new(
                    "ERR syntax error, LIMIT cannot be used without the special ~ option",
                )
                .of_kind(ErrorKind::Syntax));
            }
            Some(0) => usize::MAX,
            Some(limit) => limit,
            None => match cx.settings.stream_node_max_entries {
                0 => 10_000,
                per_chunk => per_chunk.saturating_mul(100).min(1_000_000),
            },
        };
        Ok(self.keep.map(|keep| Trim { keep, rough_limit: self.rough.then_some(limit) }))
    }
}

fn not_negative(value: &[u8], option: &str) -> Result<usize> {
    usize::try_from(arg::int(value)?)
        .map_err(|_| Error::owned(format!("ERR The {option} argument must be >= 0.")))
}

pub(crate) fn xadd(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let key = args[1];
    let mut rest = &args[2..];
    let mut options = TrimOptions::default();
    let mut may_create = true;
    let (wanted, fields) = loop {
        while options.take(&mut rest)? {}
        match rest {
            [option, after @ ..] if arg::is(option, "NOMKSTREAM") => {
                may_create = false;
                rest = after;
            }
            [id, fields @ ..] => break (Wanted::parse(id)?, fields),
            [] => break (Wanted::Any, rest),
        }
    };
    let trim = options.finish(cx)?;
    if fields.is_empty() || fields.len() % 2 == 1 {
        return Err(Error::arity("xadd"));
    }
    if wanted == Wanted::Exactly(Id::ZERO) {
        return Err(Error::new("ERR The ID specified in XADD must be greater than 0-0"));
    }
    if fields.iter().map(|string| string.len()).sum::<usize>() > MAX_ENTRY_BYTES {
        return Err(Error::new("ERR Elements are too large to be stored"));
    }
    if !may_create && cx.find_as::<Stream>(key)?.is_none() {
        reply.null();
        return Ok(());
    }

    let now = cx.now;
    let settings = cx.settings;
    let entries = cx.write_or_create::<Stream>(key)?.entries_mut();
    // This cannot fail for a stream that was just made.
    let id = wanted.after(entries.last_id, now)?;
    entries.append(id, fields, settings);
    let trimmed = trim.is_some_and(|trim| trim.apply(entries) > 0);
    let id = id.text();
    let len = entries.len();
    reply.bulk(id);
    cx.changed(key, EventClasses::STREAM, "xadd");
    if trimmed {
        cx.notify(key, EventClasses::STREAM, "xtrim");
    }

    let is_rough = trim.is_some_and(|trim| trim.rough_limit.is_some());
    if cx.logs() && (is_rough || !matches!(wanted, Wanted::Exactly(_))) {
        let mut digits = itoa::Buffer::new();
        let mut logged = Args::from_slice(&args[..2]);
        if trim.is_some() {
            logged.extend([b"MAXLEN".as_slice(), b"=", digits.format(len).as_bytes()]);
        }
        logged.push(&id);
        logged.extend_from_slice(fields);
        cx.log_as(&logged);
    }
    Ok(())
}

pub(crate) fn xtrim(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let key = args[1];
    let mut rest = &args[2..];
    let mut options = TrimOptions::default();
    while options.take(&mut rest)? {}
    if !rest.is_empty() {
        return Err(Error::SYNTAX);
    }
    if options.keep.is_none() && options.limit == Some(0) {
        return Err(Error::new("ERR syntax error, XTRIM must be called with a trimming strategy")
            .of_kind(ErrorKind::Syntax));
    }
    let trim = options.finish(cx)?.ok_or(Error::SYNTAX)?;
    let stream = cx.write::<Stream>(key)?;
    let (removed, len) = stream.map_or((0, 0), |it| (trim.apply(it.entries_mut()), it.len()));
    if removed > 0 {
        cx.changed(key, EventClasses::STREAM, "xtrim");
        if trim.rough_limit.is_some() {
            // A replica's chunks may end elsewhere.
            cx.log_as(&[
                b"XTRIM",
                key,
                b"MAXLEN",
                b"=",
                itoa::Buffer::new().format(len).as_bytes(),
            ]);
        }
    }
    reply.count(removed);
    Ok(())
}

pub(crate) fn xdel(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let mut removed = 0;
    if let Some(stream) = cx.write::<Stream>(args[1])? {
        let ids = id::all_exact(&args[2..])?;
        removed = ids.into_iter().filter(|&id| stream.entries_mut().remove(id)).count();
    }
    if removed > 0 {
        cx.changed(args[1], EventClasses::STREAM, "xdel");
    }
    reply.count(removed);
    Ok(())
}

pub(crate) fn xsetid(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let too_small =
        |than| Error::owned(format!("ERR The ID specified in XSETID is smaller than {than}"));
    let key = args[1];
    let last_id = id::exact(args[2])?;
    let mut added = None;
    let mut max_deleted_id = Id::ZERO;
    let mut options = args[3..].iter();
    while let Some(option) = options.next() {
        let value = arg::next(&mut options)?;
        match arg::keyword(option).as_str() {
            "ENTRIESADDED" => {
                let count = u64::try_from(arg::int(value)?);
                added = Some(count.map_err(|_| Error::new("ERR entries_added must be positive"))?);
            }
            "MAXDELETEDID" => {
                max_deleted_id = id::exact(value)?;
                if last_id < max_deleted_id {
                    return Err(too_small("the provided max_deleted_entry_id"));
                }
            }
            _ => return Err(Error::SYNTAX),
        }
    }

    let replays = cx.caller.replays;
    let entries = cx.write::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?.entries_mut();
    // Redis 7.0 allows this, so a primary may send it.
    if last_id < entries.max_deleted_id && !replays {
        return Err(too_small("current max_deleted_entry_id"));
    }
    if entries.last().is_some_and(|top| last_id < top.id) {
        return Err(too_small("the target stream top item"));
    }
    if added.is_some_and(|added| added < entries.len() as u64) {
        return Err(Error::new(
            "ERR The entries_added specified in XSETID is smaller than the target stream length",
        ));
    }
    entries.last_id = last_id;
    entries.added = added.unwrap_or(entries.added);
    if max_deleted_id != Id::ZERO {
        entries.max_deleted_id = max_deleted_id;
    }
    super::bookkept(cx, key, Some("xsetid"));
    reply.ok();
    Ok(())
}
