//! What outlasts a server, and the log's real files in a temporary directory.
//!
//! The shipped archiver writes them. It has no thread here: the seed decides when it takes a step.
//! Under `appendfsync always` a step makes all its calls itself and looks at no clock, so a seed
//! replays exactly.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};

use headrace::disk::File;
use headrace::log::{
    self, Archiver, Base, Directory, DiskEvent, Generation, Log, Offset, Order, Recovered, Step,
    Writer,
};
use headrace::replication::{History, log_limits};

use crate::follower::apply_unit;
use crate::network::Host;
use crate::oracle::Violation;
use crate::server::{Config, Dataset, Server};
use crate::snapshot::Snapshot;
use crate::world::{Env, note};

/// A limit for the disk tier that no simulated stream reaches.
pub const BOUNDLESS: u64 = 1 << 30;

pub struct Disk {
    pub config: Config,
    /// Every dump file that it has saved, after an empty one.
    pub snapshots: Vec<Snapshot>,
    pub upstream: Option<Host>,
}

/// What a server starts with.
pub struct Restored {
    pub dataset: Dataset,
    pub history: Option<History>,
    pub log_began: Offset,
}

impl Disk {
    /// Where the append-only files are.
    fn log_dir(&self, host: Host) -> PathBuf {
        self.config.settings.dir.join(host.to_string())
    }

    /// An operator removes the append-only files, to go back to a dump file.
    pub fn remove_log(&self, host: Host, env: &mut Env) {
        if self.log_dir(host).exists() {
            fs::remove_dir_all(self.log_dir(host)).unwrap();
        }
        env.oracle.void_durability(host);
    }

    /// Loads the append-only log, if there is one, or else `dump`.
    pub fn restore(&self, host: Host, dump: Snapshot, env: &mut Env) -> (Restored, Aof, Writer) {
        let settings = &self.config.settings;
        let directory =
            settings.appendonly.then(|| Arc::new(Directory::lock(&self.log_dir(host)).unwrap()));
        let base = directory.as_ref().and_then(|it| it.newest_base().unwrap());
        let (restored, recovered) = match directory.as_ref().zip(base) {
            Some((directory, base)) => {
                let (restored, recovered) = replay(host, directory, base, env);
                (restored, Some(recovered))
            }
            None => (Restored::from(dump), None),
        };
        env.oracle.check_durability(host, restored.dataset.data);
        let end = recovered.as_ref().map_or(restored.log_began, |it| it.end);
        let writer = log::create(end, log_limits(settings));
        let aof = Aof::new(writer.log(), &settings.dir, directory, recovered);
        (restored, aof, writer)
    }
}

impl From<Snapshot> for Restored {
    fn from(Snapshot { provenance, data, at }: Snapshot) -> Self {
        Self {
            dataset: Dataset { data, db: provenance.as_ref().map_or(0, |it| it.db), at },
            log_began: provenance.as_ref().map_or(Offset(0), |it| it.offset),
            history: provenance.map(|it| it.history),
        }
    }
}

fn replay(host: Host, directory: &Directory, base: Base, env: &mut Env) -> (Restored, Recovered) {
    env.count("a restart from the log");
    let snapshot = Snapshot::decode(&fs::read(directory.base_path(base)).unwrap());
    let mut restored = Restored::from(snapshot.expect("a snapshot reads back"));
    let recovered = log::recover(directory, base, true).expect("a crash damages only the tail");
    directory.remove_abandoned(Generation(u64::MAX)).unwrap();
    note!(env, "{host}: replays {base:?} up to {}", recovered.end);
    if let Some(text) = &recovered.history {
        restored.history = Some(History::parse(text).expect("a history reads back"));
    }
    let stream = recovered.replay().collect::<Result<Vec<_>, _>>().unwrap().concat();
    let mut rest = &stream[..];
    while let Some(unit) = apply_unit(host, &mut restored.dataset, rest, env) {
        rest = &rest[unit.len..];
    }
    if !rest.is_empty() {
        let details = format!("the log of {host} ends with {} bytes of a command", rest.len());
        env.oracle.report(Violation::BrokenStream, details);
    }
    (restored, recovered)
}

/// A running server's archiver and, under `appendonly`, the generations of its files.
pub struct Aof {
    dir: PathBuf,
    archiver: Archiver,
    events: Receiver<DiskEvent>,
    directory: Option<Arc<Directory>>,
    /// The last that was begun.
    generation: Generation,
    /// Set while the log is written to that generation.
    live: Option<Live>,
    /// A snapshot for the log that is cut, but not yet on disk.
    saving: Option<(Base, Snapshot)>,
}

