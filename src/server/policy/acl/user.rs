//! A user: how it logs in, and what it may do.

use super::password::PasswordHash;
use super::rule::{BadRule, RuleError, join_selectors};
use super::selector::{Selector, Violation};
use crate::command::{Command, Table, arg};
use crate::config::{PubSubDefault, Settings};

/// What rules are read against.
#[derive(Clone, Copy)]
pub(crate) struct Vocabulary<'a> {
    pub table: &'a Table,
    /// `acl-pubsub-default`: whether a new selector allows every channel.
    pub all_channels: bool,
}

impl<'a> Vocabulary<'a> {
    pub(crate) fn new(table: &'a Table, settings: &Settings) -> Self {
        Self { table, all_channels: settings.acl_pubsub_default == PubSubDefault::AllChannels }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct User {
    pub name: Vec<u8>,
    pub enabled: bool,
    pub needs_no_password: bool,
    /// Payloads are always checked here. The flag is kept for a Redis that reads the same file.
    sanitizes: bool,
    pub passwords: Vec<PasswordHash>,
    pub root: Selector,
    pub selectors: Vec<Selector>,
}

impl User {
    pub(crate) const DEFAULT_NAME: &[u8] = b"default";

    /// One that is off and may do nothing.
    pub(crate) fn new(name: &[u8], all_channels: bool) -> Self {
        Self {
            name: name.to_vec(),
            enabled: false,
            needs_no_password: false,
            sanitizes: true,
            passwords: Vec::new(),
            root: Selector::new(all_channels),
            selectors: Vec::new(),
        }
    }

    /// The default user as it is when nothing configures it.
    pub(crate) fn open_default() -> Self {
        let root = Selector::unrestricted();
        let new = Self::new(Self::DEFAULT_NAME, true);
        Self { enabled: true, needs_no_password: true, root, ..new }
    }

    /// What `requirepass` does. An empty password means none.
    pub(crate) fn with_only_password(self, password: &[u8]) -> Self {
        let passwords = Vec::from_iter((!password.is_empty()).then(|| PasswordHash::of(password)));
        Self { needs_no_password: passwords.is_empty(), passwords, ..self }
    }

    pub(crate) fn with_rules(
        mut self,
        vocabulary: Vocabulary<'_>,
        words: &[impl AsRef<[u8]>],
    ) -> Result<Self, BadRule> {
        for rule in join_selectors(words)? {
            self.apply(vocabulary, &rule).map_err(|error| BadRule { rule, error })?;
        }
        Ok(self)
    }

    fn apply(&mut self, vocabulary: Vocabulary<'_>, rule: &[u8]) -> Result<(), RuleError> {
        let parse_hash = |text| PasswordHash::from_hex(text).ok_or(RuleError::BadHash);
        match (arg::keyword(rule).as_str(), rule) {
            (_, []) => {}
            ("ON", _) => self.enabled = true,
            ("OFF", _) => self.enabled = false,
            ("SANITIZE-PAYLOAD", _) => self.sanitizes = true,
            ("SKIP-SANITIZE-PAYLOAD", _) => self.sanitizes = false,
            ("NOPASS", _) => (self.needs_no_password, self.passwords) = (true, Vec::new()),
            ("RESETPASS", _) => (self.needs_no_password, self.passwords) = (false, Vec::new()),
            ("CLEARSELECTORS", _) => self.selectors.clear(),
            ("RESET", _) => *self = Self::new(&self.name, vocabulary.all_channels),
            (_, [b'>', password @ ..]) => self.add_password(PasswordHash::of(password)),
            (_, [b'#', hash @ ..]) => self.add_password(parse_hash(hash)?),
            (_, [b'<', password @ ..]) => self.remove_password(PasswordHash::of(password))?,
            (_, [b'!', hash @ ..]) => self.remove_password(parse_hash(hash)?)?,
            (_, [b'(', rules @ .., b')']) => {
                let mut selector = Selector::new(vocabulary.all_channels);
                for rule in rules.split(u8::is_ascii_whitespace).filter(|it| !it.is_empty()) {
                    selector.apply(vocabulary.table, rule)?;
                }
                self.selectors.push(selector);
            }
            _ => self.root.apply(vocabulary.table, rule)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: PasswordHash) {
        self.needs_no_password = false;
        if !self.passwords.contains(&hash) {
            self.passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: PasswordHash) -> Result<(), RuleError> {
        let index = self.passwords.iter().position(|known| *known == hash);
        self.passwords.remove(index.ok_or(RuleError::NoSuchPassword)?);
        Ok(())
    }

    pub(crate) fn accepts(&self, password: PasswordHash) -> bool {
        let known = self.passwords.iter().fold(false, |found, known| found | (*known == password));
        self.enabled && (self.needs_no_password || known)
    }

    fn all_selectors(&self) -> impl Iterator<Item = &Selector> {
        std::iter::once(&self.root).chain(&self.selectors)
    }

    pub(crate) fn is_unrestricted(&self) -> bool {
        self.all_selectors().any(Selector::is_unrestricted)
    }

    pub(crate) fn check(&self, command: &Command, args: &[&[u8]]) -> Result<(), Violation> {
        let mut closest = Violation::Command;
        for selector in self.all_selectors() {
            match selector.check(command, args) {
                Ok(()) => return Ok(()),
                Err(violation) => closest = closest.max(violation),
            }
        }
        Err(closest)
    }

    pub(crate) fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        self.all_selectors().any(|selector| selector.allows_channel(name, is_pattern))
    }

    pub(crate) fn flags(&self) -> Vec<&'static str> {
        let mut flags = vec![if self.enabled { "on" } else { "off" }];
        flags.extend(self.needs_no_password.then_some("nopass"));
        flags.push(if self.sanitizes { "sanitize-payload" } else { "skip-sanitize-payload" });
        flags
    }

    /// Its name, and the rules that make it.
    pub(crate) fn describe(&self) -> Vec<Vec<u8>> {
        let mut words = vec![self.name.clone()];
        words.extend(self.flags().into_iter().map(Vec::from));
        words.extend(self.passwords.iter().map(|hash| format!("#{}", hash.to_hex()).into_bytes()));
        words.extend(self.root.describe());
        let selectors = self.selectors.iter().map(|selector| selector.describe().join(&b' '));
        words.extend(selectors.map(|rules| [b"(", &rules[..], b")"].concat()));
        words
    }

    /// As `ACL LIST` and an ACL file have it.
    pub(crate) fn line(&self) -> Vec<u8> {
        [b"user ", &self.describe().join(&b' ')[..]].concat()
    }
}
