//! Writing replies. Callers name the meaning (a map, a double); the protocol picks the bytes.

use bytes::Bytes;

use super::buffer::SHARED_FROM;
use super::{Reply, format_float};
use crate::memory::TransitVec;

/// The most that a header and a line end add to a value.
pub(super) const MAX_FRAMING: usize = 32;

/// Large values do not grow a buffer past this. Each doubling would leave the old block resident.
const MOST_IN_PLACE: usize = 256 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

impl Reply {
    pub(crate) fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    pub(crate) fn simple(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', text.as_ref());
    }

    /// `text` starts with its code, as in `ERR syntax error`.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'-', text.as_ref());
    }

    #[inline]
    pub fn int(&mut self, value: i64) {
        match usize::try_from(value) {
            Ok(value) => self.count(value),
            Err(_) => self.line(b':', itoa::Buffer::new().format(value).as_bytes()),
        }
    }

    /// An integer reply that is a length or a count.
    #[inline]
    pub fn count(&mut self, value: usize) {
        self.header(b':', value);
    }

    #[inline]
    pub(crate) fn bulk(&mut self, value: impl AsRef<[u8]>) {
        let value = value.as_ref();
        if !self.limit.admits(self.len() + value.len()) {
            return;
        }
        if value.len() >= SHARED_FROM && self.bytes.len() + value.len() > MOST_IN_PLACE {
            return self.bulk_apart(value);
        }
        self.bytes.append_with(value.len() + MAX_FRAMING, |out| bulk(out, value));
    }

    /// Copies `value` to a block of its own, which neither grows nor is copied again.
    #[cold]
    fn bulk_apart(&mut self, value: &[u8]) {
        let mut copy = TransitVec::default();
        copy.extend_from_slice(value);
        self.bulk_shared(copy.into());
    }

    /// A bulk string that is referred to until it has been sent, and never copied.
    pub(crate) fn bulk_shared(&mut self, value: Bytes) {
        if self.limit.admits(self.len() + value.len()) {
            self.header(b'$', value.len());
            self.refer_to(value);
            self.raw(b"\r\n");
        }
    }

    #[inline]
    pub(crate) fn bulk_or_null(&mut self, value: Option<impl AsRef<[u8]>>) {
        match value {
            Some(value) => self.bulk(value),
            None => self.null(),
        }
    }

    pub(crate) fn bulk_int(&mut self, value: impl itoa::Integer) {
        self.bulk(itoa::Buffer::new().format(value));
    }

    /// An array of bulk strings.
    pub(crate) fn bulks(
        &mut self,
        values: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>,
    ) {
        let values = values.into_iter();
        self.array(values.len());
        for value in values {
            self.bulk(value);
        }
    }

    pub(crate) fn double(&mut self, value: f64) {
        // Most are whole, and need no allocation.
        let whole = value as i64;
        if (whole as f64).to_bits() == value.to_bits() && whole.unsigned_abs() < 1 << 53 {
            self.double_text(itoa::Buffer::new().format(whole));
        } else {
            self.double_text(&format_float(value));
        }
    }

    /// A double that is already spelt out.
    pub(crate) fn double_text(&mut self, text: &str) {
        if self.is_resp3() { self.line(b',', text.as_bytes()) } else { self.bulk(text) }
    }

    pub(crate) fn boolean(&mut self, value: bool) {
        match (self.protocol, value) {
            (Protocol::Resp2, _) => self.count(value.into()),
            (Protocol::Resp3, true) => self.raw(b"#t\r\n"),
            (Protocol::Resp3, false) => self.raw(b"#f\r\n"),
        }
    }

    pub(crate) fn big_number(&mut self, digits: &[u8]) {
        if self.is_resp3() { self.line(b'(', digits) } else { self.bulk(digits) }
    }

    /// Text for people to read, such as INFO's.
    pub fn text(&mut self, text: impl AsRef<[u8]>) {
        self.verbatim(*b"txt", text.as_ref());
    }

    pub(crate) fn verbatim(&mut self, format: [u8; 3], text: &[u8]) {
        if !self.is_resp3() {
            return self.bulk(text);
        }
        if !self.limit.admits(self.len() + text.len()) {
            return;
        }
        self.header(b'=', text.len() + 4);
        for part in [&format, &b":"[..], text, b"\r\n"] {
            self.raw(part);
        }
    }

    pub(crate) fn null(&mut self) {
        if self.is_resp3() { self.raw(b"_\r\n") } else { self.raw(b"$-1\r\n") }
    }

    pub(crate) fn null_array(&mut self) {
        if self.is_resp3() { self.raw(b"_\r\n") } else { self.raw(b"*-1\r\n") }
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        self.header(b'*', len);
    }

    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() { self.header(b'%', pairs) } else { self.array(pairs * 2) }
    }

    pub fn set(&mut self, len: usize) {
        if self.is_resp3() { self.header(b'~', len) } else { self.array(len) }
    }

    pub fn push(&mut self, len: usize) {
        if self.is_resp3() { self.header(b'>', len) } else { self.array(len) }
    }

    #[inline]
    fn header(&mut self, prefix: u8, value: usize) {
        self.bytes.append_with(MAX_FRAMING, |out| header(out, prefix, value));
    }

    /// A line may quote a user's text, which must not be able to end it.
    fn line(&mut self, prefix: u8, text: &[u8]) {
        let blank = |&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte };
        self.bytes.append_with(text.len() + 3, |out| {
            out.push(prefix);
            out.extend(text.iter().map(blank));
            out.extend_from_slice(b"\r\n");
        });
    }
}

