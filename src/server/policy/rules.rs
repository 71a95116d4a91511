//! Everything that decides whether and how a command runs.
//!
//! Rules are immutable, and replaced only under a barrier. A round that was admitted under older
//! rules than those at its ticket bounces. So a change of role, a pause or a new password takes
//! effect at one exact place in the order, although every core admits commands by itself.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::command::{ClientId, Environment, Error};
use crate::config::Settings;
use crate::gate::{Promises, Requirement};
use crate::store::KeyHash;

const SAVE_FAILED: Error = Error::new(
    "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to disk. \
     Commands that may modify the data set are disabled, because this instance is configured to report \
     errors during writes if RDB snapshotting fails (stop-writes-on-bgsave-error option). Please check \
     the Redis logs for details about the RDB error.",
);

#[derive(Clone, Debug)]
pub(crate) struct Rules {
    pub env: Environment,
    pub users: super::acl::Users,
    pub tls: super::tls::Tls,
    pub role: Role,
    /// The one connection whose stream is applied.
    pub upstream: Option<ClientId>,
    /// A snapshot is being loaded, and there is no data to serve meanwhile.
    pub loading: bool,
    /// The server has only just started: commands wait for the data instead of being refused.
    pub starting: bool,
    pub last_save_failed: bool,
    /// A script has run too long. This is the answer to everybody else.
    pub busy: Option<Error>,
    pub libraries: Arc<crate::command::script::Libraries>,
    /// By [`Refusal`]: why writes are refused.
    pub refusals: [Option<Error>; Refusal::ALL.len()],
    /// By [`PauseCause`].
    pub pauses: [Option<Pause>; PauseCause::COUNT],
    /// What a reply must wait for.
    pub gate: Requirement,
    /// Whether the replication ID and the log's end name the data.
    pub names_data: bool,
    /// Set once a replica's data may not be what its stream made of it: a client's write was
    /// admitted, it has evicted, or it loaded the snapshot of such a replica.
    pub wrote_locally: Arc<AtomicBool>,
    /// Whether replies wait for the append-only log.
    pub is_log_on_disk: bool,
    /// It was demoted with writes that `sync-replicas` had not let anybody see, and has not yet
    /// learnt from its successor whether they stand.
    pub hides_data: bool,
    /// The replicas that are in touch.
    pub good_replicas: usize,
    /// Each of these events ends the hope of the replies that are held at the gate.
    pub demotions: u64,
    pub log_failures: u64,
    /// The keys that a client waits for with a command that spans shards, and those from which
    /// blocked moves lead to them. A write to one must have every shard, to be able to serve that
    /// client on the spot.
    pub spanned: Option<Arc<KeyFilter>>,
    pub sweeps_expired: bool,
    /// `maxmemory`, while it is enforced.
    pub memory_limit: Option<NonZeroU64>,
    /// The clients that are shown every command.
    pub monitors: Vec<ClientId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Primary,
    Replica,
}

/// Reasons to refuse writes, in the order in which they are reported.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Refusal {
    SnapshotFailed,
    LogUnwritable,
    TooFewReplicas,
}

impl Refusal {
    pub(crate) const ALL: [Self; 3] =
        [Self::SnapshotFailed, Self::LogUnwritable, Self::TooFewReplicas];
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum PauseCause {
    Client,
    Failover,
    Shutdown,
}

impl PauseCause {
    const COUNT: usize = 3;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Pause {
    /// Whether reads wait too.
    pub all: bool,
    /// Unix milliseconds.
    pub until: i64,
}

impl Rules {
    pub(crate) fn new(settings: Settings) -> Self {
        let role = if settings.replicaof.is_some() { Role::Replica } else { Role::Primary };
        let is_log_on_disk = settings.appendonly;
        let mut rules = Self {
            env: Environment { logs: false, ..Environment::new(Arc::new(settings)) },
            users: Default::default(),
            tls: Default::default(),
            role,
            upstream: None,
            loading: true,
            starting: true,
            last_save_failed: false,
            busy: None,
            libraries: Arc::default(),
            refusals: Default::default(),
            pauses: Default::default(),
            gate: Requirement::default(),
            names_data: false,
            wrote_locally: Arc::default(),
            is_log_on_disk,
            hides_data: false,
            good_replicas: 0,
            demotions: 0,
            log_failures: 0,
            spanned: None,
            sweeps_expired: true,
            memory_limit: None,
            monitors: Vec::new(),
        };
        rules.derive();
        rules
    }

