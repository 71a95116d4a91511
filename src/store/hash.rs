//! The hash type. It keeps the fields' expiry times, and leaves acting on them to the commands.

use super::deadlines::Deadlines;
use super::defrag::{Parts, Visitor};
use super::packed::{self, Offset};
use super::{Compact, Dict, Form, Keyed, Packed, Text};
use crate::config::Settings;

/// While small, names and values take turns in one sequence, as [`Text`] encodes them. A hash
/// with an expiring field is never small.
#[derive(Clone, Debug, Default)]
pub struct Hash(Compact<Large>);

#[derive(Clone, Debug, Default)]
struct Large {
    /// Each holds a name, a value and, if there is one, the expiry.
    records: Dict<Packed>,
    record_bytes: usize,
    deadlines: Deadlines,
}

#[derive(Clone, Debug)]
pub struct Field<'a> {
    pub name: Text<'a>,
    pub value: Text<'a>,
    /// In Unix milliseconds.
    pub expiry: Option<i64>,
}

impl<'a> Field<'a> {
    #[inline]
    pub(crate) fn is_expired(&self, now: i64) -> bool {
        self.expiry.is_some_and(|expiry| now > expiry)
    }

    #[inline]
    fn from_pair(name: &'a [u8], value: &'a [u8]) -> Self {
        Self { name: Text::decode(name), value: Text::decode(value), expiry: None }
    }

    #[inline]
    fn from_record(record: &'a Packed) -> Self {
        let mut items = record.iter();
        let mut text = || Text::Borrowed(items.next().unwrap_or_default());
        Self { name: text(), value: text(), expiry: expiry_of(record) }
    }
}

impl Hash {
    pub fn len(&self) -> usize {
        match self.0.form() {
            Form::Small(packed) => packed.len() / 2,
            Form::Large(large) => large.records.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(crate) fn is_small(&self) -> bool {
        matches!(self.0.form(), Form::Small(_))
    }

    pub(crate) fn encoding(&self) -> &'static str {
        if self.is_small() { "listpack" } else { "hashtable" }
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        match self.0.form() {
            Form::Small(packed) => packed.heap_bytes(),
            Form::Large(large) => {
                let records = large.records.overhead() + large.record_bytes;
                size_of::<Large>() + records + large.deadlines.heap_bytes()
            }
        }
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<Field<'_>> {
        match self.0.form() {
            Form::Small(packed) => {
                let name = Text::encode(name);
                let (name, value) = pairs(packed).find(|(stored, _)| **stored == *name)?;
                Some(Field::from_pair(name, value))
            }
            Form::Large(large) => large.records.get(name).map(Field::from_record),
        }
    }

    /// Sets a field, which then has no expiry. Returns whether it is new.
    #[inline]
    pub fn insert(&mut self, name: &[u8], value: &[u8], settings: &Settings) -> bool {
        if let Form::Small(packed) = self.0.form_mut()
            && name.len().max(value.len()) <= settings.hash_max_listpack_value
            && packed.byte_len() + name.len() + value.len() <= packed::MAX_SMALL_BYTES
        {
            let name = Text::encode(name);
            let value = Text::encode(value);
            if let Some((_, value_at)) = find_pair(packed, &name) {
                packed.replace(value_at, &value);
                return false;
            }
            if packed.len() / 2 < settings.hash_max_listpack_entries {
                packed.insert(packed.end(), &[&name, &value]);
                return true;
            }
        }
        self.enlarged().insert(name, value)
    }

    /// Changes the expiry of a field, if there is such a field.
    pub(crate) fn set_expiry(&mut self, name: &[u8], expiry: Option<i64>) {
        if self.is_small() && expiry.is_none() {
            return;
        }
        let large = self.enlarged();
        let Some(record) = large.records.get_mut(name) else { return };
        large.deadlines.update(name, expiry_of(record), expiry);
        large.record_bytes -= record.heap_bytes();
        match expiry {
            Some(time) => record.replace(record.offset_of(2), &time.to_le_bytes()),
            None => record.remove(record.offset_of(2), 1),
        }
        large.record_bytes += record.heap_bytes();
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        match self.0.form_mut() {
            Form::Small(packed) => {
                let Some((name_at, _)) = find_pair(packed, &Text::encode(name)) else {
                    return false;
                };
                packed.remove(name_at, 2);
            }
            Form::Large(large) => {
                let Some(record) = large.records.remove(name) else { return false };
                large.record_bytes -= record.heap_bytes();
                large.deadlines.update(name, expiry_of(&record), None);
            }
        }
        true
    }

    /// The earliest expiry of any field.
    #[inline]
    pub(crate) fn next_expiry(&self) -> Option<i64> {
        self.large()?.deadlines.earliest()
    }

    /// The names of the expired fields, earliest first.
    pub fn expired(&self, now: i64) -> impl Iterator<Item = &[u8]> {
        self.large().into_iter().flat_map(move |large| large.deadlines.due(now))
    }

    pub(crate) fn count_expired(&self, now: i64) -> usize {
        self.large().map_or(0, |large| large.deadlines.count_due(now))
    }

    /// A small hash's fields come in the order in which they were added.
    pub fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        let small = self.small().into_iter().flat_map(pairs);
        let large = self.large().into_iter().flat_map(|large| large.records.iter());
        small
            .map(|(name, value)| Field::from_pair(name, value))
            .chain(large.map(Field::from_record))
    }

    pub fn for_each(&self, mut visit: impl FnMut(&[u8], &[u8], Option<i64>)) {
        for field in self.iter() {
            visit(&field.name, &field.value, field.expiry);
        }
    }

