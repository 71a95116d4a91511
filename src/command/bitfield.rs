//! Strings as rows of integers of any width, at any bit offset.

use std::ops::RangeInclusive;

use smallvec::SmallVec;

use super::bitmap::{checked_offset, padded};
use super::{
    Access, Context, Error, ErrorKind, Flags as F, Growth, READS_KEY, Result, Spec, UPDATES_KEY,
    arg,
};
use crate::config::EventClasses;
use crate::resp::{Reply, parse_int};
use crate::store::Buffer;

pub(super) const COMMANDS: &[Spec] = &[
    Spec::new("bitfield", -2, bitfield)
        .flags(&[F::WRITE, F::DENYOOM])
        .growth(Growth::TO_FIELD)
        .keys(UPDATES_KEY)
        .access_by(access)
        .rehearsed()
        .doc(
            "3.2.0",
            "key [GET encoding offset|[OVERFLOW <WRAP|SAT|FAIL>] \
             <SET encoding offset value|INCRBY encoding offset increment> ...]",
            "Reads and changes integers of any width inside a string.",
        ),
    Spec::new("bitfield_ro", -2, bitfield_ro).flags(&[F::READONLY, F::FAST]).keys(READS_KEY).doc(
        "6.0.0",
        "key [GET encoding offset [GET encoding offset ...]]",
        "Reads integers of any width inside a string.",
    ),
];

/// `BITFIELD` needs no permission to write if it only gets fields.
fn access(args: &[&[u8]]) -> Access {
    let mut operations = &args[2..];
    loop {
        operations = match operations {
            [name, _, _, rest @ ..] if arg::is(name, "GET") => rest,
            [name, _, rest @ ..] if arg::is(name, "OVERFLOW") => rest,
            [] => return Access::READ,
            _ => return Access::READ_WRITE,
        };
    }
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64, Overflow),
    Add(i64, Overflow),
}

#[derive(Clone, Copy)]
struct Field {
    signed: bool,
    width: usize,
    offset: usize,
}

impl Field {
    fn parse(cx: &Context, encoding: &[u8], offset: &[u8]) -> Result<Self> {
        let (signed, width) = match encoding.split_first().map(|(sign, n)| (sign, parse_int(n))) {
            Some((b'i', Some(width @ 1..=64))) => (true, width),
            Some((b'u', Some(width @ 1..=63))) => (false, width),
            _ => {
                return Err(Error::new(
                    "ERR Invalid bitfield type. Use something like i16 u8. \
                     Note that u64 is not supported but i64 is.",
                )
                .of_kind(ErrorKind::Syntax));
            }
        };
        let offset = match offset.strip_prefix(b"#") {
            Some(index) => parse_int(index).and_then(|index| index.checked_mul(width)),
            None => parse_int(offset),
        };
        Ok(Self { signed, width: width as usize, offset: checked_offset(cx, offset)? })
    }

    fn end(self) -> usize {
        self.offset + self.width
    }

    fn values(self) -> RangeInclusive<i128> {
        let min = if self.signed { -1 << (self.width - 1) } else { 0 };
        min..=min + self.mask()
    }

    fn mask(self) -> i128 {
        (1 << self.width) - 1
    }

    /// The value that has the same low bits.
    fn wrap(self, value: i128) -> i128 {
        let min = *self.values().start();
        (value.wrapping_sub(min) & self.mask()) + min
    }

    fn fit(self, value: i128, overflow: Overflow) -> Option<i128> {
        let values = self.values();
        match overflow {
            Overflow::Wrap => Some(self.wrap(value)),
            Overflow::Saturate => Some(value.clamp(*values.start(), *values.end())),
            Overflow::Fail => values.contains(&value).then_some(value),
        }
    }

    /// Whether Redis takes so low a value for one that is too high, because its distance from the
    /// maximum overflows. A replica must store what its primary did.
    fn mistakes_for_high(self, value: i64) -> bool {
        self.signed && self.width < 64 && (*self.values().end() as i64).checked_sub(value).is_none()
    }

    /// The bytes that the field touches as one number, and how many of its bits follow the field.
    fn window(self, bytes: &[u8]) -> (i128, usize) {
        let end = self.end().div_ceil(8);
        let touched = (self.offset / 8..end).map(|at| bytes.get(at).copied().unwrap_or(0));
        (touched.fold(0, |window, byte| window << 8 | i128::from(byte)), end * 8 - self.end())
    }

    fn read(self, bytes: &[u8]) -> i128 {
        let (window, shift) = self.window(bytes);
        self.wrap(window >> shift)
    }

    fn write(self, bytes: &mut Buffer, value: i128) {
        let (window, shift) = self.window(bytes);
        let window = window & !(self.mask() << shift) | (value & self.mask()) << shift;
        let touched = bytes.part_mut(self.offset / 8..self.end().div_ceil(8));
        touched.copy_from_slice(&window.to_be_bytes()[size_of::<i128>() - touched.len()..]);
    }
}

type Steps = SmallVec<[(Field, Action); 4]>;

