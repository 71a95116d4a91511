//! The signals that end the server, taken by one thread that waits for them.

pub(crate) struct Signals(libc::sigset_t);

/// Keeps the signals from interrupting this thread, and those that it starts from now on.
pub(crate) fn block() -> Signals {
    // SAFETY: a set is plain integers, for which zeroes are valid.
    let mut set: libc::sigset_t = unsafe { std::mem::zeroed() };
    // SAFETY: the call only writes `set`.
    unsafe { libc::sigemptyset(&mut set) };
    for signal in [libc::SIGTERM, libc::SIGINT] {
        // SAFETY: `sigemptyset` has initialised the set.
        unsafe { libc::sigaddset(&mut set, signal) };
    }
    // SAFETY: the call only reads `set`, and takes null for the old mask.
    unsafe { libc::pthread_sigmask(libc::SIG_BLOCK, &set, std::ptr::null_mut()) };
    // Without `SIGXFSZ`, a file that reaches its size limit is an error like any other.
    for signal in [libc::SIGHUP, libc::SIGXFSZ] {
        // SAFETY: ignoring a signal runs no code.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
    Signals(set)
}

impl Signals {
    /// The name of the next signal.
    pub(crate) fn wait(&self) -> &'static str {
        let mut signal = 0;
        // SAFETY: both pointers are valid for the call.
        while unsafe { libc::sigwait(&self.0, &mut signal) } != 0 {}
        if signal == libc::SIGINT { "SIGINT" } else { "SIGTERM" }
    }
}
