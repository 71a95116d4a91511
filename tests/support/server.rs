//! Headrace, Redis, Valkey and Sentinel processes, each with a port and a folder of its own.

use super::{Client, Info, Port, Process, Value, redis8_server, valkey_server, wait_until, words};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::{fmt, fs};
use tempfile::TempDir;

/// The binary under test.
pub const HEADRACE: &str = env!("CARGO_BIN_EXE_headrace");

const OUTPUT_FILE: &str = "output.log";
const CONFIG_FILE: &str = "server.conf";
const LOG_LINES_SHOWN: usize = 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Make {
    Headrace { shards: usize },
    Redis,
    Redis8,
    Valkey,
    Sentinel,
}

/// A server that has its port and folder, but has not been started.
pub struct Builder(Server);

impl Builder {
    /// Passes `--name value`, in place of any earlier value. The value is split as [`words`] does.
    pub fn set(mut self, name: &str, value: impl ToString) -> Self {
        self.0.set_on_restart(name, value);
        self
    }

    /// Leaves out one of the settings that test servers get by default.
    pub fn unset(mut self, name: &str) -> Self {
        self.0.unset_on_restart(name);
        self
    }

    pub fn replica_of(self, port: u16) -> Self {
        self.set("replicaof", format!("127.0.0.1 {port}"))
    }

    /// Starts the server from a config file with these contents.
    pub fn config_file(self, contents: impl AsRef<[u8]>) -> Self {
        self.file(CONFIG_FILE, contents)
    }

    /// Puts a file, such as `dump.rdb`, in the server's folder.
    pub fn file(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        let path = self.dir().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
        self
    }

    /// Sets `requirepass`, and has [`Server::client`] log in with it.
    pub fn password(mut self, password: &str) -> Self {
        self.0.password = Some(password.to_owned());
        self.set("requirepass", password)
    }

    /// Runs the server through another program, such as `prlimit --nofile=64`.
    pub fn launcher(mut self, command_line: &str) -> Self {
        self.0.launcher = words(command_line);
        self
    }

    pub fn port(&self) -> u16 {
        self.0.port()
    }

    pub fn dir(&self) -> &Path {
        self.0.dir()
    }

    /// Starts the server and waits until it has loaded its data.
    pub fn start(mut self) -> Server {
        self.0.restart();
        self.0
    }

    /// Starts the server without waiting for it, as when it is expected to refuse to start.
    pub fn spawn(mut self) -> Server {
        self.0.respawn();
        self.0
    }
}

/// A server process. Dropping it kills the process, and shows its log if the test is failing.
pub struct Server {
    make: Make,
    process: Option<Process>,
    port: Port,
    dir: TempDir,
    settings: Vec<(String, String)>,
    password: Option<String>,
    launcher: Vec<Vec<u8>>,
}

impl Server {
    pub fn headrace(shards: usize) -> Builder {
        Self::of(Make::Headrace { shards })
    }

    pub fn redis() -> Builder {
        Self::of(Make::Redis)
    }

    pub fn redis8() -> Builder {
        Self::of(Make::Redis8)
    }

    pub fn valkey() -> Builder {
        Self::of(Make::Valkey)
    }

    /// A Sentinel whose config file holds `config`: its `sentinel monitor` lines and the like.
    pub fn sentinel(config: &str) -> Builder {
        Self::of(Make::Sentinel).config_file(config)
    }

    /// A server on loopback that saves only when told to, starts a full sync without delay and
    /// allows DEBUG.
    pub fn of(make: Make) -> Builder {
        let port = Port::reserve();
        let number = port.number();
        let builder = Builder(Self {
            make,
            process: None,
            port,
            dir: TempDir::with_prefix("headrace-test-").unwrap(),
            settings: Vec::new(),
            password: None,
            launcher: Vec::new(),
        });
        let builder = builder.set("port", number).set("bind", "127.0.0.1");
        if make == Make::Sentinel {
            return builder;
        }
        let builder = builder
            .set("save", "")
            .set("enable-debug-command", "yes")
            .set("repl-diskless-sync-delay", 0);
        match make {
            Make::Headrace { shards } => builder.set("shards", shards).set("pin-shards", "no"),
            _ => builder,
        }
    }

    pub fn make(&self) -> Make {
        self.make
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// The server's working directory.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn config_path(&self) -> PathBuf {
        self.dir().join(CONFIG_FILE)
    }

    /// A new RESP2 connection.
    pub fn client(&self) -> Client {
        let mut client = Client::connect(self.port());
        if let Some(password) = &self.password {
            assert_eq!(client.call(["AUTH", password]), "OK");
        }
        client
    }

    /// Runs one command on a connection of its own.
    pub fn run(&self, line: impl AsRef<str>) -> Value {
        self.client().run(line)
    }

    /// Runs one command that must answer OK, on a connection of its own.
    #[track_caller]
    pub fn ok(&self, line: impl AsRef<str>) {
        self.client().ok(line);
    }

    pub fn info(&self) -> Info {
        self.client().info()
    }

    pub fn digest(&self) -> String {
        self.run("DEBUG DIGEST").text()
    }

    /// Sends REPLICAOF.
    #[track_caller]
    pub fn follow(&self, port: u16) {
        let reply = self.run(format!("REPLICAOF 127.0.0.1 {port}"));
        assert!(reply.text().starts_with("OK"), "REPLICAOF answered {reply:?}");
    }

