//! Clients whose replies pass the shipped gate and waiters. The oracle hears only what they are sent.

use std::collections::VecDeque;

use headrace::gate::{
    AckWait, AckWaiters, Enlisted, Failure, Figure, Gap, Gate, HeldReplies, Moment, Promises,
    Requirement,
};
use headrace::log::Offset;
use headrace::replication::Need;
use headrace::resp::{Mark, Reply};

use crate::oracle::{Data, Violation};
use crate::server::Server;
use crate::world::Env;

const MOST_CLIENTS: usize = 24;

#[derive(Clone, Copy)]
pub struct Request {
    /// How many keys it makes at once. With none, it reads.
    pub keys: usize,
    /// If this is not zero, the client relies on its write only once so many replicas are said to
    /// have it: by `WAIT` after one key, and by `MINREPLICAS` in a transaction of several.
    pub waits_for: usize,
}

pub struct Clients {
    all: Vec<Client>,
    gate: Gate<usize>,
    waiters: AckWaiters<usize>,
    demotions: u64,
}

#[derive(Default)]
struct Client {
    fresh: Reply,
    held: HeldReplies,
    wait: Option<AckWait>,
    deadline: Option<i64>,
    last_write: Offset,
    /// What each reply that it has yet to get will speak of.
    expected: VecDeque<Expected>,
}

#[derive(Clone, Copy, Debug)]
enum Expected {
    Status { shows: Data, is_write: bool, is_relied_on: bool },
    Count { of: Data, wanted: usize, includes_primary: bool },
}

impl Default for Clients {
    fn default() -> Self {
        Self { all: Vec::new(), gate: Gate::default(), waiters: AckWaiters::new(0), demotions: 0 }
    }
}

impl Server {
    /// A primary takes the request, on a connection that may have others in its pipeline.
    pub fn request(&mut self, Request { keys, waits_for }: Request, env: &mut Env) {
        let is_write = keys > 0;
        let lacks_replicas = self.good_replicas < self.config.settings.sync_replicas;
        if self.standing.upstream.is_some()
            || is_write && (self.standing.is_failing_over || lacks_replicas)
        {
            return;
        }
        let id = env.rng.usize(..MOST_CLIENTS);
        self.clients.all.resize_with(MOST_CLIENTS, Client::default);
        if self.clients.all[id].wait.is_some() {
            return;
        }
        if is_write {
            self.write(keys, env);
        }
        let end = self.end();
        let shows = self.dataset.data;
        let client = &mut self.clients.all[id];
        let waits = is_write && waits_for > 0;
        client.expected.push_back(Expected::Status { shows, is_write, is_relied_on: !waits });
        let in_transaction = waits && keys > 1;
        let mut deferred = Reply::default();
        if in_transaction {
            deferred.ok();
        } else {
            client.fresh.ok();
            client.held.reveal(end);
        }
        if waits {
            let gap = Gap {
                figure: if in_transaction { Figure::Copies } else { Figure::Replicas },
                need: Need::replicas(waits_for),
                deadline: (env.rng.u8(..8) > 0).then(|| env.millis() + env.rng.i64(1..1500)),
                position: deferred.mark(),
            };
            client.last_write = end;
            client.wait = Some(AckWait::new(deferred, [gap]));
            client.expected.push_back(Expected::Count {
                of: shows,
                wanted: waits_for,
                includes_primary: in_transaction,
            });
            self.clients.waiters.add_fresh(id);
        }
    }

    pub fn serve_clients(&mut self, env: &mut Env) {
        self.serve_waiters(env);
        let requirement = self.requirement();
        let safe = self.safe.under(requirement);
        if requirement.replicas && self.marks.data.get() > self.safe.on_replicas() {
            self.hurry(self.marks.data.get(), env);
        }
        while let Some(id) = self.clients.gate.pop_safe(safe) {
            self.flush(id, env);
        }
        let timeout = self.config.settings.sync_replicas_timeout as i64;
        if timeout > 0 && requirement.replicas {
            let cutoff = env.millis() - timeout;
            while let Some(id) = self.clients.gate.pop_held_before(cutoff) {
                let held = &mut self.clients.all[id].held;
                assert!(held.fail_before(cutoff, safe, Failure::TimedOut, false));
                self.flush(id, env);
            }
        }
        for id in 0..self.clients.all.len() {
            if !self.clients.all[id].fresh.is_empty() {
                self.flush(id, env);
            }
        }
    }

    fn serve_waiters(&mut self, env: &mut Env) {
        if self.clients.waiters.is_idle() {
            return;
        }
        self.clients.waiters.listen(&self.board);
        self.release_waiters();
        for id in self.clients.waiters.take_fresh() {
            let client = &mut self.clients.all[id];
            let wait = client.wait.as_mut().expect("a fresh waiter waits");
            match self.clients.waiters.enlist(id, wait, client.last_write, || self.marks.data.get())
            {
                Enlisted::Satisfied => self.conclude(id),
                Enlisted::Waiting { deadline, .. } => client.deadline = deadline,
            }
        }
        for id in 0..self.clients.all.len() {
            if let Client { wait: Some(wait), deadline: Some(deadline), .. } = &self.clients.all[id]
                && *deadline <= env.millis()
            {
                self.clients.waiters.withdraw(id, wait);
                self.conclude(id);
            }
        }
        if let Some(offset) = self.clients.waiters.furthest() {
            self.hurry(offset, env);
        }
        self.clients.waiters.stop_listening_if_empty(&self.board);
    }

