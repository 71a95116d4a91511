//! Streams: nodes of entries, then the consumer groups. A node is a base ID and a listpack:
//!
//! ```text
//! listpack:  live entries | deleted entries | names | name ... | 0 | entry ...
//! entry:     flags | millis and sequence after the base | value ... | elements so far
//!    or:     flags | millis and sequence after the base | fields | name, value ... | elements so far
//! ```

use std::collections::BTreeMap;

use super::format::{Layout, opcode};
use super::listpack::{self, Element};
use super::{Dialect, Reader, Result, Writer};
use crate::store::Stream;
use crate::store::stream::{Chunk, Entries, Group, Id, Pending};

const ID_BYTES: u64 = 16;
const TIME_BYTES: u64 = 8;

/// The flags of an entry.
const DELETED: i64 = 1;
const SHARES_NAMES: i64 = 2;

/// In place of a group's count of entries read.
const UNKNOWN_COUNT: u64 = u64::MAX;

/// The name of an aux field that may follow a stream. It has each consumer's active time, which
/// format 10 has no place for, in the order of groups and consumers. Other servers ignore it.
const ACTIVE_TIMES: &[u8] = b"consumer-active-times";
/// In place of the active time of a consumer that has never been given an entry.
const NEVER: i64 = -1;

/// Passes over the start of [`ACTIVE_TIMES`], if that comes next.
fn enter_active_times(reader: &mut Reader<'_>) -> Result<bool> {
    let mut ahead = reader.clone();
    for &expected in [opcode::AUX, ACTIVE_TIMES.len() as u8].iter().chain(ACTIVE_TIMES) {
        if ahead.byte()? != expected {
            return Ok(false);
        }
    }
    *reader = ahead;
    Ok(true)
}

/// Passes over a stream without decoding it.
pub(super) fn skip(reader: &mut Reader<'_>, layout: Layout) -> Result<()> {
    let skip_numbers =
        |reader: &mut Reader<'_>, count| (0..count).try_for_each(|_| reader.length().map(drop));
    for _node in 0..reader.length()? {
        reader.skip_string()?;
        reader.skip_string()?;
    }
    // The length and last ID; then the first ID, the greatest deleted ID and the entries added.
    skip_numbers(reader, if layout == Layout::Stream1 { 3 } else { 8 })?;
    for _group in 0..reader.length()? {
        reader.skip_string()?;
        // The last delivered ID; then the entries read.
        skip_numbers(reader, if layout == Layout::Stream1 { 2 } else { 3 })?;
        for _pending in 0..reader.length()? {
            reader.take(ID_BYTES + TIME_BYTES)?;
            let _deliveries = reader.length()?;
        }
        for _consumer in 0..reader.length()? {
            reader.skip_string()?;
            // When it was last seen; then when it was last active.
            reader.take(if layout == Layout::Stream3 { 2 * TIME_BYTES } else { TIME_BYTES })?;
            let pending = reader.length()?;
            reader.take(pending.saturating_mul(ID_BYTES))?;
        }
    }
    if enter_active_times(reader)? {
        reader.skip_string()?;
    }
    Ok(())
}

pub(super) fn read(reader: &mut Reader<'_>, layout: Layout) -> Result<Stream> {
    let mut stream = Stream::default();
    read_entries(reader, layout, stream.entries_mut())?;
    for _ in 0..reader.length()? {
        let start = reader.clone();
        let name = reader.owned_string()?;
        let group = read_group(reader, layout, stream.entries())?;
        if !stream.add_group(&name, group) {
            return Err(start.corrupt("duplicate consumer group"));
        }
    }
    // The payload of a `DUMP` ends here.
    if enter_active_times(reader).unwrap_or(false) {
        read_active_times(reader, &mut stream)?;
    }
    Ok(stream)
}

fn read_active_times(reader: &mut Reader<'_>, stream: &mut Stream) -> Result<()> {
    let start = reader.clone();
    let bytes = reader.owned_string()?;
    let (times, rest) = bytes.as_chunks();
    let consumers: Vec<_> = stream.consumers_mut().collect();
    if times.len() != consumers.len() || !rest.is_empty() {
        return Err(start.corrupt("active times that are not those of the stream's consumers"));
    }
    for (consumer, time) in consumers.into_iter().zip(times) {
        consumer.active_at = Some(i64::from_le_bytes(*time)).filter(|&time| time != NEVER);
    }
    Ok(())
}

