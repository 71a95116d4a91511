//! Replication in the event loop: the state machines, given sockets, clocks and the log.
//!
//! | file | its job |
//! | --- | --- |
//! | this one | the node: changes of role and history, each under a full hold |
//! | `follower`, `intake`, `overflow` | the link to the upstream, on the first core |
//! | `link`, `feeding` | the links to replicas, each on its connection's core |
//! | `makes` | what each make of replica can read |
//! | `transfer`, `spool` | the snapshots that replicas share |
//! | `acks`, `wait` | acknowledgements, and the commands that wait for them |
//! | `commands`, `info`, `timeline` | what clients and operators see |

mod acks;
mod commands;
mod feeding;
mod follower;
mod info;
mod intake;
mod link;
mod makes;
mod overflow;
mod spool;
mod timeline;
mod transfer;
pub mod wait;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

pub use acks::release_waiters;
pub use commands::{COMMANDS, change_id};
pub use feeding::{client_closed, have_all};
pub use follower::socket_event;
pub use info::{info, memory, reset_stats, stats};

use super::rules::{Pause, PauseCause, Role};
use super::shared::lock;
use super::{Core, journal};
use crate::config::{Endpoint, Settings};
use crate::engine::{Hold, Marks};
use crate::log::{self, Log, Offset, Order};
use crate::replication::{
    Action, Credentials, History, Node, Policy, Provenance, ReplicationId, Upstream,
};
use crate::store::ShardId;

const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";

/// What the cores share about replication.
pub struct Replication {
    hub: Mutex<Hub>,
    pub marks: Arc<Marks>,
    novelties: makes::Novelties,
    pub acks: acks::Board,
}

/// Its lock is never held while a client is run or closed.
struct Hub {
    node: Node,
    log: Log,
    upstream: Option<Upstream>,
    /// Counts the replacements of `upstream`, so that the first core notices them.
    upstream_serial: u64,
    links: Vec<link::Link>,
    reservations: Vec<feeding::Reservation>,
    /// A `GETACK` follows this offset in the stream, or soon will.
    asked_at: Option<Offset>,
    quorum: acks::Quorum,
    timeline: timeline::Timeline,
    /// For `INFO`: the bytes of the stream that wait for a snapshot to load, and the most that have.
    buffered: (u64, u64),
    /// Whether the node knows its history, which it learns from the data that is loaded.
    started: bool,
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
        let hub = Hub {
            node: start_node(settings, None, Offset(0)),
            log,
            upstream: None,
            upstream_serial: 0,
            links: Vec::new(),
            reservations: Vec::new(),
            asked_at: None,
            quorum: Default::default(),
            timeline: Default::default(),
            buffered: (0, 0),
            started: false,
        };
        Self {
            hub: Mutex::new(hub),
            marks,
            novelties: Default::default(),
            acks: acks::Board::new(cores),
        }
    }

    pub fn log(&self) -> Log {
        lock(&self.hub).log.clone()
    }
}

fn hub(core: &Core) -> MutexGuard<'static, Hub> {
    lock(&core.shared.replication.hub)
}

