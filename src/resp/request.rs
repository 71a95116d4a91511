//! Reading requests. Arguments are spans of the input: nothing is copied.

use smallvec::SmallVec;

use super::{parse_int, reply};
use crate::config::split_arguments;
use crate::memory::TransitVec;

/// The longest inline request or length line.
const MAX_LINE: usize = 64 * 1024;

/// A request's arguments, the command's name first.
pub type Args<'a> = SmallVec<[&'a [u8]; 8]>;

/// Where an argument lies in its request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub start: u32,
    pub end: u32,
}

/// One whole request.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    /// Its canonical RESP encoding, fit to enter the replication stream as it is.
    pub wire: &'a [u8],
    pub spans: &'a [Span],
}

impl<'a> Request<'a> {
    #[inline]
    pub fn arg(&self, index: usize) -> Option<&'a [u8]> {
        self.spans.get(index).map(|span| &self.wire[span.start as usize..span.end as usize])
    }

    /// Replaces the content of `args` with this request's.
    #[inline]
    pub(crate) fn args_into(&self, args: &mut Args<'a>) {
        args.clear();
        for span in self.spans {
            args.push(&self.wire[span.start as usize..span.end as usize]);
        }
    }

    pub fn args(&self) -> Args<'a> {
        let mut args = Args::new();
        self.args_into(&mut args);
        args
    }
}

/// Appends a request in its canonical encoding.
pub fn encode_request(out: &mut Vec<u8>, args: &[impl AsRef<[u8]>]) {
    reply::header(out, b'*', args.len());
    for arg in args {
        reply::bulk(out, arg.as_ref());
    }
}

/// [`encode_request`] for a buffer that does not count as data.
pub(crate) fn append_request(out: &mut TransitVec, args: &[impl AsRef<[u8]>]) {
    let len: usize = args.iter().map(|arg| arg.as_ref().len() + reply::MAX_FRAMING).sum();
    out.append_with(len + reply::MAX_FRAMING, |out| encode_request(out, args));
}

/// The fifth line of the input, which is the key in most requests. It is only a hint.
#[inline]
pub(crate) fn guess_key(input: &[u8]) -> Option<&[u8]> {
    let start = &input[..input.len().min(128)];
    let mut line_ends = (0..start.len()).filter(|at| start[*at] == b'\n');
    start.get(line_ends.nth(3)? + 1..line_ends.next()? - 1)
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub(crate) max_args: usize,
    pub(crate) max_bulk: usize,
    /// Whether the limits are the small ones that hold before authentication.
    pub(crate) unauthenticated: bool,
}

impl Limits {
    pub(crate) const UNAUTHENTICATED: Self =
        Self { max_args: 10, max_bulk: 16384, unauthenticated: true };
    /// For a stream that another server has already accepted.
    pub const TRUSTED: Self = Self::with_max_bulk(u32::MAX as usize);

    pub(crate) const fn with_max_bulk(max_bulk: usize) -> Self {
        Self { max_args: i32::MAX as usize, max_bulk, unauthenticated: false }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("invalid multibulk length")]
    ArgCount,
    #[error("invalid bulk length")]
    BulkLength,
    #[error("unauthenticated multibulk length")]
    UnauthenticatedArgCount,
    #[error("unauthenticated bulk length")]
    UnauthenticatedBulkLength,
    #[error("too big mbulk count string")]
    ArgCountLine,
    #[error("too big bulk count string")]
    BulkLengthLine,
    #[error("expected '$', got '{}'", char::from(*.0))]
    NotBulk(u8),
    #[error("invalid CRLF in request")]
    LineEnd,
    #[error("too big inline request")]
    InlineLine,
    #[error("unbalanced quotes in request")]
    Quotes,
    #[error("request of more than 4 GB")]
    TooLong,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Parsed {
    Incomplete,
    /// So many bytes that ask for nothing: an empty line or an empty array.
    Blank(usize),
    /// A request of so many bytes, whose spans were appended.
    Array(usize),
    /// A line of so many bytes, and its words.
    Inline(usize, Vec<Vec<u8>>),
}

/// Remembers how far an incomplete request was checked, so that a huge one costs linear time.
#[derive(Debug, Default)]
pub struct Parser {
    resume: Option<Progress>,
}

#[derive(Clone, Copy, Debug)]
struct Progress {
    at: usize,
    args_left: usize,
}

impl Parser {
    /// Reads the request at the start of `input`. After [`Parsed::Incomplete`], the next call
    /// must pass the same bytes, with or without more behind them.
    #[inline]
    pub fn parse(
        &mut self,
        input: &[u8],
        limits: &Limits,
        spans: &mut Vec<Span>,
    ) -> Result<Parsed, ProtocolError> {
        match input.first() {
            None => return Ok(Parsed::Incomplete),
            Some(b'*') => {}
            Some(_) => return parse_inline(input),
        }
        if let Some(progress) = self.resume.take()
            && self.bulks(input, progress, limits, |_| ())?.is_none()
        {
            return Ok(Parsed::Incomplete);
        }
        let errors = [ProtocolError::ArgCount, ProtocolError::ArgCountLine];
        let Some((count, at)) = length_line(input, 1, errors)? else {
            return Ok(Parsed::Incomplete);
        };
        let args_left = match usize::try_from(count) {
            Ok(0) | Err(_) => return Ok(Parsed::Blank(at)),
            Ok(count) if count <= limits.max_args => count,
            Ok(_) if limits.unauthenticated => return Err(ProtocolError::UnauthenticatedArgCount),
            Ok(_) => return Err(ProtocolError::ArgCount),
        };
        let before = spans.len();
        let end = self.bulks(input, Progress { at, args_left }, limits, |span| spans.push(span));
        if !matches!(end, Ok(Some(_))) {
            spans.truncate(before);
        }
        Ok(end?.map_or(Parsed::Incomplete, Parsed::Array))
    }

