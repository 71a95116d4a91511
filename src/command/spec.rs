//! How a command declares itself: arity, flags, keys, its place in a replication stream, and help.
//!
//! Whatever the server does differently for some commands follows from these declarations, and
//! never from a command's name or its help.

use std::ops::Range;

use bitflags::bitflags;

use super::{Categories, CompatFlags, Context, Floats, Growth, Result};
use crate::config::Settings;
use crate::resp::{Reply, parse_int};

/// A data command. `args[0]` is its name, and the arity has been checked.
///
/// It must finish checking before it changes anything. On an error, what it wrote to the reply is
/// taken back.
pub(crate) type Handler = fn(cx: &mut Context<'_>, args: &[&[u8]], reply: &mut Reply) -> Result<()>;

/// Tells something about a request from its arguments. Their number fits the command's arity, but
/// they may be malformed otherwise.
pub(crate) type ByArguments<T> = fn(args: &[&[u8]]) -> T;

pub(crate) type ArgumentTest = ByArguments<bool>;

pub(crate) type SuccessTest = fn(args: &[&[u8]], settings: &Settings) -> bool;

/// Replaces the arguments that others must not see. There may be any number of them.
pub(crate) type Redaction = fn(args: &mut [&[u8]]);

bitflags! {
    /// Up to `ALLOW_BUSY`, these are the flags that Redis's `COMMAND` reports, in its order.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        const LOADING = 1 << 7;
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const FAST = 1 << 11;
        const NO_AUTH = 1 << 12;
        const NO_MANDATORY_KEYS = 1 << 13;
        const NO_ASYNC_LOADING = 1 << 14;
        const NO_MULTI = 1 << 15;
        const ALLOW_BUSY = 1 << 16;
        /// Not a write, yet it may add to the replication stream.
        const MAY_REPLICATE = 1 << 17;
        /// In the ACL category `@dangerous`, as every `ADMIN` command is.
        const DANGEROUS = 1 << 18;
        /// May touch any key, so it needs every shard.
        const ALL_SHARDS = 1 << 19;
        /// As quick as a `FAST` command, although Redis does not report it as one.
        const BRIEF = 1 << 20;
        /// Changes the client's subscriptions. Its replies count as messages.
        const SUBSCRIPTION = 1 << 21;
        /// Allowed while a RESP2 client has subscriptions.
        const ALLOW_SUBSCRIBED = 1 << 22;
        /// Runs at once inside a transaction, instead of being queued.
        const NO_QUEUE = 1 << 23;
        /// Does not count as the next command that `CLIENT CACHING` speaks of.
        const KEEPS_CACHING = 1 << 24;
        /// Runs Lua, and keeps what that wrote before it failed.
        const RUNS_SCRIPT = 1 << 25;
        /// In a replication stream it only keeps the link alive.
        const KEEP_ALIVE = 1 << 26;
        /// In a replication stream it speaks to the link, and may ask for an acknowledgement.
        const LINK_CONTROL = 1 << 27;
        /// Says how many copies its transaction must have.
        const DEMANDS_COPIES = 1 << 28;
    }

    /// The permissions that a command needs for a key.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Access: u8 {
        const READ = 1;
        const WRITE = 1 << 1;
        const READ_WRITE = Self::READ.bits() | Self::WRITE.bits();
    }
}

/// The family that a command belongs to, which also gives its main ACL category.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    Generic,
    String,
    List,
    Set,
    SortedSet,
    Hash,
    PubSub,
    Transactions,
    Connection,
    Server,
    Scripting,
    HyperLogLog,
    Cluster,
    Geo,
    Stream,
    Bitmap,
}

/// Where some of a command's keys are among its arguments.
#[derive(Clone, Copy, Debug)]
pub struct Keys {
    pub(crate) positions: Positions,
    pub(crate) access: Access,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Positions {
    /// From `first` to `last`, which counts from the end if negative.
    Range { first: usize, last: isize, step: usize },
    /// A count at `at`, then so many keys.
    Counted { at: usize, step: usize },
    /// Found by reading the arguments, which may be malformed.
    Found(fn(&[&[u8]]) -> Range<usize>),
}

impl Keys {
    pub const fn at(index: usize, access: Access) -> Self {
        Self::range(index, index as isize, 1, access)
    }

    pub const fn range(first: usize, last: isize, step: usize, access: Access) -> Self {
        Self { positions: Positions::Range { first, last, step }, access }
    }

    pub(crate) const fn counted(at: usize, access: Access) -> Self {
        Self { positions: Positions::Counted { at, step: 1 }, access }
    }

    pub const fn found(find: fn(&[&[u8]]) -> Range<usize>, access: Access) -> Self {
        Self { positions: Positions::Found(find), access }
    }

