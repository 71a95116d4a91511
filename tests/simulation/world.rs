//! The servers, their disks, the network and the clock, all drawn from one seed.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use fastrand::Rng;
use headrace::config::{AppendFsync, Limit, Settings};
use headrace::log::Offset;
use headrace::replication::{History, Provenance, ReplicationId};
use headrace::resp::{Args, Limits, Parsed, Parser};
use tempfile::TempDir;

use crate::disk::{BOUNDLESS, Disk};
use crate::network::{Host, Network};
use crate::oracle::{Data, Oracle, Violation};
use crate::server::{Config, Server};
use crate::snapshot::Snapshot;

const STEP: Duration = Duration::from_millis(20);
pub const STEPS_PER_SECOND: usize = 50;
const STEPS_PER_TICK: usize = 5;
const TIMEOUT_SECONDS: usize = 3;
/// Enough for the longest back-off, and then for a new ID to pass down the longest chain.
const SECONDS_TO_CONVERGE: usize = 300;
/// Where the log's ring begins another segment.
const SEGMENT: u64 = 256 << 10;

/// A mistake that the harness makes on purpose, to show that the checks can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    SwitchesOneLate,
    SwitchesOneEarly,
    ForgetsDatabase,
}

/// How often each thing of interest has happened.
pub type Counts = BTreeMap<&'static str, usize>;
pub type Outcome<T = ()> = Result<T, (Violation, String)>;

/// What is around a server.
pub struct Env {
    pub rng: Rng,
    pub now: Instant,
    pub network: Network,
    pub oracle: Oracle,
    pub bug: Option<Bug>,
    pub plain_hosts: Vec<Host>,
    /// Whether some writes are about as large as a segment of the log.
    pub has_large_values: bool,
    pub counts: Counts,
    pub steps: usize,
    pub traces: bool,
}

impl Env {
    pub fn millis(&self) -> i64 {
        self.steps as i64 * STEP.as_millis() as i64
    }

    pub fn count(&mut self, what: &'static str) {
        *self.counts.entry(what).or_default() += 1;
    }
}

macro_rules! note {
    ($env:expr, $($text:tt)*) => {
        if $env.traces {
            println!("{:6} {}", $env.steps, format_args!($($text)*));
        }
    };
}
pub(crate) use note;

/// The command at the start of `input`, if it is whole, and its length.
pub fn next_command(input: &[u8]) -> Option<(Args<'_>, usize)> {
    let mut spans = Vec::new();
    match Parser::default().parse(input, &Limits::TRUSTED, &mut spans) {
        Ok(Parsed::Incomplete) => None,
        Ok(Parsed::Array(len)) => {
            let args = spans.iter().map(|span| &input[span.start as usize..span.end as usize]);
            Some((args.collect(), len))
        }
        _ => panic!("not a command: {}", input[..input.len().min(200)].escape_ascii()),
    }
}

pub struct World {
    pub env: Env,
    pub disks: Vec<Disk>,
    pub servers: Vec<Option<Server>>,
    /// It has the files of all servers.
    _dir: TempDir,
}

impl World {
    /// Host 0 is the primary of a random tree. None is running yet.
    pub fn new(mut rng: Rng, hosts: usize, bug: Option<Bug>) -> Self {
        let id_history = rng.choice([1, 2, 16, 16, History::MAX_FORMER]).unwrap();
        let mixed = rng.u8(..4) == 0;
        let fan_out = rng.usize(1..=hosts);
        // In memory, a sync costs nothing.
        let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let disk = |host: Host| Disk {
            config: draw_config(&mut rng, host, dir.path(), id_history, mixed),
            snapshots: vec![Snapshot::default()],
            upstream: (host > 0).then(|| rng.usize(host.saturating_sub(fan_out)..host)),
        };
        let mut disks: Vec<Disk> = (0..hosts).map(disk).collect();
        let mut oracle = Oracle::default();
        if rng.bool() {
            // So that a short stream crosses into a new segment, and the ring frees the old one.
            let id = ReplicationId::from_entropy([7; _]);
            let offset = Offset(SEGMENT - rng.u64(..4000));
            let at = Some(oracle.lead(id, None, offset, Data::default()));
            let provenance = Some(Provenance {
                history: History::new(id),
                offset,
                db: 0,
                has_local_writes: false,
            });
            disks[0].snapshots.push(Snapshot { provenance, data: Data::default(), at });
        }
        let env = Env {
            network: Network::new(hosts, rng.fork()),
            has_large_values: hosts <= 6 && rng.u8(..6) == 0,
            rng,
            now: Instant::now(),
            oracle,
            bug,
            plain_hosts: (0..hosts).filter(|host| disks[*host].config.is_plain).collect(),
            counts: Counts::new(),
            steps: 0,
            traces: std::env::var_os("HEADRACE_SEED").is_some(),
        };
        Self { env, disks, servers: (0..hosts).map(|_| None).collect(), _dir: dir }
    }

