//! One core's connections: their input, their place in the queues, their output and their end.
//!
//! | file | its job |
//! | --- | --- |
//! | `client`, `session`, `transaction`, `input` | one connection's state |
//! | `listen`, `table` | arriving, being found, and leaving |
//! | `receive` | input, and whose turn it is |
//! | `output`, `held` | output, its limits, and the gate in its way |
//! | `waiting`, `acks` | waiting for keys, for the rules, or for copies of a write |
//! | `memory`, `counters`, `describe` | what clients take and do |
//!
//! Nothing here runs a command. What others must know is queued as an [`Event`].

mod acks;
mod client;
mod counters;
mod describe;
mod held;
mod input;
mod listen;
mod memory;
mod output;
mod receive;
mod session;
mod table;
mod transaction;
mod waiting;

use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

pub(super) use client::Client;
pub(crate) use client::{Stage, Unsettled};
pub(crate) use counters::Census;
pub(super) use listen::bind;
pub(crate) use listen::{Listeners, Newcomer};
pub(crate) use memory::choose_victims;
pub(crate) use output::STALL_BYTES;
pub(crate) use receive::Stop;
pub(crate) use session::{Replies, TrackingScope, redirect_number};

use super::policy::{Peer, Rules};
use super::process::lock;
use crate::command::ClientId;
use crate::command::stats::Stats;
use crate::engine::{Marks, unix_millis};
use crate::gate::{AckBoard, AckWaiters, Gate, SafeOffsets};
use crate::log::Offset;
use crate::net::{Ring, SocketId};
use crate::store::ShardId;

/// What has happened to a client that concerns more than its connection.
#[derive(Debug)]
pub(super) enum Event {
    Closed(ClientId, Peer),
    StoppedMonitoring(ClientId),
    /// The last client that tracked keys has stopped.
    NobodyTracks,
    /// All clients together may take more than `maxmemory-clients`.
    TooMuchMemory,
}

/// What the connections of all cores share.
pub(crate) struct Shared {
    pub safe: SafeOffsets,
    pub acks: AckBoard,
    marks: Arc<Marks>,
    connected: AtomicUsize,
    next_id: AtomicU64,
    /// The bytes that all clients take, kept only while that has a limit.
    memory: AtomicUsize,
    /// For each core: the statistics of commands that ran without a shard.
    stats: Box<[Mutex<Stats>]>,
}

impl Shared {
    /// `wake` makes the core of that number take another turn.
    pub(super) fn new(
        cores: usize,
        marks: Arc<Marks>,
        wake: impl Fn(usize) + Clone + Send + Sync + 'static,
    ) -> Self {
        Self {
            safe: SafeOffsets::new(cores, wake.clone()),
            acks: AckBoard::new(cores, wake),
            marks,
            connected: 0.into(),
            next_id: 1.into(),
            memory: 0.into(),
            stats: (0..cores).map(|_| Mutex::default()).collect(),
        }
    }

    pub(super) fn connected(&self) -> usize {
        self.connected.load(Relaxed)
    }

    /// The end of the last write in the stream.
    #[inline]
    pub(super) fn written(&self) -> Offset {
        self.marks.data.get()
    }

    pub(crate) fn stats(&self) -> impl Iterator<Item = MutexGuard<'_, Stats>> {
        self.stats.iter().map(lock)
    }

    /// Consecutive IDs belong to consecutive cores, which deals connections out evenly.
    fn new_client_id(&self) -> ClientId {
        ClientId(self.next_id.fetch_add(1, Relaxed))
    }
}

pub(crate) struct Connections {
    core: ShardId,
    shared: &'static Shared,
    ring: Ring,
    rules: Rc<Rules>,
    /// When this turn began, in Unix milliseconds.
    now: i64,
    /// The latest time at which the next turn must begin.
    alarm: i64,
    listeners: Vec<(SocketId, listen::Transport)>,
    table: table::Table,
    ready: VecDeque<SocketId>,
    postponed: Vec<SocketId>,
    awaiting_disk: Vec<SocketId>,
    to_flush: Vec<SocketId>,
    deadlines: BTreeSet<(i64, ClientId)>,
    gate: Gate<SocketId>,
    waiters: AckWaiters<SocketId>,
    /// The version of the users that the clients were last checked against.
    reviewed_users: u64,
    /// Whether [`Event::TooMuchMemory`] has been reported, and need not be again before the next tick.
    has_reported_memory: bool,
    counters: counters::Counters,
    events: VecDeque<Event>,
}

impl Connections {
    pub(super) fn new(
        core: ShardId,
        shared: &'static Shared,
        ring: Ring,
        rules: Rc<Rules>,
    ) -> Self {
        let now = unix_millis();
        Self {
            core,
            shared,
            ring,
            rules,
            now,
            alarm: now,
            listeners: Vec::new(),
            table: table::Table::default(),
            ready: VecDeque::new(),
            postponed: Vec::new(),
            awaiting_disk: Vec::new(),
            to_flush: Vec::new(),
            deadlines: BTreeSet::new(),
            gate: Gate::default(),
            waiters: AckWaiters::new(core.index()),
            reviewed_users: 0,
            has_reported_memory: false,
            counters: counters::Counters::default(),
            events: VecDeque::new(),
        }
    }

    pub(super) fn shared(&self) -> &'static Shared {
        self.shared
    }

    /// The first core also does what only one must: it listens, and keeps the server's timers.
    pub(crate) fn is_first(&self) -> bool {
        self.core == ShardId(0)
    }

    /// For the links of replication, whose bytes are not replies.
    pub(super) fn ring(&mut self) -> &mut Ring {
        &mut self.ring
    }

    pub(crate) fn set_rules(&mut self, rules: Rc<Rules>) {
        self.rules = rules;
    }

    /// Does what follows from a change of the rules, once all that ran under the old ones is answered.
    pub(crate) fn follow_rules(&mut self) {
        self.review_promises();
        self.retry_postponed();
        self.review_users();
    }

    /// When this turn began, in Unix milliseconds.
    #[inline]
    pub(super) fn now(&self) -> i64 {
        self.now
    }

    pub(crate) fn read_clock(&mut self) {
        self.now = unix_millis();
    }

    /// Has another turn begin at `time` at the latest. It counts for one sleep only.
    pub(crate) fn wake_at(&mut self, time: i64) {
        self.alarm = self.alarm.min(time);
    }

    /// Has the next turn begin at once, for work that goes on in slices.
    pub(crate) fn stay_awake(&mut self) {
        self.wake_at(self.now);
    }

    /// How long the core may sleep as far as alarms, deadlines and output go, and `most` at most.
    pub(crate) fn take_alarm(&mut self, most: i64) -> Option<Duration> {
        let deadline = self.deadlines.first().map_or(i64::MAX, |it| it.0.saturating_add(1));
        let alarm = std::mem::replace(&mut self.alarm, i64::MAX).min(deadline);
        let millis = alarm.saturating_sub(self.now).min(most);
        (millis > 0 && self.to_flush.is_empty() && self.events.is_empty())
            .then(|| Duration::from_millis(millis as u64))
    }

    #[inline]
    pub(super) fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// The statistics of what runs on this core without a shard.
    pub(crate) fn stats(&self) -> MutexGuard<'static, Stats> {
        lock(&self.shared.stats[self.core.index()])
    }
}
