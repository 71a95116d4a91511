//! `SORT`: ordering a list, a set or a sorted set, by its elements or by keys that they name.

use std::cmp::Ordering;
use std::ops::Range;

use hashbrown::HashMap;

use super::{
    Access, Categories, Context, Error, Flags as F, Growth, Keys, READS_KEY, Result, Spec, arg,
};
use crate::config::EventClasses;
use crate::resp::{Reply, parse_float};
use crate::store::{Entry, Hash, List, ValueRef};

const SORTABLE: Categories = Categories::SET.union(Categories::SORTEDSET).union(Categories::LIST);

pub(super) const COMMANDS: &[Spec] = &[
    Spec::new("sort", -2, sort::<true>)
        .flags(&[F::WRITE, F::DENYOOM, F::DANGEROUS])
        .growth(Growth::Unknown)
        .keys(&[Keys::at(1, Access::READ), Keys::found(destination, Access::WRITE)])
        .all_shards_if(reads_other_keys)
        .key_pattern(key_pattern)
        .subject(SORTABLE)
        .rehearsed()
        .doc(
            "1.0.0",
            "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC|DESC] \
             [ALPHA] [STORE destination]",
            "Sorts the elements of a list, set or sorted set, and lists or stores them.",
        ),
    Spec::new("sort_ro", -2, sort::<false>)
        .flags(&[F::READONLY, F::DANGEROUS])
        .keys(READS_KEY)
        .all_shards_if(reads_other_keys)
        .key_pattern(key_pattern)
        .subject(SORTABLE)
        .doc(
            "7.0.0",
            "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC|DESC] \
             [ALPHA]",
            "Lists the elements of a list, set or sorted set in order.",
        ),
];

/// The most elements in one logged `RPUSH`.
const LOGGED_AT_ONCE: usize = 1024;

/// The index of each value that follows `BY`, `GET` or `STORE`.
fn operands(args: &[&[u8]]) -> impl Iterator<Item = usize> {
    let mut at = 2;
    std::iter::from_fn(move || {
        while at + 1 < args.len() {
            at += 1;
            if ["BY", "GET", "STORE"].iter().any(|word| arg::is(args[at - 1], word)) {
                at += 1;
                return Some(at - 1);
            }
        }
        None
    })
}

fn destination(args: &[&[u8]]) -> Range<usize> {
    operands(args).filter(|at| arg::is(args[at - 1], "STORE")).last().map_or(0..0, |at| at..at + 1)
}

fn reads_other_keys(args: &[&[u8]]) -> bool {
    key_pattern(args).is_some()
}

/// The index of the first `BY` or `GET` that looks up other keys.
fn key_pattern(args: &[&[u8]]) -> Option<usize> {
    let mut options = operands(args).map(|at| at - 1);
    options.find(|&at| !arg::is(args[at], "STORE") && args[at + 1].contains(&b'*'))
}

/// What `BY` or `GET` makes of an element.
#[derive(Clone, Copy)]
enum Pattern<'a> {
    Itself,
    Nothing,
    /// The string, or the hash's field, at the key that has the element in the middle.
    Key {
        prefix: &'a [u8],
        suffix: &'a [u8],
        field: Option<&'a [u8]>,
    },
}

impl<'a> Pattern<'a> {
    fn parse(text: &'a [u8]) -> Self {
        let Some(star) = memchr::memchr(b'*', text) else {
            return if text == b"#" { Self::Itself } else { Self::Nothing };
        };
        let prefix = &text[..star];
        let rest = &text[star + 1..];
        match memchr::memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len()) {
            Some(at) => Self::Key { prefix, suffix: &rest[..at], field: Some(&rest[at + 2..]) },
            None => Self::Key { prefix, suffix: rest, field: None },
        }
    }
}

struct Options<'a> {
    by: Pattern<'a>,
    sorts: bool,
    alphabetic: bool,
    descending: bool,
    offset: usize,
    count: usize,
    columns: Vec<Pattern<'a>>,
    destination: Option<&'a [u8]>,
}

