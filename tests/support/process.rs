//! Child processes that cannot outlive the test.

use super::wait_for;
use std::fs::{self, File};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::LazyLock;
use std::sync::mpsc::{self, Sender};

/// A running program, killed along with its own children when this is dropped.
pub struct Process {
    child: Child,
    status: Option<ExitStatus>,
}

type SpawnRequest = (Command, Sender<io::Result<Child>>);

/// The kernel sends the parent-death signal when the spawning *thread* ends, so one thread that
/// lasts as long as the test process spawns every child.
static SPAWNER: LazyLock<Sender<SpawnRequest>> = LazyLock::new(|| {
    let (sender, requests) = mpsc::channel::<SpawnRequest>();
    std::thread::spawn(move || {
        for (mut command, result) in requests {
            let _ = result.send(command.spawn());
        }
    });
    sender
});

impl Process {
    /// Starts `command`, appending all that it prints to the file `output`.
    pub fn spawn(mut command: Command, output: &Path) -> Self {
        let program = command.get_program().to_owned();
        let output = File::options().create(true).append(true).open(output).unwrap();
        command.stdin(Stdio::null()).stderr(output.try_clone().unwrap()).stdout(output);
        command.process_group(0);
        // SAFETY: prctl is async-signal-safe, and the closure touches no memory.
        unsafe {
            command.pre_exec(|| match libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) {
                0 => Ok(()),
                _ => Err(io::Error::last_os_error()),
            });
        }
        let (result, spawned) = mpsc::channel();
        SPAWNER.send((command, result)).unwrap();
        match spawned.recv().unwrap() {
            Ok(child) => Self { child, status: None },
            Err(error) => panic!("cannot run {program:?}: {error}; try scripts/install-peers"),
        }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Signals the process, but not its children.
    pub fn signal(&self, signal: i32) {
        self.send_signal(self.pid() as i32, signal);
    }

    /// Signals the process and its children, such as a Redis fork that writes a snapshot.
    pub fn signal_group(&self, signal: i32) {
        self.send_signal(-(self.pid() as i32), signal);
    }

    fn send_signal(&self, target: i32, signal: i32) {
        // Once the child is reaped, its id may be somebody else's.
        if self.status.is_none() {
            // SAFETY: kill takes no pointers.
            unsafe { libc::kill(target, signal) };
        }
    }

    /// `kill -9`. The process is gone when this returns.
    pub fn kill(&mut self) {
        self.signal_group(libc::SIGKILL);
        self.status = self.child.wait().ok();
    }

    /// How the process ended, if it has.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.status = self.child.try_wait().unwrap();
        self.status
    }

    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_for("the process exits", || self.exit_status())
    }

    /// Waits until Headrace has written the log lines that it has queued: its thread for that sleeps.
    pub fn let_logger_finish(&self) {
        let is_writing = |task: fs::DirEntry| {
            let stat = fs::read_to_string(task.path().join("stat")).unwrap_or_default();
            stat.contains("(logger) R") || stat.contains("(logger) D")
        };
        let tasks = || fs::read_dir(format!("/proc/{}/task", self.pid())).into_iter().flatten();
        wait_for("the logger sleeps", || (!tasks().flatten().any(is_writing)).then_some(()));
    }

    /// A figure of `/proc/PID/status` that is given in kB, such as `VmRSS`, in bytes.
    pub fn memory(&self, field: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
        line.trim_matches(|c: char| !c.is_ascii_digit()).parse::<u64>().unwrap() * 1024
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
