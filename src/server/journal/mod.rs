//! `appendonly yes`: the log's files and a snapshot to replay them from.
//!
//! A *generation* is one unbroken stream on disk. It is *founded* by its first snapshot; until then
//! the previous generation is what a restart finds. Compaction is only a newer snapshot. When the
//! stream is replaced or the disk fails, a new generation begins.

mod export;
mod import;
mod manifest;
mod newest;
mod restore;

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

pub use restore::restore;

use self::manifest::{Fence, FencingSink};
use super::client::Client;
use super::commands::info::Section;
use super::commands::{Run, ServerCommand};
use super::rules::{Refusal, Role};
use super::shared::{Shared, lock};
use super::snapshot::{self, Purpose, Request};
use super::{Core, replication};
use crate::command::{Environment, Error, Flags as F, Result, Spec};
use crate::config::{AppendFsync, Settings};
use crate::engine::snapshot::{FileSink, Saved, Sink};
use crate::engine::{Hold, unix_millis};
use crate::log::{Base, Directory, DiskEvent, Generation, Log, Offset, Order, Recovered};
use crate::replication::Provenance;
use crate::store::{ShardId, background};

const RETRY_DELAY: Duration = Duration::from_secs(2);
/// A compaction that does not fit fills the disk each time that it is tried.
const LONGEST_COMPACTION_DELAY: Duration = Duration::from_secs(64);

pub const COMMANDS: &[ServerCommand] = &[(
    Spec::server("bgrewriteaof", 1).flags(&[F::ADMIN, F::NOSCRIPT, F::NO_ASYNC_LOADING]).doc(
        "1.0.0",
        "",
        "Compacts the append-only log in the background.",
    ),
    Run::Full(bgrewriteaof),
)];

/// The files that a restart found.
pub type Files = (Arc<Directory>, Recovered);

#[derive(Default)]
pub struct Journal(Mutex<State>);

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

impl Journal {
    /// Has the server export its data and exit, once that is loaded.
    pub fn export_when_loaded(&self) {
        lock(&self.0).exports = true;
    }

    fn exports(&self) -> bool {
        lock(&self.0).exports
    }

    /// Keeps other servers away from the files.
    pub fn claim(&self, settings: &Settings) -> io::Result<Arc<Directory>> {
        // The cores take the state's lock, so it is not held while the disk works.
        static TURN: Mutex<()> = Mutex::new(());
        let path = settings.dir.join(&settings.log_dirname);
        let claimed = || lock(&self.0).directory.clone().filter(|it| it.path() == path);
        if let Some(directory) = claimed() {
            return Ok(directory);
        }
        let _turn = lock(&TURN);
        if let Some(directory) = claimed() {
            return Ok(directory);
        }
        let name_it =
            |error: io::Error| io::Error::new(error.kind(), format!("{}: {error}", path.display()));
        let directory = Directory::lock(&path).map_err(name_it)?;
        let newest = directory.newest_generation().map_err(name_it)?;
        let mut state = lock(&self.0);
        state.highest = state.highest.max(newest);
        state.fenced_dir = Some(settings.dir.clone());
        Ok(state.directory.insert(Arc::new(directory)).clone())
    }

    /// How much of the stream would survive the machine.
    pub fn synced(&self) -> Option<Offset> {
        lock(&self.0).durable().map(|(_, synced)| synced)
    }
}

impl State {
    fn unused_generation(&mut self) -> Generation {
        self.highest.0 += 1;
        self.highest
    }

    /// How much of the stream would survive the process, and the machine.
    fn durable(&self) -> Option<(Offset, Offset)> {
        let live = self.live.as_ref()?;
        live.base.map(|(base, _)| (live.written.max(base), live.synced.max(base)))
    }

    /// Releases the replies and waiters that the disk now allows.
    fn publish(&self, shared: &'static Shared, has_synced: bool) {
        let durable = self.durable();
        let (written, synced) = durable.unwrap_or_default();
        shared.declare_safe(
            &shared.safe.on_disk,
            if self.fsync == AppendFsync::Always { synced } else { written },
        );
        if has_synced {
            shared.declare_synced(durable.map(|_| synced), self.is_replica);
        }
    }