    pub fn running(&self) -> impl Iterator<Item = &Server> {
        self.servers.iter().flatten()
    }

    /// Acts on a server, if it is running.
    pub fn with(&mut self, host: Host, act: impl FnOnce(&mut Server, &mut Env)) {
        if let Some(server) = &mut self.servers[host] {
            act(server, &mut self.env);
        }
    }

    /// Saves a dump file, and compacts the append-only log.
    pub fn save(&mut self, host: Host) {
        if let Some(server) = &mut self.servers[host] {
            self.disks[host].snapshots.push(server.snapshot());
            server.compact();
        }
    }

    /// Stops a server once all its data is on disk.
    pub fn shut_down(&mut self, host: Host) {
        if let Some(server) = &mut self.servers[host] {
            self.disks[host].snapshots.push(server.snapshot());
            server.finish_log();
        }
        self.crash(host);
    }

    /// Kills a server's process, or cuts its power.
    pub fn crash(&mut self, host: Host) {
        let Some(server) = self.servers[host].take() else { return };
        note!(self.env, "{host}: stops");
        self.disks[host].upstream = server.upstream();
        if self.env.rng.u8(..3) == 0 {
            self.env.network.silence(host);
            server.aof.cut_power(&mut self.env);
        }
        self.env.network.set_listening(host, false);
    }

    /// Starts a server that is down. With an `age` of zero it loads the newest that it has. With
    /// any other it loads the dump file that is so many saves old, or else nothing.
    pub fn start(&mut self, host: Host, age: usize) {
        if self.servers[host].is_some() {
            return;
        }
        let disk = &self.disks[host];
        if age > 0 {
            disk.remove_log(host, &mut self.env);
        }
        let saved = &disk.snapshots[disk.snapshots.len().saturating_sub(age + 1)];
        let saved = Snapshot::decode(&saved.encode()).expect("a snapshot reads back");
        note!(self.env, "{host}: starts with {:?}, below {:?}", saved.provenance, disk.upstream);
        self.env.network.set_listening(host, true);
        self.servers[host] = Some(Server::start(host, disk, saved, &mut self.env));
    }

    pub fn start_all(&mut self) {
        for host in 0..self.servers.len() {
            self.start(host, 0);
        }
    }

    fn run_for(&mut self, seconds: usize) -> Outcome {
        for _ in 0..seconds * STEPS_PER_SECOND {
            self.step()?;
        }
        Ok(())
    }

    pub fn step(&mut self) -> Outcome {
        let env = &mut self.env;
        env.steps += 1;
        env.now += STEP;
        for server in self.servers.iter_mut().flatten() {
            if (env.steps + server.host).is_multiple_of(STEPS_PER_TICK) {
                server.tick(env);
            }
            server.turn(env);
        }
        env.oracle.violation.take().map_or(Ok(()), Err)
    }

    /// Ends all faults, and checks that every replica catches up and then stays connected.
    pub fn settle(&mut self) -> Outcome {
        note!(self.env, "faults end");
        self.env.network.heal();
        self.start_all();
        // A dead connection looks sound until it times out, and a FAILOVER may wait for one.
        let mut calm_seconds = 0;
        for second in 0..SECONDS_TO_CONVERGE {
            self.run_for(1)?;
            for host in 0..self.servers.len() {
                self.attend_to(host, second);
            }
            calm_seconds = if self.straggler().is_none() { calm_seconds + 1 } else { 0 };
            if calm_seconds > TIMEOUT_SECONDS + 1 {
                return self.check_steadiness();
            }
        }
        Err((Violation::NoConvergence, format!("{:?} is not in step", self.straggler())))
    }

    /// Does for a server what only an operator can.
    fn attend_to(&mut self, host: Host, second: usize) {
        let is_in_cycle = self.ancestors(host).any(|ancestor| ancestor == host);
        self.with(host, |server, env| {
            if server.hub.node.failover_state() == "waiting-for-sync" && second > 1 {
                server.abort_failover(env);
            } else if is_in_cycle {
                server.promote(env);
            } else if let Some(upstream) = server.hub.node.wipe_refusal().and(server.upstream()) {
                env.count("the wipe guard refuses");
                server.follow(upstream, env);
            }
        });
    }

