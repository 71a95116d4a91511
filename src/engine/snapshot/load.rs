//! Loading a snapshot into new keyspaces.
//!
//! One thread reads, checksums and frames the records, and deals them out by key. A thread for each
//! shard decodes and inserts that shard's. None of them is a core's, so serving goes on undisturbed.

use std::io::{self, Read};
use std::sync::Arc;
use std::thread;
use std::time::{SystemTime, UNIX_EPOCH};

use crossbeam::channel::{Sender, bounded};

use super::Progress;
use crate::command::{Shards, eviction};
use crate::config::Settings;
use crate::rdb::{self, Cause, Checksum, Decoder, Framer, Item, Reader, Record, Version};
use crate::store::{DbIndex, Key, KeyHash, Keyspace, background, memory, reclaim};

/// How much is read at a time, for each few shards.
const WINDOW: usize = 128 << 10;
const SHARDS_PER_WINDOW: usize = 4;
/// How many windows the reader may be ahead of a shard.
const QUEUE: usize = 8;
/// How many keys have their slots fetched into the cache together.
const GROUP: usize = 64;
/// A declared size is believed up to this many times the keys that have really arrived.
const CREDIT: usize = 64;
/// Old servers wrote an aux field for each cached script, which nothing needs.
const MAX_AUX_FIELDS: usize = 1024;

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error(transparent)]
    Format(#[from] rdb::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A snapshot that was whole and sound. Dropping it frees its data in the background.
#[derive(Debug)]
pub struct Loaded {
    pub version: Version,
    pub keys: u64,
    /// The snapshot's length. The source may have been read beyond it.
    pub bytes: u64,
    /// The source of each function library.
    pub functions: Vec<Vec<u8>>,
    aux: Vec<(Vec<u8>, Vec<u8>)>,
    keyspaces: Vec<Keyspace>,
}

impl Loaded {
    fn empty() -> Self {
        Self {
            version: Version::PLAIN,
            keys: 0,
            bytes: 0,
            functions: Vec::new(),
            aux: Vec::new(),
            keyspaces: Vec::new(),
        }
    }

    /// How many of these keys it has.
    pub(crate) fn count_of(&self, keys: &Sample) -> usize {
        let has = |(db, key): &&(DbIndex, Vec<u8>)| {
            let key = Key::new(key);
            self.keyspaces[key.shard(self.keyspaces.len()).index()].table(*db).find(key).is_some()
        };
        keys.iter().filter(has).count()
    }

    /// The value of an aux field, such as `repl-id`.
    pub fn aux(&self, name: &str) -> Option<&str> {
        let (_, value) = self.aux.iter().rfind(|(found, _)| found == name.as_bytes())?;
        str::from_utf8(value).ok()
    }

    /// Replaces every shard's keys by the loaded ones. The old are freed in the background.
    pub(crate) fn move_into(&mut self, shards: &mut Shards) {
        assert!(shards.holds_all() && shards.count() == self.keyspaces.len());
        for (shard, new) in shards.iter_mut().zip(self.keyspaces.drain(..)) {
            shard.keyspace.adopt(new);
        }
    }
}

impl Drop for Loaded {
    fn drop(&mut self) {
        for item in self.keyspaces.drain(..) {
            reclaim::later(item);
        }
    }
}

/// Reads a snapshot, for a server of `shards` shards. It blocks until the snapshot ends.
///
/// Keys that have expired are loaded too. A primary then deletes them and says so in its stream,
/// which keeps a resuming replica equal to it.
pub fn load(
    source: impl Read,
    settings: &Settings,
    shards: usize,
    progress: &Progress,
) -> Result<Loaded, LoadError> {
    let mut loaded = Loaded::empty();
    let dealer = Dealer::new(settings, shards, progress, &mut loaded);
    loaded.keyspaces = if shards == 1 {
        let mut builder = Builder::new(settings);
        dealer.run(source, |_, batch| Ok(builder.add(&batch)?))?;
        vec![builder.keyspace]
    } else {
        build_in_parallel(dealer, source, settings, shards)?
    };
    let tables = loaded.keyspaces.iter().flat_map(Keyspace::tables);
    loaded.keys = tables.map(|(_, table)| table.len() as u64).sum();
    Ok(loaded)
}

/// Some keys, each with its database.
pub(crate) type Sample = hashbrown::HashSet<(DbIndex, Vec<u8>)>;

/// Checks all of a snapshot. Returns it without its keys, and how many of `keys` it has.
pub(crate) fn survey(
    source: impl Read,
    settings: &Settings,
    keys: &Sample,
    progress: &Progress,
) -> Result<(Loaded, usize), LoadError> {
    let sought: hashbrown::HashSet<_> =
        keys.iter().map(|(db, key)| (*db, KeyHash::of(key).0)).collect();
    let mut outline = Loaded::empty();
    let mut decoder = Decoder::new(settings);
    let mut found = 0;
    Dealer::new(settings, 1, progress, &mut outline).run(source, |_, batch| {
        for Task { record, db, hash } in &batch.tasks {
            decoder.entry(&mut batch.window.reader_at(record.offset), record)?;
            found += usize::from(sought.contains(&(*db, hash.0)));
        }
        Ok(())
    })?;
    Ok((outline, found.min(keys.len())))
}

fn build_in_parallel(
    dealer: Dealer<'_>,
    source: impl Read,
    settings: &Settings,
    shards: usize,
) -> Result<Vec<Keyspace>, LoadError> {
    thread::scope(|scope| {
        let mut queues = Vec::<Sender<Batch>>::new();
        let mut workers = Vec::new();
        for _ in 0..shards {
            let (queue, batches) = bounded(QUEUE);
            queues.push(queue);
            workers.push(thread::Builder::new().name("load".into()).spawn_scoped(
                scope,
                move || {
                    background::unpin();
                    let mut builder = Builder::new(settings);
                    let built = batches.iter().try_for_each(|batch| builder.add(&batch));
                    let keyspace = built.map(|()| builder.keyspace);
                    memory::settle();
                    keyspace
                },
            )?);
        }
        let stopped = |_| io::Error::from(io::ErrorKind::BrokenPipe).into();
        let dealt =
            dealer.run(source, move |shard, batch| queues[shard].send(batch).map_err(stopped));
        // A shard's error is the earlier in the file, and the reason if the dealer was stopped.
        let join = |worker: thread::ScopedJoinHandle<'_, _>| {
            worker.join().unwrap_or_else(|it| std::panic::resume_unwind(it))
        };
        let keyspaces = workers.into_iter().map(join).collect::<rdb::Result<_>>()?;
        dealt.map(|()| keyspaces)
    })
}

