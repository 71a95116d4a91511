//! Setting and reading the time at which a key expires.

use super::{Context, Error, ErrorKind, Flags as F, READS_KEY, Result, Spec, WRITES_KEY, arg};
use crate::config::EventClasses;
use crate::resp::Reply;
use crate::store::Entry;

const SETS: &[F] = &[F::WRITE, F::FAST];
const READS: &[F] = &[F::READONLY, F::FAST];

pub(super) const COMMANDS: &[Spec] = &[
    Spec::new("expire", -3, |cx, args, reply| expire(cx, args, reply, TimeUnit::Seconds))
        .flags(SETS)
        .keys(WRITES_KEY)
        .rehearsed_if(|args| args.len() > 3)
        .doc("1.0.0", "key seconds [NX|XX|GT|LT]", "Has a key expire after so many seconds."),
    Spec::new("pexpire", -3, |cx, args, reply| expire(cx, args, reply, TimeUnit::Millis))
        .flags(SETS)
        .keys(WRITES_KEY)
        .rehearsed_if(|args| args.len() > 3)
        .doc(
            "2.6.0",
            "key milliseconds [NX|XX|GT|LT]",
            "Has a key expire after so many milliseconds.",
        ),
    Spec::new("expireat", -3, |cx, args, reply| expire(cx, args, reply, TimeUnit::UnixSeconds))
        .flags(SETS)
        .keys(WRITES_KEY)
        .rehearsed_if(|args| args.len() > 3)
        .doc(
            "1.2.0",
            "key unix-time-seconds [NX|XX|GT|LT]",
            "Has a key expire at a Unix time in seconds.",
        ),
    Spec::new("pexpireat", -3, |cx, args, reply| expire(cx, args, reply, TimeUnit::UnixMillis))
        .flags(SETS)
        .keys(WRITES_KEY)
        .infallible_if(|args, _| args.len() == 3 && arg::int(args[2]).is_ok())
        .rehearsed_if(|args| args.len() > 3)
        .doc(
            "2.6.0",
            "key unix-time-milliseconds [NX|XX|GT|LT]",
            "Has a key expire at a Unix time in milliseconds.",
        ),
    Spec::new("ttl", 2, |cx, args, reply| report(cx, args[1], reply, TimeUnit::Seconds))
        .flags(READS)
        .keys(READS_KEY)
        .doc("1.0.0", "key", "Gives the seconds that a key has left."),
    Spec::new("pttl", 2, |cx, args, reply| report(cx, args[1], reply, TimeUnit::Millis))
        .flags(READS)
        .keys(READS_KEY)
        .doc("2.6.0", "key", "Gives the milliseconds that a key has left."),
    Spec::new("expiretime", 2, |cx, args, reply| report(cx, args[1], reply, TimeUnit::UnixSeconds))
        .flags(READS)
        .keys(READS_KEY)
        .doc("7.0.0", "key", "Gives a key's expiry as a Unix time in seconds."),
    Spec::new("pexpiretime", 2, |cx, args, reply| report(cx, args[1], reply, TimeUnit::UnixMillis))
        .flags(READS)
        .keys(READS_KEY)
        .doc("7.0.0", "key", "Gives a key's expiry as a Unix time in milliseconds."),
    Spec::new("persist", 2, persist).flags(SETS).keys(WRITES_KEY).infallible().doc(
        "2.2.0",
        "key",
        "Takes away a key's expiry.",
    ),
];

/// The ways in which a client can state a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TimeUnit {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl TimeUnit {
    /// The unit that `EX`, `PX`, `EXAT` or `PXAT` introduces.
    pub(crate) fn of_keyword(keyword: &str) -> Option<Self> {
        match keyword {
            "EX" => Some(Self::Seconds),
            "PX" => Some(Self::Millis),
            "EXAT" => Some(Self::UnixSeconds),
            "PXAT" => Some(Self::UnixMillis),
            _ => None,
        }
    }

    /// `amount` as Unix milliseconds, unless that overflows.
    pub(crate) fn to_unix_millis(self, amount: i64, now: i64) -> Option<i64> {
        amount.checked_mul(self.millis())?.checked_add(self.origin(now))
    }

    /// `time`, in Unix milliseconds, to the nearest of this unit.
    pub(super) fn express(self, time: i64, now: i64) -> i64 {
        let millis = time.saturating_sub(self.origin(now)).max(0);
        millis / self.millis() + i64::from(2 * (millis % self.millis()) >= self.millis())
    }

    fn millis(self) -> i64 {
        if matches!(self, Self::Seconds | Self::UnixSeconds) { 1000 } else { 1 }
    }

    fn origin(self, now: i64) -> i64 {
        if matches!(self, Self::Seconds | Self::Millis) { now } else { 0 }
    }
}

/// `command` is the first argument of the request.
pub(crate) fn invalid_time(command: &[u8]) -> Error {
    Error::quoting("ERR invalid expire time in '", &command.to_ascii_lowercase(), "' command")
}

