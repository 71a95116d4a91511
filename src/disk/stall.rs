//! A disk that stands still on demand, for `DEBUG STALL-DISK`.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::Duration;

/// Which of this module's calls do not return.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stall {
    Nothing,
    Syncs,
    Everything,
}

static STALL: AtomicU8 = AtomicU8::new(Stall::Nothing as u8);

pub(crate) fn set_stall(stall: Stall) {
    STALL.store(stall as u8, Relaxed);
}

pub(super) fn is_on(stall: Stall) -> bool {
    STALL.load(Relaxed) >= stall as u8
}

/// Blocks for as long as `stall`, or a wider one, is on.
pub(super) fn pass(stall: Stall) {
    while is_on(stall) {
        std::thread::sleep(Duration::from_millis(10));
    }
}
