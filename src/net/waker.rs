//! Waking a ring from another thread or a signal handler.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::Arc;

use rustix::event::{EventfdFlags, eventfd};

/// Ends the current or next sleep of the ring that [watches](super::Ring::watch) it.
///
/// The ring polls the eventfd edge-triggered and never reads it: each write is an edge, and the
/// 64-bit counter cannot fill in a process's lifetime.
#[derive(Clone, Debug)]
pub struct Waker(Arc<OwnedFd>);

impl Waker {
    pub fn new() -> io::Result<Self> {
        Ok(Self(Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?)))
    }

    /// Async-signal-safe: one `write`, which cannot fail and so leaves `errno` alone.
    pub fn wake(&self) {
        let _ = rustix::io::write(&self.0, &1u64.to_ne_bytes());
    }

    pub(super) fn fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
