use std::os::unix::net::UnixDatagram;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::Command;
use std::{fs, io};

use crate::refusal;
use crate::support::{Client, HEADRACE, PATIENCE, Port, Server, wait_until};

/// Ends the daemon that a test has started, if the test could not.
struct Daemon {
    pid_file: PathBuf,
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if let Ok(pid) = fs::read_to_string(&self.pid_file) {
            let _ = Command::new("sh").args(["-c", "kill -9 $0", pid.trim()]).status();
        }
    }
}

#[test]
fn debians_config_starts_a_daemon_with_only_paths_and_port_changed() {
    let dir = tempfile::tempdir().unwrap();
    let port = Port::reserve();
    // The package lets only root and its own group read the file.
    let mut text = fs::read_to_string("/etc/redis/redis.conf")
        .unwrap_or_else(|_| include_str!("debian.conf").into())
        .replace("\nport 6379", &format!("\nport {}", port.number()));
    for path in ["/run/redis", "/var/log/redis", "/var/lib/redis"] {
        text = text.replace(path, dir.path().to_str().unwrap());
    }
    let file = dir.path().join("redis.conf");
    let log = dir.path().join("redis-server.log");
    fs::write(&file, &text).unwrap();
    let daemon = Daemon { pid_file: dir.path().join("redis-server.pid") };
    assert!(Command::new(HEADRACE).arg(&file).output().unwrap().status.success());
    wait_until("it is ready", || fs::read_to_string(&log).unwrap().contains("Ready to accept"));

    let mut client = Client::connect(port.number());
    let pid = fs::read_to_string(&daemon.pid_file).unwrap();
    assert_eq!(client.info().text("process_id"), pid.trim());
    assert_eq!(fs::read_to_string(&log).unwrap().matches("have no effect").count(), 1);
    client.ok("CONFIG REWRITE");
    assert!(
        fs::read_to_string(&file).unwrap() == text,
        "a rewrite without a change changed the file"
    );
    assert!(client.try_run("SHUTDOWN").is_err());
    wait_until("the PID file is gone", || !daemon.pid_file.exists());
}

#[test]
fn systemd_is_told_of_the_start_and_the_end() {
    let server = Server::headrace(1).set("supervised", "systemd").set("daemonize", "yes");
    let path = server.dir().join("notify");
    let supervisor = UnixDatagram::bind(&path).unwrap();
    supervisor.set_read_timeout(Some(PATIENCE)).unwrap();
    let next_message = || {
        let mut bytes = [0; 256];
        let len = supervisor.recv(&mut bytes).unwrap();
        String::from_utf8_lossy(&bytes[..len]).into_owned()
    };
    let mut server = server.launcher(&format!("env NOTIFY_SOCKET={}", path.display())).spawn();
    assert!(next_message().contains("READY=1\n"));
    assert_eq!(server.run("PING"), "PONG");
    assert!(server.terminate().success());
    assert_eq!(next_message(), "STOPPING=1\n");
}

#[test]
fn a_failed_start_is_in_the_log_file_too() {
    let mut server =
        Server::headrace(1).set("logfile", "own.log").set("aclfile", "absent.acl").spawn();
    assert!(!server.wait_for_exit().success());
    assert!(fs::read_to_string(server.dir().join("own.log")).unwrap().contains("absent.acl"));
    assert!(server.log().contains("absent.acl"));
}

#[test]
fn a_crash_ends_the_process_and_is_in_the_log_file() {
    let mut server =
        Server::headrace(2).set("logfile", "own.log").launcher("prlimit --core=0").start();
    assert!(server.client().try_run("DEBUG PANIC").is_err());
    assert_eq!(server.wait_for_exit().signal(), Some(libc::SIGABRT));
    let log = fs::read_to_string(server.dir().join("own.log")).unwrap();
    assert!(log.contains("# Headrace panicked at ") && log.contains("DEBUG PANIC"), "{log}");
}

#[test]
fn help_may_go_to_a_reader_that_has_left() {
    let (_, writer) = io::pipe().unwrap();
    assert!(Command::new(HEADRACE).arg("--help").stdout(writer).status().unwrap().success());
}

/// The start of a launcher that keeps root from overriding limits.
fn without_privileges() -> &'static str {
    // SAFETY: the call has no arguments and cannot fail.
    let is_root = unsafe { libc::geteuid() } == 0;
    if is_root { "setpriv --bounding-set=-ipc_lock,-sys_resource --inh-caps=-all" } else { "" }
}

#[test]
fn a_low_memlock_limit_is_explained() {
    let launcher = format!("{} prlimit --memlock=16384", without_privileges());
    let said = refusal(Server::headrace(2).launcher(&launcher));
    assert!(said.contains("memlock limit is 16 KB") && said.contains("ulimit -l"), "{said}");
}

#[test]
fn a_low_limit_on_open_files_lowers_maxclients() {
    let launcher = format!("{} prlimit --nofile=140", without_privileges());
    let server = Server::headrace(1).launcher(&launcher).start();
    assert_eq!(server.client().config("maxclients"), "100");
    assert!(server.log().contains("ulimit -n"));
}

/// Makes `io_uring_setup` fail in this process, as Docker's default profile does.
fn forbid_io_uring() -> io::Result<()> {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
    let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = [
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, 1, libc::SYS_io_uring_setup as u32),
        step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32),
        step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    // SAFETY: the kernel copies the program, which lives until both calls have returned.
    let installed = unsafe {
        libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1u64, 0u64, 0u64, 0u64) == 0
            && libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) == 0
    };
    if installed { Ok(()) } else { Err(io::Error::last_os_error()) }
}

#[test]
fn forbidden_io_uring_is_explained() {
    let dir = tempfile::tempdir().unwrap();
    let port = Port::reserve();
    let mut command = Command::new(HEADRACE);
    command.args(["--port", &port.number().to_string()]).current_dir(&dir);
    // SAFETY: the function makes system calls only, and allocates nothing.
    let output = unsafe { command.pre_exec(forbid_io_uring) }.output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1));
    assert!(
        said.contains("io_uring is forbidden") && said.contains("seccomp=unconfined"),
        "{said}"
    );
}

#[test]
fn a_shutdown_first_sends_what_the_other_cores_owe() {
    let mut server = Server::headrace(4).start();
    let mut subscribers = [(); 8].map(|()| server.client());
    for it in subscribers.iter_mut() {
        _ = it.run("SUBSCRIBE news");
    }
    let mut operator = server.client();
    operator.send_raw(b"PUBLISH news bye\r\nSHUTDOWN NOSAVE\r\n");
    for mut subscriber in subscribers {
        assert!(subscriber.read_until_closed().ends_with(b"bye\r\n"));
    }
    assert!(server.wait_for_exit().success());
}
