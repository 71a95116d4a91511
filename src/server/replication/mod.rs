//! Replication in the event loop: the state machines, given sockets, clocks and the log.
//!
//! | file | its job |
//! | --- | --- |
//! | this one | the node: changes of role and history, each under a full hold |
//! | `follower`, `intake`, `overflow` | the link to the upstream, on the first core |
//! | `feeding` | the links to replicas, each on its connection's core |
//! | `transfer`, `spool` | the snapshots that replicas share |
//! | `acks`, `wait` | acknowledgements, and the commands that wait for them |
//! | `commands`, `info` | what clients and operators see |

mod acks;
mod commands;
mod feeding;
mod follower;
mod info;
mod intake;
mod overflow;
mod spool;
mod transfer;
pub mod wait;

use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

pub use acks::release_waiters;
pub use commands::{COMMANDS, change_id};
pub use feeding::{client_closed, have_all};
pub use follower::socket_event;
pub use info::{info, memory, reset_stats, stats};

use super::rules::{Pause, PauseCause, Role};
use super::shared::{Shared, lock};
use super::{Core, journal};
use crate::command::Novelty;
use crate::config::{Endpoint, Settings};
use crate::engine::Hold;
use crate::engine::snapshot::Loaded;
use crate::log::{self, Log, Offset};
use crate::net::SocketId;
pub use crate::replication::log_limits;
use crate::replication::{
    History, HubAction, Marks, Node, Policy, Provenance, ReplicationId, Standing,
};
use crate::store::ShardId;

const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";

/// What the cores share about replication.
pub struct Replication {
    hub: Mutex<Hub>,
    pub marks: Arc<Marks>,
    pub acks: acks::Board,
}

type Hub = crate::replication::Hub<SocketId>;

/// The locked hub. It is never held while a client is run or closed. Unlocking passes on what the
/// links have asked for meanwhile.
struct HubGuard {
    hub: MutexGuard<'static, Hub>,
    shared: &'static Shared,
}

impl Deref for HubGuard {
    type Target = Hub;

    fn deref(&self) -> &Hub {
        &self.hub
    }
}

impl DerefMut for HubGuard {
    fn deref_mut(&mut self) -> &mut Hub {
        &mut self.hub
    }
}

impl Drop for HubGuard {
    #[inline]
    fn drop(&mut self) {
        while let Some(action) = self.hub.links.poll_action() {
            feeding::dispatch(self.shared, action);
        }
    }
}

/// One core's part.
#[derive(Default)]
pub struct Local {
    follower: follower::Follower,
    /// Whether a link may be this core's.
    feeds: bool,
    acks: acks::Desk,
    /// Whom the running command, or its transaction, has told this node to follow. The node does so
    /// only once all their writes are in its own stream, but their later commands see a replica.
    next_upstream: Option<Endpoint>,
}

impl Core {
    /// The role that a command sees, which an earlier one of its transaction may have changed.
    pub fn is_replica(&self) -> bool {
        self.rules.role == Role::Replica || self.replication.next_upstream.is_some()
    }
}

impl Replication {
    pub fn new(settings: &Settings, log: Log, marks: Arc<Marks>, cores: usize) -> Self {
        let hub = Hub::new(start_node(settings, None, Offset(0)), log, marks.clone());
        Self { hub: Mutex::new(hub), marks, acks: acks::Board::new(cores) }
    }

    pub fn note_novelty(&self, novelty: Novelty, end: Offset) {
        self.marks.note_novelty(novelty, end);
    }

    pub fn novelties_field(&self) -> (&'static str, String) {
        (Marks::COMPAT_FIELD, self.marks.encode_compat())
    }

    pub fn recall_novelties(&self, snapshot: &Loaded, offset: Offset) {
        self.marks.recall_compat(snapshot.aux(Marks::COMPAT_FIELD), offset);
    }

    pub fn log(&self) -> Log {
        lock(&self.hub).log.clone()
    }
}

