//! Floats in the stream. Redis also reads `0x1p4`, and bounds that are empty or follow spaces. Valkey
//! does not, and as a replica it would skip the write.

use std::borrow::Cow;

use super::{Command, Group, arg};
use crate::resp::{format_float, parse_float, parse_int};

/// A successful write with its floats in decimal, unless they are so already.
#[inline]
pub fn in_decimal<'a>(command: &Command, args: &[&'a [u8]]) -> Option<Vec<Cow<'a, [u8]>>> {
    if !matches!(command.group, Group::SortedSet | Group::Geo) {
        return None;
    }
    let places = float_places(command.name, args)?;
    let respelt = |at: usize| places.includes(args, at).then(|| decimal(args[at]))?;
    (places.first..args.len()).find_map(respelt)?;
    Some((0..args.len()).map(|at| respelt(at).map_or(args[at].into(), Cow::Owned)).collect())
}

/// From `first` on, of every `period` arguments the first `floats`.
struct Places {
    first: usize,
    floats: usize,
    period: usize,
}

impl Places {
    fn includes(&self, args: &[&[u8]], at: usize) -> bool {
        at >= self.first
            && (at - self.first) % self.period < self.floats
            && !(self.period == 1 && arg::is(args[at - 1], "frommember"))
    }
}

fn float_places(name: &str, args: &[&[u8]]) -> Option<Places> {
    let is_option =
        |word| ["nx", "xx", "gt", "lt", "ch", "incr"].iter().any(|it| arg::is(word, it));
    let after_options = || 2 + args[2..].iter().take_while(|word| is_option(word)).count();
    let (first, floats, period) = match name {
        "zadd" => (after_options(), 1, 2),
        "geoadd" => (after_options(), 2, 3),
        "zincrby" => (2, 1, args.len()),
        "zremrangebyscore" => (2, 2, args.len()),
        "zrangestore" if args[5..].iter().any(|it| arg::is(it, "byscore")) => (3, 2, args.len()),
        "georadius" => (2, 3, args.len()),
        "georadiusbymember" => (3, 1, args.len()),
        // What is no float here is a keyword.
        "zunionstore" | "zinterstore" => (3 + parse_int(args[2])? as usize, 1, 1),
        "geosearchstore" => (3, 1, 1),
        _ => return None,
    };
    Some(Places { first, floats, period })
}

/// Another spelling of a float or a bound, if it needs one.
fn decimal(text: &[u8]) -> Option<Vec<u8>> {
    let (open, number) = text.split_at(usize::from(text.starts_with(b"(")));
    let trimmed = number.trim_ascii_start();
    let spelling = match trimmed {
        [] => b"0".into(),
        [b'0', b'x' | b'X', ..] | [b'+' | b'-', b'0', b'x' | b'X', ..] => {
            format_float(parse_float(trimmed)?).into_bytes()
        }
        _ if trimmed.len() < number.len() => trimmed.into(),
        _ => return None,
    };
    Some([open, &spelling].concat())
}
