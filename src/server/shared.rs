//! What all cores share. None of it is on a data command's path.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use super::commands::Registry;
use super::output::SafeOffsets;
use super::{Core, Rules};
use crate::command::ClientId;
use crate::command::stats::Stats;
use crate::engine::Engine;
use crate::store::ShardId;

/// Something for a core to do, in its next turn.
pub type Task = Box<dyn FnOnce(&mut Core) + Send>;

pub struct Shared {
    pub engine: Arc<Engine<Arc<Rules>, Task>>,
    pub commands: Registry,
    pub scripts: super::scripting::Scripts,
    pub replication: super::replication::Replication,
    pub journal: super::journal::Journal,
    pub shutdown: super::commands::shutdown::Shutdown,
    pub safe: SafeOffsets,
    pub snapshots: super::snapshot::Snapshots,
    pub denials: Mutex<super::access::DenialLog>,
    pub config_file: Option<PathBuf>,
    pub started: Instant,
    /// Whether the last attempt to get within `maxmemory` ran out of keys.
    pub nothing_to_evict: AtomicBool,
    pub connected_clients: AtomicUsize,
    pub next_client_id: AtomicU64,
    /// For each core: the statistics of server commands, which may run without a shard.
    pub core_stats: Box<[Mutex<Stats>]>,
}

impl Shared {
    pub fn core_count(&self) -> usize {
        self.engine.shard_count()
    }

    /// Has a core run `task`. Any thread may call this.
    pub fn run_on(&self, core: ShardId, task: impl FnOnce(&mut Core) + Send + 'static) {
        self.engine.post(core, Box::new(task));
    }

    pub fn run_on_all(&self, task: impl FnOnce(&mut Core) + Clone + Send + 'static) {
        ShardId::all(self.core_count()).for_each(|core| self.run_on(core, task.clone()));
    }

    /// Consecutive IDs belong to consecutive cores, which deals connections out evenly.
    pub fn new_client_id(&self) -> ClientId {
        ClientId(self.next_client_id.fetch_add(1, Relaxed))
    }

    pub fn new_client_id_on(&self, core: ShardId) -> ClientId {
        loop {
            let id = self.new_client_id();
            if id.core(self.core_count()) == core {
                return id;
            }
        }
    }
}

/// A panic ends the process, so a poisoned lock needs no handling of its own.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
