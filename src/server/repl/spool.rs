//! A snapshot on its way to the replicas that share it.
//!
//! The newest few megabytes are in memory, and the fastest replica sets the pace. What a slower one
//! has yet to take moves to a file, so it holds up nobody and costs no memory.

use std::collections::VecDeque;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::disk::{self, File, Queue};
use crate::engine::snapshot::{Saving, Sink};
use crate::server::process::lock;

const MEMORY: u64 = 4 << 20;
/// Waiting for a replica ends when it has taken nothing for so long, or when the old values of
/// overwritten keys have piled up so high meanwhile.
const PATIENCE: Duration = Duration::from_millis(500);
const MAX_PILE: usize = 12 << 20;
/// How long a replica may hold up others when there is no disk to move its part to.
const PATIENCE_WITHOUT_DISK: Duration = Duration::from_secs(3);

pub(super) struct Spool {
    state: Mutex<State>,
    room: Condvar,
    dir: PathBuf,
    /// Whether replicas are sent it while it is written, with a mark to end it.
    pub is_streamed: bool,
    pub saving: OnceLock<Saving>,
    wake: Box<dyn Fn() + Send + Sync>,
}

struct State {
    /// The bytes from `first` to `len`. Those before are in the file, if anybody still needs them.
    chunks: VecDeque<Bytes>,
    first: u64,
    len: u64,
    file: Option<File>,
    /// Where each reader is, until it leaves or is left behind.
    readers: Vec<Option<u64>>,
    taken_at: Instant,
    /// Since when the oldest chunk has been waiting for a disk that fails.
    stuck_since: Option<Instant>,
    outcome: Option<Result<(), &'static str>>,
}

pub(super) enum Next {
    Ready(Bytes),
    /// So many bytes are to be read from this file, at the reader's position.
    InFile(File, usize),
    NotYet,
    End,
    Broken(&'static str),
}

impl Spool {
    /// `wake` is called whenever readers have something new to find.
    pub(super) fn new(
        dir: PathBuf,
        is_streamed: bool,
        wake: impl Fn() + Send + Sync + 'static,
    ) -> Arc<Self> {
        let state = State {
            chunks: VecDeque::new(),
            first: 0,
            len: 0,
            file: None,
            readers: Vec::new(),
            taken_at: Instant::now(),
            stuck_since: None,
            outcome: None,
        };
        let state = Mutex::new(state);
        let saving = OnceLock::new();
        Arc::new(Self {
            state,
            room: Condvar::new(),
            dir,
            is_streamed,
            saving,
            wake: Box::new(wake),
        })
    }

    /// Moves the oldest chunk out of memory, if that is due. Returns whether to look again.
    fn make_room(&self) -> io::Result<bool> {
        let mut state = lock(&self.state);
        let readers = state.readers.iter().flatten();
        let (slowest, fastest) = readers
            .clone()
            .min()
            .zip(readers.max())
            .ok_or_else(|| io::Error::other("no replica is left to take it"))?;
        let Some(oldest) = state.chunks.front().cloned() else { return Ok(false) };
        let position = state.first;
        let end = state.first + oldest.len() as u64;
        if *slowest < end {
            if state.len - position <= MEMORY {
                return Ok(false);
            }
            let is_calm = self.saving.get().is_some_and(|saving| saving.backlog() < MAX_PILE);
            let waits = self.is_streamed
                && *fastest < end
                && is_calm
                && state.taken_at.elapsed() < PATIENCE;
            let file = state.file.clone();
            if waits {
                drop(
                    self.room
                        .wait_timeout(state, PATIENCE / 50)
                        .unwrap_or_else(PoisonError::into_inner),
                );
                return Ok(true);
            }
            drop(state);
            let may_wait = self.is_streamed && self.saving.get().is_some();
            match self.spill(file, position, oldest, may_wait) {
                Ok(file) => {
                    state = lock(&self.state);
                    state.file = Some(file);
                }
                Err(_) if may_wait => {
                    self.wait_without_disk(end);
                    return Ok(true);
                }
                Err(error) => return Err(error),
            }
        }
        state.chunks.pop_front();
        state.first = end;
        state.stuck_since = None;
        Ok(true)
    }

