//! Error replies.

use std::borrow::Cow;
use std::fmt;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    /// The reply, from its code on. Bytes, because it may quote a user's.
    text: Cow<'static, [u8]>,
}

/// What the server itself needs to know about an error. The text is for clients alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// There is no such command. The text quotes the request's arguments.
    UnknownCommand,
    /// An option is unknown, or the arguments fit no form of the command.
    Syntax,
    /// This server has no database of that number.
    NoSuchDatabase,
    /// A serialised value cannot be read.
    BadPayload,
    Other,
}

impl ErrorKind {
    /// Whether the request means nothing to this server, whatever its data.
    pub fn is_not_understood(self) -> bool {
        self != Self::Other
    }
}

/// How much of a user's text an error quotes.
const QUOTED: usize = 128;

impl Error {
    pub(crate) const SYNTAX: Self = Self::new("ERR syntax error").of_kind(ErrorKind::Syntax);
    pub(crate) const WRONG_TYPE: Self =
        Self::new("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub(crate) const NOT_INTEGER: Self = Self::new("ERR value is not an integer or out of range");
    pub(crate) const NOT_FLOAT: Self = Self::new("ERR value is not a valid float");
    pub(crate) const NOT_POSITIVE: Self = Self::new("ERR value is out of range, must be positive");
    pub(crate) const TOO_LONG: Self =
        Self::new("ERR string exceeds maximum allowed size (proto-max-bulk-len)");
    pub(crate) const NO_SUCH_KEY: Self = Self::new("ERR no such key");
    pub(crate) const DB_RANGE: Self =
        Self::new("ERR DB index is out of range").of_kind(ErrorKind::NoSuchDatabase);

    /// `text` starts with its code, such as `ERR`.
    pub const fn new(text: &'static str) -> Self {
        Self { kind: ErrorKind::Other, text: Cow::Borrowed(text.as_bytes()) }
    }

    /// `text` starts with its code, such as `ERR`.
    pub(crate) fn owned(text: impl Into<Vec<u8>>) -> Self {
        Self { kind: ErrorKind::Other, text: Cow::Owned(text.into()) }
    }

    pub(crate) const fn of_kind(mut self, kind: ErrorKind) -> Self {
        self.kind = kind;
        self
    }

    /// An error with a user's bytes in the middle.
    pub(crate) fn quoting(before: &str, quoted: &[u8], after: &str) -> Self {
        let mut text = [before.as_bytes(), clip(quoted, QUOTED), after.as_bytes()].concat();
        while text.pop_if(|byte| matches!(byte, b'\r' | b'\n')).is_some() {}
        Self::owned(text)
    }

    pub(crate) fn arity(command: &str) -> Self {
        Self::owned(format!("ERR wrong number of arguments for '{command}' command"))
    }

    pub(crate) fn unknown_command(name: &[u8], args: &[&[u8]]) -> Self {
        let mut listed = Vec::new();
        for arg in args {
            let Some(room @ 1..) = QUOTED.checked_sub(listed.len()) else { break };
            listed.extend([b"'", clip(arg, room), b"' "].concat());
        }
        let start = Self::quoting("ERR unknown command '", name, "', with args beginning with: ");
        Self::owned([start.text(), &listed].concat()).of_kind(ErrorKind::UnknownCommand)
    }

    pub(crate) fn unknown_subcommand(container: &[u8], name: &[u8]) -> Self {
        let help = format!("'. Try {} HELP.", String::from_utf8_lossy(container).to_uppercase());
        Self::quoting("ERR unknown subcommand '", name, &help)
    }

    /// For a subcommand with arguments that fit none of its forms.
    pub(crate) fn misuse(container: &str, subcommand: &[u8]) -> Self {
        let before = "ERR unknown subcommand or wrong number of arguments for '";
        Self::quoting(before, subcommand, &format!("'. Try {container} HELP."))
    }

    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub fn text(&self) -> &[u8] {
        &self.text
    }
}

/// Redis quotes with C's string functions, which stop at a NUL.
fn clip(text: &[u8], room: usize) -> &[u8] {
    let text = &text[..text.len().min(room)];
    &text[..memchr::memchr(0, text).unwrap_or(text.len())]
}

impl AsRef<[u8]> for Error {
    fn as_ref(&self) -> &[u8] {
        self.text()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(self.text()))
    }
}

impl std::error::Error for Error {}
