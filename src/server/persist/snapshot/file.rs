//! The dump file: saving it in the background or at once, and the save points.

use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::{Purpose, Request, provenance_fields, save_to};
use crate::config::{SavePoint, Settings};
use crate::engine::snapshot::{FileSink, Refusal, Saved, Saving, Sink};
use crate::engine::{Barrier, unix_millis};
use crate::server::exec::Executor;
use crate::server::persist::{Job, Persistence, Work};
use crate::server::process::lock;

/// After a failure, the save points wait this long.
const RETRY_DELAY: Duration = Duration::from_secs(5);
/// Counting the changes takes a barrier, so the save points look only this often.
const CHECK_EVERY: Duration = Duration::from_secs(1);

/// It changes only at a barrier, but for `next_check`.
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
    fn abandon_background(&mut self) {
        if let Some(background) = &mut self.background {
            background.abandoned = true;
            background.saving.cancel();
            // It may not exist yet, or have been renamed already.
            let _ = std::fs::remove_file(&background.temporary);
        }
    }
}

/// Why a save may be due. Whether a save point has its changes shows only at a barrier.
pub(crate) struct Due {
    point: Option<SavePoint>,
    lacks_load: bool,
    /// How many saves had been tried by then.
    attempts: u64,
}

pub(crate) fn dump_path(settings: &Settings) -> PathBuf {
    settings.dir.join(&settings.dbfilename)
}

/// All changes since the server started.
pub(super) fn changes(barrier: &Barrier) -> u64 {
    barrier.shards.iter().map(|shard| shard.stats.changes).sum()
}

impl Persistence {
    /// When the dump file was last saved, in Unix milliseconds.
    pub(crate) fn last_save(&self) -> i64 {
        lock(&self.snapshots.file).saved_at
    }

    pub(crate) fn is_saving_in_background(&self) -> bool {
        lock(&self.snapshots.file).background.is_some()
    }

    /// Starts a background save once the running command is in the log, or as soon as it can.
    pub(crate) fn request_save(&self, _: &Barrier) {
        self.jobs.add_after_commit(Job(Work::SaveInBackground));
    }

    /// Saves while everything else waits. It supersedes a background save.
    pub(crate) fn save(&self, exec: &mut Executor, barrier: &mut Barrier) -> Result<(), Refusal> {
        self.save_blocking(exec, barrier, false)
    }

    /// The data has been replaced, as by a full sync. With save points, the file must follow at once.
    pub(crate) fn save_soon(&self, exec: &Executor) {
        if !exec.rules().settings().save.is_empty() {
            let mut file = lock(&self.snapshots.file);
            file.loads += 1;
            file.next_check = Instant::now();
        }
    }

    /// Saves if `wanted` says so, or else if there are save points. After an error the server should
    /// not exit.
    pub(crate) fn save_before_exit(
        &self,
        exec: &mut Executor,
        barrier: &mut Barrier,
        wanted: Option<bool>,
    ) -> Result<(), Refusal> {
        lock(&self.snapshots.file).abandon_background();
        // While loading, the file holds more than memory does.
        if exec.rules().loading || !wanted.unwrap_or(!exec.rules().settings().save.is_empty()) {
            return Ok(());
        }
        tracing::info!("Saving the final RDB snapshot before exiting.");
        self.save_blocking(exec, barrier, true)
            .inspect_err(|_| tracing::warn!("Error trying to save the DB, can't exit."))
    }

    pub(in crate::server::persist) fn note_file_is_current(&self, barrier: &Barrier) {
        lock(&self.snapshots.file).changes_saved = changes(barrier);
    }

    /// Flushed keys must not come back with a restart.
    pub(in crate::server::persist) fn save_after_flush(
        &self,
        exec: &mut Executor,
        barrier: &mut Barrier,
    ) {
        lock(&self.snapshots.file).abandon_background();
        if !exec.rules().settings().save.is_empty() && !exec.rules().loading {
            // A failure is logged, and stops writes like that of any save.
            let _ = self.save(exec, barrier);
        }
    }

    /// Looks for a scheduled save, or one that a save point may ask for.
    pub(in crate::server::persist) fn save_if_due(&self, exec: &Executor) {
        if !self.can_save_in_background(exec) {
            return;
        }
        let mut file = lock(&self.snapshots.file);
        let points = &exec.rules().settings().save;
        let may_check = Instant::now() >= file.next_check;
        let age = (exec.now() - file.saved_at).max(0) as u64 / 1000;
        let ripe = points.iter().filter(|point| may_check && point.seconds <= age);
        let due = Due {
            point: ripe.min_by_key(|point| point.changes).copied(),
            lacks_load: may_check && file.loads_saved < file.loads && !points.is_empty(),
            attempts: file.attempts,
        };
        if due.point.is_some() || due.lacks_load || file.scheduled {
            file.next_check = Instant::now() + CHECK_EVERY;
            self.add(exec, Work::SaveIfStillDue(due));
        }
    }

