//! Strings as arrays of bits. Bit 0 is the highest bit of the first byte.

use std::ops::Range;

use super::{
    Access, Context, Error, Flags as F, Growth, Keys, READS_KEY, Result, Spec, UPDATES_KEY, arg,
};
use crate::config::{EventClasses, LONGEST_STRING};
use crate::resp::{Reply, parse_int};
use crate::store::Buffer;

pub(super) const COMMANDS: &[Spec] = &[
    Spec::new("setbit", 4, setbit)
        .flags(&[F::WRITE, F::DENYOOM])
        .growth(Growth::TO_BIT)
        .keys(UPDATES_KEY)
        .doc("2.2.0", "key offset value", "Sets or clears one bit, and gives what it was."),
    Spec::new("getbit", 3, getbit).flags(&[F::READONLY, F::FAST]).keys(READS_KEY).doc(
        "2.2.0",
        "key offset",
        "Gives one bit of a string.",
    ),
    Spec::new("bitcount", -2, bitcount).flags(&[F::READONLY]).keys(READS_KEY).doc(
        "2.6.0",
        "key [start end [BYTE|BIT]]",
        "Counts the ones in a string.",
    ),
    Spec::new("bitpos", -3, bitpos).flags(&[F::READONLY]).keys(READS_KEY).doc(
        "2.8.7",
        "key bit [start [end [BYTE|BIT]]]",
        "Finds the first one or zero in a string.",
    ),
    Spec::new("bitop", -4, bitop)
        .flags(&[F::WRITE, F::DENYOOM])
        .growth(Growth::Unknown)
        .keys(&[Keys::at(2, Access::WRITE), Keys::range(3, -1, 1, Access::READ)])
        .rehearsed()
        .doc(
            "2.6.0",
            "<AND|OR|XOR|NOT> destkey key [key ...]",
            "Combines strings bit by bit, and stores the result.",
        ),
];

/// Checks that the bit at `offset`, if there is such a number, lies within the longest string.
pub(super) fn checked_offset(cx: &Context, offset: Option<i64>) -> Result<usize> {
    let offset = offset.and_then(|offset| usize::try_from(offset).ok());
    offset
        .filter(|offset| offset / 8 < cx.longest_string())
        .ok_or(Error::new("ERR bit offset is not an integer or out of range"))
}

/// The string, padded with zeros to hold `bits`, and whether that made it longer.
pub(super) fn padded<'a>(
    cx: &'a mut Context,
    key: &[u8],
    bits: usize,
) -> Result<(&'a mut Buffer, bool)> {
    // Only the offset of a field is held to `proto-max-bulk-len`, and not its end.
    let len = bits.div_ceil(8);
    if len > LONGEST_STRING {
        return Err(Error::TOO_LONG);
    }
    let bytes = cx.write_string(key)?;
    let grows = bytes.len() < len;
    bytes.lengthen(len);
    Ok((bytes, grows))
}

fn mask(offset: usize) -> u8 {
    0x80 >> (offset % 8)
}

fn bit_at(bytes: &[u8], offset: usize) -> bool {
    bytes.get(offset / 8).is_some_and(|byte| byte & mask(offset) != 0)
}

fn setbit(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let offset = checked_offset(cx, parse_int(args[2]))?;
    let new = match args[3] {
        b"0" => false,
        b"1" => true,
        _ => return Err(Error::new("ERR bit is not an integer or out of range")),
    };
    let (bytes, grew) = padded(cx, args[1], offset + 1)?;
    let old = bit_at(bytes, offset);
    if old != new {
        bytes.part_mut(offset / 8..offset / 8 + 1)[0] ^= mask(offset);
    }
    if old != new || grew {
        cx.changed(args[1], EventClasses::STRING, "setbit");
    }
    reply.count(old.into());
    Ok(())
}

fn getbit(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let offset = checked_offset(cx, parse_int(args[2]))?;
    reply.count(bit_at(cx.read_string(args[1])?.unwrap_or_default(), offset).into());
    Ok(())
}

/// How many bits the unit of a range has.
fn parse_unit(arg: Option<&&[u8]>) -> Result<usize> {
    match arg {
        None => Ok(8),
        Some(unit) if arg::is(unit, "BYTE") => Ok(8),
        Some(unit) if arg::is(unit, "BIT") => Ok(1),
        Some(_) => Err(Error::SYNTAX),
    }
}

/// The bits from unit `start` to unit `end`. Unlike a list's, an `end` before the first unit
/// stands for the first.
fn bit_range(bytes: &[u8], start: i64, end: i64, unit: usize) -> Range<usize> {
    let len = bytes.len() * 8 / unit;
    let absolute =
        |index: i64| (if index < 0 { index + len as i64 } else { index }).max(0) as usize;
    let end = (absolute(end) + 1).min(len);
    absolute(start).min(end) * unit..end * unit
}

/// Splits bits into those before the first whole word, the words, and those after them.
fn split(bytes: &[u8], bits: Range<usize>) -> (Range<usize>, &[[u8; 8]], Range<usize>) {
    let first = bits.start.next_multiple_of(8).min(bits.end);
    let (words, _) = bytes[first / 8..bits.end / 8].as_chunks();
    (bits.start..first, words, first + words.len() * 64..bits.end)
}

fn count_ones(bytes: &[u8], bits: Range<usize>) -> usize {
    let (head, words, tail) = split(bytes, bits);
    let inner: usize =
        words.iter().map(|word| u64::from_ne_bytes(*word).count_ones() as usize).sum();
    inner + head.chain(tail).filter(|offset| bit_at(bytes, *offset)).count()
}

