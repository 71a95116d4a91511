//! The format's numbers: versions, opcodes and value types.

use super::{Cause, Reader, Result};

pub(crate) use crate::config::Dialect;

/// A version of the format that can be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(u16);

impl Version {
    /// Redis 7.0's, which holds everything but field expiry.
    pub(crate) const PLAIN: Self = Self(10);
    const REDIS: Self = Self(12);
    const VALKEY: Self = Self(80);

    pub fn new(number: u16) -> Option<Self> {
        Some(Self(number)).filter(|&it| (Self(1)..=Self::REDIS).contains(&it) || it == Self::VALKEY)
    }

    /// The oldest version that holds field expiry in this dialect.
    pub(crate) fn with_field_expiry(dialect: Dialect) -> Self {
        match dialect {
            Dialect::Redis => Self::REDIS,
            Dialect::Valkey => Self::VALKEY,
        }
    }

    pub fn number(self) -> u16 {
        self.0
    }

    pub fn dialect(self) -> Dialect {
        if self == Self::VALKEY { Dialect::Valkey } else { Dialect::Redis }
    }

    pub(crate) fn has_checksum(self) -> bool {
        self.0 >= 5
    }

    pub(super) fn magic(self) -> String {
        match self.dialect() {
            Dialect::Redis => format!("REDIS{:04}", self.0),
            Dialect::Valkey => format!("VALKEY{:03}", self.0),
        }
    }

    /// Reads the start of a file.
    pub(crate) fn read_magic(reader: &mut Reader<'_>) -> Result<Self> {
        let start = reader.clone();
        let magic = reader.array::<9>()?;
        let number = (magic.strip_prefix(b"REDIS").or_else(|| magic.strip_prefix(b"VALKEY")))
            .filter(|digits| digits.iter().all(u8::is_ascii_digit))
            .map(|digits| digits.iter().fold(0, |sum, digit| sum * 10 + u16::from(digit - b'0')))
            .ok_or(start.fail(Cause::Signature))?;
        Self::new(number)
            .filter(|it| it.magic().as_bytes() == magic)
            .ok_or(start.fail(Cause::Version(number)))
    }
}

/// What the eviction policy knew of a key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Usage {
    #[default]
    Unknown,
    IdleSeconds(u32),
    Frequency(u8),
}

pub(super) mod opcode {
    pub(crate) const SLOT_IMPORT: u8 = 243;
    pub(crate) const SLOT_INFO: u8 = 244;
    pub(crate) const FUNCTION: u8 = 245;
    pub(crate) const PRERELEASE_FUNCTION: u8 = 246;
    pub(crate) const MODULE_AUX: u8 = 247;
    pub(crate) const IDLE: u8 = 248;
    pub(crate) const FREQUENCY: u8 = 249;
    pub(crate) const AUX: u8 = 250;
    pub(crate) const RESIZE_DB: u8 = 251;
    pub(crate) const EXPIRY_MILLIS: u8 = 252;
    pub(crate) const EXPIRY_SECONDS: u8 = 253;
    pub(crate) const SELECT_DB: u8 = 254;
    pub(crate) const END: u8 = 255;
}

/// The first byte of a length says how it is written, or that a string is not written plainly.
pub(super) mod marker {
    pub(crate) const LENGTH_14: u8 = 0x40;
    pub(crate) const LENGTH_32: u8 = 0x80;
    pub(crate) const LENGTH_64: u8 = 0x81;
    pub(crate) const INT_8: u8 = 0xC0;
    pub(crate) const INT_16: u8 = 0xC1;
    pub(crate) const INT_32: u8 = 0xC2;
    pub(crate) const LZF: u8 = 0xC3;
}

/// How a value is laid out. The numbers are those of Redis's type bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Layout {
    String = 0,
    List = 1,
    Set = 2,
    SortedSetText = 3,
    Hash = 4,
    SortedSet = 5,
    HashZipmap = 9,
    ListZiplist = 10,
    SetIntset = 11,
    SortedSetZiplist = 12,
    HashZiplist = 13,
    ListOfZiplists = 14,
    Stream1 = 15,
    HashListpack = 16,
    SortedSetListpack = 17,
    ListOfListpacks = 18,
    Stream2 = 19,
    SetListpack = 20,
    Stream3 = 21,
    /// Of Redis 7.4's release candidates, as is the next.
    ExpiringHashEarly = 22,
    ExpiringHashListpackEarly = 23,
    ExpiringHash = 24,
    ExpiringHashListpack = 25,
    /// Its type byte is 22 too.
    ExpiringHashValkey,
}

impl Layout {
    pub(super) fn byte(self) -> u8 {
        (if self == Self::ExpiringHashValkey { Self::ExpiringHashEarly } else { self }) as u8
    }

    #[inline]
    pub(super) fn read(reader: &mut Reader<'_>, version: Version) -> Result<Self> {
        let start = reader.clone();
        Ok(match (reader.byte()?, version.dialect()) {
            (0, _) => Self::String,
            (1, _) => Self::List,
            (2, _) => Self::Set,
            (3, _) => Self::SortedSetText,
            (4, _) => Self::Hash,
            (5, _) => Self::SortedSet,
            (6 | 7, _) => {
                reader.skip_string()?;
                return Err(start.fail(Cause::Module(reader.length()?)));
            }
            (9, _) => Self::HashZipmap,
            (10, _) => Self::ListZiplist,
            (11, _) => Self::SetIntset,
            (12, _) => Self::SortedSetZiplist,
            (13, _) => Self::HashZiplist,
            (14, _) => Self::ListOfZiplists,
            (15, _) => Self::Stream1,
            (16, _) => Self::HashListpack,
            (17, _) => Self::SortedSetListpack,
            (18, _) => Self::ListOfListpacks,
            (19, _) => Self::Stream2,
            (20, _) => Self::SetListpack,
            (21, _) => Self::Stream3,
            (22, Dialect::Valkey) => Self::ExpiringHashValkey,
            (22, Dialect::Redis) => Self::ExpiringHashEarly,
            (23, Dialect::Redis) => Self::ExpiringHashListpackEarly,
            (24, Dialect::Redis) => Self::ExpiringHash,
            (25, Dialect::Redis) => Self::ExpiringHashListpack,
            (unknown, _) => return Err(start.fail(Cause::UnknownType(unknown))),
        })
    }
}
