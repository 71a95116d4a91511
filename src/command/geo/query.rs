//! The arguments of `GEOSEARCH` and of the older `GEORADIUS` commands.

use std::slice::Iter;

use super::area::{Area, Shape, centroid};
use super::grid::Point;
use crate::command::{Error, ErrorKind, Result, arg};
use crate::resp::{parse_float, parse_int};
use crate::store::SortedSet;

/// Which command is being read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Dialect {
    Radius { by_member: bool, may_store: bool },
    Search,
    SearchAndStore,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    NearestFirst,
    FarthestFirst,
}

#[derive(Default)]
pub(super) struct Options<'a> {
    /// Metres to the unit of distances.
    pub unit: f64,
    pub order: Option<Order>,
    pub count: Option<usize>,
    /// Whether the first `count` found will do.
    pub any: bool,
    pub with_distance: bool,
    pub with_score: bool,
    pub with_position: bool,
    pub destination: Option<&'a [u8]>,
    pub stores_distance: bool,
}

impl Options<'_> {
    /// How many details come with each member.
    pub(super) fn details(&self) -> usize {
        [self.with_distance, self.with_score, self.with_position].map(usize::from).iter().sum()
    }
}

/// Metres to the unit.
pub(crate) fn parse_unit(name: &[u8]) -> Result<f64> {
    match arg::keyword(name).as_str() {
        "M" => Ok(1.0),
        "KM" => Ok(1000.0),
        "FT" => Ok(0.3048),
        "MI" => Ok(1609.34),
        _ => Err(Error::new("ERR unsupported unit provided. please use M, KM, FT, MI")
            .of_kind(ErrorKind::Syntax)),
    }
}

/// Members are looked up in `set`. Without one the query is only checked, and its area is a stand-in.
pub(super) fn parse<'a>(
    args: &[&'a [u8]],
    dialect: Dialect,
    set: Option<&SortedSet>,
) -> Result<(Area, Options<'a>)> {
    let stores = dialect == Dialect::SearchAndStore;
    let mut parser = Parser {
        rest: args[if stores { 3 } else { 2 }..].iter(),
        set,
        centre: None,
        shape: None,
        options: Options {
            destination: stores.then_some(args[1]),
            unit: 1.0,
            ..Options::default()
        },
    };
    match dialect {
        Dialect::Radius { by_member: true, .. } if set.is_none() => {
            // Redis does not look at the radius then.
            parser.member()?;
            parser.rest.nth(1);
            parser.shape = Some(Shape::Circle { radius: 0.0 });
        }
        Dialect::Radius { by_member, .. } => {
            if by_member {
                parser.member()?
            } else {
                parser.position()?
            }
            parser.circle()?;
        }
        Dialect::Search | Dialect::SearchAndStore => {}
    }
    while let Some(option) = parser.rest.next() {
        parser.option(arg::keyword(option).as_str(), dialect)?;
    }
    parser.finish(args[0], dialect)
}

#[derive(Clone, Copy)]
enum Centre {
    Member(Point),
    Position(Point),
}

struct Parser<'p, 'a> {
    rest: Iter<'p, &'a [u8]>,
    set: Option<&'p SortedSet>,
    centre: Option<Centre>,
    shape: Option<Shape>,
    options: Options<'a>,
}