#[inline]
pub(super) fn header(out: &mut Vec<u8>, prefix: u8, value: usize) {
    let digit = |place: usize| b'0' + (value / place % 10) as u8;
    match value {
        0..10 => out.extend_from_slice(&[prefix, digit(1), b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[prefix, digit(10), digit(1), b'\r', b'\n']),
        _ => long_header(out, prefix, value),
    }
}

fn long_header(out: &mut Vec<u8>, prefix: u8, value: usize) {
    out.push(prefix);
    out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
    out.extend_from_slice(b"\r\n");
}

#[inline]
pub(super) fn bulk(out: &mut Vec<u8>, value: &[u8]) {
    out.reserve(value.len() + 16);
    header(out, b'$', value.len());
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

/// The length of the reply that `bytes` begin with, if it is whole.
pub fn reply_len(bytes: &[u8]) -> Option<usize> {
    own_len(bytes, |_| false)
}

/// The same, where `is_shared` says whether the value that belongs at a position is kept elsewhere.
pub(super) fn own_len(bytes: &[u8], is_shared: impl Fn(usize) -> bool) -> Option<usize> {
    let mut at = 0;
    let mut values = 1;
    while values > 0 {
        let line = &bytes.get(at..)?[..memchr::memchr(b'\r', bytes.get(at..)?)?];
        let count = super::parse_int(line.get(1..)?).and_then(|count| usize::try_from(count).ok());
        at = at + line.len() + 2;
        values -= 1;
        match (line[0], count) {
            (b'$', Some(_)) if is_shared(at) => at += 2,
            (b'$' | b'=' | b'!', Some(len)) => at += len + 2,
            (b'*' | b'~' | b'>', Some(len)) => values += len,
            (b'%', Some(pairs)) => values += 2 * pairs,
            _ => {}
        }
    }
    (at <= bytes.len()).then_some(at)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quoted_line_break_cannot_forge_a_reply() {
        let mut reply = Reply::default();
        reply.error("ERR no 'a\r\n+OK'");
        assert_eq!(*reply.bytes, *b"-ERR no 'a  +OK'\r\n");
    }

    #[test]
    fn a_header_goes_in_front_of_its_elements() {
        let mut reply = Reply::new(Protocol::Resp3);
        reply.ok();
        let mark = reply.mark();
        reply.int(-12);
        reply.count(345);
        reply.insert(mark, |reply| reply.map(1));
        assert_eq!(*reply.bytes, *b"+OK\r\n%1\r\n:-12\r\n:345\r\n");
    }
}
