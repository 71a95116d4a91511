//! One simulated server: the shipped hub and log around a toy dataset, and what an operator can do.

use std::sync::Arc;
use std::time::Duration;

use headrace::config::Settings;
use headrace::gate::{AckBoard, Requirement, SafeOffsets};
use headrace::log::{self, Offset, Writer};
use headrace::replication::{
    Endpoint, FailoverRequest, Hub, HubAction, Marks, Node, Policy, Provenance, ReplicationId,
    Standing, log_limits,
};
use headrace::resp::encode_request;

use crate::clients::Clients;
use crate::disk::{Aof, Disk};
use crate::follower::Follower;
use crate::network::Host;
use crate::oracle::{Data, Mark};
use crate::replicas::{Replicas, SocketId};
use crate::snapshot::Snapshot;
use crate::world::{Bug, Env, note};

#[derive(Clone)]
pub struct Config {
    pub settings: Settings,
    /// Whether it records its stream even if no setting calls for that.
    pub always_records: bool,
    /// How many cores its links are spread over.
    pub cores: u16,
    /// How much may wait for a replica's socket. It is small, so that links often have to wait.
    pub window: usize,
    /// Whether a full sync drops the old data before it loads the new.
    pub flushes_first: bool,
    /// Whether its links go without Headrace's extensions, as those of a Redis do.
    pub is_plain: bool,
}

/// The data, and where it stands in the stream.
#[derive(Clone, Copy, Default)]
pub struct Dataset {
    pub data: Data,
    /// The database that the stream has selected.
    pub db: usize,
    /// For the oracle: where it truly stands, if the stream names it.
    pub at: Option<Mark>,
}

pub struct Server {
    pub host: Host,
    pub config: Config,
    pub hub: Hub<SocketId>,
    pub writer: Writer,
    pub marks: Arc<Marks>,
    pub safe: SafeOffsets,
    pub board: AckBoard,
    /// As of the last change to the node, as the real server's rules are.
    pub standing: Standing,
    pub good_replicas: usize,
    pub dataset: Dataset,
    pub selects_again: bool,
    pub follower: Option<Follower>,
    pub replicas: Replicas,
    pub clients: Clients,
    pub aof: Aof,
    /// For the oracle: the log has had the stream from here on.
    pub log_began: Offset,
}

pub fn endpoint(host: Host) -> Endpoint {
    Endpoint { host: "localhost".into(), port: host as u16 + 1 }
}

pub fn host_of(endpoint: &Endpoint) -> Host {
    usize::from(endpoint.port) - 1
}

impl Server {
    /// Starts from the append-only log, if there is one, or else from `saved`.
    pub fn start(host: Host, disk: &Disk, saved: Snapshot, env: &mut Env) -> Self {
        let config = disk.config.clone();
        let (restored, aof, writer) = disk.restore(host, saved, env);
        let mut policy = Policy::of(&config.settings);
        policy.always_record |= config.always_records;
        let mut rng = env.rng.fork();
        let ids =
            Box::new(move || ReplicationId::from_entropy(std::array::from_fn(|_| rng.u8(..))));
        let upstream = disk.upstream.map(endpoint);
        let node = Node::start(policy, ids, restored.history, writer.end(), upstream, env.now);
        let marks = Arc::<Marks>::default();
        let mut hub = Hub::new(node, writer.log().clone(), marks.clone());
        hub.links.set_window(config.window);
        let mut server = Self {
            host,
            config,
            hub,
            writer,
            marks,
            // Every server takes a turn at each step, and so needs no waking.
            safe: SafeOffsets::new(1, |_| {}),
            board: AckBoard::new(1, |_| {}),
            standing: Standing::default(),
            good_replicas: 0,
            dataset: restored.dataset,
            selects_again: true,
            follower: None,
            replicas: Replicas::default(),
            clients: Clients::default(),
            aof,
            log_began: restored.log_began,
        };
        server.publish_disk();
        server.carry_out(env);
        server
    }

    pub fn end(&self) -> Offset {
        self.writer.end()
    }

