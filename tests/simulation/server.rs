//! One simulated server: the node and its log, wired as in `src/server/replication/mod.rs`.

use std::time::Duration;

use headrace::log::{self, Limits, Offset, Writer};
use headrace::replication::{
    Action, Endpoint, FailoverRequest, Need, Node, Policy, Provenance, ReplicationId, Tally,
    Waiters,
};
use headrace::resp::encode_request;

use crate::feeding::Feeding;
use crate::follower::Follower;
use crate::network::Host;
use crate::oracle::{Data, Mark};
use crate::snapshot::Snapshot;
use crate::world::{Bug, Env, note};

#[derive(Clone)]
pub struct Settings {
    pub policy: Policy,
    pub backlog: u64,
    /// How far past the backlog a replica may lag.
    pub output_limit: u64,
    pub diskless: bool,
    /// Whether a full sync drops the old data before it loads the new.
    pub flushes_first: bool,
    /// Whether its links go without Headrace's extensions, as those of a Redis do.
    pub is_plain: bool,
}

/// A reply that waits for replicas.
#[derive(PartialEq)]
pub struct Held {
    at: Mark,
    shows: Data,
    replicas: usize,
}

pub struct Server {
    pub host: Host,
    pub settings: Settings,
    pub node: Node,
    pub writer: Writer,
    pub data: Data,
    /// The database that the stream has selected.
    pub db: usize,
    pub selects_again: bool,
    pub follower: Option<Follower>,
    pub feeding: Feeding,
    pub tally: Tally,
    waiters: Waiters<Held>,
    /// As of the last hold, as the real server's rules are.
    takes_writes: bool,
    /// For the oracle: where the server truly stands, and where its log began.
    pub at: Option<Mark>,
    pub log_began: Offset,
}

pub fn endpoint(host: Host) -> Endpoint {
    Endpoint { host: "localhost".into(), port: host as u16 + 1 }
}

pub fn host_of(endpoint: &Endpoint) -> Host {
    usize::from(endpoint.port) - 1
}

fn new_log(start: Offset, settings: &Settings) -> Writer {
    log::create(start, Limits { memory: settings.backlog, ..Limits::default() })
}

impl Server {
    pub fn start(
        host: Host,
        settings: Settings,
        saved: Snapshot,
        upstream: Option<Host>,
        env: &mut Env,
    ) -> Self {
        let end = saved.provenance.as_ref().map_or(Offset(0), |it| it.offset);
        let db = saved.provenance.as_ref().map_or(0, |it| it.db);
        let mut rng = env.rng.fork();
        let ids =
            Box::new(move || ReplicationId::from_entropy(std::array::from_fn(|_| rng.u8(..))));
        let (policy, history) = (settings.policy.clone(), saved.provenance.map(|it| it.history));
        let mut server = Self {
            host,
            node: Node::start(policy, ids, history, end, upstream.map(endpoint), env.now),
            writer: new_log(end, &settings),
            settings,
            data: saved.data,
            db,
            selects_again: true,
            follower: None,
            feeding: Feeding::default(),
            tally: Tally::default(),
            waiters: Waiters::default(),
            takes_writes: false,
            at: saved.at,
            log_began: end,
        };
        server.carry_out(env);
        server
    }

    pub fn end(&self) -> Offset {
        self.writer.end()
    }

    pub fn upstream(&self) -> Option<Host> {
        self.node.upstream().map(host_of)
    }

    pub fn snapshot(&self) -> Snapshot {
        let provenance = self.node.named_history().map(|history| Provenance {
            history: history.clone(),
            offset: self.end(),
            db: self.db,
            has_local_writes: false,
        });
        Snapshot { provenance, data: self.data, at: self.at }
    }

    pub fn turn(&mut self, env: &mut Env) {
        self.follow_upstream(env);
        self.serve_clients(env);
        let mut released = Vec::new();
        self.waiters.release(&self.tally, &mut released);
        for Held { at, shows, replicas } in released {
            env.count("a wait for replicas ends");
            env.oracle.check_copies(self.host, at, replicas);
            env.oracle.answer(shows);
        }
        if let Some(offset) = self.waiters.furthest() {
            self.hurry(offset, env);
        }
        self.feed(env);
    }

    pub fn tick(&mut self, env: &mut Env) {
        self.tick_links(env);
        self.tick_follower(env);
        if self.node.take_ping(self.feeding.needs_pings(), env.now) {
            env.count("a PING enters the stream");
            self.append_chatter(&["PING"], env);
        }
        if self.node.tick(self.feeding.has_replicas(), env.now) || self.node.is_failing_over() {
            self.node.advance_failover(&self.feeding.candidates(), self.end(), env.now);
            if self.node.is_failing_over() {
                self.feeding.want_prompt_acks(env.now);
            }
            self.node.expire_backlog(self.end(), env.now);
            self.carry_out(env);
        }
    }

