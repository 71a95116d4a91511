//! How much of the stream is safe. All cores read it, and any thread may move it on.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::gaps::Figure;
use crate::log::Offset;
use crate::replication::Tally;
use crate::resp::Reply;

/// Makes the core of this number take another turn.
type Wake = Box<dyn Fn(usize) + Send + Sync>;

/// What must have a write before a reply may reveal it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Requirement {
    pub disk: bool,
    pub replicas: bool,
}

impl Requirement {
    #[inline]
    pub fn is_none(self) -> bool {
        self == Self::default()
    }
}

/// How much of the stream has reached each place that a [`Requirement`] can name.
pub struct SafeOffsets {
    on_disk: AtomicU64,
    on_replicas: AtomicU64,
    cores: usize,
    wake: Wake,
}

impl SafeOffsets {
    pub fn new(cores: usize, wake: impl Fn(usize) + Send + Sync + 'static) -> Self {
        Self { on_disk: 0.into(), on_replicas: 0.into(), cores, wake: Box::new(wake) }
    }

    /// The offset up to which `requirement` is met.
    #[inline]
    pub fn under(&self, requirement: Requirement) -> Offset {
        let on_disk = if requirement.disk { self.on_disk() } else { Offset(u64::MAX) };
        if requirement.replicas { on_disk.min(self.on_replicas()) } else { on_disk }
    }

    #[inline]
    pub(crate) fn on_disk(&self) -> Offset {
        Offset(self.on_disk.load(SeqCst))
    }

    #[inline]
    pub fn on_replicas(&self) -> Offset {
        Offset(self.on_replicas.load(SeqCst))
    }

    pub fn set_on_disk(&self, offset: Offset) {
        self.set(&self.on_disk, offset);
    }

    pub fn set_on_replicas(&self, offset: Offset) {
        self.set(&self.on_replicas, offset);
    }

    fn set(&self, which: &AtomicU64, offset: Offset) {
        if which.swap(offset.0, SeqCst) != offset.0 {
            for core in 0..self.cores {
                (self.wake)(core);
            }
        }
    }
}

/// The tally of acknowledgements. A change wakes only the cores that have waiters, once each.
pub struct AckBoard {
    tally: Mutex<Tally>,
    version: AtomicU64,
    /// For each core: whether it has waiters.
    listens: Box<[AtomicBool]>,
    wake: Wake,
}

impl AckBoard {
    pub fn new(cores: usize, wake: impl Fn(usize) + Send + Sync + 'static) -> Self {
        let listens = (0..cores).map(|_| false.into()).collect();
        Self { tally: Mutex::default(), version: 0.into(), listens, wake: Box::new(wake) }
    }

    pub fn update<T>(&self, change: impl FnOnce(&mut Tally) -> T) -> T {
        let result = change(&mut self.tally());
        self.version.fetch_add(1, SeqCst);
        for (core, listens) in self.listens.iter().enumerate() {
            if listens.load(SeqCst) {
                (self.wake)(core);
            }
        }
        result
    }

    /// Answers without waiting, as a transaction or a script must.
    pub(crate) fn answer_at_once(&self, figure: Figure, offset: Offset, reply: &mut Reply) {
        figure.write(&self.tally(), offset, reply);
    }

    pub(super) fn tally(&self) -> MutexGuard<'_, Tally> {
        self.tally.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// It grows with each change.
    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(SeqCst)
    }

    pub(super) fn set_listening(&self, core: usize, listens: bool) {
        self.listens[core].store(listens, SeqCst);
    }
}