    pub fn upstream(&self) -> Option<Host> {
        self.hub.node.upstream().map(host_of)
    }

    /// What replies wait for.
    pub fn requirement(&self) -> Requirement {
        let is_primary = self.standing.upstream.is_none();
        let settings = &self.config.settings;
        Requirement {
            disk: is_primary && settings.appendonly,
            replicas: is_primary && settings.sync_replicas > 0,
        }
    }

    pub fn snapshot(&self) -> Snapshot {
        let provenance = self.hub.node.named_history().map(|history| Provenance {
            history: history.clone(),
            offset: self.end(),
            db: self.dataset.db,
            has_local_writes: false,
        });
        Snapshot { provenance, data: self.dataset.data, at: self.dataset.at }
    }

    pub fn turn(&mut self, env: &mut Env) {
        self.follow_upstream(env);
        self.hear_replicas(env);
        self.work_disk(env);
        self.serve_clients(env);
        self.feed_replicas(env);
    }

    pub fn tick(&mut self, env: &mut Env) {
        self.tick_links(env);
        self.tick_follower(env);
        let due = self.hub.tick(&self.config.settings, false, env.now);
        if due.ping {
            env.count("a PING enters the stream");
            self.append_chatter(&["PING"], env);
        }
        // The real server trims less often, but its streams are longer.
        self.writer.trim();
        if due.review {
            self.hub.review(self.end(), env.now);
            self.carry_out(env);
        }
    }

    /// Does what the hub asks. The real server does so while all its shards wait.
    pub fn carry_out(&mut self, env: &mut Env) {
        while let Some(action) = self.hub.poll_action(env.now) {
            note!(
                env,
                "{}: {action:?} at {} of {}",
                self.host,
                self.end(),
                self.hub.node.history()
            );
            match action {
                HubAction::UpstreamReplaced => {
                    let serial = self.hub.upstream_serial();
                    self.follower = self.upstream().map(|host| Follower::new(host, serial));
                }
                HubAction::ReplicasDropped => {
                    self.board.update(|tally| self.hub.links.fill_tally(tally));
                }
                HubAction::RestartLog(start) => self.restart_log(start),
                HubAction::SelectAgain => self.selects_again = true,
            }
        }
        self.take_link_actions();
        self.follow_standing(env);
        self.count_acks(env);

        let Dataset { data, at, .. } = self.dataset;
        self.dataset.at = match self.hub.node.named_history() {
            None => None,
            Some(_) if self.upstream().is_some() => at,
            Some(history) => Some(env.oracle.lead(history.id(), at, self.end(), data)),
        };
        if let Some(at) = self.dataset.at {
            env.oracle.check_history(self.host, self.hub.node.history(), at);
        }
        self.check_data(env);
    }

    fn restart_log(&mut self, start: Offset) {
        self.writer = log::create(start, log_limits(&self.config.settings));
        self.log_began = start;
        self.aof.follow(self.writer.log());
        self.publish_disk();
        self.hub.replace_log(self.writer.log().clone(), self.requirement().replicas);
    }

    fn follow_standing(&mut self, env: &mut Env) {
        let old = std::mem::replace(&mut self.standing, self.hub.standing());
        if self.standing.logs() && !old.logs() {
            // What this node alone has of the former stream, the next failover could take back.
            self.safe.set_on_replicas(Offset(0));
            if self.config.settings.sync_replicas > 0 {
                self.marks.data.set(self.end());
            }
        }
        let is_demoted = old.upstream.is_none() && self.standing.upstream.is_some();
        self.review_promises(is_demoted, env);
    }

    pub fn check_data(&self, env: &mut Env) {
        if let Dataset { data, at: Some(at), .. } = self.dataset {
            env.oracle.check_data(self.host, self.hub.node.history(), at, self.end(), data);
        }
    }