    /// The indexes of the keys. All lie within `args`, however malformed those are.
    pub fn indexes(&self, args: &[&[u8]]) -> impl Iterator<Item = usize> + use<> {
        let (range, step) = match self.positions {
            Positions::Range { first, last: last @ 0.., step } => (first..last as usize + 1, step),
            Positions::Range { first, last, step } => {
                (first..args.len().saturating_add_signed(last + 1), step)
            }
            Positions::Counted { at, step } => {
                let count = args.get(at).and_then(|count| parse_int(count)).unwrap_or(0);
                (at + 1..at + 1 + count.clamp(0, args.len() as i64) as usize * step, step)
            }
            Positions::Found(find) => (find(args), 1),
        };
        (range.start..range.end.min(args.len())).step_by(step)
    }
}

/// The only key is the first argument, and its value is returned.
pub(crate) const READS_KEY: &[Keys] = &[Keys::at(1, Access::READ)];
/// The only key is the first argument, and it is changed without revealing its value.
pub(crate) const WRITES_KEY: &[Keys] = &[Keys::at(1, Access::WRITE)];
/// The only key is the first argument, and it is both changed and revealed.
pub(crate) const UPDATES_KEY: &[Keys] = &[Keys::at(1, Access::READ_WRITE)];
/// The only key is the first argument, and only facts about it are returned, such as its length.
pub(crate) const INSPECTS_KEY: &[Keys] = &[Keys::at(1, Access::empty())];

/// For a command that treats each key by itself: how the replies of one call per key add up to
/// the reply of the whole. A read without keys is called once on each shard instead. Such a command
/// spans shards without a lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Gather {
    /// Arrays of one element, into one array.
    Array,
    /// Integers, into their sum.
    Sum,
    /// `OK`s, into one.
    Ok,
}

/// How the first argument of a command that runs Lua says what to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ScriptBy {
    Source,
    Digest,
    FunctionName,
}

/// The Pub/Sub channels among a command's arguments that need a permission.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Channels {
    First,
    All,
    /// All arguments are patterns of channels.
    Patterns,
}

/// What a command does while a script is busy, when it cannot wait for the script's shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WhileBusy {
    KillScript,
    KillFunction,
    ShowFunction,
    Shutdown,
}

#[derive(Clone, Copy, Debug)]
pub struct Spec {
    /// Lower case. A subcommand is `container|name`, and its container needs no spec.
    pub name: &'static str,
    /// The number of arguments with the name; if negative, the least number.
    pub(crate) arity: i32,
    /// `None` for a command that the server runs, because it needs more than data.
    pub handler: Option<Handler>,
    pub(crate) flags: Flags,
    pub keys: &'static [Keys],
    pub(crate) gather: Option<Gather>,
    pub(crate) growth: Growth,
    /// Whether these arguments make the command reach for keys that it does not name.
    pub(crate) all_shards_if: Option<ArgumentTest>,
    /// The index of the first option that finds keys by a pattern.
    pub(crate) key_pattern: Option<ByArguments<Option<usize>>>,
    /// The access to its keys, if that depends on its options.
    pub(crate) access_by: Option<ByArguments<Access>>,
    pub(crate) channels: Option<Channels>,
    pub(crate) script: Option<ScriptBy>,
    /// The ACL categories that say what it is about, if not its group's.
    pub(crate) subject: Option<Categories>,
    pub(crate) secrets: Option<Redaction>,
    pub(crate) while_busy: Option<WhileBusy>,
    /// Whether it succeeds with these arguments whatever the data. A replica lets only such writes
    /// run side by side, since nothing may run after one that fails.
    pub infallible_if: Option<SuccessTest>,
    /// Whether these arguments have room for something that a primary understands and this server
    /// does not: an option, a database or a payload. A replica tries such a write on an empty
    /// keyspace before it begins the transaction around it.
    pub rehearsed_if: Option<ArgumentTest>,
    /// Why not every make of replica can apply it.
    pub compat: Option<ByArguments<CompatFlags>>,
    /// Where a write that has succeeded has floats, if it is logged as it came.
    pub floats: Option<ByArguments<Option<Floats>>>,
    /// The version of Redis that introduced it.
    pub since: &'static str,
    /// What follows the name: `key value [NX|XX] [EX seconds|KEEPTTL] [field value ...]`.
    pub syntax: &'static str,
    pub summary: &'static str,
}

impl Spec {
    pub const fn new(name: &'static str, arity: i32, handler: Handler) -> Self {
        Self { handler: Some(handler), ..Self::server(name, arity) }
    }

