//! Strings: reading them, and setting them whole.

use super::expiry::{self, TimeUnit};
use super::{
    Access, CompatFlags, Context, Error, Expiry, Flags as F, Gather, Keys, Positions, READS_KEY,
    Result, Spec, UPDATES_KEY, WRITES_KEY, arg,
};
use crate::config::{EventClasses, Settings};
use crate::resp::{Reply, SHARED_FROM, parse_int};
use crate::store::{Entry, Kind};

const WRITES_PAIRS: &[Keys] = &[Keys::range(1, -1, 2, Access::WRITE)];

pub(super) const COMMANDS: &[Spec] = &[
    Spec::new("get", 2, get).flags(&[F::READONLY, F::FAST]).keys(READS_KEY)
        .doc("1.0.0", "key", "Gives a key's string."),
    Spec::new("getex", -2, getex).flags(&[F::WRITE, F::FAST]).keys(UPDATES_KEY).rehearsed().doc(
        "6.2.0",
        "key [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|PERSIST]",
        "Gives a key's string, and changes its expiry.",
    ),
    Spec::new("getdel", 2, getdel).flags(&[F::WRITE, F::FAST]).keys(UPDATES_KEY)
        .doc("6.2.0", "key", "Gives a key's string, and removes the key."),
    Spec::new("delifeq", 3, delifeq).flags(&[F::WRITE, F::FAST]).keys(WRITES_KEY)
        .compat(|_| CompatFlags::RECENT | CompatFlags::VALKEY_ONLY)
        .doc("9.0.0", "key value", "Removes a key if it holds this string."),
    Spec::new("set", -3, set)
        .flags(&[F::WRITE, F::DENYOOM, F::BRIEF])
        .keys(UPDATES_KEY)
        .access_by(|args| if has_option(args, "GET") { Access::READ_WRITE } else { Access::WRITE })
        .infallible_if(|args, _| args.len() == 3 || options_cannot_fail(&args[3..]))
        .rehearsed_if(|args| args.len() > 3)
        .compat(|args| if has_option(args, "IFEQ") { CompatFlags::RECENT } else { CompatFlags::empty() })
        .doc(
            "1.0.0",
            "key value [NX|XX|IFEQ comparison-value] [GET] \
             [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|KEEPTTL]",
            "Makes a key a string.",
        ),
    Spec::new("setnx", 3, msetnx).flags(&[F::WRITE, F::DENYOOM, F::FAST]).keys(WRITES_KEY)
        .infallible()
        .doc("1.0.0", "key value", "Makes a key a string, unless it exists."),
    Spec::new("setex", 4, |cx, args, reply| setex(cx, args, reply, TimeUnit::Seconds))
        .flags(&[F::WRITE, F::DENYOOM]).keys(WRITES_KEY)
        .doc("2.0.0", "key seconds value", "Makes a key a string that lasts so many seconds."),
    Spec::new("psetex", 4, |cx, args, reply| setex(cx, args, reply, TimeUnit::Millis))
        .flags(&[F::WRITE, F::DENYOOM]).keys(WRITES_KEY)
        .doc("2.6.0", "key milliseconds value", "Makes a key a string that lasts so many milliseconds."),
    Spec::new("getset", 3, getset).flags(&[F::WRITE, F::DENYOOM, F::FAST]).keys(UPDATES_KEY)
        .doc("1.0.0", "key value", "Replaces a key's string, and gives the old one."),
    Spec::new("mget", -2, mget)
        .flags(&[F::READONLY, F::FAST])
        .keys(&[Keys::range(1, -1, 1, Access::READ)])
        .gather(Gather::Array)
        .doc("1.0.0", "key [key ...]", "Gives the strings of several keys."),
    Spec::new("mset", -3, mset).flags(&[F::WRITE, F::DENYOOM]).keys(WRITES_PAIRS)
        .gather(Gather::Ok)
        .infallible_if(has_whole_pairs)
        .doc("1.0.1", "key value [key value ...]", "Makes several keys strings, all at once."),
    Spec::new("msetnx", -3, msetnx).flags(&[F::WRITE, F::DENYOOM]).keys(WRITES_PAIRS)
        .infallible_if(has_whole_pairs)
        .doc("1.0.1", "key value [key value ...]", "Makes several keys strings, if none of them exists."),
    Spec::new("msetex", -4, msetex).flags(&[F::WRITE, F::DENYOOM])
        .keys(&[Keys { positions: Positions::Counted { at: 1, step: 2 }, access: Access::WRITE }])
        .rehearsed()
        .compat(|_| CompatFlags::RECENT)
        .doc(
            "9.1.0",
            "numkeys key value [key value ...] [NX|XX] \
             [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|KEEPTTL]",
            "Makes several keys strings with one expiry.",
        ),
];

