//! Every command, found by name.

use std::ops::Deref;

use super::{Error, FAMILIES, Group, Positions, Result, Spec};

/// A command's place in its [`Table`]. Dense, so that it can index statistics and permissions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CommandId(u16);

impl CommandId {
    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

#[derive(Debug)]
pub struct Command {
    pub(crate) spec: Spec,
    pub id: CommandId,
    pub group: Group,
    pub parent: Option<CommandId>,
    pub subcommands: Vec<CommandId>,
    /// The index of the first key, if that never varies.
    pub(crate) first_key: Option<usize>,
    /// Whether the first key is the only one that it can touch.
    pub(crate) has_one_key: bool,
}

impl Deref for Command {
    type Target = Spec;

    #[inline]
    fn deref(&self) -> &Spec {
        &self.spec
    }
}

impl Command {
    /// The name without its container's.
    pub(crate) fn own_name(&self) -> &'static str {
        self.name.rsplit('|').next().unwrap_or(self.name)
    }
}

const BUCKET_BITS: u32 = 11;

#[derive(Debug)]
pub struct Table {
    commands: Vec<Command>,
    /// Top-level commands by open addressing.
    buckets: Box<[Option<CommandId>; 1 << BUCKET_BITS]>,
}

impl Table {
    /// The data commands, and those that the server adds.
    pub fn new(server_commands: impl IntoIterator<Item = (Group, Spec)>) -> Self {
        let families =
            FAMILIES.iter().flat_map(|(group, specs)| specs.iter().map(|it| (*group, *it)));
        let mut specs: Vec<_> = families.chain(server_commands).collect();
        // A container that has a spec of its own must be added before its subcommands.
        specs.sort_by_key(|(_, spec)| spec.name);
        let mut table = Self { commands: Vec::new(), buckets: Box::new([None; _]) };
        for (group, spec) in specs {
            let parent =
                spec.name.split_once('|').map(|(name, _)| match table.top_level(name.as_bytes()) {
                    Some(container) => container.id,
                    None => {
                        let container = Spec::server(name, -2).doc(
                            spec.since,
                            "",
                            "Groups related subcommands.",
                        );
                        table.add(group, container, None)
                    }
                });
            table.add(group, spec, parent);
        }
        table
    }

    /// All commands and subcommands, in the order of their IDs.
    pub fn commands(&self) -> &[Command] {
        &self.commands
    }

    #[inline]
    pub fn get(&self, id: CommandId) -> &Command {
        &self.commands[id.index()]
    }

    /// Finds `get` or `config|set`, in any letter case.
    pub fn named(&self, name: &[u8]) -> Option<&Command> {
        let mut parts = name.splitn(2, |&byte| byte == b'|');
        self.find(parts.next()?, parts.next()).filter(|it| it.name.len() == name.len())
    }

    /// The command that a request with these first two arguments means.
    #[inline]
    pub fn find(&self, name: &[u8], second: Option<&[u8]>) -> Option<&Command> {
        let command = self.top_level(name)?;
        match second {
            Some(second) if !command.subcommands.is_empty() => self.subcommand(command, second),
            _ => Some(command),
        }
    }

    /// The command for these arguments, if it exists and takes so many.
    pub fn resolve(&self, args: &[&[u8]]) -> Result<&Command> {
        let name = args.first().copied().unwrap_or_default();
        match self.find(name, args.get(1).copied()) {
            Some(command) if command.accepts_count(args.len()) => Ok(command),
            Some(command) => Err(Error::arity(command.name)),
            None if self.top_level(name).is_some() => Err(Error::unknown_subcommand(name, args[1])),
            None => Err(Error::unknown_command(name, args.get(1..).unwrap_or_default())),
        }
    }

    #[inline]
    fn top_level(&self, name: &[u8]) -> Option<&Command> {
        let mut bucket = first_bucket(name);
        loop {
            let command = self.get(self.buckets[bucket % self.buckets.len()]?);
            if command.name.as_bytes().eq_ignore_ascii_case(name) {
                return Some(command);
            }
            bucket += 1;
        }
    }

    fn subcommand(&self, container: &Command, name: &[u8]) -> Option<&Command> {
        let mut subcommands = container.subcommands.iter().map(|&id| self.get(id));
        subcommands.find(|command| command.own_name().as_bytes().eq_ignore_ascii_case(name))
    }

    fn add(&mut self, group: Group, spec: Spec, parent: Option<CommandId>) -> CommandId {
        assert!(self.named(spec.name.as_bytes()).is_none(), "{} is declared twice", spec.name);
        let id = CommandId(self.commands.len() as u16);
        let (first_key, only) = match spec.keys.first().map(|keys| keys.positions) {
            Some(Positions::Range { first, last, .. }) => (Some(first), last == first as isize),
            _ => (None, false),
        };
        let has_one_key = only
            && spec.keys.len() == 1
            && spec.all_shards_if.is_none()
            && !spec.is(super::Flags::ALL_SHARDS);
        let subcommands = Vec::new();
        self.commands.push(Command {
            spec,
            id,
            group,
            parent,
            subcommands,
            first_key,
            has_one_key,
        });
        if let Some(parent) = parent {
            self.commands[parent.index()].subcommands.push(id);
        } else {
            let mut bucket = first_bucket(spec.name.as_bytes());
            while self.buckets[bucket].is_some() {
                bucket = (bucket + 1) % self.buckets.len();
            }
            self.buckets[bucket] = Some(id);
        }
        id
    }
}

#[inline]
fn first_bucket(name: &[u8]) -> usize {
    let fold = |hash: u32, byte: &u8| hash.rotate_left(5) ^ u32::from(byte | 0x20);
    let hash = name.iter().take(24).fold(0, fold);
    (hash.wrapping_mul(0x9E37_79B1) >> (32 - BUCKET_BITS)) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_is_found_in_any_case() {
        let table = Table::new([(Group::Server, Spec::server("sample|run", 2))]);
        for command in table.commands() {
            let found = table.named(command.name.to_uppercase().as_bytes());
            assert_eq!(found.map(|found| found.id), Some(command.id));
        }
        assert!(table.named(b"get|key").is_none());
        let error = table.resolve(&[b"sample", b"walk"]).unwrap_err();
        assert_eq!(error.to_string(), "ERR unknown subcommand 'walk'. Try SAMPLE HELP.");
    }
}
