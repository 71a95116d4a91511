//! Reading arguments that many commands share.

use std::ops::Range;

use super::{Error, Result};
use crate::config::{Settings, glob};
use crate::resp::{parse_float, parse_int};
use crate::store::DbIndex;

/// Whether `arg` is the keyword `word`.
#[inline]
pub fn is(arg: &[u8], word: &str) -> bool {
    arg.eq_ignore_ascii_case(word.as_bytes())
}

/// An argument in upper case, for matching against keywords. Empty if too long to be one.
pub struct Keyword {
    bytes: [u8; 32],
    len: usize,
}

impl Keyword {
    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.bytes[..self.len]).unwrap_or_default()
    }
}

/// As in `match arg::keyword(option).as_str() { "NX" => .. }`.
pub fn keyword(arg: &[u8]) -> Keyword {
    let mut keyword = Keyword { bytes: [0; _], len: 0 };
    if let Some(bytes) = keyword.bytes.get_mut(..arg.len()) {
        bytes.copy_from_slice(arg);
        bytes.make_ascii_uppercase();
        keyword.len = arg.len();
    }
    keyword
}

/// The value that must follow a keyword.
pub fn next<'a>(options: &mut std::slice::Iter<'_, &'a [u8]>) -> Result<&'a [u8]> {
    options.next().copied().ok_or(Error::SYNTAX)
}

#[inline]
pub fn int(arg: &[u8]) -> Result<i64> {
    parse_int(arg).ok_or(Error::NOT_INTEGER)
}

pub(crate) fn int_between(arg: &[u8], min: i64, max: i64) -> Result<i64> {
    let value = int(arg)?;
    let error = || format!("ERR value is out of range, value must between {min} and {max}");
    if (min..=max).contains(&value) { Ok(value) } else { Err(Error::owned(error())) }
}

/// An integer that is not negative.
pub fn count(arg: &[u8]) -> Result<usize> {
    parse_int(arg).and_then(|count| usize::try_from(count).ok()).ok_or(Error::NOT_POSITIVE)
}

pub(crate) fn float(arg: &[u8]) -> Result<f64> {
    parse_float(arg).ok_or(Error::NOT_FLOAT)
}

pub fn db(arg: &[u8], settings: &Settings) -> Result<DbIndex> {
    let number = int_between(arg, i32::MIN.into(), i32::MAX.into())?;
    let db = u32::try_from(number).map(DbIndex).ok();
    db.filter(|db| db.index() < settings.databases).ok_or(Error::DB_RANGE)
}

/// The elements from `start` to `stop`, both included and counted from the end if negative.
pub(crate) fn index_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let absolute = |index: i64| if index < 0 { index + len as i64 } else { index };
    let end = absolute(stop).saturating_add(1).clamp(0, len as i64);
    absolute(start).clamp(0, end) as usize..end as usize
}

/// A time-out in seconds, as a deadline in Unix milliseconds. Zero means none.
pub(crate) fn deadline_in_seconds(arg: &[u8], now: i64) -> Result<Option<i64>> {
    let seconds =
        parse_float(arg).ok_or(Error::new("ERR timeout is not a float or out of range"))?;
    deadline((seconds * 1000.0).ceil() as i64, now)
}

/// A time-out in milliseconds, as a deadline. Zero means none.
pub(crate) fn deadline_in_millis(arg: &[u8], now: i64) -> Result<Option<i64>> {
    deadline(
        parse_int(arg).ok_or(Error::new("ERR timeout is not an integer or out of range"))?,
        now,
    )
}

fn deadline(millis: i64, now: i64) -> Result<Option<i64>> {
    match millis {
        ..0 => Err(Error::new("ERR timeout is negative")),
        0 => Ok(None),
        _ => now.checked_add(millis).map(Some).ok_or(Error::new("ERR timeout is out of range")),
    }
}

pub(crate) fn cursor(arg: &[u8]) -> Result<u64> {
    // A client without unsigned integers sends the upper half as negative.
    let signed = |text: &str| text.parse().ok().map(i64::cast_unsigned);
    let cursor =
        str::from_utf8(arg).ok().and_then(|text| text.parse().ok().or_else(|| signed(text)));
    cursor.ok_or(Error::new("ERR invalid cursor"))
}

/// The arguments of `LMPOP`, `ZMPOP` and their blocking forms.
#[derive(Debug)]
pub(crate) struct MultiPop<End> {
    pub keys: Range<usize>,
    pub end: End,
    pub count: usize,
}

impl<End> MultiPop<End> {
    /// Reads `numkeys key [key ...] end [COUNT count]`, which starts at `args[at]`.
    pub(crate) fn parse(
        args: &[&[u8]],
        at: usize,
        parse_end: fn(&[u8]) -> Result<End>,
    ) -> Result<Self> {
        let positive = |arg, error| count(arg).ok().filter(|it| *it > 0).ok_or(Error::new(error));
        let keys = at + 1..at + 1 + positive(args[at], "ERR numkeys should be greater than 0")?;
        let Some([end, options @ ..]) = args.get(keys.end..) else { return Err(Error::SYNTAX) };
        let end = parse_end(end)?;
        let (count, rest) = match options {
            [word, count, rest @ ..] if is(word, "COUNT") => {
                (positive(count, "ERR count should be greater than 0")?, rest)
            }
            _ => (1, options),
        };
        if rest.is_empty() { Ok(Self { keys, end, count }) } else { Err(Error::SYNTAX) }
    }
}

/// The options of `SCAN` and its relatives.
#[derive(Debug)]
pub(crate) struct ScanOptions<'a> {
    pub pattern: Option<&'a [u8]>,
    pub count: usize,
}

impl<'a> ScanOptions<'a> {
    /// `other` gets the keywords that are neither `MATCH` nor `COUNT`, and the arguments after them.
    pub(crate) fn parse(
        options: &[&'a [u8]],
        mut other: impl FnMut(&str, &mut std::slice::Iter<'_, &'a [u8]>) -> Result<()>,
    ) -> Result<Self> {
        let mut parsed = Self { pattern: None, count: 10 };
        let mut options = options.iter();
        while let Some(option) = options.next() {
            match keyword(option).as_str() {
                "MATCH" => parsed.pattern = Some(next(&mut options)?).filter(|it| *it != b"*"),
                "COUNT" => match int(next(&mut options)?)? {
                    count @ 1.. => parsed.count = count as usize,
                    _ => return Err(Error::SYNTAX),
                },
                word => other(word, &mut options)?,
            }
        }
        Ok(parsed)
    }

    pub(crate) fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| glob::matches(pattern, name, false))
    }
}