/// Part of the file.
#[derive(Debug, Default)]
struct Window {
    bytes: Vec<u8>,
    offset: u64,
}

impl Window {
    #[inline]
    fn reader_at(&self, offset: u64) -> Reader<'_> {
        Reader::new(&self.bytes[(offset - self.offset) as usize..], offset)
    }
}

#[derive(Clone, Copy, Debug)]
struct Task {
    record: Record,
    db: DbIndex,
    hash: KeyHash,
}

/// One shard's records within a window.
#[derive(Debug)]
struct Batch {
    window: Arc<Window>,
    tasks: Vec<Task>,
    /// The shard's share of the size that the last task's database claims.
    expected: usize,
}

struct Dealer<'a> {
    settings: &'a Settings,
    progress: &'a Progress,
    loaded: &'a mut Loaded,
    checksum: Checksum,
    db: DbIndex,
    /// The number of keys that each database claims.
    declared: Vec<u64>,
    tasks: Vec<Vec<Task>>,
    key: Vec<u8>,
}

impl<'a> Dealer<'a> {
    fn new(
        settings: &'a Settings,
        shards: usize,
        progress: &'a Progress,
        loaded: &'a mut Loaded,
    ) -> Self {
        Self {
            settings,
            progress,
            loaded,
            checksum: Checksum::default(),
            db: DbIndex::default(),
            declared: vec![0; settings.databases],
            tasks: vec![Vec::new(); shards],
            key: Vec::new(),
        }
    }

    fn run(
        mut self,
        mut source: impl Read,
        mut deal: impl FnMut(usize, Batch) -> Result<(), LoadError>,
    ) -> Result<(), LoadError> {
        let shards = self.tasks.len();
        let mut window = Window::default();
        loop {
            // A record longer than the window is framed again after each read. Growing by a
            // proportion keeps the total work linear.
            let wanted = (WINDOW * shards.div_ceil(SHARDS_PER_WINDOW)).max(window.bytes.len() / 2);
            window.bytes.reserve_exact(wanted);
            let exhausted =
                source.by_ref().take(wanted as u64).read_to_end(&mut window.bytes)? < wanted;

            let mut reader = window.reader_at(window.offset);
            let ended = self.frame(&window, &mut reader)?;
            let offset = reader.offset();
            let used = window.bytes.len() - reader.rest().len();
            if exhausted && !ended {
                return Err(rdb::Error {
                    cause: Cause::Truncated,
                    offset: offset + reader.rest().len() as u64,
                }
                .into());
            }
            if used == 0 {
                continue;
            }
            let next = Window { bytes: reader.rest().to_vec(), offset };
            let framed = Arc::new(std::mem::replace(&mut window, next));
            self.progress.advance(used, self.tasks.iter().map(|tasks| tasks.len() as u64).sum());
            for (shard, tasks) in self.tasks.iter_mut().enumerate() {
                let declared = tasks.last().map_or(0, |last| self.declared[last.db.index()]);
                let expected = (declared / shards as u64) as usize;
                let tasks = std::mem::replace(tasks, Vec::with_capacity(tasks.len() * 9 / 8));
                deal(shard, Batch { window: framed.clone(), tasks, expected })?;
            }
            if ended {
                self.loaded.bytes = offset;
                return Ok(());
            }
        }
    }

