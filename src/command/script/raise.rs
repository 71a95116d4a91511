//! The errors that Rust code raises in Lua.

use crate::command::Error;

/// An error on its way into Lua.
#[derive(Debug)]
pub(crate) enum Raise {
    /// A string, after the position of the caller.
    Message(Vec<u8>),
    /// A string that blames an argument.
    Argument(i32, String),
    /// A table with an `err` field.
    Reply(Error),
    /// The same for a command's reply, which the statistics have counted already.
    Counted(Error),
}

impl Raise {
    pub(super) fn message(text: impl Into<Vec<u8>>) -> Self {
        Self::Message(text.into())
    }

    pub(super) fn argument(at: i32, text: impl Into<String>) -> Self {
        Self::Argument(at, text.into())
    }
}

impl From<Error> for Raise {
    fn from(error: Error) -> Self {
        Self::Reply(error)
    }
}
