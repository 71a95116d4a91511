//! Replication in the event loop: the state machines of `crate::replication`, given sockets, clocks
//! and the log.
//!
//! | file | its job |
//! | --- | --- |
//! | this one | the state, and what each turn, tick, message and job leads to |
//! | `node`, `requests` | changes of role and history, and the commands that ask for them |
//! | `follower`, `rdb_receive`, `overflow` | the link to the upstream, on the first core |
//! | `feeding` | the links to replicas, each on its connection's core |
//! | `transfer`, `spool` | the snapshots that replicas share |
//! | `acks` | counting acknowledgements, and asking for them |
//! | `info` | what `INFO` and `ROLE` say |

mod acks;
mod feeding;
mod follower;
mod info;
mod node;
mod overflow;
mod rdb_receive;
mod requests;
mod spool;
mod transfer;

use std::io;
use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::exec::{self, Executor, Inboxes, Jobs};
use super::persist::Persistence;
use super::policy::PauseCause;
use super::process::lock;
use crate::command::ClientId;
use crate::config::{Endpoint, Settings};
use crate::engine::{Barrier, Sequencer, ShardLease};
use crate::log::Offset;
use crate::net::SocketId;
use crate::replication::Channel;

const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";
const GETACK: &[u8] = b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n";

type Hub = crate::replication::Hub<SocketId>;

/// What the cores share about replication.
pub(crate) struct Shared {
    hub: Mutex<Hub>,
    cores: &'static exec::Shared,
    messages: Inboxes<Message>,
    jobs: Jobs<Job>,
}

/// From another thread to a core.
enum Message {
    UpstreamReplaced,
    Fetched(ClientId, io::Result<Bytes>),
    Resolved { channel: Channel, lookup: u64, host: String, found: io::Result<Vec<SocketAddr>> },
    Staged { incoming: u64, outcome: Box<rdb_receive::Outcome> },
}

/// Work that waits for a barrier, and is then for [`Replication::run_job`].
pub(crate) struct Job(Work);

enum Work {
    PingIfStillAt(Offset),
    /// After the transaction that could not count them.
    CountAcks,
    CountAcksAndReview,
    Review,
    DisownHistory,
    DriveFollower,
    StartTransfer,
    FollowNextUpstream {
        requester: String,
    },
    Configure {
        had_sync_replicas: bool,
    },
}

impl Shared {
    pub(super) fn new(cores: &'static exec::Shared, hub: UnstartedHub) -> Self {
        Self {
            hub: Mutex::new(hub.0),
            cores,
            messages: Inboxes::new(cores),
            jobs: Jobs::new(cores),
        }
    }

    fn hub(&'static self) -> HubGuard {
        HubGuard { hub: lock(&self.hub), shared: self }
    }
}

/// Made while the sequencer is at hand, before the engine takes it.
pub(crate) struct UnstartedHub(Hub);

impl UnstartedHub {
    pub(super) fn new(settings: &Settings, sequencer: &Sequencer) -> Self {
        let node = node::start_node(settings, None, Offset(0));
        Self(Hub::new(node, sequencer.writer.log().clone(), sequencer.marks.clone()))
    }
}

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
pub(crate) struct Replication {
    shared: &'static Shared,
    persist: &'static Persistence,
    follower: follower::Follower,
    /// Whether a link may be this core's.
    feeds: bool,
    acks: acks::Acks,
    /// These commands change no data, and wait for any lease to give them a place in the stream.
    owes_ping: bool,
    owes_getack: bool,
    /// Whom the running command, or its transaction, has told this node to follow. The node does so
    /// only once all their writes are in its own stream, but their later commands see a replica.
    next_upstream: Option<Endpoint>,
}

impl Replication {
    pub(super) fn new(shared: &'static Shared, persist: &'static Persistence) -> Self {
        Self {
            shared,
            persist,
            follower: Default::default(),
            feeds: false,
            acks: Default::default(),
            owes_ping: false,
            owes_getack: false,
            next_upstream: None,
        }
    }