    pub const fn server(name: &'static str, arity: i32) -> Self {
        Self {
            name,
            arity,
            handler: None,
            flags: Flags::empty(),
            keys: &[],
            gather: None,
            growth: Growth::None,
            all_shards_if: None,
            key_pattern: None,
            access_by: None,
            channels: None,
            script: None,
            subject: None,
            secrets: None,
            while_busy: None,
            infallible_if: None,
            rehearsed_if: None,
            compat: None,
            floats: None,
            since: "",
            syntax: "",
            summary: "",
        }
    }

    pub(crate) const fn flags(mut self, mut flags: &[Flags]) -> Self {
        while let [first, rest @ ..] = flags {
            self.flags = self.flags.union(*first);
            flags = rest;
        }
        self
    }

    pub const fn keys(self, keys: &'static [Keys]) -> Self {
        Self { keys, ..self }
    }

    pub(crate) const fn gather(self, gather: Gather) -> Self {
        Self { gather: Some(gather), ..self }
    }

    pub(crate) const fn growth(self, growth: Growth) -> Self {
        Self { growth, ..self }
    }

    pub(crate) const fn all_shards_if(self, test: ArgumentTest) -> Self {
        Self { all_shards_if: Some(test), ..self }
    }

    pub(crate) const fn key_pattern(self, find: ByArguments<Option<usize>>) -> Self {
        Self { key_pattern: Some(find), ..self }
    }

    pub(crate) const fn access_by(self, access: ByArguments<Access>) -> Self {
        Self { access_by: Some(access), ..self }
    }

    pub(crate) const fn channels(self, channels: Channels) -> Self {
        Self { channels: Some(channels), ..self }
    }

    pub(crate) const fn script(self, by: ScriptBy) -> Self {
        Self { script: Some(by), ..self }
    }

    pub(crate) const fn subject(self, subject: Categories) -> Self {
        Self { subject: Some(subject), ..self }
    }

    pub(crate) const fn secrets(self, hide: Redaction) -> Self {
        Self { secrets: Some(hide), ..self }
    }

    pub(crate) const fn while_busy(self, action: WhileBusy) -> Self {
        Self { while_busy: Some(action), ..self }
    }

    pub(crate) const fn infallible(self) -> Self {
        self.infallible_if(|_, _| true)
    }

    pub const fn infallible_if(self, test: SuccessTest) -> Self {
        Self { infallible_if: Some(test), ..self }
    }

    pub(crate) const fn rehearsed(self) -> Self {
        self.rehearsed_if(|_| true)
    }

    pub const fn rehearsed_if(self, test: ArgumentTest) -> Self {
        Self { rehearsed_if: Some(test), ..self }
    }

    pub const fn compat(self, compat: ByArguments<CompatFlags>) -> Self {
        Self { compat: Some(compat), ..self }
    }

    pub const fn floats(self, find: ByArguments<Option<Floats>>) -> Self {
        Self { floats: Some(find), ..self }
    }

    pub(crate) const fn doc(
        self,
        since: &'static str,
        syntax: &'static str,
        summary: &'static str,
    ) -> Self {
        Self { since, syntax, summary, ..self }
    }

    /// Whether it has any of these flags.
    #[inline]
    pub fn is(&self, flags: Flags) -> bool {
        self.flags.intersects(flags)
    }

    /// Whether it takes about as long as looking up its keys.
    pub(crate) fn is_brief(&self) -> bool {
        self.is(Flags::FAST | Flags::BRIEF) || self.gather.is_some()
    }

    #[inline]
    pub fn accepts_count(&self, args: usize) -> bool {
        let arity = self.arity.unsigned_abs() as usize;
        args == arity || self.arity < 0 && args > arity
    }

    pub(crate) fn needs_all_shards(&self, args: &[&[u8]]) -> bool {
        self.is(Flags::ALL_SHARDS) || self.all_shards_if.is_some_and(|test| test(args))
    }

    /// The access of the commands for which it depends on their options.
    pub(crate) fn varying_access(&self, args: &[&[u8]]) -> Option<Access> {
        self.access_by.map(|access| access(args))
    }

    #[inline]
    pub fn is_infallible(&self, args: &[&[u8]], settings: &Settings) -> bool {
        self.infallible_if.is_some_and(|test| test(args, settings))
    }

    pub fn needs_rehearsal(&self, args: &[&[u8]]) -> bool {
        self.rehearsed_if.is_some_and(|test| test(args))
    }

    #[inline]
    pub fn compat_of(&self, args: &[&[u8]]) -> CompatFlags {
        self.compat.map_or(CompatFlags::empty(), |compat| compat(args))
    }

    /// The keys among `args`.
    pub(crate) fn keys_in<'a>(
        &self,
        args: &[&'a [u8]],
    ) -> impl Iterator<Item = (&'a [u8], Access)> {
        self.keys.iter().flat_map(|keys| keys.indexes(args).map(|index| (args[index], keys.access)))
    }
}
