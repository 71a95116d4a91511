//! Acknowledgements: counted once a turn, and passed to the cores that wait with one wake-up each.

use std::sync::Mutex;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use super::{PING, append_chatter, follower, hub, review, wait};
use crate::engine::Hold;
use crate::log::Offset;
use crate::net::SocketId;
use crate::replication::{Ack, AckReceipt, AckSpin, Tally, Waiters};
use crate::server::Core;
use crate::server::client::Client;
use crate::server::shared::{Shared, lock};
use crate::store::ShardId;

const GETACK: &[u8] = b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n";

/// The tally that all cores read.
pub struct Board {
    tally: Mutex<Tally>,
    version: AtomicU64,
    /// For each core: whether it has waiters.
    listens: Box<[AtomicBool]>,
}

impl Board {
    pub fn new(cores: usize) -> Self {
        Self {
            tally: Mutex::default(),
            version: 0.into(),
            listens: (0..cores).map(|_| false.into()).collect(),
        }
    }

    pub fn update<T>(&self, shared: &Shared, change: impl FnOnce(&mut Tally) -> T) -> T {
        let result = change(&mut lock(&self.tally));
        self.version.fetch_add(1, SeqCst);
        let listening =
            ShardId::all(self.listens.len()).filter(|core| self.listens[core.index()].load(SeqCst));
        listening.for_each(|core| shared.engine.nudge(core));
        result
    }

    pub fn tally(&self) -> Tally {
        lock(&self.tally).clone()
    }
}

/// One core's waiters.
#[derive(Default)]
pub struct Desk {
    /// An acknowledgement has arrived in this turn, or a link has ended.
    pub recounts: bool,
    /// Whether a count waits for its hold.
    awaits_hold: bool,
    /// Whether a count waits for the running transaction or script to end.
    awaits_end_of_unit: bool,
    /// Clients that have begun to wait, and whose offset may not be known yet.
    pub fresh: Vec<SocketId>,
    pub waiters: Waiters<SocketId>,
    /// This core's copy of the board.
    pub tally: Tally,
    version: u64,
    listens: bool,
    spin: AckSpin,
    /// The last write for which `sync-replicas` has asked for acknowledgements.
    hurried: Offset,
    /// The `MINREPLICAS` of the transaction that is running.
    pub slots: Vec<wait::Slot>,
    /// Where its client's earlier writes end.
    pub earlier_writes: Offset,
}

/// Takes a replica's `REPLCONF ACK`. Nobody sees it until it is counted, at the end of the turn.
pub fn acknowledge(core: &mut Core, client: &Client, ack: Ack) {
    let receipt = hub(core).links.receive_ack(client.id(), ack);
    core.replication.acks.recounts |= receipt != AckReceipt::Ignored;
    if let AckReceipt::NeedsPing(end) = receipt
        && core.rules.env.logs
    {
        core.exclusively(move |core, hold| {
            if hold.sequencer().end() == end {
                append_chatter(core, hold, PING);
            }
        });
    }
}

/// Counts the acknowledgements that have arrived, and releases the replies that are now safe.
///
/// Whoever hears of a replica, from `WAIT` or `INFO`, must find that it counts for the next write.
/// So the rules change first, and without a full hold this does nothing and returns false if they
/// might have to. Nor may they change within a transaction or a script, whose later writes would be
/// refused: the count then follows it, ahead of its reply.
pub fn count(core: &mut Core, hold: Option<&Hold>) -> bool {
    if core.in_atomic && hold.is_some() {
        if !std::mem::replace(&mut core.replication.acks.awaits_end_of_unit, true) {
            core.afterwards(|core, hold| {
                core.replication.acks.awaits_end_of_unit = false;
                count(core, Some(hold));
            });
        }
        return false;
    }
    let (shared, mut hub, now) = (core.shared, hub(core), Instant::now());
    if hold.is_none() && hub.links.quorum_may_change(now) {
        return false;
    }
    hub.links.count_acks(now);
    if let Some(hold) = hold {
        let settings = core.rules.settings();
        let sync_replicas = if core.rules.gate.replicas { settings.sync_replicas } else { 0 };
        let good_replicas = hub.links.set_quorum(settings.min_replicas_max_lag, sync_replicas, now);
        if core.rules.good_replicas != good_replicas {
            core.change_rules(hold, |rules| rules.good_replicas = good_replicas);
        }
    }
    let reach = shared.replication.acks.update(shared, |tally| hub.links.fill_tally(tally));
    // Links are dropped under the hub's lock at a promotion, so this is of the current stream.
    if let Some(reach) = reach.filter(|reach| reach.0 > shared.safe.on_replicas.load(SeqCst)) {
        shared.declare_safe(&shared.safe.on_replicas, reach);
    }
    true
}

