//! One core's event loop.

use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::batch::Batch;
use super::client::Stage;
use super::connections::Clients;
use super::holds::{Chore, Holds};
use super::rules::Role;
use super::shared::{Shared, Task};
use super::spread::Member;
use super::upstream::UpstreamEvent;
use super::{Rules, hooks};
use crate::command::ClientId;
use crate::engine::{Epoch, Mail, SEATS_PER_CORE, Worker, unix_millis};
use crate::net::{Event, Ring, SocketId};
use crate::store::{ShardId, memory};

pub const TICK_MILLIS: i64 = 100;
const TICKS_PER_SECOND: u64 = 1000 / TICK_MILLIS as u64;

/// The longest that one sweep for expired keys keeps a shard from its clients.
const SWEEP_SLICE: Duration = Duration::from_micros(250);

/// How often a turn goes back for more work from other cores before it sends and receives again.
const PASSES_PER_TURN: usize = 4;

pub struct Core {
    pub id: ShardId,
    pub shared: &'static Shared,
    pub ring: Ring,
    pub worker: Worker<Arc<Rules>, Task>,
    /// A copy of this core's own, so that using it touches no shared cache line.
    pub rules: Rc<Rules>,
    pub(super) epoch: Epoch,
    /// When this turn began, in Unix milliseconds.
    pub now: i64,
    pub clients: Clients,
    pub upstream_events: Vec<UpstreamEvent>,
    /// Whether a transaction or a script is running.
    pub in_atomic: bool,
    pub(super) interpreters: super::scripting::Interpreters,
    pub(super) meter: super::meter::Meter,
    pub(super) walker: super::snapshot::Walker,
    /// On the first core only.
    pub(super) listeners: Vec<(SocketId, super::listen::Transport)>,
    /// The version of the users that its clients were last checked against.
    pub(super) reviewed_users: u64,
    pub(super) defrag: super::defrag::Defrag,
    pub(super) eviction: super::eviction::Eviction,
    pub(super) client_eviction: super::connections::memory::ClientEviction,
    /// The memory that more commands may take in the round being filled, if there is a limit.
    pub(super) round_room: std::cell::Cell<Option<usize>>,
    pub(super) ready: VecDeque<SocketId>,
    /// By seat: the members of the rounds in flight.
    pub(super) flights: [Vec<Member>; SEATS_PER_CORE],
    pub(super) holds: Holds,
    pub(super) sequels: Vec<Chore>,
    pub(super) batch: Batch,
    pub(super) to_flush: Vec<SocketId>,
    /// Clients with held replies, by the offset that they wait for.
    pub(super) gated: VecDeque<super::output::Gated>,
    pub(super) awaiting_disk: Vec<SocketId>,
    pub(super) promises: super::withheld::Promises,
    pub(super) replication: super::replication::Local,
    pub(super) postponed: Vec<SocketId>,
    pub(super) deadlines: BTreeSet<(i64, ClientId)>,
    /// The latest time at which the next turn must begin.
    alarm: i64,
    last_tick: i64,
    ticks: u64,
    /// When to sweep for expired keys; `None` while a sweep waits for its hold.
    next_sweep: Option<i64>,
}

impl Core {
    pub(super) fn new(id: ShardId, shared: &'static Shared, ring: Ring) -> Self {
        let mut worker = Worker::new(shared.engine.clone(), id);
        let (epoch, rules) = worker.rules();
        let (rules, now) = (Rc::new(Rules::clone(rules)), unix_millis());
        Self {
            id,
            shared,
            ring,
            worker,
            rules,
            epoch,
            now,
            clients: Clients::default(),
            upstream_events: Vec::new(),
            in_atomic: false,
            interpreters: Default::default(),
            meter: Default::default(),
            walker: Default::default(),
            listeners: Vec::new(),
            reviewed_users: 0,
            defrag: Default::default(),
            eviction: Default::default(),
            client_eviction: Default::default(),
            round_room: Default::default(),
            ready: VecDeque::new(),
            flights: Default::default(),
            holds: Holds::default(),
            sequels: Vec::new(),
            batch: Batch::default(),
            to_flush: Vec::new(),
            gated: VecDeque::new(),
            awaiting_disk: Vec::new(),
            promises: Default::default(),
            replication: Default::default(),
            postponed: Vec::new(),
            deadlines: BTreeSet::new(),
            alarm: now,
            last_tick: now,
            ticks: 0,
            next_sweep: Some(now),
        }
    }

    /// The first core also does what only one must: it listens, and keeps the server's timers.
    pub fn is_first(&self) -> bool {
        self.id == ShardId(0)
    }

    /// Has another turn begin at `time` at the latest. It holds for one sleep only.
    pub fn wake_at(&mut self, time: i64) {
        self.alarm = self.alarm.min(time);
    }

    /// Has the next turn begin at once, for work that goes on in slices.
    pub fn stay_awake(&mut self) {
        self.wake_at(self.now);
    }

    pub(super) fn turn(&mut self) {
        let wait = self.time_to_sleep();
        self.poll_sockets(wait);
        self.catch_up();
        self.keep_time();
        for _ in 0..PASSES_PER_TURN {
            if !self.work() {
                break;
            }
        }
        hooks::turn(self);
        self.flush();
    }

