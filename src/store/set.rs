//! The set type.

use std::cmp::Ordering;

use super::defrag::{Parts, Visitor};
use super::packed::{self, Offset};
use super::{Compact, Form, Map, Packed, Text};
use crate::config::Settings;
use crate::resp::parse_int;

/// While small, a set is a sequence of members as [`Text`] encodes them, or else [`Integers`].
#[derive(Clone, Debug, Default)]
pub struct Set(Compact<Map<()>>);

impl Parts for Set {
    fn visit_part(&mut self, part: usize, visitor: &mut Visitor) -> Option<usize> {
        self.0.visit_part(part, visitor)
    }
}

impl Set {
    pub fn len(&self) -> usize {
        match self.0.form() {
            Form::Small(packed) => Integers::of(packed).map_or(packed.len(), Integers::len),
            Form::Large(map) => map.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(crate) fn is_small(&self) -> bool {
        matches!(self.0.form(), Form::Small(_))
    }

    pub(crate) fn encoding(&self) -> &'static str {
        match self.0.form() {
            Form::Small(packed) if Integers::of(packed).is_some() => "intset",
            Form::Small(_) => "listpack",
            Form::Large(_) => "hashtable",
        }
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        match self.0.form() {
            Form::Small(packed) => packed.heap_bytes(),
            Form::Large(map) => size_of_val(map) + map.heap_bytes(),
        }
    }

    #[inline]
    pub fn contains(&self, member: &[u8]) -> bool {
        match self.0.form() {
            Form::Small(packed) => match Integers::of(packed) {
                Some(integers) => parse_int(member).is_some_and(|it| integers.search(it).is_ok()),
                None => find(packed, &Text::encode(member)).is_some(),
            },
            Form::Large(map) => map.get(member).is_some(),
        }
    }

    /// Returns whether the member is new.
    #[inline]
    pub fn insert(&mut self, member: &[u8], settings: &Settings) -> bool {
        if let Form::Small(packed) = self.0.form_mut()
            && let Some(is_new) = insert_small(packed, member, settings)
        {
            return is_new;
        }
        let map = self.0.enlarge(|packed| {
            let mut map = Map::default();
            for member in small_members(packed) {
                _ = map.insert(&member, ());
            }
            map
        });
        map.insert(member, ()).is_none()
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        let packed = match self.0.form_mut() {
            Form::Small(packed) => packed,
            Form::Large(map) => return map.remove(member).is_some(),
        };
        let Some(integers) = Integers::of(packed) else {
            let Some(at) = find(packed, &Text::encode(member)) else { return false };
            packed.remove(at, 1);
            return true;
        };
        let Some(Ok(index)) = parse_int(member).map(|it| integers.search(it)) else { return false };
        match (integers.len(), integers.width) {
            (1, _) => *packed = Packed::default(),
            (_, width) => packed.edit(Offset::START, index * width..(index + 1) * width, &[]),
        }
        true
    }

    /// A small set of integers comes in numeric order.
    pub fn iter(&self) -> impl Iterator<Item = Text<'_>> {
        let small = self.0.form().small().into_iter().flat_map(small_members);
        let large = self.0.form().large().into_iter().flat_map(Map::iter);
        small.chain(large.map(|(member, ())| Text::Borrowed(member)))
    }

    pub fn for_each(&self, mut visit: impl FnMut(&[u8])) {
        for member in self.iter() {
            visit(&member);
        }
    }

    /// Any member, each with the same chance.
    pub fn random(&self) -> Option<Text<'_>> {
        match self.0.form() {
            Form::Small(packed) => {
                let index = fastrand::usize(..self.len().max(1));
                match Integers::of(packed) {
                    Some(integers) => Some(Text::from_int(integers.get(index))),
                    None => packed.get(index).map(Text::decode),
                }
            }
            Form::Large(map) => map.random().map(|(member, ())| Text::Borrowed(member)),
        }
    }

    /// See [`Map::scan`]. A small set is visited whole.
    pub(crate) fn scan<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(Text<'a>),
    ) -> u64 {
        let Form::Large(map) = self.0.form() else {
            self.iter().for_each(visit);
            return 0;
        };
        map.scan(cursor, count, |member, ()| visit(Text::Borrowed(member)))
    }
}

/// A sorted array of integers, each as wide as the widest needs. It is the one item of a sequence
/// whose tag is that width.
#[derive(Clone, Copy)]
struct Integers<'a> {
    bytes: &'a [u8],
    width: usize,
}

impl<'a> Integers<'a> {
    const NONE: Self = Self { bytes: &[], width: 1 };

    #[inline]
    fn of(packed: &'a Packed) -> Option<Self> {
        let width = Some(packed.tag().into()).filter(|&width| width > 0)?;
        Some(Self { bytes: packed.get(0)?, width })
    }

    fn len(self) -> usize {
        self.bytes.len() / self.width
    }

    #[inline]
    fn get(self, index: usize) -> i64 {
        let bytes = &self.bytes[index * self.width..][..self.width];
        let sign = i64::from(bytes[self.width - 1].cast_signed()) >> 8;
        bytes.iter().rfold(sign, |high, &byte| high << 8 | i64::from(byte))
    }

