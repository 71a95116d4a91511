//! Waking a ring from another thread or a signal handler.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::sync::Arc;

/// Ends the current or next sleep of the ring that [watches](super::Ring::watch) it.
///
/// The ring polls the eventfd edge-triggered and never reads it: each write is an edge, and the
/// 64-bit counter cannot fill in a process's lifetime.
#[derive(Clone, Debug)]
pub struct Waker(Arc<OwnedFd>);

impl Waker {
    pub fn new() -> io::Result<Self> {
        // SAFETY: the call takes no pointers.
        let fd = unsafe { libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) };
        if fd < 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the descriptor is new, so nothing else owns it.
        Ok(Self(Arc::new(unsafe { OwnedFd::from_raw_fd(fd) })))
    }

    /// Async-signal-safe: one `write`, which cannot fail and so leaves `errno` alone.
    pub fn wake(&self) {
        let one = 1u64.to_ne_bytes();
        // SAFETY: the call reads exactly the bytes of `one`.
        unsafe { libc::write(self.fd(), one.as_ptr().cast(), one.len()) };
    }

    pub(super) fn fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
