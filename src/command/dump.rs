//! Moving a value between servers: `DUMP` and `RESTORE`.

use super::hash_expiry::latest_expiry;
use super::{
    Categories, CompatFlags, Context, Error, ErrorKind, Flags as F, Growth, READS_KEY, Result,
    Spec, WRITES_KEY, arg, eviction,
};
use crate::config::EventClasses;
use crate::rdb::payload::{self, Payload};
use crate::rdb::{Cause, Usage};
use crate::resp::Reply;
use crate::store::{Hash, Value, ValueRef};

pub(super) const COMMANDS: &[Spec] = &[
    Spec::new("dump", 2, dump).flags(&[F::READONLY]).keys(READS_KEY).doc(
        "2.6.0",
        "key",
        "Gives a key's value in the form that RESTORE takes.",
    ),
    Spec::new("restore", -4, restore)
        .flags(&[F::WRITE, F::DENYOOM, F::DANGEROUS])
        .growth(Growth::Unknown)
        .keys(WRITES_KEY)
        .rehearsed()
        .compat(|args| CompatFlags::of_payload(args[3]))
        .doc("2.6.0", RESTORE_SYNTAX, "Makes a key from what DUMP gave."),
    Spec::new("restore-asking", -4, restore)
        .flags(&[F::WRITE, F::DENYOOM, F::DANGEROUS])
        .growth(Growth::Unknown)
        .keys(WRITES_KEY)
        .subject(Categories::KEYSPACE)
        .rehearsed()
        .compat(|args| CompatFlags::of_payload(args[3]))
        .doc("3.0.0", RESTORE_SYNTAX, "RESTORE, as the MIGRATE of a cluster's node sends it."),
];

const RESTORE_SYNTAX: &str =
    "key ttl serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]";

fn dump(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let settings = cx.settings;
    reply.bulk_or_null(cx.lookup(args[1]).map(|entry| payload::of_value(entry.value(), settings)));
    Ok(())
}

#[derive(Default)]
struct RestoreOptions {
    replace: bool,
    absolute: bool,
    usage: Usage,
}

