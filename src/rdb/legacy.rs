//! The packed forms that came before the listpack. They are only read.
//!
//! Each function gives all the elements, or `None` if anything is malformed.

use super::listpack::{END, Element, UNCOUNTED, take_int};

/// In a ziplist or a zipmap, a length that goes on for four more bytes.
const WIDE: u8 = 254;

/// `width: 4 | count: 4 | integer ...`
pub(crate) fn intset(mut rest: &[u8]) -> Option<Vec<Element<'_>>> {
    let width = take_u32(&mut rest)?;
    let count = take_u32(&mut rest)?;
    if !matches!(width, 2 | 4 | 8) || rest.len() != width * count {
        return None;
    }
    (0..count).map(|_| take_int(&mut rest, width).map(Element::Int)).collect()
}

/// `total bytes: 4 | last element's offset: 4 | count: 2 | element ... | 0xFF`
pub(super) fn ziplist(ziplist: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut rest = ziplist;
    let total = take_u32(&mut rest)?;
    let _last = take_u32(&mut rest)?;
    let count = take_int(&mut rest, 2)? as u16;
    let mut elements = Vec::new();
    while rest != [END] {
        let _previous_len = take_length(&mut rest)?;
        elements.push(ziplist_element(&mut rest)?);
    }
    let counted = count == UNCOUNTED || usize::from(count) == elements.len();
    (total == ziplist.len() && counted).then_some(elements)
}

fn ziplist_element<'a>(rest: &mut &'a [u8]) -> Option<Element<'a>> {
    let tag = *rest.split_off_first()?;
    let len = match tag {
        ..0x40 => usize::from(tag),
        0x40..0x80 => usize::from(tag & 63) << 8 | usize::from(*rest.split_off_first()?),
        0x80..0xC0 => (take_u32(rest)? as u32).swap_bytes() as usize,
        0xF1..=0xFD => return Some(Element::Int((tag - 0xF1).into())),
        _ => {
            let widths = [(0xFE, 1), (0xC0, 2), (0xF0, 3), (0xD0, 4), (0xE0, 8)];
            let (_, width) = widths.into_iter().find(|(known, _)| *known == tag)?;
            return take_int(rest, width).map(Element::Int);
        }
    };
    rest.split_off(..len).map(Element::Bytes)
}

/// `count: 1 | (length | field | length | padding: 1 | value | padding) ... | 0xFF`
pub(crate) fn zipmap(zipmap: &[u8]) -> Option<Vec<Element<'_>>> {
    let (&count, mut rest) = zipmap.split_first()?;
    let mut elements = Vec::new();
    while rest != [END] {
        let len = take_length(&mut rest)?;
        elements.push(Element::Bytes(rest.split_off(..len)?));
        let len = take_length(&mut rest)?;
        let padding = *rest.split_off_first()?;
        elements.push(Element::Bytes(rest.split_off(..len)?));
        rest.split_off(..usize::from(padding))?;
    }
    (count >= WIDE || usize::from(count) * 2 == elements.len()).then_some(elements)
}

fn take_length(rest: &mut &[u8]) -> Option<usize> {
    match *rest.split_off_first()? {
        END => None,
        WIDE => take_u32(rest),
        len => Some(len.into()),
    }
}

fn take_u32(rest: &mut &[u8]) -> Option<usize> {
    take_int(rest, 4).map(|number| number as u32 as usize)
}
