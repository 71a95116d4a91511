//! The sorted set type: members in order of score, and of their bytes among equal scores.
//!
//! No score may be NaN.

mod run;
mod score;
#[cfg(test)]
mod tests;
mod tree;

use std::cmp::Ordering;
use std::ops::Range;

use smallvec::SmallVec;

use self::run::Stored;
use self::tree::Tree;
use super::defrag::{Parts, Visitor};
use super::packed::{Items, MAX_SMALL_BYTES};
use super::{Compact, Form, Map, Packed, Text};
use crate::config::Settings;

#[derive(Clone, Debug)]
pub struct Element<'a> {
    pub(crate) member: Text<'a>,
    pub score: f64,
}

impl<'a> Element<'a> {
    pub fn new(member: &'a [u8], score: f64) -> Self {
        Self { member: Text::Borrowed(member), score }
    }

    /// The order of a sorted set.
    pub fn order(&self, other: &Self) -> Ordering {
        let by_score = self.score.partial_cmp(&other.score).unwrap_or(Ordering::Equal);
        by_score.then_with(|| self.member[..].cmp(&other.member))
    }
}

/// While small, a sorted set is one run of elements.
#[derive(Clone, Debug, Default)]
pub struct SortedSet(Compact<Indexed>);

#[derive(Clone, Debug, Default)]
struct Indexed {
    scores: Map<f64>,
    order: Tree,
}

impl Parts for SortedSet {
    fn visit_part(&mut self, part: usize, visitor: &mut Visitor) -> Option<usize> {
        self.0.visit_part(part, visitor)
    }
}

/// The segments of the scores, and from the number of elements on, the leaves of the order.
impl Parts for Indexed {
    fn visit_part(&mut self, part: usize, visitor: &mut Visitor) -> Option<usize> {
        let len = self.scores.len();
        match part.checked_sub(len) {
            None => self.scores.visit_part(part, visitor).or(Some(len)),
            Some(rank) => self.order.visit_part(rank, visitor).map(|rank| len + rank),
        }
    }
}

impl Indexed {
    fn from_elements<'a>(elements: impl Iterator<Item = Element<'a>>) -> Self {
        let mut indexed = Self::default();
        for it in elements {
            _ = indexed.replace(&it.member, it.score);
        }
        indexed
    }

    fn replace(&mut self, member: &[u8], score: f64) -> Option<f64> {
        let old = self.scores.insert(member, score);
        match old {
            // A zero keeps its sign when it is given the other.
            Some(old) if old == score && old == 0.0 => _ = self.scores.insert(member, old),
            Some(old) if old == score => {}
            Some(old) => {
                self.order.remove(old, member);
                self.order.insert(score, member);
            }
            None => self.order.insert(score, member),
        }
        old
    }
}

impl SortedSet {
    /// From elements whose members differ, in any order.
    pub(crate) fn from_distinct(mut elements: Vec<Element<'_>>, settings: &Settings) -> Self {
        elements.sort_unstable_by(Element::order);
        let lengths = || elements.iter().map(|it| it.member.len());
        if elements.len() > settings.zset_max_listpack_entries
            || lengths().any(|len| len > settings.zset_max_listpack_value)
            || lengths().sum::<usize>() > MAX_SMALL_BYTES
        {
            return Self(Compact::large(Indexed::from_elements(elements.into_iter())));
        }
        let mut run = Packed::default();
        for it in elements.iter() {
            run.push(&run::item(unsigned_zero(it.score), &it.member));
        }
        Self(Compact::small(run))
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self.0.form() {
            Form::Small(run) => run.len(),
            Form::Large(indexed) => indexed.scores.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(crate) fn is_small(&self) -> bool {
        matches!(self.0.form(), Form::Small(_))
    }

    pub(crate) fn encoding(&self) -> &'static str {
        if self.is_small() { "listpack" } else { "skiplist" }
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        match self.0.form() {
            Form::Small(run) => run.heap_bytes(),
            Form::Large(it) => size_of_val(it) + it.scores.heap_bytes() + it.order.heap_bytes(),
        }
    }

    #[inline]
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match self.0.form() {
            Form::Small(run) => run::find(run, member).map(|(_, score)| score),
            Form::Large(indexed) => indexed.scores.get(member).copied(),
        }
    }