fn start_node(settings: &Settings, restored: Option<History>, end: Offset) -> Node {
    Node::start(
        policy(settings),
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

fn policy(settings: &Settings) -> Policy {
    let user = Some(settings.masteruser.clone()).filter(|user| !user.is_empty());
    let own_port = if settings.tls_replication && settings.tls_port != 0 {
        settings.tls_port
    } else {
        settings.port
    };
    Policy {
        id_history: settings.repl_id_history,
        backlog_ttl: Some(Duration::from_secs(settings.repl_backlog_ttl))
            .filter(|ttl| !ttl.is_zero()),
        always_record: settings.appendonly || settings.sync_replicas > 0,
        wipe_guard: settings.replica_wipe_protection,
        dual_channel: settings.dual_channel_replication_enabled,
        timeout: Duration::from_secs(settings.repl_timeout),
        ping_period: Duration::from_secs(settings.repl_ping_replica_period),
        credentials: (!settings.masterauth.is_empty())
            .then(|| Credentials { user, password: settings.masterauth.clone() }),
        announce_ip: Some(settings.replica_announce_ip.clone()).filter(|ip| !ip.is_empty()),
        announce_port: if settings.replica_announce_port == 0 {
            own_port
        } else {
            settings.replica_announce_port
        },
    }
}

pub fn log_limits(settings: &Settings) -> log::Limits {
    log::Limits {
        memory: settings.repl_backlog_size,
        disk: settings.repl_backlog_disk_size,
        persists: settings.appendonly,
        fsync: settings.appendfsync,
    }
}

/// Gives the node the history of the data that was loaded. The log is in place already.
pub fn start(core: &mut Core, hold: &mut Hold, history: Option<History>) {
    // Starting as a primary is a promotion.
    let history = history.filter(|_| core.rules.role == Role::Replica || !has_local_writes(core));
    let mut hub = hub(core);
    hub.node = start_node(core.rules.settings(), history, hold.sequencer().end());
    hub.started = true;
    drop(hub);
    carry_out(core, hold);
}

/// Replaces the log by one that begins at `start`. The node has dropped the old one's readers by
/// now, and a backup that is under way needs no log.
pub fn restart_log(core: &mut Core, hold: &mut Hold, start: Offset, files: Option<journal::Files>) {
    let writer = log::create(start, log_limits(core.rules.settings()));
    journal::follow(core, writer.log(), files);
    let mut hub = hub(core);
    (hub.log, hub.asked_at, hub.timeline) = (writer.log().clone(), None, Default::default());
    let sequencer = hold.sequencer();
    sequencer.writer = writer;
    // A write that the replicas lack is no safer for being in a former log.
    let unacknowledged = core.rules.gate.replicas.then(|| sequencer.marks.data.get().min(start));
    sequencer.marks.data.set(unacknowledged.unwrap_or_default());
    sequencer.marks.field_expiry.set(Offset(0));
    sequencer.has_diverged = false;
    core.shared.replication.novelties.restart(start);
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
        match hub.node.poll_action() {
            None => break,
            Some(Action::ReplaceUpstream) => {
                hub.upstream = hub.node.upstream().map(|_| Upstream::new(Instant::now()));
                hub.upstream_serial += 1;
                unlinks = true;
                core.shared.run_on(ShardId(0), follower::drive);
            }
            Some(Action::DropReplicas) => hub.drop_links(core.shared),
            Some(Action::RestartLog(start)) => {
                drop(hub);
                restart_log(core, hold, start, None);
            }
            Some(Action::SelectAgain) => hold.sequencer().selects_again = true,
            Some(Action::RecordHistory) => {
                hub.log.order(Order::History(hub.node.history().to_string().into()))
            }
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
    let hub = hub(core);
    let (upstream, failing_over) = (hub.node.upstream().cloned(), hub.node.is_failing_over());
    let role = if upstream.is_some() { Role::Replica } else { Role::Primary };
    let names_data = hub.node.is_recording();
    let logs = role == Role::Primary && names_data;
    drop(hub);
    let pause = failing_over.then_some(Pause { all: false, until: i64::MAX });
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
    if !hub(core).started {
        return;
    }
    change_node(core, hold, |hub, end, now| {
        hub.log.set_limits(log_limits(&settings));
        hub.node.policy = policy(&settings);
        if hub.node.policy.always_record {
            hub.node.start_recording(end, now);
        }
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
    if !core.is_first() || !hub(core).started {
        return;
    }
    follower::tick(core);
    transfer::start_if_due(core);
    let (mut hub, now) = (hub(core), Instant::now());
    let (end, has_replicas) =
        (hub.log.end(), !hub.links.is_empty() || !hub.reservations.is_empty());
    hub.timeline.note(end, now);
    hub.review_reservations(core.rules.settings(), now);
    let shuts_down = core.rules.pauses[PauseCause::Shutdown as usize].is_some();
    let needs_pings = hub.needs_pings() && !shuts_down;
    let pings = hub.node.take_ping(needs_pings, now);
    let due = hub.node.tick(has_replicas, now)
        || hub.log.is_swollen()
        || hub.node.is_failing_over()
        || hub.quorum_may_change(now);
    drop(hub);
    if pings {
        core.exclusively(|core, hold| append_chatter(core, hold, PING));
    }
    if due {
        core.exclusively(review);
    }
}

/// What waits for time or for acknowledgements.
fn review(core: &mut Core, hold: &mut Hold) {
    hold.sequencer().writer.trim();
    let shared = core.shared;
    change_node(core, hold, |hub, end, now| {
        let candidates = hub.candidates();
        hub.node.advance_failover(&candidates, end, now);
        if hub.node.is_failing_over() {
            hub.want_prompt_acks(shared, now);
        }
        hub.node.expire_backlog(end, now);
    });
}

/// Adds a command that changes no data. A failover needs the stream to stand still.
fn append_chatter(core: &mut Core, hold: &mut Hold, command: &[u8]) {
    if core.rules.env.logs && core.rules.pauses[PauseCause::Failover as usize].is_none() {
        hold.sequencer().writer.append(command);
    }
}
