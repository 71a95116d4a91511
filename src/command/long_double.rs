//! The x87's 80-bit floating point, in which Redis computes `INCRBYFLOAT` and `HINCRBYFLOAT`.
//!
//! A double would print `0.1 + 0.2` as `0.30000000000000004`, where Redis prints `0.3`. Reading,
//! adding and printing are each exact in integers, then rounded once, ties to even.

use std::fmt;

use smallvec::SmallVec;

/// Redis refuses longer text.
const MAX_TEXT: usize = 5 * 1024 - 1;
/// The weight of the smallest subnormal number's only bit.
const MIN_EXPONENT: i64 = -16445;
/// The weight of the greatest number's lowest bit.
const MAX_EXPONENT: i64 = 16320;
/// Beyond this many decimal places before or after the point, every number is out of range.
const MAX_DECIMAL_PLACES: i64 = 5000;
const PRINTED_DECIMALS: usize = 17;

/// `mantissa * 2^exponent`. The mantissa's top bit is set, unless it is zero. Never NaN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LongDouble {
    negative: bool,
    mantissa: u64,
    exponent: i64,
}

impl LongDouble {
    pub(crate) const ZERO: Self = Self { negative: false, mantissa: 0, exponent: 0 };
    const INFINITY: Self = Self { negative: false, mantissa: 1 << 63, exponent: MAX_EXPONENT + 1 };

    /// Reads what C's `strtold` reads, but no NaN, and nothing that overflows or underflows.
    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        let (negative, text) = split_sign(Some(text).filter(|it| it.len() <= MAX_TEXT)?);
        if text.eq_ignore_ascii_case(b"inf") || text.eq_ignore_ascii_case(b"infinity") {
            return Some(Self { negative, ..Self::INFINITY });
        }
        let (radix, marker, text) = match text {
            [b'0', b'x' | b'X', rest @ ..] => (16, b'p', rest),
            _ => (10, b'e', text),
        };
        let mut parts = text.splitn(2, |byte| byte.to_ascii_lowercase() == marker);
        let (digits, decimals) = read_digits(parts.next()?, radix)?;
        let exponent = parts.next().map_or(Some(0), read_exponent)?;
        if digits.is_zero() {
            return Some(Self::ZERO);
        }
        let value = match radix {
            16 => Self::nearest(digits, exponent - 4 * decimals),
            _ => Self::from_decimal(digits, exponent - decimals)?,
        };
        (value.mantissa != 0 && value.is_finite()).then_some(Self { negative, ..value })
    }

    pub(crate) fn is_finite(self) -> bool {
        self.exponent <= MAX_EXPONENT
    }

    /// The sum, if it is finite.
    pub(crate) fn checked_add(self, other: Self) -> Option<Self> {
        const GUARD_BITS: i64 = 62;
        let magnitude = |it: Self| (it.mantissa != 0, it.exponent, it.mantissa);
        let (big, small) =
            if magnitude(self) >= magnitude(other) { (self, other) } else { (other, self) };
        if small.mantissa == 0 || !big.is_finite() {
            return big.is_finite().then_some(big);
        }
        let widen = |it: Self| u128::from(it.mantissa) << GUARD_BITS;
        let gap = (big.exponent - small.exponent).min(127) as u32;
        // What is shifted out only has to be told from nothing.
        let aligned = widen(small) >> gap | u128::from(widen(small).trailing_zeros() < gap);
        let sum = if big.negative == small.negative {
            widen(big) + aligned
        } else {
            widen(big) - aligned
        };
        let sum = Self::nearest(Natural::from(sum), big.exponent - GUARD_BITS);
        sum.is_finite().then_some(Self { negative: big.negative, ..sum })
    }

    /// `digits * 10^exponent`, unless that is far out of range.
    fn from_decimal(mut digits: Natural, exponent: i64) -> Option<Self> {
        if (digits.bits() * 3 / 10 + exponent).abs() > MAX_DECIMAL_PLACES {
            return None;
        }
        if exponent >= 0 {
            digits.multiply_by_ten_to(exponent as u32);
            return Some(Self::nearest(digits, 0));
        }
        // Enough bits that the quotient's lowest, which stands for any remainder, is a guard bit.
        let shift = 68 - 4 * exponent;
        digits.shift_left(shift as usize);
        let inexact =
            powers_of_ten(-exponent as u32).fold(0, |any, it| any | digits.divide(it)) != 0;
        digits.multiply_add(2, inexact.into());
        Some(Self::nearest(digits, -shift - 1))
    }

    /// The closest to `value * 2^exponent`.
    fn nearest(mut value: Natural, exponent: i64) -> Self {
        let excess = (value.bits() - 64).max(MIN_EXPONENT - exponent).max(0);
        value.shift_right_rounding(excess as usize);
        // Rounding up may have carried into a 65th bit, with only zeros below.
        let wide = value.0.iter().rev().fold(0, |high, &limb| high << 32 | u128::from(limb));
        if wide == 0 {
            return Self::ZERO;
        }
        let zeros = wide.leading_zeros();
        let exponent = exponent + excess + 64 - i64::from(zeros);
        Self { negative: false, mantissa: (wide << zeros >> 64) as u64, exponent }
    }
}