#[derive(Default)]
struct Live {
    /// Where its newest snapshot was cut. Without one, a restart finds the generation before.
    base: Option<Offset>,
    synced: Offset,
}

impl Aof {
    fn new(
        log: &Log,
        dir: &Path,
        directory: Option<Arc<Directory>>,
        recovered: Option<Recovered>,
    ) -> Self {
        let live = recovered.as_ref().map(|it| Live { base: Some(it.base.offset), synced: it.end });
        let generation =
            directory.as_ref().map(|it| it.newest_generation().unwrap()).unwrap_or_default();
        let (sender, events) = channel();
        let report = move |_, event| sender.send(event).unwrap();
        let archiver = log.new_archiver(dir.into(), directory.clone().zip(recovered), report);
        Self { dir: dir.into(), archiver, events, directory, generation, live, saving: None }
    }

    /// Goes on with a new log. The writer of the old one has been dropped.
    pub fn follow(&mut self, log: &Log) {
        while self.archiver.step() != Step::Closed {}
        *self = Self {
            generation: self.generation,
            saving: self.saving.take(),
            ..Self::new(log, &self.dir, self.directory.clone(), None)
        };
    }

    pub fn unnamed_file(&self, bytes: &[u8]) -> File {
        let file = File::unnamed(&self.dir).unwrap();
        (&file).write_all(bytes).unwrap();
        file
    }

    /// How much of the stream would survive the machine.
    pub fn synced(&self) -> Option<Offset> {
        let live = self.live.as_ref()?;
        Some(live.synced.max(live.base?))
    }

    fn step(&mut self) -> Step {
        let step = self.archiver.step();
        for event in self.events.try_iter() {
            match (event, &mut self.live) {
                (DiskEvent::Synced(offset, _), Some(live)) => live.synced = offset,
                (DiskEvent::Failed(error), _) => panic!("the log cannot be written: {error}"),
                _ => {}
            }
        }
        step
    }

    /// The power fails during a step, so that only some of what it wrote reaches the disk.
    pub fn cut_power(mut self, env: &mut Env) {
        let Some(directory) = self.directory.clone() else { return };
        let newest = || {
            let paths = fs::read_dir(directory.path()).unwrap().map(|it| it.unwrap().path());
            let path = paths.filter(|it| it.extension() == Some("log".as_ref())).max()?;
            Some((path.metadata().unwrap().len(), path))
        };
        let before = newest();
        self.archiver.step();
        let Some((len, path)) = newest() else { return };
        let synced = before.filter(|(_, old)| *old == path).map_or(0, |(len, _)| len);
        if synced < len {
            env.count("a power cut tears the log");
            let file = fs::File::options().write(true).open(path).unwrap();
            file.set_len(env.rng.u64(synced..len)).unwrap();
        }
    }
}

impl Server {
    pub fn work_disk(&mut self, env: &mut Env) {
        if self.aof.live.is_none() {
            self.compact();
        }
        if self.aof.saving.is_some() && env.rng.u8(..4) == 0 {
            self.finish_saving();
        }
        // The disk is slower than the network.
        if env.rng.u8(..4) == 0 {
            self.aof.step();
        }
        self.publish_disk();
    }

    /// Lets through the replies that the disk now allows.
    pub fn publish_disk(&mut self) {
        self.safe.set_on_disk(self.aof.synced().unwrap_or_default());
    }

    /// Cuts a snapshot for the append-only log, which begins a generation if none is being written.
    pub fn compact(&mut self) {
        let Some(directory) = self.aof.directory.clone() else { return };
        if self.aof.saving.is_some() || !self.standing.names_data {
            return;
        }
        if self.aof.live.is_none() {
            self.aof.generation.0 += 1;
            self.aof.live = Some(Live::default());
            self.writer.log().order(Order::Persist(directory, self.aof.generation));
        }
        let base = Base { generation: self.aof.generation, offset: self.end() };
        self.aof.saving = Some((base, self.snapshot()));
    }

    fn finish_saving(&mut self) {
        let Aof { directory: Some(directory), generation, live, saving, .. } = &mut self.aof else {
            return;
        };
        let Some((base, snapshot)) = saving.take() else { return };
        fs::write(directory.base_path(base), snapshot.encode()).unwrap();
        directory.remove_before(base).unwrap();
        if let Some(live) = live.as_mut().filter(|_| *generation == base.generation) {
            live.base = Some(base.offset);
            self.writer.log().order(Order::Rebase(base.generation, base.offset));
        }
    }

    /// Before an orderly shutdown: the append-only log gets all that there is.
    pub fn finish_log(&mut self) {
        self.finish_saving();
        if self.aof.synced().is_none() {
            self.compact();
            self.finish_saving();
        }
        while self.aof.step() != Step::Idle {}
    }
}
