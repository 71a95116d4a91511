//! Listpacks: the byte strings in which Redis keeps small collections and a stream's entries.
//!
//! ```text
//! listpack:  total bytes: 4 | elements: 2 | element ... | 0xFF
//! element:   tag and data | the length of those, to be read backwards
//! ```

use super::Dialect;
use crate::resp::parse_int;

const HEADER: usize = 6;
pub(super) const END: u8 = 0xFF;
/// The count of a listpack with too many elements to count.
pub(super) const UNCOUNTED: u16 = u16::MAX;

/// Text that spells an integer is stored as that integer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Element<'a> {
    Int(i64),
    Bytes(&'a [u8]),
}

impl<'a> Element<'a> {
    pub fn int(self) -> Option<i64> {
        match self {
            Self::Int(number) => Some(number),
            Self::Bytes(text) => parse_int(text),
        }
    }

    /// The element as text, spelt in `digits` if it is a number.
    pub fn text<'s>(self, digits: &'s mut itoa::Buffer) -> &'s [u8]
    where
        'a: 's,
    {
        match self {
            Self::Int(number) => digits.format(number).as_bytes(),
            Self::Bytes(text) => text,
        }
    }
}

/// The elements of a listpack, or `None` if anything in it is malformed.
pub fn parse(listpack: &[u8]) -> Option<Vec<Element<'_>>> {
    let (&[a, b, c, d, low, high], mut rest) = listpack.split_first_chunk::<HEADER>()?;
    let count = u16::from_le_bytes([low, high]);
    let mut elements = Vec::with_capacity(usize::from(count).min(rest.len() / 2));
    while rest != [END] {
        let before = rest.len();
        elements.push(element(&mut rest)?);
        rest.split_off(..bare_trailer_len(before - rest.len()) + usize::from(*rest.first()? == 0))?;
    }
    let whole = u32::from_le_bytes([a, b, c, d]) as usize == listpack.len();
    (whole && (count == UNCOUNTED || usize::from(count) == elements.len())).then_some(elements)
}

fn element<'a>(rest: &mut &'a [u8]) -> Option<Element<'a>> {
    let tag = *rest.split_off_first()?;
    let len = match tag {
        ..0x80 => return Some(Element::Int(tag.into())),
        0x80..0xC0 => usize::from(tag & 63),
        0xC0..0xE0 => {
            let bits = i16::from_be_bytes([tag, *rest.split_off_first()?]);
            return Some(Element::Int((bits << 3 >> 3).into()));
        }
        0xE0..0xF0 => usize::from(tag & 15) << 8 | usize::from(*rest.split_off_first()?),
        0xF0 => take_int(rest, 4)? as u32 as usize,
        0xF1..=0xF3 => return take_int(rest, usize::from(tag - 0xEF)).map(Element::Int),
        0xF4 => return take_int(rest, 8).map(Element::Int),
        _ => return None,
    };
    rest.split_off(..len).map(Element::Bytes)
}

/// A signed little-endian integer of 1 to 8 bytes.
pub(super) fn take_int(rest: &mut &[u8], width: usize) -> Option<i64> {
    let mut word = [0; 8];
    word[8 - width..].copy_from_slice(rest.split_off(..width)?);
    Some(i64::from_le_bytes(word) >> (64 - 8 * width))
}

/// A trailer has seven bits a byte. Where all its bits are set, Redis widens it by a leading zero and
/// Valkey 9.1 does not. Neither reads the other's form.
fn bare_trailer_len(element_len: usize) -> usize {
    element_len.ilog2() as usize / 7 + 1
}

#[derive(Debug)]
pub struct Builder {
    bytes: Vec<u8>,
    count: u16,
    dialect: Dialect,
}

impl Default for Builder {
    fn default() -> Self {
        Self::new(Dialect::Redis)
    }
}

impl Builder {
    pub fn new(dialect: Dialect) -> Self {
        Self { bytes: vec![0; HEADER], count: 0, dialect }
    }

    /// The bytes so far. A listpack holds under 4 GB.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn push(&mut self, text: &[u8]) {
        match (parse_int(text), text.len()) {
            (Some(number), _) => self.push_int(number),
            (_, len @ ..64) => self.append(&[0x80 | len as u8], text),
            (_, len @ ..4096) => self.append(&(0xE000 | len as u16).to_be_bytes(), text),
            (_, len) => {
                let [a, b, c, d] = (len as u32).to_le_bytes();
                self.append(&[0xF0, a, b, c, d], text);
            }
        }
    }

    pub(crate) fn push_int(&mut self, number: i64) {
        let bytes = number.to_le_bytes();
        let fits = |bits: u32| matches!(number >> (bits - 1), 0 | -1);
        match number {
            0..128 => self.append(&[], &bytes[..1]),
            _ if fits(13) => self.append(&[0xC0 | bytes[1] & 31], &bytes[..1]),
            _ if fits(16) => self.append(&[0xF1], &bytes[..2]),
            _ if fits(24) => self.append(&[0xF2], &bytes[..3]),
            _ if fits(32) => self.append(&[0xF3], &bytes[..4]),
            _ => self.append(&[0xF4], &bytes),
        }
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.bytes.push(END);
        let total = self.bytes.len() as u32;
        self.bytes[..4].copy_from_slice(&total.to_le_bytes());
        self.bytes[4..HEADER].copy_from_slice(&self.count.to_le_bytes());
        self.bytes
    }

    fn append(&mut self, tag: &[u8], data: &[u8]) {
        self.bytes.extend_from_slice(tag);
        self.bytes.extend_from_slice(data);
        let len = tag.len() + data.len();
        let groups =
            bare_trailer_len(len + usize::from(len >= 128 && self.dialect == Dialect::Redis));
        for group in (0..groups).rev() {
            let more = if group + 1 < groups { 0x80 } else { 0 };
            self.bytes.push((len >> (7 * group)) as u8 & 127 | more);
        }
        self.count = self.count.saturating_add(1);
    }
}

#[test]
fn every_width_of_element_comes_back() {
    let edges = (0..63).flat_map(|bit| [(1 << bit) - 1, 1 << bit, -(1 << bit), -(1 << bit) - 1]);
    let text = vec![b'x'; 20_000];
    let texts =
        [0, 63, 64, 125, 126, 4095, 4096, 16_377, 16_378].map(|len| Element::Bytes(&text[..len]));
    let elements: Vec<_> = edges.map(Element::Int).chain(texts).collect();
    for dialect in [Dialect::Redis, Dialect::Valkey] {
        let mut builder = Builder::new(dialect);
        for element in elements.iter() {
            builder.push(element.text(&mut itoa::Buffer::new()));
        }
        let listpack = builder.finish();
        assert_eq!(parse(&listpack).as_ref(), Some(&elements));
        assert_eq!(parse(&listpack[..listpack.len() - 1]), None);
    }
}
