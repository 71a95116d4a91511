//! Union, intersection and difference, of sorted sets and plain ones.

use std::hash::BuildHasher;

use hashbrown::DefaultHashBuilder;
use hashbrown::hash_table::{Entry as Slot, HashTable};

use super::{Layout, store};
use crate::command::{Context, Error, Result, arg};
use crate::resp::{Reply, parse_float, parse_int};
use crate::store::sorted_set::Element;
use crate::store::{Entry, Kind, Set, SortedSet};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

/// What becomes of the result.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Output {
    Listed,
    Stored,
    Counted,
}

#[derive(Clone, Copy)]
enum Aggregate {
    Sum,
    Min,
    Max,
}

impl Aggregate {
    fn apply(self, total: f64, score: f64) -> f64 {
        match self {
            Self::Sum => zero_if_nan(total + score),
            Self::Min if score < total => score,
            Self::Max if score > total => score,
            Self::Min | Self::Max => total,
        }
    }
}

/// Opposite infinities add up to zero, and so does an infinity with a weight of zero.
fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

/// One key, which holds a sorted set, a set whose members score 1, or nothing.
#[derive(Clone, Copy)]
struct Source<'a> {
    sorted: Option<&'a SortedSet>,
    plain: Option<&'a Set>,
    weight: f64,
}

impl<'a> Source<'a> {
    fn len(self) -> usize {
        self.sorted.map_or(0, SortedSet::len) + self.plain.map_or(0, Set::len)
    }

    /// Weighted, and so perhaps NaN.
    fn score(self, member: &[u8]) -> Option<f64> {
        match self.sorted {
            Some(set) => set.score(member).map(|score| score * self.weight),
            None => self.plain?.contains(member).then_some(self.weight),
        }
    }

    /// Weighted.
    fn elements(self) -> impl Iterator<Item = Element<'a>> {
        let members = self.plain.into_iter().flat_map(Set::iter);
        let sorted = self.sorted.into_iter().flat_map(SortedSet::iter);
        let elements = sorted.chain(members.map(|member| Element { member, score: 1.0 }));
        elements.map(move |it| Element { score: zero_if_nan(it.score * self.weight), ..it })
    }
}

struct Request<'a> {
    operation: Operation,
    keys: &'a [&'a [u8]],
    /// One for each key, or none.
    weights: Vec<f64>,
    aggregate: Aggregate,
    with_scores: bool,
    /// Zero for none.
    limit: usize,
}

impl<'a> Request<'a> {
    /// Also looks up the keys, because a wrong type is reported before a wrong option.
    fn parse(
        cx: &mut Context,
        args: &'a [&'a [u8]],
        operation: Operation,
        output: Output,
    ) -> Result<Self> {
        let at = if output == Output::Stored { 2 } else { 1 };
        let count @ 1.. = arg::int(args[at])? else {
            let before = "ERR at least 1 input key is needed for '";
            let name = args[0];
            return Err(Error::quoting(before, &name.to_ascii_lowercase(), "' command"));
        };
        let (keys, options) =
            args[at + 1..].split_at_checked(count as usize).ok_or(Error::SYNTAX)?;
        for key in keys {
            if !matches!(cx.lookup(key).map(Entry::kind), None | Some(Kind::Set | Kind::SortedSet))
            {
                return Err(Error::WRONG_TYPE);
            }
        }
        let weights = Vec::new();
        let aggregate = Aggregate::Sum;
        let mut request =
            Self { operation, keys, weights, aggregate, with_scores: false, limit: 0 };
        request.parse_options(options, output)?;
        Ok(request)
    }

    fn parse_options(&mut self, options: &[&[u8]], output: Output) -> Result<()> {
        let combines_scores = self.operation != Operation::Difference && output != Output::Counted;
        let mut options = options.iter();
        while let Some(option) = options.next() {
            match arg::keyword(option).as_str() {
                "WEIGHTS" if combines_scores && options.len() >= self.keys.len() => {
                    let weights = options.by_ref().take(self.keys.len());
                    let weights: Option<_> = weights.map(|it| parse_float(it)).collect();
                    self.weights = weights.ok_or(Error::new("ERR weight value is not a float"))?;
                }
                "AGGREGATE" if combines_scores => {
                    self.aggregate = match arg::keyword(arg::next(&mut options)?).as_str() {
                        "SUM" => Aggregate::Sum,
                        "MIN" => Aggregate::Min,
                        "MAX" => Aggregate::Max,
                        _ => return Err(Error::SYNTAX),
                    };
                }
                "WITHSCORES" if output == Output::Listed => self.with_scores = true,
                "LIMIT" if output == Output::Counted => {
                    let limit = parse_int(arg::next(&mut options)?);
                    let limit = limit.and_then(|it| usize::try_from(it).ok());
                    self.limit = limit.ok_or(Error::new("ERR LIMIT can't be negative"))?;
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(())
    }

    fn sources<'c>(&self, cx: &'c Context) -> Vec<Source<'c>> {
        let source = |(index, key): (usize, &&[u8])| {
            let entry = cx.peek(key);
            let weight = self.weights.get(index).copied().unwrap_or(1.0);
            Source { sorted: entry.and_then(Entry::get), plain: entry.and_then(Entry::get), weight }
        };
        let mut sources: Vec<_> = self.keys.iter().enumerate().map(source).collect();
        if self.operation != Operation::Difference {
            // Redis adds up scores in this order, which decides how a sum is rounded.
            sources.sort_by_key(|source| source.len());
        }
        sources
    }

    /// The result, in no order.
    fn evaluate<'c>(&self, cx: &'c Context) -> Vec<Element<'c>> {
        let sources = self.sources(cx);
        match self.operation {
            Operation::Union => union(&sources, self.aggregate),
            Operation::Intersection => intersection(&sources, self.aggregate).collect(),
            Operation::Difference => difference(sources[0], &sources[1..]),
        }
    }
}