impl<'a> Parser<'_, 'a> {
    fn option(&mut self, word: &str, dialect: Dialect) -> Result<()> {
        let options = &mut self.options;
        let left = self.rest.len();
        match (word, dialect) {
            ("WITHDIST", _) => options.with_distance = true,
            ("WITHHASH", _) => options.with_score = true,
            ("WITHCOORD", _) => options.with_position = true,
            ("ANY", _) => options.any = true,
            ("ASC", _) => options.order = Some(Order::NearestFirst),
            ("DESC", _) => options.order = Some(Order::FarthestFirst),
            ("COUNT", _) => match arg::int(arg::next(&mut self.rest)?)? {
                count @ 1.. => options.count = Some(count as usize),
                _ => return Err(Error::new("ERR COUNT must be > 0")),
            },
            ("STORE" | "STOREDIST", Dialect::Radius { may_store: true, .. }) => {
                options.destination = Some(arg::next(&mut self.rest)?);
                options.stores_distance = word == "STOREDIST";
            }
            ("STOREDIST", Dialect::SearchAndStore) => options.stores_distance = true,
            (_, Dialect::Radius { .. }) => return Err(Error::SYNTAX),
            // A centre or a shape may be given again, but not in another way.
            _ => match (word, self.centre, &self.shape) {
                ("BYPOLYGON", None, None | Some(Shape::Polygon(_))) if left >= 2 => {
                    self.polygon()?
                }
                (_, _, Some(Shape::Polygon(_))) => return Err(Error::SYNTAX),
                ("FROMMEMBER", None | Some(Centre::Member(_)), _) => self.member()?,
                ("FROMLONLAT", None | Some(Centre::Position(_)), _) => self.position()?,
                ("BYRADIUS", _, None | Some(Shape::Circle { .. })) => self.circle()?,
                ("BYBOX", _, None | Some(Shape::Rectangle { .. })) => self.rectangle()?,
                _ => return Err(Error::SYNTAX),
            },
        }
        Ok(())
    }

    fn take<const N: usize>(&mut self) -> Result<[&'a [u8]; N]> {
        let (taken, rest) = self.rest.as_slice().split_first_chunk().ok_or(Error::SYNTAX)?;
        self.rest = rest.iter();
        Ok(*taken)
    }

    fn member(&mut self) -> Result<()> {
        let [member] = self.take()?;
        let score = self.set.map_or(Some(0.0), |set| set.score(member));
        let score = score.ok_or(Error::new("ERR could not decode requested zset member"))?;
        self.centre = Some(Centre::Member(Point::from_score(score)));
        Ok(())
    }

    fn position(&mut self) -> Result<()> {
        let [longitude, latitude] = self.take()?;
        self.centre = Some(Centre::Position(Point::parse(longitude, latitude)?));
        Ok(())
    }

    fn circle(&mut self) -> Result<()> {
        let [radius, unit] = self.take()?;
        let radius = parse_float(radius).ok_or(Error::new("ERR need numeric radius"))?;
        if radius < 0.0 {
            return Err(Error::new("ERR radius cannot be negative"));
        }
        self.options.unit = parse_unit(unit)?;
        self.shape = Some(Shape::Circle { radius: radius * self.options.unit });
        Ok(())
    }

    fn rectangle(&mut self) -> Result<()> {
        let [width, height, unit] = self.take()?;
        let width = parse_float(width).ok_or(Error::new("ERR need numeric width"))?;
        let height = parse_float(height).ok_or(Error::new("ERR need numeric height"))?;
        if width < 0.0 || height < 0.0 {
            return Err(Error::new("ERR height or width cannot be negative"));
        }
        self.options.unit = parse_unit(unit)?;
        let [half_width, half_height] = [width, height].map(|it| it * self.options.unit / 2.0);
        self.shape = Some(Shape::Rectangle { half_width, half_height });
        Ok(())
    }

    fn polygon(&mut self) -> Result<()> {
        let [count] = self.take()?;
        let count = parse_int(count).and_then(|count| i32::try_from(count).ok());
        let count = count.ok_or(Error::new("ERR invalid number of vertices"))?;
        if count < 3 || count as usize > self.rest.len() / 2 {
            return Err(Error::new("ERR GEOSEARCH BYPOLYGON must have at least 3 vertices"));
        }
        let corner = |_| self.take().and_then(|[x, y]| Point::parse(x, y));
        self.shape = Some(Shape::Polygon((0..count).map(corner).collect::<Result<_>>()?));
        Ok(())
    }

    fn finish(self, name: &[u8], dialect: Dialect) -> Result<(Area, Options<'a>)> {
        let mut options = self.options;
        if options.destination.is_some() && options.details() > 0 {
            let subject = match dialect {
                Dialect::SearchAndStore => "GEOSEARCHSTORE",
                _ => "STORE option in GEORADIUS",
            };
            return Err(Error::owned(format!(
                "ERR {subject} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )));
        }
        let missing = |choices: &str| {
            Error::quoting(&format!("ERR exactly one of {choices} can be specified for "), name, "")
        };
        let centre = match (self.centre, &self.shape) {
            (Some(Centre::Member(point) | Centre::Position(point)), _) => point,
            (None, Some(Shape::Polygon(corners))) => centroid(corners),
            (None, _) => return Err(missing("FROMMEMBER or FROMLONLAT")),
        };
        let shape = self.shape.ok_or_else(|| missing("BYRADIUS and BYBOX"))?;
        match (options.any, options.count) {
            (true, None) => return Err(Error::new("ERR the ANY argument requires COUNT argument")),
            (false, Some(_)) => _ = options.order.get_or_insert(Order::NearestFirst),
            _ => {}
        }
        Ok((Area { centre, shape }, options))
    }
}
