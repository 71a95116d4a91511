//! What a script needs of the server.

use crate::command::Result;
use crate::resp::{Protocol, Reply};

/// The server, as a running script sees it.
pub trait Host {
    /// Runs a command and returns its encoded reply. An error means that it was not run.
    fn call(&mut self, args: &[&[u8]], protocol: Protocol) -> Result<&[u8]>;

    /// Whether the script's user may run this command.
    fn permits(&mut self, args: &[&[u8]]) -> Result<bool>;

    /// Whether the writes from here on go in the replication stream.
    fn set_replicated(&mut self, replicated: bool);

    /// Called every few microseconds of Lua's work. An error ends the script.
    fn tick(&mut self) -> Result<()>;

    /// Where the script's own reply goes. What was written to it earlier in the run is taken back.
    fn reply(&mut self) -> &mut Reply;
}