    pub fn promote(&mut self, env: &mut Env) {
        note!(env, "{}: REPLICAOF NO ONE", self.host);
        let end = match env.bug {
            Some(Bug::SwitchesOneLate) if self.hub.node.is_recording() => self.end() + 1,
            Some(Bug::SwitchesOneEarly) if self.hub.node.is_recording() => {
                Offset(self.end().since(Offset(1)))
            }
            _ => self.end(),
        };
        if !self.hub.node.is_failing_over() {
            self.hub.node.promote(end, env.now);
            self.carry_out(env);
        }
    }

    pub fn follow(&mut self, upstream: Host, env: &mut Env) {
        note!(env, "{}: REPLICAOF {upstream}", self.host);
        // The oracle must learn of an ID that a rejected FAILOVER has just drawn.
        self.carry_out(env);
        if !self.hub.node.is_failing_over() {
            self.hub.follow(endpoint(upstream));
            self.carry_out(env);
        }
    }

    pub fn fail_over(&mut self, env: &mut Env) {
        let replicas: Vec<_> = self.hub.links.replicas().map(|it| it.endpoint().clone()).collect();
        let request = FailoverRequest {
            target: env.rng.choice(replicas).filter(|_| env.rng.bool()),
            timeout: env.rng.bool().then(|| Duration::from_millis(env.rng.u64(1..800))),
            force: env.rng.u8(..3) == 0,
        };
        note!(env, "{}: FAILOVER {request:?}", self.host);
        if let Err(refusal) = self.hub.begin_failover(request, env.now) {
            note!(env, "{}: {refusal}", self.host);
        }
        self.carry_out(env);
    }

    pub fn abort_failover(&mut self, env: &mut Env) {
        if self.hub.node.abort_failover(self.end(), env.now).is_ok() {
            env.count("FAILOVER ABORT");
            self.carry_out(env);
        }
    }

    pub fn disown_history(&mut self, env: &mut Env) {
        note!(env, "{}: disowns its history", self.host);
        self.hub.node.disown_history(self.end(), env.now);
        self.dataset.at = None;
        self.carry_out(env);
    }

    /// Makes so many keys at once.
    pub fn write(&mut self, keys: usize, env: &mut Env) {
        // Mostly the same database, so that a forgotten one is not put right by the next SELECT.
        let db = if env.rng.u8(..16) > 0 { self.dataset.db } else { env.rng.usize(..16) };
        if self.standing.logs()
            && (std::mem::take(&mut self.selects_again) || self.dataset.db != db)
        {
            self.dataset.db = db;
            self.append(Vec::new(), &["SELECT", &db.to_string()], env);
        }
        let mut new_key = |env: &mut Env| {
            let key = env.rng.u64(..1 << 40);
            self.dataset.data = env.oracle.write(self.dataset.data, db, key);
            key.to_string()
        };
        if keys == 1 {
            let key = new_key(env);
            let is_large = env.has_large_values && env.rng.u8(..12) == 0;
            let value = "v".repeat(if is_large { env.rng.usize(..300 << 10) } else { 0 });
            self.append(Vec::new(), &["SET", &key, &value], env);
        } else {
            let mut unit = Vec::new();
            encode_request(&mut unit, &["MULTI"]);
            for _ in 0..keys {
                encode_request(&mut unit, &["SET", &new_key(env), "\n#\r\n*"]);
            }
            self.append(unit, &["EXEC"], env);
        }
        if self.standing.logs() {
            self.marks.data.set(self.end());
        }
    }

    pub fn append_chatter(&mut self, command: &[&str], env: &mut Env) {
        if self.standing.may_chatter() {
            self.append(Vec::new(), command, env);
        }
    }

    /// Logs `unit` and the command that ends it, if the stream is being recorded.
    fn append(&mut self, mut unit: Vec<u8>, last: &[&str], env: &mut Env) {
        if self.standing.logs() {
            encode_request(&mut unit, &[last, &[&env.oracle.next_mark().0.to_string()]].concat());
            self.writer.append(&unit);
            let id = self.hub.node.history().id();
            self.dataset.at = Some(env.oracle.extend(id, self.end(), self.dataset.data));
            self.check_data(env);
        }
    }
}