/// Elements by member.
struct Index<'a> {
    table: HashTable<Element<'a>>,
    hasher: DefaultHashBuilder,
}

impl<'a> Index<'a> {
    fn with_capacity(capacity: usize) -> Self {
        Self { table: HashTable::with_capacity(capacity), hasher: DefaultHashBuilder::default() }
    }

    fn slot(&mut self, member: &[u8]) -> Slot<'_, Element<'a>> {
        let hash = |member: &[u8]| self.hasher.hash_one(member);
        self.table.entry(hash(member), |it| *it.member == *member, |it| hash(&it.member))
    }
}

fn union<'a>(sources: &[Source<'a>], aggregate: Aggregate) -> Vec<Element<'a>> {
    let mut index = Index::with_capacity(sources.last().map_or(0, |largest| largest.len()));
    for element in sources.iter().flat_map(|source| source.elements()) {
        let slot = index.slot(&element.member);
        slot.and_modify(|it| it.score = aggregate.apply(it.score, element.score))
            .or_insert(element);
    }
    index.table.into_iter().collect()
}

fn intersection<'a>(
    sources: &[Source<'a>],
    aggregate: Aggregate,
) -> impl Iterator<Item = Element<'a>> {
    sources[0].elements().filter_map(move |mut element| {
        for source in &sources[1..] {
            element.score = aggregate.apply(element.score, source.score(&element.member)?);
        }
        Some(element)
    })
}

fn difference<'a>(first: Source<'a>, others: &[Source<'a>]) -> Vec<Element<'a>> {
    let probes = first.len().saturating_mul(others.len());
    if probes / 2 <= first.len() + others.iter().map(|it| it.len()).sum::<usize>() {
        let is_unique = |it: &Element| others.iter().all(|other| other.score(&it.member).is_none());
        return first.elements().filter(is_unique).collect();
    }
    // With many small sets, striking out their members is less work than asking each about all.
    let mut index = Index::with_capacity(first.len());
    for element in first.elements() {
        _ = index.slot(&element.member).insert(element);
    }
    for element in others.iter().flat_map(|source| source.elements()) {
        if let Slot::Occupied(slot) = index.slot(&element.member) {
            slot.remove();
        }
    }
    index.table.into_iter().collect()
}

fn list(cx: &mut Context, args: &[&[u8]], operation: Operation, reply: &mut Reply) -> Result<()> {
    let request = Request::parse(cx, args, operation, Output::Listed)?;
    let mut elements = request.evaluate(cx);
    let layout = Layout::new(request.with_scores, reply);
    elements.sort_unstable_by(Element::order);
    reply.array(elements.len() * layout.width());
    for element in elements.iter() {
        layout.write(element, reply);
    }
    Ok(())
}

fn keep(cx: &mut Context, args: &[&[u8]], operation: Operation, reply: &mut Reply) -> Result<()> {
    let request = Request::parse(cx, args, operation, Output::Stored)?;
    let result = SortedSet::from_distinct(request.evaluate(cx), cx.settings);
    let event = match operation {
        Operation::Union => "zunionstore",
        Operation::Intersection => "zinterstore",
        Operation::Difference => "zdiffstore",
    };
    store(cx, args[1], result, event, reply);
    Ok(())
}

pub(crate) fn zunion(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    list(cx, args, Operation::Union, reply)
}

pub(crate) fn zinter(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    list(cx, args, Operation::Intersection, reply)
}

pub(crate) fn zdiff(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    list(cx, args, Operation::Difference, reply)
}

pub(crate) fn zunionstore(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    keep(cx, args, Operation::Union, reply)
}

pub(crate) fn zinterstore(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    keep(cx, args, Operation::Intersection, reply)
}

pub(crate) fn zdiffstore(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    keep(cx, args, Operation::Difference, reply)
}

pub(crate) fn zintercard(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let request = Request::parse(cx, args, Operation::Intersection, Output::Counted)?;
    let limit = if request.limit == 0 { usize::MAX } else { request.limit };
    reply.count(intersection(&request.sources(cx), request.aggregate).take(limit).count());
    Ok(())
}
