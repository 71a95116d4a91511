//! Acknowledgements: counted once a turn, and passed to the cores that wait with one wake-up each.

use std::sync::Mutex;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use super::link::Link;
use super::{Hub, append_chatter, follower, hub, review, wait};
use crate::engine::Hold;
use crate::log::Offset;
use crate::net::SocketId;
use crate::replication::{Ack, Need, Tally, Waiters};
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
    /// Clients that have begun to wait, and whose offset may not be known yet.
    pub fresh: Vec<SocketId>,
    pub waiters: Waiters<SocketId>,
    /// This core's copy of the board.
    pub tally: Tally,
    version: u64,
    listens: bool,
    /// The last write for which `sync-replicas` has asked for acknowledgements.
    hurried: Offset,
    /// The `MINREPLICAS` of the transaction that is running.
    pub slots: Vec<wait::Slot>,
}

/// Takes a replica's `REPLCONF ACK`.
pub fn acknowledge(core: &mut Core, client: &Client, ack: Ack) {
    let Hub { links, log, .. } = &mut *hub(core);
    let Some(link) = links.iter_mut().find(|link| link.client == client.id()) else { return };
    let is_first = link.machine.acknowledged().is_none();
    if link.machine.acknowledge(ack, log.end(), Instant::now()) {
        core.replication.acks.recounts = true;
        if is_first {
            tracing::info!("Synchronization with replica {} succeeded", link.endpoint);
        }
    }
}

/// Counts all links anew, and releases the replies that enough replicas now have.
pub fn publish(core: &Core) {
    let (shared, hub) = (core.shared, hub(core));
    let reach = shared.replication.acks.update(shared, |tally| {
        tally.recount(hub.links.iter().filter_map(Link::ack));
        tally.reach(Need::replicas(core.rules.settings().sync_replicas.max(1)))
    });
    // Links are dropped under the hub's lock at a promotion, so this is of the current stream.
    if let Some(reach) = reach
        .filter(|reach| core.rules.gate.replicas && reach.0 > shared.safe.on_replicas.load(SeqCst))
    {
        shared.declare_safe(&shared.safe.on_replicas, reach);
    }
}

#[inline]
pub fn turn(core: &mut Core) {
    if std::mem::take(&mut core.replication.acks.recounts) {
        let is_failing_over = hub(core).node.is_failing_over();
        if is_failing_over {
            // The acknowledgement that completes the failover also makes the last writes safe.
            publish(core);
            serve_waiters(core);
        }
        if is_failing_over || quorum_is_stale(core) {
            // A client that hears of these acknowledgements must find the rules changed already.
            core.exclusively(|core, hold| {
                review(core, hold);
                publish(core);
            });
            core.work_holds();
        } else {
            publish(core);
        }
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

fn serve_waiters(core: &mut Core) {
    let (shared, desk) = (core.shared, &mut core.replication.acks);
    let flag = &shared.replication.acks.listens[core.id.index()];
    // Before the board is read, so that no later change goes unannounced.
    if !std::mem::replace(&mut desk.listens, true) {
        flag.store(true, SeqCst);
    }
    let is_new = desk.is_new(shared);
    let mut released = Vec::new();
    desk.waiters.release(&desk.tally, &mut released);
    released.into_iter().for_each(|socket| _ = core.with_socket(socket, wait::conclude));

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
    let mut hub = hub(core);
    if hub.want_prompt_acks(core.shared, Instant::now()) && hub.asked_at < Some(offset) {
        hub.asked_at = Some(hub.log.end());
        drop(hub);
        core.exclusively(|core, hold| append_chatter(core, hold, GETACK));
        // So that it can leave in the same packet as the writes.
        core.work_holds();
        // Clients may have shared that hold, and begun to wait after this turn's pass.
        if !core.replication.acks.fresh.is_empty() {
            core.stay_awake();
        }
    }
}

impl Hub {
    /// Returns whether some replica needs a `GETACK` in the stream for that.
    pub(super) fn want_prompt_acks(&mut self, shared: &Shared, now: Instant) -> bool {
        let mut needs_getack = false;
        for link in &mut self.links {
            link.progress.pace.hurry(now);
            needs_getack |= link.machine.want_prompt_acks(now);
            if link.machine.has_output() {
                shared.engine.nudge(link.core);
            }
        }
        needs_getack
    }

    /// The replicas that hold the data and have been heard from within `lag`.
    pub(super) fn in_touch(&self, lag: Duration) -> usize {
        let is_good = |link: &&Link| {
            link.machine.is_online()
                && link.ack().is_some()
                && link.machine.last_heard().elapsed() <= lag
        };
        self.links.iter().filter(is_good).count()
    }
}

/// As in Redis, a lag is counted in whole seconds.
fn good_replicas(core: &Core) -> usize {
    let lag = core.rules.settings().min_replicas_max_lag;
    hub(core).in_touch(if lag == 0 { Duration::MAX } else { Duration::from_secs(lag + 1) })
}

pub fn quorum_is_stale(core: &Core) -> bool {
    core.rules.required_replicas() > 0 && good_replicas(core) != core.rules.good_replicas
}

/// Refuses or accepts writes, as the number of good replicas asks.
pub fn review_quorum(core: &mut Core, hold: &Hold) {
    if quorum_is_stale(core) {
        let good = good_replicas(core);
        core.change_rules(hold, |rules| rules.good_replicas = good);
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
