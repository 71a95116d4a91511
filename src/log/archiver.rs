//! The thread that copies the ring to disk.
//!
//! Ordinarily it takes only what the ring is about to drop, into files without names. From an
//! [`Order::Persist`] on it takes every byte at once, into named files that it syncs. If the disk
//! fails, the backlog shrinks and persisting ends; the writer never waits.
//!
//! Replies wait for this thread, so it makes the calls that they need itself: a trip through the
//! executor would add to each reply's latency. What they do not need goes to the disk's queues.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::mpsc::{Receiver, channel};
use std::thread;
use std::time::{Duration, Instant};

use super::archive::{Archive, Report};
use super::directory::remove_if_present;
use super::file::{Kind, LogFile};
use super::sync::SEGMENT;
use super::syncing::{Name, Unsynced};
use super::{Directory, DiskEvent, Generation, Log, Offset, Order, Recovered, lock};
use crate::config::AppendFsync;
use crate::disk::{self, File, Queue};

const LARGEST_FILE: u64 = 64 << 20;
const RETRY_DELAY: Duration = Duration::from_secs(10);
const SYNC_PERIOD: Duration = Duration::from_secs(1);
/// How often a named file is tried on a full disk, and the pause between the tries.
const TRIES_FOR_ROOM: u32 = 100;
const PAUSE_FOR_ROOM: Duration = Duration::from_millis(20);

/// A generation that is being written.
struct Kept {
    directory: Arc<Directory>,
    generation: Generation,
    /// A restart needs the files from here on.
    base: Offset,
    /// Whether it has a snapshot. Until then, giving it up costs nothing.
    is_founded: bool,
    /// Where the last sync was begun, and when.
    synced: Option<Offset>,
    synced_at: Instant,
    /// Where the last sync that has succeeded was begun. The files before have their final names.
    settled: Offset,
    unsynced: Unsynced,
    /// The outcome of a sync on [`Queue::Log`].
    syncing: Option<Receiver<io::Result<Offset>>>,
}

impl Kept {
    /// Has the stream up to `at` synced while this thread goes on writing.
    fn begin_sync(&mut self, at: Offset, report: Report) {
        let (done, outcome) = channel();
        let began = Instant::now();
        self.synced = Some(at);
        self.synced_at = began;
        self.syncing = Some(outcome);
        let files = self.unsynced.take();
        let directory = self.directory.clone();
        let generation = self.generation;
        let archiver = thread::current();
        Queue::Log.spawn(async move |io| {
            let synced = files.sync(io, &directory).await;
            if synced.is_ok() {
                report(generation, DiskEvent::Synced(at, began.elapsed()));
            }
            _ = done.send(synced.map(|()| at));
            archiver.unpark();
        });
    }
}

/// What follows a step of the [`Archiver`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// More orders may be waiting.
    Busy,
    Idle,
    Closed,
}

pub struct Archiver {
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
    /// Syncs fall due although nothing wakes the thread.
    pub(super) const LONGEST_REST: Duration = Duration::from_millis(250);

    pub(super) fn new(
        log: Log,
        dir: PathBuf,
        report: Report,
        recovered: Option<(Arc<Directory>, Recovered)>,
    ) -> Self {
        let at = log.end();
        let mut archiver =
            Self { log, dir, report, at, open: None, spare: None, kept: None, retry_at: None };
        if let Some((directory, Recovered { files, base, .. })) = recovered {
            archiver.persist(directory, base.generation, base.offset);
            archiver.rebase(base.generation, base.offset);
            if let (Some(kept), Some(last)) = (&mut archiver.kept, files.last()) {
                kept.unsynced.push(last.clone(), Name::Durable);
            }
            archiver.open = files.last().cloned();
            *lock(&archiver.archive().files) = files.into();
        }
        archiver
    }

    fn archive(&self) -> &Archive {
        &self.log.0.archive
    }

