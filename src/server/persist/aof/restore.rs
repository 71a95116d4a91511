//! Finding the append-only log, or a Redis append-only file, and opening it at the start.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::manifest::{self, Fence};
use super::newest::{Source, Survey};
use super::{Files, import};
use crate::config::Settings;
use crate::engine::snapshot::{Loaded, Progress, load};
use crate::log::{self, Base, Directory, Generation, Offset};
use crate::replication::{History, Provenance};
use crate::server::persist::Persistence;
use crate::server::persist::start::refuse_start;

/// Commands to replay.
pub(super) struct Part {
    pub path: PathBuf,
    /// What errors call the place of its first byte.
    pub start: u64,
    pub pieces: Box<dyn Iterator<Item = io::Result<Vec<u8>>> + Send>,
}

/// What there is on disk.
#[derive(Default)]
pub(crate) struct Found {
    pub(super) snapshot: Option<Loaded>,
    pub(super) parts: Vec<Part>,
    /// `None` for a Redis file, whose data has no history.
    pub(super) own: Option<Files>,
}

impl Found {
    pub(super) fn foreign(snapshot: Option<Loaded>, parts: Vec<Part>) -> Self {
        Self { snapshot, parts, own: None }
    }

    /// The log's history at its end.
    fn history(&self) -> Option<History> {
        let (_, recovered) = self.own.as_ref()?;
        let base = self.snapshot.as_ref()?;
        match &recovered.history {
            Some(text) => History::parse(text),
            None => Some(Provenance::from_aux(|name| base.aux(name).map(str::as_bytes))?.history),
        }
    }

    fn end(&self) -> Offset {
        self.own.as_ref().map_or(Offset(0), |(_, recovered)| recovered.end)
    }
}

impl Persistence {
    /// `None` if the data is in the dump file, or nowhere.
    pub(in crate::server::persist) fn find_log(
        &self,
        mut directory: Option<Arc<Directory>>,
        settings: &Settings,
        progress: &Progress,
    ) -> Option<Found> {
        let path = settings.dir.join(&settings.log_dirname);
        let exports = self.exports();
        if directory.is_none() && path.is_dir() {
            let locked = match exports {
                true => self.claim_log(settings),
                // A server that keeps no log lets go of it once it has loaded.
                false => Directory::lock(&path).map(Arc::new),
            };
            match locked {
                Ok(locked) => directory = Some(locked),
                Err(error) if exports => refuse_start(&settings.dir, error),
                Err(error) => {
                    tracing::warn!("Ignoring {}: {error}", path.display());
                    return None;
                }
            }
        }
        let survey = Survey::take(settings, directory.as_deref())?;
        self.log_state().fenced_dir = Some(settings.dir.clone());
        let (directory, base) = match survey.choose(settings.appendonly || exports) {
            Source::Dump => return None,
            Source::Redis(paths) => {
                return Some(import::open(paths, settings, self.cores.core_count(), progress));
            }
            Source::Log(base) => (directory?, base),
        };
        let found = open(directory, base, settings, self.cores.core_count(), progress);
        if survey.dump_supersedes(found.history().as_ref(), found.end()) {
            tracing::warn!("Loading the dump file, which is newer than {}", path.display());
            return None;
        }
        if settings.appendonly {
            manifest::put_fence(settings, Fence::Log);
        } else {
            tracing::warn!("Loading {}, since no dump file is newer", path.display());
        }
        Some(found)
    }
}

fn open(
    directory: Arc<Directory>,
    base: Base,
    settings: &Settings,
    shards: usize,
    progress: &Progress,
) -> Found {
    let path = directory.base_path(base);
    let file = File::open(&path).unwrap_or_else(|error| refuse_start(&path, error));
    let loaded =
        load(file, settings, shards, progress).unwrap_or_else(|error| refuse_start(&path, error));
    let provenance = Provenance::from_aux(|name| loaded.aux(name).map(str::as_bytes));
    if let Some(offset) = provenance.as_ref().map(|it| it.offset).filter(|it| *it != base.offset) {
        refuse_start(&path, format!("it was cut at offset {offset}, which its name contradicts"));
    }
    let recovered = log::recover(&directory, base, settings.aof_load_truncated)
        .unwrap_or_else(|error| refuse_start(directory.path(), error));
    match provenance {
        _ if recovered.end == base.offset => {}
        None => refuse_start(&path, "it does not say where it lies in the log that follows it"),
        Some(Provenance { db, .. }) if db >= settings.databases => refuse_start(
            &path,
            format!("the log goes on in database {db}, which is beyond the 'databases' setting"),
        ),
        Some(_) => {}
    }
    if recovered.history.as_ref().is_some_and(|text| History::parse(text).is_none()) {
        refuse_start(directory.path(), "its last history record cannot be read");
    }
    if let Err(error) = directory.remove_abandoned(Generation(u64::MAX)) {
        tracing::warn!("Cannot remove old log files: {error}");
    }
    let part = Part {
        path: directory.path().into(),
        start: base.offset.0,
        pieces: Box::new(recovered.replay()),
    };
    Found { snapshot: Some(loaded), parts: vec![part], own: Some((directory, recovered)) }
}
