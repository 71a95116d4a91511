//! Threads for work that must not stall a shard.

use std::io;
use std::thread::{Builder, JoinHandle};

use super::memory;

/// Starts a thread that may run on any of the process's CPUs. A plain thread would inherit the
/// pinning of the core that started it, and compete with that shard alone.
pub(crate) fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    Builder::new().name(name.into()).spawn(|| {
        unpin();
        let result = work();
        memory::settle();
        result
    })
}

/// Gives the calling thread the affinity of the main thread, which is never pinned.
pub(crate) fn unpin() {
    // SAFETY: a zeroed CPU set is valid, and both calls are given its true size.
    unsafe {
        let mut cpus: libc::cpu_set_t = std::mem::zeroed();
        if libc::sched_getaffinity(libc::getpid(), size_of_val(&cpus), &mut cpus) == 0 {
            libc::sched_setaffinity(0, size_of_val(&cpus), &cpus);
        }
    }
}