fn has_option(set: &[&[u8]], keyword: &str) -> bool {
    set.iter().skip(3).any(|word| arg::is(word, keyword))
}

/// Whether these options of `SET` are among those that primaries log, none of which reads the old
/// value or the clock.
fn options_cannot_fail(options: &[&[u8]]) -> bool {
    match options {
        [word] => matches!(arg::keyword(word).as_str(), "NX" | "XX" | "KEEPTTL"),
        [word, time] => arg::is(word, "PXAT") && parse_int(time).is_some_and(|time| time > 0),
        _ => false,
    }
}

fn has_whole_pairs(args: &[&[u8]], _: &Settings) -> bool {
    args[1..].len().is_multiple_of(2)
}

/// What a key must be like for a write to go ahead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Condition<'a> {
    Absent,
    Present,
    Equals(&'a [u8]),
}

impl Condition<'_> {
    fn holds(self, cx: &mut Context, key: &[u8]) -> Result<bool> {
        Ok(match self {
            Self::Absent => cx.find(key).is_none(),
            Self::Present => cx.find(key).is_some(),
            Self::Equals(expected) => cx.find_string(key)? == Some(expected),
        })
    }
}

/// The option that decides a key's expiry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Lifetime {
    Keep,
    Persist,
    Timed(TimeUnit),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Syntax {
    Set,
    Msetex,
    Getex,
}

#[derive(Debug, Default)]
struct Options<'a> {
    condition: Option<Condition<'a>>,
    lifetime: Option<Lifetime>,
    /// The time that goes with `Lifetime::Timed`.
    time: &'a [u8],
    get: bool,
}

