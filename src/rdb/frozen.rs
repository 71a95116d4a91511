//! Writes a long string piece by piece, while its shard goes on changing it.

use std::ops::Range;

use super::format::{Layout, marker};
use super::writer::COMPRESSIBLE;
use super::{Usage, Writer};
use crate::store::FrozenString;

/// How much is read at once, and so the longest copy that a write to the string can wait for.
const PIECE: usize = 128 << 10;

impl Writer<'_> {
    /// As [`Writer::record`].
    pub(crate) fn frozen_record(
        &mut self,
        key: &[u8],
        mut string: FrozenString,
        expiry: Option<i64>,
        usage: Usage,
    ) {
        self.record_head(key, Layout::String, expiry, usage);
        if let Some(packed) = self.compress_pieces(&string) {
            self.byte(marker::LZF);
            self.length(packed.len() as u64);
            self.length(string.size() as u64);
            drop(string);
            return self.raw(&packed);
        }
        self.length(string.size() as u64);
        let mut piece = Vec::new();
        for range in pieces(string.size()) {
            string.read(range.clone(), &mut piece);
            string.release_before(range.end);
            self.raw(&piece);
        }
    }

    /// The compressed form, if it is shorter. Those of the pieces, end to end, are the whole's.
    fn compress_pieces(&mut self, string: &FrozenString) -> Option<Vec<u8>> {
        let compressor =
            self.compressor.as_mut().filter(|_| COMPRESSIBLE.contains(&string.size()))?;
        let mut packed = Vec::new();
        let mut piece = Vec::new();
        for range in pieces(string.size()) {
            string.read(range, &mut piece);
            packed.extend_from_slice(compressor.compress(&piece, usize::MAX)?);
        }
        (packed.len() + 5 <= string.size()).then_some(packed)
    }
}

fn pieces(len: usize) -> impl Iterator<Item = Range<usize>> {
    (0..len).step_by(PIECE).map(move |start| start..len.min(start + PIECE))
}