impl<'a> Options<'a> {
    fn parse(args: &[&'a [u8]], may_store: bool) -> Result<Self> {
        let mut options = Self {
            by: Pattern::Itself,
            sorts: true,
            alphabetic: false,
            descending: false,
            offset: 0,
            count: usize::MAX,
            columns: Vec::new(),
            destination: None,
        };
        let mut args = args.iter();
        while let Some(option) = args.next() {
            match arg::keyword(option).as_str() {
                "ASC" => options.descending = false,
                "DESC" => options.descending = true,
                "ALPHA" => options.alphabetic = true,
                "LIMIT" if args.len() >= 2 => {
                    options.offset = arg::int(arg::next(&mut args)?)?.try_into().unwrap_or(0);
                    options.count =
                        arg::int(arg::next(&mut args)?)?.try_into().unwrap_or(usize::MAX);
                }
                "STORE" if may_store => options.destination = Some(arg::next(&mut args)?),
                "BY" => {
                    options.by = Pattern::parse(arg::next(&mut args)?);
                    options.sorts &= matches!(options.by, Pattern::Key { .. });
                }
                "GET" => options.columns.push(Pattern::parse(arg::next(&mut args)?)),
                _ => return Err(Error::SYNTAX),
            }
        }
        if options.columns.is_empty() {
            options.columns.push(Pattern::Itself);
        }
        Ok(options)
    }

    /// The places in the result that `LIMIT` keeps.
    fn window(&self, len: usize) -> Range<usize> {
        self.offset.min(len)..self.offset.saturating_add(self.count).min(len)
    }

    /// The indexes to read from a sequence. One that stays in its order need not be read whole.
    fn indexes_to_read(&self, len: usize) -> Range<usize> {
        let window = self.window(len);
        match (self.sorts, self.descending) {
            (true, _) => 0..len,
            (false, false) => window,
            (false, true) => len - window.end..len - window.start,
        }
    }
}

/// A value of this length is worth looking for among those already copied.
const LONG_VALUE: usize = 1024;

/// Where a string is in [`Sorter::text`].
type Span = Range<usize>;

/// Works on copies, because looking up a key can delete it.
#[derive(Default)]
struct Sorter {
    text: Vec<u8>,
    key: Vec<u8>,
    /// The long values among `text`, by key and field. Elements may name one any number of times.
    long_values: HashMap<(Vec<u8>, Option<Vec<u8>>), Span>,
    /// Whether a replica that ran the same command could get another result.
    is_unrepeatable: bool,
}

impl Sorter {
    fn keep(&mut self, bytes: &[u8]) -> Span {
        self.text.extend_from_slice(bytes);
        self.text.len() - bytes.len()..self.text.len()
    }

    /// Keeps the value of `self.key`, or of one of its fields.
    fn keep_value(&mut self, field: Option<&[u8]>, value: &[u8]) -> Span {
        if value.len() < LONG_VALUE {
            return self.keep(value);
        }
        let name = (self.key.clone(), field.map(Vec::from));
        if let Some(span) = self.long_values.get(&name) {
            return span.clone();
        }
        let span = self.keep(value);
        self.long_values.insert(name, span.clone());
        span
    }

    fn bytes(&self, span: &Span) -> &[u8] {
        &self.text[span.clone()]
    }

    fn resolve(&mut self, cx: &mut Context, pattern: Pattern, element: &Span) -> Option<Span> {
        let (prefix, suffix, field) = match pattern {
            Pattern::Itself => return Some(element.clone()),
            Pattern::Nothing => return None,
            Pattern::Key { prefix, suffix, field } => (prefix, suffix, field),
        };
        self.key.clear();
        for part in [prefix, &self.text[element.clone()], suffix] {
            self.key.extend_from_slice(part);
        }
        let now = cx.now;
        let replays = cx.caller.replays;
        let entry = cx.lookup(&self.key)?;
        let Some(name) = field else {
            return entry.string().map(|value| self.keep_value(None, value));
        };
        let field = entry.get::<Hash>()?.get(name)?;
        if field.is_expired(now) && !replays {
            self.is_unrepeatable = true;
            return None;
        }
        Some(self.keep_value(Some(name), &field.value))
    }

