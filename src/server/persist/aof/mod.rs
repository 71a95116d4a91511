//! `appendonly yes`: the log's files and a snapshot to replay them from.
//!
//! A *generation* is one unbroken stream on disk. It is *founded* by its first snapshot; until then
//! the previous generation is what a restart finds. Compaction is only a newer snapshot. When the
//! stream is replaced or the disk fails, a new generation begins.

mod compaction;
mod export;
mod import;
mod manifest;
mod newest;
mod replay;
mod restore;

use std::io;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

pub(super) use export::run as export;
pub(super) use replay::Replay;
pub(super) use restore::Found;

use self::manifest::{Fence, FencingSink, Manifest};
use super::{Job, Persistence, Work, snapshot};
use crate::command::{Environment, Error};
use crate::config::{AppendFsync, Settings};
use crate::engine::snapshot::{FileSink, Sink};
use crate::engine::{Barrier, unix_millis};
use crate::log::{Base, Directory, DiskEvent, Generation, Log, Offset, Order, Recovered};
use crate::server::exec::Executor;
use crate::server::policy::{Refusal, Role};
use crate::server::process::{Section, lock};
use crate::store::{ShardId, background};

const RETRY_DELAY: Duration = Duration::from_secs(2);

/// The files that a restart found.
pub(crate) type Files = (Arc<Directory>, Recovered);

#[derive(Default)]
pub(super) struct AppendOnly {
    state: Mutex<State>,
    /// Taken while the directory is claimed, since the cores must not wait for the disk at `state`.
    claiming: Mutex<()>,
    /// A replica has synced more than it has told its upstream.
    has_synced: AtomicBool,
}

#[derive(Default)]
struct State {
    /// It stays locked once it has been used.
    directory: Option<Arc<Directory>>,
    /// The `dir` in which the dump file has rivals: a log, or a Redis append-only file.
    fenced_dir: Option<PathBuf>,
    /// The process is `headrace export-aof`.
    exports: bool,
    /// The highest that any file in the directory may belong to.
    highest: Generation,
    /// The last that was begun.
    generation: Generation,
    /// Set while the log is written to that generation.
    live: Option<Live>,
    rewrite_started: Option<Instant>,
    rewrite_scheduled: bool,
    rewrite_failed: bool,
    last_rewrite: Option<Duration>,
    rewrites: u64,
    retry_at: Option<Instant>,
    // Copies of the rules, for the log's threads.
    fsync: AppendFsync,
    is_replica: bool,
    env: Option<Environment>,
}

#[derive(Default)]
struct Live {
    /// Its newest snapshot's offset and size.
    base: Option<(Offset, u64)>,
    written: Offset,
    synced: Offset,
    /// When the last compaction failed, and how long the next must wait.
    setback: Option<(Instant, Duration)>,
}

impl State {
    fn unused_generation(&mut self) -> Generation {
        self.highest.0 += 1;
        self.highest
    }

    fn stop_persisting(&mut self, barrier: &mut Barrier) {
        barrier.sequencer().writer.log().order(Order::StopPersisting);
        self.live = None;
    }

    /// How much of the stream would survive the process, and the machine.
    fn durable(&self) -> Option<(Offset, Offset)> {
        let live = self.live.as_ref()?;
        live.base.map(|(base, _)| (live.written.max(base), live.synced.max(base)))
    }

    /// The base's size, and that with the log after it.
    fn sizes(&self) -> (u64, u64) {
        let sizes =
            |live: &Live| live.base.map(|(offset, size)| (size, size + live.written.since(offset)));
        self.live.as_ref().and_then(sizes).unwrap_or_default()
    }
}

