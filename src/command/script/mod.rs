//! Lua 5.1 for `EVAL` and `FCALL`. It reaches data only through a [`Host`].
//!
//! Each file uses only those that are listed before it. All `unsafe` code is in `lent`, `stack` and
//! `callback`.
//!
//! | file | its job |
//! | --- | --- |
//! | `header`, `source`, `cache`, `library` | scripts and function libraries, as all cores share them |
//! | `host`, `lent` | the server as a script sees it, and how callbacks get at it |
//! | `raise`, `kept`, `json_options`, `session` | what Rust keeps beside an interpreter |
//! | `stack` | a safe face on Lua's stack |
//! | `convert` | RESP to Lua and back |
//! | `limits` | how a run is stopped, and its garbage collected |
//! | `callback` | the interpreter, and its calls into Rust |
//! | `bit`, `cjson`, `cmsgpack`, `structs`, `api` | the libraries, and the `redis` table |
//! | `sandbox` | the globals that a script sees |
//! | `vm` | one core's interpreters, and what they have compiled |

mod api;
mod bit;
mod cache;
mod callback;
mod cjson;
mod cmsgpack;
mod convert;
mod header;
mod host;
mod json_options;
mod kept;
mod lent;
mod library;
mod limits;
mod raise;
mod sandbox;
mod session;
mod source;
mod stack;
mod structs;
mod vm;

pub(crate) use cache::{Retention, ScriptCache};
pub(crate) use header::{ScriptFlags, script_flags};
pub(crate) use host::Host;
pub(crate) use library::{Libraries, Library};
pub(crate) use session::OUT_OF_MEMORY;
pub(crate) use source::Digest;
pub(crate) use vm::{Entry, Invocation};
pub(crate) use vm::{FunctionVm, ScriptVm};
