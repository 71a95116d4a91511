//! Places: the members of a sorted set whose scores are positions.

mod area;
mod grid;
mod query;
mod search;

use std::ops::Range;

use self::grid::Point;
use self::query::Dialect;
use super::sorted_set::{self, AddOptions};
use super::{
    Access, CompatFlags, Context, Error, Flags as F, Floats, Growth, Keys, READS_KEY, Result, Spec,
    WRITES_KEY, arg,
};
use crate::resp::Reply;
use crate::store::SortedSet;
use crate::store::sorted_set::Element;

/// The syntax of a search command, from its parts.
macro_rules! syntax {
    (radius $start:literal $end:literal) => {
        concat!(
            $start,
            " radius <M|KM|FT|MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC|DESC]",
            $end
        )
    };
    (search $start:literal $end:literal) => {
        concat!(
            $start,
            " <FROMMEMBER member|FROMLONLAT longitude latitude>",
            " <BYRADIUS radius <M|KM|FT|MI>|BYBOX width height <M|KM|FT|MI>>",
            " [ASC|DESC] [COUNT count [ANY]]",
            $end
        )
    };
}

pub(super) const COMMANDS: &[Spec] = &[
    Spec::new("geoadd", -5, geoadd)
        .flags(&[F::WRITE, F::DENYOOM])
        .keys(WRITES_KEY)
        .rehearsed()
        .doc(
            "3.2.0",
            "key [NX|XX] [CH] longitude latitude member [longitude latitude member ...]",
            "Adds places, or moves them.",
        ),
    Spec::new("geodist", -4, geodist).flags(&[F::READONLY]).keys(READS_KEY).doc(
        "3.2.0",
        "key member1 member2 [M|KM|FT|MI]",
        "Gives the distance between two places.",
    ),
    Spec::new("geohash", -2, geohash).flags(&[F::READONLY]).keys(READS_KEY).doc(
        "3.2.0",
        "key [member [member ...]]",
        "Gives the standard geohashes of places.",
    ),
    Spec::new("geopos", -2, geopos).flags(&[F::READONLY]).keys(READS_KEY).doc(
        "3.2.0",
        "key [member [member ...]]",
        "Gives the longitudes and latitudes of places.",
    ),
    Spec::new("geosearch", -7, |cx, args, reply| search::run(cx, args, Dialect::Search, reply))
        .flags(&[F::READONLY])
        .keys(READS_KEY)
        .doc(
            "6.2.0",
            syntax!(search "key" " [WITHCOORD] [WITHDIST] [WITHHASH]"),
            "Lists the places in an area.",
        ),
    Spec::new("geosearchstore", -8, geosearchstore)
        .flags(&[F::WRITE, F::DENYOOM])
        .growth(Growth::Unknown)
        .keys(&[Keys::at(1, Access::WRITE), Keys::at(2, Access::READ)])
        .rehearsed()
        .compat(compat_of_search)
        .floats(|_| Some(Floats::AmongOptions { first: 3, except_after: Some("FROMMEMBER") }))
        .doc(
            "6.2.0",
            syntax!(search "destination source" " [STOREDIST]"),
            "Copies the places in an area to another key.",
        ),
    Spec::new("georadius", -6, georadius::<true>)
        .flags(&[F::WRITE, F::DENYOOM])
        .growth(Growth::Unknown)
        .keys(&[Keys::at(1, Access::READ), Keys::found(destination_from::<6>, Access::WRITE)])
        .rehearsed()
        .floats(|_| Some(Floats::Run { first: 2, len: 3 }))
        .doc(
            "3.2.0",
            syntax!(radius "key longitude latitude" " [STORE key|STOREDIST key]"),
            "Lists or stores the places around a position.",
        ),
    Spec::new("georadius_ro", -6, georadius::<false>).flags(&[F::READONLY]).keys(READS_KEY).doc(
        "3.2.10",
        syntax!(radius "key longitude latitude" ""),
        "Lists the places around a position.",
    ),
    Spec::new("georadiusbymember", -5, georadiusbymember::<true>)
        .flags(&[F::WRITE, F::DENYOOM])
        .growth(Growth::Unknown)
        .keys(&[Keys::at(1, Access::READ), Keys::found(destination_from::<5>, Access::WRITE)])
        .rehearsed()
        .floats(|_| Some(Floats::Run { first: 3, len: 1 }))
        .doc(
            "3.2.0",
            syntax!(radius "key member" " [STORE key|STOREDIST key]"),
            "Lists or stores the places around one of them.",
        ),
    Spec::new("georadiusbymember_ro", -5, georadiusbymember::<false>)
        .flags(&[F::READONLY])
        .keys(READS_KEY)
        .doc("3.2.10", syntax!(radius "key member" ""), "Lists the places around one of them."),
];