fn hub(core: &Core) -> HubGuard {
    HubGuard { hub: lock(&core.shared.replication.hub), shared: core.shared }
}

fn start_node(settings: &Settings, restored: Option<History>, end: Offset) -> Node {
    Node::start(
        Policy::of(settings),
        Box::new(random_id),
        restored,
        end,
        settings.replicaof.clone(),
        Instant::now(),
    )
}

fn random_id() -> ReplicationId {
    let mut entropy = [0; _];
    // The generator's seed has only 64 bits, which is a poor second best.
    if getrandom::fill(&mut entropy).is_err() {
        fastrand::fill(&mut entropy);
    }
    ReplicationId::from_entropy(entropy)
}

/// Gives the node the history of the data that was loaded. The log is in place already.
pub fn start(core: &mut Core, hold: &mut Hold, history: Option<History>) {
    // Starting as a primary is a promotion.
    let history = history.filter(|_| core.rules.role == Role::Replica || !has_local_writes(core));
    hub(core).start(start_node(core.rules.settings(), history, hold.sequencer().end()));
    carry_out(core, hold);
}

/// Replaces the log by one that begins at `start`. The node has dropped the old one's readers by
/// now, and a backup that is under way needs no log.
pub fn restart_log(core: &mut Core, hold: &mut Hold, start: Offset, files: Option<journal::Files>) {
    let writer = log::create(start, log_limits(core.rules.settings()));
    journal::follow(core, writer.log(), files);
    hub(core).replace_log(writer.log().clone(), core.rules.gate.replicas);
    let sequencer = hold.sequencer();
    sequencer.writer = writer;
    sequencer.has_diverged = false;
}

/// What a snapshot cut now must record, unless the stream does not name the data.
pub fn provenance(core: &Core, hold: &mut Hold) -> Option<Provenance> {
    let (history, sequencer) = (hub(core).node.named_history()?.clone(), hold.sequencer());
    (!sequencer.has_diverged).then(|| Provenance {
        history,
        offset: sequencer.end(),
        db: sequencer.db.unwrap_or_default().index(),
        has_local_writes: has_local_writes(core),
    })
}

/// Lets `change` alter the node, at the log's end, and does what follows from that.
fn change_node<T>(
    core: &mut Core,
    hold: &mut Hold,
    change: impl FnOnce(&mut Hub, Offset, Instant) -> T,
) -> T {
    let end = core.commit(hold);
    let result = change(&mut hub(core), end, Instant::now());
    carry_out(core, hold);
    result
}

/// The data is no longer what the stream made of it, so nobody may resume from here.
pub fn disown_history(core: &mut Core, hold: &mut Hold) {
    change_node(core, hold, |hub, end, now| hub.node.disown_history(end, now));
}

fn has_local_writes(core: &Core) -> bool {
    core.rules.wrote_locally.load(Relaxed)
}

/// Before a promotion. Whoever resumed from a replica that took writes of its own would lack them.
fn own_local_writes(core: &mut Core, hold: &mut Hold) {
    if core.rules.role == Role::Replica && has_local_writes(core) {
        tracing::info!("This replica has changes of its own, so nobody can resume from it");
        disown_history(core, hold);
    }
}

/// Does what the node asks, and makes the rules agree with it.
fn carry_out(core: &mut Core, hold: &mut Hold) {
    let mut unlinks = false;
    loop {
        let mut hub = hub(core);
        match hub.poll_action(Instant::now()) {
            None => break,
            Some(HubAction::UpstreamReplaced) => {
                unlinks = true;
                core.shared.run_on(ShardId(0), follower::drive);
            }
            Some(HubAction::ReplicasDropped) => {
                core.shared
                    .replication
                    .acks
                    .update(core.shared, |tally| hub.links.fill_tally(tally));
            }
            Some(HubAction::RestartLog(start)) => {
                drop(hub);
                restart_log(core, hold, start, None);
            }
            Some(HubAction::SelectAgain) => hold.sequencer().selects_again = true,
        }
    }
    follow_node(core, hold, unlinks);
    acks::count(core, Some(hold));
    // It may cut a snapshot, which must not hold half a transaction.
    match core.in_atomic {
        true => core.afterwards(journal::review),
        false => journal::review(core, hold),
    }
}

