//! The links to replicas, wired as in `feeding`, `link` and `transfer` of `src/server/replication`.

use std::time::Instant;

use headrace::log::{Log, Offset};
use headrace::replication::{
    Ack, Admission, Backlog, Candidate, Capabilities, Downstream, Framing, FullSyncReason,
    Introduction, Phase, Position, Replconf, SyncRequest,
};

use crate::network::{Event, Socket};
use crate::oracle::Violation;
use crate::server::{Server, endpoint};
use crate::world::{Env, next_command, note};

/// How much may wait for a socket. It is small, so that commands are often sent in parts.
const WINDOW: usize = 400;

#[derive(Default)]
pub struct Feeding {
    clients: Vec<Client>,
    pub accepted: u64,
    /// Second channels whose main one has yet to ask for the stream after their snapshot.
    reservations: Vec<(u64, Offset, Instant)>,
    pub asked_at: Option<Offset>,
}

struct Client {
    id: u64,
    socket: Socket,
    input: Vec<u8>,
    introduction: Introduction,
    link: Option<Link>,
}

struct Link {
    machine: Downstream,
    sent: Offset,
    target: Offset,
    snapshot: Vec<u8>,
    doubted_since: Option<Offset>,
}

impl Feeding {
    fn links(&self) -> impl Iterator<Item = &Link> {
        self.clients.iter().filter_map(|client| client.link.as_ref())
    }

    fn links_mut(&mut self) -> impl Iterator<Item = &mut Link> {
        self.clients.iter_mut().filter_map(|client| client.link.as_mut())
    }

    pub fn link_count(&self) -> usize {
        self.links().count()
    }

    pub fn has_replicas(&self) -> bool {
        self.link_count() + self.reservations.len() > 0
    }

    pub fn needs_pings(&self) -> bool {
        self.links().any(|link| link.machine.needs_pings())
    }

    /// Returns whether some replica needs a `GETACK` for that.
    pub fn want_prompt_acks(&mut self, now: Instant) -> bool {
        self.links_mut().fold(false, |needs, link| link.machine.want_prompt_acks(now) | needs)
    }

    pub fn candidates(&self) -> Vec<Candidate> {
        let candidate = |link: &Link| Candidate {
            endpoint: endpoint(usize::from(link.machine.replica().port) - 1),
            online: link.machine.is_online(),
            acknowledged: link.ack().map(|ack| ack.applied),
        };
        self.links().map(candidate).collect()
    }
}

impl Link {
    fn ack(&self) -> Option<Ack> {
        self.machine.acknowledged().filter(|ack| Some(ack.applied) > self.doubted_since)
    }

    fn needs_from(&self) -> Option<Offset> {
        let streams = !self.machine.replica().snapshot_only;
        (streams && self.machine.phase() != Phase::AwaitingCut).then_some(self.sent)
    }

    /// Returns whether the link goes on.
    fn pump(&mut self, socket: &Socket, log: &Log, diskless: bool, env: &mut Env) -> bool {
        loop {
            if self.sent == self.target {
                socket.send(&self.machine.take_output());
            }
            let room = WINDOW.saturating_sub(socket.unsent());
            if room > 0 {
                self.machine.made_progress(env.now);
            } else if self.machine.phase() != Phase::AwaitingPayload {
                return true;
            }
            match self.machine.phase() {
                Phase::AwaitingCut | Phase::AwaitingAck => return true,
                Phase::Finished => return false,
                Phase::AwaitingPayload if env.rng.bool() => return true,
                Phase::AwaitingPayload => {
                    let framing = match diskless {
                        true => Framing::Mark(std::array::from_fn(|_| env.rng.digit(16) as u8)),
                        false => Framing::Length(self.snapshot.len() as u64),
                    };
                    self.machine.snapshot_begins(framing, env.now);
                }
                Phase::SendingSnapshot if self.snapshot.is_empty() => {
                    self.machine.snapshot_sent(env.now)
                }
                Phase::SendingSnapshot => {
                    socket.send(self.snapshot.drain(..room.min(self.snapshot.len())).as_slice())
                }
                Phase::Streaming if self.sent == log.end() => return true,
                Phase::Streaming => {
                    if self.sent == self.target {
                        self.target = log.end();
                    }
                    let bytes = log.read(self.sent, self.target.min(self.sent + room as u64));
                    let bytes = bytes.expect("the log keeps what a link has yet to be sent");
                    self.sent += bytes.len() as u64;
                    socket.send(&bytes);
                }
            }
        }
    }
}