    #[inline]
    pub(crate) fn settings(&self) -> &Settings {
        &self.env.settings
    }

    /// The role that a command sees. `REPLICAOF` changes the setting at its place in a transaction,
    /// and `role` only once all the transaction's writes are in this node's own stream.
    #[inline]
    pub(crate) fn is_replica(&self) -> bool {
        self.role == Role::Replica || self.settings().replicaof.is_some()
    }

    /// For a change of the data that does not come from the upstream.
    #[inline]
    pub(crate) fn note_own_write(&self) {
        if self.role == Role::Replica {
            self.wrote_locally.store(true, Relaxed);
        }
    }

    #[inline]
    pub(crate) fn promises(&self) -> Promises {
        let Self { gate, demotions, log_failures, .. } = *self;
        Promises { requirement: gate, demotions, log_failures }
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.pauses.iter().any(Option::is_some)
    }

    /// How many good replicas a write needs.
    pub(crate) fn required_replicas(&self) -> usize {
        let settings = self.settings();
        let in_touch =
            if settings.min_replicas_max_lag > 0 { settings.min_replicas_to_write } else { 0 };
        in_touch.max(settings.sync_replicas)
    }

    /// Works out the fields that follow from others.
    pub(crate) fn derive(&mut self) {
        let is_primary = self.role == Role::Primary;
        self.hides_data &= !is_primary && self.upstream.is_none();
        let too_few = is_primary && self.good_replicas < self.required_replicas();
        self.refusals[Refusal::TooFewReplicas as usize] =
            too_few.then_some(Error::new("NOREPLICAS Not enough good replicas to write."));
        self.gate = Requirement {
            disk: is_primary && self.is_log_on_disk,
            replicas: is_primary && self.settings().sync_replicas > 0,
        };
        // A deletion that no replica can acknowledge would hold up every read.
        let is_stuck = too_few && self.gate.replicas;
        let may_delete = !self.is_paused() && !self.loading && !is_stuck;
        self.env.expires = is_primary && may_delete;
        self.env.logs &= self.role == Role::Primary;
        self.env.is_writable_replica = !is_primary && !self.settings().replica_read_only;
        let follows = self.role == Role::Replica && self.settings().replica_ignore_maxmemory;
        let may_evict = !follows && may_delete && self.busy.is_none();
        self.memory_limit = NonZeroU64::new(self.settings().maxmemory as u64).filter(|_| may_evict);
        let limit = self.memory_limit.filter(|_| is_primary).map(NonZeroU64::get);
        self.env.eviction_mark = limit.map(|limit| limit - eviction_slack(limit));
        self.env.client_memory_limit =
            self.settings().maxmemory_clients.of(self.settings().maxmemory);
        let settings = self.settings();
        let stops = settings.stop_writes_on_bgsave_error && !settings.save.is_empty();
        self.refusals[Refusal::SnapshotFailed as usize] =
            (self.last_save_failed && stops).then_some(SAVE_FAILED);
    }
}

/// With several shards, eviction keeps the data so far below `maxmemory`. Writes then seldom find the
/// limit passed, which would take a barrier.
pub(crate) fn eviction_slack(limit: u64) -> u64 {
    (limit / 128).min(256 << 10)
}

impl AsRef<Environment> for Arc<Rules> {
    fn as_ref(&self) -> &Environment {
        &self.env
    }
}

/// A set of keys that may claim to contain others too, which costs them only speed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct KeyFilter([u64; 1024]);

impl KeyFilter {
    pub(crate) fn insert(&mut self, hash: KeyHash) {
        let (word, bit) = Self::position(hash);
        self.0[word] |= bit;
    }

    #[inline]
    pub(crate) fn contains(&self, hash: KeyHash) -> bool {
        let (word, bit) = Self::position(hash);
        self.0[word] & bit != 0
    }

    fn position(hash: KeyHash) -> (usize, u64) {
        ((hash.0 >> 54) as usize, 1 << ((hash.0 >> 48) % 64))
    }
}

impl Default for KeyFilter {
    fn default() -> Self {
        Self([0; _])
    }
}
