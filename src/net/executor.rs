//! Threads that run a glommio executor, and their placement on CPUs.

use std::sync::{OnceLock, mpsc};
use std::time::Duration;
use std::{io, mem, thread};

use glommio::{GlommioError, LocalExecutor, LocalExecutorBuilder, Placement};

use super::{SetupError, probe};
use crate::store::background;

/// glommio locks this much three times over, once for each of its rings. It is the least it takes.
const IO_MEMORY: usize = 64 * 1024;
const RING_DEPTH: usize = 32;
/// The timer interrupts a thread that sleeps in its [`Ring`](super::Ring), so it is as good as off.
/// Tasks take turns where they await, and not through `yield_if_needed`.
const PREEMPT_TIMER: Duration = Duration::from_secs(3600);
/// As much as a main thread gets: scripts recurse. Only the pages that are touched cost memory.
const STACK_SIZE: usize = 8 << 20;

/// A running executor thread. Dropping the handle detaches it.
#[derive(Debug)]
pub struct JoinHandle<T>(thread::JoinHandle<Option<T>>);

impl<T> JoinHandle<T> {
    /// Waits for the future's output, or for the panic that ended the thread.
    pub fn join(self) -> thread::Result<T> {
        self.0.join().map(|output| output.expect("a handle exists only if its executor started"))
    }

    pub fn is_finished(&self) -> bool {
        self.0.is_finished()
    }
}

/// Runs the future that `task` makes on a new executor thread, and returns once that has started.
/// Without a `cpu` the thread may use every allowed CPU, even if the caller is pinned.
pub fn spawn<F>(
    name: &str,
    cpu: Option<usize>,
    task: impl FnOnce() -> F + Send + 'static,
) -> Result<JoinHandle<F::Output>, SetupError>
where
    F: Future<Output: Send> + 'static,
{
    probe()?;
    let (report, started) = mpsc::sync_channel(1);
    let builder = thread::Builder::new().name(name.to_owned()).stack_size(STACK_SIZE);
    let thread = builder.spawn(move || {
        let (executor, outcome) = match start(cpu) {
            Ok(executor) => (Some(executor), Ok(())),
            Err(error) => (None, Err(error)),
        };
        let _ = report.send(outcome);
        Some(executor?.run(async move { task().await }))
    });
    let thread = thread.map_err(SetupError::Other)?;
    match started.recv() {
        Ok(outcome) => outcome.map(|()| JoinHandle(thread)),
        Err(_) => Err(SetupError::Other(io::Error::other("glommio panicked while starting"))),
    }
}

fn start(cpu: Option<usize>) -> Result<LocalExecutor, SetupError> {
    // glommio's thread for blocking calls inherits this, and so stays off a busy core's back.
    background::unpin();
    let builder = LocalExecutorBuilder::new(Placement::Unbound)
        .io_memory(IO_MEMORY)
        .ring_depth(RING_DEPTH)
        .preempt_timer(PREEMPT_TIMER);
    let executor = builder.make().map_err(|error| match error {
        GlommioError::IoError(source) | GlommioError::EnhancedIoError { source, .. } => {
            SetupError::diagnose(source)
        }
        GlommioError::ReactorError(glommio::ReactorErrorKind::MemLockLimit(..)) => {
            SetupError::memlock()
        }
        other => SetupError::Other(io::Error::other(other.to_string())),
    })?;
    if let Some(cpu) = cpu {
        pin_to(cpu).map_err(|error| SetupError::Pinning(cpu, error))?;
    }
    Ok(executor)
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
