//! Replication IDs, and the positions that they name together with an offset.

use std::fmt;

use crate::log::Offset;

/// Names one stream of writes. Only the node that drew an ID ever adds to its stream.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ReplicationId([u8; Self::LEN]);

impl ReplicationId {
    /// Characters in an ID.
    pub(crate) const LEN: usize = 40;
    /// What INFO shows where there is no former ID.
    pub(crate) const ZERO: Self = Self([b'0'; Self::LEN]);

    pub fn from_entropy(entropy: [u8; Self::LEN / 2]) -> Self {
        Self(std::array::from_fn(|at| {
            let nibble = entropy[at / 2] >> (if at % 2 == 0 { 4 } else { 0 }) & 0xf;
            b"0123456789abcdef"[usize::from(nibble)]
        }))
    }

    /// Redis compares IDs without regard to case, so they are kept in lower case.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let id: [u8; Self::LEN] = text.try_into().ok()?;
        id.iter().all(u8::is_ascii_alphanumeric).then(|| Self(id.map(|c| c.to_ascii_lowercase())))
    }

    pub fn as_bytes(&self) -> &[u8; Self::LEN] {
        &self.0
    }
}

impl fmt::Display for ReplicationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(f)
    }
}

impl fmt::Debug for ReplicationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Names one dataset: what the first `offset` bytes of the stream `id` leave behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub id: ReplicationId,
    pub offset: Offset,
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.id, self.offset.0)
    }
}

/// Reads an offset as the protocol writes it. Peers keep theirs in a signed 64-bit number; half
/// of that range is left free, so that no stream can run an accepted offset over the top.
pub(crate) fn parse_offset(text: &[u8]) -> Option<Offset> {
    let offset: u64 = str::from_utf8(text).ok()?.parse().ok()?;
    (offset < 1 << 62).then_some(Offset(offset))
}

#[cfg(test)]
pub(super) fn id(letter: char) -> ReplicationId {
    ReplicationId([letter as u8; ReplicationId::LEN])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_forty_characters_of_plain_text() {
        let drawn = ReplicationId::from_entropy([0xa7; 20]);
        assert_eq!(drawn.to_string(), "a7".repeat(20));
        assert_eq!(ReplicationId::parse("A7".repeat(20).as_bytes()), Some(drawn));
        assert_eq!(ReplicationId::parse(b"?"), None);
        assert_eq!(ReplicationId::parse("a\n".repeat(20).as_bytes()), None);
    }

    #[test]
    fn offsets_leave_room_to_grow() {
        assert_eq!(parse_offset(b"17"), Some(Offset(17)));
        assert_eq!(parse_offset(b"-1"), None);
        assert_eq!(parse_offset(b"9223372036854775807"), None);
    }
}