    fn release_waiters(&mut self) {
        self.clients.waiters.read_board(&self.board);
        for id in self.clients.waiters.release() {
            self.conclude(id);
        }
    }

    fn conclude(&mut self, id: usize) {
        let client = &mut self.clients.all[id];
        let wait = client.wait.as_mut().expect("only a waiter is concluded");
        assert!(self.clients.waiters.conclude(id, wait), "it has just one gap");
        client.end_wait(self.marks.data.get());
    }

    fn hurry(&mut self, offset: Offset, env: &mut Env) {
        if self.hub.links.hurry(offset, env.now) {
            self.append_chatter(&["REPLCONF", "GETACK"], env);
        }
    }

    /// After any change to the node.
    pub fn review_promises(&mut self, is_demoted: bool, env: &mut Env) {
        self.clients.demotions += u64::from(is_demoted);
        let promises = Promises {
            requirement: self.requirement(),
            demotions: self.clients.demotions,
            log_failures: 0,
        };
        let Some((failure, former)) = self.clients.gate.review(promises) else { return };
        self.release_waiters();
        let safe = self.safe.under(former);
        let written = self.marks.data.get();
        for id in 0..self.clients.all.len() {
            let client = &mut self.clients.all[id];
            if let Some(wait) = &mut client.wait {
                self.clients.waiters.withdraw(id, wait);
                wait.fail("UNBLOCKED force unblock from blocking operation");
                client.end_wait(written);
            }
            assert!(client.held.fail_all(&mut client.fresh, (safe, written), failure, false));
            self.flush_under(id, former, env);
        }
    }

    fn flush(&mut self, id: usize, env: &mut Env) {
        self.flush_under(id, self.requirement(), env);
    }

    /// Sends what the gate lets through now. The client was `promised` that much for it.
    fn flush_under(&mut self, id: usize, promised: Requirement, env: &mut Env) {
        let moment = Moment { safe: self.safe.under(self.requirement()), now: env.millis() };
        let Client { fresh, held, .. } = &mut self.clients.all[id];
        let mut sent = Reply::default();
        while let Some(reply) = held.release(moment.safe) {
            sent.append(&reply);
        }
        let written = || self.marks.data.get();
        if !fresh.is_empty() && self.clients.gate.admit((id, held, fresh), false, moment, written) {
            sent.append(&fresh.take());
        }
        for line in str::from_utf8(sent.since(Mark::default())).unwrap().lines() {
            let expected = self.clients.all[id].expected.pop_front();
            self.believe(line, expected.expect("a reply has a request"), promised, env);
        }
    }

    /// Tells the oracle what a client may conclude from `reply`.
    fn believe(&self, reply: &str, expected: Expected, promised: Requirement, env: &mut Env) {
        match (reply.split_at(1), expected) {
            (("-", error), _) if error.starts_with("TIMEOUT") => {
                env.count("a held reply times out")
            }
            (("-", error), _) if error.starts_with("UNBLOCKED") => {
                env.count("a demotion fails a reply");
            }
            (("+", "OK"), Expected::Status { shows, is_write, is_relied_on }) => {
                // Writes from before the stream were answered without `sync-replicas`.
                if promised.replicas && !env.oracle.is_origin(shows) {
                    env.count("an answer under sync-replicas");
                    env.oracle.check_copies(self.host, shows, self.config.settings.sync_replicas);
                }
                if promised.disk && is_write {
                    env.count("an answer under appendonly");
                    env.oracle.promise_durability(self.host, shows);
                }
                if is_relied_on {
                    env.oracle.answer(shows);
                }
            }
            ((":", count), Expected::Count { of, wanted, includes_primary }) => {
                let replicas = count.parse::<usize>().unwrap() - usize::from(includes_primary);
                env.oracle.check_copies(self.host, of, replicas);
                if replicas >= wanted {
                    env.count("a wait for replicas ends");
                    env.oracle.answer(of);
                } else {
                    env.count("a wait for replicas times out");
                }
            }
            _ => panic!("{reply} does not answer {expected:?}"),
        }
    }

    /// Once all is calm, only a client that needs more replicas than there are may still wait.
    pub fn check_clients(&self, env: &mut Env) {
        for client in &self.clients.all {
            let wanted = client.expected.iter().map(|expected| match expected {
                Expected::Status { .. } => self.config.settings.sync_replicas,
                Expected::Count { wanted, .. } => *wanted,
            });
            if wanted.max().is_some_and(|wanted| wanted <= self.good_replicas) {
                let details = format!("{} still owes {:?}", self.host, client.expected);
                env.oracle.report(Violation::StuckClient, details);
            }
        }
    }
}

impl Client {
    fn end_wait(&mut self, written: Offset) {
        self.deadline = None;
        if let Some(wait) = self.wait.take() {
            let (reply, reveals) = wait.finish(written);
            self.fresh.append(&reply);
            if let Some(offset) = reveals {
                self.held.reveal_also(offset);
            }
        }
    }
}
