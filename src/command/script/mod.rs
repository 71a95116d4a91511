//! Lua 5.1 for `EVAL` and `FCALL`. It reaches data only through a [`Host`].
//!
//! | file | its job |
//! | --- | --- |
//! | `stack`, `callback`, `lent` | a safe face on Lua's C API; all `unsafe` code is here |
//! | `session` | what one run may use, and how it is stopped |
//! | `sandbox`, `api` | the globals that a script sees, and the `redis` table |
//! | `cjson`, `cmsgpack`, `structs`, `bit` | the libraries |
//! | `convert` | RESP to Lua and back |
//! | `header`, `source`, `library` | scripts and function libraries, as all cores share them |
//! | `vm` | one core's interpreters, and what they have compiled |

mod api;
mod bit;
mod callback;
mod cjson;
mod cmsgpack;
mod convert;
mod header;
mod lent;
mod library;
mod sandbox;
mod session;
mod source;
mod stack;
mod structs;
mod vm;

pub use header::ScriptFlags;
pub use library::{Function, Libraries, Library};
pub use source::{Digest, Script};
pub use vm::{Entry, FunctionVm, Invocation, ScriptVm};

use super::Result;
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
