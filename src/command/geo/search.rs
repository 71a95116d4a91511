//! Finding the members in an area, to list or to store them.

use super::area::{Area, Shape};
use super::grid::Point;
use super::query::{self, Dialect, Options, Order};
use super::{reply_distance, reply_position};
use crate::command::{Context, Result, sorted_set};
use crate::resp::{Reply, format_float};
use crate::store::SortedSet;
use crate::store::sorted_set::Element;

/// The most elements in one logged `ZADD`.
const LOGGED_AT_ONCE: usize = 512;

struct Match<'a> {
    element: Element<'a>,
    /// In metres.
    distance: f64,
}

pub(super) fn run(
    cx: &mut Context,
    args: &[&[u8]],
    dialect: Dialect,
    reply: &mut Reply,
) -> Result<()> {
    let settings = cx.settings;
    let logs = cx.logs();
    let set = cx.read(args[if dialect == Dialect::SearchAndStore { 2 } else { 1 }])?;
    let (area, options) = query::parse(args, dialect, set)?;
    let mut matches = set.map_or_else(Vec::new, |set| find(set, &area, &options));
    let count = options.count.unwrap_or(usize::MAX);
    let cuts_a_tie =
        matches.get(count).is_some_and(|it| it.distance == matches[count - 1].distance);
    matches.truncate(count);
    let Some(destination) = options.destination else {
        reply.array(matches.len());
        for found in matches.iter() {
            write(found, &options, reply);
        }
        return Ok(());
    };
    let stored = matches.into_iter().map(|Match { element, distance }| {
        let score = if options.stores_distance { distance / options.unit } else { element.score };
        Element { score, ..element }
    });
    let result = SortedSet::from_distinct(stored.collect(), settings);
    // A Redis replica knows no polygons, and may break a tie in another way.
    let is_repeatable = !cuts_a_tie && !matches!(area.shape, Shape::Polygon(_));
    let outcome = (logs && !is_repeatable).then(|| result.clone());
    let event =
        if dialect == Dialect::SearchAndStore { "geosearchstore" } else { "georadiusstore" };
    if sorted_set::store(cx, destination, result, event, reply)
        && let Some(outcome) = outcome
    {
        cx.log_as(&[b"DEL", destination]);
        for elements in outcome.iter().collect::<Vec<_>>().chunks(LOGGED_AT_ONCE) {
            log_addition(cx, &[b"ZADD", destination], elements);
        }
    }
    Ok(())
}

/// Logs `command` followed by scores and members.
pub(crate) fn log_addition(cx: &mut Context, command: &[&[u8]], elements: &[Element]) {
    let scores: Vec<_> = elements.iter().map(|it| format_float(it.score)).collect();
    let pairs = scores.iter().zip(elements).flat_map(|(score, it)| [score.as_bytes(), &it.member]);
    cx.log_as(&command.iter().copied().chain(pairs).collect::<Vec<_>>());
}

fn find<'a>(set: &'a SortedSet, area: &Area, options: &Options) -> Vec<Match<'a>> {
    let rank = |limit: f64| set.partition_by_score(|score| score < limit);
    let scores = area.cells().into_iter().map(|cell| cell.scores());
    let candidates = scores.flat_map(|scores| set.range(rank(scores.start)..rank(scores.end)));
    let matches = candidates.filter_map(|element| {
        let distance = area.distance_within(Point::from_score(element.score))?;
        Some(Match { element, distance })
    });
    let enough = options.count.filter(|_| options.any).unwrap_or(usize::MAX);
    let mut matches: Vec<_> = matches.take(enough).collect();
    match options.order {
        Some(Order::NearestFirst) => matches.sort_by(|a, b| a.distance.total_cmp(&b.distance)),
        Some(Order::FarthestFirst) => matches.sort_by(|a, b| b.distance.total_cmp(&a.distance)),
        None => {}
    }
    matches
}

fn write(Match { element, distance }: &Match, options: &Options, reply: &mut Reply) {
    if options.details() > 0 {
        reply.array(1 + options.details());
    }
    reply.bulk(&element.member);
    if options.with_distance {
        reply_distance(distance / options.unit, reply);
    }
    if options.with_score {
        reply.int(element.score as i64);
    }
    if options.with_position {
        reply_position(Point::from_score(element.score), reply);
    }
}
