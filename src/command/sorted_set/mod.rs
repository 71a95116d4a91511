//! Sorted sets.

mod algebra;
mod bounds;
mod members;
mod pop;
mod range;
mod specs;
#[cfg(test)]
mod tests;

use std::ops::Range;

pub(super) use members::{AddOptions, add};
pub(super) use specs::COMMANDS;

use super::Context;
use crate::config::EventClasses;
use crate::resp::Reply;
use crate::store::SortedSet;
use crate::store::sorted_set::Element;

/// How a list of elements is laid out in a reply.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Layout {
    Members,
    /// Each member is followed by its score.
    Flat,
    /// Each member is in an array with its score.
    Pairs,
}

impl Layout {
    fn new(with_scores: bool, reply: &Reply) -> Self {
        match (with_scores, reply.is_resp3()) {
            (false, _) => Self::Members,
            (true, false) => Self::Flat,
            (true, true) => Self::Pairs,
        }
    }

    /// How many items of the list an element makes.
    fn width(self) -> usize {
        if self == Self::Flat { 2 } else { 1 }
    }

    #[inline]
    fn write(self, element: &Element, reply: &mut Reply) {
        if self == Self::Pairs {
            reply.array(2);
        }
        reply.bulk(&element.member);
        if self != Self::Members {
            reply.double(element.score);
        }
    }

    /// Writes the list of the elements that have these ranks.
    fn write_range(self, set: &SortedSet, ranks: Range<usize>, reversed: bool, reply: &mut Reply) {
        reply.array(ranks.len() * self.width());
        if reversed {
            for element in set.range_reversed(ranks) {
                self.write(&element, reply);
            }
        } else {
            for element in set.range(ranks) {
                self.write(&element, reply);
            }
        }
    }
}

/// Removes these ranks from the set, unless that is all of it. Returns whether it is: the key is
/// then to be deleted, which frees a big set in the background.
fn remove_unless_all(set: &mut SortedSet, ranks: Range<usize>) -> bool {
    let all = ranks.len() == set.len();
    if !all {
        set.remove_range(ranks);
    }
    all
}

/// Makes `key` the result of a command, or deletes it if that is empty, and replies with the size.
/// Returns whether anything changed.
pub(super) fn store(
    cx: &mut Context,
    key: &[u8],
    set: SortedSet,
    event: &str,
    reply: &mut Reply,
) -> bool {
    reply.count(set.len());
    cx.store_result(key, (!set.is_empty()).then_some(set), EventClasses::SORTED_SET, event)
}