    #[inline]
    pub(crate) fn jobs(&self) -> &'static Jobs<Job> {
        &self.shared.jobs
    }

    pub(crate) fn run_job(&mut self, exec: &mut Executor, barrier: &mut Barrier, Job(work): Job) {
        match work {
            Work::PingIfStillAt(end) => {
                if barrier.sequencer().end() == end {
                    append_chatter(exec, barrier, PING);
                }
            }
            Work::CountAcks => self.count_after_unit(exec, barrier),
            Work::CountAcksAndReview => self.count_and_review(exec, barrier),
            Work::Review => self.review(exec, barrier),
            Work::DisownHistory => self.disown_history(exec, barrier),
            Work::DriveFollower => self.drive_at_barrier(exec, barrier),
            Work::StartTransfer => self.start_transfer(exec, barrier),
            Work::FollowNextUpstream { requester } => {
                self.follow_next_upstream(exec, barrier, &requester);
            }
            Work::Configure { had_sync_replicas } => {
                self.configure(exec, barrier, had_sync_replicas)
            }
        }
    }

    #[inline]
    pub(crate) fn wants_lease(&self) -> bool {
        self.owes_ping || self.owes_getack
    }

    #[inline]
    pub(crate) fn use_lease(&mut self, exec: &Executor, lease: &mut ShardLease) {
        if std::mem::take(&mut self.owes_ping) {
            append_chatter(exec, lease, PING);
        }
        if std::mem::take(&mut self.owes_getack) {
            append_chatter(exec, lease, GETACK);
        }
    }

    #[inline]
    pub(crate) fn read_messages(&mut self, exec: &mut Executor) {
        for message in self.shared.messages.take(exec.id()) {
            match message {
                Message::UpstreamReplaced => self.drive(exec),
                Message::Fetched(link, read) => {
                    self.hub().links.fetched(link, read, exec.conns.ring())
                }
                Message::Resolved { channel, lookup, host, found } => {
                    self.resolved(exec, channel, lookup, &host, found);
                }
                Message::Staged { incoming, outcome } => self.staged(exec, incoming, *outcome),
            }
        }
    }

    /// Ten times a second, on each core.
    pub(super) fn tick(&mut self, exec: &mut Executor) {
        if self.feeds {
            self.tick_links(exec);
        }
        if !exec.is_first() || !self.hub().has_started() {
            return;
        }
        self.tick_follower(exec);
        self.start_transfer_if_due(exec);
        let shuts_down = exec.rules().pauses[PauseCause::Shutdown as usize].is_some();
        let due = self.hub().tick(exec.rules().settings(), shuts_down, Instant::now());
        if due.ping {
            self.owes_ping = true;
        }
        if due.review {
            self.add(exec, Work::Review);
        }
    }

    /// How many replicas hold the data and have been heard from within `lag`.
    pub(crate) fn replicas_within(&self, lag: Duration) -> usize {
        self.hub().in_touch(lag, Instant::now())
    }

    /// Whether every replica that is online has acknowledged the whole stream.
    pub(crate) fn replicas_have_all(&self) -> bool {
        self.hub().links.have_all(Instant::now())
    }

    fn hub(&self) -> HubGuard {
        self.shared.hub()
    }

    fn add(&self, exec: &Executor, work: Work) {
        self.shared.jobs.add(exec, Job(work));
    }

    fn add_after_commit(&self, _: &Barrier, work: Work) {
        self.shared.jobs.add_after_commit(Job(work));
    }
}

/// A failover needs the stream to stand still.
fn append_chatter(exec: &Executor, lease: &mut ShardLease, command: &[u8]) {
    let rules = exec.rules();
    if rules.env.logs && rules.pauses[PauseCause::Failover as usize].is_none() {
        lease.effects.log_bare(command);
    }
}
