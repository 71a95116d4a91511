//! Has the kernel supply the heap's next huge page before a shard needs it.
//!
//! The first touch of a huge page stops its thread while the kernel clears 2 MB: for a fraction of a
//! millisecond, or for several in a virtual machine whose host must supply the memory too. A growing
//! heap takes addresses in order, so a background thread can take that wait instead.

use std::cell::Cell;
use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use super::background;

const HUGE_PAGE: usize = 2 << 20;
/// How early the next page is asked for. Asking sooner would more often leave one unused.
const LEAD: usize = HUGE_PAGE / 4;
/// A thread that uses pages up faster would reach the next one first, and both would clear it.
const LEAST_INTERVAL: Duration = Duration::from_millis(30);
const SLOTS: usize = 61;
/// Marks a page that has been considered, and is left to the thread that needs it.
const TOO_LATE: usize = 1 << (usize::BITS - 1);
/// The shortest that Linux grants, from 6.12 on.
const TIME_SLICE_NANOS: u64 = 100_000;

/// The numbers of the pages last asked for. It is both the queue and the memory of what was asked,
/// because the allocator can neither lock nor allocate. A request that is overwritten is only slower.
static WANTED: [AtomicUsize; SLOTS] = [const { AtomicUsize::new(0) }; SLOTS];
/// The most that has been in use since much was last given back.
static HIGH_WATER: AtomicU64 = AtomicU64::new(0);
static WORKER: OnceLock<Thread> = OnceLock::new();

thread_local! {
    static LAST_NEED: Cell<Option<Instant>> = const { Cell::new(None) };
}

pub(crate) fn start() -> io::Result<()> {
    let worker = background::spawn("prefault", serve)?;
    WORKER.get_or_init(|| worker.thread().clone());
    Ok(())
}

/// Whether a heap with `used` bytes is growing into pages that it does not have.
#[inline]
pub(super) fn is_growing(used: u64) -> bool {
    used > HIGH_WATER.load(Relaxed) && used > HIGH_WATER.fetch_max(used, Relaxed)
}

/// Free pages have just been given back. A heap that has lost most of them grows as a new one does.
pub(super) fn heap_is_at(used: u64) {
    if used < HIGH_WATER.load(Relaxed) / 2 {
        HIGH_WATER.store(used, Relaxed);
    }
}

/// The heap is growing, and its latest allocation is at `address`.
pub(super) fn heap_grew_to(address: usize) {
    let page = (address + LEAD) / HUGE_PAGE;
    let wanted = &WANTED[page % SLOTS];
    if page == address / HUGE_PAGE || wanted.load(Relaxed) & !TOO_LATE == page {
        return;
    }
    let now = Instant::now();
    if LAST_NEED.replace(Some(now)).is_some_and(|last| now - last < LEAST_INTERVAL) {
        wanted.store(page | TOO_LATE, Relaxed);
    } else if let Some(worker) = WORKER.get() {
        wanted.store(page, Relaxed);
        worker.unpark();
    }
}

fn serve() {
    give_way();
    let mut supplied = [0; SLOTS];
    loop {
        for (wanted, supplied) in WANTED.iter().zip(&mut supplied) {
            let page = wanted.load(Relaxed);
            if std::mem::replace(supplied, page) != page && page & TOO_LATE == 0 {
                touch(page * HUGE_PAGE);
            }
        }
        thread::park();
    }
}

/// Asks the scheduler never to put this thread before a shard that woke it, and to end its turns
/// soon. Idle priority would be gentler still, but on a busy host it delays the process's exit.
fn give_way() {
    // SAFETY: all zeroes are valid attributes. The call reads no more than their size.
    unsafe {
        let mut attributes: libc::sched_attr = std::mem::zeroed();
        attributes.size = size_of_val(&attributes) as u32;
        attributes.sched_policy = libc::SCHED_BATCH as u32;
        attributes.sched_nice = libc::getpriority(libc::PRIO_PROCESS, 0);
        attributes.sched_runtime = TIME_SLICE_NANOS;
        libc::syscall(libc::SYS_sched_setattr, 0, &attributes, 0);
    }
}

/// One byte brings in the whole huge page, or a mere 4 KB where there are none.
fn touch(address: usize) {
    // SAFETY: it changes no byte of memory, and fails harmlessly where nothing is mapped.
    unsafe {
        libc::madvise(std::ptr::without_provenance_mut(address), 1, libc::MADV_POPULATE_WRITE)
    };
}

#[test]
fn the_page_after_a_nearly_used_one_becomes_resident() {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: a new anonymous mapping aliases nothing.
    let start = unsafe { libc::mmap(std::ptr::null_mut(), 5 * HUGE_PAGE, access, kind, -1, 0) };
    let page =
        |number: usize| start.map_addr(|it| it.next_multiple_of(HUGE_PAGE) + number * HUGE_PAGE);
    let is_resident = |number| {
        let mut flags = 0;
        // SAFETY: one page is asked about, so one byte is written.
        unsafe { libc::mincore(page(number), 1, &mut flags) == 0 && flags & 1 == 1 }
    };
    self::start().unwrap();
    let deadline = Instant::now() + Duration::from_secs(60);
    while !is_resident(3) {
        assert!(Instant::now() < deadline);
        // Afresh each time, since the allocations of the test process make requests too.
        for it in WANTED.iter() {
            it.store(0, Relaxed);
        }
        LAST_NEED.set(None);
        heap_grew_to(page(0).addr() + LEAD);
        heap_grew_to(page(3).addr() - LEAD);
        thread::sleep(Duration::from_millis(1));
    }
    assert!(!is_resident(1));
}
