//! The `List` value: one [`Packed`] while it is short, then a deque of them.

mod chunks;

use std::ops::Range;

use chunks::Chunks;

use super::defrag::{Parts, Visitor};
use super::packed::Offset;
use super::{Compact, Form, Packed};
use crate::config::Settings;

/// A [`Packed`] is read only forwards, so this bounds the cost of reaching the last item.
const SMALL_ITEMS: usize = 128;
const SMALL_BYTES: usize = 8 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

#[derive(Clone, Debug, Default)]
pub struct List(Compact<Large>);

#[derive(Clone, Debug)]
struct Large {
    chunks: Chunks,
    /// Whether Redis would call it so. `list-max-listpack-size` decides the name, not the layout.
    quicklist: bool,
}

impl Parts for List {
    fn visit_part(&mut self, part: usize, visitor: &mut Visitor) -> Option<usize> {
        self.0.visit_part(part, visitor)
    }
}

impl Parts for Large {
    fn visit_part(&mut self, part: usize, visitor: &mut Visitor) -> Option<usize> {
        self.chunks.visit_part(part, visitor)
    }
}

impl List {
    #[inline]
    pub fn len(&self) -> usize {
        match self.0.form() {
            Form::Small(packed) => packed.len(),
            Form::Large(large) => large.chunks.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(crate) fn encoding(&self) -> &'static str {
        match self.0.form() {
            Form::Large(Large { quicklist: true, .. }) => "quicklist",
            _ => "listpack",
        }
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        match self.0.form() {
            Form::Small(packed) => packed.heap_bytes(),
            Form::Large(large) => size_of::<Large>() + large.chunks.heap_bytes(),
        }
    }

    pub fn for_each(&self, visit: impl FnMut(&[u8])) {
        self.iter().for_each(visit);
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.pieces(0).flat_map(Packed::iter)
    }

    /// The items from the last to the first.
    pub(crate) fn iter_back(&self) -> impl Iterator<Item = &[u8]> {
        self.pieces(0).rev().flat_map(|piece| piece.iter().collect::<Vec<_>>().into_iter().rev())
    }

    /// The items in `range`, which must lie within the list.
    pub fn range(&self, range: Range<usize>) -> impl Iterator<Item = &[u8]> {
        let (piece, skipped) = match self.0.form() {
            Form::Small(_) => (0, range.start),
            Form::Large(large) => large.chunks.locate(range.start),
        };
        self.pieces(piece).flat_map(Packed::iter).skip(skipped).take(range.len())
    }

    pub fn get(&self, index: usize) -> Option<&[u8]> {
        (index < self.len()).then(|| self.range(index..index + 1).next())?
    }

    pub fn push_back(&mut self, item: &[u8], settings: &Settings) {
        self.push(End::Back, item, settings);
    }

    #[inline]
    pub fn push(&mut self, end: End, item: &[u8], settings: &Settings) {
        self.grow(item, settings, |form| match form {
            Form::Small(packed) => push_packed(packed, end, item),
            Form::Large(chunks) => chunks.push(end, item),
        });
    }

    /// Puts `item` ahead of the one at `index`, or last if `index` is the length.
    pub fn insert(&mut self, index: usize, item: &[u8], settings: &Settings) {
        self.splice(index, false, item, settings);
    }

    /// Replaces the item at `index`, which must exist.
    pub fn set(&mut self, index: usize, item: &[u8], settings: &Settings) {
        self.splice(index, true, item, settings);
    }

    /// Removes up to `count` items from `end`, and shows each to `visit`, the outermost first.
    #[inline]
    pub fn pop(
        &mut self,
        end: End,
        count: usize,
        settings: &Settings,
        mut visit: impl FnMut(&[u8]),
    ) {
        match self.0.form_mut() {
            Form::Small(packed) => pop_packed(packed, end, count, &mut visit),
            Form::Large(large) => large.chunks.pop(end, count, &mut visit),
        }
        self.settle(settings);
    }

    /// Keeps only the items in `range`, which must lie within the list.
    pub fn trim(&mut self, range: Range<usize>, settings: &Settings) {
        for (end, count) in [(End::Back, self.len() - range.end), (End::Front, range.start)] {
            match self.0.form_mut() {
                Form::Small(packed) => discard_packed(packed, end, count),
                Form::Large(large) => large.chunks.discard(end, count),
            }
        }
        self.settle(settings);
    }

    /// Removes the `limit` copies of `item` that are nearest to `end`. Returns how many it found.
    pub fn remove(&mut self, item: &[u8], end: End, limit: usize, settings: &Settings) -> usize {
        let before = self.len();
        match self.0.form_mut() {
            Form::Small(packed) => {
                if let Some(rest) = without(packed, item, end, limit) {
                    *packed = rest;
                }
            }
            Form::Large(large) => large.chunks.remove(item, end, limit),
        }
        self.settle(settings);
        before - self.len()
    }

    fn splice(&mut self, index: usize, replaces: bool, item: &[u8], settings: &Settings) {
        self.grow(item, settings, |form| match form {
            Form::Small(packed) => packed.splice(packed.offset_of(index), replaces.into(), &[item]),
            Form::Large(chunks) => chunks.splice(index, replaces, item),
        });
    }

    /// Lets `add` put `item` in a form that has room for it.
    #[inline]
    fn grow(
        &mut self,
        item: &[u8],
        settings: &Settings,
        add: impl FnOnce(Form<&mut Packed, &mut Chunks>),
    ) {
        if let Form::Small(packed) = self.0.form_mut() {
            let len = packed.len() + 1;
            let bytes = packed.byte_len() + item.len() + 1;
            if len <= SMALL_ITEMS && bytes <= SMALL_BYTES && fits_listpack(len, bytes, settings) {
                return add(Form::Small(packed));
            }
            let chunks = Chunks::from(std::mem::take(packed));
            self.0 = Compact::large(Large { chunks, quicklist: false });
        }
        if let Form::Large(Large { chunks, quicklist }) = self.0.form_mut() {
            add(Form::Large(chunks));
            *quicklist = *quicklist || !fits_listpack(chunks.len(), chunks.byte_len(), settings);
        }
    }

    /// Goes back to the small form at half its limits, so that a list near one does not flap.
    #[inline]
    fn settle(&mut self, settings: &Settings) {
        let Form::Large(Large { chunks, quicklist }) = self.0.form_mut() else { return };
        let len = chunks.len() * 2;
        let bytes = chunks.byte_len() * 2;
        *quicklist = *quicklist && !fits_listpack(len, bytes, settings);
        if !*quicklist && len <= SMALL_ITEMS && bytes <= SMALL_BYTES {
            let mut packed = Packed::default();
            for piece in chunks.pieces(0) {
                packed.append(piece);
            }
            self.0 = Compact::small(packed);
        }
    }

    fn pieces(&self, first: usize) -> impl DoubleEndedIterator<Item = &Packed> {
        let (small, large) = match self.0.form() {
            Form::Small(packed) => (Some(packed), None),
            Form::Large(large) => (None, Some(large.chunks.pieces(first))),
        };
        small.into_iter().chain(large.into_iter().flatten())
    }
}

/// Whether Redis keeps so many items, of so many packed bytes, in one listpack.
#[inline]
fn fits_listpack(len: usize, bytes: usize, settings: &Settings) -> bool {
    // A listpack has seven bytes of its own, and a second length after each item.
    let size = 7 + bytes + len;
    match settings.list_max_listpack_size {
        items @ 0.. => len as u64 <= items.max(1) as u64 && size <= 8 << 10,
        level => size <= 2048 << level.unsigned_abs().min(5),
    }
}

#[inline]
fn push_packed(packed: &mut Packed, end: End, item: &[u8]) {
    match end {
        End::Front => packed.insert(Offset::START, &[item]),
        End::Back => packed.push(item),
    }
}

/// Where the `count` items at `end` start.
#[inline]
fn start_of(packed: &Packed, end: End, count: usize) -> Offset {
    match end {
        End::Front => Offset::START,
        End::Back => packed.offset_of(packed.len().saturating_sub(count)),
    }
}

/// Shows `visit` up to `count` items from `end` inwards. Returns where they start.
#[inline]
fn visit_packed(packed: &Packed, end: End, count: usize, visit: &mut impl FnMut(&[u8])) -> Offset {
    let start = start_of(packed, end, count);
    let items = packed.iter_from(start).take(count);
    if end == End::Front || count == 1 {
        items.for_each(visit);
    } else {
        items.collect::<Vec<_>>().into_iter().rev().for_each(visit);
    }
    start
}

#[inline]
fn pop_packed(packed: &mut Packed, end: End, count: usize, visit: &mut impl FnMut(&[u8])) {
    let start = visit_packed(packed, end, count, visit);
    packed.remove(start, count);
}

fn discard_packed(packed: &mut Packed, end: End, count: usize) {
    if count > 0 {
        packed.remove(start_of(packed, end, count), count);
    }
}

/// A copy without the `limit` copies of `item` nearest to `end`, unless there are none.
fn without(packed: &Packed, item: &[u8], end: End, limit: usize) -> Option<Packed> {
    let found = packed.iter().filter(|it| *it == item).count();
    let doomed = match end {
        _ if found == 0 => return None,
        End::Front => 0..limit,
        End::Back => found.saturating_sub(limit)..found,
    };
    let mut seen = 0;
    let kept = packed.iter().filter(|it| {
        let is_copy = *it == item;
        seen += usize::from(is_copy);
        !(is_copy && doomed.contains(&(seen - 1)))
    });
    Some(Packed::from_items(&kept.collect::<Vec<_>>()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn random_item(rng: &mut fastrand::Rng) -> Vec<u8> {
        match rng.u32(..100) {
            0 => vec![b'x'; rng.usize(3000..10_000)],
            _ => vec![rng.u8(..8); rng.usize(..3)],
        }
    }

    fn change(
        list: &mut List,
        model: &mut Vec<Vec<u8>>,
        rng: &mut fastrand::Rng,
        limits: &Settings,
    ) {
        let item = random_item(rng);
        let index = rng.usize(..=model.len());
        let end = if rng.bool() { End::Front } else { End::Back };
        let count = rng.usize(1..150);
        // The model is always edited at its front.
        let turn = |model: &mut Vec<Vec<u8>>| (end == End::Back).then(|| model.reverse());
        match rng.u32(..16) {
            0..3 => {
                turn(model);
                for item in (0..count).map(|_| random_item(rng)) {
                    list.push(end, &item, limits);
                    model.insert(0, item);
                }
                turn(model);
            }
            3..6 => {
                let count = if rng.bool() { 1 } else { count };
                let mut popped = Vec::new();
                list.pop(end, count, limits, |item| popped.push(item.to_vec()));
                turn(model);
                assert!(model.drain(..count.min(model.len())).eq(popped));
                turn(model);
            }
            6 => {
                let range = index.min(count) / 2..model.len().saturating_sub(count).max(index);
                list.trim(range.clone(), limits);
                *model = model[range].to_vec();
            }
            7..9 => {
                let limit = count / 8 + 1;
                let before = model.len();
                turn(model);
                model.extract_if(.., |it| *it == item).take(limit).for_each(drop);
                turn(model);
                assert_eq!(list.remove(&item, end, limit, limits), before - model.len());
            }
            9..12 if index < model.len() => {
                list.set(index, &item, limits);
                model[index] = item;
            }
            _ => {
                list.insert(index, &item, limits);
                model.insert(index, item);
            }
        }
    }

    #[test]
    fn it_behaves_like_a_vector_and_leaves_its_clones_alone() {
        for seed in 0..12 {
            println!("seed {seed}");
            let rng = &mut fastrand::Rng::with_seed(seed);
            let list_max_listpack_size = [-2, 4, -5][seed as usize % 3];
            let settings = Settings { list_max_listpack_size, ..Settings::default() };
            let mut list = List::default();
            let mut model = Vec::new();
            for _ in 0..250 {
                let clone = rng.bool().then(|| (list.clone(), model.clone()));
                change(&mut list, &mut model, rng, &settings);
                assert!(clone.is_none_or(|(list, model)| list.iter().eq(&model)));
                assert_eq!(list.len(), model.len());
                assert!(list.iter_back().eq(model.iter().rev()));
                let start = rng.usize(..=model.len());
                assert!(list.range(start..model.len()).eq(&model[start..]));
                assert_eq!(list.get(start), model.get(start).map(Vec::as_slice));
            }
        }
    }

    #[test]
    fn the_encoding_changes_at_the_limit_and_back_at_half_of_it() {
        let settings = Settings { list_max_listpack_size: 200, ..Settings::default() };
        let mut list = List::default();
        for _ in 0..200 {
            list.push_back(b"item", &settings);
        }
        assert_eq!(list.encoding(), "listpack");
        list.push_back(b"item", &settings);
        list.trim(0..101, &settings);
        assert_eq!(list.encoding(), "quicklist");
        list.trim(0..100, &settings);
        assert_eq!(list.encoding(), "listpack");
        list.trim(0..1, &settings);
        assert_eq!(list.heap_bytes(), 8);
    }
}
