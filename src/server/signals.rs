//! The signals that end the server, taken by one thread that waits for them.

pub struct Signals(libc::sigset_t);

/// Keeps the signals from interrupting this thread, and those that it starts from now on.
pub fn block() -> Signals {
    // SAFETY: the set is initialised before it is read, and ignoring a signal runs no code.
    unsafe {
        let mut set = std::mem::zeroed();
        libc::sigemptyset(&mut set);
        libc::sigaddset(&mut set, libc::SIGTERM);
        libc::sigaddset(&mut set, libc::SIGINT);
        libc::pthread_sigmask(libc::SIG_BLOCK, &set, std::ptr::null_mut());
        libc::signal(libc::SIGHUP, libc::SIG_IGN);
        // A file that reaches its size limit is then an error like any other.
        libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
        Signals(set)
    }
}

impl Signals {
    /// The name of the next signal.
    pub fn wait(&self) -> &'static str {
        let mut signal = 0;
        // SAFETY: both pointers are valid for the call.
        while unsafe { libc::sigwait(&self.0, &mut signal) } != 0 {}
        if signal == libc::SIGINT { "SIGINT" } else { "SIGTERM" }
    }
}