impl Persistence {
    fn log_state(&self) -> MutexGuard<'_, State> {
        lock(&self.aof.state)
    }

    /// Has the server export its data and exit, once that is loaded.
    pub(crate) fn export_when_loaded(&self) {
        self.log_state().exports = true;
    }

    pub(super) fn exports(&self) -> bool {
        self.log_state().exports
    }

    /// Keeps other servers away from the log's files. The first call waits for the disk.
    pub(crate) fn claim_log(&self, settings: &Settings) -> io::Result<Arc<Directory>> {
        let path = settings.dir.join(&settings.log_dirname);
        let claimed = || self.log_state().directory.clone().filter(|it| it.path() == path);
        if let Some(directory) = claimed() {
            return Ok(directory);
        }
        let _claiming = lock(&self.aof.claiming);
        if let Some(directory) = claimed() {
            return Ok(directory);
        }
        let name_it =
            |error: io::Error| io::Error::new(error.kind(), format!("{}: {error}", path.display()));
        let directory = Directory::lock(&path).map_err(name_it)?;
        let newest = directory.newest_generation().map_err(name_it)?;
        let mut state = self.log_state();
        state.highest = state.highest.max(newest);
        state.fenced_dir = Some(settings.dir.clone());
        Ok(state.directory.insert(Arc::new(directory)).clone())
    }

    /// How much of the stream would survive the machine.
    pub(crate) fn synced(&self) -> Option<Offset> {
        self.log_state().durable().map(|(_, synced)| synced)
    }

    /// Whether a replica's [`Persistence::synced`] has moved since the last call. The first core is
    /// woken when it does.
    #[inline]
    pub(crate) fn take_sync_news(&self) -> bool {
        self.aof.has_synced.load(Relaxed) && self.aof.has_synced.swap(false, SeqCst)
    }

    /// For a dump file that no log goes on from. The next start must know that it is the newest.
    pub(super) fn superseding_sink(&self, exec: &Executor, file: FileSink) -> Box<dyn Sink> {
        let settings = exec.rules().env.settings.clone();
        match self.log_state().fenced_dir.as_ref() == Some(&settings.dir) {
            true => Box::new(FencingSink { file, fence: Fence::Dump, settings }),
            false => Box::new(file),
        }
    }

    /// Gives a new log its disk tier. It goes on with `files`, or else awaits a new generation.
    pub(crate) fn follow_log(&'static self, settings: &Settings, log: &Log, files: Option<Files>) {
        let mut state = self.log_state();
        state.live = None;
        if let Some((directory, recovered)) = &files {
            let size = directory.base_path(recovered.base).metadata().map_or(0, |it| it.len());
            state.generation = recovered.base.generation;
            state.live = Some(Live {
                base: Some((recovered.base.offset, size)),
                written: recovered.end,
                synced: recovered.end,
                setback: None,
            });
        }
        self.publish(&state, true);
        drop(state);
        let report = |generation, event| self.take_disk_event(generation, event);
        if let Err(error) = log.start_archive(settings.dir.clone(), files, report) {
            tracing::warn!("Cannot start the thread that writes the log to disk: {error}");
        }
    }

    fn take_disk_event(&self, generation: Generation, event: DiskEvent) {
        let mut state = self.log_state();
        let is_current = state.generation == generation;
        let syncs_always = state.fsync == AppendFsync::Always;
        let Some(live) = state.live.as_mut().filter(|_| is_current) else { return };
        let (name, took) = match event {
            DiskEvent::Written(offset, took) => {
                live.written = offset;
                ("aof-write", took)
            }
            DiskEvent::Synced(offset, took) => {
                live.synced = offset.max(live.synced);
                (if syncs_always { "aof-fsync-always" } else { "aof-fsync" }, took)
            }
            DiskEvent::Failed(error) => {
                state.live = None;
                state.retry_at = Some(Instant::now() + RETRY_DELAY);
                return self.post(Work::LogFailed(error));
            }
        };
        if let Some(env) = &state.env {
            env.note_latency(name, took, unix_millis());
        }
        self.publish(&state, matches!(event, DiskEvent::Synced(..)));
    }

    /// Releases the replies and waiters that the disk now allows.
    fn publish(&self, state: &State, has_synced: bool) {
        let conns = self.cores.conns();
        let durable = state.durable();
        let (written, synced) = durable.unwrap_or_default();
        conns.safe.set_on_disk(if state.fsync == AppendFsync::Always { synced } else { written });
        if has_synced {
            conns.acks.update(|tally| tally.own_disk = durable.map(|_| synced));
            if state.is_replica {
                self.aof.has_synced.store(true, SeqCst);
                self.cores.nudge(ShardId(0));
            }
        }
    }

    /// Makes the files agree with the settings and the stream.
    pub(crate) fn review_log(&'static self, exec: &mut Executor, barrier: &mut Barrier) {
        if exec.is_atomic() {
            // It may cut a snapshot, which must not hold half a transaction.
            return self.jobs.add_after_commit(Job(Work::ReviewLog));
        }
        let rules = exec.rules().clone();
        let mut state = self.log_state();
        state.fsync = rules.settings().appendfsync;
        state.is_replica = rules.role == Role::Replica;
        state.env = Some(rules.env.clone());
        let has_failed = rules.refusals[Refusal::LogUnwritable as usize].is_some();
        if !rules.settings().appendonly
            && (state.live.is_some() || rules.is_log_on_disk || has_failed)
        {
            state.stop_persisting(barrier);
            self.cores.conns().acks.update(|tally| tally.own_disk = None);
            set_log_on_disk(exec, barrier, false);
        }
        if state.live.is_some() {
            self.publish(&state, false);
        }
        if self.wants_base(exec, &state) {
            drop(state);
            if let Err(error) = self.start_base(exec, barrier) {
                self.base_failed(exec, barrier, &error);
            }
        }
    }

    /// Before the process ends: waits until the disk has it all. Returns whether it has.
    pub(crate) fn finish_log(&self, exec: &Executor, barrier: &mut Barrier) -> bool {
        let rules = exec.rules();
        if !rules.settings().appendonly || !rules.names_data || rules.loading {
            return true;
        }
        tracing::info!("Calling fsync() on the AOF file.");
        let (done, flushed) = std::sync::mpsc::channel();
        barrier.sequencer().writer.log().order(Order::Flush(done));
        let _ = flushed.recv();
        if self.synced() >= Some(barrier.sequencer().end()) {
            return true;
        }
        // The generation is not founded, or has failed. A snapshot alone is as good.
        // It supersedes that generation, so a shutdown that is given up must begin another.
        self.log_state().stop_persisting(barrier);
        let saved = self.claim_log(rules.settings()).map_err(Into::into).and_then(|directory| {
            let generation = self.log_state().unused_generation();
            let base = Base { generation, offset: barrier.sequencer().end() };
            snapshot::save_to(exec, barrier, base_sink(exec, &directory, base))
        });
        saved
            .inspect_err(|error| tracing::warn!("Error writing the append-only log: {error}"))
            .is_ok()
    }

    pub(crate) fn describe_log(&self, exec: &Executor, section: &mut Section) {
        let state = self.log_state();
        let settings = exec.rules().settings();
        let seconds = |duration: Option<Duration>| duration.map_or(-1, |it| it.as_secs() as i64);
        let status = |failed: bool| if failed { "err" } else { "ok" };
        let awaits_base = settings.appendonly
            && state.durable().is_none()
            && state.rewrite_started.is_none()
            && exec.rules().names_data;
        section.field("aof_enabled", u8::from(settings.appendonly));
        section.field("aof_rewrite_in_progress", u8::from(state.rewrite_started.is_some()));
        section.field("aof_rewrite_scheduled", u8::from(state.rewrite_scheduled || awaits_base));
        section.field("aof_last_rewrite_time_sec", seconds(state.last_rewrite));
        section.field(
            "aof_current_rewrite_time_sec",
            seconds(state.rewrite_started.map(|it| it.elapsed())),
        );
        section.field("aof_last_bgrewrite_status", status(state.rewrite_failed));
        section.field("aof_rewrites", state.rewrites);
        section.field(
            "aof_last_write_status",
            status(exec.rules().refusals[Refusal::LogUnwritable as usize].is_some()),
        );
        if settings.appendonly {
            let (base, current) = state.sizes();
            section.field("aof_current_size", current);
            section.field("aof_base_size", base);
            section.field(
                "aof_synced_offset",
                state.durable().map_or(-1, |(_, synced)| synced.0 as i64),
            );
        }
    }
}

