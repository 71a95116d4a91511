//! Running commands: on this core alone, in a round, or on leased shards.
//!
//! | file | its job |
//! | --- | --- |
//! | `batch`, `registry` | requests are parsed, and their commands looked up |
//! | `dispatch` | each is admitted, and goes where `place` says |
//! | `rounds`, `leases` | the two ways to reach shards |
//! | `run` | a command runs, and is counted and shown |
//! | `transaction`, `script`, `wait` | the commands that run others, or hold their reply |
//! | `upstream` | a replication stream is applied |
//! | `eviction`, `upkeep`, `defrag`, `spanning` | work that no command asks for |
//! | `mail`, `jobs` | what other threads send to a core |
//!
//! The parts of the server that come later are reached through [`Services`] alone.

mod batch;
pub(crate) mod defrag;
mod dispatch;
mod eviction;
mod jobs;
mod leases;
mod mail;
mod place;
mod registry;
mod rounds;
mod run;
pub(crate) mod script;
mod spanning;
mod transaction;
mod upkeep;
mod upstream;
mod wait;

use std::rc::Rc;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

pub(crate) use jobs::{Inboxes, Jobs};
pub(crate) use registry::{Registry, Requires};
pub(crate) use upkeep::TICK_MILLIS;
pub(crate) use upstream::UpstreamEvent;

use super::conn::{self, Client, Connections};
use super::policy::Rules;
use super::policy::acl::{DenialLog, Event as Denied};
use super::process::{lock, supervisor};
use crate::command::stats::Stats;
use crate::command::{ClientId, Command, Result, Shard, Table};
use crate::engine::{Barrier, Epoch, SLOTS_PER_CORE, Sequencer, ShardLease, Wake, Worker};
use crate::log::Offset;
use crate::net::Ring;
use crate::store::{ShardId, ShardSet};

type Engine = crate::engine::Engine<Arc<Rules>, mail::Mail>;

/// The rest of the server, as far as running commands needs it.
pub(crate) trait Services {
    /// Runs a server command that [`Requires::Nothing`]. It writes to `client.reply`, and on an error
    /// what it wrote is taken back.
    fn run_local(
        &mut self,
        exec: &mut Executor,
        client: &mut Client,
        command: &Command,
        args: &[&[u8]],
    ) -> Result<()>;

    /// The same for one that [`Requires::Barrier`].
    fn run_at_barrier(
        &mut self,
        exec: &mut Executor,
        client: &mut Client,
        barrier: &mut Barrier,
        command: &Command,
        args: &[&[u8]],
    ) -> Result<()>;

    /// The shards that its jobs wait for on this core, if it has any.
    fn wanted_shards(&self, exec: &Executor) -> Option<ShardSet>;

    /// Runs the jobs that `lease` is enough for, each followed by [`Executor::finish_job`].
    fn run_jobs(&mut self, exec: &mut Executor, lease: &mut ShardLease);

    /// Whether a job waits for the running command, and its transaction, to be in the log.
    fn has_job_after_commit(&self) -> bool;

    /// Runs one such job.
    fn run_job_after_commit(&mut self, exec: &mut Executor, barrier: &mut Barrier);

    fn notify(&mut self, exec: &mut Executor, event: Event);

    /// How many replicas hold the data and have been heard from within `lag`.
    fn replicas_within(&self, lag: Duration) -> usize;

    /// Takes in what has arrived, in the middle of a script that runs too long.
    fn poll_while_busy(&mut self, exec: &mut Executor);
}

#[derive(Debug)]
pub(super) enum Event {
    ReplicaClosed(ClientId),
    /// `FLUSHALL` has run. One that `is_replayed` enters the log only with the rest of its batch.
    Flushed {
        is_replayed: bool,
    },
}

/// What the executors of all cores share. None of it is on a data command's path.
pub(crate) struct Shared {
    engine: Arc<Engine>,
    conns: conn::Shared,
    commands: Registry,
    scripts: script::Scripts,
    denials: Mutex<DenialLog>,
    /// Whether the last attempt to get within `maxmemory` ran out of keys.
    nothing_to_evict: AtomicBool,
    started: Instant,
}

impl Shared {
    /// There is one core for each of `wakers`.
    pub(super) fn new(
        wakers: Vec<Wake>,
        sequencer: Sequencer,
        rules: Rules,
        commands: Registry,
    ) -> Self {
        let marks = sequencer.marks.clone();
        let engine = Arc::new(Engine::new(wakers, sequencer, Arc::new(rules)));
        let waking = engine.clone();
        let wake = move |core| waking.nudge(ShardId(core as u16));
        Self {
            conns: conn::Shared::new(engine.shard_count(), marks, wake),
            engine,
            commands,
            scripts: script::Scripts::default(),
            denials: Mutex::default(),
            nothing_to_evict: false.into(),
            started: Instant::now(),
        }
    }

    pub(crate) fn core_count(&self) -> usize {
        self.engine.shard_count()
    }

    pub(crate) fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    pub(super) fn commands(&self) -> &Table {
        &self.commands.table
    }

    pub(crate) fn conns(&self) -> &conn::Shared {
        &self.conns
    }

    /// Makes a core take one more turn.
    pub(crate) fn nudge(&self, core: ShardId) {
        self.engine.nudge(core);
    }
}

