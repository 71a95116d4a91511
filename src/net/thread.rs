//! The threads that own a [`Ring`](super::Ring), and their placement on CPUs.

use std::sync::{OnceLock, mpsc};
use std::{io, mem, thread};

use super::{SetupError, probe};
use crate::store::background;

/// As much as a main thread gets: scripts recurse. Only the pages that are touched cost memory.
const STACK_SIZE: usize = 8 << 20;

/// A running thread. Dropping the handle detaches it.
#[derive(Debug)]
pub struct JoinHandle<T>(thread::JoinHandle<Option<T>>);

impl<T> JoinHandle<T> {
    /// Waits for the work's result, or for the panic that ended the thread.
    pub fn join(self) -> thread::Result<T> {
        self.0.join().map(|output| output.expect("a handle exists only if its work began"))
    }
}

/// Runs `work` on a new thread, and returns once that is on its `cpu`. Without one the thread may
/// use every allowed CPU, even if the caller is pinned.
pub fn spawn<T: Send + 'static>(
    name: &str,
    cpu: Option<usize>,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>, SetupError> {
    probe()?;
    let (report, placed) = mpsc::sync_channel(1);
    let builder = thread::Builder::new().name(name.to_owned()).stack_size(STACK_SIZE);
    let thread = builder.spawn(move || {
        background::unpin();
        let outcome =
            cpu.map_or(Ok(()), |cpu| pin_to(cpu).map_err(|error| SetupError::Pinning(cpu, error)));
        let is_placed = outcome.is_ok();
        let _ = report.send(outcome);
        is_placed.then(work)
    });
    let thread = thread.map_err(SetupError::Other)?;
    placed.recv().expect("the thread reports before it works")?;
    Ok(JoinHandle(thread))
}

/// The CPUs that the process could use before any of its threads was pinned. Never empty.
pub fn allowed_cpus() -> Vec<usize> {
    static ALLOWED: OnceLock<Vec<usize>> = OnceLock::new();
    let ask = || {
        // SAFETY: all zeroes is the empty set, the call writes no more than the size that it is
        // given, and every index is below `CPU_SETSIZE`.
        unsafe {
            let mut set: libc::cpu_set_t = mem::zeroed();
            if libc::sched_getaffinity(0, size_of_val(&set), &mut set) != 0 {
                return (0..thread::available_parallelism().map_or(1, usize::from)).collect();
            }
            (0..libc::CPU_SETSIZE as usize).filter(|&cpu| libc::CPU_ISSET(cpu, &set)).collect()
        }
    };
    ALLOWED.get_or_init(ask).clone()
}

fn pin_to(cpu: usize) -> io::Result<()> {
    // SAFETY: all zeroes is the empty set, the index is below `CPU_SETSIZE`, and the call reads
    // no more than the size that it is given.
    let result = unsafe {
        let mut set: libc::cpu_set_t = mem::zeroed();
        if cpu < libc::CPU_SETSIZE as usize {
            libc::CPU_SET(cpu, &mut set);
        }
        libc::sched_setaffinity(0, size_of_val(&set), &set)
    };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
