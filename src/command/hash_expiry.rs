//! The commands of hash field expiry, with Valkey's options and replies.
//!
//! They are logged as `HSET`, `HDEL`, `HPEXPIREAT` and `HPERSIST` alone, which Redis 7.4 and
//! Valkey 9 both read. One that involves no expiry needs only the first two, as Redis 7.0 does.

use super::expiry::TimeUnit::{Millis, Seconds, UnixMillis, UnixSeconds};
use super::expiry::{Conditions, TimeUnit, invalid_time};
use super::hash_access::Written;
use super::{
    CompatFlags, Context, Error, Expiry, Flags as F, READS_KEY, Result, Spec, UPDATES_KEY,
    WRITES_KEY, arg,
};
use crate::resp::Reply;
use crate::store::{Hash, Text};

pub(super) const COMMANDS: &[Spec] = &[
    Spec::new("hexpire", -6, |cx, args, reply| expire(cx, args, reply, Seconds))
        .flags(&[F::WRITE, F::FAST])
        .keys(WRITES_KEY)
        .rehearsed()
        .compat(|_| CompatFlags::RECENT)
        .doc("7.4.0", "key seconds [NX|XX|GT|LT] FIELDS numfields field [field ...]", "Has fields expire after some seconds."),
    Spec::new("hpexpire", -6, |cx, args, reply| expire(cx, args, reply, Millis))
        .flags(&[F::WRITE, F::FAST])
        .keys(WRITES_KEY)
        .rehearsed()
        .compat(|_| CompatFlags::RECENT)
        .doc("7.4.0", "key milliseconds [NX|XX|GT|LT] FIELDS numfields field [field ...]", "Has fields expire after some milliseconds."),
    Spec::new("hexpireat", -6, |cx, args, reply| expire(cx, args, reply, UnixSeconds))
        .flags(&[F::WRITE, F::FAST])
        .keys(WRITES_KEY)
        .rehearsed()
        .compat(|_| CompatFlags::RECENT)
        .doc("7.4.0", "key unix-time-seconds [NX|XX|GT|LT] FIELDS numfields field [field ...]", "Has fields expire at a Unix time in seconds."),
    Spec::new("hpexpireat", -6, |cx, args, reply| expire(cx, args, reply, UnixMillis))
        .flags(&[F::WRITE, F::FAST])
        .keys(WRITES_KEY)
        .rehearsed()
        .compat(|args| compat_of_time(args.get(2)))
        .doc("7.4.0", "key unix-time-milliseconds [NX|XX|GT|LT] FIELDS numfields field [field ...]", "Has fields expire at a Unix time in milliseconds."),
    Spec::new("hpersist", -5, hpersist)
        .flags(&[F::WRITE, F::FAST])
        .keys(WRITES_KEY)
        .rehearsed()
        .compat(|_| CompatFlags::RECENT)
        .doc("7.4.0", "key FIELDS numfields field [field ...]", "Keeps fields from expiring."),
    Spec::new("httl", -5, |cx, args, reply| ttl(cx, args, reply, Seconds))
        .flags(&[F::READONLY, F::FAST])
        .keys(READS_KEY)
        .doc("7.4.0", "key FIELDS numfields field [field ...]", "Gives the seconds that fields have left."),
    Spec::new("hpttl", -5, |cx, args, reply| ttl(cx, args, reply, Millis))
        .flags(&[F::READONLY, F::FAST])
        .keys(READS_KEY)
        .doc("7.4.0", "key FIELDS numfields field [field ...]", "Gives the milliseconds that fields have left."),
    Spec::new("hexpiretime", -5, |cx, args, reply| ttl(cx, args, reply, UnixSeconds))
        .flags(&[F::READONLY, F::FAST])
        .keys(READS_KEY)
        .doc("7.4.0", "key FIELDS numfields field [field ...]", "Gives when fields expire, in Unix seconds."),
    Spec::new("hpexpiretime", -5, |cx, args, reply| ttl(cx, args, reply, UnixMillis))
        .flags(&[F::READONLY, F::FAST])
        .keys(READS_KEY)
        .doc("7.4.0", "key FIELDS numfields field [field ...]", "Gives when fields expire, in Unix milliseconds."),
    Spec::new("hgetex", -5, hgetex)
        .flags(&[F::WRITE, F::FAST])
        .keys(UPDATES_KEY)
        .rehearsed()
        .compat(compat_of_options)
        .doc(
            "8.0.0",
            "key [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|PERSIST] \
             FIELDS numfields field [field ...]",
            "Gives the values of fields, and changes their expiry.",
        ),
    Spec::new("hsetex", -6, hsetex)
        .flags(&[F::WRITE, F::DENYOOM, F::FAST])
        .keys(WRITES_KEY)
        .rehearsed()
        .compat(compat_of_options)
        .doc(
            "8.0.0",
            "key [NX|XX] [FNX|FXX] \
             [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|KEEPTTL] \
             FIELDS numfields field value [field value ...]",
            "Sets fields together with their expiry.",
        ),
    Spec::new("hgetdel", -5, hgetdel)
        .flags(&[F::WRITE, F::FAST])
        .keys(UPDATES_KEY)
        .rehearsed()
        .compat(|_| CompatFlags::RECENT)
        .doc("8.0.0", "key FIELDS numfields field [field ...]", "Removes fields and gives their values."),
];

