//! Finding the end of a snapshot in a connection's bytes.

use bytes::Bytes;

use crate::replication::{EndMark, Framing};

#[derive(Debug)]
pub(super) enum Unframer {
    Length {
        left: u64,
    },
    /// `held` is what arrived last, and may be the beginning of the mark.
    Mark {
        mark: EndMark,
        held: Vec<u8>,
    },
}

impl Unframer {
    pub(super) fn new(framing: Framing) -> Self {
        match framing {
            Framing::Length(left) => Self::Length { left },
            Framing::Mark(mark) => Self::Mark { mark, held: Vec::new() },
        }
    }

    /// Takes the snapshot's bytes from the front of `input`, and says whether they are its last.
    pub(super) fn take(&mut self, input: &mut &[u8]) -> (Bytes, bool) {
        match self {
            Self::Length { left } => {
                let (payload, rest) = input.split_at((*left).min(input.len() as u64) as usize);
                *left -= payload.len() as u64;
                *input = rest;
                (Bytes::copy_from_slice(payload), *left == 0)
            }
            Self::Mark { mark, held } => {
                let mut payload = [&held[..], input].concat();
                let end = memchr::memmem::find(&payload, mark);
                let after = end.map_or(0, |end| payload.len() - end - mark.len());
                *input = &input[input.len() - after..];
                *held =
                    payload.split_off(end.unwrap_or(payload.len().saturating_sub(mark.len() - 1)));
                (payload.into(), end.is_some())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_framings_survive_every_piece_size() {
        let mark = *b"0123456789012345678901234567890123456789";
        let snapshot = [b"REDIS", &mark[..39], b"x", &mark[..7]].concat();
        for (framing, trailer) in
            [(Framing::Length(snapshot.len() as u64), &[][..]), (Framing::Mark(mark), &mark)]
        {
            let wire = [&snapshot, trailer, b"*1\r\n"].concat();
            for size in 1..=wire.len() {
                let mut unframer = Unframer::new(framing);
                let mut payload = Vec::new();
                let mut rest = Vec::new();
                let mut ended = false;
                for mut piece in wire.chunks(size) {
                    if !ended {
                        let (bytes, last) = unframer.take(&mut piece);
                        payload.extend(bytes);
                        ended = last;
                    }
                    rest.extend_from_slice(piece);
                }
                assert_eq!((&payload, &rest[..]), (&snapshot, &b"*1\r\n"[..]));
            }
        }
    }
}
