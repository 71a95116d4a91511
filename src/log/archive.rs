//! The thread that copies the ring to disk.
//!
//! Ordinarily it takes only what the ring is about to drop, into files without names. From an
//! [`Order::Persist`] on it takes every byte at once, into named files that it syncs. If the disk
//! fails, the backlog shrinks and persisting ends; the writer never waits.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Seek};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use super::directory::remove_if_present;
use super::file::{Kind, LogFile, unnamed_file};
use super::sync::SEGMENT;
use super::{Directory, Generation, Log, Offset, Recovered, lock};
use crate::config::AppendFsync;
use crate::store::background;

const LARGEST_FILE: u64 = 64 << 20;
const RETRY_DELAY: Duration = Duration::from_secs(10);
const SYNC_PERIOD: Duration = Duration::from_secs(1);

/// Something to do when the archive has reached an offset.
pub enum Order {
    Persist(Arc<Directory>, Generation),
    StopPersisting,
    /// Records the replication IDs, if persisting.
    History(Vec<u8>),
    /// A snapshot has made the named files before this offset mere backlog.
    Rebase(Generation, Offset),
    /// Syncs, and then drops the sender.
    Flush(std::sync::mpsc::Sender<()>),
    Close,
}

/// News of a generation's files.
#[derive(Debug)]
pub enum DiskEvent {
    /// The stream up to here survives the process.
    Written(Offset),
    /// The stream up to here survives the machine.
    Synced(Offset),
    /// Nothing more will be written to them.
    Failed(io::Error),
}

type Report = Arc<dyn Fn(Generation, DiskEvent) + Send + Sync>;

/// What the thread shares with the log's users.
#[derive(Default)]
pub(super) struct Archive {
    /// Without gaps.
    files: Mutex<VecDeque<Arc<LogFile>>>,
    orders: Mutex<VecDeque<(Offset, Order)>>,
    /// One more than the offset that the ring must keep the stream from; zero if there is none.
    archived: AtomicU64,
    /// What the disk has proved able to hold.
    pub room: AtomicU64,
    /// Whether every append must wake the thread.
    eager: AtomicBool,
    sync_wanted: AtomicBool,
    thread: OnceLock<Thread>,
}

impl Archive {
    pub fn archived(&self) -> Option<Offset> {
        self.archived.load(Acquire).checked_sub(1).map(Offset)
    }

    fn set_archived(&self, offset: Option<Offset>) {
        self.archived.store(offset.map_or(0, |offset| offset.0 + 1), Release);
    }

    /// Lets the ring go on without the disk, as far as no waiting [`Order::Persist`] needs it.
    fn let_go(&self) {
        let orders = lock(&self.orders);
        self.set_archived(
            orders.iter().find(|it| matches!(it.1, Order::Persist(..))).map(|it| it.0),
        );
    }

    #[inline]
    pub fn appended(&self, filled_segment: bool) {
        if filled_segment || self.eager.load(Relaxed) {
            self.wake();
        }
    }

    pub fn wake(&self) {
        self.thread.get().inspect(|thread| thread.unpark());
    }

    pub fn order(&self, at: Offset, order: Order) {
        if self.thread.get().is_some() {
            let mut orders = lock(&self.orders);
            if matches!(order, Order::Persist(..)) && self.archived().is_none() {
                self.set_archived(Some(at));
            }
            orders.push_back((at, order));
            drop(orders);
            self.wake();
        }
    }

    pub fn range(&self) -> Option<Range<Offset>> {
        let files = lock(&self.files);
        Some(files.front()?.start..files.back()?.end())
    }

    pub fn file_at(&self, offset: Offset) -> Option<Arc<LogFile>> {
        lock(&self.files)
            .iter()
            .rfind(|file| file.start <= offset)
            .filter(|file| offset < file.end())
            .cloned()
    }
}

