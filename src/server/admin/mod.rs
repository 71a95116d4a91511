//! The commands that need more than data: a connection, the rules, or the server itself.

mod acl;
mod client;
mod client_list;
mod client_tracking;
mod command;
mod config;
mod debug;
mod file_work;
mod info;
mod latency;
mod memory;
mod monitor;
mod persistence;
mod replication;
mod session;
mod shutdown;
mod slowlog;
mod subscribe;

use std::path::PathBuf;
use std::sync::Mutex;

use super::conn::Client;
use super::exec::{self, Executor, Jobs, Registry, Requires};
use super::persist::Persistence;
use super::repl::Replication;
use crate::command::{ClientId, Command, Group, Result, Spec, Table};
use crate::config::ShutdownOptions;
use crate::engine::Barrier;
use crate::store::ShardId;

const FAMILIES: &[(Group, &[ServerCommand])] = &[
    (Group::Connection, client::COMMANDS),
    (Group::Connection, client_list::COMMANDS),
    (Group::Connection, client_tracking::COMMANDS),
    (Group::Connection, session::COMMANDS),
    (Group::PubSub, subscribe::COMMANDS),
    (Group::Server, acl::COMMANDS),
    (Group::Server, command::COMMANDS),
    (Group::Server, config::COMMANDS),
    (Group::Server, debug::COMMANDS),
    (Group::Server, memory::COMMANDS),
    (Group::Server, persistence::COMMANDS),
    (Group::Server, info::COMMANDS),
    (Group::Server, latency::COMMANDS),
    (Group::Server, monitor::COMMANDS),
    (Group::Server, slowlog::COMMANDS),
    (Group::Server, shutdown::COMMANDS),
    (Group::Server, replication::COMMANDS),
];

type Args<'a> = &'a [&'a [u8]];

type ServerCommand = (Spec, Run);

/// What a command needs in order to run. It runs on its client's core, after all of that client's
/// earlier commands, and writes to `client.reply`. On an error, what it wrote is taken back.
#[derive(Clone, Copy)]
enum Run {
    /// Its client, and the rules as they are.
    Session(fn(&Executor, &mut Client, Args) -> Result<()>),
    /// The server's parts, but no shard.
    Local(fn(&mut Server, &mut Client, Args) -> Result<()>),
    /// Every shard. Unless it is part of a transaction or script, all before it is in the log.
    Barrier(fn(&mut Server, &mut Client, &mut Barrier, Args) -> Result<()>),
}

/// All commands: these, the executor's own and the data commands.
pub(crate) fn registry() -> Registry {
    Registry::new(FAMILIES.iter().flat_map(|(group, commands)| {
        commands.iter().map(|(spec, run)| match run {
            Run::Session(_) | Run::Local(_) => (*group, *spec, Requires::Nothing),
            Run::Barrier(_) => (*group, *spec, Requires::Barrier),
        })
    }))
}

/// Every command that the server knows.
pub fn command_table() -> Table {
    registry().table
}

/// There is one for all cores.
pub(crate) struct Admin {
    /// By command ID.
    runs: Vec<Option<Run>>,
    config_file: Option<PathBuf>,
    shutdown: Mutex<Option<shutdown::Pending>>,
    jobs: Jobs<Job>,
}

/// Work that waits for a barrier, and is then for [`Server::run_job`].
pub(crate) struct Job(Work);

enum Work {
    Signal(&'static str),
    BeginShutdown(ShutdownOptions, ClientId),
    ContinueShutdown,
    FileDone(ClientId, file_work::Finish),
}

impl Admin {
    pub(super) fn new(cores: &'static exec::Shared, config_file: Option<PathBuf>) -> Self {
        let table = cores.commands();
        let mut runs = vec![None; table.commands().len()];
        for (spec, run) in FAMILIES.iter().flat_map(|(_, commands)| *commands) {
            let command = table.named(spec.name.as_bytes()).expect("the registry has it");
            runs[command.id.index()] = Some(*run);
        }
        Self { runs, config_file, shutdown: Mutex::default(), jobs: Jobs::new(cores) }
    }

    #[inline]
    pub(crate) fn jobs(&self) -> &Jobs<Job> {
        &self.jobs
    }

    /// Begins a shutdown. Any thread may call this.
    pub(crate) fn take_signal(&self, signal: &'static str) {
        tracing::warn!("Received {signal} scheduling shutdown...");
        self.jobs.post(ShardId(0), Job(Work::Signal(signal)));
    }
}

/// The parts of the server, as one core sees them.
pub(super) struct Server<'a> {
    pub exec: &'a mut Executor,
    pub persist: &'static Persistence,
    pub repl: &'a mut Replication,
    pub admin: &'static Admin,
}

impl Server<'_> {
    pub(crate) fn run_local(
        &mut self,
        client: &mut Client,
        command: &Command,
        args: &[&[u8]],
    ) -> Result<()> {
        match self.admin.runs[command.id.index()] {
            Some(Run::Session(run)) => run(self.exec, client, args),
            Some(Run::Local(run)) => run(self, client, args),
            _ => unreachable!("the registry says what {} requires", command.name),
        }
    }

    pub(crate) fn run_at_barrier(
        &mut self,
        client: &mut Client,
        barrier: &mut Barrier,
        command: &Command,
        args: &[&[u8]],
    ) -> Result<()> {
        match self.admin.runs[command.id.index()] {
            Some(Run::Barrier(run)) => run(self, client, barrier, args),
            _ => self.run_local(client, command, args),
        }
    }

    pub(crate) fn run_job(&mut self, barrier: &mut Barrier, Job(work): Job) {
        match work {
            Work::Signal(signal) => shutdown::begin_for_signal(self, barrier, signal),
            Work::BeginShutdown(options, client) => {
                shutdown::begin(self, barrier, options, Some(client))
            }
            Work::ContinueShutdown => shutdown::go_on(self, barrier),
            Work::FileDone(client, finish) => {
                let result = finish(self, barrier);
                self.exec.conns.resume(client, result);
            }
        }
    }
}
