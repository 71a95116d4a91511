//! Who may connect, and what each user may do: Redis's access control lists.
//!
//! The [`Users`] are part of the rules, so a change applies on every core from one exact place in
//! the order of commands.

mod check;
mod commands;
pub mod file;
mod log;
pub mod password;
mod rule;
mod selector;
mod user;
mod users;

pub use log::{DenialLog, Event, Origin, Reason};
pub use rule::{BadRule, RuleError, is_one_word};
pub use selector::{Selector, Violation};
pub use user::{User, Vocabulary};
pub use users::{UserId, Users};
