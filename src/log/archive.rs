//! The log's part on disk, as its users see it: the files, and the orders and news that pass between
//! them and the thread that writes the files.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::Thread;
use std::time::Duration;

use super::archiver::{Archiver, Step};
use super::file::LogFile;
use super::{Directory, Generation, Log, Offset, Recovered, lock};
use crate::store::background;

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
    /// The stream up to here survives the process. Writing it took this long.
    Written(Offset, Duration),
    /// The stream up to here survives the machine. The sync took this long.
    Synced(Offset, Duration),
    /// Nothing more will be written to them.
    Failed(io::Error),
}

pub(super) type Report = Arc<dyn Fn(Generation, DiskEvent) + Send + Sync>;

/// What the thread shares with the log's users.
#[derive(Default)]
pub(super) struct Archive {
    /// Without gaps.
    pub files: Mutex<VecDeque<Arc<LogFile>>>,
    pub orders: Mutex<VecDeque<(Offset, Order)>>,
    /// One more than the offset that the ring must keep the stream from; zero if there is none.
    archived: AtomicU64,
    /// What the disk has proved able to hold.
    pub room: AtomicU64,
    /// Whether every append must wake the thread.
    pub eager: AtomicBool,
    /// The stream up to here is to be synced without delay.
    pub sync_wanted: AtomicU64,
    /// Whether there is an archiver to take orders.
    takes_orders: AtomicBool,
    thread: OnceLock<Thread>,
}

impl Archive {
    pub(crate) fn archived(&self) -> Option<Offset> {
        self.archived.load(Acquire).checked_sub(1).map(Offset)
    }

    pub(crate) fn set_archived(&self, offset: Option<Offset>) {
        self.archived.store(offset.map_or(0, |offset| offset.0 + 1), Release);
    }

    /// Lets the ring go on without the disk, as far as no waiting [`Order::Persist`] needs it.
    pub(crate) fn let_go(&self) {
        let orders = lock(&self.orders);
        self.set_archived(
            orders.iter().find(|it| matches!(it.1, Order::Persist(..))).map(|it| it.0),
        );
    }

    #[inline]
    pub(crate) fn appended(&self, filled_segment: bool) {
        if filled_segment || self.eager.load(Relaxed) {
            self.wake();
        }
    }

    pub(super) fn wake(&self) {
        if let Some(thread) = self.thread.get() {
            thread.unpark();
        }
    }

    pub(super) fn order(&self, at: Offset, order: Order) {
        if self.takes_orders.load(Acquire) {
            let mut orders = lock(&self.orders);
            if matches!(order, Order::Persist(..)) && self.archived().is_none() {
                self.set_archived(Some(at));
            }
            orders.push_back((at, order));
            drop(orders);
            self.wake();
        }
    }

    pub(super) fn range(&self) -> Option<Range<Offset>> {
        let files = lock(&self.files);
        Some(files.front()?.start..files.back()?.end())
    }

    pub(crate) fn file_at(&self, offset: Offset) -> Option<Arc<LogFile>> {
        lock(&self.files)
            .iter()
            .rfind(|file| file.start <= offset)
            .filter(|file| offset < file.end())
            .cloned()
    }
}

impl Log {
    /// Gives a new log its disk tier in `dir`, which begins with the files that were `recovered`.
    pub(crate) fn start_archive(
        &self,
        dir: PathBuf,
        recovered: Option<(Arc<Directory>, Recovered)>,
        report: impl Fn(Generation, DiskEvent) + Send + Sync + 'static,
    ) -> io::Result<()> {
        let archive = &self.0.archive;
        let mut archiver = self.new_archiver(dir, recovered, report);
        let run = move || {
            loop {
                match archiver.step() {
                    Step::Busy => {}
                    Step::Idle => std::thread::park_timeout(Archiver::LONGEST_REST),
                    Step::Closed => return,
                }
            }
        };
        match background::spawn("log", run) {
            Ok(handle) => {
                archive.thread.get_or_init(|| handle.thread().clone());
                Ok(())
            }
            Err(error) => {
                archive.takes_orders.store(false, Release);
                archive.set_archived(None);
                Err(error)
            }
        }
    }

    /// [`Log::start_archive`] without a thread: the caller decides when the disk takes a step.
    pub fn new_archiver(
        &self,
        dir: PathBuf,
        recovered: Option<(Arc<Directory>, Recovered)>,
        report: impl Fn(Generation, DiskEvent) + Send + Sync + 'static,
    ) -> Archiver {
        let archive = &self.0.archive;
        archive.room.store(u64::MAX, Release);
        archive.set_archived(Some(self.end()));
        archive.takes_orders.store(true, Release);
        Archiver::new(self.clone(), dir, Arc::new(report), recovered)
    }

    /// Gives an order for the log's end, which must stand still during the call.
    pub fn order(&self, order: Order) {
        self.0.archive.order(self.end(), order);
    }

    /// Has the stream so far synced soon, whatever the policy.
    pub(crate) fn request_sync(&self) {
        self.0.archive.sync_wanted.fetch_max(self.end().0, Relaxed);
        self.0.archive.wake();
    }
}