    /// Copies the stream up to the next order, or else to its end, and obeys that order.
    pub fn step(&mut self) -> Step {
        // In this order: an order for an offset is queued before the bytes after it exist.
        let end = self.log.end();
        let next = lock(&self.archive().orders).pop_front();
        let (until, order) = next.map_or((end, None), |(at, order)| (at, Some(order)));
        let step = match order {
            None => Step::Idle,
            Some(Order::Close) => Step::Closed,
            Some(_) => Step::Busy,
        };
        if step != Step::Closed || self.kept.is_some() {
            self.attempt(|it| it.copy(until, matches!(order, Some(Order::Persist(..)))));
        }
        if let Some(order) = order {
            self.attempt(|it| it.obey(order, until));
        }
        if step != Step::Closed {
            self.attempt(Self::sync_if_due);
            self.drop_old_files();
        }
        step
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

    /// Gives a write to a named file some time to find room. A snapshot that has filled the disk
    /// fails and frees it again, and the backlog gives way. Failing instead would stop all writes
    /// until a new snapshot fits. Never for a sync, which reports a loss only once.
    fn patiently<T>(&mut self, write: impl Fn() -> io::Result<T>) -> io::Result<T> {
        let retries = if self.kept.iter().any(|it| it.is_founded) { TRIES_FOR_ROOM } else { 0 };
        for tries in 0..retries {
            match write() {
                Err(error) if lacks_room(&error) && tries == 0 => self.shrink_to(0, &error),
                Err(error) if lacks_room(&error) => thread::sleep(PAUSE_FOR_ROOM),
                result => return result,
            }
        }
        write()
    }

    /// Gives half the disk tier back after a failure, or all of it if that cannot help.
    fn shrink(&mut self, error: &io::Error) {
        let held = self.log.disk_bytes();
        let follows = self.at.0 >= self.log.0.ring.start();
        let room = if follows && lock(&self.archive().files).len() > 2 { held / 2 } else { 0 };
        self.shrink_to(room, error);
    }

    fn shrink_to(&mut self, room: u64, error: &io::Error) {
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
            self.at = if all { until } else { in_memory };
            self.open = None;
            self.spare = None;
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
            let began = Instant::now();
            self.make_room()?;
            while self.at < until {
                self.copy_piece(until)?;
            }
            self.tell(DiskEvent::Written(until, began.elapsed()));
        }
        Ok(())
    }

    fn copy_piece(&mut self, until: Offset) -> io::Result<()> {
        let slice = self.log.0.ring.read(self.at.0, until.0);
        let slice = slice.ok_or_else(|| io::Error::other("the disk is too slow for the writes"))?;
        let end = self.at + slice.as_ref().len() as u64;
        self.append(if end == until { Kind::Whole } else { Kind::Part }, slice.as_ref())?;
        self.at = end;
        self.archive().set_archived(Some(end));
        Ok(())
    }

    fn append(&mut self, kind: Kind, payload: &[u8]) -> io::Result<()> {
        let file = self.open.clone().expect("room was made");
        self.patiently(|| file.append(kind, payload))
    }

    fn tell(&self, event: DiskEvent) {
        if let Some(kept) = &self.kept {
            (self.report)(kept.generation, event);
        }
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
        if self.log.limits().fsync == AppendFsync::Always {
            // Replies wait for this sync anyway.
            self.sync()?;
            if let Some(kept) = &mut self.kept {
                kept.unsynced = Unsynced::default();
            }
        }
        self.open = None;
        self.drop_old_files();
        let (file, name) = self.create_file()?;
        self.patiently(|| file.begin())?;
        let file = self.open.insert(Arc::new(file)).clone();
        if let Some(kept) = &mut self.kept {
            kept.unsynced.push(file.clone(), name);
        }
        let mut files = lock(&self.archive().files);
        // Each try at a failing disk leaves an empty one, and its descriptor.
        files.pop_back_if(|last| last.start == self.at);
        files.push_back(file);
        Ok(())
    }

    fn create_file(&mut self) -> io::Result<(LogFile, Name)> {
        let Some(Kept { directory, generation, unsynced, .. }) = &self.kept else {
            let file = self.spare.take().map_or_else(|| File::unnamed(&self.dir), Ok)?;
            return Ok((LogFile::new(file, None, self.at), Name::New));
        };
        let path = directory.log_path(*generation, self.at);
        let provisional =
            (!unsynced.is_empty()).then(|| directory.provisional_path(*generation, self.at));
        let mut options = fs::File::options();
        options.read(true).write(true).create_new(true);
        let file = self.patiently(|| options.open(provisional.as_ref().unwrap_or(&path)))?;
        let name = provisional.map_or(Name::New, Name::Provisional);
        Ok((LogFile::new(file.into(), Some(path), self.at), name))
    }

    fn drop_old_files(&mut self) {
        let wanted = Offset(self.log.0.wanted.load(Relaxed));
        // Replicas cannot insist on a disk that is failing.
        self.drop_files(self.disk_limit(), if self.retry_at.is_some() { self.at } else { wanted });
    }

