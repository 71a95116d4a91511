//! Points on the globe, and the grid that turns them into scores.
//!
//! A score interleaves the bits of a point's column and row, so each cell of a coarser grid is one
//! range of scores. The order of floating-point operations here decides the last digit of replies.

use std::ops::Range;

use crate::command::{Error, Result, arg};

/// In metres.
pub(crate) const EARTH_RADIUS: f64 = 6_372_797.560_856;
/// The bits of a column or a row in a score.
pub(crate) const FINEST: u32 = 26;

const LONGITUDE: Axis = Axis(180.0);
/// As far as the Web Mercator projection goes.
const LATITUDE: Axis = Axis(85.051_128_78);
/// What the standard geohash divides.
const FULL_LATITUDE: Axis = Axis(90.0);

/// The degrees from minus this to this.
#[derive(Clone, Copy)]
struct Axis(f64);

impl Axis {
    fn contains(self, degrees: f64) -> bool {
        degrees.abs() <= self.0
    }

    fn index(self, degrees: f64, level: u32) -> u32 {
        ((degrees + self.0) / (2.0 * self.0) * f64::from(1 << level)) as u32
    }

    fn span(self, index: u32, level: u32) -> Range<f64> {
        let edge = |index: f64| index / f64::from(1 << level) * (2.0 * self.0) - self.0;
        edge(index.into())..edge(f64::from(index) + 1.0)
    }

    fn middle(self, index: u32) -> f64 {
        let span = self.span(index, FINEST);
        ((span.start + span.end) / 2.0).clamp(-self.0, self.0)
    }
}

/// In degrees.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    pub(super) fn parse(longitude: &[u8], latitude: &[u8]) -> Result<Self> {
        let longitude = arg::float(longitude)?;
        let latitude = arg::float(latitude)?;
        let point = Self { longitude, latitude };
        if !point.is_on_grid() {
            let text = format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}");
            return Err(Error::owned(text));
        }
        Ok(point)
    }

    pub(crate) fn is_on_grid(self) -> bool {
        LONGITUDE.contains(self.longitude) && LATITUDE.contains(self.latitude)
    }

    /// The middle of the cell that a score names. Any score names one.
    pub(crate) fn from_score(score: f64) -> Self {
        let bits = if score < 0.0 { (score as i64).cast_unsigned() } else { score as u64 };
        Self {
            longitude: LONGITUDE.middle(even_bits(bits >> 1)),
            latitude: LATITUDE.middle(even_bits(bits)),
        }
    }

    pub(super) fn score(self) -> f64 {
        Cell::containing(self, FINEST).number() as f64
    }

    /// The standard geohash. A score has bits for ten characters; the last is always `0`.
    pub(crate) fn geohash(self) -> [u8; 11] {
        const DIGITS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let row = FULL_LATITUDE.index(self.latitude, FINEST);
        let bits = Cell { row, ..Cell::containing(self, FINEST) }.number();
        std::array::from_fn(|index| match index {
            10 => b'0',
            _ => DIGITS[(bits >> (47 - 5 * index)) as usize % 32],
        })
    }

    /// In metres, along a meridian.
    pub(crate) fn distance_north_south(self, other: Self) -> f64 {
        EARTH_RADIUS * (other.latitude.to_radians() - self.latitude.to_radians()).abs()
    }

    /// In metres, by the haversine formula.
    pub(crate) fn distance(self, other: Self) -> f64 {
        let half_sine = |from: f64, to: f64| ((to.to_radians() - from.to_radians()) / 2.0).sin();
        let across = half_sine(self.longitude, other.longitude);
        if across == 0.0 {
            return self.distance_north_south(other);
        }
        let along = half_sine(self.latitude, other.latitude);
        let shrink = self.latitude.to_radians().cos() * other.latitude.to_radians().cos();
        let haversine = along * along + shrink * across * across;
        2.0 * EARTH_RADIUS * haversine.sqrt().min(1.0).asin()
    }
}

/// A cell of the grid that has `2^level` columns and rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Cell {
    column: u32,
    row: u32,
    level: u32,
}

impl Cell {
    pub(crate) fn containing(point: Point, level: u32) -> Self {
        let column = LONGITUDE.index(point.longitude, level);
        Self { column, row: LATITUDE.index(point.latitude, level), level }
    }

    /// The grid wraps around at its edges.
    pub(crate) fn neighbour(self, east: i32, north: i32) -> Self {
        let step = |index: u32, by: i32| match by {
            0 => index,
            _ => index.wrapping_add_signed(by) % (1 << self.level),
        };
        Self { column: step(self.column, east), row: step(self.row, north), ..self }
    }

    pub(crate) fn longitudes(self) -> Range<f64> {
        LONGITUDE.span(self.column, self.level)
    }

    pub(crate) fn latitudes(self) -> Range<f64> {
        LATITUDE.span(self.row, self.level)
    }

    pub(crate) fn scores(self) -> Range<f64> {
        let score = |number: u64| (number << (2 * (FINEST - self.level))) as f64;
        score(self.number())..score(self.number() + 1)
    }

    fn number(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }
}

/// Ones and zeros in turn, `2^index` at a time, with ones lowest.
const fn stripes(index: u32) -> u64 {
    u64::MAX / ((1 << (1 << index)) + 1)
}

/// Puts a zero before each bit.
fn spread(bits: u32) -> u64 {
    (0..5).rev().fold(bits.into(), |bits, index| (bits | bits << (1 << index)) & stripes(index))
}

/// The inverse of [`spread`].
fn even_bits(bits: u64) -> u32 {
    let squeeze = |bits: u64, index: u32| (bits | bits >> (1 << index)) & stripes(index + 1);
    (0..5).fold(bits & stripes(0), squeeze) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_point_comes_back_from_its_score_within_a_metre() {
        let rng = &mut fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let longitude = rng.f64() * 360.0 - 180.0;
            let latitude = rng.f64() * 170.0 - 85.0;
            let point = Point { longitude, latitude };
            assert!(Point::from_score(point.score()).distance(point) < 1.0, "{point:?}");
            assert!(Cell::containing(point, rng.u32(1..=FINEST)).scores().contains(&point.score()));
        }
    }
}
