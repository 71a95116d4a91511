//! A run of parsed requests from one connection, with their commands and first keys looked up.

use std::ops::Range;

use crate::command::{Command, CommandId, Shards, Table};
use crate::memory::TransitVec;
use crate::resp::{Limits, Parsed, Parser, ProtocolError, Request, Span, append_request};
use crate::store::{DbIndex, Key, KeyHash, ShardId};

#[derive(Clone, Debug)]
pub(crate) struct Frame {
    /// `None` if there is no such command, or it takes another number of arguments.
    pub command: Option<&'static Command>,
    /// The first key's hash and shard.
    pub key: Option<(KeyHash, ShardId)>,
    /// Where the request ends in the input.
    pub end: usize,
    wire: Range<usize>,
    spans: Range<usize>,
    /// Whether `wire` is a range of [`Batch::reencoded`] instead of the input.
    was_inline: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Batch {
    pub frames: Vec<Frame>,
    /// How much input the frames cover, with any blank lines after them.
    pub len: usize,
    /// What is wrong with the input after them.
    pub error: Option<ProtocolError>,
    spans: Vec<Span>,
    /// Inline requests, in the encoding that all others have.
    reencoded: TransitVec,
    /// How the last request began, and its command. The next one is most often the same.
    last: Option<(u128, &'static Command)>,
}

/// How a connection's input is read.
#[derive(Clone, Copy)]
pub(crate) struct Reading {
    pub table: &'static Table,
    pub shards: usize,
    pub limits: Limits,
    /// Stop at anything but an array, as for a replication stream.
    pub arrays_only: bool,
}

/// One command, or one whole transaction.
#[derive(Clone, Copy, Debug)]
pub(super) struct Unit<'a> {
    /// Without a transaction's `MULTI` and `EXEC`.
    pub commands: &'a [Frame],
    pub is_transaction: bool,
    /// Where it ends in the input.
    pub end: usize,
    /// The frames after it.
    pub rest: &'a [Frame],
}

/// The commands that enclose a transaction.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Delimiters {
    pub multi: CommandId,
    pub exec: CommandId,
}

impl Delimiters {
    /// What `frames` begin with. `None` if there are none, or only the start of a transaction.
    #[inline]
    pub(crate) fn first_unit(self, frames: &[Frame]) -> Option<Unit<'_>> {
        let (first, rest) = frames.split_first()?;
        if !first.is(self.multi) {
            let commands = std::slice::from_ref(first);
            return Some(Unit { commands, is_transaction: false, end: first.end, rest });
        }
        let exec = self.find_exec(rest)?;
        let commands = &rest[..exec];
        let end = rest[exec].end;
        Some(Unit { commands, is_transaction: true, end, rest: &rest[exec + 1..] })
    }

    /// The index of the frame that ends a transaction which has begun before `frames`.
    pub(crate) fn find_exec(self, frames: &[Frame]) -> Option<usize> {
        frames.iter().position(|frame| frame.is(self.exec))
    }
}

impl Frame {
    #[inline]
    pub(super) fn size(&self) -> usize {
        self.wire.len()
    }

    #[inline]
    fn is(&self, id: CommandId) -> bool {
        self.command.is_some_and(|command| command.id == id)
    }
}

impl Batch {
    /// As many requests as are worth prefetching for at once.
    pub(crate) const USUAL: usize = 32;

    /// Room for more arguments than this is not kept after the request that needed it.
    const KEPT_SPANS: usize = 8 << 10;

    /// Parses up to `most` requests from the start of `input`.
    pub(super) fn fill(
        &mut self,
        input: &[u8],
        parser: &mut Parser,
        reading: &Reading,
        most: usize,
    ) {
        self.frames.clear();
        self.spans.clear();
        self.spans.shrink_to(Self::KEPT_SPANS);
        self.reencoded.clear();
        self.len = 0;
        self.error = None;
        // The caller may stop short of the end and come back, so its parser must only ever
        // remember something about the first request.
        let mut parser = parser;
        let mut forgetful = Parser::default();
        let mut later = Some(&mut forgetful);
        while self.frames.len() < most {
            let rest = &input[self.len..];
            let spans = self.spans.len();
            if reading.arrays_only && rest.first() != Some(&b'*') {
                break;
            }
            let (len, wire, was_inline) = match parser.parse(rest, &reading.limits, &mut self.spans)
            {
                Ok(Parsed::Array(len)) => (len, Some(self.len..self.len + len), false),
                Ok(Parsed::Inline(len, words)) => (len, Some(self.reencode(&words)), true),
                Ok(Parsed::Blank(len)) => (len, None, false),
                Ok(Parsed::Incomplete) => break,
                Err(error) => {
                    self.error = Some(error);
                    break;
                }
            };
            self.len += len;
            parser = later.take().unwrap_or(parser);
            if let Some(wire) = wire {
                let spans = spans..self.spans.len();
                let mut frame =
                    Frame { command: None, key: None, end: self.len, wire, spans, was_inline };
                let mut last = self.last;
                (frame.command, frame.key) =
                    look_up(self.request(&frame, input), reading, &mut last);
                self.last = last;
                self.frames.push(frame);
            }
        }
    }

    #[inline]
    pub(super) fn request<'a>(&'a self, frame: &Frame, input: &'a [u8]) -> Request<'a> {
        let source = if frame.was_inline { &self.reencoded } else { input };
        Request { wire: &source[frame.wire.clone()], spans: &self.spans[frame.spans.clone()] }
    }

    /// Starts loading the first keys. `shards` must be all of them.
    #[inline]
    pub(crate) fn prefetch(&self, shards: &Shards, db: DbIndex) {
        if self.frames.len() > 1 {
            let keys = self.frames.iter().filter_map(|frame| frame.key);
            shards.prefetch(keys.map(|(hash, shard)| (shard, db, hash)));
        }
    }

    fn reencode(&mut self, words: &[Vec<u8>]) -> Range<usize> {
        let start = self.reencoded.len();
        append_request(&mut self.reencoded, words);
        let parsed =
            Parser::default().parse(&self.reencoded[start..], &Limits::TRUSTED, &mut self.spans);
        debug_assert!(matches!(parsed, Ok(Parsed::Array(_))));
        start..self.reencoded.len()
    }
}

#[inline]
fn look_up(
    request: Request<'_>,
    reading: &Reading,
    last: &mut Option<(u128, &'static Command)>,
) -> (Option<&'static Command>, Option<(KeyHash, ShardId)>) {
    let opening = opening(request);
    let command = last
        .filter(|(known, _)| Some(*known) == opening)
        .map(|(_, command)| command)
        .or_else(|| {
            let command = request.arg(0).and_then(|name| reading.table.find(name, request.arg(1)));
            let command = command.filter(|command| command.accepts_count(request.spans.len()));
            *last = opening.zip(command.filter(|command| command.parent.is_none()));
            command
        });
    let key = command.and_then(|command| request.arg(command.first_key?)).map(Key::new);
    (command, key.map(|key| (key.hash, key.shard(reading.shards))))
}

/// A request's bytes up to the end of its name, which include its number of arguments, as one
/// number. `None` if they do not fit.
#[inline]
fn opening(request: Request<'_>) -> Option<u128> {
    let unused = 16u32.checked_sub(request.spans.first()?.end)?;
    Some(u128::from_le_bytes(*request.wire.first_chunk()?) << (8 * unused))
}
