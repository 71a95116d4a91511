//! One set of permissions: commands, keys and channels. A request must fit in one as a whole.

use super::commands::CommandSet;
use super::rule::{RuleError, is_one_word};
use crate::command::{Access, Channels, Command, Flags, Table, arg};
use crate::config::glob;

/// What a request needed and did not have. Of several, the greatest says the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Violation {
    Command,
    /// With the index of the argument, as are the rest.
    Key(usize),
    Channel(usize),
    /// A `BY` or `GET` of `SORT`, which can read any key.
    SortOption(usize),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Selector {
    pub commands: CommandSet,
    all_keys: bool,
    keys: Vec<(Vec<u8>, Access)>,
    all_channels: bool,
    channels: Vec<Vec<u8>>,
}

impl Selector {
    /// Allows no command and no key.
    pub(crate) fn new(all_channels: bool) -> Self {
        Self { all_channels, ..Self::default() }
    }

    pub(crate) fn unrestricted() -> Self {
        Self { commands: CommandSet::all(), all_keys: true, ..Self::new(true) }
    }

    pub(crate) fn is_unrestricted(&self) -> bool {
        self.all_keys && self.all_channels && self.commands.is_everything()
    }

    pub(crate) fn apply(&mut self, table: &Table, rule: &[u8]) -> Result<(), RuleError> {
        match (arg::keyword(rule).as_str(), rule) {
            ("ALLKEYS" | "~*", _) => (self.all_keys, self.keys) = (true, Vec::new()),
            ("RESETKEYS", _) => (self.all_keys, self.keys) = (false, Vec::new()),
            ("ALLCHANNELS" | "&*", _) => (self.all_channels, self.channels) = (true, Vec::new()),
            ("RESETCHANNELS", _) => (self.all_channels, self.channels) = (false, Vec::new()),
            ("ALLCOMMANDS", _) => self.commands = CommandSet::all(),
            ("NOCOMMANDS", _) => self.commands = CommandSet::default(),
            (_, [b'~' | b'%', ..]) => self.add_keys(rule)?,
            (_, [b'&', ..]) if self.all_channels => return Err(RuleError::AfterAllChannels),
            (_, [b'&', pattern @ ..]) if is_one_word(pattern) => {
                if !self.channels.iter().any(|known| known == pattern) {
                    self.channels.push(pattern.to_vec());
                }
            }
            (_, [sign @ (b'+' | b'-'), name @ ..]) => {
                self.commands.apply(table, *sign == b'+', name)?
            }
            _ => return Err(RuleError::Syntax),
        }
        Ok(())
    }

    fn add_keys(&mut self, rule: &[u8]) -> Result<(), RuleError> {
        if self.all_keys {
            return Err(RuleError::AfterAllKeys);
        }
        let tilde = memchr::memchr(b'~', rule).ok_or(RuleError::Syntax)?;
        let mut access = if tilde == 0 { Access::READ_WRITE } else { Access::empty() };
        for letter in rule[..tilde].iter().skip(1) {
            access |= match letter.to_ascii_uppercase() {
                b'R' => Access::READ,
                b'W' => Access::WRITE,
                _ => return Err(RuleError::Syntax),
            };
        }
        let pattern = &rule[tilde + 1..];
        if access.is_empty() || !is_one_word(pattern) {
            return Err(RuleError::Syntax);
        }
        match self.keys.iter_mut().find(|(known, _)| known == pattern) {
            Some((_, granted)) => *granted |= access,
            None => self.keys.push((pattern.to_vec(), access)),
        }
        // It is described as `~*`, and must mean the same when that is read back.
        if self.keys.iter().any(|(known, it)| known == b"*" && *it == Access::READ_WRITE) {
            self.all_keys = true;
            self.keys = Vec::new();
        }
        Ok(())
    }

    pub(crate) fn check(&self, command: &Command, args: &[&[u8]]) -> Result<(), Violation> {
        if !command.is(Flags::NO_AUTH) && !self.commands.allows(command, args) {
            return Err(Violation::Command);
        }
        if let Some(declared) = command.channels {
            let channels = if declared == Channels::First { 1..2 } else { 1..args.len() };
            let are_patterns = declared == Channels::Patterns;
            let denied =
                channels.into_iter().find(|&at| !self.allows_channel(args[at], are_patterns));
            return denied.map_or(Ok(()), |at| Err(Violation::Channel(at)));
        }
        if self.all_keys {
            return Ok(());
        }
        for keys in command.keys {
            let access = command.varying_access(args).unwrap_or(keys.access);
            if let Some(at) = keys.indexes(args).find(|&at| !self.allows_key(args[at], access)) {
                return Err(Violation::Key(at));
            }
        }
        match command.key_pattern.and_then(|find| find(args)) {
            Some(at) if !self.reads_every_key() => Err(Violation::SortOption(at)),
            _ => Ok(()),
        }
    }

    fn allows_key(&self, key: &[u8], access: Access) -> bool {
        let mut grants = self.keys.iter().filter(|(_, granted)| granted.contains(access));
        grants.any(|(pattern, _)| glob::matches(pattern, key, false))
    }

    fn reads_every_key(&self) -> bool {
        self.keys.iter().any(|(pattern, granted)| pattern == b"*" && granted.contains(Access::READ))
    }

    /// A pattern is allowed only if it is one of the selector's own, letter for letter.
    pub(crate) fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        self.all_channels
            || self.channels.iter().any(|pattern| match is_pattern {
                true => pattern == name,
                false => glob::matches(pattern, name, false),
            })
    }

    pub(crate) fn describe_keys(&self) -> Vec<Vec<u8>> {
        let everything = self.all_keys.then(|| b"~*".to_vec());
        let patterns = self.keys.iter().map(|(pattern, access)| {
            let prefix = match *access {
                Access::READ => "%R~",
                Access::WRITE => "%W~",
                _ => "~",
            };
            [prefix.as_bytes(), pattern].concat()
        });
        everything.into_iter().chain(patterns).collect()
    }

    pub(crate) fn describe_channels(&self) -> Vec<Vec<u8>> {
        let everything = self.all_channels.then(|| b"&*".to_vec());
        let patterns = self.channels.iter().map(|pattern| [b"&", &pattern[..]].concat());
        everything.into_iter().chain(patterns).collect()
    }

    /// The rules that make this selector, whatever `acl-pubsub-default` is.
    pub(crate) fn describe(&self) -> Vec<Vec<u8>> {
        let mut rules = self.describe_keys();
        rules.extend((!self.all_channels).then(|| b"resetchannels".to_vec()));
        rules.extend(self.describe_channels());
        rules.extend(self.commands.describe());
        rules
    }
}
