//! The dump file: saving it in the background or at once, and the save points.

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::{Purpose, Request, start};
use crate::config::Settings;
use crate::disk;
use crate::engine::snapshot::{FileSink, Plan, Refusal, Saved, Saving, Sink, save_at_once};
use crate::engine::{Hold, unix_millis};
use crate::server::shared::lock;
use crate::server::{Core, hooks, journal, replication};

/// After a failure, the save points wait this long.
const RETRY_DELAY: Duration = Duration::from_secs(5);
/// Counting the changes takes a full hold, so the save points look only this often.
const CHECK_EVERY: Duration = Duration::from_secs(1);

/// It changes only under a full hold, but for `next_check`.
pub(super) struct DumpFile {
    /// When it was last saved, or else when the server started: Unix milliseconds.
    pub saved_at: i64,
    /// The count of changes that it holds.
    pub changes_saved: u64,
    pub attempts: u64,
    pub last_duration: Option<Duration>,
    pub background: Option<Background>,
    /// A background save waits for its turn.
    pub scheduled: bool,
    /// How many times the data has been replaced by a load, which counts as no change.
    loads: u64,
    /// How many of those the file holds.
    loads_saved: u64,
    next_check: Instant,
}

pub(super) struct Background {
    saving: Saving,
    temporary: PathBuf,
    pub started: Instant,
    changes: u64,
    loads: u64,
    abandoned: bool,
}

impl Default for DumpFile {
    fn default() -> Self {
        Self {
            saved_at: unix_millis(),
            changes_saved: 0,
            attempts: 0,
            last_duration: None,
            background: None,
            scheduled: false,
            loads: 0,
            loads_saved: 0,
            next_check: Instant::now(),
        }
    }
}

impl DumpFile {
    /// Makes sure that the background save, if any, does not replace the file from now on.
    pub fn abandon_background(&mut self) {
        if let Some(background) = &mut self.background {
            background.abandoned = true;
            background.saving.cancel();
            // It may not exist yet, or have been renamed already.
            let _ = std::fs::remove_file(&background.temporary);
        }
    }
}

pub(super) fn path(settings: &Settings) -> PathBuf {
    settings.dir.join(&settings.dbfilename)
}

/// Removes the temporary files of servers that crashed. It blocks.
pub fn remove_leftovers(settings: &Settings, config_file: Option<&Path>) {
    disk::remove_leftovers(&settings.dir);
    for path in config_file.into_iter().chain(settings.aclfile.as_deref()) {
        disk::remove_unfinished_replacements(path);
    }
}

/// `is_last` says that no write will follow, not even in the log.
fn sink(core: &Core, file: FileSink, is_last: bool) -> Box<dyn Sink> {
    match is_last || !core.rules.settings().appendonly {
        true => journal::superseding_sink(core, file),
        false => Box::new(file),
    }
}

fn aux(core: &Core, hold: &mut Hold) -> Vec<(&'static str, String)> {
    replication::provenance(core, hold).map(|it| it.aux_fields()).unwrap_or_default()
}

/// All changes since the server started.
pub(super) fn changes(hold: &Hold) -> u64 {
    hold.shards.iter().map(|shard| shard.stats.changes).sum()
}

/// Starts a background save, or schedules one if another snapshot is running.
pub(super) fn save_in_background(core: &mut Core, hold: &mut Hold) {
    let (file, settings) = (&core.shared.snapshots.file, core.rules.env.settings.clone());
    if core.shared.snapshots.is_busy() || core.rules.loading || lock(file).background.is_some() {
        lock(file).scheduled = true;
        return;
    }
    let output = FileSink::new(path(&settings));
    let temporary = output.temporary_path().to_owned();
    let request = Request {
        purpose: Purpose::DumpFile,
        sink: sink(core, output, false),
        dialect: Some(settings.rdb_field_expiry_format),
        aux: aux(core, hold),
    };
    lock(file).scheduled = false;
    lock(file).attempts += 1;
    let done = |core: &mut Core, result| {
        core.exclusively(|core, hold| background_ended(core, hold, result))
    };
    match start(core, hold, request, done) {
        Ok(saving) => {
            tracing::info!("Background saving started");
            let (started, changes) = (Instant::now(), changes(hold));
            let loads = lock(file).loads;
            lock(file).background =
                Some(Background { saving, temporary, started, changes, loads, abandoned: false });
        }
        Err(refusal) => note_failure(core, hold, &refusal),
    }
}

fn background_ended(core: &mut Core, hold: &mut Hold, result: io::Result<Saved>) {
    let file = &core.shared.snapshots.file;
    let Some(background) = lock(file).background.take() else { return };
    lock(file).last_duration = Some(background.started.elapsed());
    match result {
        _ if background.abandoned => tracing::info!("Background saving cancelled"),
        Ok(saved) => {
            note_success(core, hold, saved, background.changes, background.loads);
            tracing::info!("Background saving terminated with success");
        }
        Err(error) => note_failure(core, hold, &error.into()),
    }
}

