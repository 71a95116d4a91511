//! Snapshots: one at a time, for the dump file, a replica or the log.
//!
//! | file | its job |
//! | --- | --- |
//! | this one | cutting a snapshot, and its end |
//! | `walker` | each core's slices of the walk |
//! | `file` | the dump file: when it is saved, and what a failure means |
//! | `install` | swapping loaded data in |
//! | `info` | the fields of `INFO` |

mod file;
mod info;
mod install;
mod walker;

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Mutex};
use std::time::Instant;

pub(super) use file::{Due, dump_path};
pub(crate) use install::check_functions;
pub(super) use install::provenance_of;
pub(crate) use walker::Walker;

use super::{Event, Persistence, Work};
use crate::engine::Barrier;
use crate::engine::snapshot::{self, Plan, Refusal, Saved, Saving, Sink, save_at_once};
use crate::log::{Base, Directory};
use crate::rdb::Dialect;
use crate::replication::Provenance;
use crate::server::exec::Executor;
use crate::server::process::lock;
use crate::store::ShardId;

pub(crate) enum Purpose {
    DumpFile,
    Replication,
    /// The base of the append-only log.
    Log(Arc<Directory>, Base),
}

pub(crate) struct Request {
    pub purpose: Purpose,
    pub sink: Box<dyn Sink>,
    /// How the reader takes field expiry, if it does.
    pub dialect: Option<Dialect>,
    pub aux: Vec<(&'static str, String)>,
}

#[derive(Default)]
pub(super) struct Snapshots {
    running: Mutex<Option<Running>>,
    /// Counts the cuts and the ends, so it is odd while one runs. Each turn reads it.
    serial: AtomicU64,
    file: Mutex<file::DumpFile>,
    loads: Mutex<install::Loads>,
}

struct Running {
    purpose: Purpose,
    saving: Saving,
    started: Instant,
}

impl Snapshots {
    /// The number of the one that is running.
    #[inline]
    fn current(&self) -> Option<u64> {
        Some(self.serial.load(Acquire)).filter(|serial| serial % 2 == 1)
    }
}

impl Persistence {
    /// Whether [`Persistence::start_snapshot`] would be refused as busy.
    pub(crate) fn is_snapshot_running(&self) -> bool {
        self.snapshots.current().is_some()
    }

    /// Cuts a snapshot of the data as it is now, which must not be within a transaction.
    pub(crate) fn start_snapshot(
        &'static self,
        exec: &Executor,
        barrier: &mut Barrier,
        Request { purpose, sink, dialect, aux }: Request,
    ) -> Result<Saving, Refusal> {
        if self.is_snapshot_running() {
            return Err(Refusal::Busy);
        }
        let plan =
            Plan { sink, dialect, aux, functions: exec.library_sources().map(Vec::from).collect() };
        let wake = || {
            for core in ShardId::all(self.cores.core_count()) {
                self.cores.nudge(core);
            }
        };
        let ended = |result| self.post(Work::SnapshotEnded(result));
        let now = barrier.now;
        let settings = &exec.rules().env.settings;
        let saving = snapshot::cut(&mut barrier.shards, settings, now, plan, wake, ended)?;
        let running = Running { purpose, saving: saving.clone(), started: Instant::now() };
        *lock(&self.snapshots.running) = Some(running);
        self.snapshots.serial.fetch_add(1, Release);
        wake();
        Ok(saving)
    }

    pub(super) fn snapshot_ended(
        &self,
        exec: &mut Executor,
        barrier: &mut Barrier,
        result: io::Result<Saved>,
    ) -> Option<Event> {
        let Running { purpose, .. } = lock(&self.snapshots.running).take()?;
        self.snapshots.serial.fetch_add(1, Release);
        match (purpose, result) {
            (Purpose::DumpFile, result) => self.background_save_ended(exec, barrier, result),
            (Purpose::Log(directory, base), Ok(saved)) => {
                self.base_saved(exec, barrier, directory, base, saved);
            }
            (Purpose::Log(..), Err(error)) => self.base_failed(exec, barrier, &error),
            (Purpose::Replication, result) => {
                if let Err(error) = result {
                    tracing::warn!("The snapshot for replicas has failed: {error}");
                }
                return Some(Event::SnapshotForReplicasEnded);
            }
        }
        None
    }
}

/// What a snapshot cut now must record, unless the stream does not name the data.
pub(crate) fn provenance(exec: &Executor, barrier: &mut Barrier) -> Option<Provenance> {
    let sequencer = barrier.sequencer();
    Some(Provenance {
        history: sequencer.history.clone().filter(|_| !sequencer.has_diverged)?,
        offset: sequencer.end(),
        db: sequencer.db.unwrap_or_default().index(),
        has_local_writes: exec.rules().wrote_locally.load(Relaxed),
    })
}

fn provenance_fields(exec: &Executor, barrier: &mut Barrier) -> Vec<(&'static str, String)> {
    provenance(exec, barrier).map(|it| it.aux_fields()).unwrap_or_default()
}

/// Writes a snapshot to any file, while everything else waits.
pub(super) fn save_to(
    exec: &Executor,
    barrier: &mut Barrier,
    sink: Box<dyn Sink>,
) -> Result<Saved, Refusal> {
    let settings = &exec.rules().env.settings;
    let plan = Plan {
        sink,
        dialect: Some(settings.rdb_field_expiry_format),
        // In the middle of a transaction, no offset names the data.
        aux: if exec.is_atomic() { Vec::new() } else { provenance_fields(exec, barrier) },
        functions: exec.library_sources().map(Vec::from).collect(),
    };
    save_at_once(&barrier.shards, settings, barrier.now, plan)
}
