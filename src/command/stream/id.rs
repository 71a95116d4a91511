//! Entry IDs as arguments.

use std::ops::RangeInclusive;

use smallvec::SmallVec;

use crate::command::{Error, ErrorKind, Result};
use crate::resp::parse_int;
use crate::store::stream::Id;

const INVALID: Error = Error::new("ERR Invalid stream ID specified as stream command argument")
    .of_kind(ErrorKind::Syntax);
const MAX_LEN: usize = 127;

/// `millis-sequence`, or `millis` for its first entry.
pub(crate) fn exact(arg: &[u8]) -> Result<Id> {
    with_default_sequence(arg, 0)
}

pub(crate) fn all_exact(args: &[&[u8]]) -> Result<SmallVec<[Id; 8]>> {
    args.iter().map(|arg| exact(arg)).collect()
}

/// The same, or `-` or `+` for the least and the greatest.
pub(crate) fn or_extreme(arg: &[u8], default_sequence: u64) -> Result<Id> {
    match arg {
        b"-" => Ok(Id::ZERO),
        b"+" => Ok(Id::MAX),
        _ => with_default_sequence(arg, default_sequence),
    }
}

/// The start of a range. `(` excludes it.
pub(super) fn start(arg: &[u8]) -> Result<Id> {
    match arg.strip_prefix(b"(") {
        Some(id) => exact(id)?.next().ok_or(Error::new("ERR invalid start ID for the interval")),
        None => or_extreme(arg, 0),
    }
}

pub(super) fn range(first: &[u8], last: &[u8]) -> Result<RangeInclusive<Id>> {
    let first = start(first)?;
    let last = match last.strip_prefix(b"(") {
        Some(id) => with_default_sequence(id, u64::MAX)?
            .previous()
            .ok_or(Error::new("ERR invalid end ID for the interval"))?,
        None => or_extreme(last, u64::MAX)?,
    };
    Ok(first..=last)
}

/// The ID that `XADD` is asked to give.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wanted {
    /// `*`.
    Any,
    /// `millis-*`.
    Within(u64),
    Exactly(Id),
}

impl Wanted {
    pub(super) fn parse(arg: &[u8]) -> Result<Self> {
        if arg == b"*" {
            return Ok(Self::Any);
        }
        match split(arg)? {
            (millis, Some(b"*")) => Ok(Self::Within(millis)),
            _ => exact(arg).map(Self::Exactly),
        }
    }

    /// The ID of the entry after `last`.
    pub(super) fn after(self, last: Id, now: i64) -> Result<Id> {
        let next = last.next().ok_or(Error::new(
            "ERR The stream has exhausted the last possible ID, unable to add more items",
        ))?;
        let id = match self {
            Self::Any => Some(next.max(Id::new(now as u64, 0))),
            Self::Within(millis) => {
                Some(next.max(Id::new(millis, 0))).filter(|id| id.millis == millis)
            }
            Self::Exactly(id) => Some(id).filter(|&id| id > last),
        };
        id.ok_or(Error::new(
            "ERR The ID specified in XADD is equal or smaller than the target stream top item",
        ))
    }
}

fn with_default_sequence(arg: &[u8], default: u64) -> Result<Id> {
    let (millis, sequence) = split(arg)?;
    Ok(Id::new(millis, sequence.map_or(Some(default), number).ok_or(INVALID)?))
}

/// The milliseconds, and the text of the sequence.
fn split(arg: &[u8]) -> Result<(u64, Option<&[u8]>)> {
    if arg.len() > MAX_LEN {
        return Err(INVALID);
    }
    let before_nul = arg.split(|&byte| byte == 0).next().unwrap_or(arg);
    let mut parts = before_nul.splitn(2, |&byte| byte == b'-');
    Ok((parts.next().and_then(number).ok_or(INVALID)?, parts.next()))
}

/// As lenient as C's `strtoull`, because Redis is, and replicates an ID as it was spelt.
fn number(text: &[u8]) -> Option<u64> {
    if let Some(canonical) = parse_int(text) {
        return canonical.try_into().ok();
    }
    let text =
        str::from_utf8(text).ok()?.trim_start_matches([' ', '\t', '\n', '\x0b', '\x0c', '\r']);
    match text.strip_prefix('-') {
        Some(digits) if !digits.starts_with('+') => digits.parse().ok().map(u64::wrapping_neg),
        _ => text.parse().ok(),
    }
}
