//! Floats in the stream. Redis also reads `0x1p4`, and bounds that are empty or follow spaces. Valkey
//! does not, and as a replica it would skip the write.

use std::borrow::Cow;

use super::{Command, arg};
use crate::resp::{format_float, parse_float};

/// Where a command has floats, or bounds of scores, among its arguments.
#[derive(Clone, Copy, Debug)]
pub enum Floats {
    /// So many in a row.
    Run { first: usize, len: usize },
    /// From `first` on, the leading `len` of every `period` arguments.
    Repeated { first: usize, len: usize, period: usize },
    /// From `first` on, all but the keywords and the text that follows the keyword `except_after`.
    AmongOptions { first: usize, except_after: Option<&'static str> },
}

impl Floats {
    fn include(self, args: &[&[u8]], at: usize) -> bool {
        match self {
            Self::Run { first, len } => (first..first + len).contains(&at),
            Self::Repeated { first, len, period } => at >= first && (at - first) % period < len,
            Self::AmongOptions { first, except_after } => {
                at >= first && !except_after.is_some_and(|word| arg::is(args[at - 1], word))
            }
        }
    }
}

/// A successful write with its floats in decimal, unless they are so already.
#[inline]
pub(crate) fn in_decimal<'a>(command: &Command, args: &[&'a [u8]]) -> Option<Vec<Cow<'a, [u8]>>> {
    let floats = command.floats?(args)?;
    let respelt = |at: usize| floats.include(args, at).then(|| decimal(args[at]))?;
    (1..args.len()).find_map(respelt)?;
    Some((0..args.len()).map(|at| respelt(at).map_or(args[at].into(), Cow::Owned)).collect())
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
