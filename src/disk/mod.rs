//! Files, and the threads that wait for them so that no shard does.
//!
//! Work on files is a *job*: an async closure that makes its calls through an [`Io`]. A [`Queue`]
//! runs it on another thread, and [`run_here`] on a thread that may block. The queues for data share
//! one glommio executor, which starts with their first job. Where it cannot start, plain threads run
//! the same jobs.

mod file;
mod io;
mod lines;
mod names;
mod queue;
mod stall;
mod temporary;
#[cfg(test)]
mod tests;
mod uring;

pub use file::File;
pub use io::Io;
pub(crate) use io::buffer;
pub(crate) use lines::LineQueue;
pub use names::replace_file;
pub(crate) use names::{replace_public_file, sync_name, sync_open_directory};
pub(crate) use queue::Queue;
pub use queue::run_here;
pub(crate) use stall::{Stall, set_stall};
pub(crate) use temporary::{create_temporary, remove_leftovers, remove_unfinished_replacements};
