//! The first load: from the log, a Redis append-only file or the dump file, whichever is newest.
//!
//! Whatever cannot be loaded ends the process, so that nothing is ever saved over it.

use std::fmt::Display;
use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::aof::{self, Files, Found, Replay};
use super::{Persistence, Work, snapshot};
use crate::config::Settings;
use crate::disk;
use crate::engine::Barrier;
use crate::engine::snapshot::{Loaded, Progress, load};
use crate::log::Offset;
use crate::rdb::Version;
use crate::replication::History;
use crate::server::exec::{Executor, Services};
use crate::store::{DbIndex, background};

/// For this long after the start, commands wait for the data instead of being refused.
const GRACE: Duration = Duration::from_millis(500);

pub(super) enum Step {
    Search { config_file: Option<PathBuf> },
    EndGrace,
    FoundNothing,
    FoundDump(Box<Dump>),
    FoundLog(Box<Found>, Arc<Progress>),
    Replay(Box<Replay>),
}

pub(super) struct Dump {
    loaded: Loaded,
    started: Instant,
    _progress: Arc<Progress>,
}

/// What the first load has found.
pub(crate) struct Restored {
    /// `None` keeps the empty log that the server began with.
    pub stream: Option<StreamStart>,
    /// That of the data, whose stream the log continues.
    pub history: Option<History>,
    pub source: Source,
}

/// Where the log goes on.
pub(crate) struct StreamStart {
    pub offset: Offset,
    pub files: Option<Files>,
    /// The end of the last replayed write that set a field's expiry.
    pub field_expiry: Option<Offset>,
}

pub(crate) enum Source {
    Nothing,
    Dump { version: Version, started: Instant },
    Log,
}

impl Persistence {
    /// Begins the first load, once all cores run.
    pub(crate) fn start(&self, config_file: Option<PathBuf>) {
        self.post(Work::Start(Step::Search { config_file }));
    }

    pub(super) fn end_grace_if_due(&self, exec: &Executor) {
        if exec.rules().starting && self.cores.uptime() >= GRACE {
            self.add(exec, Work::Start(Step::EndGrace));
        }
    }

    pub(super) fn take_step(
        &'static self,
        exec: &mut Executor,
        services: &mut dyn Services,
        barrier: &mut Barrier,
        step: Step,
    ) -> Option<Restored> {
        let mut replay = match step {
            Step::Search { config_file } => {
                self.search_in_background(exec, barrier, config_file);
                return None;
            }
            Step::EndGrace => {
                exec.change_rules(barrier, |rules| rules.starting = false);
                return None;
            }
            Step::FoundNothing => {
                return Some(Restored { stream: None, history: None, source: Source::Nothing });
            }
            Step::FoundDump(dump) => return Some(self.install_dump(exec, barrier, *dump)),
            Step::FoundLog(found, progress) => Replay::begin(self, exec, barrier, *found, progress),
            Step::Replay(replay) => replay,
        };
        if replay.run_slice(exec, services, barrier) {
            return Some(replay.finish(exec, barrier));
        }
        self.add(exec, Work::Start(Step::Replay(replay)));
        None
    }

    fn search_in_background(
        &'static self,
        exec: &Executor,
        barrier: &mut Barrier,
        config_file: Option<PathBuf>,
    ) {
        let settings = exec.rules().env.settings.clone();
        self.follow_log(&settings, barrier.sequencer().writer.log(), None);
        let progress = Arc::default();
        self.begin_loading(&progress, None);
        let loader = background::spawn("load", move || {
            let claimed = settings.appendonly.then(|| {
                self.claim_log(&settings).unwrap_or_else(|error| refuse_start(&settings.dir, error))
            });
            remove_leftovers(&settings, config_file.as_deref());
            let step = match self.find_log(claimed, &settings, &progress) {
                Some(found) => Step::FoundLog(Box::new(found), progress),
                None => self.read_dump(&settings),
            };
            self.post(Work::Start(step));
        });
        if let Err(error) = loader {
            refuse_start(&exec.rules().settings().dir, error);
        }
    }

    fn read_dump(&self, settings: &Settings) -> Step {
        let path = snapshot::dump_path(settings);
        let source = match File::open(&path) {
            Ok(source) => source,
            Err(error) if error.kind() == ErrorKind::NotFound => return Step::FoundNothing,
            Err(error) => refuse_start(&path, error),
        };
        let started = Instant::now();
        let progress = Arc::default();
        self.begin_loading(&progress, source.metadata().ok().map(|metadata| metadata.len()));
        let loaded = load(source, settings, self.cores.core_count(), &progress)
            .unwrap_or_else(|error| refuse_start(&path, error));
        Step::FoundDump(Box::new(Dump { loaded, started, _progress: progress }))
    }

    fn install_dump(&self, exec: &mut Executor, barrier: &mut Barrier, mut dump: Dump) -> Restored {
        if let Err(error) = self.install(exec, barrier, &mut dump.loaded) {
            refuse_start(&snapshot::dump_path(exec.rules().settings()), error);
        }
        let source = Source::Dump { version: dump.loaded.version, started: dump.started };
        let Some(provenance) = snapshot::provenance_of(&dump.loaded, exec.rules().settings())
        else {
            return Restored { stream: None, history: None, source };
        };
        barrier.sequencer().db = Some(DbIndex(provenance.db as u32));
        let stream = StreamStart { offset: provenance.offset, files: None, field_expiry: None };
        Restored { stream: Some(stream), history: Some(provenance.history), source }
    }

    /// Lets commands run. The node then takes its role.
    pub(crate) fn end_loading(&self, exec: &mut Executor, barrier: &Barrier) {
        self.note_file_is_current(barrier);
        exec.change_rules(barrier, |rules| {
            rules.loading = false;
            rules.starting = false;
        });
    }

    /// What is left to do once the node has its role. For `headrace export-aof` it does not return.
    pub(crate) fn finish_start(&self, exec: &mut Executor, barrier: &mut Barrier, source: Source) {
        match source {
            Source::Nothing => {}
            Source::Dump { version, started } => {
                let (loaded, expired) = self.drop_expired(exec, barrier);
                tracing::info!(
                    "Done loading RDB format {}, keys loaded: {loaded}, keys expired: {expired}.",
                    version.number(),
                );
                tracing::info!(
                    "DB loaded from disk: {:.3} seconds",
                    started.elapsed().as_secs_f64()
                );
            }
            Source::Log if exec.rules().settings().appendonly => {}
            Source::Log => self.save_soon(exec),
        }
        if self.exports() {
            aof::export(exec, barrier);
        }
    }
}

/// Removes the temporary files of servers that crashed.
fn remove_leftovers(settings: &Settings, config_file: Option<&Path>) {
    disk::remove_leftovers(&settings.dir);
    let manifest = aof::manifest_path(settings);
    for path in [config_file, settings.aclfile.as_deref(), Some(&manifest)].into_iter().flatten() {
        disk::remove_unfinished_replacements(path);
    }
}

pub(super) fn refuse_start(path: &Path, error: impl Display) -> ! {
    tracing::error!("Cannot load {}: {error}. The file is left as it is. Exiting.", path.display());
    std::process::exit(1)
}