    /// The elements of the result, in order.
    fn select(&mut self, cx: &mut Context, key: &[u8], options: &mut Options) -> Result<Vec<Span>> {
        let wants_order = options.destination.is_some() || !cx.caller.may_block;
        let mut elements = Vec::new();
        let mut add = |element: &[u8]| elements.push(self.keep(element));
        match cx.lookup(key).map(Entry::value) {
            None => {}
            Some(ValueRef::List(list)) => {
                list.range(options.indexes_to_read(list.len())).for_each(add);
            }
            Some(ValueRef::SortedSet(set)) => {
                for it in set.range(options.indexes_to_read(set.len())) {
                    add(&it.member);
                }
            }
            Some(ValueRef::Set(set)) if !options.sorts && !wants_order => {
                let window = options.window(set.len());
                for it in set.iter().take(window.end).skip(window.start) {
                    add(&it);
                }
                return Ok(elements);
            }
            Some(ValueRef::Set(set)) => {
                set.for_each(add);
                if !options.sorts {
                    // A set has no order of its own for a stored result or a script to rely on.
                    options.sorts = true;
                    options.alphabetic = true;
                    options.by = Pattern::Itself;
                } else if options.alphabetic && options.destination.is_some() && !set.is_small() {
                    // So that ties fall the same way in every copy of the set.
                    elements.sort_unstable_by(|a, b| self.bytes(a).cmp(self.bytes(b)));
                }
            }
            Some(_) => return Err(Error::WRONG_TYPE),
        }
        if !options.sorts {
            if options.descending {
                elements.reverse();
            }
            Ok(elements)
        } else if options.alphabetic {
            Ok(self.by_text(cx, elements, options))
        } else {
            self.by_number(cx, elements, options)
        }
    }

    /// A missing weight is zero, and elements of equal weight go by their bytes.
    fn by_number(
        &mut self,
        cx: &mut Context,
        elements: Vec<Span>,
        options: &Options,
    ) -> Result<Vec<Span>> {
        let weigh = |element| {
            let text = self.resolve(cx, options.by, &element).map(|it| self.bytes(&it));
            // Redis takes an empty weight, leading spaces and hexadecimal, and Valkey none of them.
            let is_disputed = text.is_some_and(|it| {
                it.first().is_none_or(u8::is_ascii_whitespace)
                    || it.iter().any(|byte| b"xX".contains(byte))
            });
            let weight = match text {
                None | Some([]) => Some(0.0),
                Some(text) => parse_float(text.trim_ascii_start()),
            };
            self.is_unrepeatable |= is_disputed;
            Some((weight?, element))
        };
        // Every weight is looked up even after a bad one, as the hit and miss counts show.
        let weighed: Vec<_> = elements.into_iter().map(weigh).collect();
        let mut weighed: Vec<(f64, Span)> = Option::from_iter(weighed)
            .ok_or(Error::new("ERR One or more scores can't be converted into double"))?;
        let compare = |a: &(f64, Span), b: &(f64, Span)| {
            let by_weight = a.0.partial_cmp(&b.0).unwrap_or(Ordering::Equal);
            let order = by_weight.then_with(|| self.bytes(&a.1).cmp(self.bytes(&b.1)));
            if options.descending { order.reverse() } else { order }
        };
        let window = options.window(weighed.len());
        if window.end < weighed.len() {
            weighed.select_nth_unstable_by(window.end, compare);
        }
        weighed[..window.end].sort_unstable_by(compare);
        Ok(weighed.drain(window).map(|(_, element)| element).collect())
    }