fn parse(cx: &Context, mut args: &[&[u8]]) -> Result<Steps> {
    let mut steps = Steps::new();
    let mut overflow = Overflow::Wrap;
    while let [word, operands @ ..] = args {
        args = match (arg::keyword(word).as_str(), operands) {
            ("GET", [encoding, offset, rest @ ..]) => {
                steps.push((Field::parse(cx, encoding, offset)?, Action::Get));
                rest
            }
            (word @ ("SET" | "INCRBY"), [encoding, offset, number, rest @ ..]) => {
                let action = if word == "SET" { Action::Set } else { Action::Add };
                let field = Field::parse(cx, encoding, offset)?;
                steps.push((field, action(arg::int(number)?, overflow)));
                rest
            }
            ("OVERFLOW", [policy, rest @ ..]) => {
                overflow = match arg::keyword(policy).as_str() {
                    "WRAP" => Overflow::Wrap,
                    "SAT" => Overflow::Saturate,
                    "FAIL" => Overflow::Fail,
                    _ => {
                        return Err(Error::new("ERR Invalid OVERFLOW type specified")
                            .of_kind(ErrorKind::Syntax));
                    }
                };
                rest
            }
            _ => return Err(Error::SYNTAX),
        };
    }
    Ok(steps)
}

/// The end of the last bit that may be written, if any may.
fn written_end(steps: &Steps) -> Option<usize> {
    let writes = steps.iter().filter(|(_, action)| !matches!(action, Action::Get));
    writes.map(|(field, _)| field.end()).max()
}

fn read_fields(cx: &mut Context, key: &[u8], steps: &Steps, reply: &mut Reply) -> Result<()> {
    let bytes = cx.read_string(key)?.unwrap_or_default();
    reply.array(steps.len());
    for (field, _) in steps.iter() {
        reply.int(field.read(bytes) as i64);
    }
    Ok(())
}

fn bitfield_ro(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let steps = parse(cx, &args[2..])?;
    if written_end(&steps).is_some() {
        return Err(Error::new("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    read_fields(cx, args[1], &steps, reply)
}

fn bitfield(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let steps = parse(cx, &args[2..])?;
    let Some(end) = written_end(&steps) else { return read_fields(cx, args[1], &steps, reply) };
    let (bytes, mut changed) = padded(cx, args[1], end)?;
    reply.array(steps.len());
    for &(field, action) in &steps {
        let old = field.read(bytes);
        let new = match action {
            Action::Get => Some(old),
            Action::Set(value, Overflow::Saturate) if field.mistakes_for_high(value) => {
                Some(*field.values().end())
            }
            Action::Set(value, overflow) if field.signed => field.fit(value.into(), overflow),
            // To an unsigned field a negative value is a huge one, which saturates upwards.
            Action::Set(value, overflow) => field.fit(value.cast_unsigned().into(), overflow),
            Action::Add(step, overflow) => field.fit(old + i128::from(step), overflow),
        };
        let Some(new) = new else {
            reply.null();
            continue;
        };
        if new != old {
            field.write(bytes, new);
            changed = true;
        }
        reply.int(if matches!(action, Action::Set(..)) { old } else { new } as i64);
    }
    if changed {
        cx.changed(args[1], EventClasses::STRING, "setbit");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::command::Environment;
    use crate::command::testing::Bench;
    use crate::config::{LONGEST_STRING, Settings};

    #[test]
    fn each_policy_handles_an_overflow_its_own_way() {
        let mut bench = Bench::default();
        for (steps, reply) in [
            ("SET i8 #1 120 INCRBY i8 8 10 GET u4 8", "*3 :0 :-126 :8"),
            ("OVERFLOW SAT INCRBY i8 8 -10 SET u3 0 -1 GET u3 0", "*3 :-128 :0 :7"),
            ("OVERFLOW FAIL INCRBY u3 0 1 INCRBY u3 0 -7", "*2 $-1 :0"),
            ("SET i64 21 -1 INCRBY i64 21 -9223372036854775808", "*2 :0 :9223372036854775807"),
            ("OVERFLOW SAT SET i4 96 -9223372036854775808 GET i4 96", "*2 :0 :7"),
            ("GET u2 20 GET u2 84 GET u63 4000", "*3 :0 :2 :0"),
        ] {
            assert_eq!(bench.run(&format!("BITFIELD k {steps}")), reply, "{steps}");
        }
    }

    #[test]
    fn a_field_may_not_end_past_the_longest_string() {
        let mut bench = Bench::default();
        let settings = Settings { proto_max_bulk_len: usize::MAX, ..Settings::default() };
        bench.env = Environment::new(settings.into());
        let reply = bench.run(&format!("BITFIELD k SET u8 {} 1", LONGEST_STRING * 8 - 1));
        assert!(reply.starts_with("-ERR string exceeds"), "{reply}");
        assert_eq!(bench.run("EXISTS k"), ":0");
    }

    #[test]
    fn a_failed_write_that_lengthens_the_string_is_logged() {
        let mut bench = Bench::default();
        let command = "BITFIELD k OVERFLOW FAIL SET u1 9 2";
        assert_eq!(bench.run(command), "*1 $-1");
        assert_eq!(bench.logged(), command);
        assert_eq!(bench.run("STRLEN k"), ":2");
    }
}