fn follow_node(core: &mut Core, hold: &mut Hold, unlinks: bool) {
    let standing = hub(core).standing();
    let logs = standing.logs();
    let Standing { upstream, names_data, is_failing_over } = standing;
    let role = if upstream.is_some() { Role::Replica } else { Role::Primary };
    let pause = is_failing_over.then_some(Pause { all: false, until: i64::MAX });
    let (old, paused) = (core.rules.clone(), PauseCause::Failover as usize);
    let moved = old.settings().replicaof != upstream;
    if !unlinks
        && !moved
        && (old.role, old.names_data, old.pauses[paused]) == (role, names_data, pause)
    {
        return;
    }
    if logs && !old.env.logs {
        // What this node alone has of the former stream, the next failover could take back.
        core.shared.declare_safe(&core.shared.safe.on_replicas, Offset(0));
        if old.settings().sync_replicas > 0 {
            core.shared.replication.marks.data.set(hold.sequencer().end());
        }
    }
    if (old.role, role) == (Role::Replica, Role::Primary) {
        // Those keys now belong to the stream, and after a demotion only it may delete them.
        hold.shards.iter_mut().for_each(|shard| shard.keyspace.forget_local_expiries());
    }
    let has_unsafe_writes = core.has_unacknowledged_writes();
    core.change_rules(hold, |rules| {
        rules.hides_data |= has_unsafe_writes;
        rules.demotions += u64::from(old.role == Role::Primary && role == Role::Replica);
        (rules.role, rules.env.logs, rules.pauses[paused]) = (role, logs, pause);
        rules.names_data = names_data;
        if role == Role::Primary {
            rules.wrote_locally = Arc::default();
        }
        rules.upstream.take_if(|_| unlinks);
        if moved {
            Arc::make_mut(&mut rules.env.settings).replicaof = upstream;
        }
    });
}

/// After `CONFIG SET`, under its hold.
pub fn settings_changed(core: &mut Core, hold: &mut Hold, old: &Settings) {
    let settings = core.rules.env.settings.clone();
    if !hub(core).has_started() {
        return;
    }
    change_node(core, hold, |hub, end, now| {
        hub.configure(Policy::of(&settings), log_limits(&settings), end, now);
    });
    if old.sync_replicas == 0 && settings.sync_replicas > 0 {
        // Earlier writes have been answered already.
        core.shared.declare_safe(&core.shared.safe.on_replicas, hold.sequencer().end());
    }
}

/// At the end of each turn.
#[inline]
pub fn turn(core: &mut Core) {
    if core.is_first() {
        follower::turn(core);
    }
    acks::turn(core);
    if core.replication.feeds {
        feeding::turn(core);
    }
}

/// Ten times a second, on each core.
pub fn tick(core: &mut Core) {
    if core.replication.feeds {
        feeding::tick(core);
    }
    if !core.is_first() || !hub(core).has_started() {
        return;
    }
    follower::tick(core);
    transfer::start_if_due(core);
    let shuts_down = core.rules.pauses[PauseCause::Shutdown as usize].is_some();
    let due = hub(core).tick(core.rules.settings(), shuts_down, Instant::now());
    if due.ping {
        core.exclusively(|core, hold| append_chatter(core, hold, PING));
    }
    if due.review {
        core.exclusively(review);
    }
}

/// What waits for time or for acknowledgements.
fn review(core: &mut Core, hold: &mut Hold) {
    hold.sequencer().writer.trim();
    change_node(core, hold, Hub::review);
}

/// Adds a command that changes no data. A failover needs the stream to stand still.
fn append_chatter(core: &mut Core, hold: &mut Hold, command: &[u8]) {
    if core.rules.env.logs && core.rules.pauses[PauseCause::Failover as usize].is_none() {
        hold.sequencer().writer.append(command);
    }
}