    /// The base's size, and that with the log after it.
    fn sizes(&self) -> (u64, u64) {
        let sizes =
            |live: &Live| live.base.map(|(offset, size)| (size, size + live.written.since(offset)));
        self.live.as_ref().and_then(sizes).unwrap_or_default()
    }
}

fn state(core: &Core) -> MutexGuard<'static, State> {
    lock(&core.shared.journal.0)
}

/// Under the full hold in which the server would begin to serve.
pub fn data_loaded(core: &mut Core, hold: &mut Hold) {
    if core.shared.journal.exports() {
        export::run(core, hold);
    }
}

/// For a dump file that no log goes on from. The next start must know that it is the newest.
pub fn superseding_sink(core: &Core, file: FileSink) -> Box<dyn Sink> {
    let settings = core.rules.env.settings.clone();
    match state(core).fenced_dir.as_ref() == Some(&settings.dir) {
        true => Box::new(FencingSink { file, fence: Fence::Dump, settings }),
        false => Box::new(file),
    }
}

fn base_sink(core: &Core, directory: &Directory, base: Base) -> Box<dyn Sink> {
    let file = FileSink::new(directory.base_path(base));
    Box::new(FencingSink { file, fence: Fence::Log, settings: core.rules.env.settings.clone() })
}

/// Gives a new log its disk tier. It goes on with `files`, or else awaits a new generation.
pub fn follow(core: &Core, log: &Log, files: Option<Files>) {
    let (shared, mut state) = (core.shared, state(core));
    state.live = files.as_ref().map(|(directory, recovered)| {
        let size = directory.base_path(recovered.base).metadata().map_or(0, |it| it.len());
        Live {
            base: Some((recovered.base.offset, size)),
            written: recovered.end,
            synced: recovered.end,
            setback: None,
        }
    });
    if let Some((_, recovered)) = &files {
        state.generation = recovered.base.generation;
    }
    state.publish(shared, true);
    drop(state);
    let report = move |generation, event| take_event(shared, generation, event);
    if let Err(error) = log.start_archive(core.rules.settings().dir.clone(), files, report) {
        tracing::warn!("Cannot start the thread that writes the log to disk: {error}");
    }
}

fn take_event(shared: &'static Shared, generation: Generation, event: DiskEvent) {
    let mut state = lock(&shared.journal.0);
    let is_current = state.generation == generation;
    let Some(live) = state.live.as_mut().filter(|_| is_current) else { return };
    let (name, took) = match event {
        DiskEvent::Written(offset, took) => {
            live.written = offset;
            ("aof-write", took)
        }
        DiskEvent::Synced(offset, took) => {
            live.synced = offset.max(live.synced);
            (
                if state.fsync == AppendFsync::Always { "aof-fsync-always" } else { "aof-fsync" },
                took,
            )
        }
        DiskEvent::Failed(error) => {
            (state.live, state.retry_at) = (None, Some(Instant::now() + RETRY_DELAY));
            return shared.run_on(ShardId(0), move |core| {
                core.exclusively(move |core, hold| fail(core, hold, &error))
            });
        }
    };
    state.env.iter().for_each(|env| env.note_latency(name, took, unix_millis()));
    state.publish(shared, matches!(event, DiskEvent::Synced(..)));
}

/// Refuses writes, and fails the replies that wait for the disk, until a new generation is founded.
fn fail(core: &mut Core, hold: &Hold, error: &dyn std::fmt::Display) {
    tracing::warn!("Error writing to the append-only log: {error}");
    if core.rules.settings().appendonly {
        core.change_rules(hold, |rules| {
            rules.refusals[Refusal::LogUnwritable as usize] =
                Some(Error::owned(format!("MISCONF Errors writing to the AOF file: {error}")));
            rules.log_failures += 1;
            rules.journaled = false;
        });
    }
}

