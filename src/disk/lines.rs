//! Lines of text on their way to a file or pipe that may be slow.

use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::memory::Charge;
use crate::store::background;

/// Once so many bytes wait, further lines are dropped and counted.
const CAPACITY: usize = 1 << 20;

/// A bounded queue, and a thread that empties it.
#[derive(Clone)]
pub(crate) struct LineQueue(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    filled: Condvar,
    emptied: Condvar,
}

#[derive(Default)]
struct State {
    waiting: Batch,
    is_writing: bool,
}

#[derive(Default)]
struct Batch {
    text: String,
    charge: Charge,
    dropped: u64,
}

impl LineQueue {
    /// `write` is given some lines, and how many were dropped after them.
    pub(crate) fn start(
        name: &str,
        write: impl Fn(&str, u64) + Send + 'static,
    ) -> io::Result<Self> {
        let queue = Self(Arc::default());
        let own = queue.clone();
        background::spawn(name, move || {
            loop {
                let batch = own.next_batch();
                write(&batch.text, batch.dropped);
            }
        })?;
        Ok(queue)
    }

    /// Never waits for the writer.
    pub(crate) fn push(&self, line: &str) {
        let mut state = self.state();
        let batch = &mut state.waiting;
        if batch.text.len() < CAPACITY {
            batch.text.push_str(line);
            batch.charge.set(batch.text.capacity());
        } else {
            batch.dropped += 1;
        }
        drop(state);
        self.0.filled.notify_one();
    }

    /// Waits until all lines are written, or `patience` is over.
    pub(crate) fn flush(&self, patience: Duration) {
        let is_busy = |state: &mut State| state.is_writing || !state.waiting.text.is_empty();
        drop(self.0.emptied.wait_timeout_while(self.state(), patience, is_busy));
    }

    fn next_batch(&self) -> Batch {
        let mut state = self.state();
        state.is_writing = false;
        self.0.emptied.notify_all();
        let filled = self.0.filled.wait_while(state, |state| state.waiting.text.is_empty());
        let mut state = filled.unwrap_or_else(PoisonError::into_inner);
        state.is_writing = true;
        std::mem::take(&mut state.waiting)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