/// C's `%.17Lf`, without trailing zeros and without the sign of a zero.
impl fmt::Display for LongDouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.negative { "-" } else { "" };
        if !self.is_finite() {
            return write!(f, "{sign}inf");
        }
        let mut scaled = Natural::from(u128::from(self.mantissa));
        scaled.multiply_by_ten_to(PRINTED_DECIMALS as u32);
        scaled.shift_left(self.exponent.max(0) as usize);
        scaled.shift_right_rounding((-self.exponent).max(0) as usize);
        if scaled.is_zero() {
            return f.write_str("0");
        }
        let digits = format!("{:0>width$}", scaled.into_decimal(), width = PRINTED_DECIMALS + 1);
        let (whole, fraction) = digits.split_at(digits.len() - PRINTED_DECIMALS);
        match fraction.trim_end_matches('0') {
            "" => write!(f, "{sign}{whole}"),
            fraction => write!(f, "{sign}{whole}.{fraction}"),
        }
    }
}

fn split_sign(text: &[u8]) -> (bool, &[u8]) {
    match text {
        [sign @ (b'-' | b'+'), rest @ ..] => (*sign == b'-', rest),
        _ => (false, text),
    }
}

/// All the digits as one number, and how many of them follow the point.
fn read_digits(text: &[u8], radix: u32) -> Option<(Natural, i64)> {
    let mut parts = text.splitn(2, |&byte| byte == b'.');
    let whole = parts.next()?;
    let fraction = parts.next().unwrap_or_default();
    let mut number = Natural::default();
    for &digit in whole.iter().chain(fraction) {
        number.multiply_add(radix, char::from(digit).to_digit(radix)?);
    }
    (whole.len() + fraction.len() > 0).then_some((number, fraction.len() as i64))
}

/// Stops growing far outside the range of any number.
fn read_exponent(text: &[u8]) -> Option<i64> {
    let (negative, digits) = split_sign(text);
    let size = digits.iter().try_fold(0, |size, &digit| {
        Some((size * 10 + i64::from(char::from(digit).to_digit(10)?)).min(1_000_000))
    })?;
    (!digits.is_empty()).then_some(if negative { -size } else { size })
}

/// Factors of `10^exponent` that each fit in a limb.
fn powers_of_ten(exponent: u32) -> impl Iterator<Item = u32> {
    (0..exponent / 9).map(|_| 1_000_000_000).chain([10u32.pow(exponent % 9)])
}

/// A whole number of any size: limbs from the lowest, with no zero at the top.
#[derive(Debug, Default)]
struct Natural(SmallVec<[u32; 12]>);

