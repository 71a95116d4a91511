//! Which of the log, the dump file and a Redis append-only file has the newest data.
//!
//! A fence and the snapshots' places in the stream are evidence. File times alone are only a
//! suspicion, since a copy changes them: they can refuse a start, but choose no unconfigured file.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::manifest::{Fence, Manifest};
use crate::config::Settings;
use crate::log::{Base, Directory, Offset};
use crate::rdb::{Framer, Item, Reader, Version};
use crate::replication::{History, Position, Provenance};
use crate::server::persist::start::refuse_start;

/// The auxiliary fields lie within so many bytes, the longest history included.
const HEADER: u64 = 128 << 10;
/// A snapshot whose file was written this long after its cut is a copy.
const LONGEST_SAVE: Duration = Duration::from_secs(3600);

pub(crate) enum Source {
    /// Unless [`Survey::dump_supersedes`] it, which shows once it has been read.
    Log(Base),
    Dump,
    Redis(Vec<PathBuf>),
}

/// What a directory holds.
pub(super) struct Survey<'a> {
    settings: &'a Settings,
    fence: Option<Fence>,
    log: Option<LogFiles>,
    dump: Option<Snapshot>,
    redis: Option<RedisFiles>,
}

struct LogFiles {
    base: Base,
    /// `None` if it is damaged, which loading it will report.
    snapshot: Option<Snapshot>,
    written: SystemTime,
}

struct RedisFiles {
    /// What an operator would move to be rid of them.
    place: PathBuf,
    parts: Vec<PathBuf>,
    written: SystemTime,
}

/// What an RDB file says of itself.
struct Snapshot {
    written: SystemTime,
    /// To the second.
    cut: SystemTime,
    is_ours: bool,
    provenance: Option<Provenance>,
}

impl Snapshot {
    fn read(path: &Path) -> Option<Self> {
        let written = fs::metadata(path).ok().filter(|it| it.is_file())?.modified().ok()?;
        let mut header = Vec::new();
        File::open(path).ok()?.take(HEADER).read_to_end(&mut header).ok()?;
        let mut reader = Reader::new(&header, 0);
        let framer = Framer::new(Version::read_magic(&mut reader).ok()?);
        let mut fields = Vec::new();
        while let Ok(Some(Item::Aux { name, value })) = framer.next(&mut reader) {
            fields.push((name, value));
        }
        let field = |name: &str| Some(&fields.iter().find(|it| it.0 == name.as_bytes())?.1[..]);
        let cut = field("ctime")
            .and_then(|text| str::from_utf8(text).ok()?.parse().ok())
            .and_then(|seconds| UNIX_EPOCH.checked_add(Duration::from_secs(seconds)));
        Some(Self {
            written,
            cut: cut.unwrap_or(UNIX_EPOCH),
            is_ours: field("headrace-ver").is_some(),
            provenance: Provenance::from_aux(field),
        })
    }

    fn is_copy(&self) -> bool {
        self.written.duration_since(self.cut).is_ok_and(|gap| gap > LONGEST_SAVE)
    }
}

/// When any of these files last got data.
fn last_written(paths: &[PathBuf]) -> SystemTime {
    let files = paths.iter().filter_map(|path| path.metadata().ok()).filter(|it| it.len() > 0);
    files.filter_map(|it| it.modified().ok()).max().unwrap_or(UNIX_EPOCH)
}

impl<'a> Survey<'a> {
    /// `None` if there can only be a dump file.
    pub(super) fn take(settings: &'a Settings, directory: Option<&Directory>) -> Option<Self> {
        let log = directory.and_then(|directory| {
            let base = directory.newest_base();
            let base = base.unwrap_or_else(|error| refuse_start(directory.path(), error))?;
            let paths = directory.paths_of(base);
            let paths = paths.unwrap_or_else(|error| refuse_start(directory.path(), error));
            let snapshot = Snapshot::read(&directory.base_path(base));
            Some(LogFiles { base, snapshot, written: last_written(&paths) })
        });
        let path = Manifest::path(settings);
        let manifest = Manifest::read(settings).unwrap_or_else(|error| refuse_start(&path, error));
        let parts = manifest.parts(settings).unwrap_or_else(|error| refuse_start(&path, error));
        let redis = parts.first().map(|first| {
            let directory = first.parent().filter(|it| Some(*it) == path.parent());
            let place = directory.unwrap_or(first).to_owned();
            RedisFiles { place, written: last_written(&parts), parts: parts.clone() }
        });
        if log.is_none() && redis.is_none() && manifest.fence.is_none() {
            return None;
        }
        let dump = Snapshot::read(&settings.dir.join(&settings.dbfilename));
        Some(Self { settings, fence: manifest.fence, log, dump, redis })
    }

