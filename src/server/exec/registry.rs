//! The command table, and what each command needs in order to run.

use super::batch::Delimiters;
use super::script::{eval, function};
use super::{Executor, Services, transaction, wait};
use crate::command::{Command, CommandId, Group, Result, Spec, Table};
use crate::engine::{Barrier, ShardLease};
use crate::server::conn::Client;
use crate::store::ShardSet;

const FAMILIES: &[(Group, &[OwnCommand])] = &[
    (Group::Scripting, eval::COMMANDS),
    (Group::Scripting, function::COMMANDS),
    (Group::Connection, wait::COMMANDS),
    (Group::Transactions, transaction::COMMANDS),
];

/// What a command of the [`Services`] needs.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Requires {
    /// No shard.
    Nothing,
    /// Unless it is part of a transaction or script, all before it is in the log.
    Barrier,
}

pub(super) type OwnCommand = (Spec, Run);

/// What a command that may run others has to work with.
pub(super) struct Call<'a> {
    pub exec: &'a mut Executor,
    pub services: &'a mut dyn Services,
    pub client: &'a mut Client,
    pub lease: &'a mut ShardLease,
    pub command: &'a Command,
}

type Args<'a> = &'a [&'a [u8]];

/// How a command runs that is no data command. It runs on its client's core, after all of that
/// client's earlier commands.
#[derive(Clone, Copy)]
pub(super) enum Run {
    Local(fn(&mut Executor, &mut Client, Args) -> Result<()>),
    Barrier(fn(&mut Executor, &mut Client, &mut Barrier, Args) -> Result<()>),
    /// Under a lease of the shards that the first function names.
    Leased(fn(&Executor, &Client, &Command, Args) -> ShardSet, fn(&mut Call, Args) -> Result<()>),
    /// It is for the [`Services`] to run.
    Service(Requires),
}

pub(crate) struct Registry {
    pub table: Table,
    runs: Vec<Option<Run>>,
    pub(super) delimiters: Delimiters,
    pub(super) select: CommandId,
    pub(super) ping: CommandId,
    pub(super) flushall: CommandId,
}

impl Registry {
    /// The data commands, the executor's own, and these of the [`Services`].
    pub(crate) fn new(services: impl Iterator<Item = (Group, Spec, Requires)>) -> Self {
        let own = FAMILIES
            .iter()
            .flat_map(|(group, commands)| commands.iter().map(|(spec, run)| (*group, *spec, *run)));
        let services =
            services.map(|(group, spec, requires)| (group, spec, Run::Service(requires)));
        let all: Vec<_> = services.chain(own).collect();
        let table = Table::new(all.iter().map(|(group, spec, _)| (*group, *spec)));
        let id = |name: &str| table.named(name.as_bytes()).expect("the command is in the table").id;
        let mut runs = vec![None; table.commands().len()];
        for (_, spec, run) in all {
            runs[id(spec.name).index()] = Some(run);
        }
        Self {
            runs,
            delimiters: Delimiters { multi: id("multi"), exec: id("exec") },
            select: id("select"),
            ping: id("ping"),
            flushall: id("flushall"),
            table,
        }
    }

    /// `None` for a data command.
    #[inline]
    pub(super) fn run(&self, command: &Command) -> Option<Run> {
        self.runs[command.id.index()]
    }
}