    fn iter(self) -> impl Iterator<Item = i64> {
        (0..self.len()).map(move |index| self.get(index))
    }

    /// Where `number` is, or else where it belongs.
    fn search(self, number: i64) -> Result<usize, usize> {
        let mut low = 0;
        let mut high = self.len();
        while low < high {
            let middle = low.midpoint(high);
            match self.get(middle).cmp(&number) {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return Ok(middle),
                Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }
}

/// Returns whether the member is new, or `None` if the set must grow large to take it.
fn insert_small(packed: &mut Packed, member: &[u8], settings: &Settings) -> Option<bool> {
    let integers = if packed.is_empty() { Some(Integers::NONE) } else { Integers::of(packed) };
    let has_room = packed.byte_len() + member.len() <= packed::MAX_SMALL_BYTES;
    let fits = |len: usize, member: &[u8]| {
        len < settings.set_max_listpack_entries && member.len() <= settings.set_max_listpack_value
    };
    if let Some(integers) = integers {
        if let Some(number) = parse_int(member) {
            let Err(index) = integers.search(number) else { return Some(false) };
            if has_room && integers.len() < settings.set_max_intset_entries {
                insert_integer(packed, index, number);
                return Some(true);
            }
            if !packed.is_empty() {
                return None;
            }
        }
        if !small_members(packed).all(|member| fits(integers.len(), &member)) {
            return None;
        }
        let mut texts = Packed::default();
        for member in small_members(packed) {
            texts.push(&Text::encode(&member));
        }
        *packed = texts;
    }
    let stored = Text::encode(member);
    if find(packed, &stored).is_some() {
        return Some(false);
    }
    (has_room && fits(packed.len(), member)).then(|| {
        packed.push(&stored);
        true
    })
}

fn insert_integer(packed: &mut Packed, index: usize, number: i64) {
    let sign_bits = (number ^ (number >> 63)).leading_zeros() as usize;
    let width = (65 - sign_bits).div_ceil(8).max(packed.tag().into());
    if width > packed.tag().into() {
        let numbers = Integers::of(packed).unwrap_or(Integers::NONE).iter();
        let bytes: Vec<u8> =
            numbers.flat_map(|it| it.to_le_bytes().into_iter().take(width)).collect();
        *packed = Packed::from_items(&[&bytes]);
        packed.set_tag(width as u8);
    }
    packed.edit(Offset::START, index * width..index * width, &number.to_le_bytes()[..width]);
}

fn small_members(packed: &Packed) -> impl Iterator<Item = Text<'_>> {
    let (integers, texts) = match Integers::of(packed) {
        Some(integers) => (integers, packed::Items::default()),
        None => (Integers::NONE, packed.iter()),
    };
    integers.iter().map(Text::from_int).chain(texts.map(Text::decode))
}

#[inline]
fn find(packed: &Packed, stored: &[u8]) -> Option<Offset> {
    let mut items = packed.iter();
    loop {
        let at = items.offset();
        if items.next()? == stored {
            return Some(at);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::super::text::tests::random_text;
    use super::*;

    #[test]
    fn it_behaves_like_a_set_in_every_form() {
        let settings = Settings::default();
        let cases = [
            (4, 0, "intset"),
            (300, 0, "intset"),
            (60, 1000, "listpack"),
            (3000, 4000, "hashtable"),
        ];
        for (variety, steps_with_text, encoding) in cases {
            let rng = &mut fastrand::Rng::with_seed(variety);
            let mut set = Set::default();
            let mut model = BTreeSet::new();
            for steps_left in (0..5000).rev() {
                let member = random_text(rng, variety);
                assert_eq!(set.contains(&member), model.contains(&member), "seed {variety}");
                if rng.u32(..3) == 0 && steps_left > 10 {
                    assert_eq!(set.remove(&member), model.remove(&member), "seed {variety}");
                } else if steps_left < steps_with_text || parse_int(&member).is_some() {
                    assert_eq!(set.insert(&member, &settings), model.insert(member));
                }
                assert_eq!(set.len(), model.len(), "seed {variety}");
                assert_eq!(set.random().is_some_and(|it| model.contains(&*it)), !set.is_empty());
            }
            assert_eq!(set.iter().map(|it| it.to_vec()).collect::<BTreeSet<_>>(), model);
            assert_eq!(set.encoding(), encoding);
        }
    }

    #[test]
    fn integers_keep_their_order_and_value_as_they_widen() {
        let mut set = Set::default();
        let mut numbers = vec![i64::MIN, i64::MAX];
        numbers.extend(
            (1..63).rev().flat_map(|bit| [(1 << bit) - 1, 1 << bit, -1 << bit, !(1 << bit)]),
        );
        for &number in numbers.iter().rev() {
            assert!(set.insert(&Text::from_int(number), &Settings::default()), "{number}");
        }
        numbers.sort_unstable();
        assert!(set.iter().map(|member| parse_int(&member).unwrap()).eq(numbers));
        assert_eq!((size_of::<Set>(), set.encoding()), (8, "intset"));
    }
}