fn find_bit(bytes: &[u8], bits: Range<usize>, bit: bool) -> Option<usize> {
    let (head, words, tail) = split(bytes, bits);
    let barren = [if bit { 0 } else { u8::MAX }; 8];
    let skipped = std::iter::once_with(|| words.iter().take_while(|word| **word == barren).count());
    let rest = skipped.flat_map(|words| head.end + words * 64..tail.end);
    head.clone().chain(rest).find(|offset| bit_at(bytes, *offset) == bit)
}

fn bitcount(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let Some(bytes) = cx.read_string(args[1])? else {
        reply.count(0);
        return Ok(());
    };
    let bits = match args[2..] {
        [] => 0..bytes.len() * 8,
        [start, end] | [start, end, _] => match (arg::int(start)?, arg::int(end)?) {
            (start @ ..0, end) if start > end => 0..0,
            (start, end) => bit_range(bytes, start, end, parse_unit(args.get(4))?),
        },
        _ => return Err(Error::SYNTAX),
    };
    reply.count(count_ones(bytes, bits));
    Ok(())
}

fn bitpos(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let bit = match arg::int(args[2])? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(Error::new("ERR The bit argument must be 1 or 0.")),
    };
    let Some(bytes) = cx.read_string(args[1])? else {
        reply.int(if bit { -1 } else { 0 });
        return Ok(());
    };
    if args.len() > 6 {
        return Err(Error::SYNTAX);
    }
    let number = |index: usize| args.get(index).map(|it| arg::int(it)).transpose();
    let start = number(3)?;
    let unit = parse_unit(args.get(5))?;
    let end = number(4)?;
    let bits = bit_range(bytes, start.unwrap_or(0), end.unwrap_or(-1), unit);
    // Without an end, the string counts as followed by zeros.
    let padding = (!bit && end.is_none() && !bits.is_empty()).then_some(bits.end);
    reply.int(find_bit(bytes, bits, bit).or(padding).map_or(-1, |offset| offset as i64));
    Ok(())
}

type Fold = fn(&mut [u8], &[u8]);

/// Folds `source`, padded with zeros, into `target`.
fn combine(target: &mut [u8], source: &[u8], operation: impl Fn(u8, u8) -> u8) {
    let (shared, rest) = target.split_at_mut(source.len());
    for (byte, other) in shared.iter_mut().zip(source) {
        *byte = operation(*byte, *other);
    }
    for byte in rest.iter_mut() {
        *byte = operation(*byte, 0);
    }
}

fn bitop(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let destination = args[2];
    let keys = &args[3..];
    let (identity, fold): (u8, Fold) = match arg::keyword(args[1]).as_str() {
        "AND" => (u8::MAX, |target, source| combine(target, source, |a, b| a & b)),
        "OR" => (0, |target, source| combine(target, source, |a, b| a | b)),
        "XOR" => (0, |target, source| combine(target, source, |a, b| a ^ b)),
        "NOT" if keys.len() == 1 => (0, |target, source| combine(target, source, |_, b| !b)),
        "NOT" => return Err(Error::new("ERR BITOP NOT must be called with a single source key.")),
        _ => return Err(Error::SYNTAX),
    };
    let mut len = 0;
    for key in keys {
        len = len.max(cx.read_string(key)?.map_or(0, <[u8]>::len));
    }
    let mut result = vec![identity; len];
    for key in keys {
        fold(&mut result, cx.peek(key).and_then(|entry| entry.string()).unwrap_or_default());
    }
    cx.store_result(destination, (len > 0).then_some(result), EventClasses::STRING, "set");
    reply.count(len);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::command::testing::Bench;

    #[test]
    fn counting_and_finding_by_words_agree_with_going_bit_by_bit() {
        for seed in 0..500 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let mut bytes = vec![if rng.bool() { 0 } else { u8::MAX }; 40];
            for _ in 0..2 {
                bytes[rng.usize(..40)] = rng.u8(..);
            }
            let end = rng.usize(..=320);
            let bits = rng.usize(..=end)..end;
            let ones = bits.clone().filter(|at| bit_at(&bytes, *at)).count();
            assert_eq!(count_ones(&bytes, bits.clone()), ones, "seed {seed}");
            for bit in [false, true] {
                let first = bits.clone().find(|at| bit_at(&bytes, *at) == bit);
                assert_eq!(find_bit(&bytes, bits.clone(), bit), first, "seed {seed}");
            }
        }
    }

    #[test]
    fn a_bit_is_logged_only_if_the_string_changes() {
        let mut bench = Bench::default();
        for (command, logged) in
            [("SETBIT k 9 0", true), ("SETBIT k 3 0", false), ("SETBIT k 3 1", true)]
        {
            assert_eq!(bench.run(command), ":0");
            assert_eq!(bench.logged() == command, logged, "{command}");
        }
        assert!(bench.run("SETBIT k 4294967296 1").starts_with("-ERR bit offset"));
    }

    #[test]
    fn shorter_strings_are_padded_with_zeros() {
        let mut bench = Bench::default();
        bench.run("MSET long cc short a");
        assert_eq!(bench.run("BITOP AND k long short"), ":2");
        assert_eq!(bench.run("GET k"), "$2 a\0");
        assert_eq!(bench.run("BITOP NOT k none"), ":0");
        assert_eq!(bench.run("GET k"), "$-1");
    }
}