impl Log {
    /// Gives a new log its disk tier in `dir`, which begins with the files that were `recovered`.
    pub fn start_archive(
        &self,
        dir: PathBuf,
        recovered: Option<(Arc<Directory>, Recovered)>,
        report: impl Fn(Generation, DiskEvent) + Send + Sync + 'static,
    ) -> io::Result<()> {
        let archive = &self.0.archive;
        let (log, report, at) = (self.clone(), Arc::new(report), self.end());
        let mut archiver =
            Archiver { log, dir, report, at, open: None, spare: None, kept: None, retry_at: None };
        archive.room.store(u64::MAX, Release);
        archive.set_archived(Some(at));
        if let Some((directory, Recovered { files, base, .. })) = recovered {
            archiver.persist(directory, base.generation, base.offset);
            archiver.open = files.last().cloned();
            *lock(&archive.files) = files.into();
        }
        let handle = background::spawn("log", move || archiver.run())
            .inspect_err(|_| archive.set_archived(None))?;
        archive.thread.get_or_init(|| handle.thread().clone());
        Ok(())
    }

    /// Gives an order for the log's end, which must stand still during the call.
    pub fn order(&self, order: Order) {
        self.0.archive.order(self.end(), order);
    }

    /// Has the named files synced soon, whatever the policy.
    pub fn request_sync(&self) {
        self.0.archive.sync_wanted.store(true, Relaxed);
        self.0.archive.wake();
    }
}

/// A generation that is being written.
struct Kept {
    directory: Arc<Directory>,
    generation: Generation,
    /// A restart needs the files from here on.
    base: Offset,
    /// Where the last sync was begun, and when.
    synced: Option<Offset>,
    synced_at: Instant,
    syncing: Option<thread::JoinHandle<io::Result<()>>>,
}

struct Archiver {
    log: Log,
    dir: PathBuf,
    report: Report,
    at: Offset,
    /// The file that is appended to.
    open: Option<Arc<LogFile>>,
    /// An unnamed file to write over, which costs the kernel less than a new one.
    spare: Option<File>,
    kept: Option<Kept>,
    /// Set while the disk is given a rest.
    retry_at: Option<Instant>,
}

impl Archiver {
    fn archive(&self) -> &Archive {
        &self.log.0.archive
    }

    fn run(mut self) {
        loop {
            // In this order: an order for an offset is queued before the bytes after it exist.
            let end = self.log.end();
            let next = lock(&self.archive().orders).pop_front();
            let (until, order) = next.map_or((end, None), |(at, order)| (at, Some(order)));
            let (idle, closes) = (order.is_none(), matches!(order, Some(Order::Close)));
            if !closes || self.kept.is_some() {
                self.attempt(|it| it.copy(until, matches!(order, Some(Order::Persist(..)))));
            }
            if let Some(order) = order {
                self.attempt(|it| it.obey(order, until));
            }
            if closes {
                return;
            }
            self.attempt(Self::sync_if_due);
            self.drop_old_files();
            if idle {
                thread::park_timeout(SYNC_PERIOD / 4);
            }
        }
    }

    fn attempt(&mut self, work: impl FnOnce(&mut Self) -> io::Result<()>) {
        let Err(error) = work(self) else { return };
        self.open = None;
        if self.kept.is_some() {
            // The snapshot that ends the failure needs the space more than the backlog does.
            self.drop_files(0, self.at);
        }
        match self.stop_persisting() {
            Some(generation) => (self.report)(generation, DiskEvent::Failed(error)),
            None => self.shrink(&error),
        }
    }

    /// Gives half the disk tier back after a failure, or all of it if that cannot help.
    fn shrink(&mut self, error: &io::Error) {
        let (held, follows) = (self.log.disk_bytes(), self.at.0 >= self.log.0.ring.start());
        let room = if follows && lock(&self.archive().files).len() > 2 { held / 2 } else { 0 };
        tracing::warn!(
            "Cannot write the backlog to {}: {error}. Its part on disk shrinks to {room} bytes.",
            self.dir.display()
        );
        self.archive().room.store(room, Release);
        self.retry_at = Some(Instant::now() + RETRY_DELAY);
        self.drop_old_files();
        self.spare = None;
    }

