//! Finding the data at the start, and loading the append-only log: its snapshot, and then the stream after it.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::import;
use super::manifest::{self, Fence, Manifest};
use super::newest::{Source, Survey};
use crate::command::Caller;
use crate::config::Settings;
use crate::engine::Hold;
use crate::engine::snapshot::{Loaded, Progress, load};
use crate::log::{self, Base, Directory, Generation, Offset, Recovered};
use crate::net::{Address, SocketId};
use crate::replication::{History, Provenance};
use crate::server::client::{Client, Peer};
use crate::server::inline::Stop;
use crate::server::shared::{Shared, lock};
use crate::server::snapshot::{self, refuse_start};
use crate::server::upstream::UpstreamEvent;
use crate::server::{Core, replication};
use crate::store::{DbIndex, ShardId, background};

/// Between slices of the replay, clients are told that the server is loading.
const SLICE: Duration = Duration::from_millis(20);

/// Commands to replay.
pub(super) struct Part {
    pub path: PathBuf,
    /// What errors call the place of its first byte.
    pub start: u64,
    pub pieces: Box<dyn Iterator<Item = io::Result<Vec<u8>>> + Send>,
}

/// What there is on disk.
#[derive(Default)]
pub(super) struct Found {
    pub snapshot: Option<Loaded>,
    pub parts: Vec<Part>,
    /// `None` for a Redis file, whose data has no history.
    own: Option<(Arc<Directory>, Recovered)>,
}

impl Found {
    pub fn foreign(snapshot: Option<Loaded>, parts: Vec<Part>) -> Self {
        Self { snapshot, parts, own: None }
    }

    /// The log's history at its end.
    fn history(&self) -> Option<History> {
        let ((_, recovered), base) = (self.own.as_ref()?, self.snapshot.as_ref()?);
        match &recovered.history {
            Some(text) => History::parse(text),
            None => Some(Provenance::from_aux(|name| base.aux(name).map(str::as_bytes))?.history),
        }
    }

    fn end(&self) -> Offset {
        self.own.as_ref().map_or(Offset(0), |(_, recovered)| recovered.end)
    }
}

/// Loads whichever is newest of the log, a Redis append-only file and the dump file. Whatever cannot
/// be loaded ends the process, and is left as it is.
pub fn restore(core: &mut Core) {
    let (shared, settings) = (core.shared, core.rules.env.settings.clone());
    let claimed = settings.appendonly.then(|| {
        shared.journal.claim(&settings).unwrap_or_else(|error| refuse_start(&settings.dir, error))
    });
    let progress = Arc::default();
    snapshot::begin_loading(core, &progress, None);
    let loader = background::spawn("load", move || {
        snapshot::remove_leftovers(&settings, shared.config_file.as_deref());
        crate::disk::remove_unfinished_replacements(&Manifest::path(&settings));
        match find(shared, claimed, &settings, &progress) {
            Some(found) => shared.run_on(ShardId(0), |core| {
                core.exclusively(|core, hold| begin(core, hold, found, progress))
            }),
            None => {
                drop(progress);
                shared.run_on(ShardId(0), snapshot::load_at_start)
            }
        }
    });
    loader.map(drop).unwrap_or_else(|error| refuse_start(&core.rules.settings().dir, error));
}

