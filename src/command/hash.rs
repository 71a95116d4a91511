//! Hashes.

use super::arg::{self, ScanOptions};
use super::hash_access::Written;
use super::hash_expiry::{latest_expiry, log_expiry};
use super::long_double::LongDouble;
use super::sample::{self, Population};
use super::{
    Context, Error, Flags as F, INSPECTS_KEY, READS_KEY, Result, Spec, UPDATES_KEY, WRITES_KEY,
};
use crate::resp::{Reply, parse_int};
use crate::store::{Hash, Text};

pub(super) const COMMANDS: &[Spec] =
    &[
        Spec::new("hset", -4, hset).flags(&[F::WRITE, F::DENYOOM, F::FAST]).keys(WRITES_KEY).doc(
            "2.0.0",
            "key field value [field value ...]",
            "Sets fields, and counts the new ones.",
        ),
        Spec::new("hmset", -4, hmset).flags(&[F::WRITE, F::DENYOOM, F::FAST]).keys(WRITES_KEY).doc(
            "2.0.0",
            "key field value [field value ...]",
            "Sets fields.",
        ),
        Spec::new("hsetnx", 4, hsetnx)
            .flags(&[F::WRITE, F::DENYOOM, F::FAST])
            .keys(WRITES_KEY)
            .doc("2.0.0", "key field value", "Sets a field unless it exists."),
        Spec::new("hdel", -3, hdel).flags(&[F::WRITE, F::FAST]).keys(WRITES_KEY).doc(
            "2.0.0",
            "key field [field ...]",
            "Removes fields from a hash.",
        ),
        Spec::new("hincrby", 4, hincrby)
            .flags(&[F::WRITE, F::DENYOOM, F::FAST])
            .keys(UPDATES_KEY)
            .doc("2.0.0", "key field increment", "Adds an integer to a field."),
        Spec::new("hincrbyfloat", 4, hincrbyfloat)
            .flags(&[F::WRITE, F::DENYOOM, F::FAST])
            .keys(UPDATES_KEY)
            .doc("2.6.0", "key field increment", "Adds a float to a field."),
        Spec::new("hget", 3, hget).flags(&[F::READONLY, F::FAST]).keys(READS_KEY).doc(
            "2.0.0",
            "key field",
            "Gives a field's value.",
        ),
        Spec::new("hmget", -3, hmget).flags(&[F::READONLY, F::FAST]).keys(READS_KEY).doc(
            "2.0.0",
            "key field [field ...]",
            "Gives the values of several fields.",
        ),
        Spec::new("hexists", 3, hexists).flags(&[F::READONLY, F::FAST]).keys(INSPECTS_KEY).doc(
            "2.0.0",
            "key field",
            "Tells whether a hash has a field.",
        ),
        Spec::new("hstrlen", 3, hstrlen).flags(&[F::READONLY, F::FAST]).keys(INSPECTS_KEY).doc(
            "3.2.0",
            "key field",
            "Gives the length of a field's value.",
        ),
        Spec::new("hlen", 2, hlen).flags(&[F::READONLY, F::FAST]).keys(INSPECTS_KEY).doc(
            "2.0.0",
            "key",
            "Counts a hash's fields.",
        ),
        Spec::new("hgetall", 2, hgetall).flags(&[F::READONLY]).keys(READS_KEY).doc(
            "2.0.0",
            "key",
            "Gives all of a hash's fields with their values.",
        ),
        Spec::new("hkeys", 2, hkeys).flags(&[F::READONLY]).keys(READS_KEY).doc(
            "2.0.0",
            "key",
            "Gives the names of a hash's fields.",
        ),
        Spec::new("hvals", 2, hvals).flags(&[F::READONLY]).keys(READS_KEY).doc(
            "2.0.0",
            "key",
            "Gives the values of a hash's fields.",
        ),
        Spec::new("hrandfield", -2, hrandfield).flags(&[F::READONLY]).keys(READS_KEY).doc(
            "6.2.0",
            "key [count [WITHVALUES]]",
            "Gives random fields, with repeats if the count is negative.",
        ),
        Spec::new("hscan", -3, hscan).flags(&[F::READONLY]).keys(READS_KEY).doc(
            "2.8.0",
            "key cursor [MATCH pattern] [COUNT count] [NOVALUES]",
            "Walks a hash a few fields at a time.",
        ),
    ];

fn hset(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.count(set_fields(cx, args, "hset")?);
    Ok(())
}

fn hmset(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    set_fields(cx, args, "hmset")?;
    reply.ok();
    Ok(())
}

/// Returns how many fields are new.
fn set_fields(cx: &mut Context, args: &[&[u8]], command: &str) -> Result<usize> {
    let key = args[1];
    let settings = cx.settings;
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::arity(command)) };
    cx.expire_fields(key, pairs.iter().map(|[name, _]| *name));
    let hash = cx.write_or_create::<Hash>(key)?;
    let added = pairs.iter().filter(|[name, value]| hash.insert(name, value, settings)).count();
    let written = Written::of(hash);
    cx.hash_changed(key, written, &["hset"]);
    Ok(added)
}

fn hsetnx(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let key = args[1];
    let name = args[2];
    let settings = cx.settings;
    cx.expire_fields(key, [name]);
    let hash = cx.write_or_create::<Hash>(key)?;
    let added = hash.get(name).is_none() && hash.insert(name, args[3], settings);
    if added {
        let written = Written::of(hash);
        cx.hash_changed(key, written, &["hset"]);
    }
    reply.int(added.into());
    Ok(())
}

