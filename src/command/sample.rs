//! Choosing random elements, for `SRANDMEMBER` and its relatives.

use hashbrown::HashSet;

use super::{Error, Result, arg};
use crate::resp::Reply;

/// A negative count can ask for a reply of any size, however small the collection.
const MAX_REPLY_BYTES: usize = 256 << 20;
/// The size of an empty string in a reply.
const MIN_ELEMENT_BYTES: usize = 6;

const TOO_LARGE: Error = Error::new("ERR value is out of range, the reply would exceed 256 MB");

/// A collection to choose from.
pub(crate) trait Population {
    type Element: Clone;

    fn size(&self) -> usize;
    fn all(&self) -> impl Iterator<Item = Self::Element>;
    /// Any element, each with the same chance.
    fn draw(&self) -> Option<Self::Element>;
    /// Whether a draw takes constant time.
    fn draws_quickly(&self) -> bool;
    fn name(element: &Self::Element) -> &[u8];
}

/// So many different elements, or, if negative, so many that may repeat.
pub(crate) fn parse_count(arg: &[u8]) -> Result<i64> {
    arg::int_between(arg, -i64::MAX, i64::MAX)
}

/// Reads `count [keyword]`. Returns the count, and whether the keyword asks for pairs.
pub(crate) fn parse_count_of_pairs(
    count: &[u8],
    rest: &[&[u8]],
    keyword: &str,
) -> Result<(i64, bool)> {
    let count = parse_count(count)?;
    match rest {
        [] => Ok((count, false)),
        [word] if !arg::is(word, keyword) => Err(Error::SYNTAX),
        [_] if count.abs() > i64::MAX / 2 => Err(Error::new("ERR value is out of range")),
        [_] => Ok((count, true)),
        _ => Err(Error::SYNTAX),
    }
}

/// Writes an array of chosen elements, of which `write` makes `width` items each.
pub(crate) fn reply_with<P: Population>(
    population: &P,
    count: i64,
    width: usize,
    reply: &mut Reply,
    mut write: impl FnMut(&mut Reply, &P::Element),
) -> Result<()> {
    let wanted = count.unsigned_abs() as usize;
    if count >= 0 || population.size() == 0 {
        let chosen = distinct(population, wanted);
        reply.array(chosen.len() * width);
        for element in chosen.iter() {
            write(reply, element);
        }
        return Ok(());
    }
    if wanted > MAX_REPLY_BYTES / MIN_ELEMENT_BYTES {
        return Err(TOO_LARGE);
    }
    let start = reply.mark();
    reply.array(wanted * width);
    let listed = (!population.draws_quickly()).then(|| population.all().collect::<Vec<_>>());
    let draw = || match &listed {
        Some(all) => fastrand::choice(all).cloned(),
        None => population.draw(),
    };
    for element in std::iter::from_fn(draw).take(wanted) {
        if reply.len_since(start) > MAX_REPLY_BYTES {
            return Err(TOO_LARGE);
        }
        if reply.is_truncated() {
            break;
        }
        write(reply, &element);
    }
    Ok(())
}

/// Up to `count` different elements.
pub(crate) fn distinct<P: Population>(population: &P, count: usize) -> Vec<P::Element> {
    let size = population.size();
    if population.draws_quickly() && count < size / 3 {
        let mut seen = HashSet::with_capacity(count);
        let draws = std::iter::from_fn(|| population.draw());
        return draws.filter(|it| seen.insert(P::name(it).to_vec())).take(count).collect();
    }
    // One pass, which takes each element with the chance that fills the places still open.
    let mut chosen = Vec::with_capacity(count.min(size));
    for (element, left) in population.all().zip((1..=size).rev()) {
        if fastrand::usize(..left) < count - chosen.len() {
            chosen.push(element);
        }
    }
    chosen
}
