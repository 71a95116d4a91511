//! A score in as few bytes as its decimal form needs.
//!
//! The first byte is a small whole score itself, or an infinity, or announces the eight bytes of a
//! float, or gives the width and the decimal places of a fixed-point number that follows.

use smallvec::SmallVec;

const FIXED_POINT: u8 = 0x80;
const NEGATIVE_INFINITY: u8 = 0xFD;
const INFINITY: u8 = 0xFE;
const FLOAT: u8 = 0xFF;

/// By number of decimal places.
const SCALES: [f64; 10] = [1.0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9];
/// Under this, a fixed-point number takes at most seven bytes.
const MAX_FIXED: f64 = (1u64 << 55) as f64;

/// Room for a score and a member of a usual length.
pub(super) type Buffer = SmallVec<[u8; 80]>;

pub(super) fn encode(score: f64) -> Buffer {
    if score.is_infinite() {
        return Buffer::from_slice(&[if score > 0.0 { INFINITY } else { NEGATIVE_INFINITY }]);
    }
    let mut encoded = Buffer::new();
    match fixed_point(score) {
        Some((whole @ 0..0x80, 0)) => encoded.push(whole as u8),
        Some((number, places)) => {
            let sign_bits = (number ^ (number >> 63)).leading_zeros() as usize;
            let width = (65 - sign_bits).div_ceil(8);
            encoded.push(FIXED_POINT | places << 3 | width as u8);
            encoded.extend_from_slice(&number.to_le_bytes()[..width]);
        }
        None => {
            encoded.push(FLOAT);
            encoded.extend_from_slice(&score.to_le_bytes());
        }
    }
    encoded
}

/// The number and the decimal places that give back exactly `score`.
fn fixed_point(score: f64) -> Option<(i64, u8)> {
    let scaled = SCALES.iter().map(|scale| (score * scale, scale)).zip(0..);
    scaled.take_while(|((scaled, _), _)| scaled.abs() < MAX_FIXED).find_map(
        |((scaled, scale), places)| {
            let number = (scaled + 0.25f64.copysign(scaled)) as i64;
            ((number as f64 / scale).to_bits() == score.to_bits()).then_some((number, places))
        },
    )
}

/// What follows the score that `item` starts with.
#[inline]
pub(super) fn skip(item: &[u8]) -> &[u8] {
    match item[0] {
        ..FIXED_POINT | NEGATIVE_INFINITY | INFINITY => &item[1..],
        FLOAT => &item[9..],
        header => &item[1 + usize::from(header & 7)..],
    }
}

/// The score that `item` starts with.
#[inline]
pub(super) fn decode(item: &[u8]) -> f64 {
    match item[0] {
        whole @ ..FIXED_POINT => whole.into(),
        NEGATIVE_INFINITY => f64::NEG_INFINITY,
        INFINITY => f64::INFINITY,
        FLOAT => f64::from_le_bytes(*item[1..].first_chunk().expect("a float follows")),
        header => {
            let bytes = &item[1..=usize::from(header & 7)];
            let sign = i64::from(bytes[bytes.len() - 1].cast_signed()) >> 8;
            let number = bytes.iter().rfold(sign, |high, &byte| high << 8 | i64::from(byte));
            match usize::from((header & !FIXED_POINT) >> 3) {
                0 => number as f64,
                places => number as f64 / SCALES[places],
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_score_comes_back_bit_for_bit() {
        let rng = &mut fastrand::Rng::with_seed(1);
        let edges = [0.0, -0.0, 127.0, 128.0, MAX_FIXED, -MAX_FIXED, f64::INFINITY, -f64::INFINITY];
        let random = (0..50_000).map(|_| match rng.u32(..4) {
            0 => f64::from_bits(rng.u64(..)),
            _ => (rng.i64(..) >> rng.u32(..64)) as f64 / 10f64.powi(rng.i32(0..12)),
        });
        for score in random.chain(edges).filter(|score| !score.is_nan()) {
            let encoded = encode(score);
            assert_eq!(decode(&encoded).to_bits(), score.to_bits(), "{score}");
            assert!(skip(&encoded).is_empty(), "{score}");
        }
    }

    #[test]
    fn short_decimals_are_short() {
        for (score, size) in [(100.0, 1), (-1.0, 2), (0.1, 2), (19.99, 3), (1797628855954.0, 7)] {
            assert_eq!(encode(score).len(), size, "{score}");
        }
    }
}
