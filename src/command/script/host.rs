//! What a script needs of the server.

use crate::command::Result;
use crate::resp::{Protocol, Reply};

/// The server, as a running script sees it.
pub(crate) trait Host {
    /// Runs a command, or refuses it, and returns the encoded reply. If that is an error reply, it
    /// has been counted. An `Err` means that the script must end.
    fn call(&mut self, args: &[&[u8]], protocol: Protocol) -> Result<&[u8]>;

    /// Whether the script's user may run this command.
    fn permits(&mut self, args: &[&[u8]]) -> Result<bool>;

    /// Whether the writes from here on go in the replication stream.
    fn set_replicated(&mut self, replicated: bool);

    /// Called every few microseconds of Lua's work. An error ends the script.
    fn tick(&mut self) -> Result<()>;

    /// Counts an error of the script's own making, which is in its reply or has ended it.
    fn count_error(&mut self, text: &[u8]);

    /// Where the script's own reply goes. What was written to it earlier in the run is taken back.
    fn reply(&mut self) -> &mut Reply;
}