    fn ancestors(&self, host: Host) -> impl Iterator<Item = Host> {
        let upstream = |host: &Host| self.servers[*host].as_ref()?.upstream();
        std::iter::successors(upstream(&host), upstream).take(self.servers.len())
    }

    /// A server that lacks something of its primary's. A PING may always be on its way.
    fn straggler(&self) -> Option<Host> {
        let is_in_step = |server: &Server| {
            let Some(root) = self.ancestors(server.host).last() else { return true };
            let root = self.servers[root].as_ref().expect("all are running");
            root.upstream().is_none()
                && server.hub.node.is_linked()
                && (server.hub.node.history().id(), server.dataset.data)
                    == (root.hub.node.history().id(), root.dataset.data)
                && (server.end() == root.end() || !self.env.plain_hosts.is_empty())
        };
        self.running().find(|it| it.hub.node.is_failing_over() || !is_in_step(it)).map(|it| it.host)
    }

    fn check_steadiness(&mut self) -> Outcome {
        let connections =
            |world: &Self| world.running().map(|it| it.replicas.accepted).sum::<u64>();
        let before = connections(self);
        self.run_for(TIMEOUT_SECONDS + 1)?;
        let links: usize = self.running().map(|it| it.replicas.link_count()).sum();
        let replicas = self.running().filter_map(Server::upstream).count();
        let reconnections = connections(self) - before;
        // A plain replica may be silent while it loads, so only TCP can tell that it has gone.
        if reconnections > 0 || links != replicas && self.env.plain_hosts.is_empty() {
            for server in self.running() {
                for link in server.hub.links.replicas() {
                    note!(
                        self.env,
                        "{} feeds {}: {:?}",
                        server.host,
                        link.endpoint(),
                        link.machine()
                    );
                }
            }
            let details =
                format!("{reconnections} reconnections, {links} links to {replicas} replicas");
            return Err((Violation::UnsteadyLink, details));
        }
        for server in self.servers.iter().flatten() {
            server.check_clients(&mut self.env);
        }
        self.step()
    }
}

fn draw_config(rng: &mut Rng, host: Host, dir: &Path, id_history: usize, mixed: bool) -> Config {
    static DEFAULTS: LazyLock<Settings> = LazyLock::new(Settings::default);
    let mut settings = Settings {
        port: host as u16 + 1,
        dir: dir.into(),
        appendonly: rng.u8(..3) == 0,
        appendfsync: AppendFsync::Always,
        sync_replicas: rng.choice([0, 0, 0, 0, 0, 0, 1, 2]).unwrap(),
        sync_replicas_timeout: rng.choice([0, 500, 5000]).unwrap(),
        min_replicas_max_lag: rng.choice([0, 1, 10]).unwrap(),
        replica_wipe_protection: rng.bool(),
        dual_channel_replication_enabled: rng.u8(..4) > 0,
        repl_id_history: id_history,
        repl_backlog_size: rng.choice([100, 1000, 5000, 1 << 20, 1 << 20]).unwrap(),
        repl_backlog_disk_size: rng.choice([0, 0, 3000, 2 * SEGMENT, BOUNDLESS]).unwrap(),
        repl_backlog_ttl: if rng.u8(..4) == 0 { 2 } else { 0 },
        repl_timeout: TIMEOUT_SECONDS as u64,
        repl_ping_replica_period: 1,
        repl_diskless_sync: rng.bool(),
        repl_diskless_sync_delay: rng.choice([0, 0, 0, 1]).unwrap(),
        repl_diskless_sync_max_replicas: rng.usize(..3),
        repl_send_interval: rng.choice([0, 200, 100_000]).unwrap(),
        ..DEFAULTS.clone()
    };
    let limits = [
        Limit::default(),
        Limit { hard: 2000, soft: 0, soft_seconds: 0 },
        Limit { hard: 0, soft: 2000, soft_seconds: 1 },
    ];
    settings.client_output_buffer_limit.replica = rng.choice(limits).unwrap();
    Config {
        settings,
        always_records: false,
        cores: rng.u16(1..=3),
        window: rng.choice([100, 400, 1 << 20]).unwrap(),
        flushes_first: rng.u8(..4) == 0,
        is_plain: mixed && rng.u8(..3) == 0,
    }
}
