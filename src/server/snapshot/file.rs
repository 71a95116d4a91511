//! The dump file: saving it in the background or at once, and the save points.

use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::{Purpose, Request, start};
use crate::config::Settings;
use crate::engine::snapshot::{FileSink, Plan, Refusal, Saved, Saving, save_at_once};
use crate::engine::{Hold, unix_millis};
use crate::server::shared::lock;
use crate::server::{Core, hooks, replication};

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
    next_check: Instant,
}

pub(super) struct Background {
    saving: Saving,
    temporary: PathBuf,
    pub started: Instant,
    changes: u64,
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
    let sink = FileSink::new(path(&settings));
    let temporary = sink.temporary_path().to_owned();
    let request = Request {
        purpose: Purpose::DumpFile,
        sink: Box::new(sink),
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
            lock(file).background =
                Some(Background { saving, temporary, started, changes, abandoned: false });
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
            note_success(core, hold, saved, background.changes);
            tracing::info!("Background saving terminated with success");
        }
        Err(error) => note_failure(core, hold, &error.into()),
    }
}

/// Saves while everything else waits. It supersedes a background save.
pub(super) fn save_now(core: &mut Core, hold: &mut Hold) -> Result<(), Refusal> {
    let (file, settings) = (&core.shared.snapshots.file, core.rules.env.settings.clone());
    lock(file).abandon_background();
    lock(file).attempts += 1;
    let saved = save_to(core, hold, path(&settings));
    saved
        .map(|saved| note_success(core, hold, saved, changes(hold)))
        .inspect_err(|error| note_failure(core, hold, error))
}

/// Writes a snapshot to any file, while everything else waits.
pub fn save_to(core: &mut Core, hold: &mut Hold, path: PathBuf) -> Result<Saved, Refusal> {
    let settings = core.rules.env.settings.clone();
    let plan = Plan {
        sink: Box::new(FileSink::new(path)),
        dialect: Some(settings.rdb_field_expiry_format),
        // In the middle of a transaction, no offset names the data.
        aux: if core.in_atomic { Vec::new() } else { aux(core, hold) },
        functions: hooks::function_sources(core),
    };
    save_at_once(&hold.shards, &settings, hold.now, plan)
}

fn note_success(core: &mut Core, hold: &Hold, saved: Saved, changes: u64) {
    tracing::info!("DB saved on disk: {} keys in {} bytes", saved.keys, saved.bytes);
    let mut file = lock(&core.shared.snapshots.file);
    (file.saved_at, file.changes_saved) = (unix_millis(), changes);
    if core.rules.last_save_failed {
        core.change_rules(hold, |rules| rules.last_save_failed = false);
    }
}

fn note_failure(core: &mut Core, hold: &Hold, error: &Refusal) {
    tracing::warn!("Error saving DB on disk: {error}");
    lock(&core.shared.snapshots.file).next_check = Instant::now() + RETRY_DELAY;
    core.change_rules(hold, |rules| rules.last_save_failed = true);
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
    if point.is_none() && !file.scheduled {
        return;
    }
    file.next_check = Instant::now() + CHECK_EVERY;
    let attempts = file.attempts;
    core.exclusively(move |core, hold| {
        let file = lock(&core.shared.snapshots.file);
        let reached = point.filter(|point| changes(hold) - file.changes_saved >= point.changes);
        if file.attempts == attempts && (file.scheduled || reached.is_some()) {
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
    save_now(core, hold).inspect_err(|_| tracing::warn!("Error trying to save the DB, can't exit."))
}
