//! Otmar Ertl's improved estimator, which needs only how many registers have each rank.

use std::f64::consts::LN_2;

use super::{INDEX_BITS, REGISTER_BITS, REGISTERS};

/// The rank of a hash that has no ones.
const TOP_RANK: usize = (u64::BITS - INDEX_BITS) as usize + 1;

pub(crate) fn from_histogram(histogram: &[usize; 1 << REGISTER_BITS]) -> i64 {
    let m = REGISTERS as f64;
    let saturated = m * tau((m - histogram[TOP_RANK] as f64) / m);
    let ranked = histogram[1..TOP_RANK].iter().rfold(saturated, |sum, n| (sum + *n as f64) * 0.5);
    let sum = ranked + m * sigma(histogram[0] as f64 / m);
    (0.5 / LN_2 * m * m / sum).round() as i64
}

/// x + Σ x^(2^k) · 2^(k−1), for k from 1: the correction for empty registers.
fn sigma(x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let terms = std::iter::successors(Some((x * x, 1.0)), |(power, weight)| {
        Some((power * power, weight * 2.0))
    });
    converge(x, terms.map(|(power, weight)| power * weight))
}

/// (1 − x − Σ (1 − x^(2^−k))² · 2^−k) / 3, for k from 1: the correction for saturated registers.
fn tau(x: f64) -> f64 {
    if x == 0.0 {
        return 0.0;
    }
    let terms = std::iter::successors(Some((x.sqrt(), 0.5)), |(root, weight)| {
        Some((root.sqrt(), weight * 0.5))
    });
    converge(1.0 - x, terms.map(|(root, weight)| -(1.0 - root).powi(2) * weight)) / 3.0
}

/// Adds terms until one makes no difference.
fn converge(mut sum: f64, terms: impl Iterator<Item = f64>) -> f64 {
    for term in terms {
        if sum + term == sum {
            break;
        }
        sum += term;
    }
    sum
}
