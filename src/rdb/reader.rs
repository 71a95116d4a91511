//! Reads the format's primitives from bytes in memory.

use super::format::marker;
use super::{Cause, Error, Result, lzf};
use crate::config::LONGEST_STRING;

#[derive(Clone, Debug)]
pub struct Reader<'a> {
    rest: &'a [u8],
    /// The offset in the file at which `rest` ends.
    end: u64,
}

/// A string as it lies in the input.
enum Stored<'a> {
    Plain(&'a [u8]),
    Int(i32),
    Compressed { bytes: &'a [u8], len: u64 },
}

impl<'a> Reader<'a> {
    /// `offset` is where `input` lies in its file.
    #[inline]
    pub fn new(input: &'a [u8], offset: u64) -> Self {
        Self { rest: input, end: offset + input.len() as u64 }
    }

    #[inline]
    pub fn offset(&self) -> u64 {
        self.end - self.rest.len() as u64
    }

    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    /// An error at the current offset.
    #[inline]
    pub fn fail(&self, cause: Cause) -> Error {
        Error { cause, offset: self.offset() }
    }

    #[inline]
    pub(crate) fn corrupt(&self, what: &'static str) -> Error {
        self.fail(Cause::Corrupt(what))
    }

    #[inline]
    pub fn take(&mut self, len: u64) -> Result<&'a [u8]> {
        let taken = usize::try_from(len).ok().and_then(|len| self.rest.split_off(..len));
        taken.ok_or(Error { cause: Cause::Truncated, offset: self.end })
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let split = self.rest.split_first_chunk();
        let (array, rest) = split.ok_or(Error { cause: Cause::Truncated, offset: self.end })?;
        self.rest = rest;
        Ok(*array)
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8> {
        self.array().map(|[byte]| byte)
    }

    /// A time in Unix milliseconds.
    #[inline]
    pub fn millis(&mut self) -> Result<i64> {
        self.array().map(i64::from_le_bytes)
    }

    /// A length, a count, or any other unsigned number. It is the input's claim: loop on it, since
    /// the input will run out, but never allocate by it.
    #[inline]
    pub fn length(&mut self) -> Result<u64> {
        let first = self.byte()?;
        self.length_from(first)
    }

    #[inline]
    fn length_from(&mut self, first: u8) -> Result<u64> {
        match first {
            ..marker::LENGTH_14 => Ok(first.into()),
            marker::LENGTH_14..marker::LENGTH_32 => {
                Ok(u64::from(first & 63) << 8 | u64::from(self.byte()?))
            }
            marker::LENGTH_32 => Ok(u32::from_be_bytes(self.array()?).into()),
            marker::LENGTH_64 => Ok(u64::from_be_bytes(self.array()?)),
            _ => Err(Error { cause: Cause::Corrupt("invalid length"), offset: self.offset() - 1 }),
        }
    }

    /// A string: borrowed from the input if it lies there plainly, or else decoded into `scratch`.
    #[inline]
    pub fn string<'s>(&mut self, scratch: &'s mut Vec<u8>) -> Result<&'s [u8]>
    where
        'a: 's,
    {
        let start = self.clone();
        match self.stored()? {
            Stored::Plain(bytes) => return Ok(bytes),
            Stored::Int(number) => {
                scratch.clear();
                scratch.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
            }
            Stored::Compressed { bytes, len } => lzf::decompress(bytes, len as usize, scratch)
                .ok_or(start.corrupt("invalid compressed string"))?,
        }
        Ok(scratch)
    }

    pub(crate) fn owned_string(&mut self) -> Result<Vec<u8>> {
        self.string(&mut Vec::new()).map(<[u8]>::to_vec)
    }

    #[inline]
    pub(crate) fn skip_string(&mut self) -> Result<()> {
        self.stored().map(drop)
    }

    #[inline]
    fn stored(&mut self) -> Result<Stored<'a>> {
        Ok(match self.byte()? {
            marker::INT_8 => Stored::Int(i8::from_le_bytes(self.array()?).into()),
            marker::INT_16 => Stored::Int(i16::from_le_bytes(self.array()?).into()),
            marker::INT_32 => Stored::Int(i32::from_le_bytes(self.array()?)),
            marker::LZF => {
                let stored = self.length()?;
                let len = self.length()?;
                self.check_size(stored.max(len))?;
                Stored::Compressed { bytes: self.take(stored)?, len }
            }
            first => {
                let len = self.length_from(first)?;
                self.check_size(len)?;
                Stored::Plain(self.take(len)?)
            }
        })
    }

    #[inline]
    fn check_size(&self, len: u64) -> Result<()> {
        if len > LONGEST_STRING as u64 {
            return Err(
                self.fail(Cause::Unsupported("a string whose declared length is over 2000 MB"))
            );
        }
        Ok(())
    }
}
