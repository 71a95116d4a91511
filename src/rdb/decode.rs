//! Builds values from every layout that Redis and Valkey have written.

use super::format::Layout;
use super::listpack::{self, Element};
use super::{Error, Reader, Record, Result, legacy, stream};
use crate::config::Settings;
use crate::resp::parse_float;
use crate::store::{Entry, Hash, List, Set, SortedSet, Value};

/// The nodes of a list are single elements or listpacks.
const PLAIN_NODE: u64 = 1;
const PACKED_NODE: u64 = 2;

/// The latest field expiry that Redis can hold. Valkey's reach further.
pub(super) const MAX_REDIS_FIELD_EXPIRY: i64 = (1 << 48) - 1;

/// Why an element cannot join its collection.
type Fault = &'static str;

#[derive(Debug)]
pub(crate) struct Decoder<'a> {
    settings: &'a Settings,
    key: Vec<u8>,
    scratch: [Vec<u8>; 2],
}

impl<'a> Decoder<'a> {
    pub(crate) fn new(settings: &'a Settings) -> Self {
        Self { settings, key: Vec::new(), scratch: Default::default() }
    }

    /// Decodes the record whose key `reader` is at. An empty collection, which old versions of
    /// Redis could leave behind, gives no entry.
    #[inline]
    pub(crate) fn entry(
        &mut self,
        reader: &mut Reader<'_>,
        record: &Record,
    ) -> Result<Option<Entry>> {
        let key = reader.string(&mut self.key)?;
        if record.layout == Layout::String {
            return Ok(Some(Entry::from_string(
                key,
                reader.string(&mut self.scratch[0])?,
                record.expiry,
            )));
        }
        let value = value(reader, record.layout, self.settings, &mut self.scratch)?;
        Ok(value.map(|value| Entry::new(key, value, record.expiry)))
    }
}

/// Gives `None` for an empty collection.
pub(super) fn value(
    reader: &mut Reader<'_>,
    layout: Layout,
    settings: &Settings,
    scratch: &mut [Vec<u8>; 2],
) -> Result<Option<Value>> {
    let mut source = Source { reader, layout, settings, scratch };
    let value: Value = match layout {
        Layout::String => reader.owned_string()?.into(),
        Layout::Stream1 | Layout::Stream2 | Layout::Stream3 => {
            return Ok(Some(stream::read(reader, layout)?.into()));
        }
        Layout::List | Layout::ListZiplist | Layout::ListOfZiplists | Layout::ListOfListpacks => {
            source.list()?.into()
        }
        Layout::Set => source.set()?.into(),
        Layout::SetIntset | Layout::SetListpack => source.packed_set()?.into(),
        Layout::SortedSet | Layout::SortedSetText => source.sorted_set()?.into(),
        Layout::SortedSetZiplist | Layout::SortedSetListpack => source.packed_sorted_set()?.into(),
        Layout::Hash
        | Layout::ExpiringHash
        | Layout::ExpiringHashEarly
        | Layout::ExpiringHashValkey => source.hash()?.into(),
        Layout::HashZipmap
        | Layout::HashZiplist
        | Layout::HashListpack
        | Layout::ExpiringHashListpack
        | Layout::ExpiringHashListpackEarly => source.packed_hash()?.into(),
    };
    Ok(Some(value).filter(|value| value.view().elements() > 0))
}

/// One collection being read.
struct Source<'s, 'a> {
    reader: &'s mut Reader<'a>,
    layout: Layout,
    settings: &'s Settings,
    scratch: &'s mut [Vec<u8>; 2],
}

impl Source<'_, '_> {
    fn list(&mut self) -> Result<List> {
        let mut list = List::default();
        let settings = self.settings;
        let nodes = if self.layout == Layout::ListZiplist { 1 } else { self.reader.length()? };
        for _ in 0..nodes {
            let node = match self.layout {
                Layout::List => PLAIN_NODE,
                Layout::ListOfListpacks => self.reader.length()?,
                _ => PACKED_NODE,
            };
            match node {
                PLAIN_NODE => list.push_back(self.reader.string(&mut self.scratch[0])?, settings),
                PACKED_NODE => self.unpack(|[item]| {
                    list.push_back(item.text(&mut itoa::Buffer::new()), settings);
                    Ok(())
                })?,
                _ => return Err(self.reader.corrupt("unknown kind of list node")),
            }
        }
        Ok(list)
    }

    fn set(&mut self) -> Result<Set> {
        let mut set = Set::default();
        for _ in 0..self.reader.length()? {
            let member = self.reader.string(&mut self.scratch[0])?;
            add_member(&mut set, member, self.settings).map_err(blame(self.reader))?;
        }
        Ok(set)
    }

    fn packed_set(&mut self) -> Result<Set> {
        let mut set = Set::default();
        let settings = self.settings;
        self.unpack(|[member]| {
            add_member(&mut set, member.text(&mut itoa::Buffer::new()), settings)
        })?;
        Ok(set)
    }

    fn sorted_set(&mut self) -> Result<SortedSet> {
        let mut set = SortedSet::default();
        for _ in 0..self.reader.length()? {
            let member = self.reader.string(&mut self.scratch[0])?;
            let score = match self.layout {
                Layout::SortedSetText => text_score(self.reader)?,
                _ => f64::from_le_bytes(self.reader.array()?),
            };
            add_scored(&mut set, member, score, self.settings).map_err(blame(self.reader))?;
        }
        Ok(set)
    }