// What a reply says about each field.
const NO_FIELD: i64 = -2;
const NO_EXPIRY: i64 = -1;
const UNCHANGED: i64 = 0;
const CHANGED: i64 = 1;
const DELETED: i64 = 2;

const BAD_COUNT: Error =
    Error::new("ERR numfields should be greater than 0 and match the provided number of fields");

type Args<'a> = &'a [&'a [u8]];

/// The latest expiry that Redis lets a command give a field, in the year 4199. Valkey has no limit.
const LATEST_FIELD_EXPIRY: i64 = (1 << 46) - 1;

/// The latest field expiry that this caller may set. A write that is passed on must suit any
/// replica, but one that is replayed has happened already.
pub(super) fn latest_expiry(cx: &Context) -> i64 {
    if cx.caller.replays { i64::MAX } else { LATEST_FIELD_EXPIRY }
}

/// For an upstream's write with this expiry, which any make of primary sends in Unix milliseconds.
fn compat_of_time(time: Option<&&[u8]>) -> CompatFlags {
    match time.map(|time| arg::int(time)) {
        Some(Ok(time)) if time > LATEST_FIELD_EXPIRY => {
            CompatFlags::RECENT | CompatFlags::VALKEY_ONLY
        }
        _ => CompatFlags::RECENT,
    }
}

fn compat_of_options(args: &[&[u8]]) -> CompatFlags {
    let options = args.iter().skip(2).take_while(|arg| !arg::is(arg, "FIELDS"));
    let times = options.zip(args.iter().skip(3)).filter(|(option, _)| arg::is(option, "PXAT"));
    compat_of_time(times.last().map(|(_, time)| time))
}

/// A field's expiry in Unix milliseconds. Unlike a key's, it may not be given as negative.
fn read_time(time: &[u8], unit: TimeUnit, now: i64, latest: i64, command: &[u8]) -> Result<i64> {
    let amount = Some(arg::int(time)?).filter(|&amount| amount >= 0);
    let time = amount.and_then(|it| unit.to_unix_millis(it, now)).filter(|&time| time <= latest);
    time.ok_or_else(|| invalid_time(command))
}

/// Reads `options.. FIELDS count fields..`, in which a field takes `width` arguments.
fn options_and_fields<'a, T>(
    args: Args<'a>,
    width: usize,
    parse: impl FnOnce(Args<'a>) -> Result<T>,
) -> Result<(T, Args<'a>)> {
    let at =
        args[..args.len() - 1].iter().position(|arg| arg::is(arg, "FIELDS")).ok_or(BAD_COUNT)?;
    let options = parse(&args[..at])?;
    Ok((options, counted_fields(&args[at..], width, BAD_COUNT)?))
}

/// Reads `FIELDS count fields..`.
fn counted_fields<'a>(args: Args<'a>, width: usize, miscounted: Error) -> Result<Args<'a>> {
    if !arg::is(args[0], "FIELDS") {
        return Err(Error::SYNTAX);
    }
    let count = arg::int(args[1])?;
    let fields = &args[2..];
    let matches = count > 0 && (count as usize).checked_mul(width) == Some(fields.len());
    if matches { Ok(fields) } else { Err(miscounted) }
}