fn read_entries(reader: &mut Reader<'_>, layout: Layout, entries: &mut Entries) -> Result<()> {
    let mut scratch = Vec::new();
    for _ in 0..reader.length()? {
        let start = reader.clone();
        let base = reader.string(&mut scratch)?.try_into().map(Id::from_be_bytes);
        let base = base.map_err(|_| start.corrupt("a stream node whose key is not an ID"))?;
        let elements = listpack::parse(reader.string(&mut scratch)?)
            .ok_or(start.corrupt("malformed listpack"))?;
        let chunk = parse_node(base, &elements, entries.last_id)
            .ok_or(start.corrupt("malformed stream node"))?;
        if let Some(chunk) = chunk {
            entries.append_chunk(chunk);
        }
    }
    let start = reader.clone();
    if reader.length()? != entries.len() as u64 {
        return Err(start.corrupt("a stream whose length is not that of its entries"));
    }
    let last_id = read_id(reader)?;
    if last_id < entries.last_id {
        return Err(start.corrupt("a stream with an entry past its last ID"));
    }
    entries.last_id = last_id;
    if layout != Layout::Stream1 {
        let _first_id = read_id(reader)?;
        entries.max_deleted_id = read_id(reader)?;
        entries.added = reader.length()?;
    }
    Ok(())
}

/// An element as the text that it stands for.
#[derive(Clone, Copy)]
enum Text<'a> {
    Stored(&'a [u8]),
    Spelt([u8; 20], usize),
}

impl<'a> Text<'a> {
    fn of(element: &Element<'a>) -> Self {
        match *element {
            Element::Bytes(bytes) => Self::Stored(bytes),
            Element::Int(number) => {
                let mut bytes = [0; _];
                let mut digits = itoa::Buffer::new();
                let digits = digits.format(number).as_bytes();
                bytes[..digits.len()].copy_from_slice(digits);
                Self::Spelt(bytes, digits.len())
            }
        }
    }
}

impl AsRef<[u8]> for Text<'_> {
    fn as_ref(&self) -> &[u8] {
        match self {
            Self::Stored(bytes) => bytes,
            Self::Spelt(bytes, len) => &bytes[..*len],
        }
    }
}