    fn disk_limit(&self) -> u64 {
        self.log.limits().disk.min(self.archive().room.load(Acquire))
    }

    /// Copies what is due of the stream before `until`, which lies between two commands.
    fn copy(&mut self, until: Offset, all: bool) -> io::Result<()> {
        if self.retry_at.take_if(|time| *time <= Instant::now()).is_some() {
            self.archive().room.store(u64::MAX, Release);
        }
        if self.kept.is_some() {
            return self.copy_whole(until);
        }
        let in_memory = Offset(self.log.0.ring.start());
        let is_off = self.disk_limit() == 0;
        if is_off || self.at < in_memory && self.archive().range().is_none() {
            lock(&self.archive().files).clear();
            (self.at, self.open, self.spare) = (if all { until } else { in_memory }, None, None);
        }
        if is_off && !all {
            self.archive().let_go();
        } else {
            self.archive().set_archived(Some(self.at));
        }
        // A segment early, so that the ring finds it archived when it wants to drop it.
        let leaving = (until.0 + SEGMENT).saturating_sub(self.log.limits().memory).min(until.0);
        let until = if all { until } else { Offset(leaving - leaving % SEGMENT) };
        while !is_off && self.at < until {
            self.make_room()?;
            self.copy_piece(until)?;
        }
        Ok(())
    }

    /// A named file ends between two commands, so that only the last can have a torn tail.
    fn copy_whole(&mut self, until: Offset) -> io::Result<()> {
        if self.at < until {
            self.make_room()?;
            while self.at < until {
                self.copy_piece(until)?;
            }
            self.kept
                .as_ref()
                .inspect(|kept| (self.report)(kept.generation, DiskEvent::Written(until)));
        }
        Ok(())
    }

    fn copy_piece(&mut self, until: Offset) -> io::Result<()> {
        let slice = self.log.0.ring.read(self.at.0, until.0).zip(self.open.as_ref());
        let (slice, file) =
            slice.ok_or_else(|| io::Error::other("the disk is too slow for the writes"))?;
        let end = self.at + slice.as_ref().len() as u64;
        file.append(if end == until { Kind::Whole } else { Kind::Part }, slice.as_ref())?;
        self.at = end;
        self.archive().set_archived(Some(end));
        Ok(())
    }

    /// Sees to it that a file with room is open.
    fn make_room(&mut self) -> io::Result<()> {
        let full = if self.kept.is_some() {
            LARGEST_FILE / 4
        } else {
            (self.disk_limit() / 16).clamp(SEGMENT, LARGEST_FILE)
        };
        if self.open.as_ref().is_some_and(|file| self.at - file.start < full) {
            return Ok(());
        }
        self.sync()?;
        self.open = None;
        self.drop_old_files();
        let file = match &self.kept {
            Some(kept) => {
                let path = kept.directory.log_path(kept.generation, self.at);
                let file = File::options().read(true).write(true).create_new(true).open(&path)?;
                kept.directory.sync()?;
                LogFile::begin(file, Some(path), self.at)?
            }
            None => LogFile::begin(
                self.spare.take().map_or_else(|| unnamed_file(&self.dir), Ok)?,
                None,
                self.at,
            )?,
        };
        let file = self.open.insert(Arc::new(file)).clone();
        let mut files = lock(&self.archive().files);
        // Each try at a failing disk leaves an empty one, and its descriptor.
        files.pop_back_if(|last| last.start == self.at);
        files.push_back(file);
        Ok(())
    }

    fn drop_old_files(&mut self) {
        let wanted = Offset(self.log.0.wanted.load(Relaxed));
        // Replicas cannot insist on a disk that is failing.
        self.drop_files(self.disk_limit(), if self.retry_at.is_some() { self.at } else { wanted });
    }