    /// Does what the node asks. The real server does so under a full hold.
    pub fn carry_out(&mut self, env: &mut Env) {
        while let Some(action) = self.node.poll_action() {
            note!(env, "{}: {action:?} at {} of {}", self.host, self.end(), self.node.history());
            match action {
                Action::ReplaceUpstream => {
                    self.follower = self.upstream().map(|host| Follower::new(host, env.now));
                    self.waiters = Waiters::default();
                }
                Action::DropReplicas => self.drop_links(),
                Action::RestartLog(start) => {
                    self.feeding.asked_at = None;
                    (self.writer, self.log_began) = (new_log(start, &self.settings), start);
                    self.waiters = Waiters::default();
                }
                Action::SelectAgain => self.selects_again = true,
                Action::RecordHistory => {}
            }
        }
        self.takes_writes = self.upstream().is_none() && !self.node.is_failing_over();
        self.at = match self.node.named_history() {
            None => None,
            Some(_) if self.upstream().is_some() => self.at,
            Some(history) => Some(env.oracle.lead(history.id(), self.at, self.end(), self.data)),
        };
        if let Some(at) = self.at {
            env.oracle.check_history(self.host, self.node.history(), at);
        }
        self.check_data(env);
    }

    pub fn check_data(&self, env: &mut Env) {
        if let Some(at) = self.at {
            env.oracle.check_data(self.host, self.node.history(), at, self.end(), self.data);
        }
    }

    pub fn promote(&mut self, env: &mut Env) {
        note!(env, "{}: REPLICAOF NO ONE", self.host);
        let end = match env.bug {
            Some(Bug::SwitchesOneLate) => self.end() + 1,
            Some(Bug::SwitchesOneEarly) => Offset(self.end().since(Offset(1))),
            _ => self.end(),
        };
        if !self.node.is_failing_over() {
            self.node.promote(if self.node.is_recording() { end } else { self.end() }, env.now);
            self.carry_out(env);
        }
    }

    pub fn follow(&mut self, upstream: Host, env: &mut Env) {
        note!(env, "{}: REPLICAOF {upstream}", self.host);
        // The oracle must learn of an ID that a rejected FAILOVER has just drawn.
        self.carry_out(env);
        let is_under_way = self.follower.as_ref().is_some_and(|it| it.machine.is_under_way());
        if !self.node.is_failing_over() {
            match is_under_way && self.upstream() == Some(upstream) {
                true => self.node.confirm_upstream(),
                false => _ = self.node.follow(endpoint(upstream)),
            }
            self.carry_out(env);
        }
    }

    pub fn fail_over(&mut self, env: &mut Env) {
        let candidates = self.feeding.candidates();
        let target = env.rng.choice(&candidates).filter(|_| env.rng.bool());
        let request = FailoverRequest {
            target: target.map(|it| it.endpoint.clone()),
            timeout: env.rng.bool().then(|| Duration::from_millis(env.rng.u64(1..800))),
            force: env.rng.u8(..3) == 0,
        };
        note!(env, "{}: FAILOVER {request:?}", self.host);
        _ = self.node.begin_failover(request, &candidates, env.now);
        self.carry_out(env);
    }

    pub fn abort_failover(&mut self, env: &mut Env) {
        if self.node.abort_failover(self.end(), env.now).is_ok() {
            env.count("FAILOVER ABORT");
            self.carry_out(env);
        }
    }

    pub fn disown_history(&mut self, env: &mut Env) {
        note!(env, "{}: disowns its history", self.host);
        self.node.disown_history(self.end(), env.now);
        self.at = None;
        self.carry_out(env);
    }

    /// A client reads, or makes so many keys at once, and is answered when `replicas` have that.
    pub fn request(&mut self, keys: usize, replicas: usize, env: &mut Env) {
        if !self.takes_writes {
            return;
        }
        if keys > 0 {
            self.write(keys, env);
        }
        match self.at {
            _ if replicas == 0 => env.oracle.answer(self.data),
            Some(at) => {
                let held = Held { at, shows: self.data, replicas };
                self.waiters.add(Need::replicas(replicas), self.end(), held);
            }
            None => {}
        }
    }

    fn write(&mut self, keys: usize, env: &mut Env) {
        // Mostly the same database, so that a forgotten one is not put right by the next SELECT.
        let db = if env.rng.u8(..16) > 0 { self.db } else { env.rng.usize(..16) };
        if self.at.is_some() && (std::mem::take(&mut self.selects_again) || self.db != db) {
            self.db = db;
            self.append(Vec::new(), &["SELECT", &db.to_string()], env);
        }
        let mut unit = Vec::new();
        if keys > 1 {
            encode_request(&mut unit, &["MULTI"]);
        }
        for _ in 0..keys {
            let key = env.rng.u64(..1 << 40);
            self.data = env.oracle.write(self.data, db, key);
            if keys == 1 {
                return self.append(unit, &["SET", &key.to_string()], env);
            }
            encode_request(&mut unit, &["SET", &key.to_string(), "\n#\r\n*"]);
        }
        self.append(unit, &["EXEC"], env);
    }

    fn append_chatter(&mut self, command: &[&str], env: &mut Env) {
        if self.takes_writes {
            self.append(Vec::new(), command, env);
        }
    }

    /// Logs `unit` and the command that ends it, if the stream is being recorded.
    fn append(&mut self, mut unit: Vec<u8>, last: &[&str], env: &mut Env) {
        if self.at.is_some() {
            encode_request(&mut unit, &[last, &[&env.oracle.next_mark().0.to_string()]].concat());
            self.writer.append(&unit);
            self.at = Some(env.oracle.extend(self.node.history().id(), self.end(), self.data));
            self.check_data(env);
        }
    }

    fn hurry(&mut self, offset: Offset, env: &mut Env) {
        if self.feeding.want_prompt_acks(env.now) && self.feeding.asked_at < Some(offset) {
            self.feeding.asked_at = Some(self.end());
            self.append_chatter(&["REPLCONF", "GETACK"], env);
        }
    }
}