fn wants_snapshot(core: &Core, state: &State) -> bool {
    let (settings, (base, size)) = (core.rules.settings(), state.sizes());
    let growth = settings.auto_aof_rewrite_percentage;
    let has_grown = growth > 0
        && size > settings.auto_aof_rewrite_min_size
        && u128::from(size - base) * 100 >= u128::from(base) * u128::from(growth)
        && state.live.iter().flat_map(|it| it.setback).all(|(at, delay)| at.elapsed() >= delay);
    let is_unfounded = settings.appendonly && state.durable().is_none() && core.rules.names_data;
    (state.rewrite_scheduled
        || has_grown
        || is_unfounded && state.retry_at.is_none_or(|time| time <= Instant::now()))
        && state.rewrite_started.is_none()
        && !core.rules.loading
        && !core.shared.snapshots.is_busy()
}

/// On the first core, ten times a second.
pub fn tick(core: &mut Core) {
    if wants_snapshot(core, &state(core)) {
        core.exclusively(review);
    }
}

/// Makes the files agree with the settings and the stream.
pub fn review(core: &mut Core, hold: &mut Hold) {
    let (mut state, settings) = (state(core), core.rules.env.settings.clone());
    (state.fsync, state.is_replica) = (settings.appendfsync, core.rules.role == Role::Replica);
    state.env = Some(core.rules.env.clone());
    let has_failed = core.rules.refusals[Refusal::LogUnwritable as usize].is_some();
    if !settings.appendonly && (state.live.is_some() || core.rules.journaled || has_failed) {
        hold.sequencer().writer.log().order(Order::StopPersisting);
        state.live = None;
        core.shared.declare_synced(None, false);
        core.change_rules(hold, |rules| {
            (rules.journaled, rules.refusals[Refusal::LogUnwritable as usize]) = (false, None)
        });
    }
    if state.live.is_some() {
        state.publish(core.shared, false);
    }
    if wants_snapshot(core, &state) {
        drop(state);
        start_snapshot(core, hold, &settings)
            .unwrap_or_else(|error| snapshot_failed(core, hold, &error));
    }
}

fn start_snapshot(core: &mut Core, hold: &mut Hold, settings: &Settings) -> io::Result<()> {
    state(core).rewrite_scheduled = false;
    let (directory, provenance) =
        (core.shared.journal.claim(settings)?, replication::provenance(core, hold));
    let mut state = state(core);
    if state.live.is_none() {
        state.generation = state.unused_generation();
        let (current, directory) = (state.generation, directory.clone());
        if settings.appendonly && provenance.is_some() {
            hold.sequencer()
                .writer
                .log()
                .order(Order::Persist(directory.clone(), state.generation));
            state.live = Some(Live::default());
        }
        tidy(move || directory.remove_abandoned(current));
    }
    let base = Base { generation: state.generation, offset: hold.sequencer().end() };
    (state.rewrite_started, state.rewrites) = (Some(Instant::now()), state.rewrites + 1);
    drop(state);
    let aux = provenance.iter().flat_map(Provenance::aux_fields);
    let request = Request {
        purpose: Purpose::Log,
        sink: base_sink(core, &directory, base),
        dialect: Some(settings.rdb_field_expiry_format),
        aux: aux.chain([core.shared.replication.novelties_field()]).collect(),
    };
    let done = move |core: &mut Core, result: io::Result<Saved>| {
        core.exclusively(move |core, hold| match result {
            Ok(saved) => snapshot_saved(core, hold, directory, base, saved),
            Err(error) => snapshot_failed(core, hold, &error),
        });
    };
    snapshot::start(core, hold, request, done).map_err(io::Error::other)?;
    tracing::info!("Background append only file rewriting started");
    Ok(())
}

fn snapshot_saved(
    core: &mut Core,
    hold: &mut Hold,
    directory: Arc<Directory>,
    base: Base,
    saved: Saved,
) {
    tracing::info!("Background AOF rewrite finished successfully");
    let mut state = state(core);
    (state.last_rewrite, state.rewrite_failed) =
        (state.rewrite_started.take().map(|it| it.elapsed()), false);
    tidy(move || directory.remove_before(base));
    let is_current = state.generation == base.generation;
    let Some(live) = state.live.as_mut().filter(|_| is_current) else { return };
    (live.base, live.setback) = (Some((base.offset, saved.bytes)), None);
    hold.sequencer().writer.log().order(Order::Rebase(base.generation, base.offset));
    state.publish(core.shared, true);
    if !core.rules.journaled {
        core.change_rules(hold, |rules| {
            (rules.journaled, rules.refusals[Refusal::LogUnwritable as usize]) = (true, None)
        });
    }
}