    fn packed_sorted_set(&mut self) -> Result<SortedSet> {
        let mut set = SortedSet::default();
        let settings = self.settings;
        self.unpack(|[member, score]| {
            let score = match score {
                Element::Int(number) => number as f64,
                Element::Bytes(text) => parse_float(text).unwrap_or(f64::NAN),
            };
            add_scored(&mut set, member.text(&mut itoa::Buffer::new()), score, settings)
        })?;
        Ok(set)
    }

    fn hash(&mut self) -> Result<Hash> {
        let mut hash = Hash::default();
        let reader = &mut *self.reader;
        let [field, value] = &mut *self.scratch;
        // Redis counts each expiry from just before the earliest, which leaves zero to mean none.
        let base = if self.layout == Layout::ExpiringHash {
            reader.millis()?.saturating_sub(1)
        } else {
            0
        };
        for _ in 0..reader.length()? {
            let mut expiry = None;
            if matches!(self.layout, Layout::ExpiringHash | Layout::ExpiringHashEarly)
                && let distance @ 1.. = reader.length()?
            {
                expiry = Some(base.checked_add_unsigned(distance).unwrap_or(-1));
            }
            let field = reader.string(field)?;
            let value = reader.string(value)?;
            if self.layout == Layout::ExpiringHashValkey {
                expiry = Some(reader.millis()?).filter(|&time| time != -1);
            }
            add_field(&mut hash, field, value, expiry, self.settings).map_err(blame(reader))?;
        }
        Ok(hash)
    }

    fn packed_hash(&mut self) -> Result<Hash> {
        let mut hash = Hash::default();
        let settings = self.settings;
        let mut add = |field: Element<'_>, value: Element<'_>, expiry| {
            let mut a = itoa::Buffer::new();
            let mut b = itoa::Buffer::new();
            add_field(&mut hash, field.text(&mut a), value.text(&mut b), expiry, settings)
        };
        if self.layout == Layout::ExpiringHashListpack {
            let _earliest = self.reader.millis()?;
        }
        if matches!(self.layout, Layout::ExpiringHashListpack | Layout::ExpiringHashListpackEarly) {
            self.unpack(|[field, value, expiry]| {
                add(field, value, Some(expiry.int().unwrap_or(-1)).filter(|&time| time != 0))
            })?;
        } else {
            self.unpack(|[field, value]| add(field, value, None))?;
        }
        Ok(hash)
    }

    /// Reads a string that packs elements, and visits those in groups of `N`.
    fn unpack<const N: usize>(
        &mut self,
        visit: impl FnMut([Element<'_>; N]) -> std::result::Result<(), Fault>,
    ) -> Result<()> {
        let start = self.reader.clone();
        let packed = self.reader.string(&mut self.scratch[0])?;
        let elements = match self.layout {
            Layout::SetIntset => legacy::intset(packed).ok_or("malformed intset"),
            Layout::HashZipmap => legacy::zipmap(packed).ok_or("malformed zipmap"),
            Layout::ListZiplist
            | Layout::ListOfZiplists
            | Layout::HashZiplist
            | Layout::SortedSetZiplist => legacy::ziplist(packed).ok_or("malformed ziplist"),
            _ => listpack::parse(packed).ok_or("malformed listpack"),
        };
        match elements.map_err(blame(&start))?.as_chunks() {
            (groups, []) => groups.iter().copied().try_for_each(visit).map_err(blame(&start)),
            _ => Err(start.corrupt("a member or field without its value")),
        }
    }
}

fn blame(reader: &Reader<'_>) -> impl FnOnce(Fault) -> Error {
    move |fault| reader.corrupt(fault)
}

/// A score as versions before 8 wrote it. Text that is no number gives NaN.
pub(super) fn text_score(reader: &mut Reader<'_>) -> Result<f64> {
    Ok(match reader.byte()? {
        253 => f64::NAN,
        254 => f64::INFINITY,
        255 => f64::NEG_INFINITY,
        len => parse_float(reader.take(len.into())?).unwrap_or(f64::NAN),
    })
}

fn add_member(set: &mut Set, member: &[u8], settings: &Settings) -> std::result::Result<(), Fault> {
    set.insert(member, settings).then_some(()).ok_or("duplicate member of a set")
}

fn add_scored(
    set: &mut SortedSet,
    member: &[u8],
    score: f64,
    settings: &Settings,
) -> std::result::Result<(), Fault> {
    if score.is_nan() {
        return Err("a score that is not a number");
    }
    set.insert(member, score, settings).then_some(()).ok_or("duplicate member of a sorted set")
}

fn add_field(
    hash: &mut Hash,
    field: &[u8],
    value: &[u8],
    expiry: Option<i64>,
    settings: &Settings,
) -> std::result::Result<(), Fault> {
    if !hash.insert(field, value, settings) {
        return Err("duplicate field of a hash");
    }
    match expiry {
        Some(..0) => return Err("invalid expiry of a hash field"),
        Some(_) => hash.set_expiry(field, expiry),
        None => {}
    }
    Ok(())
}