    /// All that the server has printed, over all its restarts.
    pub fn log(&self) -> String {
        if let Some(process) = &self.process {
            process.let_logger_finish();
        }
        let output = fs::read(self.dir().join(OUTPUT_FILE)).unwrap_or_default();
        String::from_utf8_lossy(&output).into_owned()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("{self} logs {text:?}"), || self.log().contains(text));
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().expect("the server was started")
    }

    fn process_mut(&mut self) -> &mut Process {
        self.process.as_mut().expect("the server was started")
    }

    pub fn resident_bytes(&self) -> u64 {
        self.process().memory("VmRSS")
    }

    pub fn peak_resident_bytes(&self) -> u64 {
        self.process().memory("VmHWM")
    }

    /// Stops the process where it stands, leaving its sockets open.
    pub fn freeze(&self) {
        self.process().signal_group(libc::SIGSTOP);
        let threads = format!("/proc/{}/task", self.process().pid());
        wait_until("every thread has stopped", || {
            fs::read_dir(&threads).unwrap().flatten().all(|thread| {
                let stat = fs::read_to_string(thread.path().join("stat")).unwrap_or_default();
                !stat.contains(") R ") && !stat.contains(") S ")
            })
        });
    }

    pub fn thaw(&self) {
        self.process().signal_group(libc::SIGCONT);
    }

    /// `kill -9`. The port and the folder stay reserved for a restart.
    pub fn kill(&mut self) {
        self.process_mut().kill();
    }

    /// Sends SIGTERM and waits for the exit.
    pub fn terminate(&mut self) -> ExitStatus {
        self.process().signal(libc::SIGTERM);
        self.wait_for_exit()
    }

    /// Sends SHUTDOWN with `options`, such as `SAVE`, and waits for the exit.
    pub fn shutdown(&mut self, options: &str) -> ExitStatus {
        let reply = self.client().try_run(format!("SHUTDOWN {options}"));
        assert!(reply.is_err(), "SHUTDOWN answered {reply:?}");
        self.wait_for_exit()
    }

    pub fn wait_for_exit(&mut self) -> ExitStatus {
        self.process_mut().wait_for_exit()
    }

    pub fn is_running(&mut self) -> bool {
        self.process_mut().exit_status().is_none()
    }

    /// Changes the command line of later starts, as [`Builder::set`] does.
    pub fn set_on_restart(&mut self, name: &str, value: impl ToString) {
        self.unset_on_restart(name);
        self.settings.push((name.to_owned(), value.to_string()));
    }

    pub fn unset_on_restart(&mut self, name: &str) {
        self.settings.retain(|(known, _)| known != name);
    }

    /// Kills the server if it runs, starts it on the same port and files, and waits until it has
    /// loaded its data.
    pub fn restart(&mut self) {
        self.respawn();
        wait_until(&format!("{self} is ready"), || {
            if let Some(status) = self.process_mut().exit_status() {
                panic!("{self} did not start: {status}");
            }
            Client::try_connect(self.port())
                .and_then(|mut client| {
                    // `NOAUTH` would hide `LOADING`.
                    if let Some(password) = &self.password {
                        client.try_call(["AUTH", password])?;
                    }
                    client.try_run("PING")
                })
                .is_ok_and(|reply| !reply.is_error("LOADING"))
        });
    }

    /// As [`Self::restart`], without the wait.
    pub fn respawn(&mut self) {
        if self.process.take().is_some() {
            // The kernel closes a dead process's io_uring sockets a moment after its exit.
            wait_until("the port is closed", || Client::try_connect(self.port()).is_err());
        }
        self.process = Some(Process::spawn(self.command(), &self.dir().join(OUTPUT_FILE)));
    }

    /// Has later starts run another make of server on the same port and files.
    pub fn set_make(&mut self, make: Make) {
        self.make = make;
        self.unset_on_restart("shards");
        self.unset_on_restart("pin-shards");
        if let Make::Headrace { shards } = make {
            self.set_on_restart("shards", shards);
            self.set_on_restart("pin-shards", "no");
        }
    }

    fn command(&self) -> Command {
        let program = match self.make {
            Make::Headrace { .. } => PathBuf::from(HEADRACE),
            Make::Redis => PathBuf::from("redis-server"),
            Make::Redis8 => redis8_server(),
            Make::Valkey => valkey_server(),
            Make::Sentinel => PathBuf::from("redis-sentinel"),
        };
        let launcher = self.launcher.iter().map(|word| OsStr::from_bytes(word));
        let mut line = launcher.chain([program.as_os_str()]);
        let mut command = Command::new(line.next().unwrap());
        command.args(line).current_dir(self.dir());
        if self.config_path().exists() {
            command.arg(self.config_path());
        }
        for (name, value) in &self.settings {
            let values = if value.is_empty() { vec![Vec::new()] } else { words(value) };
            command.arg(format!("--{name}"));
            command.args(values.iter().map(|word| OsStr::from_bytes(word)));
        }
        command
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} on port {}", self.make, self.port())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<&str> = log.lines().collect();
            let tail = &lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..];
            eprintln!("---- log of {self} ----\n{}", tail.join("\n"));
        }
    }
}
