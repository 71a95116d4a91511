//! Swapping in the data of a load.

use std::fs::File;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Instant;

use super::dump_path;
use crate::command::Error;
use crate::config::Settings;
use crate::engine::snapshot::{LoadError, Loaded, Progress, load};
use crate::engine::{Barrier, unix_millis};
use crate::replication::Provenance;
use crate::server::exec::{Executor, script};
use crate::server::persist::Persistence;
use crate::server::process::lock;
use crate::store::{DbIndex, ShardId};

#[derive(Default)]
pub(super) struct Loads {
    pub latest: Option<Load>,
    /// The keys of the last snapshot that was installed.
    pub keys_loaded: u64,
    /// Those that it had besides, and that had expired.
    pub keys_expired: u64,
}

pub(super) struct Load {
    /// The load is over once nobody else keeps this.
    pub progress: Weak<Progress>,
    pub total_bytes: Option<u64>,
    pub started: Instant,
    /// The same in Unix milliseconds.
    pub started_at: i64,
}

impl Persistence {
    /// Has `INFO` report a load, for as long as the caller keeps `progress`.
    pub(crate) fn begin_loading(&self, progress: &Arc<Progress>, total_bytes: Option<u64>) {
        lock(&self.snapshots.loads).latest = Some(Load {
            progress: Arc::downgrade(progress),
            total_bytes,
            started: Instant::now(),
            started_at: unix_millis(),
        });
    }

    /// Replaces all the data. If a function library in it is unsound, nothing changes. `loaded`
    /// keeps its aux fields.
    pub(crate) fn install(
        &self,
        exec: &mut Executor,
        barrier: &mut Barrier,
        loaded: &mut Loaded,
    ) -> Result<(), String> {
        exec.install_libraries(barrier, &loaded.functions).map_err(unsound_library)?;
        // Both the keys that go and the keys that come have changed.
        signal_all(exec, barrier);
        loaded.move_into(&mut barrier.shards);
        signal_all(exec, barrier);
        let provenance = provenance_of(loaded, exec.rules().settings());
        exec.rules().wrote_locally.store(provenance.is_some_and(|it| it.has_local_writes), Relaxed);
        let mut loads = lock(&self.snapshots.loads);
        loads.keys_loaded = loaded.keys;
        loads.keys_expired = 0;
        Ok(())
    }

    /// Drops all keys, to make room for a load.
    pub(crate) fn clear(&self, exec: &Executor, barrier: &mut Barrier) {
        signal_all(exec, barrier);
        for shard in barrier.shards.iter_mut() {
            for db in DbIndex::all(exec.rules().settings().databases) {
                shard.keyspace.flush(db);
            }
        }
    }

    /// Loads the dump file while everything else waits. If it cannot, the data stays as it is.
    pub(crate) fn reload(&self, exec: &mut Executor, barrier: &mut Barrier) -> Result<(), String> {
        let settings = exec.rules().settings();
        let mut loaded = File::open(dump_path(settings))
            .map_err(LoadError::from)
            .and_then(|source| load(source, settings, exec.core_count(), &Progress::default()))
            .map_err(|error| error.to_string())?;
        self.install(exec, barrier, &mut loaded)?;
        self.drop_expired(exec, barrier);
        self.note_file_is_current(barrier);
        Ok(())
    }

    /// Has a primary drop the expired keys of the dump file that it has just installed. The stream
    /// says so, since a replica that resumes from the file's offset still has them. Returns how many
    /// keys are left, and how many were dropped.
    pub(in crate::server::persist) fn drop_expired(
        &self,
        exec: &mut Executor,
        barrier: &mut Barrier,
    ) -> (u64, u64) {
        let mut dropped = 0;
        // Not on a replica, nor while writes are paused or could not be acknowledged.
        if exec.rules().env.expires {
            for id in ShardId::all(exec.core_count()) {
                for db in DbIndex::all(exec.rules().settings().databases) {
                    for segment in 0..barrier.shards.get(id).keyspace.table(db).segment_count() {
                        dropped += barrier.context(&exec.rules().env).drop_expired(id, db, segment);
                        exec.commit(barrier);
                    }
                }
            }
        }
        let mut loads = lock(&self.snapshots.loads);
        loads.keys_loaded -= dropped;
        loads.keys_expired = dropped;
        (loads.keys_loaded, dropped)
    }
}

fn signal_all(exec: &Executor, barrier: &mut Barrier) {
    let mut cx = barrier.context(&exec.rules().env);
    for db in DbIndex::all(cx.settings.databases) {
        cx.signal_database(db);
    }
}

/// Fails where [`Persistence::install`] would.
pub(crate) fn check_functions(loaded: &Loaded) -> Result<(), String> {
    script::libraries_of_snapshot(&loaded.functions).map(drop).map_err(unsound_library)
}

fn unsound_library(error: Error) -> String {
    format!("a function library: {error}")
}

/// Where in which stream a snapshot was cut, if it says so and this server can go on from there.
pub(crate) fn provenance_of(loaded: &Loaded, settings: &Settings) -> Option<Provenance> {
    let provenance = Provenance::from_aux(|name| loaded.aux(name).map(str::as_bytes));
    provenance.filter(|it| it.db < settings.databases)
}