    /// Drops what lies more than `limit` back and before `wanted`, unless a restart needs it.
    fn drop_files(&mut self, limit: u64, wanted: Offset) {
        let needed = self.kept.as_ref().map_or(wanted, |kept| kept.base.min(wanted));
        let is_old = |file: &mut Arc<LogFile>| {
            self.at.since(file.start) > limit && file.end() <= needed && file.end() < self.at
        };
        let old: Vec<_> =
            std::iter::from_fn(|| lock(&self.log.0.archive.files).pop_front_if(is_old)).collect();
        for file in old {
            match (&file.path, &self.kept) {
                // Those of a generation that has ended stay until a snapshot supersedes them.
                (Some(path), Some(kept))
                    if *path == kept.directory.log_path(kept.generation, file.start) =>
                {
                    if let Err(error) = remove_if_present(path) {
                        tracing::warn!("Cannot remove {}: {error}", path.display());
                    }
                }
                (None, None) => {
                    self.spare = Arc::into_inner(file)
                        .and_then(|mut it| it.file.rewind().map(|()| it.file).ok());
                }
                _ => {}
            }
        }
    }

    fn obey(&mut self, order: Order, at: Offset) -> io::Result<()> {
        match order {
            Order::Persist(directory, generation) => {
                self.stop_persisting();
                if self.at != at {
                    lock(&self.archive().files).clear();
                    self.at = at;
                }
                self.persist(directory, generation, at);
                self.make_room()?;
            }
            Order::History(text) if self.kept.is_some() => {
                self.make_room()?;
                self.open.iter().try_for_each(|file| file.append(Kind::History, &text))?;
            }
            Order::History(_) => {}
            Order::Rebase(generation, base) => {
                self.kept
                    .iter_mut()
                    .filter(|kept| kept.generation == generation)
                    .for_each(|kept| kept.base = base);
            }
            Order::Flush(_done) => self.sync()?,
            Order::StopPersisting | Order::Close => {
                self.sync()?;
                self.stop_persisting();
            }
        }
        Ok(())
    }

    fn persist(&mut self, directory: Arc<Directory>, generation: Generation, base: Offset) {
        self.kept = Some(Kept {
            directory,
            generation,
            base,
            synced: None,
            synced_at: Instant::now(),
            syncing: None,
        });
        self.open = None;
        self.archive().set_archived(Some(self.at));
        self.archive().eager.store(true, Relaxed);
    }

    fn stop_persisting(&mut self) -> Option<Generation> {
        let generation = self.kept.take()?.generation;
        self.open = None;
        self.archive().eager.store(false, Relaxed);
        Some(generation)
    }

    /// Under `always`, one sync covers all that was appended during the last: the group commit.
    fn sync_if_due(&mut self) -> io::Result<()> {
        let Some(kept) = &mut self.kept else { return Ok(()) };
        kept.syncing.take_if(|thread| thread.is_finished()).map_or(Ok(()), join)?;
        let (policy, wanted) = (self.log.limits().fsync, &self.log.0.archive.sync_wanted);
        if kept.synced == Some(self.at) {
            return Ok(());
        }
        if policy == AppendFsync::Always {
            return self.sync();
        }
        let is_due =
            policy == AppendFsync::EverySec && kept.synced_at.elapsed() >= SYNC_PERIOD * 3 / 4;
        if kept.syncing.is_none() && (wanted.swap(false, Relaxed) || is_due) {
            // On a thread of its own, since replies wait for this one's writes.
            let (file, report, generation, at) =
                (self.open.clone(), self.report.clone(), kept.generation, self.at);
            (kept.synced, kept.synced_at) = (Some(at), Instant::now());
            kept.syncing = Some(background::spawn("log-sync", move || {
                file.iter()
                    .try_for_each(|it| it.file.sync_data())
                    .map(|()| report(generation, DiskEvent::Synced(at)))
            })?);
        }
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        let Some(kept) = &mut self.kept else { return Ok(()) };
        kept.syncing.take().map_or(Ok(()), join)?;
        self.open.iter().try_for_each(|it| it.file.sync_data())?;
        (kept.synced, kept.synced_at) = (Some(self.at), Instant::now());
        (self.report)(kept.generation, DiskEvent::Synced(self.at));
        Ok(())
    }
}

fn join(thread: thread::JoinHandle<io::Result<()>>) -> io::Result<()> {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
