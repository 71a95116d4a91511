//! Files, and the threads that wait for them so that no shard does.

mod names;
mod temporary;

pub use names::{
    replace_file, replace_public_file, sync_directory, sync_name, sync_open_directory,
};
pub use temporary::{create_temporary, remove_leftovers, remove_unfinished_replacements};