fn hdel(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let key = args[1];
    let names = &args[2..];
    cx.expire_fields(key, names.iter().copied());
    let mut removed = 0;
    if let Some(hash) = cx.write::<Hash>(key)? {
        removed = names.iter().filter(|name| hash.remove(name)).count();
        if removed > 0 {
            let written = Written::of(hash);
            cx.hash_changed(key, written, &["hdel"]);
        }
    }
    reply.count(removed);
    Ok(())
}

fn hincrby(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let increment = arg::int(args[3])?;
    let (sum, expiry) = update(cx, args, "hincrby", |old| {
        let old = parse_int(old).ok_or(Error::new("ERR hash value is not an integer"))?;
        let sum = old.checked_add(increment);
        let sum = sum.ok_or(Error::new("ERR increment or decrement would overflow"))?;
        reply.int(sum);
        Ok(Text::from_int(sum))
    })?;
    if expiry.is_some() {
        log_field(cx, args, &sum, expiry);
    }
    Ok(())
}

fn hincrbyfloat(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let increment = LongDouble::parse(args[3]).ok_or(Error::NOT_FLOAT)?;
    if !increment.is_finite() {
        return Err(Error::new("ERR value is NaN or Infinity"));
    }
    let (sum, expiry) = update(cx, args, "hincrbyfloat", |old| {
        let old = LongDouble::parse(old).ok_or(Error::new("ERR hash value is not a float"))?;
        let sum = old.checked_add(increment);
        Ok(sum.ok_or(Error::new("ERR increment would produce NaN or Infinity"))?.to_string())
    })?;
    reply.bulk(&sum);
    log_field(cx, args, sum.as_bytes(), expiry);
    Ok(())
}

/// Gives a field the value that `compute` makes of its old one, and returns that with the expiry,
/// which is kept. An absent field counts as `0`, which `compute` must accept.
fn update<V: AsRef<[u8]>>(
    cx: &mut Context,
    args: &[&[u8]],
    event: &str,
    compute: impl FnOnce(&[u8]) -> Result<V>,
) -> Result<(V, Option<i64>)> {
    let key = args[1];
    let name = args[2];
    let settings = cx.settings;
    let latest = latest_expiry(cx);
    cx.expire_fields(key, [name]);
    let hash = cx.write_or_create::<Hash>(key)?;
    let (value, expiry) = match hash.get(name) {
        Some(field) => (compute(&field.value)?, field.expiry.map(|time| time.min(latest))),
        None => (compute(b"0")?, None),
    };
    hash.insert(name, value.as_ref(), settings);
    if expiry.is_some() {
        hash.set_expiry(name, expiry);
    }
    let written = Written::of(hash);
    cx.hash_changed(key, written, &[event]);
    Ok((value, expiry))
}

fn log_field(cx: &mut Context, args: &[&[u8]], value: &[u8], expiry: Option<i64>) {
    cx.log_as(&[b"HSET", args[1], args[2], value]);
    if let Some(time) = expiry {
        log_expiry(cx, args[1], time, &[args[2]]);
    }
}

fn hget(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.bulk_or_null(cx.read_hash(args[1])?.value(args[2]));
    Ok(())
}

fn hmget(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let fields = cx.read_hash(args[1])?;
    reply.array(args.len() - 2);
    for name in args[2..].iter() {
        reply.bulk_or_null(fields.value(name));
    }
    Ok(())
}

fn hexists(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.int(cx.read_hash(args[1])?.get(args[2]).is_some().into());
    Ok(())
}

fn hstrlen(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.count(cx.read_hash(args[1])?.value(args[2]).map_or(0, |value| value.len()));
    Ok(())
}

fn hlen(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.count(cx.read_hash(args[1])?.size());
    Ok(())
}

fn hgetall(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let fields = cx.read_hash(args[1])?;
    reply.map(fields.size());
    for field in fields.all() {
        reply.bulk(field.name);
        reply.bulk(field.value);
    }
    Ok(())
}

fn hkeys(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let fields = cx.read_hash(args[1])?;
    reply.array(fields.size());
    for field in fields.all() {
        reply.bulk(field.name);
    }
    Ok(())
}

fn hvals(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let fields = cx.read_hash(args[1])?;
    reply.array(fields.size());
    for field in fields.all() {
        reply.bulk(field.value);
    }
    Ok(())
}

fn hrandfield(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let Some(count) = args.get(2) else {
        reply.bulk_or_null(cx.read_hash(args[1])?.draw().map(|field| field.name));
        return Ok(());
    };
    let (count, with_values) = sample::parse_count_of_pairs(count, &args[3..], "WITHVALUES")?;
    let nested = with_values && reply.is_resp3();
    let width = if with_values && !nested { 2 } else { 1 };
    sample::reply_with(&cx.read_hash(args[1])?, count, width, reply, |reply, field| {
        if nested {
            reply.array(2);
        }
        reply.bulk(&field.name);
        if with_values {
            reply.bulk(&field.value);
        }
    })
}

fn hscan(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let cursor = arg::cursor(args[2])?;
    let fields = cx.read_hash(args[1])?;
    let mut next = 0;
    let mut found = Vec::new();
    if let Some(hash) = fields.hash {
        let mut with_values = true;
        let options = ScanOptions::parse(&args[3..], |word, _| {
            with_values = false;
            if word == "NOVALUES" { Ok(()) } else { Err(Error::SYNTAX) }
        })?;
        next = hash.scan(cursor, options.count, |field| {
            if !field.is_expired(fields.now) && options.matches(&field.name) {
                found.push(field.name);
                found.extend(with_values.then_some(field.value));
            }
        });
    }
    reply.array(2);
    reply.bulk_int(next);
    reply.bulks(found);
    Ok(())
}