    /// A missing weight comes first, and elements of equal weight keep their order.
    fn by_text(&mut self, cx: &mut Context, elements: Vec<Span>, options: &Options) -> Vec<Span> {
        let weigh = |element| (self.resolve(cx, options.by, &element), element);
        let mut weighed: Vec<_> = elements.into_iter().map(weigh).collect();
        let compare = |a: &(Option<Span>, Span), b: &(Option<Span>, Span)| {
            let [a, b] = [a, b].map(|(weight, _)| weight.as_ref().map(|it| self.bytes(it)));
            if options.descending { b.cmp(&a) } else { a.cmp(&b) }
        };
        weighed.sort_by(compare);
        // Redis leaves the order of a tie to its C library.
        let is_tie = |pair: &[(_, Span)]| {
            compare(&pair[0], &pair[1]).is_eq() && self.bytes(&pair[0].1) != self.bytes(&pair[1].1)
        };
        self.is_unrepeatable |= options.destination.is_some() && weighed.windows(2).any(is_tie);
        weighed.drain(options.window(weighed.len())).map(|(_, element)| element).collect()
    }
}

fn sort<const STORES: bool>(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let mut options = Options::parse(&args[2..], STORES)?;
    let mut sorter = Sorter::default();
    let mut cells = Vec::new();
    for element in sorter.select(cx, args[1], &mut options)? {
        cells.extend(options.columns.iter().map(|&column| sorter.resolve(cx, column, &element)));
    }
    let cells = cells.iter().map(|cell| cell.as_ref().map(|span| sorter.bytes(span)));
    let Some(destination) = options.destination else {
        reply.array(cells.len());
        for cell in cells {
            reply.bulk_or_null(cell);
        }
        return Ok(());
    };
    let values: Vec<_> = cells.map(Option::unwrap_or_default).collect();
    reply.count(values.len());
    if store(cx, destination, &values) && sorter.is_unrepeatable {
        cx.log_as(&[b"DEL", destination]);
        for values in values.chunks(LOGGED_AT_ONCE) {
            cx.log_as(&[&[b"RPUSH", destination], values].concat());
        }
    }
    Ok(())
}

/// Returns whether that changed anything.
fn store(cx: &mut Context, key: &[u8], values: &[&[u8]]) -> bool {
    let mut list = List::default();
    for value in values.iter() {
        list.push_back(value, cx.settings);
    }
    cx.store_result(key, (!list.is_empty()).then_some(list), EventClasses::LIST, "sortstore")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::command::testing::Bench;

    #[test]
    fn a_stored_order_that_rests_on_a_tie_is_logged_as_its_outcome() {
        let mut bench = Bench::default();
        bench.run("RPUSH list b a");
        bench.run("SORT list ALPHA STORE out");
        assert_eq!(bench.logged(), "SORT list ALPHA STORE out");
        bench.run("SORT list BY missing_* ALPHA STORE out");
        assert_eq!(bench.logged(), "DEL out RPUSH out b a");
    }

    #[test]
    fn a_stored_order_that_rests_on_an_empty_weight_is_logged_as_its_outcome() {
        let mut bench = Bench::default();
        bench.run("RPUSH list 1 ");
        bench.run("SORT list STORE out");
        assert_eq!(bench.logged(), "DEL out RPUSH out  1");
    }

    #[test]
    fn operands_are_not_taken_for_options() {
        let words = |line: &'static str| line.split(' ').map(str::as_bytes).collect::<Vec<_>>();
        assert_eq!(destination(&words("SORT k STORE a GET store STORE store ALPHA")), 7..8);
        assert!(destination(&words("SORT store BY store ALPHA")).is_empty());
        assert!(reads_other_keys(&words("SORT k LIMIT 0 1 GET # GET a*")));
        assert!(!reads_other_keys(&words("SORT k* BY nosort GET # STORE a*")));
    }
}