impl Server {
    pub fn drop_links(&mut self) {
        self.feeding.clients.retain(|client| client.link.is_none());
        self.feeding.reservations.clear();
        self.recount();
    }

    fn recount(&mut self) {
        self.tally.recount(self.feeding.links().filter_map(Link::ack));
    }

    fn keep_log(&self) {
        let reserved = self.feeding.reservations.iter().map(|(_, from, _)| *from);
        self.writer
            .log()
            .keep_from(self.feeding.links().filter_map(Link::needs_from).chain(reserved).min());
    }

    pub fn serve_clients(&mut self, env: &mut Env) {
        let Feeding { clients, accepted, .. } = &mut self.feeding;
        while let Some(socket) = env.network.accept(self.host) {
            *accepted += 1;
            let introduction = Introduction::default();
            clients.push(Client {
                id: *accepted,
                socket,
                input: Vec::new(),
                introduction,
                link: None,
            });
        }
        let mut ready = Vec::new();
        clients.retain_mut(|client| match env.network.poll(&client.socket) {
            Some(Event::Received(bytes)) => {
                client.input.extend(bytes);
                client.link.iter_mut().for_each(|link| link.machine.heard(env.now));
                ready.push(client.id);
                true
            }
            event => event.is_none(),
        });
        for id in ready {
            // One client's command may drop others.
            if let Some(index) = self.feeding.clients.iter().position(|client| client.id == id) {
                let mut client = self.feeding.clients.remove(index);
                let input = std::mem::take(&mut client.input);
                let mut rest = input.trim_ascii_start();
                while let Some((args, len)) = next_command(rest) {
                    self.execute(&mut client, &args, env);
                    rest = rest[len..].trim_ascii_start();
                }
                client.input = rest.to_vec();
                self.feeding.clients.push(client);
            }
        }
        self.recount();
        self.keep_log();
    }

    fn execute(&mut self, client: &mut Client, args: &[&[u8]], env: &mut Env) {
        match args[0] {
            b"PING" => client.socket.send(b"+PONG\r\n"),
            b"INFO" => {
                let info = format!("master_replid:{}\r\n", self.node.history().id());
                client.socket.send(format!("${}\r\n{info}\r\n", info.len()).as_bytes());
            }
            b"REPLCONF" => match (client.introduction.configure(&args[1..]), &mut client.link) {
                (Ok(Replconf::Noted), None) => client.socket.send(b"+OK\r\n"),
                (Ok(Replconf::Ack(ack)), Some(link)) => {
                    _ = link.machine.acknowledge(ack, self.end(), env.now)
                }
                (outcome, _) => panic!("REPLCONF came to {outcome:?}"),
            },
            b"SYNC" => self.open(client, SyncRequest::Sync, env),
            b"PSYNC" => self.open(client, SyncRequest::parse_psync(&args[1..]).unwrap(), env),
            name => panic!("a replica sent {}", name.escape_ascii()),
        }
    }

    fn open(&mut self, client: &mut Client, request: SyncRequest, env: &mut Env) {
        let mut replica = client.introduction.clone();
        let host = usize::from(replica.port) - 1;
        if self.settings.is_plain || env.plain_hosts.contains(&host) {
            replica.capabilities.remove(Capabilities::HEADRACE);
            replica.aliases.clear();
        }
        let (log, end, was_replica) = (self.writer.log(), self.end(), self.upstream().is_some());
        let start = if replica.snapshot_client.is_some() { log.oldest() } else { log.start() };
        let admitted = self.node.admit(&replica, request, Backlog { start, end }, env.now);
        note!(env, "{}: {host} asks {request:?}: {admitted:?}", self.host);
        if was_replica && self.upstream().is_none() {
            env.count("FAILOVER hands over");
        }
        self.carry_out(env);
        let admission = match admitted {
            Ok(admission) => admission,
            Err(refusal) => return client.socket.send(format!("-{refusal}\r\n").as_bytes()),
        };
        self.judge(client, request, admission, env);
        let (answer, machine) =
            Downstream::open(&replica, request, admission, self.node.history(), env.now);
        client.socket.send(&answer);
        let Some(machine) = machine else { return };
        let namesakes =
            self.feeding.links_mut().filter(|it| it.machine.replica().port == replica.port);
        namesakes.for_each(|link| link.doubted_since = Some(end));
        self.feeding.reservations.retain(|(id, ..)| Some(*id) != replica.snapshot_client);
        self.feeding.asked_at = None;
        let sent = machine.start();
        client.link =
            Some(Link { machine, sent, target: sent, snapshot: Vec::new(), doubted_since: None });
    }

