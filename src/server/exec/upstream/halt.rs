//! Why the upstream's stream cannot be applied any further.

use crate::command::{Error, ErrorKind};
use crate::resp::ProtocolError;

/// How much of a command's name, or of what should have been a command, a reason quotes.
const QUOTED: usize = 32;

#[derive(Debug)]
pub(crate) struct Halt {
    /// It goes to the server's log, where the users' data has no place.
    pub reason: String,
    /// The data has changed past the log's end, which therefore no longer names it.
    pub diverged: bool,
}

impl Halt {
    /// Before the request `args`, which has changed nothing.
    #[cold]
    pub(super) fn before(args: &[&[u8]], error: &Error) -> Self {
        let name = quote(args[0]);
        Self::clean(match error.kind() {
            ErrorKind::UnknownCommand => format!("{name}: ERR unknown command '{name}'"),
            _ => format!("{name}: {}", error.to_string().replace(['\r', '\n'], " ").trim_end()),
        })
    }

    pub(super) fn protocol(error: ProtocolError) -> Self {
        Self::clean(format!("protocol error: {error}"))
    }

    pub(crate) fn not_a_command(input: &[u8]) -> Self {
        Self::clean(format!("not a command: \"{}\"", quote(input)))
    }

    fn clean(reason: String) -> Self {
        Self { reason, diverged: false }
    }
}

fn quote(bytes: &[u8]) -> String {
    bytes[..bytes.len().min(QUOTED)].escape_ascii().to_string()
}