pub(super) fn manifest_path(settings: &Settings) -> PathBuf {
    Manifest::path(settings)
}

fn base_sink(exec: &Executor, directory: &Directory, base: Base) -> Box<dyn Sink> {
    let file = FileSink::new(directory.base_path(base));
    Box::new(FencingSink { file, fence: Fence::Log, settings: exec.rules().env.settings.clone() })
}

/// Sets whether replies wait for the log, which is no longer failing in either case.
fn set_log_on_disk(exec: &mut Executor, barrier: &Barrier, is_on_disk: bool) {
    exec.change_rules(barrier, |rules| {
        rules.is_log_on_disk = is_on_disk;
        rules.refusals[Refusal::LogUnwritable as usize] = None;
    });
}

/// Refuses writes, and fails the replies that wait for the disk, until a new generation is founded.
pub(super) fn fail(exec: &mut Executor, barrier: &Barrier, error: &io::Error) {
    tracing::warn!("Error writing to the append-only log: {error}");
    if exec.rules().settings().appendonly {
        exec.change_rules(barrier, |rules| {
            rules.refusals[Refusal::LogUnwritable as usize] =
                Some(Error::owned(format!("MISCONF Errors writing to the AOF file: {error}")));
            rules.log_failures += 1;
            rules.is_log_on_disk = false;
        });
    }
}

/// Removing large files can take a while. What stays behind goes with a later snapshot.
fn tidy(remove: impl FnOnce() -> io::Result<()> + Send + 'static) {
    _ = background::spawn("unlink", || {
        remove().unwrap_or_else(|error| tracing::warn!("Cannot remove old log files: {error}"));
    });
}
