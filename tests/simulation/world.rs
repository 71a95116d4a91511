//! The servers, their disks, the network and the clock, all drawn from one seed.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fastrand::Rng;
use headrace::log::Offset;
use headrace::replication::{History, Policy, Provenance, ReplicationId};
use headrace::resp::{Args, Limits, Parsed, Parser};

use crate::network::{Host, Network};
use crate::oracle::{Data, Oracle, Violation};
use crate::server::{Server, Settings};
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
    pub counts: Counts,
    pub steps: usize,
    pub traces: bool,
}

impl Env {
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
        _ => panic!("not a command: {}", input.escape_ascii()),
    }
}

/// What outlasts a server's crash.
pub struct Disk {
    pub settings: Settings,
    /// Every snapshot that it has saved, after an empty one.
    pub snapshots: Vec<Snapshot>,
    pub upstream: Option<Host>,
}

pub struct World {
    pub env: Env,
    pub disks: Vec<Disk>,
    pub servers: Vec<Option<Server>>,
}

impl World {
    /// Host 0 is the primary of a random tree. None is running yet.
    pub fn new(mut rng: Rng, hosts: usize, bug: Option<Bug>) -> Self {
        let id_history = rng.choice([1, 2, 16, 16, History::MAX_FORMER]).unwrap();
        let (mixed, fan_out) = (rng.u8(..4) == 0, rng.usize(1..=hosts));
        let disk = |host: Host| Disk {
            settings: draw_settings(&mut rng, host, id_history, mixed),
            snapshots: vec![Snapshot::default()],
            upstream: (host > 0).then(|| rng.usize(host.saturating_sub(fan_out)..host)),
        };
        let mut disks: Vec<Disk> = (0..hosts).map(disk).collect();
        let mut oracle = Oracle::default();
        if rng.bool() {
            // So that a short stream crosses into a new segment, and the ring frees the old one.
            let (id, offset) =
                (ReplicationId::from_entropy([7; _]), Offset(SEGMENT - rng.u64(..4000)));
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
            rng,
            now: Instant::now(),
            oracle,
            bug,
            plain_hosts: (0..hosts).filter(|host| disks[*host].settings.is_plain).collect(),
            counts: Counts::new(),
            steps: 0,
            traces: std::env::var_os("HEADRACE_SEED").is_some(),
        };
        Self { env, disks, servers: (0..hosts).map(|_| None).collect() }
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

    pub fn save(&mut self, host: Host) {
        self.disks[host].snapshots.extend(self.servers[host].as_ref().map(Server::snapshot));
    }

    pub fn stop(&mut self, host: Host) {
        let Some(server) = self.servers[host].take() else { return };
        note!(self.env, "{host}: stops");
        self.disks[host].upstream = server.upstream();
        if self.env.rng.u8(..3) == 0 {
            self.env.network.silence(host);
        }
        self.env.network.set_listening(host, false);
    }

    /// Starts a server that is down, from the snapshot that is `age` saves old, or else empty.
    pub fn start(&mut self, host: Host, age: usize) {
        let Disk { settings, snapshots, upstream } = &self.disks[host];
        if self.servers[host].is_none() {
            let saved = &snapshots[snapshots.len().saturating_sub(age + 1)];
            let saved = Snapshot::decode(&saved.encode()).expect("a snapshot reads back");
            note!(self.env, "{host}: starts from {:?}, below {upstream:?}", saved.provenance);
            self.env.network.set_listening(host, true);
            self.servers[host] =
                Some(Server::start(host, settings.clone(), saved, *upstream, &mut self.env));
        }
    }

    pub fn start_all(&mut self) {
        (0..self.servers.len()).for_each(|host| self.start(host, 0));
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
            (0..STEPS_PER_SECOND).try_for_each(|_| self.step())?;
            (0..self.servers.len()).for_each(|host| self.attend_to(host, second));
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
            if server.node.failover_state() == "waiting-for-sync" && second > 1 {
                server.abort_failover(env);
            } else if is_in_cycle {
                server.promote(env);
            } else if let Some(upstream) = server.node.wipe_refusal().and(server.upstream()) {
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
                && server.node.is_linked()
                && (server.node.history().id(), server.data)
                    == (root.node.history().id(), root.data)
                && (server.end() == root.end() || !self.env.plain_hosts.is_empty())
        };
        self.running().find(|it| it.node.is_failing_over() || !is_in_step(it)).map(|it| it.host)
    }

    fn check_steadiness(&mut self) -> Outcome {
        let connections = |world: &Self| world.running().map(|it| it.feeding.accepted).sum::<u64>();
        let before = connections(self);
        (0..(TIMEOUT_SECONDS + 1) * STEPS_PER_SECOND).try_for_each(|_| self.step())?;
        let links: usize = self.running().map(|it| it.feeding.link_count()).sum();
        let replicas = self.running().filter_map(Server::upstream).count();
        let reconnections = connections(self) - before;
        // A plain replica may be silent while it loads, so only TCP can tell that it has gone.
        if reconnections > 0 || links != replicas && self.env.plain_hosts.is_empty() {
            let details =
                format!("{reconnections} reconnections, {links} links to {replicas} replicas");
            return Err((Violation::UnsteadyLink, details));
        }
        Ok(())
    }
}

fn draw_settings(rng: &mut Rng, host: Host, id_history: usize, mixed: bool) -> Settings {
    Settings {
        policy: Policy {
            id_history,
            backlog_ttl: (rng.u8(..4) == 0).then_some(Duration::from_secs(2)),
            always_record: rng.u8(..4) == 0,
            wipe_guard: rng.bool(),
            dual_channel: rng.u8(..4) > 0,
            timeout: Duration::from_secs(TIMEOUT_SECONDS as u64),
            ping_period: Duration::from_secs(1),
            announce_port: host as u16 + 1,
            ..Policy::default()
        },
        backlog: rng.choice([100, 1000, 5000, 1 << 20, 1 << 20]).unwrap(),
        output_limit: rng.choice([2000, u64::MAX]).unwrap(),
        diskless: rng.bool(),
        flushes_first: rng.u8(..4) == 0,
        is_plain: mixed && rng.u8(..3) == 0,
    }
}