    /// Any field, each with the same chance.
    pub fn random(&self) -> Option<Field<'_>> {
        match self.0.form() {
            Form::Small(packed) => {
                let (name, value) = pairs(packed).nth(fastrand::usize(..self.len().max(1)))?;
                Some(Field::from_pair(name, value))
            }
            Form::Large(large) => large.records.random().map(Field::from_record),
        }
    }

    /// See [`Dict::scan`]. A small hash is visited whole.
    pub(crate) fn scan<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(Field<'a>),
    ) -> u64 {
        let Some(large) = self.large() else {
            self.iter().for_each(visit);
            return 0;
        };
        large.records.scan(cursor, count, |record| visit(Field::from_record(record)))
    }

    fn small(&self) -> Option<&Packed> {
        self.0.form().small()
    }

    fn large(&self) -> Option<&Large> {
        self.0.form().large()
    }

    fn enlarged(&mut self) -> &mut Large {
        self.0.enlarge(|packed| {
            let mut large = Large::default();
            for (name, value) in pairs(packed) {
                large.insert(&Text::decode(name), &Text::decode(value));
            }
            large
        })
    }
}

impl Parts for Hash {
    fn visit_part(&mut self, part: usize, visitor: &mut Visitor) -> Option<usize> {
        self.0.visit_part(part, visitor)
    }
}

impl Parts for Large {
    fn visit_part(&mut self, part: usize, visitor: &mut Visitor) -> Option<usize> {
        self.records.visit_part(part, visitor)
    }
}

impl Large {
    fn insert(&mut self, name: &[u8], value: &[u8]) -> bool {
        let make = || Packed::from_items(&[name, value]);
        let (record, is_new) = self.records.get_or_insert_with(name, make);
        if !is_new {
            self.deadlines.update(record.key(), expiry_of(record), None);
            self.record_bytes -= record.heap_bytes();
            record.splice(record.offset_of(1), 2, &[value]);
        }
        self.record_bytes += record.heap_bytes();
        is_new
    }
}

#[inline]
fn expiry_of(record: &Packed) -> Option<i64> {
    if record.len() < 3 {
        return None;
    }
    Some(i64::from_le_bytes(*record.get(2)?.first_chunk()?))
}

#[inline]
fn pairs(packed: &Packed) -> impl Iterator<Item = (&[u8], &[u8])> {
    let mut items = packed.iter();
    std::iter::from_fn(move || Some((items.next()?, items.next()?)))
}

/// Where the field with this stored name starts, and where its value does.
#[inline]
fn find_pair(packed: &Packed, name: &[u8]) -> Option<(Offset, Offset)> {
    let mut items = packed.iter();
    loop {
        let name_at = items.offset();
        if items.next()? == name {
            return Some((name_at, items.offset()));
        }
        items.next();
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::super::text::tests::random_text;
    use super::*;

    type Model = BTreeMap<Vec<u8>, (Vec<u8>, Option<i64>)>;

    fn contents(hash: &Hash) -> Model {
        hash.iter().map(|it| (it.name.to_vec(), (it.value.to_vec(), it.expiry))).collect()
    }

    #[test]
    fn it_behaves_like_a_map_in_either_form() {
        let settings = Settings::default();
        for (seed, variety, expiring) in
            [(1, 20, false), (2, 20, true), (3, 2000, false), (4, 2000, true)]
        {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let mut hash = Hash::default();
            let mut model = Model::new();
            for _ in 0..10 {
                let clone = hash.clone();
                let cloned_model = model.clone();
                for _ in 0..600 {
                    let name = random_text(rng, variety);
                    let value = random_text(rng, 1000);
                    let found = hash.get(&name).map(|field| (field.value.to_vec(), field.expiry));
                    assert_eq!(found.as_ref(), model.get(&name), "seed {seed}");
                    match rng.u32(..5) {
                        0 => assert_eq!(hash.remove(&name), model.remove(&name).is_some()),
                        1 | 2 if expiring => {
                            let expiry = rng.bool().then(|| rng.i64(..100));
                            hash.set_expiry(&name, expiry);
                            model.entry(name).and_modify(|field| field.1 = expiry);
                        }
                        _ => {
                            let is_new = hash.insert(&name, &value, &settings);
                            assert_eq!(is_new, model.insert(name, (value, None)).is_none());
                        }
                    }
                }
                let expiries = model.values().filter_map(|field| field.1);
                assert_eq!(hash.next_expiry(), expiries.clone().min(), "seed {seed}");
                assert_eq!(hash.count_expired(50), expiries.filter(|&time| time < 50).count());
                assert_eq!((hash.len(), contents(&hash)), (model.len(), model.clone()));
                assert_eq!(contents(&clone), cloned_model, "seed {seed}");
                assert!(model.contains_key(&*hash.random().unwrap().name));
            }
            assert_eq!(hash.is_small(), seed == 1);
            for name in model.keys() {
                assert!(hash.remove(name));
            }
            assert!(hash.heap_bytes() < 300, "seed {seed}: {} bytes are left", hash.heap_bytes());
        }
    }

    #[test]
    fn it_grows_large_just_past_the_limits() {
        let settings = Settings::default();
        let mut hash = Hash::default();
        let longest = vec![b'x'; settings.hash_max_listpack_value];
        for number in (0..settings.hash_max_listpack_entries).chain([0]) {
            hash.insert(&Text::from_int(number), &longest, &settings);
        }
        assert_eq!((size_of::<Hash>(), hash.encoding()), (8, "listpack"));
        for (name, value) in [(&b"new"[..], vec![]), (b"0", [&longest[..], b"x"].concat())] {
            let mut grown = hash.clone();
            grown.insert(name, &value, &settings);
            assert_eq!(grown.encoding(), "hashtable");
        }
    }
}
