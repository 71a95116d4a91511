//! How Rust refers to a Lua value between calls.

use std::ffi::c_int;

/// A value that is kept in the interpreter's registry.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Kept(pub(super) c_int);
