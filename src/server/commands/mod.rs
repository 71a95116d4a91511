//! The commands that need more than data: a connection, the rules, or the server itself.

mod acl;
mod client;
mod client_list;
pub mod client_tracking;
mod command;
pub mod config;
mod debug;
mod eval;
pub mod function;
pub mod info;
mod latency;
mod memory;
mod monitor;
mod session;
pub mod shutdown;
mod slowlog;
mod subscribe;
pub mod transaction;

use super::Core;
use super::batch::Delimiters;
use super::client::Client;
use crate::command::{Command, CommandId, Group, Result, Spec, Table};
use crate::engine::Hold;
use crate::store::ShardSet;

const FAMILIES: &[(Group, &[ServerCommand])] = &[
    (Group::Connection, client::COMMANDS),
    (Group::Connection, client_list::COMMANDS),
    (Group::Connection, client_tracking::COMMANDS),
    (Group::Connection, session::COMMANDS),
    (Group::PubSub, subscribe::COMMANDS),
    (Group::Scripting, eval::COMMANDS),
    (Group::Scripting, function::COMMANDS),
    (Group::Server, acl::COMMANDS),
    (Group::Server, command::COMMANDS),
    (Group::Server, config::COMMANDS),
    (Group::Server, debug::COMMANDS),
    (Group::Server, memory::COMMANDS),
    (Group::Server, super::snapshot::COMMANDS),
    (Group::Server, info::COMMANDS),
    (Group::Server, latency::COMMANDS),
    (Group::Server, monitor::COMMANDS),
    (Group::Server, slowlog::COMMANDS),
    (Group::Server, shutdown::COMMANDS),
    (Group::Server, super::journal::COMMANDS),
    (Group::Server, super::replication::COMMANDS),
    (Group::Connection, super::replication::wait::COMMANDS),
    (Group::Transactions, transaction::COMMANDS),
];

pub type ServerCommand = (Spec, Run);

type LocalHandler = fn(&mut Core, &mut Client, &[&[u8]]) -> Result<()>;
type HoldingHandler = fn(&mut Core, &mut Client, &mut Hold, &[&[u8]]) -> Result<()>;

/// What a command needs in order to run. It runs on its client's core, after all of that client's
/// earlier commands, and writes to `client.reply`. On an error, what it wrote is taken back.
#[derive(Clone, Copy)]
pub enum Run {
    /// No shard.
    Local(LocalHandler),
    /// A full hold. Unless it is part of a transaction or script, all before it is in the log.
    Full(HoldingHandler),
    /// A hold of the shards that the first function names.
    Reaching(fn(&Core, &Client, &Command, &[&[u8]]) -> ShardSet, HoldingHandler),
}

/// The command table, with the handlers of the server's own commands.
pub struct Registry {
    pub table: Table,
    runs: Vec<Option<Run>>,
    pub multi: CommandId,
    pub exec: CommandId,
    pub select: CommandId,
    pub ping: CommandId,
    pub flushall: CommandId,
}

impl Default for Registry {
    fn default() -> Self {
        let all =
            || FAMILIES.iter().flat_map(|(group, commands)| commands.iter().map(|it| (*group, it)));
        let table = Table::new(all().map(|(group, (spec, _))| (group, *spec)));
        let id = |name: &str| table.named(name.as_bytes()).expect("the command is in the table").id;
        let mut runs = vec![None; table.commands().len()];
        for (_, (spec, run)) in all() {
            runs[id(spec.name).index()] = Some(*run);
        }
        Self {
            runs,
            multi: id("multi"),
            exec: id("exec"),
            select: id("select"),
            ping: id("ping"),
            flushall: id("flushall"),
            table,
        }
    }
}

impl Registry {
    /// `None` for a data command.
    #[inline]
    pub fn run(&self, command: &Command) -> Option<Run> {
        self.runs[command.id.index()]
    }

    #[inline]
    pub(super) fn delimiters(&self) -> Delimiters {
        Delimiters { multi: self.multi, exec: self.exec }
    }

    /// Whether all that ran before the command must be in the log first.
    pub(super) fn wants_commit(&self, command: &Command) -> bool {
        matches!(self.run(command), Some(Run::Full(_)))
    }
}
