//! Who may connect, and what each user may do: Redis's access control lists.
//!
//! The [`Users`] are part of the rules, so a change applies on every core from one exact place in
//! the order of commands.

mod check;
mod commands;
pub(crate) mod file;
mod log;
pub(crate) mod password;
mod rule;
mod selector;
mod user;
mod users;

pub(crate) use log::Event;
pub(crate) use log::{DenialLog, Origin, Reason};
pub(crate) use rule::{BadRule, RuleError, is_one_word};
pub(crate) use selector::Selector;
pub(crate) use selector::Violation;
pub(crate) use user::{User, Vocabulary};
pub(crate) use users::{UserId, Users};