/// Saves while everything else waits. It supersedes a background save.
pub(super) fn save_now(core: &mut Core, hold: &mut Hold) -> Result<(), Refusal> {
    save_blocking(core, hold, false)
}

fn save_blocking(core: &mut Core, hold: &mut Hold, is_last: bool) -> Result<(), Refusal> {
    let (file, settings) = (&core.shared.snapshots.file, core.rules.env.settings.clone());
    lock(file).abandon_background();
    lock(file).attempts += 1;
    let loads = lock(file).loads;
    let saved = save_to(core, hold, sink(core, FileSink::new(path(&settings)), is_last));
    saved
        .map(|saved| note_success(core, hold, saved, changes(hold), loads))
        .inspect_err(|error| note_failure(core, hold, error))
}

/// Writes a snapshot to any file, while everything else waits.
pub fn save_to(core: &mut Core, hold: &mut Hold, sink: Box<dyn Sink>) -> Result<Saved, Refusal> {
    let settings = core.rules.env.settings.clone();
    let plan = Plan {
        sink,
        dialect: Some(settings.rdb_field_expiry_format),
        // In the middle of a transaction, no offset names the data.
        aux: if core.in_atomic { Vec::new() } else { aux(core, hold) },
        functions: hooks::function_sources(core),
    };
    save_at_once(&hold.shards, &settings, hold.now, plan)
}

fn note_success(core: &mut Core, hold: &Hold, saved: Saved, changes: u64, loads: u64) {
    tracing::info!("DB saved on disk: {} keys in {} bytes", saved.keys, saved.bytes);
    let mut file = lock(&core.shared.snapshots.file);
    file.saved_at = unix_millis();
    file.changes_saved = changes;
    file.loads_saved = loads;
    if core.rules.last_save_failed {
        core.change_rules(hold, |rules| rules.last_save_failed = false);
    }
}

fn note_failure(core: &mut Core, hold: &Hold, error: &Refusal) {
    tracing::warn!("Error saving DB on disk: {error}");
    lock(&core.shared.snapshots.file).next_check = Instant::now() + RETRY_DELAY;
    core.change_rules(hold, |rules| rules.last_save_failed = true);
}

/// The data has been replaced, as by a full sync. With save points, the file must follow at once.
pub fn save_soon(core: &Core) {
    if !core.rules.settings().save.is_empty() {
        let mut file = lock(&core.shared.snapshots.file);
        file.loads += 1;
        file.next_check = Instant::now();
    }
}

/// Starts a scheduled save, or one that a save point asks for.
pub(super) fn save_if_due(core: &mut Core) {
    let mut file = lock(&core.shared.snapshots.file);
    if core.shared.snapshots.is_busy() || core.rules.loading || file.background.is_some() {
        return;
    }
    let age = (core.now - file.saved_at).max(0) as u64 / 1000;
    let ripe = core.rules.settings().save.iter().filter(|point| point.seconds <= age);
    let point = ripe
        .min_by_key(|point| point.changes)
        .copied()
        .filter(|_| Instant::now() >= file.next_check);
    let lacks_load = file.loads_saved < file.loads
        && !core.rules.settings().save.is_empty()
        && Instant::now() >= file.next_check;
    if point.is_none() && !file.scheduled && !lacks_load {
        return;
    }
    file.next_check = Instant::now() + CHECK_EVERY;
    let attempts = file.attempts;
    core.exclusively(move |core, hold| {
        let file = lock(&core.shared.snapshots.file);
        let reached = point.filter(|point| changes(hold) - file.changes_saved >= point.changes);
        if file.attempts == attempts && (file.scheduled || lacks_load || reached.is_some()) {
            drop(file);
            if let Some(point) = reached {
                tracing::info!("{} changes in {} seconds. Saving...", point.changes, point.seconds);
            }
            save_in_background(core, hold);
        }
    });
}

/// Flushed keys must not come back with a restart.
pub fn after_flushall(core: &mut Core, hold: &mut Hold) {
    lock(&core.shared.snapshots.file).abandon_background();
    if !core.rules.settings().save.is_empty() && !core.rules.loading {
        // A failure is logged, and stops writes like that of any save.
        let _ = save_now(core, hold);
    }
}

/// Saves if `wanted` says so, or else if there are save points. After an error the server should
/// not exit.
pub fn save_before_exit(
    core: &mut Core,
    hold: &mut Hold,
    wanted: Option<bool>,
) -> Result<(), Refusal> {
    lock(&core.shared.snapshots.file).abandon_background();
    // While loading, the file holds more than memory does.
    if core.rules.loading || !wanted.unwrap_or(!core.rules.settings().save.is_empty()) {
        return Ok(());
    }
    tracing::info!("Saving the final RDB snapshot before exiting.");
    save_blocking(core, hold, true)
        .inspect_err(|_| tracing::warn!("Error trying to save the DB, can't exit."))
}
