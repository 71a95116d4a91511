//! Loading the dump file at the start, and swapping in the data of any load.

use std::fmt::Display;
use std::fs::File;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::file;
use crate::engine::Hold;
use crate::engine::snapshot::{Loaded, Progress, load};
use crate::replication::{History, Provenance};
use crate::server::shared::lock;
use crate::server::{Core, hooks, replication};
use crate::store::{DbIndex, ShardId, background};

/// For this long after the start, commands wait for the data instead of being refused.
const GRACE: Duration = Duration::from_millis(500);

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

/// Has `INFO` report a load, for as long as the caller keeps `progress`.
pub fn begin_loading(core: &Core, progress: &Arc<Progress>, total_bytes: Option<u64>) {
    let load = Load {
        progress: Arc::downgrade(progress),
        total_bytes,
        started: Instant::now(),
        started_at: core.now,
    };
    lock(&core.shared.snapshots.loads).latest = Some(load);
}

/// Replaces all the data, under a full hold. If a function library in it is unsound, nothing
/// changes. `loaded` keeps its aux fields.
pub fn install(core: &mut Core, hold: &mut Hold, loaded: &mut Loaded) -> Result<(), String> {
    hooks::replace_functions(core, hold, &loaded.functions)?;
    let signal = |hold: &mut Hold| {
        let mut cx = hold.context(&core.rules.env);
        DbIndex::all(cx.settings.databases).for_each(|db| cx.signal_database(db));
    };
    signal(hold);
    loaded.move_into(&mut hold.shards);
    signal(hold);
    let has_local_writes = provenance_of(core, loaded).is_some_and(|it| it.has_local_writes);
    core.rules.wrote_locally.store(has_local_writes, Relaxed);
    let mut loads = lock(&core.shared.snapshots.loads);
    loads.keys_loaded = loaded.keys;
    loads.keys_expired = 0;
    Ok(())
}

/// Has a primary drop the expired keys of the dump file that it has just installed. The stream says
/// so, since a replica that resumes from the file's offset still has them.
pub(super) fn drop_expired(core: &mut Core, hold: &mut Hold) {
    // Not on a replica, nor while writes are paused or could not be acknowledged.
    if !core.rules.env.expires {
        return;
    }
    let mut dropped = 0;
    for id in ShardId::all(core.shared.core_count()) {
        for db in DbIndex::all(core.rules.settings().databases) {
            for segment in 0..hold.shards.get(id).keyspace.table(db).segment_count() {
                dropped += hold.context(&core.rules.env).drop_expired(id, db, segment);
                core.commit(hold);
            }
        }
    }
    let mut loads = lock(&core.shared.snapshots.loads);
    loads.keys_loaded -= dropped;
    loads.keys_expired = dropped;
}

/// Loads the dump file if there is one, and then begins to serve. A file that cannot be
/// loaded ends the process, so that nothing is ever saved over it.
pub fn load_at_start(core: &mut Core) {
    let (shared, settings) = (core.shared, core.rules.env.settings.clone());
    let path = file::path(&settings);
    let source = match File::open(&path) {
        Ok(source) => source,
        Err(error) if error.kind() == ErrorKind::NotFound => {
            return core.exclusively(|core, hold| finish_start(core, hold, None));
        }
        Err(error) => refuse_start(&path, error),
    };
    let (progress, started, shown) = (Arc::default(), Instant::now(), path.clone());
    begin_loading(core, &progress, source.metadata().ok().map(|metadata| metadata.len()));
    let loader = background::spawn("load", move || {
        let loaded = load(source, &settings, shared.core_count(), &progress);
        let mut loaded = loaded.unwrap_or_else(|error| refuse_start(&path, error));
        let swap_in = move |core: &mut Core, hold: &mut Hold| {
            install(core, hold, &mut loaded).unwrap_or_else(|error| refuse_start(&path, error));
            drop(progress);
            let provenance = provenance_of(core, &loaded);
            if let Some(Provenance { offset, db, .. }) = provenance {
                replication::restart_log(core, hold, offset, None);
                hold.sequencer().db = Some(DbIndex(db as u32));
            }
            take_role(core, hold, provenance.map(|it| it.history));
            drop_expired(core, hold);
            let loads = lock(&shared.snapshots.loads);
            tracing::info!(
                "Done loading RDB format {}, keys loaded: {}, keys expired: {}.",
                loaded.version.number(),
                loads.keys_loaded,
                loads.keys_expired
            );
            drop(loads);
            tracing::info!("DB loaded from disk: {:.3} seconds", started.elapsed().as_secs_f64());
            hooks::data_loaded(core, hold);
        };
        shared.run_on(ShardId(0), |core| core.exclusively(swap_in));
    });
    if let Err(error) = loader {
        refuse_start(&shown, error);
    }
}

/// Where in which stream a snapshot was cut, if it says so and this server can go on from there.
pub fn provenance_of(core: &Core, loaded: &Loaded) -> Option<Provenance> {
    let provenance = Provenance::from_aux(|name| loaded.aux(name).map(str::as_bytes));
    provenance.filter(|it| it.db < core.rules.settings().databases)
}

/// Drops all keys.
pub fn clear(core: &Core, hold: &mut Hold) {
    for db in DbIndex::all(core.rules.settings().databases) {
        hold.context(&core.rules.env).signal_database(db);
        hold.shards.iter_mut().for_each(|shard| shard.keyspace.flush(db));
    }
}

/// Begins to serve. `history` is that of the data, whose stream the log continues.
pub fn finish_start(core: &mut Core, hold: &mut Hold, history: Option<History>) {
    take_role(core, hold, history);
    hooks::data_loaded(core, hold);
}

fn take_role(core: &mut Core, hold: &mut Hold, history: Option<History>) {
    lock(&core.shared.snapshots.file).changes_saved = file::changes(hold);
    core.change_rules(hold, |rules| (rules.loading, rules.starting) = (false, false));
    replication::start(core, hold, history);
}

pub(super) fn end_grace(core: &mut Core) {
    if core.rules.starting && core.shared.started.elapsed() >= GRACE {
        core.exclusively(|core, hold| core.change_rules(hold, |rules| rules.starting = false));
    }
}

pub fn refuse_start(path: &Path, error: impl Display) -> ! {
    tracing::error!("Cannot load {}: {error}. The file is left as it is. Exiting.", path.display());
    std::process::exit(1)
}