    /// A member's rank and score.
    pub(crate) fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        match self.0.form() {
            Form::Small(run) => run::find(run, member).map(|(at, score)| (at.index, score)),
            Form::Large(indexed) => {
                let score = *indexed.scores.get(member)?;
                Some((indexed.order.partition_point(|it| it.precedes(score, member)), score))
            }
        }
    }

    /// Adds a member or changes its score. Returns whether it is new.
    pub fn insert(&mut self, member: &[u8], score: f64, settings: &Settings) -> bool {
        self.replace(member, score, settings).is_none()
    }

    /// Adds a member or changes its score. Returns the score that it had.
    pub fn replace(&mut self, member: &[u8], score: f64, settings: &Settings) -> Option<f64> {
        debug_assert!(!score.is_nan());
        if let Form::Small(run) = self.0.form_mut() {
            if let Some((position, old)) = run::find(run, member) {
                if old != score {
                    run.remove(position.offset, 1);
                    run::insert(run, unsigned_zero(score), member);
                }
                return Some(old);
            }
            if run.len() < settings.zset_max_listpack_entries
                && member.len() <= settings.zset_max_listpack_value
                && run.byte_len() + member.len() <= MAX_SMALL_BYTES
            {
                run::insert(run, unsigned_zero(score), member);
                return None;
            }
        }
        let index = |run: &Packed| Indexed::from_elements(run.iter().map(decode));
        self.0.enlarge(index).replace(member, score)
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        match self.0.form_mut() {
            Form::Small(run) => run::find(run, member).map(|(at, _)| run.remove(at.offset, 1)),
            Form::Large(Indexed { scores, order }) => {
                scores.remove(member).map(|score| order.remove(score, member))
            }
        }
        .is_some()
    }

    /// Removes the elements of these ranks, all of which must exist.
    pub(crate) fn remove_range(&mut self, ranks: Range<usize>) {
        match self.0.form_mut() {
            Form::Small(run) => run.remove(run.offset_of(ranks.start), ranks.len()),
            Form::Large(Indexed { scores, order }) => {
                order.drain(ranks.start, ranks.len(), |it| _ = scores.remove(&it.member()));
            }
        }
    }

    /// The rank of the first score that is not `before`.
    pub(crate) fn partition_by_score(&self, before: impl Fn(f64) -> bool) -> usize {
        self.partition_point(|it| before(it.score))
    }

    /// The rank of the first member that is not `before`. Unless [`Self::has_one_score`], the
    /// answer can depend on how the set was built.
    pub(crate) fn partition_by_member(&self, before: impl Fn(&[u8]) -> bool) -> usize {
        self.partition_point(|it| before(&it.member()))
    }

    pub(crate) fn has_one_score(&self) -> bool {
        let Some(first) = self.iter().next() else { return true };
        self.partition_by_score(|score| score <= first.score) == self.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = Element<'_>> {
        self.range(0..self.len())
    }

    /// Visits the members in order, with their scores.
    pub fn for_each(&self, mut visit: impl FnMut(&[u8], f64)) {
        for it in self.iter() {
            visit(&it.member, it.score);
        }
    }

    /// The elements of these ranks, all of which must exist.
    pub fn range(&self, ranks: Range<usize>) -> impl Iterator<Item = Element<'_>> {
        let mut items = Items::default();
        ranks.map(move |rank| {
            let item = items.next().or_else(|| {
                let (run, index) = self.run_of(rank);
                items = run.iter();
                items.nth(index)
            });
            decode(item.expect("the rank exists"))
        })
    }

    /// [`Self::range`] from the highest rank down.
    pub(crate) fn range_reversed(&self, ranks: Range<usize>) -> impl Iterator<Item = Element<'_>> {
        // A run can only be read forwards.
        let mut items = SmallVec::<[&[u8]; 32]>::new();
        let lowest = ranks.start;
        ranks.rev().map(move |rank| {
            if items.is_empty() {
                let (run, index) = self.run_of(rank);
                items.extend(run.iter().take(index + 1).skip(index.saturating_sub(rank - lowest)));
            }
            decode(items.pop().expect("the rank exists"))
        })
    }

    /// Any element, each with the same chance.
    pub fn random(&self) -> Option<Element<'_>> {
        match self.0.form() {
            Form::Small(run) => run.get(fastrand::usize(..run.len().max(1))).map(decode),
            Form::Large(it) => it.scores.random().map(|(name, &score)| Element::new(name, score)),
        }
    }

    /// See [`Map::scan`]. A small set is visited whole.
    pub(crate) fn scan<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(Element<'a>),
    ) -> u64 {
        let Form::Large(indexed) = self.0.form() else {
            self.iter().for_each(visit);
            return 0;
        };
        indexed.scores.scan(cursor, count, |member, &score| visit(Element::new(member, score)))
    }

    #[inline]
    fn partition_point(&self, before: impl Fn(Stored) -> bool) -> usize {
        match self.0.form() {
            Form::Small(run) => run::partition_point(run, before).index,
            Form::Large(indexed) => indexed.order.partition_point(before),
        }
    }

    fn run_of(&self, rank: usize) -> (&Packed, usize) {
        match self.0.form() {
            Form::Small(run) => (run, rank),
            Form::Large(indexed) => indexed.order.leaf_of(rank),
        }
    }
}

#[inline]
fn decode(item: &[u8]) -> Element<'_> {
    Stored::of(item).element()
}

/// Redis's small form keeps whole scores as integers, so it turns -0 into 0.
fn unsigned_zero(score: f64) -> f64 {
    score + 0.0
}
