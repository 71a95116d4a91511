//! Cutting the upstream's stream into whole commands and transactions.

use super::Halt;
use crate::resp::Parser;
use crate::server::exec::batch::{Batch, Delimiters, Reading};

/// The longest out-of-band line.
const MAX_NOTE: usize = 64 * 1024;

/// What the input begins with.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Front<'a> {
    /// One or more whole units, which are now in the batch.
    Units,
    /// So many bytes that are no part of the stream: a newline that keeps the link alive, or a
    /// note, which is a line that starts with `#`.
    Aside { len: usize, note: Option<&'a [u8]> },
    /// Nothing that is whole yet.
    Incomplete,
}

/// Remembers how far an incomplete unit was read, so that a huge one costs linear time.
#[derive(Debug, Default)]
pub(super) struct Framer {
    parser: Parser,
    /// How much of an unfinished transaction has been searched for its end.
    searched: usize,
}

impl Framer {
    /// Reads up to `most` requests into `batch`, or all of a longer transaction. After
    /// [`Front::Incomplete`], the next call must pass the same bytes, and may pass more.
    pub(super) fn read<'a>(
        &mut self,
        input: &'a [u8],
        batch: &mut Batch,
        reading: &Reading,
        delimiters: Delimiters,
        most: usize,
    ) -> Result<Front<'a>, Halt> {
        match input.first() {
            None => return Ok(Front::Incomplete),
            Some(b'*') => {}
            Some(b'\n' | b'\r') => return Ok(Front::Aside { len: 1, note: None }),
            Some(b'#') => return read_note(input),
            Some(_) => return Err(Halt::not_a_command(input)),
        }
        if self.searched == 0 {
            batch.fill(input, &mut self.parser, reading, most);
            if delimiters.first_unit(&batch.frames).is_some() {
                return Ok(Front::Units);
            }
            if batch.frames.is_empty() {
                return match batch.error {
                    Some(error) => Err(Halt::protocol(error)),
                    None if batch.len > 0 => Err(Halt::not_a_command(input)),
                    None => Ok(Front::Incomplete),
                };
            }
        }
        let Some(end) = self.find_end(input, batch, reading, delimiters)? else {
            return Ok(Front::Incomplete);
        };
        batch.fill(&input[..end], &mut self.parser, reading, usize::MAX);
        Ok(Front::Units)
    }

    /// Where the transaction at the start of `input` ends, once all of it has arrived.
    fn find_end(
        &mut self,
        input: &[u8],
        batch: &mut Batch,
        reading: &Reading,
        delimiters: Delimiters,
    ) -> Result<Option<usize>, Halt> {
        loop {
            let rest = &input[self.searched..];
            batch.fill(rest, &mut self.parser, reading, Batch::USUAL);
            if let Some(exec) = delimiters.find_exec(&batch.frames) {
                return Ok(Some(std::mem::take(&mut self.searched) + batch.frames[exec].end));
            }
            if let Some(error) = batch.error {
                return Err(Halt::protocol(error));
            }
            match rest.first() {
                _ if batch.len > 0 => self.searched += batch.len,
                None | Some(b'*') => return Ok(None),
                Some(_) => return Err(Halt::not_a_command(rest)),
            }
        }
    }
}

fn read_note(input: &[u8]) -> Result<Front<'_>, Halt> {
    match memchr::memchr(b'\n', input) {
        Some(end) => Ok(Front::Aside { len: end + 1, note: Some(input[..end].trim_ascii_end()) }),
        None if input.len() < MAX_NOTE => Ok(Front::Incomplete),
        None => Err(Halt::not_a_command(input)),
    }
}
