//! Gives free pages back to the system, on a thread of its own.
//!
//! Left to itself, mimalloc does that only inside an allocation: never on an idle server, and on a
//! busy one while a shard waits for the kernel.

use std::ffi::c_long;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use libmimalloc_sys::{mi_collect, mi_option_set, mi_option_t};

use super::{background, memory, prefault};

/// mimalloc's options, which its Rust bindings do not name.
const PURGE_DELAY: mi_option_t = 15;
const PAGE_MAX_RECLAIM: mi_option_t = 41;
/// In milliseconds. A negative delay would forbid our own purges too.
const NEVER: c_long = 1 << 40;
/// A thread takes back a page that it frees a block in only while it has so few of that size. The
/// others belong to nobody, so whichever thread frees their last block frees them at once.
const PAGES_PER_THREAD: c_long = 32;

const INTERVAL: Duration = Duration::from_secs(1);
/// The interval while the load takes back what it is made to give up.
const BUSY_INTERVAL: Duration = Duration::from_secs(5);
/// Less is not worth a purge.
const NOTABLE: u64 = 4 << 20;

static RETAINED: AtomicU64 = AtomicU64::new(0);

/// Call it before other threads start.
pub(crate) fn start() -> io::Result<()> {
    // SAFETY: both are options of this version, as a test checks, and no other thread reads them yet.
    unsafe {
        mi_option_set(PURGE_DELAY, NEVER);
        mi_option_set(PAGE_MAX_RECLAIM, PAGES_PER_THREAD);
    }
    background::spawn("purge", serve).map(drop)
}

/// Hands over those of this thread's own pages that are empty, also where others have emptied them.
pub(crate) fn release_own_pages() {
    // SAFETY: any thread may call it at any time.
    unsafe { mi_collect(false) }
}

/// How much was resident and not in use after the last purge.
pub(crate) fn retained() -> u64 {
    RETAINED.load(Relaxed)
}

#[derive(Clone, Copy, Debug)]
struct Level {
    used: u64,
    resident: u64,
}

impl Level {
    fn now() -> Self {
        Self { used: memory::used(), resident: memory::resident() }
    }

    fn unused(self) -> u64 {
        self.resident.saturating_sub(self.used)
    }
}

#[derive(Clone, Copy, Debug)]
struct Purge {
    before: Level,
    after: Level,
    time: Instant,
}

impl Purge {
    /// Whether the same data has come to take the same pages again, as when buffers come and go.
    fn was_in_vain(self, now: Level) -> bool {
        let half = self.before.resident.saturating_sub(self.after.resident) / 2;
        let as_before = self.after.resident + half..self.before.resident + half;
        as_before.contains(&now.resident) && now.used.abs_diff(self.after.used) < half
    }
}

fn serve() {
    let mut last: Option<Purge> = None;
    loop {
        std::thread::sleep(INTERVAL);
        let before = Level::now();
        if last.is_some_and(|last| last.time.elapsed() < BUSY_INTERVAL && last.was_in_vain(before))
        {
            continue;
        }
        if before.unused() > NOTABLE + before.used / 64 {
            memory::purge();
        }
        let after = Level::now();
        RETAINED.store(after.unused(), Relaxed);
        prefault::heap_is_at(after.used);
        last = Some(Purge { before, after, time: Instant::now() });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_options_have_these_numbers_in_this_version_of_mimalloc() {
        // SAFETY: it only reads options, and gives 0 for a number that is none.
        let get = |option| unsafe { libmimalloc_sys::mi_option_get(option) };
        assert_eq!([get(PURGE_DELAY), get(PAGE_MAX_RECLAIM)], [1000, -1]);
    }

    #[test]
    fn only_a_load_that_takes_its_pages_back_puts_a_purge_off() {
        let level = |used, resident| Level { used, resident };
        let purge = Purge { before: level(500, 700), after: level(500, 520), time: Instant::now() };
        assert!(purge.was_in_vain(level(510, 690)));
        for other in [level(500, 530), level(10, 690), level(500, 2000)] {
            assert!(!purge.was_in_vain(other), "{other:?}");
        }
    }
}