impl RestoreOptions {
    fn parse(args: &[&[u8]]) -> Result<Self> {
        let mut options = Self::default();
        let mut args = args.iter();
        while let Some(option) = args.next() {
            match (arg::keyword(option).as_str(), options.usage) {
                ("REPLACE", _) => options.replace = true,
                ("ABSTTL", _) => options.absolute = true,
                ("IDLETIME", Usage::Unknown | Usage::IdleSeconds(_)) => {
                    let seconds @ 0.. = arg::int(arg::next(&mut args)?)? else {
                        return Err(Error::new("ERR Invalid IDLETIME value, must be >= 0"));
                    };
                    options.usage = Usage::IdleSeconds(seconds.try_into().unwrap_or(u32::MAX));
                }
                ("FREQ", Usage::Unknown | Usage::Frequency(_)) => {
                    let frequency =
                        u8::try_from(arg::int(arg::next(&mut args)?)?).map_err(|_| {
                            Error::new("ERR Invalid FREQ value, must be >= 0 and <= 255")
                        })?;
                    options.usage = Usage::Frequency(frequency);
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }
}

fn restore(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let key = args[1];
    let options = RestoreOptions::parse(&args[4..])?;
    if !options.replace && cx.find(key).is_some() {
        return Err(Error::new("BUSYKEY Target key name already exists."));
    }
    let expiry = match arg::int(args[2])? {
        ..0 => return Err(Error::new("ERR Invalid TTL value, must be >= 0")),
        0 => None,
        time if options.absolute => Some(time),
        ttl => Some(
            cx.now
                .checked_add(ttl)
                .ok_or(Error::new("ERR invalid expire time in 'restore' command"))?,
        ),
    };
    let opened = Payload::open(args[3]).map_err(|_| {
        Error::new("ERR DUMP payload version or checksum are wrong").of_kind(ErrorKind::BadPayload)
    })?;
    let mut value = opened.value(cx.settings).map_err(|error| match error.cause {
        Cause::Module(_) | Cause::Unsupported(_) => {
            Error::owned(format!("ERR Bad data format: {error}")).of_kind(ErrorKind::BadPayload)
        }
        _ => Error::new("ERR Bad data format").of_kind(ErrorKind::BadPayload),
    })?;
    reply.ok();
    if let Value::Hash(hash) = &mut value {
        limit_field_expiry(hash, latest_expiry(cx));
    }

    if expiry.is_some_and(|expiry| cx.has_passed(expiry)) {
        if cx.delete(key) {
            cx.changed(key, EventClasses::GENERIC, "del");
            cx.log_as(&[b"DEL", key]);
        }
        return Ok(());
    }
    // First, since the old key may turn out to have expired, which is logged as a `DEL`.
    cx.delete(key);
    if cx.logs() {
        let mut logged = args.to_vec();
        let time = expiry.unwrap_or(0).to_string();
        logged[2] = time.as_bytes();
        if expiry.is_some() && !options.absolute {
            logged.push(b"ABSTTL");
        }
        if opened.is_portable() { cx.log_as(&logged) } else { log_portably(cx, &logged, &value) }
    }
    cx.store(key, value, expiry);
    let access = eviction::restored_access(options.usage, cx.settings, cx.now);
    if let Some(entry) = cx.find_mut(key) {
        entry.set_access(access);
    }
    cx.changed(key, EventClasses::GENERIC, "restore");
    Ok(())
}

/// Brings later expiries forward to `latest`. Refusing them would keep Valkey's keys from migrating.
fn limit_field_expiry(hash: &mut Hash, latest: i64) {
    if hash.next_expiry().is_none() {
        return;
    }
    let too_late = hash.iter().filter(|field| field.expiry > Some(latest));
    for name in too_late.map(|field| field.name.into_owned()).collect::<Vec<_>>() {
        hash.set_expiry(&name, Some(latest));
    }
}

/// Logs a `RESTORE` with a payload of our own, because a replica may be older than the payload's
/// maker, or of the other make. No payload of field expiries suits both makes, but a command does.
fn log_portably(cx: &mut Context, restore: &[&[u8]], value: &Value) {
    let mut log = |value: ValueRef<'_>| {
        let payload = payload::of_value(value, cx.settings);
        cx.log_as(&[&restore[..3], &[&payload], &restore[4..]].concat());
    };
    let Value::Hash(hash) = value else { return log(value.view()) };
    let mut lasting = hash.clone();
    hash.for_each(|field, _, expiry| {
        if expiry.is_some() {
            lasting.set_expiry(field, None);
        }
    });
    log(ValueRef::Hash(&lasting));
    hash.for_each(|field, _, expiry| {
        if let Some(time) = expiry {
            super::hash_expiry::log_expiry(cx, restore[1], time, &[field]);
        }
    });
}

#[test]
fn field_expiry_is_logged_apart_from_a_payload_that_any_replica_reads() {
    let mut bench = super::testing::Bench::default();
    // One field, since the order of several depends on the hash seed.
    bench.run("HSET h b 2");
    let settings = bench.env.settings.clone();
    let dump = |cx: Context| payload::of_value(cx.peek(b"h").unwrap().value(), &settings);
    let plain = dump(bench.context());
    bench.run("HPEXPIREAT h 4102444800000 FIELDS 1 b");
    let expiring = dump(bench.context());

    bench.effects.clear();
    restore(&mut bench.context(), &[b"RESTORE", b"k", b"0", &expiring], &mut Reply::default())
        .unwrap();
    let plain = String::from_utf8_lossy(&plain);
    assert_eq!(
        bench.logged(),
        format!("RESTORE k 0 {plain} HPEXPIREAT k 4102444800000 FIELDS 1 b")
    );
}

#[test]
fn the_key_that_is_replaced_is_logged_as_expired_first() {
    let mut bench = super::testing::Bench::default();
    bench.run("SET k old PX 1");
    bench.now += 2;
    bench.effects.clear();
    let payload = payload::of_value(ValueRef::String(b"new"), &bench.env.settings);
    let request: [&[u8]; _] = [b"RESTORE", b"k", b"0", &payload, b"REPLACE"];
    restore(&mut bench.context(), &request, &mut Reply::default()).unwrap();
    assert!(bench.logged().starts_with("DEL k RESTORE k 0 "), "{}", bench.logged());
}