#[inline]
pub fn turn(core: &mut Core) {
    if std::mem::take(&mut core.replication.acks.recounts)
        && (!count(core, None) || hub(core).node.is_failing_over())
        && !std::mem::replace(&mut core.replication.acks.awaits_hold, true)
    {
        core.exclusively(|core, hold| {
            core.replication.acks.awaits_hold = false;
            count(core, Some(hold));
            review(core, hold);
        });
        core.work_holds();
    }
    let desk = &core.replication.acks;
    if desk.listens || !desk.fresh.is_empty() {
        serve_waiters(core);
    }
    if core.rules.gate.replicas && core.replication.feeds {
        let written = core.shared.replication.marks.data.get();
        if std::mem::replace(&mut core.replication.acks.hurried, written) != written
            || core.replication.acks.is_new(core.shared)
        {
            hurry(core, written);
        }
    }
}

impl Core {
    /// Whether to go on polling the sockets, because an acknowledgement is about to arrive.
    pub(in crate::server) fn polls_for_ack(&mut self) -> bool {
        let gated = if self.rules.gate.replicas { self.gated.len() } else { 0 };
        let (desk, micros) = (&mut self.replication.acks, self.rules.settings().ack_poll_time);
        desk.spin.polls(
            desk.waiters.count_for_memory() + gated,
            Duration::from_micros(micros),
            Instant::now,
        )
    }
}

impl Desk {
    /// Whether the board has changed since this core last copied it. If so, it copies it.
    fn is_new(&mut self, shared: &Shared) -> bool {
        let board = &shared.replication.acks;
        let version = board.version.load(SeqCst);
        let is_new = std::mem::replace(&mut self.version, version) != version;
        if is_new {
            self.tally.clone_from(&lock(&board.tally));
        }
        is_new
    }
}

/// Answers the waiters that need wait no longer. Returns whether the board has changed.
pub fn release_waiters(core: &mut Core) -> bool {
    let (desk, mut released) = (&mut core.replication.acks, Vec::new());
    let is_new = desk.is_new(core.shared);
    desk.waiters.release(&desk.tally, &mut released);
    released.into_iter().for_each(|socket| _ = core.with_socket(socket, wait::conclude));
    if !core.rules.settings().appendonly {
        for socket in core.replication.acks.waiters.take_those_for_own_disk() {
            core.with_socket(socket, |core, client| core.interrupt(client, wait::NO_OWN_DISK));
        }
    }
    is_new
}

fn serve_waiters(core: &mut Core) {
    let flag = &core.shared.replication.acks.listens[core.id.index()];
    // Before the board is read, so that no later change goes unannounced.
    if !std::mem::replace(&mut core.replication.acks.listens, true) {
        flag.store(true, SeqCst);
    }
    let is_new = release_waiters(core);

    let mut furthest = None;
    for socket in std::mem::take(&mut core.replication.acks.fresh) {
        furthest = furthest.max(core.with_socket(socket, wait::enlist).flatten());
    }
    // A replica that has only just come online has not been asked yet.
    let desk = &mut core.replication.acks;
    if let Some(offset) = furthest.or(desk.waiters.furthest().filter(|_| is_new)) {
        hurry(core, offset);
    }
    let desk = &mut core.replication.acks;
    if desk.waiters.is_empty() && desk.fresh.is_empty() {
        desk.listens = false;
        flag.store(false, SeqCst);
    }
}

/// Has the replicas acknowledge `offset` as soon as they have it.
pub fn hurry(core: &mut Core, offset: Offset) {
    if hub(core).links.hurry(offset, Instant::now()) {
        // The hold also follows the rounds that have their place in the log but are not in it yet.
        core.exclusively(|core, hold| append_chatter(core, hold, GETACK));
        // So that it can leave in the same packet as the writes.
        core.work_holds();
        // Clients may have shared that hold, and begun to wait after this turn's pass.
        if !core.replication.acks.fresh.is_empty() {
            core.stay_awake();
        }
    }
}

impl Shared {
    /// From any thread: this node's own files are synced up to `offset`, or there are none.
    pub fn declare_synced(&'static self, offset: Option<Offset>, is_replica: bool) {
        self.replication.acks.update(self, |tally| tally.own_disk = offset);
        if is_replica {
            self.run_on(ShardId(0), follower::report_progress);
        }
    }
}
