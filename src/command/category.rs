//! The ACL categories of a command, which follow from its group and its flags.

use bitflags::bitflags;

use super::{Command, Flags, Group};

bitflags! {
    /// In the order in which Redis lists them.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(crate) struct Categories: u32 {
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
    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        let mut all = Self::all().iter_names();
        all.find(|(known, _)| known.as_bytes().eq_ignore_ascii_case(name)).map(|(_, it)| it)
    }

    /// In lower case, without the `@`.
    pub(crate) fn names(self) -> impl ExactSizeIterator<Item = String> {
        let names: Vec<_> = self.iter_names().map(|(name, _)| name.to_lowercase()).collect();
        names.into_iter()
    }
}

impl Command {
    pub(crate) fn categories(&self) -> Categories {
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
        implied.into_iter().filter(|it| it.0).fold(self.own_categories(), |all, it| all | it.1)
    }

    /// What the command is about.
    fn own_categories(&self) -> Categories {
        use Categories as C;
        match self.group {
            _ if let Some(subject) = self.subject => subject,
            _ if !self.subcommands.is_empty() => C::empty(),
            Group::Generic => C::KEYSPACE,
            Group::String => C::STRING,
            Group::List => C::LIST,
            Group::Set => C::SET,
            Group::SortedSet => C::SORTEDSET,
            Group::Hash => C::HASH,
            Group::Transactions => C::TRANSACTION,
            Group::Connection => C::CONNECTION,
            Group::Scripting => C::SCRIPTING,
            Group::HyperLogLog => C::HYPERLOGLOG,
            Group::Geo => C::GEO,
            Group::Stream => C::STREAM,
            Group::Bitmap => C::BITMAP,
            Group::PubSub | Group::Server | Group::Cluster => C::empty(),
        }
    }
}
