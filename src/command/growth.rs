//! How much memory a write may take, as far as its request tells.

use super::arg;
use crate::resp::parse_int;

/// What a key, a field or an element takes beside its own bytes, at most.
const PER_ARGUMENT: usize = 32;

/// What a write may add to the data beyond what it carries itself.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Growth {
    /// Nothing.
    None,
    /// At most so many bytes.
    AtMost(fn(args: &[&[u8]]) -> usize),
    /// Any amount, since it stores what it finds in other keys or unpacks a payload.
    Unknown,
}

impl Growth {
    /// A string grows to the byte that its second argument names.
    pub(crate) const TO_BYTE: Self = Self::AtMost(|args| offset(args[2]));
    /// The same for a bit.
    pub(crate) const TO_BIT: Self = Self::AtMost(|args| offset(args[2]) / 8);
    /// A string grows to the furthest of the fields that `BITFIELD` writes.
    pub(crate) const TO_FIELD: Self = Self::AtMost(furthest_field);

    /// An upper bound for a request of `len` bytes.
    #[inline]
    pub(crate) fn estimate(self, len: usize, args: &[&[u8]]) -> usize {
        let bytes = match self {
            Self::None => len,
            Self::AtMost(bytes) => bytes(args).saturating_add(len),
            Self::Unknown => usize::MAX,
        };
        // The allocator rounds up by a quarter at most.
        bytes.saturating_add(bytes / 4 + PER_ARGUMENT * args.len())
    }
}

/// Zero for one that the command will refuse.
fn offset(text: &[u8]) -> usize {
    parse_int(text).and_then(|offset| offset.try_into().ok()).unwrap_or(0)
}

fn furthest_field(args: &[&[u8]]) -> usize {
    let writes = args.windows(3).filter(|it| arg::is(it[0], "SET") || arg::is(it[0], "INCRBY"));
    let bytes = |write: &[&[u8]]| match write[2].strip_prefix(b"#") {
        Some(index) => offset(index).saturating_mul(size_of::<u64>()),
        None => offset(write[2]) / 8,
    };
    writes.map(bytes).max().unwrap_or(0)
}
