//! How small hashes and sets store an element: a natural number in binary, anything else as it is.
//!
//! A stored element whose first byte is under `0x80` is its own text. After `0xFF` comes a text
//! that starts with a higher byte. Any other first byte gives a number's remainder by 127, and the
//! bytes after it the quotient. Each text has one stored form, so lookups compare stored forms.

use std::ops::Deref;

use smallvec::SmallVec;

use crate::resp::parse_int;

const FIRST_NUMBER: u8 = 0x80;
const ESCAPE: u8 = 0xFF;
const RADIX: u64 = (ESCAPE - FIRST_NUMBER) as u64;

/// An element of a collection: borrowed from it, or spelt out on the stack.
#[derive(Clone, Debug)]
pub enum Text<'a> {
    Borrowed(&'a [u8]),
    Built(SmallVec<[u8; 24]>),
}

impl<'a> Text<'a> {
    pub(crate) fn from_int(number: impl itoa::Integer) -> Self {
        Self::Built(SmallVec::from_slice(itoa::Buffer::new().format(number).as_bytes()))
    }

    pub fn into_owned(self) -> Text<'static> {
        match self {
            Self::Borrowed(bytes) => Text::Built(SmallVec::from_slice(bytes)),
            Self::Built(bytes) => Text::Built(bytes),
        }
    }

    #[inline]
    pub(super) fn encode(text: &'a [u8]) -> Self {
        match text.first() {
            Some(FIRST_NUMBER..) => {
                let mut escaped = SmallVec::from_slice(&[ESCAPE]);
                escaped.extend_from_slice(text);
                Self::Built(escaped)
            }
            Some(b'1'..=b'9') if text.len() > 1 => {
                parse_int(text).map_or(Self::Borrowed(text), |it| Self::encode_number(it as u64))
            }
            _ => Self::Borrowed(text),
        }
    }

    #[inline]
    pub(super) fn decode(stored: &'a [u8]) -> Self {
        match stored {
            [ESCAPE, text @ ..] => Self::Borrowed(text),
            [first @ FIRST_NUMBER..=u8::MAX, rest @ ..] => {
                let quotient = rest.iter().rfold(0, |high, &byte| high << 8 | u64::from(byte));
                Self::from_int(quotient * RADIX + u64::from(first - FIRST_NUMBER))
            }
            text => Self::Borrowed(text),
        }
    }

    fn encode_number(number: u64) -> Self {
        let quotient = number / RADIX;
        let mut stored = SmallVec::from_slice(&[FIRST_NUMBER + (number % RADIX) as u8]);
        stored.extend_from_slice(
            &quotient.to_le_bytes()[..8 - quotient.leading_zeros() as usize / 8],
        );
        Self::Built(stored)
    }
}

impl Deref for Text<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Borrowed(bytes) => bytes,
            Self::Built(bytes) => bytes,
        }
    }
}

impl AsRef<[u8]> for Text<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    /// One of `variety` texts, among which are numbers of every width, near-numbers and binary.
    pub(crate) fn random_text(rng: &mut fastrand::Rng, variety: u64) -> Vec<u8> {
        let rng = &mut fastrand::Rng::with_seed(rng.u64(..variety));
        let number = rng.i64(..) >> rng.u32(..64);
        match rng.u32(..5) {
            0 => (0..rng.usize(..4)).map(|_| rng.u8(..)).collect(),
            1 => format!("0{number}").into(),
            _ => number.to_string().into(),
        }
    }

    #[test]
    fn every_text_comes_back() {
        let rng = &mut fastrand::Rng::with_seed(1);
        let edges = ["", "126", "127", "9223372036854775807", "9223372036854775808"].map(Vec::from);
        for text in (0..20_000).map(|_| random_text(rng, u64::MAX)).chain(edges) {
            assert_eq!(*Text::decode(&Text::encode(&text)), text);
        }
    }

    #[test]
    fn numbers_take_less_room_than_their_digits() {
        for (text, size) in [("126", 1), ("32000", 2), ("1797628855954", 6)] {
            assert_eq!(Text::encode(text.as_bytes()).len(), size);
        }
    }
}