/// Removing large files can take a while. What stays behind goes with a later snapshot.
fn tidy(remove: impl FnOnce() -> io::Result<()> + Send + 'static) {
    _ = background::spawn("unlink", || {
        remove().unwrap_or_else(|error| tracing::warn!("Cannot remove old log files: {error}"));
    });
}

fn snapshot_failed(core: &mut Core, hold: &mut Hold, error: &io::Error) {
    let mut state = state(core);
    (state.rewrite_started, state.rewrite_failed) = (None, true);
    if let Some(live) = state.live.as_mut().filter(|live| live.base.is_some()) {
        let delay = live.setback.map_or(RETRY_DELAY, |(_, delay)| delay * 2);
        live.setback = Some((Instant::now(), delay.min(LONGEST_COMPACTION_DELAY)));
        tracing::warn!("Background AOF rewrite failed: {error}");
    } else {
        state.retry_at = Some(Instant::now() + RETRY_DELAY);
        hold.sequencer().writer.log().order(Order::StopPersisting);
        state.live = None;
        drop(state);
        fail(core, hold, error);
    }
}

/// Before the process ends: waits until the disk has it all. Returns whether it has.
pub fn finish(core: &mut Core, hold: &mut Hold) -> bool {
    if !core.rules.settings().appendonly || !core.rules.names_data || core.rules.loading {
        return true;
    }
    tracing::info!("Calling fsync() on the AOF file.");
    let (done, flushed) = std::sync::mpsc::channel();
    hold.sequencer().writer.log().order(Order::Flush(done));
    let _ = flushed.recv();
    if core.shared.journal.synced() >= Some(hold.sequencer().end()) {
        return true;
    }
    // The generation is not founded, or has failed. A snapshot alone is as good.
    // It supersedes that generation, so a shutdown that is given up must begin another.
    hold.sequencer().writer.log().order(Order::StopPersisting);
    state(core).live = None;
    let settings = core.rules.env.settings.clone();
    let saved = core.shared.journal.claim(&settings).map_err(Into::into).and_then(|directory| {
        let generation = state(core).unused_generation();
        let base = Base { generation, offset: hold.sequencer().end() };
        snapshot::save_to(core, hold, base_sink(core, &directory, base))
    });
    saved.inspect_err(|error| tracing::warn!("Error writing the append-only log: {error}")).is_ok()
}

fn bgrewriteaof(core: &mut Core, client: &mut Client, _: &mut Hold, _: &[&[u8]]) -> Result<()> {
    let mut state = state(core);
    if state.rewrite_started.is_some() {
        return Err(Error::new("ERR Background append only file rewriting already in progress"));
    }
    state.rewrite_scheduled = true;
    let when =
        if core.in_atomic || core.shared.snapshots.is_busy() { "scheduled" } else { "started" };
    client.reply.simple(format!("Background append only file rewriting {when}"));
    core.afterwards(review);
    Ok(())
}

pub fn info(core: &mut Core, _: &mut Hold, section: &mut Section) {
    let (state, settings) = (state(core), core.rules.settings());
    let seconds = |duration: Option<Duration>| duration.map_or(-1, |it| it.as_secs() as i64);
    let status = |failed: bool| if failed { "err" } else { "ok" };
    let awaits_base = settings.appendonly
        && state.durable().is_none()
        && state.rewrite_started.is_none()
        && core.rules.names_data;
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
        status(core.rules.refusals[Refusal::LogUnwritable as usize].is_some()),
    );
    if settings.appendonly {
        let (base, current) = state.sizes();
        section.field("aof_current_size", current);
        section.field("aof_base_size", base);
        section
            .field("aof_synced_offset", state.durable().map_or(-1, |(_, synced)| synced.0 as i64));
    }
}