pub(crate) struct Executor {
    pub conns: Connections,
    id: ShardId,
    shared: &'static Shared,
    worker: Worker<Arc<Rules>, mail::Mail>,
    /// A copy of this core's own, so that using it touches no shared cache line.
    rules: Rc<Rules>,
    epoch: Epoch,
    batch: batch::Batch,
    /// By slot: the members of the rounds in flight.
    flights: [Vec<rounds::Member>; SLOTS_PER_CORE],
    leases: leases::LeaseQueue,
    unit: run::Unit,
    interpreters: script::Interpreters,
    eviction: eviction::Eviction,
    upkeep: upkeep::Upkeep,
    defrag: defrag::Defrag,
    upstream: upstream::Stream,
}

impl Executor {
    pub(super) fn new(id: ShardId, shared: &'static Shared, ring: Ring) -> Self {
        let mut worker = Worker::new(shared.engine.clone(), id);
        let (epoch, rules) = worker.rules();
        let rules = Rc::new(Rules::clone(rules));
        Self {
            conns: Connections::new(id, &shared.conns, ring, rules.clone()),
            id,
            shared,
            worker,
            rules,
            epoch,
            batch: Default::default(),
            flights: Default::default(),
            leases: Default::default(),
            unit: Default::default(),
            interpreters: Default::default(),
            eviction: Default::default(),
            upkeep: Default::default(),
            defrag: Default::default(),
            upstream: Default::default(),
        }
    }

    pub(super) fn id(&self) -> ShardId {
        self.id
    }

    pub(crate) fn is_first(&self) -> bool {
        self.conns.is_first()
    }

    pub(super) fn shared(&self) -> &'static Shared {
        self.shared
    }

    pub(crate) fn core_count(&self) -> usize {
        self.shared.core_count()
    }

    pub(crate) fn all_shards(&self) -> ShardSet {
        ShardSet::all(self.core_count())
    }

    #[inline]
    pub(super) fn rules(&self) -> &Rc<Rules> {
        &self.rules
    }

    pub(super) fn commands(&self) -> &'static Table {
        &self.shared.commands.table
    }

    /// When this turn began, in Unix milliseconds.
    #[inline]
    pub(super) fn now(&self) -> i64 {
        self.conns.now()
    }

    /// This core's shard, unless it is leased, for work that has no effects.
    pub(crate) fn own_shard(&mut self) -> Option<&mut Shard> {
        self.worker.shard()
    }

    /// Sets whether this core takes a turn whenever the log grows, as one that feeds replicas must.
    pub(crate) fn follow_log(&self, follows: bool) {
        self.shared.engine.follow_log(self.id, follows);
    }

    /// Lets it sleep on until the log ends at `end` or later.
    pub(crate) fn ignore_log_before(&self, end: Offset) {
        self.shared.engine.ignore_log_before(self.id, end);
    }

    pub(crate) fn denials(&self) -> MutexGuard<'static, DenialLog> {
        lock(&self.shared.denials)
    }

    /// For `ACL LOG`.
    #[cold]
    pub(crate) fn record_denial(&self, client: &Client, event: Denied) {
        let description = self.conns.describe(client).into();
        let capacity = self.rules.settings().acllog_max_len;
        self.denials().record(event, description, self.now(), capacity);
    }

    /// Visits the statistics of each shard and each core.
    pub(crate) fn each_stats(&self, barrier: &Barrier, mut visit: impl FnMut(&Stats)) {
        for shard in barrier.shards.iter() {
            visit(&shard.stats);
        }
        for stats in self.shared.conns.stats() {
            visit(&stats);
        }
    }

    pub(crate) fn reset_stats(&mut self, barrier: &mut Barrier) {
        for shard in barrier.shards.iter_mut() {
            shard.stats.reset();
        }
        self.ask_all(barrier, Connections::reset_stats);
        self.denials().totals = Default::default();
        self.shared.scripts.reset_stats();
    }

    /// Moves all commands on as far as they go. Returns whether that may have led to more.
    #[inline]
    pub(crate) fn work(&mut self, services: &mut dyn Services) -> bool {
        if self.worker.is_alone() {
            self.conns.drain_ready(|socket| self.leases.add_client(socket, ShardSet::default()));
            self.work_leases(services);
            return false;
        }
        self.publish_round(services);
        let mut worked = self.work_leases(services);
        worked |= self.worker.run_fragments();
        self.read_mail(services);
        worked | self.work_leases(services)
    }

    /// Sends what is queued and takes in what has arrived. If there is nothing to do, it first
    /// sleeps until there is, for `longest` milliseconds at most.
    #[inline]
    pub(super) fn poll(&mut self, services: &dyn Services, longest: i64) {
        let is_busy = self.conns.ready_count() > 0 && self.worker.can_open()
            || self.wanted_shards(services).is_some() && self.worker.can_request_lease()
            || self.upstream.has_events();
        let wait = self.conns.take_alarm(longest).filter(|_| !is_busy && self.worker.lie_down());
        if wait.is_some() {
            self.worker.park_shard();
        }
        self.turn_ring(wait);
    }

    /// The same without sleeping.
    pub(crate) fn poll_at_once(&mut self) {
        self.turn_ring(None);
    }

    #[inline]
    fn turn_ring(&mut self, wait: Option<Duration>) {
        self.conns.ring().turn(wait);
        self.worker.get_up();
        self.worker.unpark_shard();
        self.conns.read_clock();
    }

    pub(crate) fn exit(&mut self) -> ! {
        self.conns.flush_now();
        tracing::warn!("Headrace is now ready to exit, bye bye...");
        supervisor::leave(self.rules.settings());
        std::process::exit(0)
    }
}