/// Has an existing key expire at `time`, or deletes it if that has passed, and logs which.
pub(crate) fn expire_at(cx: &mut Context, key: &[u8], time: i64) {
    if cx.has_passed(time) {
        cx.delete(key);
        cx.log_as(&[b"DEL", key]);
        cx.changed(key, EventClasses::GENERIC, "del");
    } else {
        cx.set_expiry(key, Some(time));
        cx.log_as(&[b"PEXPIREAT", key, itoa::Buffer::new().format(time).as_bytes()]);
        cx.changed(key, EventClasses::GENERIC, "expire");
    }
}

/// The options of `EXPIRE` and `HEXPIRE`.
#[derive(Debug, Default)]
pub(super) struct Conditions {
    without_expiry: bool,
    with_expiry: bool,
    later: bool,
    sooner: bool,
}

impl Conditions {
    pub(super) fn parse(options: &[&[u8]]) -> Result<Self> {
        let mut wanted = Self::default();
        for option in options {
            match arg::keyword(option).as_str() {
                "NX" => wanted.without_expiry = true,
                "XX" => wanted.with_expiry = true,
                "GT" => wanted.later = true,
                "LT" => wanted.sooner = true,
                _ => {
                    return Err(Error::quoting("ERR Unsupported option ", option, "")
                        .of_kind(ErrorKind::Syntax));
                }
            }
        }
        if wanted.without_expiry && (wanted.with_expiry || wanted.later || wanted.sooner) {
            Err(Error::new("ERR NX and XX, GT or LT options at the same time are not compatible"))
        } else if wanted.later && wanted.sooner {
            Err(Error::new("ERR GT and LT options at the same time are not compatible"))
        } else {
            Ok(wanted)
        }
    }

    pub(crate) fn allow(&self, current: Option<i64>, new: i64) -> bool {
        match current {
            // No expiry is later than any.
            None => !self.with_expiry && !self.later,
            Some(current) => {
                !self.without_expiry
                    && (!self.later || new > current)
                    && (!self.sooner || new < current)
            }
        }
    }
}

fn expire(cx: &mut Context, args: &[&[u8]], reply: &mut Reply, unit: TimeUnit) -> Result<()> {
    let conditions = Conditions::parse(&args[3..])?;
    let time =
        unit.to_unix_millis(arg::int(args[2])?, cx.now).ok_or_else(|| invalid_time(args[0]))?;
    let allowed = cx.find(args[1]).is_some_and(|entry| conditions.allow(entry.expiry(), time));
    if allowed {
        expire_at(cx, args[1], time);
    }
    reply.int(allowed.into());
    Ok(())
}

fn report(cx: &mut Context, key: &[u8], reply: &mut Reply, unit: TimeUnit) -> Result<()> {
    reply.int(match cx.inspect(key).map(Entry::expiry) {
        None => -2,
        Some(None) => -1,
        Some(Some(time)) => unit.express(time, cx.now),
    });
    Ok(())
}

fn persist(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let expires = cx.find(args[1]).is_some_and(Entry::has_expiry);
    if expires {
        cx.set_expiry(args[1], None);
        cx.changed(args[1], EventClasses::GENERIC, "persist");
    }
    reply.int(expires.into());
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::command::testing::Bench;

    #[test]
    fn an_expiry_is_logged_as_its_outcome() {
        let mut bench = Bench::default();
        bench.run("SET k v");
        assert_eq!(bench.run("EXPIRE k 10 NX"), ":1");
        assert_eq!(bench.logged(), "PEXPIREAT k 1010000");
        bench.now += 400;
        assert_eq!(bench.run("TTL k"), ":10");
        assert_eq!(bench.run("EXPIRETIME k"), ":1010");
        assert_eq!(bench.run("PEXPIRE k 0"), ":1");
        assert_eq!(bench.logged(), "DEL k");
        assert_eq!(bench.run("TTL k"), ":-2");
    }

    #[test]
    fn conditions_take_no_expiry_as_the_latest() {
        let mut bench = Bench::default();
        bench.run("SET k v");
        for (options, applied) in [
            ("10 GT", 0),
            ("10 XX LT", 0),
            ("10 LT", 1),
            ("20 NX", 0),
            ("10 GT", 0),
            ("20 XX GT", 1),
            ("20 LT", 0),
        ] {
            assert_eq!(
                bench.run(&format!("EXPIRE k {options}")),
                format!(":{applied}"),
                "{options}"
            );
        }
        assert_eq!(bench.run("PERSIST k"), ":1");
        assert_eq!(bench.run("TTL k"), ":-1");
    }

    #[test]
    fn a_time_that_overflows_is_refused() {
        let refusal = Bench::default().run("PEXPIRE k 9223372036854775807");
        assert_eq!(refusal, "-ERR invalid expire time in 'pexpire' command");
    }
}
