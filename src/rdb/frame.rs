//! Splits a file into items, without decoding any value.

use super::format::{Layout, opcode};
use super::{Cause, Reader, Result, Usage, Version, stream};

#[derive(Debug)]
pub enum Item {
    Record(Record),
    Aux {
        name: Vec<u8>,
        value: Vec<u8>,
    },
    /// The source of a function library.
    Function(Vec<u8>),
    Select(u64),
    /// How many keys the selected database claims to have.
    SizeHint(u64),
    /// The end of the file. Its checksum covers every byte before `checksum_at`.
    End {
        checksum: Option<u64>,
        checksum_at: u64,
    },
}

/// Where a key and its value lie, and what came with them.
#[derive(Clone, Copy, Debug)]
pub struct Record {
    /// The key's offset in the file. The value follows it.
    pub offset: u64,
    pub expiry: Option<i64>,
    pub(crate) usage: Usage,
    pub(super) layout: Layout,
}

/// Takes a file in pieces of any size. It keeps no bytes: when an item is cut short, it leaves the
/// reader at the item's start, and the caller comes back with more.
#[derive(Clone, Copy, Debug)]
pub struct Framer {
    version: Version,
}

impl Framer {
    /// For what follows [`Version::read_magic`].
    pub fn new(version: Version) -> Self {
        Self { version }
    }

    /// The next item, or `None` if the reader does not hold all of it.
    #[inline]
    pub fn next(self, reader: &mut Reader<'_>) -> Result<Option<Item>> {
        let mut ahead = reader.clone();
        match self.item(&mut ahead) {
            Ok(item) => {
                *reader = ahead;
                Ok(Some(item))
            }
            Err(error) if matches!(error.cause, Cause::Truncated) => Ok(None),
            Err(error) => Err(error),
        }
    }

    #[inline]
    fn item(self, reader: &mut Reader<'_>) -> Result<Item> {
        let mut expiry = None;
        let mut usage = Usage::Unknown;
        loop {
            let start = reader.clone();
            match reader.byte()? {
                byte if byte < opcode::SLOT_IMPORT => {
                    *reader = start;
                    let layout = Layout::read(reader, self.version)?;
                    let offset = reader.offset();
                    reader.skip_string()?;
                    skip_value(reader, layout)?;
                    return Ok(Item::Record(Record { offset, expiry, usage, layout }));
                }
                // Redis reads -1 as its own mark for no expiry.
                opcode::EXPIRY_MILLIS => expiry = Some(reader.millis()?).filter(|&time| time != -1),
                opcode::EXPIRY_SECONDS => {
                    expiry = Some(i64::from(i32::from_le_bytes(reader.array()?)) * 1000)
                }
                opcode::IDLE => {
                    usage = Usage::IdleSeconds(reader.length()?.try_into().unwrap_or(u32::MAX))
                }
                opcode::FREQUENCY => usage = Usage::Frequency(reader.byte()?),
                opcode::SLOT_INFO => (0..3).try_for_each(|_| reader.length().map(drop))?,
                other => return self.other_item(other, reader, &start),
            }
        }
    }

    #[cold]
    fn other_item(self, opcode: u8, reader: &mut Reader<'_>, start: &Reader<'_>) -> Result<Item> {
        let cause = match opcode {
            opcode::AUX => {
                return Ok(Item::Aux {
                    name: reader.owned_string()?,
                    value: reader.owned_string()?,
                });
            }
            opcode::FUNCTION => return reader.owned_string().map(Item::Function),
            opcode::SELECT_DB => return reader.length().map(Item::Select),
            opcode::RESIZE_DB => {
                let keys = reader.length()?;
                let _expiring = reader.length()?;
                return Ok(Item::SizeHint(keys));
            }
            opcode::END => {
                let checksum_at = reader.offset();
                let stored = if self.version.has_checksum() {
                    u64::from_le_bytes(reader.array()?)
                } else {
                    0
                };
                // Zero says that the writer computed none.
                return Ok(Item::End { checksum: Some(stored).filter(|&it| it != 0), checksum_at });
            }
            opcode::MODULE_AUX => Cause::Module(reader.length()?),
            opcode::PRERELEASE_FUNCTION => {
                Cause::Unsupported("a function from a release candidate of Redis 7.0")
            }
            opcode::SLOT_IMPORT => Cause::Unsupported("the state of a cluster's slot migration"),
            unknown => Cause::UnknownType(unknown),
        };
        Err(start.fail(cause))
    }
}

#[inline]
fn skip_value(reader: &mut Reader<'_>, layout: Layout) -> Result<()> {
    if layout == Layout::String { reader.skip_string() } else { skip_collection(reader, layout) }
}

fn skip_collection(reader: &mut Reader<'_>, layout: Layout) -> Result<()> {
    /// One of the things that make up an element.
    enum Part {
        Text,
        Number,
        Word,
        TextScore,
    }
    use Part::{Number, Text, TextScore, Word};

    if matches!(layout, Layout::ExpiringHash | Layout::ExpiringHashListpack) {
        reader.millis()?;
    }
    let element: &[Part] = match layout {
        Layout::List | Layout::Set | Layout::ListOfZiplists => &[Text],
        Layout::Hash => &[Text, Text],
        Layout::SortedSet => &[Text, Word],
        Layout::SortedSetText => &[Text, TextScore],
        Layout::ListOfListpacks => &[Number, Text],
        Layout::ExpiringHash | Layout::ExpiringHashEarly => &[Number, Text, Text],
        Layout::ExpiringHashValkey => &[Text, Text, Word],
        Layout::Stream1 | Layout::Stream2 | Layout::Stream3 => return stream::skip(reader, layout),
        // The rest are packed into one string.
        _ => return reader.skip_string(),
    };
    for _ in 0..reader.length()? {
        for part in element {
            match part {
                Text => reader.skip_string()?,
                Number => _ = reader.length()?,
                Word => _ = reader.take(8)?,
                TextScore => _ = super::decode::text_score(reader)?,
            }
        }
    }
    Ok(())
}