/// `None` if the data is in the dump file, or nowhere.
fn find(
    shared: &Shared,
    mut directory: Option<Arc<Directory>>,
    settings: &Settings,
    progress: &Progress,
) -> Option<Found> {
    let (path, exports) = (settings.dir.join(&settings.log_dirname), shared.journal.exports());
    if directory.is_none() && path.is_dir() {
        let locked = match exports {
            true => shared.journal.claim(settings),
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
    lock(&shared.journal.0).fenced_dir = Some(settings.dir.clone());
    let (directory, base) = match survey.choose(settings.appendonly || exports) {
        Source::Dump => return None,
        Source::Redis(paths) => {
            return Some(import::open(paths, settings, shared.core_count(), progress));
        }
        Source::Log(base) => (directory?, base),
    };
    let found = open(directory, base, settings, shared.core_count(), progress);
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

struct Replay {
    found: Found,
    /// It applies the commands as it would an upstream's.
    client: Box<Client>,
    /// The scratch log's end when the first of the parts began.
    part_began: Offset,
    history: Option<History>,
    started: Instant,
    _progress: Arc<Progress>,
}

fn begin(core: &mut Core, hold: &mut Hold, mut found: Found, progress: Arc<Progress>) {
    let start = found.own.as_ref().map_or(Offset(0), |(_, recovered)| recovered.base.offset);
    let mut provenance = None;
    if let Some(mut loaded) = found.snapshot.take() {
        snapshot::install(core, hold, &mut loaded)
            .unwrap_or_else(|error| refuse_start(&core.rules.settings().dir, error));
        provenance = snapshot::provenance_of(core, &loaded).filter(|_| found.own.is_some());
        core.shared.replication.recall_novelties(&loaded, start);
    }
    let id = core.shared.new_client_id_on(core.id);
    let mut client = Client::new(
        id,
        SocketId::NONE,
        Address::Unix(core.rules.settings().dir.as_path().into()),
        core.now,
    );
    (client.peer, client.caller) =
        (Peer::Upstream, Caller { id, replays: true, ..Caller::default() });
    client.db = DbIndex(provenance.as_ref().map_or(0, |it: &Provenance| it.db as u32));
    core.change_rules(hold, |rules| rules.upstream = Some(id));
    // What is replayed is on disk already, so it is relayed to a log that keeps nothing.
    hold.sequencer().writer = log::create(start, log::Limits::default());
    let history = provenance.map(|it| it.history);
    Replay {
        found,
        client,
        part_began: start,
        history,
        started: Instant::now(),
        _progress: progress,
    }
    .run(core, hold);
}

impl Replay {
    fn run(mut self, core: &mut Core, hold: &mut Hold) {
        let deadline = Instant::now() + SLICE;
        while let Some(part) = self.found.parts.first_mut() {
            if Instant::now() > deadline {
                return core.exclusively(|core, hold| self.run(core, hold));
            }
            let piece = part
                .pieces
                .next()
                .transpose()
                .unwrap_or_else(|error| refuse_start(&part.path, error));
            self.client.input.extend(piece.as_deref().unwrap_or_default());
            while core.apply_upstream(&mut self.client, hold) != Stop::Exhausted {}
            let position =
                part.start + (hold.sequencer().end() - self.part_began) + self.client.skim.skipped;
            for event in core.upstream_events.drain(..) {
                if let UpstreamEvent::Halted { reason, .. } = event {
                    refuse_start(&part.path, format!("at offset {position}: {reason}"));
                }
            }
            if piece.is_none() {
                self.end_part(core, position);
                self.part_began = hold.sequencer().end();
            }
        }
        self.finish(core, hold);
    }

    fn end_part(&mut self, core: &Core, position: u64) {
        let (part, left) = (self.found.parts.remove(0), self.client.input.unread().len());
        if left > 0 && (!self.found.parts.is_empty() || !core.rules.settings().aof_load_truncated) {
            refuse_start(
                &part.path,
                format!("at offset {position}: it ends within a command or a transaction"),
            );
        }
        if left > 0 {
            tracing::warn!(
                "Ignoring a torn tail of {left} bytes at offset {position} of {}",
                part.path.display()
            );
        }
        self.client.skim = Default::default();
        if !self.found.parts.is_empty() {
            self.client.db = DbIndex::default();
        }
    }

    fn finish(self, core: &mut Core, hold: &mut Hold) {
        tracing::info!(
            "DB loaded from append only file: {:.3} seconds",
            self.started.elapsed().as_secs_f64()
        );
        core.change_rules(hold, |rules| rules.upstream = None);
        let keeps_log = core.rules.settings().appendonly;
        if keeps_log && let Some((directory, Recovered { base, .. })) = &self.found.own {
            // A crash may have come between a snapshot and the removal of what it superseded.
            let (directory, base) = (directory.clone(), *base);
            super::tidy(move || directory.remove_before(base));
        }
        // Without a history the stream begins anew, and so must a generation.
        let own = self.found.own.filter(|_| self.history.is_some());
        let recorded =
            own.as_ref().and_then(|(_, recovered)| History::parse(recovered.history.as_ref()?));
        let (end, field_expiry) = (
            own.as_ref().map_or(Offset(0), |(_, it)| it.end),
            hold.sequencer().marks.field_expiry.get(),
        );
        let continues = own.is_some();
        replication::restart_log(core, hold, end, own.filter(|_| keeps_log));
        if continues {
            hold.sequencer().db = Some(self.client.db);
            hold.sequencer().marks.field_expiry.set(field_expiry);
        }
        snapshot::finish_start(core, hold, recorded.or(self.history));
        if !keeps_log {
            snapshot::save_soon(core);
        }
    }
}
