//! The two ends of a range of ranks, scores or members.

use std::ops::Range;

use crate::command::{Error, Result, arg};
use crate::resp::parse_float;
use crate::store::SortedSet;

/// What the ends are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum By {
    Rank,
    Score,
    Member,
}

/// A place between elements.
#[derive(Clone, Copy)]
pub(crate) enum Cut<T> {
    Start,
    Before(T),
    After(T),
    End,
}

impl<T: PartialOrd + Copy> Cut<T> {
    /// `takes_equal` is whether elements equal to `value` come before the cut.
    fn at(value: T, takes_equal: bool) -> Self {
        if takes_equal { Self::After(value) } else { Self::Before(value) }
    }

    #[inline]
    fn is_after(self, value: T) -> bool {
        match self {
            Self::Start => false,
            Self::Before(limit) => value < limit,
            Self::After(limit) => value <= limit,
            Self::End => true,
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Bounds<'a> {
    Ranks(i64, i64),
    Scores(Cut<f64>, Cut<f64>),
    Members(Cut<&'a [u8]>, Cut<&'a [u8]>),
}

impl<'a> Bounds<'a> {
    pub(super) fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Result<Self> {
        Ok(match by {
            By::Rank => Self::Ranks(arg::int(min)?, arg::int(max)?),
            By::Score => Self::Scores(score_cut(min, false)?, score_cut(max, true)?),
            By::Member => Self::Members(member_cut(min, false)?, member_cut(max, true)?),
        })
    }

    /// The ranks within the bounds.
    pub(crate) fn ranks_in(self, set: &SortedSet) -> Range<usize> {
        let [start, end] = match self {
            Self::Ranks(start, stop) => return arg::index_range(start, stop, set.len()),
            Self::Scores(min, max) => {
                [min, max].map(|cut| set.partition_by_score(|score| cut.is_after(score)))
            }
            Self::Members(min, max) => {
                [min, max].map(|cut| set.partition_by_member(|member| cut.is_after(member)))
            }
        };
        start..end.max(start)
    }

    /// Whether every copy of the set gives the same ranks. Members are in no order to search by
    /// when their scores differ.
    pub(crate) fn is_well_defined_in(self, set: &SortedSet) -> bool {
        !matches!(self, Self::Members(..)) || set.has_one_score()
    }
}

fn score_cut(text: &[u8], is_max: bool) -> Result<Cut<f64>> {
    let (number, inclusive) = text.strip_prefix(b"(").map_or((text, true), |rest| (rest, false));
    // Laxer than a score, as in Redis: it may be empty, follow spaces, or overflow.
    let score = match number {
        [] => Some(0.0),
        _ => str::from_utf8(number.trim_ascii_start())
            .ok()
            .and_then(|it| it.parse().ok().or_else(|| parse_float(it.as_bytes()))),
    };
    let score =
        score.filter(|it| !it.is_nan()).ok_or(Error::new("ERR min or max is not a float"))?;
    Ok(Cut::at(score, inclusive == is_max))
}

fn member_cut(text: &[u8], is_max: bool) -> Result<Cut<&[u8]>> {
    match text {
        b"-" => Ok(Cut::Start),
        b"+" => Ok(Cut::End),
        [b'[', member @ ..] => Ok(Cut::at(member, is_max)),
        [b'(', member @ ..] => Ok(Cut::at(member, !is_max)),
        _ => Err(Error::new("ERR min or max not valid string range item")),
    }
}
