//! Settings, each declared once: name, type, default, help.
//!
//! | file | its job |
//! | --- | --- |
//! | `table` | the declarations |
//! | `syntax`, `types` | how values are read and written |
//! | `foreign` | the settings of Redis that mean nothing here, or are refused |
//! | `setting` | finding a setting by name, and changing it |
//! | `file`, `invocation` | config files and the command line |
//! | `rewrite` | `CONFIG REWRITE` |
//! | `reference` | `--help` and `docs/settings.md` |

mod file;
mod foreign;
pub(crate) mod glob;
mod invocation;
mod reference;
mod rewrite;
mod setting;
mod syntax;
mod table;
#[cfg(test)]
mod tests;
mod types;
mod words;

pub use file::{ConfigError, lines};
pub(crate) use file::{oddity, read_text};
pub use invocation::Invocation;
pub use reference::{help, markdown};
pub use rewrite::rewritten;
pub use setting::{Effect, SetError, Setting, Traits};
pub(crate) use table::LONGEST_STRING;
pub use table::Settings;
pub use types::*;
pub use words::quote;
pub(crate) use words::{escape_controls, quote_if_needed, split_arguments};

/// The version of Redis whose behaviour Headrace has, and reports.
pub(crate) const REDIS_VERSION: &str = "7.2.4";
