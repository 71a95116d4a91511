//! What the operating system knows about this process.

use std::time::Duration;

/// The kernel's name and release, and the machine's kind.
pub(crate) fn description() -> String {
    let names = rustix::system::uname();
    [names.sysname(), names.release(), names.machine()].map(|it| it.to_string_lossy()).join(" ")
}

/// The CPU time spent in the kernel, and outside it. `who` is one of `libc::RUSAGE_*`.
pub(crate) fn cpu_time(who: libc::c_int) -> [Duration; 2] {
    // SAFETY: an `rusage` is plain integers, for which zeroes are valid.
    let mut usage: libc::rusage = unsafe { std::mem::zeroed() };
    // SAFETY: the call only writes `usage`.
    unsafe { libc::getrusage(who, &mut usage) };
    [usage.ru_stime, usage.ru_utime].map(|time| {
        Duration::from_secs(time.tv_sec as u64) + Duration::from_micros(time.tv_usec as u64)
    })
}

pub(crate) fn installed_bytes() -> u64 {
    let system = rustix::system::sysinfo();
    system.totalram * u64::from(system.mem_unit)
}