/// The entries of a node, if any are left. They must come after `last`. `None` if it is malformed.
///
/// A node becomes one chunk whatever the settings say, so that its names are not repeated.
fn parse_node(base: Id, mut rest: &[Element<'_>], mut last: Id) -> Option<Option<Chunk>> {
    let int = |rest: &mut &[Element<'_>]| rest.split_off_first()?.int();
    let count = |rest: &mut &[Element<'_>]| usize::try_from(int(rest)?).ok();
    let mut live = count(&mut rest)?;
    let mut deleted = count(&mut rest)?;
    let name_count = count(&mut rest)?;
    let names = rest.split_off(..name_count)?;
    if int(&mut rest)? != 0 {
        return None;
    }
    let mut chunk = None;
    while !rest.is_empty() {
        let before = rest.len();
        let flags = int(&mut rest)?;
        let millis = base.millis.wrapping_add_signed(int(&mut rest)?);
        let id = Id::new(millis, base.sequence.wrapping_add_signed(int(&mut rest)?));
        let shares_names = flags & SHARES_NAMES != 0;
        let len = if shares_names { name_count } else { count(&mut rest)?.checked_mul(2)? };
        let strings = rest.split_off(..len)?.iter().map(Text::of);
        if before - rest.len() != count(&mut rest)? {
            return None;
        }
        if flags & DELETED != 0 {
            deleted = deleted.checked_sub(1)?;
            continue;
        }
        if id <= last || len == 0 {
            return None;
        }
        live = live.checked_sub(1)?;
        last = id;
        let chunk = chunk.get_or_insert_with(|| Chunk::new(id, names.iter().map(Text::of)));
        if shares_names { chunk.push_values(id, strings) } else { chunk.push_fields(id, strings) }
    }
    (live == 0 && deleted == 0).then_some(chunk)
}

fn read_group(reader: &mut Reader<'_>, layout: Layout, entries: &Entries) -> Result<Group> {
    let last_delivered = read_id(reader)?;
    let entries_read = match layout {
        Layout::Stream1 => entries.added_up_to(last_delivered),
        _ => Some(reader.length()?).filter(|&read| read != UNKNOWN_COUNT),
    };
    let mut group = Group::new(last_delivered, entries_read);

    // The group lists the deliveries, and each consumer then names those that are its own.
    let mut unowned = BTreeMap::new();
    for _ in 0..reader.length()? {
        let start = reader.clone();
        let id = Id::from_be_bytes(reader.array()?);
        if unowned.insert(id, (reader.millis()?, reader.length()?)).is_some() {
            return Err(start.corrupt("duplicate pending entry"));
        }
    }
    for _ in 0..reader.length()? {
        let start = reader.clone();
        let name = reader.owned_string()?;
        let seen_at = reader.millis()?;
        let active_at = if layout == Layout::Stream3 { reader.millis()? } else { seen_at };
        let (consumer, true) = group.meet(&name, seen_at) else {
            return Err(start.corrupt("duplicate consumer"));
        };
        consumer.active_at = Some(active_at).filter(|&time| time != NEVER);
        let owner = consumer.name().clone();
        for _ in 0..reader.length()? {
            let stray = reader.corrupt("a consumer's entry that is not pending, or is another's");
            let id = Id::from_be_bytes(reader.array()?);
            let (delivered_at, deliveries) = unowned.remove(&id).ok_or(stray)?;
            group.assign(id, Pending { owner: owner.clone(), delivered_at, deliveries });
        }
    }
    if !unowned.is_empty() {
        return Err(reader.corrupt("a pending entry without a consumer"));
    }
    Ok(group)
}

fn read_id(reader: &mut Reader<'_>) -> Result<Id> {
    Ok(Id::new(reader.length()?, reader.length()?))
}

/// Writes a stream as [`Layout::Stream2`].
pub(super) fn write(writer: &mut Writer<'_>, stream: &Stream) {
    let entries = stream.entries();
    writer.length(entries.chunks().len() as u64);
    for (base, chunk) in entries.chunks().iter() {
        writer.string(&base.to_be_bytes());
        writer.string(&node(chunk, writer.dialect));
    }
    writer.length(entries.len() as u64);
    for id in [entries.last_id, entries.first_id(), entries.max_deleted_id] {
        write_id(writer, id);
    }
    writer.length(entries.added);
    writer.length(stream.groups().len() as u64);
    for (name, group) in stream.groups() {
        writer.string(name);
        write_group(writer, group);
    }
}

/// Follows a stream in a file, unless a reader would guess right without it.
pub(super) fn write_active_times(writer: &mut Writer<'_>, stream: &Stream) {
    let consumers = || stream.groups().flat_map(|(_, group)| group.consumers());
    if consumers().any(|it| it.active_at != Some(it.seen_at)) {
        let times: Vec<u8> =
            consumers().flat_map(|it| it.active_at.unwrap_or(NEVER).to_le_bytes()).collect();
        // Not as `Writer::aux` would, which may compress the name.
        writer.raw(&[opcode::AUX, ACTIVE_TIMES.len() as u8]);
        writer.raw(ACTIVE_TIMES);
        writer.string(&times);
    }
}

fn node(chunk: &Chunk, dialect: Dialect) -> Vec<u8> {
    let mut node = listpack::Builder::new(dialect);
    let base = chunk.base();
    for count in [chunk.len(), 0, chunk.names().len()] {
        node.push_int(count as i64);
    }
    for name in chunk.names() {
        node.push(name);
    }
    node.push_int(0);
    for entry in chunk.iter() {
        let shares_names = entry.shares_names();
        let fields = entry.fields();
        let count = fields.len() as i64;
        node.push_int(if shares_names { SHARES_NAMES } else { 0 });
        node.push_int(entry.id.millis.wrapping_sub(base.millis) as i64);
        node.push_int(entry.id.sequence.wrapping_sub(base.sequence) as i64);
        if !shares_names {
            node.push_int(count);
        }
        for (name, value) in fields {
            if !shares_names {
                node.push(name);
            }
            node.push(value);
        }
        node.push_int(if shares_names { 3 + count } else { 4 + 2 * count });
    }
    node.finish()
}

fn write_group(writer: &mut Writer<'_>, group: &Group) {
    write_id(writer, group.last_delivered);
    writer.length(group.entries_read.unwrap_or(UNKNOWN_COUNT));
    writer.length(group.pending().len() as u64);
    for (id, pending) in group.pending().iter() {
        writer.raw(&id.to_be_bytes());
        writer.millis(pending.delivered_at);
        writer.length(pending.deliveries);
    }
    writer.length(group.consumers().len() as u64);
    for consumer in group.consumers() {
        writer.string(consumer.name());
        writer.millis(consumer.seen_at);
        writer.length(consumer.pending().len() as u64);
        for (id, ()) in consumer.pending().iter() {
            writer.raw(&id.to_be_bytes());
        }
    }
}

fn write_id(writer: &mut Writer<'_>, id: Id) {
    writer.length(id.millis);
    writer.length(id.sequence);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rdb::{Cause, Version};

    /// A stream in the oldest layout, whose entries are `5-sequence`. Its group has read to `5-1`.
    fn oldest(sequences: &[i64], len: u64, pending: &[u64], owned: &[u64]) -> Result<Stream> {
        let mut writer = Writer::new(Version::PLAIN, false);
        let mut node = listpack::Builder::default();
        let entries = sequences.iter().flat_map(|&sequence| [SHARES_NAMES, 0, sequence, 42, 4]);
        for it in [sequences.len() as i64, 0, 1, 7, 0].into_iter().chain(entries) {
            node.push_int(it);
        }
        writer.length(1);
        writer.string(&Id::new(5, 0).to_be_bytes());
        writer.string(&node.finish());
        for number in [len, 5, 9, 1] {
            writer.length(number);
        }
        writer.string(b"group");
        for number in [5, 1, pending.len() as u64] {
            writer.length(number);
        }
        for &sequence in pending {
            writer.raw(&Id::new(5, sequence).to_be_bytes());
            writer.millis(1000);
            writer.length(3);
        }
        writer.length(1);
        writer.string(b"ann");
        writer.millis(2000);
        writer.length(owned.len() as u64);
        for &sequence in owned.iter() {
            writer.raw(&Id::new(5, sequence).to_be_bytes());
        }

        writer.end();
        let mut skipped = Reader::new(writer.output(), 0);
        skip(&mut skipped, Layout::Stream1)?;
        assert_eq!(skipped.rest(), [opcode::END]);
        read(&mut Reader::new(writer.output(), 0), Layout::Stream1)
    }

    #[test]
    fn the_oldest_layout_gets_its_counters_from_its_entries() {
        let stream = oldest(&[1, 2, 4], 3, &[1], &[1]).unwrap();
        let entries = stream.entries();
        let group = stream.group(b"group").unwrap();
        assert_eq!((entries.added, entries.last_id), (3, Id::new(5, 9)));
        assert!(entries.get(Id::new(5, 4)).unwrap().fields().eq([(&b"7"[..], &b"42"[..])]));
        assert_eq!((group.entries_read, group.lag(entries)), (Some(1), Some(2)));
        let pending = Pending { owner: b"ann"[..].into(), delivered_at: 1000, deliveries: 3 };
        assert_eq!(group.pending().first(), Some((Id::new(5, 1), &pending)));
    }

    #[test]
    fn a_stream_that_contradicts_itself_is_refused() {
        let stray = "a consumer's entry that is not pending, or is another's";
        let cases = [
            (oldest(&[2, 1], 2, &[], &[]), "malformed stream node"),
            (oldest(&[1], 2, &[], &[]), "a stream whose length is not that of its entries"),
            (oldest(&[10], 1, &[], &[]), "a stream with an entry past its last ID"),
            (oldest(&[1], 1, &[1, 1], &[1]), "duplicate pending entry"),
            (oldest(&[1], 1, &[1], &[]), "a pending entry without a consumer"),
            (oldest(&[1], 1, &[1], &[1, 1]), stray),
        ];
        for (result, fault) in cases {
            assert_eq!(result.unwrap_err().cause, Cause::Corrupt(fault));
        }
    }
}
