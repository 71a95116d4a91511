//! What `DUMP` and `FUNCTION DUMP` give: `body | version: 2 | CRC-64`.

use super::format::{Layout, opcode};
use super::{Cause, Checksum, Error, Reader, Result, Version, Writer, decode};
use crate::config::Settings;
use crate::store::{Value, ValueRef};

/// A value in the oldest version that holds it.
pub(crate) fn of_value(value: ValueRef<'_>, settings: &Settings) -> Vec<u8> {
    let dialect = settings.rdb_field_expiry_format;
    let compress = settings.rdbcompression;
    let version = match value {
        ValueRef::Hash(hash) if hash.next_expiry().is_some() => Version::with_field_expiry(dialect),
        _ => Version::PLAIN,
    };
    let mut writer = Writer::new(version, compress).read_by(dialect);
    let layout = writer.layout_of(value);
    writer.byte(layout.byte());
    writer.value(value, layout);
    seal(writer)
}

/// The length of the value within its payload: without its type, the version and the checksum.
pub(crate) fn serialized_len(value: ValueRef<'_>, settings: &Settings) -> usize {
    of_value(value, settings).len() - size_of::<u8>() - size_of::<u16>() - size_of::<u64>()
}

pub(crate) fn of_functions<'a>(sources: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut writer = Writer::new(Version::PLAIN, true);
    for source in sources {
        writer.function(source);
    }
    seal(writer)
}

fn seal(mut writer: Writer<'_>) -> Vec<u8> {
    writer.raw(&writer.version.number().to_le_bytes());
    writer.raw(&Checksum::of(writer.output()).to_le_bytes());
    writer.into_output()
}

/// A payload whose version and checksum are right.
#[derive(Clone, Copy, Debug)]
pub struct Payload<'a> {
    body: &'a [u8],
    pub version: Version,
}

impl<'a> Payload<'a> {
    pub fn open(payload: &'a [u8]) -> Result<Self> {
        let short = || Error { cause: Cause::Truncated, offset: payload.len() as u64 };
        let (covered, stored) = payload.split_last_chunk().ok_or_else(short)?;
        let (body, number) = covered.split_last_chunk().ok_or_else(short)?;
        let number = u16::from_le_bytes(*number);
        let version = Version::new(number)
            .ok_or(Error { cause: Cause::Version(number), offset: body.len() as u64 })?;
        let stored = u64::from_le_bytes(*stored);
        let computed = Checksum::of(covered);
        if stored != computed {
            return Err(Error {
                cause: Cause::Checksum { stored, computed },
                offset: covered.len() as u64,
            });
        }
        Ok(Self { body, version })
    }

    /// Whether it is a value that every server since Redis 7.0 reads as we do. Packed layouts do
    /// not count: others trust redundant parts of them, which we pass over.
    pub(crate) fn is_portable(self) -> bool {
        use Layout::{Hash, List, Set, SortedSet, String};
        let layout = Layout::read(&mut Reader::new(self.body, 0), self.version);
        self.version <= Version::PLAIN
            && matches!(layout, Ok(String | List | Set | SortedSet | Hash))
    }

    pub fn value(self, settings: &Settings) -> Result<Value> {
        let reader = &mut Reader::new(self.body, 0);
        let layout = Layout::read(reader, self.version)?;
        decode::value(reader, layout, settings, &mut Default::default())?
            .ok_or(reader.corrupt("an empty collection"))
    }

    /// The source of each library.
    pub fn functions(self) -> Result<Vec<Vec<u8>>> {
        let mut reader = Reader::new(self.body, 0);
        let mut sources = Vec::new();
        while !reader.rest().is_empty() {
            if reader.byte()? != opcode::FUNCTION {
                return Err(reader.corrupt("something other than a function library"));
            }
            sources.push(reader.owned_string()?);
        }
        Ok(sources)
    }
}
