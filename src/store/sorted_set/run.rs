//! Elements in order, in one [`Packed`]: a small sorted set, or a leaf of a large one.
//!
//! Each item is an encoded score, then the member as [`Text`] stores it.

use super::{Element, score};
use crate::store::packed::Offset;
use crate::store::{Packed, Text};

/// An element that is decoded only as far as it is looked at.
#[derive(Clone, Copy)]
pub(crate) struct Stored<'a> {
    pub score: f64,
    member: &'a [u8],
}

impl<'a> Stored<'a> {
    /// `member` is in the form that [`Text`] stores.
    #[inline]
    pub(super) fn new(score: f64, member: &'a [u8]) -> Self {
        Self { score, member }
    }

    #[inline]
    pub(super) fn of(item: &'a [u8]) -> Self {
        Self::new(score::decode(item), score::skip(item))
    }

    #[inline]
    pub(crate) fn member(self) -> Text<'a> {
        Text::decode(self.member)
    }

    #[inline]
    pub(super) fn element(self) -> Element<'a> {
        Element { member: self.member(), score: self.score }
    }

    #[inline]
    pub(crate) fn precedes(self, score: f64, member: &[u8]) -> bool {
        self.score < score || self.score == score && *self.member() < *member
    }

    #[inline]
    pub(crate) fn follows(self, score: f64, member: &[u8]) -> bool {
        self.score > score || self.score == score && *self.member() > *member
    }
}

/// Where an element is in its run.
#[derive(Clone, Copy)]
pub(super) struct Position {
    pub index: usize,
    pub offset: Offset,
}

pub(super) fn item(score: f64, member: &[u8]) -> score::Buffer {
    let mut item = score::encode(score);
    item.extend_from_slice(&Text::encode(member));
    item
}

/// The first item that is `wanted`, or else the end.
#[inline]
fn seek(run: &Packed, wanted: impl Fn(&[u8]) -> bool) -> (Position, Option<&[u8]>) {
    let mut items = run.iter();
    let mut index = 0;
    loop {
        let position = Position { index, offset: items.offset() };
        match items.next() {
            Some(item) if !wanted(item) => index += 1,
            found => return (position, found),
        }
    }
}

/// A member's place and score.
#[inline]
pub(super) fn find(run: &Packed, member: &[u8]) -> Option<(Position, f64)> {
    let stored = &*Text::encode(member);
    // Members tend to share their start, so the last byte rules out most without a call.
    let (position, item) = seek(run, |item| {
        let candidate = score::skip(item);
        candidate.last() == stored.last() && candidate == stored
    });
    Some((position, score::decode(item?)))
}

/// The first element that is not `before`.
#[inline]
pub(crate) fn partition_point(run: &Packed, before: impl Fn(Stored) -> bool) -> Position {
    seek(run, |item| !before(Stored::of(item))).0
}

/// Adds a member that is not there.
pub(super) fn insert(run: &mut Packed, score: f64, member: &[u8]) {
    let position = partition_point(run, |it| it.precedes(score, member));
    run.insert(position.offset, &[&item(score, member)]);
}

/// Removes up to `count` elements from `index` on, showing each to `removed`.
pub(super) fn drain(run: &mut Packed, index: usize, count: usize, removed: impl FnMut(Stored)) {
    let offset = run.offset_of(index);
    run.iter_from(offset).take(count).map(Stored::of).for_each(removed);
    run.remove(offset, count);
}
