//! The ACL categories of a command, which follow from its group and its flags.

use bitflags::bitflags;

use super::{Command, Flags, Group};

bitflags! {
    /// In the order in which Redis lists them.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }
}

impl Categories {
    /// The category with this name, which is without its `@` and in any letter case.
    pub fn named(name: &[u8]) -> Option<Self> {
        let mut all = Self::all().iter_names();
        all.find(|(known, _)| known.as_bytes().eq_ignore_ascii_case(name)).map(|(_, it)| it)
    }

    /// In lower case, without the `@`.
    pub fn names(self) -> impl ExactSizeIterator<Item = String> {
        let names: Vec<_> = self.iter_names().map(|(name, _)| name.to_lowercase()).collect();
        names.into_iter()
    }
}

impl Command {
    pub fn categories(&self) -> Categories {
        use Categories as C;
        let implied = [
            (self.is(Flags::WRITE), C::WRITE),
            (self.is(Flags::READONLY) && self.group != Group::Scripting, C::READ),
            (self.is(Flags::ADMIN), C::ADMIN | C::DANGEROUS),
            (self.is(Flags::DANGEROUS), C::DANGEROUS),
            (self.is(Flags::PUBSUB), C::PUBSUB),
            (self.is(Flags::FAST), C::FAST),
            (!self.is(Flags::FAST), C::SLOW),
            // WAIT and its like block, but not for keys.
            (self.is(Flags::BLOCKING) && !self.keys.is_empty(), C::BLOCKING),
        ];
        implied.into_iter().filter(|it| it.0).fold(self.subject(), |all, it| all | it.1)
    }

    /// What the command is about.
    fn subject(&self) -> Categories {
        use Categories as C;
        match (self.name.split('|').next().unwrap_or(self.name), self.group) {
            ("command" | "wait" | "waitaof" | "asking" | "readonly" | "readwrite", _) => {
                C::CONNECTION
            }
            _ if !self.subcommands.is_empty() => C::empty(),
            ("sort" | "sort_ro", _) => C::SET | C::SORTEDSET | C::LIST,
            ("dbsize" | "flushall" | "flushdb" | "swapdb" | "restore-asking", _) => C::KEYSPACE,
            ("lastsave" | "role", _) => C::ADMIN | C::DANGEROUS,
            (_, Group::Generic) => C::KEYSPACE,
            (_, Group::String) => C::STRING,
            (_, Group::List) => C::LIST,
            (_, Group::Set) => C::SET,
            (_, Group::SortedSet) => C::SORTEDSET,
            (_, Group::Hash) => C::HASH,
            (_, Group::Transactions) => C::TRANSACTION,
            (_, Group::Connection) => C::CONNECTION,
            (_, Group::Scripting) => C::SCRIPTING,
            (_, Group::HyperLogLog) => C::HYPERLOGLOG,
            (_, Group::Geo) => C::GEO,
            (_, Group::Stream) => C::STREAM,
            (_, Group::Bitmap) => C::BITMAP,
            (_, Group::PubSub | Group::Server | Group::Cluster) => C::empty(),
        }
    }
}