    /// Writes a chunk to `file`, or to a new one. If `is_optional`, it must leave room on the disk.
    fn spill(
        &self,
        file: Option<File>,
        position: u64,
        chunk: Bytes,
        is_optional: bool,
    ) -> io::Result<File> {
        let file = file.map_or_else(|| File::unnamed(&self.dir), Ok)?;
        if is_optional && !leaves_room(&file, position + chunk.len() as u64) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        Queue::Spool.wait_for(async move |io| {
            io.write_at(&file, position, &chunk).await?;
            Ok(file)
        })
    }

    /// The slowest sets the pace, unless it stays before `end` for long while others are past it.
    fn wait_without_disk(&self, end: u64) {
        let mut state = lock(&self.state);
        let is_overdue =
            state.stuck_since.get_or_insert_with(Instant::now).elapsed() > PATIENCE_WITHOUT_DISK;
        if is_overdue && state.readers.iter().any(|reader| *reader >= Some(end)) {
            for reader in &mut state.readers {
                reader.take_if(|at| *at < end);
            }
        } else {
            drop(self.room.wait_timeout(state, PATIENCE).unwrap_or_else(PoisonError::into_inner));
        }
    }

    fn conclude(&self, outcome: Result<(), &'static str>) {
        lock(&self.state).outcome.get_or_insert(outcome);
        (self.wake)();
    }
}

/// Whether the disk has as much free as a file of `len` bytes takes. The append-only log shares it,
/// and a slow replica must not cost the primary its writes.
fn leaves_room(file: &File, len: u64) -> bool {
    file.free_space().is_none_or(|free| free >= len)
}

/// The writing end. All readers must exist before it is used.
pub(crate) struct SpoolSink(pub Arc<Spool>);

impl Sink for SpoolSink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        for chunk in bytes.chunks(256 << 10).map(|chunk| disk::buffer(chunk.to_vec())) {
            let mut state = lock(&self.0.state);
            state.len += chunk.len() as u64;
            state.chunks.push_back(chunk);
            drop(state);
            (self.0.wake)();
            while self.0.make_room()? {}
        }
        Ok(())
    }

    fn finish(&mut self) -> io::Result<()> {
        self.0.conclude(Ok(()));
        Ok(())
    }
}

impl Drop for SpoolSink {
    fn drop(&mut self) {
        self.0.conclude(Err("its snapshot could not be written"));
    }
}

pub(super) struct Reader {
    pub spool: Arc<Spool>,
    index: usize,
    pub position: u64,
}

impl Reader {
    pub(super) fn new(spool: &Arc<Spool>) -> Self {
        let mut state = lock(&spool.state);
        state.readers.push(Some(0));
        Self { spool: spool.clone(), index: state.readers.len() - 1, position: 0 }
    }

    /// The snapshot's length, once it is whole.
    pub(super) fn size(&self) -> Result<Option<u64>, &'static str> {
        let state = lock(&self.spool.state);
        state.outcome.map(|outcome| outcome.map(|()| state.len)).transpose()
    }

    /// What comes next. The caller moves `position` past what it has sent.
    pub(crate) fn peek(&self) -> Next {
        let mut state = lock(&self.spool.state);
        if state.readers[self.index].is_none() {
            return Next::Broken(
                "it held up other replicas, and there is no disk for its snapshot",
            );
        }
        if state.readers[self.index].replace(self.position) != Some(self.position) {
            state.taken_at = Instant::now();
            self.spool.room.notify_one();
        }
        if let Some(Err(why)) = state.outcome {
            return Next::Broken(why);
        }
        if let Some(file) = state.file.as_ref().filter(|_| self.position < state.first) {
            return Next::InFile(file.clone(), (state.first - self.position).min(1 << 20) as usize);
        }
        let mut skip = (self.position - state.first) as usize;
        for chunk in &state.chunks {
            match skip.checked_sub(chunk.len()) {
                Some(rest) => skip = rest,
                None => return Next::Ready(chunk.slice(skip..)),
            }
        }
        if state.outcome.is_some() { Next::End } else { Next::NotYet }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        lock(&self.spool.state).readers[self.index] = None;
        self.spool.room.notify_one();
    }
}

#[test]
fn a_file_may_not_take_more_than_it_leaves() {
    let file = tempfile::tempfile().unwrap().into();
    assert!(leaves_room(&file, 1) && !leaves_room(&file, u64::MAX));
}