    /// Drops what lies more than `limit` back and before `wanted`, unless a restart needs it.
    fn drop_files(&mut self, limit: u64, wanted: Offset) {
        let needed =
            self.kept.as_ref().map_or(wanted, |kept| wanted.min(kept.base).min(kept.settled));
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
                    remove_later(path.clone());
                }
                (None, None) => self.spare = Arc::into_inner(file).map(|it| it.file),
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
                self.append(Kind::History, &text)?;
                // The offset has not moved, and yet there is something to sync.
                for kept in self.kept.iter_mut() {
                    kept.synced = None;
                }
            }
            Order::History(_) => {}
            Order::Rebase(generation, base) => self.rebase(generation, base),
            Order::Flush(_done) => self.flush()?,
            Order::StopPersisting | Order::Close => {
                self.flush()?;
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
            is_founded: false,
            synced: None,
            synced_at: Instant::now(),
            settled: self.at,
            unsynced: Unsynced::default(),
            syncing: None,
        });
        self.open = None;
        self.archive().set_archived(Some(self.at));
        self.archive().eager.store(true, Relaxed);
    }

    fn rebase(&mut self, generation: Generation, base: Offset) {
        if let Some(kept) = self.kept.as_mut().filter(|kept| kept.generation == generation) {
            kept.base = base;
            kept.is_founded = true;
        }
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
        if let Some(outcome) = kept.syncing.as_ref().and_then(|it| it.try_recv().ok()) {
            kept.syncing = None;
            kept.settled = outcome?;
        }
        if kept.synced == Some(self.at) {
            return self.seal();
        }
        let policy = self.log.limits().fsync;
        if policy == AppendFsync::Always {
            let took = self.sync_silently()?;
            self.seal()?;
            self.tell(DiskEvent::Synced(self.at, took));
            return Ok(());
        }
        let is_wanted = kept.synced < Some(Offset(self.log.0.archive.sync_wanted.load(Relaxed)));
        let is_due =
            policy == AppendFsync::EverySec && kept.synced_at.elapsed() >= SYNC_PERIOD * 3 / 4;
        if kept.syncing.is_none() && (is_wanted || is_due || kept.unsynced.has_full_file()) {
            kept.begin_sync(self.at, self.report.clone());
        }
        Ok(())
    }

    /// Returns how long it took.
    fn sync_silently(&mut self) -> io::Result<Duration> {
        let began = Instant::now();
        if let Some(kept) = &mut self.kept {
            kept.syncing.take().and_then(|outcome| outcome.recv().ok()).transpose()?;
            disk::run_here(async |io| kept.unsynced.take().sync(io, &kept.directory).await)?;
            kept.synced = Some(self.at);
            kept.synced_at = Instant::now();
            kept.settled = self.at;
        }
        Ok(began.elapsed())
    }

    fn sync(&mut self) -> io::Result<()> {
        self.sync_silently().map(|took| self.tell(DiskEvent::Synced(self.at, took)))
    }

    /// Adds an empty record, unless a real one is about to follow. It says that the records before
    /// it are on disk, so that damage to them cannot pass for a torn tail.
    fn seal(&mut self) -> io::Result<()> {
        let is_due = self.log.end() == self.at && self.open.iter().any(|it| it.wants_seal());
        if is_due { self.append(Kind::Whole, &[]) } else { Ok(()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.sync_silently()?;
        self.seal()?;
        self.sync()
    }
}

fn remove_later(path: PathBuf) {
    let remove = move || {
        if let Err(error) = remove_if_present(&path) {
            tracing::warn!("Cannot remove {}: {error}", path.display());
        }
    };
    Queue::Cleanup.spawn(async |io| io.call(remove).await);
}

fn lacks_room(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
        || matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
}

#[test]
fn only_a_named_file_is_tried_again_and_only_for_lack_of_room() {
    let dir = tempfile::tempdir().unwrap();
    let writer = super::create(Offset(0), super::Limits::default());
    let mut archiver =
        Archiver::new(writer.log().clone(), dir.path().into(), Arc::new(|_, _| {}), None);
    let survives = |archiver: &mut Archiver, code| {
        let failures = std::cell::Cell::new(3);
        let write = || match failures.replace(failures.get() - 1) {
            0 => Ok(()),
            _ => Err(io::Error::from_raw_os_error(code)),
        };
        archiver.patiently(write).is_ok()
    };
    assert!(!survives(&mut archiver, libc::ENOSPC));
    archiver.persist(Directory::lock(dir.path()).unwrap().into(), Generation(1), Offset(0));
    archiver.rebase(Generation(1), Offset(0));
    let codes = [libc::ENOSPC, libc::EMFILE, libc::EIO];
    assert_eq!(codes.map(|code| survives(&mut archiver, code)), [true, true, false]);
}
