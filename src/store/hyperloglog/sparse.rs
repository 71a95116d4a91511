//! The sparse encoding: runs of equal registers. Lengths and ranks are stored less one.
//!
//! | bits | run |
//! | --- | --- |
//! | `00llllll` | up to 64 zeros |
//! | `01llllll llllllll` | up to 16384 zeros |
//! | `1rrrrrll` | up to 4 registers of a rank up to 32 |

use smallvec::SmallVec;

use super::{Corrupt, HEADER};

const RANKED: u8 = 0x80;
const LONG: u8 = 0x40;
const MAX_RANK: u8 = 32;
const MAX_RANKED_LEN: usize = 4;
const MAX_SHORT_LEN: usize = 64;

/// After an edit Redis takes this many steps to join runs, so any other number gives other bytes.
const JOIN_STEPS: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Run {
    pub rank: u8,
    pub len: usize,
    /// Whether it takes two bytes.
    pub long: bool,
}

impl Run {
    pub(super) fn zeros(len: usize) -> Self {
        Self::new(0, len)
    }

    fn new(rank: u8, len: usize) -> Self {
        Self { rank, len, long: len > MAX_SHORT_LEN }
    }

    #[inline]
    fn at(bytes: &[u8], offset: usize) -> Option<Self> {
        let byte = *bytes.get(offset)?;
        Some(match byte {
            RANKED.. => Self::new((byte >> 2) % MAX_RANK + 1, usize::from(byte & 3) + 1),
            LONG.. => {
                // Redis reads the NUL that ends its strings in place of a missing byte.
                let low = bytes.get(offset + 1).copied().unwrap_or(0);
                let len = usize::from(u16::from_be_bytes([byte - LONG, low])) + 1;
                Self { rank: 0, len, long: true }
            }
            _ => Self::zeros(usize::from(byte) + 1),
        })
    }

    fn size(self) -> usize {
        1 + usize::from(self.long)
    }

    /// Writes nothing for an empty run.
    pub(super) fn encode(self, out: &mut impl Extend<u8>) {
        let Some(len) = self.len.checked_sub(1) else { return };
        match self.rank {
            0 if self.long => out.extend([LONG | (len >> 8) as u8, len as u8]),
            0 => out.extend([len as u8]),
            rank => out.extend([RANKED | (rank - 1) << 2 | len as u8]),
        }
    }
}

pub(super) fn runs(body: &[u8]) -> impl Iterator<Item = Run> {
    let mut offset = 0;
    std::iter::from_fn(move || Run::at(body, offset).inspect(|run| offset += run.size()))
}

/// Lifts a register of the sketch in `bytes` to `rank`. Returns whether it was lower, or `None` if
/// the sketch must become dense to hold it.
pub(super) fn raise(
    bytes: &mut Vec<u8>,
    index: usize,
    rank: u8,
    limit: usize,
) -> Result<Option<bool>, Corrupt> {
    if rank > MAX_RANK {
        return Ok(None);
    }
    let mut previous = HEADER;
    let mut offset = HEADER;
    let mut before = index;
    let run = loop {
        let run = Run::at(bytes, offset).ok_or(Corrupt)?;
        let Some(rest) = before.checked_sub(run.len) else { break run };
        previous = offset;
        offset += run.size();
        before = rest;
    };
    if run.rank >= rank {
        return Ok(Some(false));
    }
    let mut parts = SmallVec::<[u8; 8]>::new();
    for (rank, len) in [(run.rank, before), (rank, 1), (run.rank, run.len - before - 1)] {
        Run::new(rank, len).encode(&mut parts);
    }
    if parts.len() > run.size() && bytes.len() + parts.len() - run.size() > limit {
        return Ok(None);
    }
    bytes.splice(offset..bytes.len().min(offset + run.size()), parts);
    join_runs(bytes, previous);
    Ok(Some(true))
}

fn join_runs(bytes: &mut Vec<u8>, mut offset: usize) {
    for _ in 0..JOIN_STEPS {
        let Some(run) = Run::at(bytes, offset) else { return };
        let joins = |next: &Run| {
            run.rank > 0 && next.rank == run.rank && run.len + next.len <= MAX_RANKED_LEN
        };
        match Run::at(bytes, offset + run.size()).filter(joins) {
            Some(next) => {
                // The length is the byte's lowest field, and the sum fits it.
                bytes[offset] += next.len as u8;
                bytes.remove(offset + 1);
            }
            None => offset += run.size(),
        }
    }
}