    /// `reads_log` has the log compared with the dump file even if file times favour the latter.
    pub(crate) fn choose(&self, reads_log: bool) -> Source {
        self.check_redis_files();
        let dump_is_as_new = |time| self.dump.as_ref().is_some_and(|dump| dump.written >= time);
        if let Some(log) = &self.log {
            let is_unused = !reads_log && self.fence != Some(Fence::Log);
            return match is_unused && dump_is_as_new(log.written) {
                true => Source::Dump,
                false => Source::Log(log.base),
            };
        }
        let Some(redis) = self.redis.as_ref().filter(|_| self.settings.appendonly) else {
            return Source::Dump;
        };
        if self.fence.is_some() && dump_is_as_new(redis.written) {
            return Source::Dump;
        }
        // Redis saves its dump file as it stops, so one of its own is always the later.
        if self.dump.as_ref().is_some_and(|dump| dump.is_ours && dump.written > redis.written) {
            refuse_rivals(&self.dump_path(), &redis.place);
        }
        Source::Redis(redis.parts.clone())
    }

    /// Refuses the start if Redis has written since, and its files would not be imported.
    fn check_redis_files(&self) {
        let Some(redis) = self.redis.as_ref().filter(|_| self.fence.is_none()) else { return };
        if let Some(log) = &self.log {
            if redis.written > log.written && !log.snapshot.as_ref().is_some_and(Snapshot::is_copy)
            {
                refuse_rivals(&redis.place, &self.log_path());
            }
        } else if !self.settings.appendonly
            && self.dump.as_ref().is_none_or(|dump| redis.written > dump.written)
        {
            let place = redis.place.display();
            refuse(format_args!(
                "{place} may have writes that {} lacks. Start with 'appendonly yes' to import it, \
                 or move it away to do without it",
                self.dump_path().display()
            ));
        }
    }

    /// Whether to load the dump file, and not the log that has `history` and ends at `end`.
    pub(crate) fn dump_supersedes(&self, history: Option<&History>, end: Offset) -> bool {
        let (Some(dump), Some(log)) = (&self.dump, &self.log) else { return false };
        let mut continues_log = false;
        if let (Some(history), Some(saved)) = (history, &dump.provenance) {
            if passes(history, end, saved.position()) {
                return false;
            }
            let log_end = Position { id: history.id(), offset: end };
            continues_log = passes(&saved.history, saved.offset, log_end);
        }
        if !continues_log && log.snapshot.as_ref().is_some_and(|base| dump.cut < base.cut) {
            return false;
        }
        let follows_log = continues_log || self.fence == Some(Fence::Dump);
        if follows_log && dump.written >= log.written {
            return true;
        }
        let was_logging = match self.fence {
            Some(fence) => fence == Fence::Log,
            None => self.settings.appendonly && !continues_log,
        };
        if was_logging && dump.written <= log.written {
            return false;
        }
        refuse_rivals(&self.dump_path(), &self.log_path())
    }

    fn dump_path(&self) -> PathBuf {
        self.settings.dir.join(&self.settings.dbfilename)
    }

    fn log_path(&self) -> PathBuf {
        self.settings.dir.join(&self.settings.log_dirname)
    }
}

/// Whether the stream of `history` has come through `position` by `end`.
fn passes(history: &History, end: Offset, position: Position) -> bool {
    position.offset <= end
        && (history.id() == position.id
            || history.aliases(position.offset).any(|id| id == position.id))
}

fn refuse_rivals(newer: &Path, older: &Path) -> ! {
    let newer = newer.display();
    let older = older.display();
    refuse(format_args!(
        "{newer} may have writes that {older} lacks. Move {older} away to start from {newer}, or \
         move {newer} away to do without it"
    ))
}

fn refuse(why: std::fmt::Arguments) -> ! {
    tracing::error!("Cannot tell which data to load: {why}. Exiting.");
    std::process::exit(1)
}
