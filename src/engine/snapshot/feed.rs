//! Loading a snapshot that arrives in pieces, on a core that must not block.

use std::io::{self, Cursor, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crossbeam::channel::{Receiver, Sender, unbounded};

use super::Progress;
use crate::memory::TransitVec;
use crate::store::background;

const PIECE: usize = 128 << 10;
/// The feed is full while this many pieces wait for the loader.
const MAX_PIECES: usize = 64;

#[derive(Debug, Default)]
struct State {
    progress: Arc<Progress>,
    /// The feeder has been told that the feed is full, and is owed a wake-up.
    paused: AtomicBool,
    cancelled: AtomicBool,
}

/// The input of a load that runs in the background. Dropping it cancels the load.
#[derive(Debug)]
pub(crate) struct Feed {
    pieces: Option<Sender<TransitVec>>,
    gathered: TransitVec,
    state: Arc<State>,
}

impl Feed {
    /// A new thread runs `work`. It calls `wake` when a full feed has room again, and `done` at the end,
    /// unless the load is cancelled. An error may come before all the input has been given.
    pub(crate) fn start<T>(
        wake: impl Fn() + Send + 'static,
        work: impl FnOnce(&mut dyn Read, &Progress) -> T + Send + 'static,
        done: impl FnOnce(T) + Send + 'static,
    ) -> io::Result<Self> {
        let (sender, pieces) = unbounded();
        let state = Arc::<State>::default();
        let shared = state.clone();
        background::spawn("load", move || {
            let mut source = Source { pieces, current: Cursor::default(), state: &shared, wake };
            let result = work(&mut source, &shared.progress);
            if !shared.cancelled.load(SeqCst) {
                done(result);
            }
        })?;
        Ok(Self { pieces: Some(sender), gathered: TransitVec::default(), state })
    }

    /// Takes the bytes even if the feed is full.
    pub(crate) fn push(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let room = PIECE - self.gathered.len();
            let (fitting, rest) = bytes.split_at(room.min(bytes.len()));
            self.gathered.reserve(room);
            self.gathered.extend_from_slice(fitting);
            if self.gathered.len() == PIECE {
                self.send();
            }
            bytes = rest;
        }
    }

    /// Whether the feeder should pause until `wake` is called.
    pub(crate) fn is_full(&self) -> bool {
        let full = || self.pieces.as_ref().is_some_and(|pieces| pieces.len() >= MAX_PIECES);
        if full() {
            self.state.paused.store(true, SeqCst);
            // The loader may have emptied the queue without seeing the flag.
            return full();
        }
        false
    }

    /// Says that the input has ended. The load cannot end before this.
    pub(crate) fn finish(&mut self) {
        self.send();
        self.pieces = None;
    }

    pub(crate) fn progress(&self) -> &Arc<Progress> {
        &self.state.progress
    }

    fn send(&mut self) {
        let piece = std::mem::take(&mut self.gathered);
        if let Some(pieces) = &self.pieces {
            // A loader that has gone reports why through `done`.
            let _ = pieces.send(piece);
        }
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.state.cancelled.store(true, SeqCst);
    }
}

struct Source<'a, W> {
    pieces: Receiver<TransitVec>,
    current: Cursor<TransitVec>,
    state: &'a State,
    wake: W,
}

impl<W: Fn()> Read for Source<'_, W> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.current.position() == self.current.get_ref().len() as u64 {
            if self.state.cancelled.load(SeqCst) {
                return Err(io::Error::other("the load was cancelled"));
            }
            let Ok(piece) = self.pieces.recv() else { return Ok(0) };
            self.current = Cursor::new(piece);
            if self.pieces.len() <= MAX_PIECES / 2 && self.state.paused.swap(false, SeqCst) {
                (self.wake)();
            }
        }
        self.current.read(buffer)
    }
}