/// The options of `HSETEX` and `HGETEX`.
#[derive(Default)]
struct Options<'a> {
    key_exists: Option<bool>,
    fields_exist: Option<bool>,
    lifetime: Option<Lifetime<'a>>,
}

#[derive(Clone, Copy)]
enum Lifetime<'a> {
    Keep,
    Persist,
    Until(TimeUnit, &'a [u8]),
}

impl<'a> Options<'a> {
    /// An option may be repeated, but not contradicted. The exception is a replay: given
    /// `EX 1 EX 2`, Valkey logs `EX 1 PXAT time`, and the last is what it meant.
    fn parse(options: Args<'a>, sets: bool, replays: bool) -> Result<Self> {
        let mut parsed = Self::default();
        let mut options = options.iter();
        while let Some(option) = options.next() {
            let lifetime = match arg::keyword(option).as_str() {
                word @ ("NX" | "XX" | "FNX" | "FXX") if sets => {
                    let of_fields = word.starts_with('F');
                    let exists =
                        if of_fields { &mut parsed.fields_exist } else { &mut parsed.key_exists };
                    if exists.replace(word.ends_with("XX")).is_some_and(|old| Some(old) != *exists)
                    {
                        return Err(Error::SYNTAX);
                    }
                    continue;
                }
                "KEEPTTL" if sets => Lifetime::Keep,
                "PERSIST" if !sets => Lifetime::Persist,
                word => {
                    let unit = TimeUnit::of_keyword(word).ok_or(Error::SYNTAX)?;
                    Lifetime::Until(unit, arg::next(&mut options)?)
                }
            };
            match (parsed.lifetime.replace(lifetime), lifetime) {
                (None, _)
                | (Some(Lifetime::Keep), Lifetime::Keep)
                | (Some(Lifetime::Persist), Lifetime::Persist) => {}
                (Some(Lifetime::Until(old, _)), Lifetime::Until(new, _))
                    if old == new || replays => {}
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(parsed)
    }

    fn expiry(&self, now: i64, latest: i64, command: &[u8]) -> Result<Option<Expiry>> {
        let expiry = self.lifetime.map(|lifetime| match lifetime {
            Lifetime::Keep => Ok(Expiry::Keep),
            Lifetime::Persist => Ok(Expiry::Never),
            Lifetime::Until(unit, time) => {
                read_time(time, unit, now, latest, command).map(Expiry::At)
            }
        });
        expiry.transpose()
    }
}

/// What a command does to the fields that it picks.
#[derive(Clone, Copy)]
enum Change {
    ExpireAt(i64),
    /// The time has passed already.
    ExpireNow,
    Persist,
    Delete,
}

impl Change {
    fn expire_at(cx: &Context, time: i64) -> Self {
        if cx.has_passed(time) { Self::ExpireNow } else { Self::ExpireAt(time) }
    }

    /// Applies the change to each named field that `pick` agrees to, and logs and reports it.
    /// `pick` sees the field's value and expiry if it exists, and writes its part of the reply.
    fn apply(
        self,
        cx: &mut Context,
        key: &[u8],
        names: Args,
        mut pick: impl FnMut(Option<(&[u8], Option<i64>)>) -> bool,
    ) -> Result<()> {
        cx.expire_fields(key, names.iter().copied());
        let mut absent = Hash::default();
        let hash = cx.write(key)?.unwrap_or(&mut absent);
        let mut picked = Vec::new();
        for &name in names {
            if pick(hash.get(name).as_ref().map(|field| (&*field.value, field.expiry))) {
                match self {
                    Self::ExpireAt(time) => hash.set_expiry(name, Some(time)),
                    Self::Persist => hash.set_expiry(name, None),
                    Self::ExpireNow | Self::Delete => _ = hash.remove(name),
                }
                picked.push(name);
            }
        }
        if !picked.is_empty() {
            let written = Written::of(hash);
            self.log(cx, key, &picked);
            cx.hash_changed(key, written, &[self.event()]);
        }
        Ok(())
    }

    fn log(self, cx: &mut Context, key: &[u8], names: Args) {
        match self {
            Self::ExpireAt(time) => log_expiry(cx, key, time, names),
            Self::Persist => log_with_fields(cx, &[b"HPERSIST", key], names),
            Self::ExpireNow | Self::Delete => cx.log_as(&[&[b"HDEL", key], names].concat()),
        }
        if let Self::ExpireNow = self {
            cx.shards.stats().expired_fields += names.len() as u64;
        }
    }

    fn event(self) -> &'static str {
        match self {
            Self::ExpireAt(_) => "hexpire",
            Self::ExpireNow => "hexpired",
            Self::Persist => "hpersist",
            Self::Delete => "hdel",
        }
    }
}

pub(super) fn log_expiry(cx: &mut Context, key: &[u8], time: i64, names: Args) {
    cx.effects.expires_fields |= cx.logs();
    log_with_fields(cx, &[b"HPEXPIREAT", key, &Text::from_int(time)], names);
}

fn log_with_fields(cx: &mut Context, head: Args, names: Args) {
    if cx.logs() {
        cx.log_as(&[head, &[b"FIELDS", &Text::from_int(names.len())], names].concat());
    }
}

fn expire(cx: &mut Context, args: &[&[u8]], reply: &mut Reply, unit: TimeUnit) -> Result<()> {
    let (conditions, names) = options_and_fields(&args[3..], 1, Conditions::parse)?;
    let time = read_time(args[2], unit, cx.now, latest_expiry(cx), args[0])?;
    let change = Change::expire_at(cx, time);
    reply.array(names.len());
    change.apply(cx, args[1], names, |field| {
        let outcome = match (field, change) {
            (None, _) => NO_FIELD,
            (Some((_, old)), _) if !conditions.allow(old, time) => UNCHANGED,
            (_, Change::ExpireNow) => DELETED,
            _ => CHANGED,
        };
        reply.int(outcome);
        outcome >= CHANGED
    })
}

fn hpersist(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let names = counted_fields(&args[2..], 1, BAD_COUNT)?;
    reply.array(names.len());
    Change::Persist.apply(cx, args[1], names, |field| {
        let outcome = field.map_or(NO_FIELD, |(_, expiry)| expiry.map_or(NO_EXPIRY, |_| CHANGED));
        reply.int(outcome);
        outcome == CHANGED
    })
}

fn ttl(cx: &mut Context, args: &[&[u8]], reply: &mut Reply, unit: TimeUnit) -> Result<()> {
    let names = counted_fields(&args[2..], 1, Error::SYNTAX)?;
    let now = cx.now;
    let fields = cx.read_hash(args[1])?;
    reply.array(names.len());
    for name in names {
        let expiry = fields.get(name).map(|field| field.expiry);
        reply.int(
            expiry.map_or(NO_FIELD, |it| it.map_or(NO_EXPIRY, |time| unit.express(time, now))),
        );
    }
    Ok(())
}

fn hgetdel(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let names = counted_fields(&args[2..], 1, BAD_COUNT)?;
    reply.array(names.len());
    Change::Delete.apply(cx, args[1], names, |field| {
        reply.bulk_or_null(field.map(|(value, _)| value));
        field.is_some()
    })
}

fn hgetex(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let key = args[1];
    let replays = cx.caller.replays;
    let (options, names) =
        options_and_fields(&args[2..], 1, |it| Options::parse(it, false, replays))?;
    cx.read::<Hash>(key)?;
    let expiry = options.expiry(cx.now, latest_expiry(cx), args[0])?.unwrap_or(Expiry::Keep);
    let change =
        if let Expiry::At(time) = expiry { Change::expire_at(cx, time) } else { Change::Persist };
    reply.array(names.len());
    change.apply(cx, key, names, |field| {
        reply.bulk_or_null(field.map(|(value, _)| value));
        field.is_some_and(|(_, old)| match expiry {
            Expiry::Keep => false,
            Expiry::Never => old.is_some(),
            Expiry::At(_) => true,
        })
    })
}

fn hsetex(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let key = args[1];
    let replays = cx.caller.replays;
    let (options, fields) =
        options_and_fields(&args[2..], 2, |it| Options::parse(it, true, replays))?;
    let names: Vec<_> = fields.iter().copied().step_by(2).collect();
    cx.expire_fields(key, names.iter().copied());
    let now = cx.now;
    let latest = latest_expiry(cx);
    let hash = cx.find_as::<Hash>(key)?;
    if options.key_exists.is_some_and(|wanted| wanted != hash.is_some()) {
        reply.int(UNCHANGED);
        return Ok(());
    }
    let expiry = options.expiry(now, latest, args[0])?.unwrap_or(Expiry::Never);
    let exists = |name: &&[u8]| hash.is_some_and(|hash| hash.get(name).is_some());
    if options.fields_exist.is_some_and(|wanted| names.iter().any(|name| exists(name) != wanted)) {
        reply.int(UNCHANGED);
        return Ok(());
    }
    reply.int(CHANGED);
    match expiry {
        Expiry::At(time) if cx.has_passed(time) => set_expired(cx, key, &names),
        _ => set_with_expiry(cx, key, fields, &names, expiry),
    }
}

/// Setting fields that have already expired comes down to deleting them.
fn set_expired(cx: &mut Context, key: &[u8], names: Args) -> Result<()> {
    let hash = cx.write_or_create::<Hash>(key)?;
    for name in names.iter() {
        _ = hash.remove(name);
    }
    let written = Written::of(hash);
    Change::ExpireNow.log(cx, key, names);
    cx.hash_changed(key, written, &["hset", "hexpire", "hexpired"]);
    Ok(())
}

fn set_with_expiry(
    cx: &mut Context,
    key: &[u8],
    fields: Args,
    names: Args,
    expiry: Expiry,
) -> Result<()> {
    let settings = cx.settings;
    let mut kept = Vec::new();
    let latest = latest_expiry(cx);
    let hash = cx.write_or_create::<Hash>(key)?;
    for &[name, value] in fields.as_chunks().0 {
        let time = match expiry {
            Expiry::Never => None,
            Expiry::Keep => {
                let time = hash.get(name).and_then(|it| it.expiry).map(|time| time.min(latest));
                kept.extend(time.map(|time| (name, time)));
                time
            }
            Expiry::At(time) => Some(time),
        };
        hash.insert(name, value, settings);
        hash.set_expiry(name, time);
    }
    let written = Written::of(hash);
    cx.log_as(&[&[b"HSET", key], fields].concat());
    for (name, time) in kept {
        log_expiry(cx, key, time, &[name]);
    }
    if let Expiry::At(time) = expiry {
        log_expiry(cx, key, time, names);
        cx.hash_changed(key, written, &["hset", "hexpire"]);
    } else {
        cx.hash_changed(key, written, &["hset"]);
    }
    Ok(())
}

#[cfg(test)]
mod tests;