    /// Has the oracle look at an answer to PSYNC.
    fn judge(&self, client: &Client, request: SyncRequest, admission: Admission, env: &mut Env) {
        let reason = match (admission, request) {
            (Admission::Resume(_), SyncRequest::Psync { position: Some(position), .. }) => {
                let rank = self.node.history().ids().position(|id| id == position.id);
                return env.count(match rank {
                    Some(0) => "a resume under the same ID",
                    Some(1) => "a resume across one switch",
                    Some(_) => "a resume across several switches",
                    None => "a resume by an alias",
                });
            }
            (Admission::Full(Some(reason)), _) => reason,
            (Admission::DualChannel(reason), _) => reason,
            _ => return env.count("a second channel"),
        };
        env.count(match reason {
            FullSyncReason::UnknownId => "a full sync for an unknown ID",
            FullSyncReason::Diverged(_) => "a full sync after diverging",
            FullSyncReason::BeyondBacklog(_) => "a full sync beyond the backlog",
            FullSyncReason::NoHistory | FullSyncReason::Unstated => "a first full sync",
        });
        let kept = self.log_began.max(Offset(self.end().0.saturating_sub(self.settings.backlog)));
        // Former IDs are not handed on over plain links.
        let memory = if env.plain_hosts.is_empty() { self.node.policy.id_history } else { 0 };
        if let Some((theirs, ours)) = client.socket.dialer_at().zip(self.at)
            && env.oracle.can_resume(theirs, ours, kept, memory)
        {
            let history = self.node.history();
            let details = format!("{} with {history} met {request:?} with: {reason}", self.host);
            env.oracle.report(Violation::NeedlessFullSync, details);
        }
    }

    pub fn feed(&mut self, env: &mut Env) {
        let (log, settings) = (self.writer.log(), &self.settings);
        let is_near = |from| log.end() - from <= settings.backlog.max(settings.output_limit);
        self.feeding.clients.retain_mut(|Client { socket, link, .. }| {
            link.as_mut().is_none_or(|link| {
                link.pump(socket, log, settings.diskless, env)
                    && link.needs_from().is_none_or(is_near)
            })
        });
        self.feeding.reservations.retain(|(_, from, made_at)| {
            is_near(*from) && env.now - *made_at < settings.policy.timeout
        });
    }

    pub fn tick_links(&mut self, env: &mut Env) {
        let timeout = self.node.policy.timeout;
        self.feeding.clients.retain_mut(|client| {
            let ticked =
                client.link.as_mut().map_or(Ok(()), |link| link.machine.tick(timeout, env.now));
            ticked.inspect_err(|_| env.count("an upstream times a link out")).is_ok()
        });
        let waits = |link: &Link| link.machine.phase() == Phase::AwaitingCut;
        if !self.feeding.links().any(waits) || env.rng.bool() {
            return;
        }
        self.carry_out(env);
        let position = Position { id: self.node.history().id(), offset: self.end() };
        let snapshot = self.snapshot();
        let db = snapshot.provenance.as_ref().map_or(0, |it| it.db);
        for Client { id, link, .. } in &mut self.feeding.clients {
            let Some(link) = link.as_mut().filter(|link| waits(link)) else { continue };
            link.machine.snapshot_cut(position, db, *id);
            (link.sent, link.target, link.snapshot) =
                (position.offset, position.offset, snapshot.encode());
            if link.machine.replica().snapshot_channel {
                self.feeding.reservations.push((*id, position.offset, env.now));
            }
        }
        self.keep_log();
        self.selects_again |= self.upstream().is_none();
    }
}
