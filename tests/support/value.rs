//! A RESP2 or RESP3 reply, which compares with plain Rust values.

use std::fmt;
use std::io::{self, BufRead};

#[derive(Clone, PartialEq)]
pub enum Value {
    Simple(String),
    Error(String),
    Int(i64),
    Bulk(Vec<u8>),
    /// `$-1` or `_`.
    Nil,
    /// `*-1`.
    NilArray,
    Array(Vec<Value>),
    Map(Vec<(Value, Value)>),
    Set(Vec<Value>),
    Push(Vec<Value>),
    /// The digits as they were sent.
    Double(String),
    BigNumber(String),
    Bool(bool),
    /// Without its format prefix.
    Verbatim(Vec<u8>),
}

fn invalid(what: impl fmt::Debug) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("not RESP: {what:?}"))
}

impl Value {
    /// Reads one value. Attributes are skipped.
    pub fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\n") {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let [kind, body @ .., b'\r', b'\n'] = line.as_slice() else {
            return Err(invalid(String::from_utf8_lossy(&line)));
        };
        let text = String::from_utf8_lossy(body).into_owned();
        let length = || text.parse::<usize>().map_err(|_| invalid(&text));
        Ok(match (kind, body) {
            (b'$', b"-1") | (b'_', b"") => Self::Nil,
            (b'*', b"-1") => Self::NilArray,
            (b'#', b"t" | b"f") => Self::Bool(body == b"t"),
            (b'+', _) => Self::Simple(text),
            (b'-', _) => Self::Error(text),
            (b',', _) => Self::Double(text),
            (b'(', _) => Self::BigNumber(text),
            (b':', _) => Self::Int(text.parse().map_err(|_| invalid(&text))?),
            (b'$', _) => Self::Bulk(read_blob(input, length()?)?),
            (b'=', _) => Self::Verbatim(read_blob(input, length()?)?.split_off("txt:".len())),
            (b'*', _) => Self::Array(read_many(input, length()?)?),
            (b'~', _) => Self::Set(read_many(input, length()?)?),
            (b'>', _) => Self::Push(read_many(input, length()?)?),
            (b'%', _) => Self::Map(Self::Array(read_many(input, 2 * length()?)?).pairs()),
            (b'|', _) => {
                read_many(input, 2 * length()?)?;
                Self::read(input)?
            }
            _ => return Err(invalid(String::from_utf8_lossy(&line))),
        })
    }

    pub fn is_nil(&self) -> bool {
        matches!(self, Self::Nil | Self::NilArray)
    }

    /// Whether this is an error whose text starts with `prefix`.
    pub fn is_error(&self, prefix: &str) -> bool {
        matches!(self, Self::Error(text) if text.starts_with(prefix))
    }

    /// The contents of any kind of string. An error is not one.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Simple(text) | Self::Double(text) | Self::BigNumber(text) => {
                Some(text.as_bytes())
            }
            Self::Bulk(bytes) | Self::Verbatim(bytes) => Some(bytes),
            _ => None,
        }
    }

    pub fn as_items(&self) -> Option<&[Value]> {
        match self {
            Self::Array(items) | Self::Set(items) | Self::Push(items) => Some(items),
            _ => None,
        }
    }

    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        let Some(bytes) = self.as_bytes() else { panic!("expected a string, got {self:?}") };
        bytes
    }

    #[track_caller]
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }

    /// An integer, or a string that holds one.
    #[track_caller]
    pub fn int(&self) -> i64 {
        match self {
            Self::Int(number) => *number,
            _ => self.text().parse().unwrap_or_else(|_| panic!("expected a number, got {self:?}")),
        }
    }

    #[track_caller]
    pub fn error(&self) -> &str {
        let Self::Error(text) = self else { panic!("expected an error, got {self:?}") };
        text
    }

    #[track_caller]
    pub fn items(&self) -> &[Value] {
        let Some(items) = self.as_items() else { panic!("expected an array, got {self:?}") };
        items
    }

    #[track_caller]
    pub fn texts(&self) -> Vec<String> {
        self.items().iter().map(Self::text).collect()
    }

    /// The entries of a map, or of the flat array that stands for one in RESP2.
    #[track_caller]
    pub fn pairs(&self) -> Vec<(Value, Value)> {
        match self {
            Self::Map(pairs) => pairs.clone(),
            _ => self.items().chunks(2).map(|pair| (pair[0].clone(), pair[1].clone())).collect(),
        }
    }

    /// One entry of a map, in either protocol.
    #[track_caller]
    pub fn field(&self, name: &str) -> Value {
        let found = self.pairs().into_iter().find(|(key, _)| *key == name);
        let Some((_, value)) = found else { panic!("no field {name:?} in {self:?}") };
        value
    }
}

fn read_blob(input: &mut impl BufRead, length: usize) -> io::Result<Vec<u8>> {
    let mut blob = vec![0; length + 2];
    input.read_exact(&mut blob)?;
    match blob.split_off(length).as_slice() {
        b"\r\n" => Ok(blob),
        other => Err(invalid(other)),
    }
}

fn read_many(input: &mut impl BufRead, count: usize) -> io::Result<Vec<Value>> {
    (0..count).map(|_| Value::read(input)).collect()
}

impl std::ops::Index<usize> for Value {
    type Output = Value;

    #[track_caller]
    fn index(&self, index: usize) -> &Value {
        &self.items()[index]
    }
}

impl PartialEq<&str> for Value {
    fn eq(&self, other: &&str) -> bool {
        self.as_bytes() == Some(other.as_bytes())
    }
}

impl PartialEq<String> for Value {
    fn eq(&self, other: &String) -> bool {
        *self == other.as_str()
    }
}

impl PartialEq<i64> for Value {
    fn eq(&self, other: &i64) -> bool {
        matches!(self, Self::Int(number) if number == other)
    }
}

impl<T, const N: usize> PartialEq<[T; N]> for Value
where
    Value: PartialEq<T>,
{
    fn eq(&self, other: &[T; N]) -> bool {
        self.as_items().is_some_and(|items| items == other)
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 400;
        match self {
            Self::Simple(text) => write!(f, "+{text}"),
            Self::Error(text) => write!(f, "-{text}"),
            Self::Int(number) => write!(f, "{number}"),
            Self::Bulk(bytes) if bytes.len() > SHOWN => {
                write!(f, "\"{}\"... ({} bytes)", bytes[..SHOWN].escape_ascii(), bytes.len())
            }
            Self::Bulk(bytes) => write!(f, "\"{}\"", bytes.escape_ascii()),
            Self::Nil => write!(f, "nil"),
            Self::NilArray => write!(f, "nil-array"),
            Self::Array(items) => write!(f, "{items:?}"),
            Self::Map(pairs) => f.debug_map().entries(pairs.iter().map(|(k, v)| (k, v))).finish(),
            Self::Set(items) => write!(f, "~{items:?}"),
            Self::Push(items) => write!(f, ">{items:?}"),
            Self::Double(text) => write!(f, "double({text})"),
            Self::BigNumber(text) => write!(f, "big({text})"),
            Self::Bool(truth) => write!(f, "{truth}"),
            Self::Verbatim(bytes) => write!(f, "=\"{}\"", bytes.escape_ascii()),
        }
    }
}