/// The key after the last `STORE` or `STOREDIST` among the options.
fn destination_from<const FIRST_OPTION: usize>(args: &[&[u8]]) -> Range<usize> {
    let mut at = FIRST_OPTION;
    let mut found = 0..0;
    while at + 1 < args.len() {
        if arg::is(args[at], "STORE") || arg::is(args[at], "STOREDIST") {
            at += 1;
            found = at..at + 1;
        }
        at += 1;
    }
    found
}

fn compat_of_search(args: &[&[u8]]) -> CompatFlags {
    if args[3..].iter().any(|word| arg::is(word, "BYPOLYGON")) {
        CompatFlags::RECENT | CompatFlags::VALKEY_ONLY
    } else {
        CompatFlags::empty()
    }
}

fn geoadd(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let mut options = AddOptions::default();
    let mut first_place = 2;
    for word in &args[2..] {
        match arg::keyword(word).as_str() {
            "NX" => options.only_new = true,
            "XX" => options.only_existing = true,
            "CH" => options.counts_changes = true,
            _ => break,
        }
        first_place += 1;
    }
    let (places @ [_, ..], []) = args[first_place..].as_chunks() else { return Err(Error::SYNTAX) };
    if options.only_new && options.only_existing {
        return Err(Error::SYNTAX);
    }
    let score = |&[x, y, member]: &[_; 3]| Ok((member, Point::parse(x, y)?.score()));
    let scored = places.iter().map(score).collect::<Result<Vec<_>>>()?;
    if sorted_set::add(cx, args[1], &scored, options, reply)? && cx.logs() {
        let elements: Vec<_> = scored.iter().map(|it| Element::new(it.0, it.1)).collect();
        search::log_addition(cx, &[&[&b"ZADD"[..]], &args[1..first_place]].concat(), &elements);
    }
    Ok(())
}

fn position(set: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    set?.score(member).map(Point::from_score)
}

fn geodist(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let unit = match args[4..] {
        [] => 1.0,
        [unit] => query::parse_unit(unit)?,
        _ => return Err(Error::SYNTAX),
    };
    let set = cx.read(args[1])?;
    match position(set, args[2]).zip(position(set, args[3])) {
        Some((from, to)) => reply_distance(from.distance(to) / unit, reply),
        None => reply.null(),
    }
    Ok(())
}

fn geohash(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let set = cx.read(args[1])?;
    reply.array(args.len() - 2);
    for member in &args[2..] {
        reply.bulk_or_null(position(set, member).map(Point::geohash));
    }
    Ok(())
}

fn geopos(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let set = cx.read(args[1])?;
    reply.array(args.len() - 2);
    for member in &args[2..] {
        match position(set, member) {
            Some(point) => reply_position(point, reply),
            None => reply.null_array(),
        }
    }
    Ok(())
}

fn geosearchstore(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    search::run(cx, args, Dialect::SearchAndStore, reply)
}

fn georadius<const STORES: bool>(
    cx: &mut Context,
    args: &[&[u8]],
    reply: &mut Reply,
) -> Result<()> {
    search::run(cx, args, Dialect::Radius { by_member: false, may_store: STORES }, reply)
}

fn georadiusbymember<const STORES: bool>(
    cx: &mut Context,
    args: &[&[u8]],
    reply: &mut Reply,
) -> Result<()> {
    search::run(cx, args, Dialect::Radius { by_member: true, may_store: STORES }, reply)
}

/// A string even in RESP3.
fn reply_distance(distance: f64, reply: &mut Reply) {
    reply.bulk(format!("{distance:.4}"));
}

fn reply_position(point: Point, reply: &mut Reply) {
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        reply.double_text(format!("{degrees:.17}").trim_end_matches('0').trim_end_matches('.'));
    }
}