    /// Moves everything on as far as it goes. Returns whether that may have led to more.
    fn work(&mut self) -> bool {
        if self.worker.is_alone() {
            while let Some(socket) = self.ready.pop_front() {
                if let Some(client) = self.clients.get_mut(socket) {
                    client.stage = Stage::AwaitingHold;
                    self.holds.add_client(socket, Default::default());
                }
            }
            self.work_holds();
            return false;
        }
        self.spread_ready();
        let mut worked = self.work_holds();
        worked |= self.worker.run_fragments();
        self.catch_up();
        worked | self.work_holds()
    }

    fn time_to_sleep(&mut self) -> Option<Duration> {
        let deadline = self.deadlines.first().map(|(deadline, _)| deadline.saturating_add(1));
        let alarm = deadline.into_iter().chain(self.next_sweep).fold(self.alarm, i64::min);
        let millis = (alarm.min(self.last_tick + TICK_MILLIS) - self.now).min(TICK_MILLIS);
        self.alarm = i64::MAX;
        let busy = self.polls_for_ack()
            || !self.ready.is_empty() && self.worker.can_open()
            || self.holds.is_wanted() && self.worker.can_request_hold()
            || !self.to_flush.is_empty()
            || !self.upstream_events.is_empty();
        (millis > 0 && !busy && self.worker.lie_down())
            .then(|| Duration::from_millis(millis as u64))
    }

    /// Sends what is queued, waits for at most `wait`, and takes in what has arrived.
    pub(super) fn poll_sockets(&mut self, wait: Option<Duration>) {
        if wait.is_some() {
            self.worker.leave_shard();
        }
        self.ring.turn(wait);
        self.worker.get_up();
        self.worker.reclaim_shard();
        self.now = unix_millis();
        while let Some(event) = self.ring.next_event() {
            match event {
                Event::Accepted(listener, accepted) => self.accept(listener, accepted),
                Event::Received(socket, ref chunk)
                    if !self.replication.intercepts(socket) && self.receive(socket, chunk) => {}
                Event::Closed(socket, ref error) if self.end_of_input(socket, error.as_ref()) => {}
                Event::Drained(socket) if self.drained(socket) => {}
                event => hooks::socket_event(self, event),
            }
        }
    }

    /// Takes over the newest rules, and reads the mail.
    pub(super) fn catch_up(&mut self) {
        let (epoch, rules) = self.worker.rules();
        let changed = std::mem::replace(&mut self.epoch, epoch) != epoch;
        if changed {
            self.rules = Rc::new(Rules::clone(rules));
        }
        // After the rules were read: every round from before their change is then in the mail.
        // What comes meanwhile waits, since other cores can send without a pause.
        for _ in 0..self.worker.mail_count() {
            let Some(mail) = self.worker.next_mail() else { break };
            match mail {
                Mail::Retired(round) => self.retire(round),
                Mail::Deliveries(deliveries, end) => self.deliver(deliveries, end, None),
                Mail::Other(task) => task(self),
            }
        }
        if changed {
            self.review_promises();
            self.retry_postponed();
            if self.rules.busy.is_some() {
                self.recall_waiting_clients();
            }
            hooks::rules_changed(self);
        }
        // The mail may have come from rounds under yet newer rules, whose gate its replies need.
        if self.worker.rules().0 != self.epoch {
            self.catch_up();
        }
    }

    fn keep_time(&mut self) {
        self.time_out_waiters();
        // A wall clock that is set back must not put off the next tick.
        if !(0..TICK_MILLIS).contains(&(self.now - self.last_tick)) {
            self.last_tick = self.now;
            self.tick();
        }
        if self.next_sweep.take_if(|time| *time <= self.now).is_some() {
            self.sweep();
        }
    }

    fn tick(&mut self) {
        self.ticks += 1;
        self.next_sweep = self.next_sweep.map(|_| self.now);
        memory::settle();
        if self.is_first() {
            self.end_due_pauses();
        }
        self.review_client_memory();
        hooks::tick(self);
        if self.ticks.is_multiple_of(TICKS_PER_SECOND) {
            self.tend_clients();
            self.worker.trim_idle_rounds();
            self.on_own_shard(|core, hold| {
                let shard = hold.shards.get_mut(core.id);
                shard.waiters.prune();
                shard.watches.prune();
            });
            if self.is_first() && self.ticks.is_multiple_of(5 * TICKS_PER_SECOND) {
                self.review_spanned_keys();
            }
            hooks::second(self);
        }
    }

    fn sweep(&mut self) {
        self.on_own_shard(|core, hold| {
            let (rules, deadline) = (&core.rules, Instant::now() + SWEEP_SLICE);
            let mut cx = hold.context(&rules.env);
            let more = rules.sweeps_expired
                && match rules.role {
                    Role::Primary => rules.env.expires && cx.sweep_expired(core.id, deadline),
                    Role::Replica => !rules.is_paused() && cx.sweep_local(core.id, deadline),
                };
            // A slice each millisecond gives expiry a quarter of the core at most.
            core.next_sweep = Some(if more { core.now + 1 } else { i64::MAX });
        });
    }
}