    pub(in crate::server::persist) fn save_if_still_due(
        &'static self,
        exec: &mut Executor,
        barrier: &mut Barrier,
        due: Due,
    ) {
        let file = lock(&self.snapshots.file);
        let reached = due.point.filter(|it| changes(barrier) - file.changes_saved >= it.changes);
        if file.attempts == due.attempts && (file.scheduled || due.lacks_load || reached.is_some())
        {
            drop(file);
            if let Some(point) = reached {
                tracing::info!("{} changes in {} seconds. Saving...", point.changes, point.seconds);
            }
            self.save_in_background(exec, barrier);
        }
    }

    fn can_save_in_background(&self, exec: &Executor) -> bool {
        !self.is_snapshot_running() && !exec.rules().loading
    }

    /// Starts a background save, or schedules one if another snapshot is running.
    pub(in crate::server::persist) fn save_in_background(
        &'static self,
        exec: &mut Executor,
        barrier: &mut Barrier,
    ) {
        let file = &self.snapshots.file;
        let can_start = self.can_save_in_background(exec);
        lock(file).scheduled = !can_start;
        if !can_start {
            return;
        }
        let output = FileSink::new(dump_path(exec.rules().settings()));
        let temporary = output.temporary_path().to_owned();
        let request = Request {
            purpose: Purpose::DumpFile,
            sink: self.dump_sink(exec, output, false),
            dialect: Some(exec.rules().settings().rdb_field_expiry_format),
            aux: provenance_fields(exec, barrier),
        };
        lock(file).attempts += 1;
        match self.start_snapshot(exec, barrier, request) {
            Ok(saving) => {
                tracing::info!("Background saving started");
                let mut file = lock(file);
                file.background = Some(Background {
                    saving,
                    temporary,
                    started: Instant::now(),
                    changes: changes(barrier),
                    loads: file.loads,
                    abandoned: false,
                });
            }
            Err(refusal) => self.note_failure(exec, barrier, &refusal),
        }
    }

    pub(super) fn background_save_ended(
        &self,
        exec: &mut Executor,
        barrier: &Barrier,
        result: io::Result<Saved>,
    ) {
        let file = &self.snapshots.file;
        let Some(background) = lock(file).background.take() else { return };
        lock(file).last_duration = Some(background.started.elapsed());
        match result {
            _ if background.abandoned => tracing::info!("Background saving cancelled"),
            Ok(saved) => {
                self.note_success(exec, barrier, saved, background.changes, background.loads);
                tracing::info!("Background saving terminated with success");
            }
            Err(error) => self.note_failure(exec, barrier, &error.into()),
        }
    }

    /// `is_last` says that no write will follow, not even in the log.
    fn dump_sink(&self, exec: &Executor, file: FileSink, is_last: bool) -> Box<dyn Sink> {
        match is_last || !exec.rules().settings().appendonly {
            true => self.superseding_sink(exec, file),
            false => Box::new(file),
        }
    }

    fn save_blocking(
        &self,
        exec: &mut Executor,
        barrier: &mut Barrier,
        is_last: bool,
    ) -> Result<(), Refusal> {
        let mut file = lock(&self.snapshots.file);
        file.abandon_background();
        file.attempts += 1;
        let loads = file.loads;
        drop(file);
        let sink = self.dump_sink(exec, FileSink::new(dump_path(exec.rules().settings())), is_last);
        let saved = save_to(exec, barrier, sink);
        let saved = saved.inspect_err(|error| self.note_failure(exec, barrier, error))?;
        self.note_success(exec, barrier, saved, changes(barrier), loads);
        Ok(())
    }

    fn note_success(
        &self,
        exec: &mut Executor,
        barrier: &Barrier,
        saved: Saved,
        changes: u64,
        loads: u64,
    ) {
        tracing::info!("DB saved on disk: {} keys in {} bytes", saved.keys, saved.bytes);
        let mut file = lock(&self.snapshots.file);
        file.saved_at = unix_millis();
        file.changes_saved = changes;
        file.loads_saved = loads;
        if exec.rules().last_save_failed {
            exec.change_rules(barrier, |rules| rules.last_save_failed = false);
        }
    }

    fn note_failure(&self, exec: &mut Executor, barrier: &Barrier, error: &Refusal) {
        tracing::warn!("Error saving DB on disk: {error}");
        lock(&self.snapshots.file).next_check = Instant::now() + RETRY_DELAY;
        exec.change_rules(barrier, |rules| rules.last_save_failed = true);
    }
}
