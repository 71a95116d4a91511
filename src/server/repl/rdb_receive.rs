//! Taking in the upstream's snapshot without risking the data that is here.
//!
//! With no data, or under `repl-diskless-load swapdb`, it is loaded beside the old data as it
//! arrives. Otherwise memory must not hold both: it is checked on its way into a file, and only
//! then is the old data dropped and the file loaded.

use std::io::{self, Read, Seek, Write};
use std::sync::Arc;

use hashbrown::HashSet;

use super::{Message, Replication};
use crate::config::{DisklessLoad, Settings};
use crate::disk::File;
use crate::engine::Barrier;
use crate::engine::snapshot::{Feed, LoadError, Loaded, Progress, Sample, load, survey};
use crate::replication::Overlap;
use crate::server::exec::Executor;
use crate::store::{ShardId, background};

/// So many keys tell a share of a tenth from its neighbours well enough.
const SAMPLE: usize = 2000;

pub(crate) enum Staged {
    Loaded(Loaded),
    /// Whole and sound. The outline is all of it but the keys.
    InFile {
        file: File,
        outline: Loaded,
    },
}

pub(super) type Outcome = Result<(Staged, Overlap), LoadError>;

impl Replication {
    /// Starts the thread that takes the snapshot. Its outcome comes as a message, with this number.
    pub(super) fn begin_receiving(
        &self,
        exec: &Executor,
        barrier: &Barrier,
        size: Option<u64>,
        incoming: u64,
    ) -> io::Result<Feed> {
        let shared = self.shared;
        let settings = exec.rules().env.settings.clone();
        let sample = sample(barrier);
        let via_file = !sample.is_empty() && settings.repl_diskless_load != DisklessLoad::SwapDb;
        let work = move |source: &mut dyn Read, progress: &Progress| {
            let overlap = |found| Overlap { sought: sample.len(), found };
            let load_beside = |source: &mut dyn Read| {
                let loaded = load(source, &settings, shared.cores.core_count(), progress)?;
                let found = loaded.count_of(&sample);
                Ok((Staged::Loaded(loaded), overlap(found)))
            };
            let file = match via_file.then(|| File::unnamed(&settings.dir)) {
                Some(Ok(file)) => file,
                Some(Err(error)) => {
                    warn_of_disk(&settings, &error);
                    return load_beside(source);
                }
                None => return load_beside(source),
            };
            let mut tee = Tee { source, file, written: 0, unwritten: Vec::new() };
            let surveyed = survey(&mut tee, &settings, &sample, progress);
            (&tee.file).rewind()?;
            match surveyed {
                Err(error) if !tee.unwritten.is_empty() => {
                    warn_of_disk(&settings, &error);
                    load_beside(
                        &mut (&tee.file).take(tee.written).chain(&*tee.unwritten).chain(tee.source),
                    )
                }
                surveyed => surveyed.map(|(outline, found)| {
                    (Staged::InFile { file: tee.file, outline }, overlap(found))
                }),
            }
        };
        let wake = move || shared.cores.nudge(ShardId(0));
        let feed = Feed::start(wake, work, move |outcome| {
            shared
                .messages
                .post(ShardId(0), Message::Staged { incoming, outcome: Box::new(outcome) })
        })?;
        if !via_file {
            self.persist.begin_loading(feed.progress(), size);
        }
        Ok(feed)
    }

    /// Drops the data, and loads `file` in its place. Clients get `LOADING` meanwhile.
    pub(super) fn load_file(
        &mut self,
        exec: &mut Executor,
        barrier: &mut Barrier,
        file: File,
        incoming: u64,
    ) -> io::Result<()> {
        let shared = self.shared;
        let settings = exec.rules().env.settings.clone();
        let progress = Arc::default();
        self.persist.begin_loading(&progress, Some(file.metadata()?.len()));
        tracing::info!("MASTER <-> REPLICA sync: Flushing old data");
        exec.change_rules(barrier, |rules| rules.loading = true);
        self.persist.clear(exec, barrier);
        self.disown_history(exec, barrier);
        let loader = background::spawn("load", move || {
            let loaded = load_once_freed(file, &settings, shared.cores.core_count(), &progress);
            let outcome =
                loaded.map(|loaded| (Staged::Loaded(loaded), Overlap { sought: 0, found: 0 }));
            shared
                .messages
                .post(ShardId(0), Message::Staged { incoming, outcome: Box::new(outcome) });
        });
        loader.map(drop)
    }
}

fn warn_of_disk(settings: &Settings, error: &dyn std::fmt::Display) {
    let dir = settings.dir.display();
    tracing::warn!("Cannot keep the snapshot in {dir}: {error}. Loading it beside the old data.");
}

/// The old data is freed in the background, and the new should reuse its memory.
fn load_once_freed(
    file: File,
    settings: &Settings,
    shards: usize,
    progress: &Progress,
) -> Result<Loaded, LoadError> {
    let (last_in_line, freed) = std::sync::mpsc::channel::<()>();
    crate::store::reclaim::later(last_in_line);
    let _ = freed.recv();
    load(&file, settings, shards, progress)
}

/// All the keys, or a random few that each table has its share of.
fn sample(barrier: &Barrier) -> Sample {
    let tables = || barrier.shards.iter().flat_map(|shard| shard.keyspace.tables());
    let total: usize = tables().map(|(_, table)| table.len()).sum();
    let mut sample = HashSet::new();
    for (db, table) in tables() {
        let name = |entry: &crate::store::Entry| (db, entry.key().to_vec());
        if total <= SAMPLE {
            sample.extend(table.iter().map(name));
        } else {
            let places = (0..(table.len() * SAMPLE).div_ceil(total)).filter_map(|_| table.random());
            sample.extend(places.map(|place| name(&table[place])));
        }
    }
    sample
}

/// Copies what is read to a file.
struct Tee<'a> {
    source: &'a mut dyn Read,
    file: File,
    written: u64,
    /// What had been read when the disk failed.
    unwritten: Vec<u8>,
}

impl Read for Tee<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.source.read(buffer)?;
        (&self.file)
            .write_all(&buffer[..len])
            .inspect_err(|_| self.unwritten = buffer[..len].into())?;
        self.written += len as u64;
        Ok(len)
    }
}
