//! What the operating system knows about this process.

use std::ffi::CStr;
use std::time::Duration;

/// The kernel's name and release, and the machine's kind.
pub fn description() -> String {
    // SAFETY: zeroes are a valid `utsname`, and `uname` leaves each field NUL-terminated.
    unsafe {
        let mut names: libc::utsname = std::mem::zeroed();
        libc::uname(&mut names);
        let fields = [&names.sysname, &names.release, &names.machine];
        fields.map(|field| CStr::from_ptr(field.as_ptr()).to_string_lossy()).join(" ")
    }
}

/// The CPU time spent in the kernel, and outside it. `who` is one of `libc::RUSAGE_*`.
pub fn cpu_time(who: libc::c_int) -> [Duration; 2] {
    // SAFETY: zeroes are a valid `rusage`, and the pointer is valid for the call.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(who, &mut usage);
        usage
    };
    [usage.ru_stime, usage.ru_utime].map(|time| {
        Duration::from_secs(time.tv_sec as u64) + Duration::from_micros(time.tv_usec as u64)
    })
}

pub fn installed_bytes() -> u64 {
    constant(libc::_SC_PHYS_PAGES) * constant(libc::_SC_PAGESIZE)
}

fn constant(name: libc::c_int) -> u64 {
    // SAFETY: it takes no pointer, and answers -1 to a name that it does not know.
    unsafe { libc::sysconf(name) }.max(0) as u64
}