impl From<u128> for Natural {
    fn from(value: u128) -> Self {
        let limbs = (0..4).map(|limb| value >> (32 * limb)).take_while(|rest| *rest != 0);
        Self(limbs.map(|rest| rest as u32).collect())
    }
}

impl Natural {
    fn is_zero(&self) -> bool {
        self.0.is_empty()
    }

    fn bits(&self) -> i64 {
        self.0.last().map_or(0, |top| self.0.len() as i64 * 32 - i64::from(top.leading_zeros()))
    }

    fn multiply_add(&mut self, factor: u32, addend: u32) {
        let mut carry = u64::from(addend);
        for limb in &mut self.0 {
            carry += u64::from(*limb) * u64::from(factor);
            *limb = carry as u32;
            carry >>= 32;
        }
        if carry > 0 {
            self.0.push(carry as u32);
        }
    }

    fn multiply_by_ten_to(&mut self, exponent: u32) {
        for factor in powers_of_ten(exponent) {
            self.multiply_add(factor, 0);
        }
    }

    /// Returns the remainder.
    fn divide(&mut self, divisor: u32) -> u32 {
        let mut remainder = 0;
        for limb in self.0.iter_mut().rev() {
            let part = remainder << 32 | u64::from(*limb);
            *limb = (part / u64::from(divisor)) as u32;
            remainder = part % u64::from(divisor);
        }
        if self.0.last() == Some(&0) {
            self.0.pop();
        }
        remainder as u32
    }

    fn shift_left(&mut self, bits: usize) {
        if !self.is_zero() {
            self.multiply_add(1 << (bits % 32), 0);
            self.0.insert_many(0, std::iter::repeat_n(0, bits / 32));
        }
    }

    /// Ties go to the even neighbour.
    fn shift_right_rounding(&mut self, bits: usize) {
        let Some(below_half) = bits.checked_sub(1) else { return };
        let limbs = (below_half / 32).min(self.0.len());
        let low = self.0.drain(..limbs).fold(0, |any, limb| any | limb);
        let beyond_half = low | self.divide(1 << (below_half % 32)) != 0;
        let half = self.divide(2) == 1;
        let odd = self.0.first().is_some_and(|limb| limb & 1 == 1);
        self.multiply_add(1, (half && (beyond_half || odd)).into());
    }

    fn into_decimal(mut self) -> String {
        let mut reversed = Vec::new();
        while !self.is_zero() {
            let group = self.divide(1_000_000_000);
            reversed.extend((0..9).map(|place| b'0' + (group / 10u32.pow(place) % 10) as u8));
        }
        reversed.into_iter().rev().map(char::from).skip_while(|digit| *digit == '0').collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(a: &str, b: &str) -> Option<String> {
        let [a, b] = [a, b].map(|text| LongDouble::parse(text.as_bytes()).unwrap());
        a.checked_add(b).map(|sum| sum.to_string())
    }

    #[test]
    fn sums_have_64_bits_of_precision() {
        for (a, b, expected) in [
            ("0.1", "0.2", "0.3"),
            ("5.0e3", "-.5", "4999.5"),
            ("18446744073709551614", "1", "18446744073709551615"),
            ("18446744073709551616", "1", "18446744073709551616"),
            ("18446744073709551618", "1", "18446744073709551620"),
            ("0x1.8p3", "+1.", "13"),
            ("-1e-30", "0", "0"),
            ("7", "-7", "0"),
        ] {
            assert_eq!(sum(a, b).as_deref(), Some(expected), "{a} + {b}");
        }
        assert_eq!(sum("1e4932", "1e4932"), None);
        assert_eq!(sum("-inf", "Infinity"), None);
    }

    #[test]
    fn text_that_is_no_number_in_range_is_refused() {
        for text in [
            "",
            ".",
            "e5",
            "1e",
            "0x",
            " 1",
            "1 ",
            "nan",
            "1.2.3",
            "2e4932",
            "1e-4960",
            "1e99999999999999999999",
        ] {
            assert_eq!(LongDouble::parse(text.as_bytes()), None, "{text:?}");
        }
    }
}
