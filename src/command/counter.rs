//! Strings as numbers.

use super::long_double::LongDouble;
use super::{Context, Error, Expiry, Flags as F, Result, Spec, UPDATES_KEY, arg, string};
use crate::config::EventClasses;
use crate::resp::Reply;

const COUNTS: &[F] = &[F::WRITE, F::DENYOOM, F::FAST];

pub(super) const COMMANDS: &[Spec] = &[
    Spec::new("incr", 2, |cx, args, reply| add(cx, args[1], 1, reply))
        .flags(COUNTS)
        .keys(UPDATES_KEY)
        .doc("1.0.0", "key", "Adds one to a key's integer."),
    Spec::new("decr", 2, |cx, args, reply| add(cx, args[1], -1, reply))
        .flags(COUNTS)
        .keys(UPDATES_KEY)
        .doc("1.0.0", "key", "Subtracts one from a key's integer."),
    Spec::new("incrby", 3, incrby).flags(COUNTS).keys(UPDATES_KEY).doc(
        "1.0.0",
        "key increment",
        "Adds to a key's integer.",
    ),
    Spec::new("decrby", 3, decrby).flags(COUNTS).keys(UPDATES_KEY).doc(
        "1.0.0",
        "key decrement",
        "Subtracts from a key's integer.",
    ),
    Spec::new("incrbyfloat", 3, incrbyfloat).flags(COUNTS).keys(UPDATES_KEY).doc(
        "2.6.0",
        "key increment",
        "Adds to a key's floating-point number.",
    ),
];

fn incrby(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    add(cx, args[1], arg::int(args[2])?, reply)
}

fn decrby(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let change =
        arg::int(args[2])?.checked_neg().ok_or(Error::new("ERR decrement would overflow"))?;
    add(cx, args[1], change, reply)
}

fn add(cx: &mut Context, key: &[u8], change: i64, reply: &mut Reply) -> Result<()> {
    let entry = cx.find_mut(key);
    let old = entry.as_ref().map_or(Ok(0), |it| arg::int(it.string().ok_or(Error::WRONG_TYPE)?))?;
    let sum =
        old.checked_add(change).ok_or(Error::new("ERR increment or decrement would overflow"))?;
    let mut digits = itoa::Buffer::new();
    let digits = digits.format(sum).as_bytes();
    // Mostly the number of digits stays the same, and one lookup is enough.
    if !entry.is_some_and(|entry| entry.overwrite(digits)) {
        cx.set_string(key, digits, Expiry::Keep);
    }
    cx.changed(key, EventClasses::STRING, "incrby");
    reply.int(sum);
    Ok(())
}

fn incrbyfloat(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let number = |text| LongDouble::parse(text).ok_or(Error::NOT_FLOAT);
    let old = cx.find_string(args[1])?.map_or(Ok(LongDouble::ZERO), number)?;
    let sum = old.checked_add(number(args[2])?);
    let sum = sum.ok_or(Error::new("ERR increment would produce NaN or Infinity"))?.to_string();
    cx.set_string(args[1], sum.as_bytes(), Expiry::Keep);
    cx.changed(args[1], EventClasses::STRING, "incrbyfloat");
    // A replica on another processor might round differently.
    string::log_as_set(cx, args[1], sum.as_bytes(), Expiry::Keep);
    reply.bulk(sum);
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::command::testing::Bench;

    #[test]
    fn a_counter_keeps_its_expiry_as_it_grows() {
        let mut bench = Bench::default();
        bench.run("SET n 8 PX 100");
        assert_eq!(bench.run("INCR n"), ":9");
        assert_eq!(bench.run("DECRBY n -91"), ":100");
        assert_eq!(bench.run("INCRBYFLOAT n 0.1"), "$5 100.1");
        assert_eq!(bench.logged(), "SET n 100.1 KEEPTTL");
        assert_eq!(bench.run("PTTL n"), ":100");
        assert_eq!(bench.run("INCR n"), "-ERR value is not an integer or out of range");
    }

    #[test]
    fn overflow_changes_nothing() {
        let mut bench = Bench::default();
        bench.run("INCRBY n 9223372036854775807");
        assert_eq!(bench.run("INCR n"), "-ERR increment or decrement would overflow");
        assert_eq!(bench.run("DECRBY n -9223372036854775808"), "-ERR decrement would overflow");
        assert_eq!(bench.run("GET n"), "$19 9223372036854775807");
    }
}