    #[inline(always)]
    fn bulks(
        &mut self,
        input: &[u8],
        mut progress: Progress,
        limits: &Limits,
        mut found: impl FnMut(Span),
    ) -> Result<Option<usize>, ProtocolError> {
        while progress.args_left > 0 {
            let Some(span) = bulk(input, progress.at, limits)? else {
                self.resume = Some(progress);
                return Ok(None);
            };
            found(span);
            progress = Progress { at: span.end as usize + 2, args_left: progress.args_left - 1 };
        }
        Ok(Some(progress.at))
    }
}

#[inline(always)]
fn bulk(input: &[u8], at: usize, limits: &Limits) -> Result<Option<Span>, ProtocolError> {
    match input.get(at) {
        Some(b'$') => {}
        Some(&other) => return Err(ProtocolError::NotBulk(other)),
        None => return Ok(None),
    }
    let errors = [ProtocolError::BulkLength, ProtocolError::BulkLengthLine];
    let Some((len, start)) = length_line(input, at + 1, errors)? else { return Ok(None) };
    let end = match usize::try_from(len) {
        Ok(len) if len <= limits.max_bulk => start + len,
        Ok(_) if limits.unauthenticated => return Err(ProtocolError::UnauthenticatedBulkLength),
        _ => return Err(ProtocolError::BulkLength),
    };
    let span = match u32::try_from(end) {
        Ok(end) => Span { start: start as u32, end },
        Err(_) => return Err(ProtocolError::TooLong),
    };
    match input.get(end..end + 2) {
        Some(b"\r\n") => Ok(Some(span)),
        Some(_) => Err(ProtocolError::LineEnd),
        None => Ok(None),
    }
}

/// The number at `at`, and where its line ends. `errors` are for a bad and for an endless one.
#[inline(always)]
fn length_line(
    input: &[u8],
    at: usize,
    errors: [ProtocolError; 2],
) -> Result<Option<(i64, usize)>, ProtocolError> {
    let digit = |byte: u8| i64::from(byte - b'0');
    match input[at..] {
        [ones @ b'0'..=b'9', b'\r', b'\n', ..] => Ok(Some((digit(ones), at + 3))),
        [tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Ok(Some((digit(tens) * 10 + digit(ones), at + 4)))
        }
        _ => long_length_line(input, at, errors),
    }
}

fn long_length_line(
    input: &[u8],
    at: usize,
    [invalid, endless]: [ProtocolError; 2],
) -> Result<Option<(i64, usize)>, ProtocolError> {
    let Some(len) = line_length(&input[at..], b'\r', endless)? else { return Ok(None) };
    match input.get(at + len + 1) {
        None => Ok(None),
        Some(b'\n') => Ok(Some((parse_int(&input[at..at + len]).ok_or(invalid)?, at + len + 2))),
        Some(_) => Err(ProtocolError::LineEnd),
    }
}

fn line_length(
    input: &[u8],
    end: u8,
    endless: ProtocolError,
) -> Result<Option<usize>, ProtocolError> {
    match memchr::memchr(end, &input[..input.len().min(MAX_LINE)]) {
        None if input.len() >= MAX_LINE => Err(endless),
        found => Ok(found),
    }
}

fn parse_inline(input: &[u8]) -> Result<Parsed, ProtocolError> {
    let Some(len) = line_length(input, b'\n', ProtocolError::InlineLine)? else {
        return Ok(Parsed::Incomplete);
    };
    let line = input[..len].strip_suffix(b"\r").unwrap_or(&input[..len]);
    let words = split_arguments(line).map_err(|_| ProtocolError::Quotes)?;
    Ok(if words.is_empty() { Parsed::Blank(len + 1) } else { Parsed::Inline(len + 1, words) })
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    type Requests = Vec<Vec<Vec<u8>>>;

    /// Parses `stream` as it arrives in pieces of the given sizes, then the rest.
    fn read(stream: &[u8], pieces: &[usize]) -> (Requests, Option<ProtocolError>) {
        let mut parser = Parser::default();
        let mut requests = Vec::new();
        let mut at = 0;
        let mut arrived = 0;
        for piece in pieces.iter().chain([&stream.len()]) {
            arrived = stream.len().min(arrived + piece);
            loop {
                let wire = &stream[at..arrived];
                let mut spans = Vec::new();
                at += match parser.parse(wire, &Limits::with_max_bulk(1000), &mut spans) {
                    Err(error) => return (requests, Some(error)),
                    Ok(Parsed::Incomplete) => break,
                    Ok(Parsed::Blank(len)) => len,
                    Ok(Parsed::Inline(len, words)) => {
                        requests.push(words);
                        len
                    }
                    Ok(Parsed::Array(len)) => {
                        let args = Request { wire, spans: &spans }.args();
                        let mut canonical = Vec::new();
                        encode_request(&mut canonical, &args);
                        assert_eq!(canonical, wire[..len]);
                        requests.push(args.iter().map(|arg| arg.to_vec()).collect());
                        len
                    }
                };
            }
        }
        (requests, None)
    }

    fn encode(requests: &Requests) -> Vec<u8> {
        let mut stream = Vec::new();
        for request in requests.iter() {
            encode_request(&mut stream, request);
        }
        stream
    }

    fn requests() -> impl Strategy<Value = Requests> {
        vec(vec(vec(any::<u8>(), 0..130), 1..12), 1..5)
    }

    proptest! {
        #[test]
        fn any_split_gives_the_same_requests(sent in requests(), pieces in vec(0..40usize, 0..99)) {
            prop_assert_eq!(read(&encode(&sent), &pieces), (sent, None));
        }

        #[test]
        fn damaged_input_reads_the_same_however_it_is_split(
            sent in requests(),
            damage in vec((any::<usize>(), prop::sample::select(&b"*$\r\n-019 \"x"[..])), 1..5),
            pieces in vec(0..9usize, 0..300),
        ) {
            let mut stream = encode(&sent);
            for (at, byte) in damage {
                let at = at % stream.len().min(60);
                stream[at] = byte;
            }
            prop_assert_eq!(read(&stream, &pieces), read(&stream, &[]));
        }
    }

    #[test]
    fn a_key_is_guessed_only_from_a_whole_line() {
        let request = b"*2\r\n$3\r\nGET\r\n$3\r\nkey\r\n";
        assert_eq!(guess_key(request), Some(&b"key"[..]));
        assert!((0..request.len()).all(|len| guess_key(&request[..len]).is_none()));
        assert_eq!(guess_key(&[b'\n'; 9]), None);
    }

    #[test]
    fn malformed_requests_name_their_fault() {
        for (stream, error) in [
            (&b"*x\r\n"[..], ProtocolError::ArgCount),
            (b"*3000000000\r\n", ProtocolError::ArgCount),
            (b"*1\r\n$1001\r\n", ProtocolError::BulkLength),
            (b"*1\r\n$-1\r\n", ProtocolError::BulkLength),
            (b"*1\r\n:1\r\n", ProtocolError::NotBulk(b':')),
            (b"*1\r\n$1\r\nabc", ProtocolError::LineEnd),
            (b"get \"a\r\n", ProtocolError::Quotes),
            (&[b'a'; MAX_LINE], ProtocolError::InlineLine),
        ] {
            assert_eq!(read(stream, &[]).1, Some(error));
        }
    }
}
