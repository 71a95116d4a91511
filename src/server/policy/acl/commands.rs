//! The commands that a selector allows.

use super::rule::{RuleError, is_one_word};
use crate::command::{Categories, Command, CommandId, Table};

/// Commands of Redis whose subcommands do not all exist here. Rules about them change nothing, and
/// are kept so that a Redis's ACL file loads as it is.
const OUT_OF_SCOPE: &[&[u8]] = &[b"cluster", b"module"];

#[derive(Clone, Debug, Default)]
pub(crate) struct CommandSet {
    /// Whether the rules start from `+@all`.
    starts_full: bool,
    /// The rules since, in lower case.
    rules: Vec<Vec<u8>>,
    /// By [`CommandId`]. Empty until there is a rule.
    allowed: Vec<bool>,
    /// Commands that are allowed with one first argument, as by `+select|0`.
    first_arguments: Vec<(CommandId, Vec<u8>)>,
}

impl CommandSet {
    pub(crate) fn all() -> Self {
        Self { starts_full: true, ..Self::default() }
    }

    pub(crate) fn is_everything(&self) -> bool {
        self.starts_full && !self.allowed.contains(&false)
    }

    #[inline]
    pub(crate) fn allows(&self, command: &Command, args: &[&[u8]]) -> bool {
        self.allowed.get(command.id.index()).copied().unwrap_or(self.starts_full)
            || self.first_arguments.iter().any(|(id, first)| {
                *id == command.id && args.get(1).is_some_and(|arg| arg.eq_ignore_ascii_case(first))
            })
    }

    /// Applies `+name` or `-name`.
    pub(crate) fn apply(
        &mut self,
        table: &Table,
        allow: bool,
        name: &[u8],
    ) -> Result<(), RuleError> {
        let name = name.to_ascii_lowercase();
        if name == b"@all" {
            *self = Self { starts_full: allow, ..Self::default() };
            return Ok(());
        }
        self.allowed.resize(table.commands().len(), self.starts_full);
        if let Some(category) = name.strip_prefix(b"@") {
            let category = Categories::named(category).ok_or(RuleError::UnknownName)?;
            let members = table.commands().iter().filter(|it| it.categories().contains(category));
            for command in members {
                self.set(command.id, allow);
            }
        } else if let Some(command) = table.named(&name) {
            for &id in command.subcommands.iter().chain([&command.id]) {
                self.set(id, allow);
            }
        } else if !is_out_of_scope(&name) {
            self.allow_first_argument(table, allow, &name)?;
        }
        // A rule makes those before it about the same command, or a part of it, pointless.
        let is_overridden = |rule: &[u8]| {
            rule[1..].strip_prefix(&name[..]).is_some_and(|rest| matches!(rest, [] | [b'|', ..]))
        };
        self.rules.retain(|rule| !is_overridden(rule));
        self.rules.push([if allow { b"+" } else { b"-" }, &name[..]].concat());
        Ok(())
    }

    fn set(&mut self, id: CommandId, allow: bool) {
        self.allowed[id.index()] = allow;
        self.first_arguments.retain(|(other, _)| *other != id);
    }

    fn allow_first_argument(
        &mut self,
        table: &Table,
        allow: bool,
        name: &[u8],
    ) -> Result<(), RuleError> {
        let bar = memchr::memrchr(b'|', name).filter(|_| allow).ok_or(RuleError::UnknownName)?;
        let command = table.named(&name[..bar]).ok_or(RuleError::UnknownName)?;
        match &name[bar + 1..] {
            _ if command.parent.is_some() => Err(RuleError::ArgumentOfSubcommand),
            first if first.is_empty() || !is_one_word(first) => Err(RuleError::Syntax),
            _ if !command.subcommands.is_empty() => Err(RuleError::UnknownName),
            first => {
                self.first_arguments.push((command.id, first.to_vec()));
                Ok(())
            }
        }
    }

    pub(crate) fn describe(&self) -> Vec<Vec<u8>> {
        let start = if self.starts_full { b"+@all" } else { b"-@all" };
        [start.to_vec()].into_iter().chain(self.rules.iter().cloned()).collect()
    }
}

fn is_out_of_scope(name: &[u8]) -> bool {
    let container = name.split(|&byte| byte == b'|').next().unwrap_or(name);
    OUT_OF_SCOPE.contains(&container) && is_one_word(name)
}
