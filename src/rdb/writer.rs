//! Writes the format's primitives, and the items of a file that are not records.

use std::fmt;

use super::format::{marker, opcode};
use super::lzf::Compressor;
use super::{Dialect, Version};
use crate::resp::parse_int;
use crate::store::DbIndex;

/// Shorter strings gain nothing, and longer ones would need too large a buffer.
pub(super) const COMPRESSIBLE: std::ops::RangeInclusive<usize> = 21..=64 << 20;
/// Strings from this length on are always tried: much may be gained.
const ALWAYS_TRIED: usize = 1024;
/// The most short strings that go untried after a run of failures.
const MAX_UNTRIED: u32 = 32;
/// How much gathers before it goes to a drain.
const DRAINED_AT: usize = 128 << 10;

/// Takes the output as it is made.
type Drain<'a> = &'a mut (dyn FnMut(&[u8]) + Send);

pub struct Writer<'a> {
    pub(super) version: Version,
    pub(super) dialect: Dialect,
    output: Vec<u8>,
    drain: Option<Drain<'a>>,
    pub(super) compressor: Option<Compressor>,
    /// Short strings that failed to compress in a row, and how many more will not be tried.
    failures: u32,
    untried: u32,
}

impl<'a> Writer<'a> {
    pub fn new(version: Version, compress: bool) -> Self {
        let compressor = compress.then(Compressor::default);
        let dialect = version.dialect();
        Self {
            version,
            dialect,
            output: Vec::new(),
            drain: None,
            compressor,
            failures: 0,
            untried: 0,
        }
    }

    /// Whom to suit where Redis and Valkey read the same version differently.
    pub(crate) fn read_by(self, dialect: Dialect) -> Self {
        Self { dialect, ..self }
    }

    /// Passes most of the output on as it is made, so that a huge value needs no huge buffer.
    /// The last of it remains to be taken.
    pub(crate) fn draining_to(self, drain: Drain<'a>) -> Self {
        Self { drain: Some(drain), ..self }
    }

    #[inline]
    pub fn output(&self) -> &[u8] {
        &self.output
    }

    /// Takes the output, and goes on in `buffer`.
    pub(crate) fn swap_output(&mut self, mut buffer: Vec<u8>) -> Vec<u8> {
        buffer.clear();
        std::mem::replace(&mut self.output, buffer)
    }

    pub(crate) fn into_output(self) -> Vec<u8> {
        self.output
    }

    pub(crate) fn magic(&mut self) {
        self.raw(self.version.magic().as_bytes());
    }

    pub fn aux(&mut self, name: &str, value: &[u8]) {
        self.byte(opcode::AUX);
        self.string(name.as_bytes());
        self.string(value);
    }

    pub(crate) fn function(&mut self, source: &[u8]) {
        self.byte(opcode::FUNCTION);
        self.string(source);
    }

    pub(crate) fn select(&mut self, db: DbIndex) {
        self.byte(opcode::SELECT_DB);
        self.length(db.0.into());
    }

    /// Tells the reader how large the selected database will be.
    pub(crate) fn size_hint(&mut self, keys: u64, expiring: u64) {
        self.byte(opcode::RESIZE_DB);
        self.length(keys);
        self.length(expiring);
    }

    /// The last byte before the checksum.
    pub fn end(&mut self) {
        self.byte(opcode::END);
    }

    #[inline]
    pub fn byte(&mut self, byte: u8) {
        self.output.push(byte);
    }

    #[inline]
    pub(crate) fn raw(&mut self, bytes: &[u8]) {
        match &mut self.drain {
            Some(drain) if self.output.len() + bytes.len() > DRAINED_AT => {
                drain(&self.output);
                self.output.clear();
                let (pieces, rest) = bytes.as_chunks::<DRAINED_AT>();
                for piece in pieces.iter() {
                    drain(piece);
                }
                self.output.extend_from_slice(rest);
            }
            _ => self.output.extend_from_slice(bytes),
        }
    }

    /// A time in Unix milliseconds.
    #[inline]
    pub fn millis(&mut self, time: i64) {
        self.raw(&time.to_le_bytes());
    }

    /// A length, a count, or any other unsigned number.
    #[inline]
    pub fn length(&mut self, len: u64) {
        match len {
            ..0x40 => self.byte(len as u8),
            0x40..0x4000 => self.marked(marker::LENGTH_14 | (len >> 8) as u8, &[len as u8]),
            0x4000..=0xFFFF_FFFF => self.marked(marker::LENGTH_32, &(len as u32).to_be_bytes()),
            _ => self.marked(marker::LENGTH_64, &len.to_be_bytes()),
        }
    }

    /// A string, as a number or compressed where that is shorter.
    #[inline]
    pub fn string(&mut self, bytes: &[u8]) {
        if bytes.len() <= "-2147483648".len()
            && let Some(number) = parse_int(bytes).and_then(|number| i32::try_from(number).ok())
        {
            self.int(number);
        } else if !(COMPRESSIBLE.contains(&bytes.len()) && self.compressed(bytes)) {
            self.length(bytes.len() as u64);
            self.raw(bytes);
        }
    }

    fn int(&mut self, number: i32) {
        if let Ok(number) = i8::try_from(number) {
            self.marked(marker::INT_8, &number.to_le_bytes());
        } else if let Ok(number) = i16::try_from(number) {
            self.marked(marker::INT_16, &number.to_le_bytes());
        } else {
            self.marked(marker::INT_32, &number.to_le_bytes());
        }
    }

    /// Returns whether it wrote the string. Where values do not compress, it soon tries only a few.
    fn compressed(&mut self, bytes: &[u8]) -> bool {
        if self.untried > 0 && bytes.len() < ALWAYS_TRIED {
            self.untried -= 1;
            return false;
        }
        let Some(mut compressor) = self.compressor.take() else { return false };
        if let Some(packed) = compressor.compress(bytes, bytes.len() - 5) {
            self.byte(marker::LZF);
            self.length(packed.len() as u64);
            self.length(bytes.len() as u64);
            self.raw(packed);
            self.failures = 0;
        } else {
            self.failures = self.failures.saturating_add(1);
            self.untried = (self.failures / 8).min(MAX_UNTRIED);
        }
        self.compressor = Some(compressor);
        self.failures == 0
    }

    #[inline]
    fn marked(&mut self, marker: u8, bytes: &[u8]) {
        self.byte(marker);
        self.raw(bytes);
    }
}

impl fmt::Debug for Writer<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Writer").field("version", &self.version).finish_non_exhaustive()
    }
}
