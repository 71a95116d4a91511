//! What the process owes its surroundings: a PID file, word to systemd, and leaving the terminal.

use std::ffi::OsStr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::{env, fs, io};

use crate::config::{Settings, Supervised};

/// Where a daemon writes its ID if `pidfile` does not say, as Redis does.
const DEFAULT_PID_FILE: &str = "/var/run/redis.pid";

/// The files to remove at the end. Absolute, since the working directory can change.
static OWN_FILES: OnceLock<Vec<PathBuf>> = OnceLock::new();

/// Leaves the terminal if the settings ask for it, and writes the PID file. No other thread may
/// exist yet.
pub(crate) fn settle_in(settings: &Settings) -> io::Result<()> {
    if settings.supervised == Supervised::Systemd && !is_supervised(settings) {
        tracing::warn!("systemd supervision was requested, but NOTIFY_SOCKET is not set");
    }
    if is_daemon(settings) {
        detach()?;
    }
    let pid_file = pid_file(settings).filter(|path| {
        let written = fs::write(path, format!("{}\n", std::process::id()));
        let warn =
            |error: &_| tracing::warn!("Failed to write PID file {}: {error}", path.display());
        written.inspect_err(warn).is_ok()
    });
    let files = pid_file.into_iter().chain(settings.unixsocket.as_deref());
    OWN_FILES.get_or_init(|| files.map(|path| settings.dir.join(path)).collect());
    Ok(())
}

/// Tells the log and the supervisor that the data is loaded, and commands are served.
pub(crate) fn announce_ready(settings: &Settings) {
    let transports = [
        ("tcp", settings.port != 0),
        ("tls", settings.tls_port != 0),
        ("unix", settings.unixsocket.is_some()),
    ];
    for (name, _) in transports.into_iter().filter(|(_, is_used)| *is_used) {
        tracing::info!("Ready to accept connections {name}");
    }
    notify(settings, "STATUS=Ready to accept connections\nREADY=1\n");
}

/// Just before the process exits: tells the supervisor, and removes the files that name it.
pub(crate) fn leave(settings: &Settings) {
    notify(settings, "STOPPING=1\n");
    for path in OWN_FILES.get().into_iter().flatten() {
        match fs::remove_file(path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                tracing::warn!("Cannot remove {}: {error}", path.display());
            }
            _ => {}
        }
    }
}

pub(crate) fn is_supervised(settings: &Settings) -> bool {
    matches!(settings.supervised, Supervised::Systemd | Supervised::Auto)
        && env::var_os("NOTIFY_SOCKET").is_some()
}

/// A supervisor watches the process that it started, so that one must stay.
fn is_daemon(settings: &Settings) -> bool {
    settings.daemonize && !is_supervised(settings)
}

fn pid_file(settings: &Settings) -> Option<&Path> {
    settings.pidfile.as_deref().or(is_daemon(settings).then_some(Path::new(DEFAULT_PID_FILE)))
}

fn notify(settings: &Settings, state: &str) {
    if let Some(socket) = env::var_os("NOTIFY_SOCKET").filter(|_| is_supervised(settings))
        && let Err(error) = send_datagram(&socket, state)
    {
        tracing::warn!("Cannot notify systemd: {error}");
    }
}

fn send_datagram(socket: &OsStr, text: &str) -> io::Result<()> {
    let address = match socket.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(socket)?,
    };
    UnixDatagram::unbound()?.send_to_addr(text.as_bytes(), &address).map(drop)
}

/// Goes on in a child process with a session of its own, and ends the parent.
fn detach() -> io::Result<()> {
    let null = fs::OpenOptions::new().read(true).write(true).open("/dev/null")?;
    // SAFETY: with one thread, the child's copy of the process is whole.
    match unsafe { libc::fork() } {
        -1 => return Err(io::Error::last_os_error()),
        0 => {}
        // SAFETY: it takes only a number. The exit handlers are the child's to run.
        _ => unsafe { libc::_exit(0) },
    }
    rustix::process::setsid()?;
    rustix::stdio::dup2_stdin(&null)?;
    rustix::stdio::dup2_stdout(&null)?;
    rustix::stdio::dup2_stderr(&null)?;
    Ok(())
}
