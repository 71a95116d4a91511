//! The settings that the state machines obey.

use std::fmt;
use std::time::Duration;

pub use crate::config::Endpoint;
use crate::config::Settings;
use crate::log;

#[derive(Clone, Debug)]
pub struct Policy {
    /// How many former IDs are remembered.
    pub id_history: usize,
    /// How long a primary without replicas goes on recording its stream.
    pub(crate) backlog_ttl: Option<Duration>,
    /// Whether the stream is recorded even without replicas, as the append-only file needs.
    pub always_record: bool,
    pub(crate) wipe_guard: bool,
    pub(crate) dual_channel: bool,
    /// The silence after which either side gives a link up.
    pub timeout: Duration,
    pub(crate) ping_period: Duration,
    pub(crate) credentials: Option<Credentials>,
    /// The address under which the upstream lists this node.
    pub(crate) announce_ip: Option<String>,
    pub(crate) announce_port: u16,
}

impl Policy {
    pub fn of(settings: &Settings) -> Self {
        let user = Some(settings.masteruser.clone()).filter(|user| !user.is_empty());
        let announce_port = match settings.replica_announce_port {
            0 if settings.tls_replication && settings.tls_port != 0 => settings.tls_port,
            0 => settings.port,
            port => port,
        };
        Self {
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
            announce_port,
        }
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

impl Default for Policy {
    fn default() -> Self {
        Self {
            id_history: 16,
            backlog_ttl: Some(Duration::from_secs(3600)),
            always_record: false,
            wipe_guard: true,
            dual_channel: true,
            timeout: Duration::from_secs(60),
            ping_period: Duration::from_secs(10),
            credentials: None,
            announce_ip: None,
            announce_port: 6379,
        }
    }
}

/// `masteruser` and `masterauth`.
#[derive(Clone)]
pub(crate) struct Credentials {
    pub user: Option<Vec<u8>>,
    pub password: Vec<u8>,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}