    /// Takes in all the whole items of a window. Returns whether the file has ended.
    fn frame(&mut self, window: &Window, reader: &mut Reader<'_>) -> rdb::Result<bool> {
        if window.offset == 0 {
            self.loaded.version = Version::read_magic(reader)?;
        }
        let framer = Framer::new(self.loaded.version);
        let up_to = |offset: u64| &window.bytes[..(offset - window.offset) as usize];
        while let Some(item) = framer.next(reader)? {
            match item {
                Item::Record(record) => {
                    let key = Key::new(window.reader_at(record.offset).string(&mut self.key)?);
                    let shard = key.shard(self.tasks.len());
                    self.tasks[shard.index()].push(Task { record, db: self.db, hash: key.hash });
                }
                Item::Select(db) if db < self.declared.len() as u64 => self.db = DbIndex(db as u32),
                Item::Select(db) => return Err(reader.fail(Cause::Database(db))),
                Item::SizeHint(keys) => {
                    let earlier = std::mem::replace(&mut self.declared[self.db.index()], keys);
                    self.progress.expect(
                        self.progress.total_keys().saturating_sub(earlier).saturating_add(keys),
                    );
                }
                Item::Aux { name, value } if self.loaded.aux.len() < MAX_AUX_FIELDS => {
                    self.loaded.aux.push((name, value))
                }
                Item::Aux { .. } => {}
                Item::Function(source) => self.loaded.functions.push(source),
                Item::End { checksum, checksum_at } => {
                    self.checksum.update(up_to(checksum_at));
                    let computed = self.checksum.value();
                    return match checksum {
                        Some(stored) if stored != computed && self.settings.rdbchecksum => {
                            Err(rdb::Error {
                                cause: Cause::Checksum { stored, computed },
                                offset: checksum_at,
                            })
                        }
                        _ => Ok(true),
                    };
                }
            }
        }
        self.checksum.update(up_to(reader.offset()));
        Ok(false)
    }
}

/// Builds one shard's keyspace.
struct Builder<'a> {
    settings: &'a Settings,
    decoder: Decoder<'a>,
    keyspace: Keyspace,
    now: i64,
}

impl<'a> Builder<'a> {
    fn new(settings: &'a Settings) -> Self {
        let now =
            SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as i64;
        Self {
            settings,
            decoder: Decoder::new(settings),
            keyspace: Keyspace::new(settings.databases),
            now,
        }
    }

    fn add(&mut self, batch: &Batch) -> rdb::Result<()> {
        for group in batch.tasks.chunks(GROUP) {
            // In a large table each slot also misses the TLB. Only in a tight loop do those overlap.
            for it in group.iter() {
                self.keyspace.table(it.db).prefetch_segment(it.hash);
            }
            for it in group.iter() {
                self.keyspace.table(it.db).prefetch_slot(it.hash);
            }
            group.iter().try_for_each(|task| self.insert(&batch.window, task))?;
        }
        if let Some(Task { db, .. }) = batch.tasks.last() {
            let credit = self.keyspace.table(*db).len() * CREDIT;
            self.keyspace.reserve(*db, batch.expected.min(credit));
        }
        Ok(())
    }

    #[inline]
    fn insert(&mut self, window: &Window, Task { record, db, hash }: &Task) -> rdb::Result<()> {
        let Some(mut entry) = self.decoder.entry(&mut window.reader_at(record.offset), record)?
        else {
            return Ok(());
        };
        entry.set_access(eviction::restored_access(record.usage, self.settings, self.now));
        match self.keyspace.insert_new(*db, *hash, entry) {
            true => Ok(()),
            false => {
                Err(rdb::Error { cause: Cause::Corrupt("duplicate key"), offset: record.offset })
            }
        }
    }
}
