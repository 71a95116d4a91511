//! Files, and the threads that wait for them so that no shard does.

mod names;

pub use names::{replace_file, sync_directory, sync_name, sync_open_directory};
