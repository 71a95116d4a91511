//! A server on loopback, for one run.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use headrace::resp::encode_request;
use tempfile::TempDir;

use crate::Result;
use crate::workloads::Workload;

/// The unit of the times in `/proc`, which Linux keeps the same everywhere.
const CLOCK_TICKS: f64 = 100.0;

pub enum Make {
    Headrace { program: PathBuf, shards: usize },
    Peer { program: PathBuf },
}

pub struct Server {
    pub port: u16,
    process: Child,
    _dir: TempDir,
}

impl Server {
    /// It is number `index` of `count` that run side by side, each on CPUs of its own.
    pub fn start(make: &Make, index: usize, workload: &Workload, count: usize) -> Result<Self> {
        let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port();
        let dir = tempfile::tempdir()?;
        let (program, threads) = match make {
            Make::Headrace { program, shards } => (program, *shards),
            Make::Peer { program } => (program, 1),
        };
        let cpus = headrace::net::thread::allowed_cpus();
        let own = cpus.iter().cycle().skip(index).take(threads).map(usize::to_string);
        let mut command = Command::new("taskset");
        command.args(["-c", &Vec::from_iter(own).join(",")]).arg(program);
        command.args(["--port", &port.to_string(), "--save", "", "--dir"]).arg(dir.path());
        command.args(["--repl-backlog-size", "64mb", "--repl-diskless-sync-delay", "0"]);
        command.args(["--client-output-buffer-limit", "replica 0 0 0"]);
        if let Make::Headrace { shards, .. } = make {
            command.args(["--shards", &shards.to_string(), "--script-key-scope", "declared"]);
        }
        if let Some(bytes) = workload.maxmemory {
            command.args(["--maxmemory", &(bytes / count).to_string()]);
            command.args(["--maxmemory-policy", "allkeys-lru"]);
        }
        let server = Self { port, process: command.stdout(Stdio::null()).spawn()?, _dir: dir };
        wait_until(|| Ok(server.call(&["PING"]).is_ok()))?;
        Ok(server)
    }

    pub fn connect(&self) -> Result<TcpStream> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port))?;
        stream.set_nodelay(true)?;
        Ok(stream)
    }

    /// For commands whose reply is a line or one bulk string.
    pub fn call(&self, args: &[&str]) -> Result<String> {
        let mut request = Vec::new();
        encode_request(&mut request, args);
        let mut stream = BufReader::new(self.connect()?);
        stream.get_mut().write_all(&request)?;
        let mut line = String::new();
        stream.read_line(&mut line)?;
        match line.trim_end().split_at_checked(1) {
            Some(("$", len)) => {
                let mut text = String::new();
                stream.take(len.parse()?).read_to_string(&mut text)?;
                Ok(text)
            }
            Some(("+" | ":", text)) => Ok(text.into()),
            _ => Err(format!("{} was answered with {line:?}", args[0]).into()),
        }
    }

    pub fn info(&self, section: &str, field: &str) -> Result<String> {
        let text = self.call(&["INFO", section])?;
        let value = text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        Ok(value.ok_or_else(|| format!("INFO has no {field}"))?.into())
    }

    /// In user space and the kernel, of all threads.
    pub fn cpu_seconds(&self) -> Result<f64> {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.process.id()))?;
        let (_, fields) = stat.rsplit_once(") ").ok_or("/proc has another format")?;
        let times = fields.split(' ').skip(11).take(2).map(str::parse::<f64>);
        Ok(times.sum::<std::result::Result<f64, _>>()? / CLOCK_TICKS)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

pub fn wait_until(mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition()? {
        if Instant::now() > deadline {
            return Err("a server did not get there in time".into());
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}
