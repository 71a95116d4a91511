//! The area of a search: which points are in it, and which cells must be read to find them.

use std::ops::Range;

use smallvec::SmallVec;

use super::grid::{Cell, EARTH_RADIUS, FINEST, Point};

/// In metres.
const HALF_EQUATOR: f64 = 20_037_726.37;

/// A cell and those around it, as steps east and north. Unsorted results come in this order.
const NEIGHBOURHOOD: [(i32, i32); 9] =
    [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

/// Lengths are in metres.
pub(super) enum Shape {
    Circle { radius: f64 },
    Rectangle { half_width: f64, half_height: f64 },
    Polygon(Vec<Point>),
}

pub(crate) struct Area {
    /// Where distances are measured from.
    pub centre: Point,
    pub shape: Shape,
}

/// A box in degrees around an area, and how many metres the area reaches from its centre.
struct Extent {
    longitudes: Range<f64>,
    latitudes: Range<f64>,
    reach: f64,
}

impl Area {
    /// The point's distance from the centre, if it is in the area.
    pub(crate) fn distance_within(&self, point: Point) -> Option<f64> {
        let inside = match &self.shape {
            Shape::Circle { radius } => {
                return Some(self.centre.distance(point)).filter(|distance| distance <= radius);
            }
            Shape::Rectangle { half_width, half_height } => {
                let abreast = Point { longitude: self.centre.longitude, ..point };
                point.distance_north_south(self.centre) <= *half_height
                    && point.distance(abreast) <= *half_width
            }
            Shape::Polygon(corners) => encloses(corners, point),
        };
        inside.then(|| self.centre.distance(point))
    }

    /// Up to nine different cells that cover the area.
    pub(crate) fn cells(&self) -> SmallVec<[Cell; 9]> {
        // A polygon's centre can be nearer to a pole than any place. Valkey finds nothing then,
        // and so must its replica.
        if !self.centre.is_on_grid() {
            return SmallVec::new();
        }
        let Extent { longitudes, latitudes, reach } = self.extent();
        let mut level = level_for(reach, self.centre.latitude);
        let mut middle = Cell::containing(self.centre, level);
        let falls_short = middle.neighbour(0, 1).latitudes().end < latitudes.end
            || middle.neighbour(0, -1).latitudes().start > latitudes.start
            || middle.neighbour(1, 0).longitudes().end < longitudes.end
            || middle.neighbour(-1, 0).longitudes().start > longitudes.start;
        if falls_short && level > 1 {
            level -= 1;
            middle = Cell::containing(self.centre, level);
        }
        let is_needed = |step: i32, cell: Range<f64>, area: &Range<f64>| match step {
            -1 if level > 1 => cell.start >= area.start,
            1 if level > 1 => cell.end <= area.end,
            _ => true,
        };
        let mut cells = SmallVec::new();
        for (east, north) in NEIGHBOURHOOD {
            let cell = middle.neighbour(east, north);
            if is_needed(east, middle.longitudes(), &longitudes)
                && is_needed(north, middle.latitudes(), &latitudes)
                && !cells.contains(&cell)
            {
                cells.push(cell);
            }
        }
        cells
    }

    fn extent(&self) -> Extent {
        let Point { longitude, latitude } = self.centre;
        let (half_width, half_height, reach) = match self.shape {
            Shape::Circle { radius } => (radius, radius, radius),
            Shape::Rectangle { half_width, half_height } => {
                (half_width, half_height, half_width.hypot(half_height))
            }
            Shape::Polygon(ref corners) => return polygon_extent(corners, self.centre),
        };
        let up = (half_height / EARTH_RADIUS).to_degrees();
        // A metre is the most degrees on the side that is nearer to a pole.
        let aside = half_width / EARTH_RADIUS / (latitude.abs() + up).to_radians().cos();
        Extent {
            longitudes: longitude - aside.to_degrees()..longitude + aside.to_degrees(),
            latitudes: latitude - up..latitude + up,
            reach,
        }
    }
}

/// The finest grid whose cells are comfortably wider than `reach`.
fn level_for(reach: f64, latitude: f64) -> u32 {
    let doubled = std::iter::successors(Some(reach), |reach| Some(reach * 2.0));
    let doublings = doubled.take(64).take_while(|&reach| reach < HALF_EQUATOR).count() as u32;
    // Cells narrow towards the poles.
    let margin = 1 + u32::from(latitude.abs() > 66.0) + u32::from(latitude.abs() > 80.0);
    doublings.saturating_sub(margin).clamp(1, FINEST)
}

fn polygon_extent(corners: &[Point], centre: Point) -> Extent {
    let span = |degrees: fn(&Point) -> f64| {
        let all = || corners.iter().map(degrees);
        all().fold(f64::INFINITY, f64::min)..all().fold(f64::NEG_INFINITY, f64::max)
    };
    let longitudes = span(|it| it.longitude);
    let latitudes = span(|it| it.latitude);
    let mut reach = 0f64;
    for longitude in [longitudes.start, longitudes.end] {
        for latitude in [latitudes.start, latitudes.end] {
            reach = reach.max(centre.distance(Point { longitude, latitude }));
        }
    }
    Extent { longitudes, latitudes, reach }
}

/// The point above the mean of the corners' places in space.
pub(crate) fn centroid(corners: &[Point]) -> Point {
    let mean = |coordinate: fn(f64, f64) -> f64| {
        let each = |it: &Point| coordinate(it.longitude.to_radians(), it.latitude.to_radians());
        corners.iter().map(each).sum::<f64>() / corners.len() as f64
    };
    let x = mean(|longitude, latitude| latitude.cos() * longitude.cos());
    let y = mean(|longitude, latitude| latitude.cos() * longitude.sin());
    let z = mean(|_, latitude| latitude.sin());
    Point { longitude: y.atan2(x).to_degrees(), latitude: z.atan2(x.hypot(y)).to_degrees() }
}

/// Whether a ray to the east crosses an odd number of sides, which are straight in degrees.
fn encloses(corners: &[Point], point: Point) -> bool {
    let sides = corners.iter().cycle().skip(1).zip(corners);
    let crossed = sides.filter(|(from, to)| {
        let run = to.longitude - from.longitude;
        let rise = to.latitude - from.latitude;
        (from.latitude > point.latitude) != (to.latitude > point.latitude)
            && point.longitude < run * (point.latitude - from.latitude) / rise + from.longitude
    });
    crossed.count() % 2 == 1
}