impl<'a> Options<'a> {
    fn parse(words: &[&'a [u8]], syntax: Syntax) -> Result<Self> {
        use Syntax::{Getex, Msetex, Set};
        let mut options = Self::default();
        let mut words = words.iter();
        while let Some(word) = words.next() {
            match (arg::keyword(word).as_str(), syntax) {
                ("NX", Set | Msetex) => choose(&mut options.condition, Condition::Absent)?,
                ("XX", Set | Msetex) => choose(&mut options.condition, Condition::Present)?,
                ("IFEQ", Set) if options.condition.is_none() => {
                    options.condition = Some(Condition::Equals(arg::next(&mut words)?));
                }
                ("GET", Set) => options.get = true,
                ("KEEPTTL", Set | Msetex) => choose(&mut options.lifetime, Lifetime::Keep)?,
                ("PERSIST", Getex) => choose(&mut options.lifetime, Lifetime::Persist)?,
                (keyword, _) => {
                    let unit = TimeUnit::of_keyword(keyword).ok_or(Error::SYNTAX)?;
                    choose(&mut options.lifetime, Lifetime::Timed(unit))?;
                    options.time = arg::next(&mut words)?;
                }
            }
        }
        Ok(options)
    }

    fn expiry(&self, command: &[u8], now: i64) -> Result<Expiry> {
        match self.lifetime {
            None | Some(Lifetime::Persist) => Ok(Expiry::Never),
            Some(Lifetime::Keep) => Ok(Expiry::Keep),
            Some(Lifetime::Timed(unit)) => {
                expiry_time(command, self.time, unit, now).map(Expiry::At)
            }
        }
    }
}

/// An option may be repeated, but not contradicted.
fn choose<T: Copy + PartialEq>(chosen: &mut Option<T>, choice: T) -> Result<()> {
    if *chosen.get_or_insert(choice) == choice { Ok(()) } else { Err(Error::SYNTAX) }
}

fn expiry_time(command: &[u8], amount: &[u8], unit: TimeUnit, now: i64) -> Result<i64> {
    let amount = arg::int(amount)?;
    let time = unit.to_unix_millis(amount, now).filter(|_| amount > 0);
    time.ok_or_else(|| expiry::invalid_time(command))
}

#[inline]
fn assign(cx: &mut Context, key: &[u8], value: &[u8], expiry: Expiry) {
    cx.set_string(key, value, expiry);
    cx.changed(key, EventClasses::STRING, "set");
    if let Expiry::At(_) = expiry {
        cx.notify(key, EventClasses::GENERIC, "expire");
    }
}

/// Logs a write in the form of `SET` that every replica applies alike.
pub(super) fn log_as_set(cx: &mut Context, key: &[u8], value: &[u8], expiry: Expiry) {
    match expiry {
        Expiry::Never => cx.log_as(&[b"SET", key, value]),
        Expiry::Keep => cx.log_as(&[b"SET", key, value, b"KEEPTTL"]),
        Expiry::At(time) => {
            cx.log_as(&[b"SET", key, value, b"PXAT", itoa::Buffer::new().format(time).as_bytes()]);
        }
    }
}

fn get(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let entry = cx.lookup(args[1]);
    if entry.is_some_and(|entry| entry.kind() != Kind::String) {
        return Err(Error::WRONG_TYPE);
    }
    reply_with_string(entry, reply);
    Ok(())
}

/// Null for anything but a string. A large one is referred to, not copied.
#[inline]
fn reply_with_string(entry: Option<&Entry>, reply: &mut Reply) {
    match entry.and_then(Entry::share_string).filter(|value| value.len() >= SHARED_FROM) {
        Some(value) => reply.bulk_shared(value),
        None => reply.bulk_or_null(entry.and_then(Entry::string)),
    }
}

fn getex(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let key = args[1];
    let options = Options::parse(&args[2..], Syntax::Getex)?;
    get(cx, args, reply)?;
    let Some(expires) = cx.peek(key).map(Entry::has_expiry) else { return Ok(()) };
    if let Expiry::At(time) = options.expiry(args[0], cx.now)? {
        expiry::expire_at(cx, key, time);
    } else if expires && options.lifetime == Some(Lifetime::Persist) {
        cx.set_expiry(key, None);
        cx.log_as(&[b"PERSIST", key]);
        cx.changed(key, EventClasses::GENERIC, "persist");
    }
    Ok(())
}

fn getdel(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    get(cx, args, reply)?;
    delete(cx, args[1]);
    Ok(())
}

fn delifeq(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let equal = Condition::Equals(args[2]).holds(cx, args[1])?;
    if equal {
        delete(cx, args[1]);
    }
    reply.int(equal.into());
    Ok(())
}

fn delete(cx: &mut Context, key: &[u8]) {
    if cx.delete(key) {
        cx.log_as(&[b"DEL", key]);
        cx.changed(key, EventClasses::GENERIC, "del");
    }
}

fn set(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let [_, key, value] = args else { return set_with_options(cx, args, reply) };
    assign(cx, key, value, Expiry::Never);
    reply.ok();
    Ok(())
}

#[inline(never)]
fn set_with_options(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let key = args[1];
    let value = args[2];
    let options = Options::parse(&args[3..], Syntax::Set)?;
    let expiry = options.expiry(args[0], cx.now)?;
    if options.get {
        get(cx, args, reply)?;
    }
    let allowed = options.condition.map_or(Ok(true), |condition| condition.holds(cx, key))?;
    if allowed {
        assign(cx, key, value, expiry);
        log_as_set(cx, key, value, expiry);
    }
    match (options.get, allowed) {
        (true, _) => {}
        (false, true) => reply.ok(),
        (false, false) => reply.null(),
    }
    Ok(())
}

fn setex(cx: &mut Context, args: &[&[u8]], reply: &mut Reply, unit: TimeUnit) -> Result<()> {
    let expiry = Expiry::At(expiry_time(args[0], args[2], unit, cx.now)?);
    assign(cx, args[1], args[3], expiry);
    log_as_set(cx, args[1], args[3], expiry);
    reply.ok();
    Ok(())
}

fn getset(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    get(cx, args, reply)?;
    assign(cx, args[1], args[2], Expiry::Never);
    log_as_set(cx, args[1], args[2], Expiry::Never);
    Ok(())
}

fn mget(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.array(args.len() - 1);
    for key in &args[1..] {
        reply_with_string(cx.lookup(key), reply);
    }
    Ok(())
}

fn mset(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let (pairs, []) = args[1..].as_chunks() else { return Err(Error::arity("mset")) };
    for [key, value] in pairs {
        assign(cx, key, value, Expiry::Never);
    }
    reply.ok();
    Ok(())
}

/// Also `SETNX`, which is the same with one pair.
fn msetnx(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let (pairs, []) = args[1..].as_chunks() else { return Err(Error::arity("msetnx")) };
    let all_absent = pairs.iter().all(|[key, _]| cx.find(key).is_none());
    if all_absent {
        for [key, value] in pairs.iter() {
            assign(cx, key, value, Expiry::Never);
        }
    }
    reply.int(all_absent.into());
    Ok(())
}

fn msetex(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let count = parse_int(args[1]).filter(|count| (1..=i32::MAX.into()).contains(count));
    let count = count.ok_or(Error::new("ERR invalid numkeys value or out of range"))? as usize;
    let (pairs, options) = args[2..].split_at_checked(count * 2).ok_or(Error::SYNTAX)?;
    let pairs = pairs.as_chunks().0;
    let options = Options::parse(options, Syntax::Msetex)?;
    let expiry = options.expiry(args[0], cx.now)?;
    let allowed = options
        .condition
        .is_none_or(|condition| pairs.iter().all(|[key, _]| condition.holds(cx, key) == Ok(true)));
    if allowed {
        for [key, value] in pairs {
            assign(cx, key, value, expiry);
            log_as_set(cx, key, value, expiry);
        }
    }
    reply.int(allowed.into());
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::command::testing::Bench;

    #[test]
    fn writes_are_logged_in_forms_that_redis_7_0_applies() {
        let mut bench = Bench::default();
        for (command, reply, logged) in [
            ("SET k a XX", "$-1", ""),
            ("SET k a NX GET EX 5", "$-1", "SET k a PXAT 1005000"),
            ("SET k b IFEQ z GET", "$1 a", ""),
            ("SET k b IFEQ a KEEPTTL", "+OK", "SET k b KEEPTTL"),
            ("PTTL k", ":5000", ""),
            ("GETEX k PERSIST", "$1 b", "PERSIST k"),
            ("GETEX k PX 7", "$1 b", "PEXPIREAT k 1000007"),
            ("GETSET k c", "$1 b", "SET k c"),
            ("MSETNX j 1 k 2", ":0", ""),
            ("MSETEX 2 j 1 k 2 XX", ":0", ""),
            ("MSETEX 2 j 1 k 2 PX 1", ":1", "SET j 1 PXAT 1000001 SET k 2 PXAT 1000001"),
            ("DELIFEQ k 1", ":0", ""),
            ("DELIFEQ k 2", ":1", "DEL k"),
            ("GETDEL j", "$1 1", "DEL j"),
            ("SETEX k 1 v", "+OK", "SET k v PXAT 1001000"),
            ("GETEX k EXAT 1", "$1 v", "DEL k"),
        ] {
            assert_eq!(
                (bench.run(command), bench.logged()),
                (reply.into(), logged.into()),
                "{command}"
            );
        }
    }

    #[test]
    fn options_may_repeat_but_not_conflict() {
        let mut bench = Bench::default();
        assert_eq!(bench.run("SET k v NX NX EX 1 EX 2"), "+OK");
        for options in ["NX XX", "EX 1 PX 1", "KEEPTTL EX 1", "IFEQ v NX", "PERSIST", "EX"] {
            assert_eq!(bench.run(&format!("SET k v {options}")), "-ERR syntax error", "{options}");
        }
        assert_eq!(bench.run("SET k v EX 0"), "-ERR invalid expire time in 'set' command");
        assert_eq!(bench.run("MSETEX 2 k v"), "-ERR syntax error");
    }
}
