//! Why io_uring cannot be used on this host, and what to do about it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, io};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::Ring;

/// A reason why a core cannot start. Each message gives the cause and the remedy.
#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error(
        "io_uring is disabled on this host (kernel.io_uring_disabled = {0}). Run \
         `sysctl -w kernel.io_uring_disabled=0`, or set it to 1 and add this user to the group \
         in kernel.io_uring_group"
    )]
    Disabled(u8),
    #[error(
        "io_uring is forbidden to this process ({0}), most likely by a seccomp profile such as \
         Docker's default. Allow io_uring_setup, io_uring_enter and io_uring_register in the \
         profile or in systemd's SystemCallFilter, or run the container with \
         `--security-opt seccomp=unconfined`. The kernel must be built with CONFIG_IO_URING"
    )]
    Forbidden(io::Error),
    #[error("Linux {0} lacks io_uring features that Headrace needs. Upgrade to Linux 6.1 or later")]
    KernelTooOld(String),
    #[error(
        "io_uring could not lock memory: the memlock limit is {0}, each shard needs about 100 KB, \
         and all of a user's processes count together. Raise it with `ulimit -l`, systemd's \
         LimitMEMLOCK= or `docker run --ulimit memlock=-1`, or use fewer shards"
    )]
    MemlockTooLow(String),
    #[error("no file descriptor is left for io_uring ({0}). Raise the limit with `ulimit -n`")]
    OutOfDescriptors(io::Error),
    #[error(
        "cannot pin a thread to CPU {0} ({1}). Choose among the CPUs that this process may use"
    )]
    Pinning(usize, io::Error),
    #[error("cannot start a core: {0}")]
    Other(io::Error),
}

impl SetupError {
    /// Explains an error from creating a ring or registering memory with it.
    pub(super) fn diagnose(error: io::Error) -> Self {
        let sysctl =
            |name| fs::read_to_string(format!("/proc/sys/kernel/{name}")).unwrap_or_default();
        match error.raw_os_error() {
            Some(libc::EPERM | libc::EACCES | libc::ENOSYS) => {
                match sysctl("io_uring_disabled").trim().parse() {
                    Ok(level @ 1..) => Self::Disabled(level),
                    _ => Self::Forbidden(error),
                }
            }
            Some(libc::EINVAL) => Self::KernelTooOld(sysctl("osrelease").trim().to_owned()),
            Some(libc::ENOMEM) => Self::memlock(),
            Some(libc::EMFILE | libc::ENFILE) => Self::OutOfDescriptors(error),
            _ => Self::Other(error),
        }
    }

    fn memlock() -> Self {
        Self::MemlockTooLow(match getrlimit(Resource::Memlock).current {
            None => "unlimited".to_owned(),
            Some(bytes) => format!("{} KB", bytes / 1024),
        })
    }
}

/// Checks that this process can run a [`Ring`], after raising its memlock limit as far as it may.
pub fn probe() -> Result<(), SetupError> {
    // The kernel releases a ring's locked memory late, so a probe that passed is not repeated.
    static PASSED: AtomicBool = AtomicBool::new(false);
    if !PASSED.load(Ordering::Relaxed) {
        let maximum = getrlimit(Resource::Memlock).maximum;
        // If it fails, the old limit stands.
        let _ = setrlimit(Resource::Memlock, Rlimit { current: maximum, maximum });
        Ring::new()?;
        PASSED.store(true, Ordering::Relaxed);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_refusal_names_its_remedy() {
        let explain = |code| SetupError::diagnose(io::Error::from_raw_os_error(code)).to_string();
        let forbidden = explain(libc::EPERM);
        assert!(forbidden.contains("seccomp=unconfined") || forbidden.contains("sysctl -w"));
        assert!(explain(libc::EINVAL).contains("Linux 6.1 or later"));
        assert!(explain(libc::ENOMEM).contains("ulimit -l"));
        assert!(explain(libc::EMFILE).contains("ulimit -n"));
    }
}
