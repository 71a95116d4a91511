//! What the shipped links are given: connections from replicas, snapshots, and a disk to read from.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use headrace::command::ClientId;
use headrace::disk::{self, File};
use headrace::log::Offset;
use headrace::replication::{
    AckReceipt, Admission, Applicant, Capabilities, Connection, DiskRead, FullSyncReason,
    Introduction, LinkAction, PeerFlavor, Position, Replconf, SnapshotPiece, SnapshotSource,
    Sockets, SyncRequest,
};
use headrace::store::ShardId;

use crate::disk::BOUNDLESS;
use crate::network::{Event, Socket};
use crate::oracle::Violation;
use crate::server::{Server, endpoint};
use crate::world::{Env, next_command, note};

/// It is the client's ID too.
pub type SocketId = ClientId;

#[derive(Default)]
pub struct Replicas {
    peers: BTreeMap<SocketId, Peer>,
    pub accepted: u64,
    /// The reads that links have asked for, and that the disk has yet to deliver.
    reads: Vec<(ClientId, DiskRead)>,
    /// The snapshot that is being written.
    spool: Option<Arc<Mutex<Spool>>>,
    recounts: bool,
}

struct Peer {
    socket: Socket,
    input: Vec<u8>,
    received: i64,
    introduction: Introduction,
    is_link: bool,
    /// Its link has ended. As in the real server, the socket closes a little later.
    is_closing: bool,
}

impl Replicas {
    pub fn link_count(&self) -> usize {
        self.peers.values().filter(|peer| peer.is_link).count()
    }

    fn peer(&mut self, id: SocketId) -> &mut Peer {
        self.peers.get_mut(&id).expect("a link ends with its connection")
    }
}

impl Sockets for Replicas {
    type Id = SocketId;

    fn send(&mut self, socket: SocketId, bytes: &mut Vec<u8>) {
        self.send_shared(socket, std::mem::take(bytes).into());
    }

    fn send_shared(&mut self, socket: SocketId, bytes: Bytes) {
        let peer = self.peer(socket);
        assert!(!peer.is_closing, "bytes are queued for a link that has ended");
        peer.socket.send(&bytes);
    }

    fn unsent(&self, socket: SocketId) -> usize {
        self.peers[&socket].socket.unsent()
    }

    /// Links are pumped at almost every step anyway.
    fn notify_drained(&mut self, _: SocketId) {}
}

/// A snapshot that is written over a few steps.
struct Spool {
    bytes: Bytes,
    written: usize,
    /// A copy of `bytes`, if replicas are to find them on disk.
    file: Option<File>,
    has_failed: bool,
}

struct SpoolReader(Arc<Mutex<Spool>>);

impl SnapshotSource for SpoolReader {
    fn size(&self) -> Result<Option<u64>, &'static str> {
        let spool = self.0.lock().unwrap();
        if spool.has_failed {
            return Err("its snapshot could not be written");
        }
        Ok((spool.written == spool.bytes.len()).then_some(spool.written as u64))
    }

    fn piece_at(&mut self, position: u64) -> Result<SnapshotPiece, &'static str> {
        let size = self.size()?;
        let spool = self.0.lock().unwrap();
        let piece = position as usize..spool.written.min(position as usize + 100);
        Ok(match &spool.file {
            _ if size == Some(position) => SnapshotPiece::End,
            _ if piece.is_empty() => SnapshotPiece::NotYet,
            Some(file) => SnapshotPiece::InFile(file.clone(), piece.len()),
            None => SnapshotPiece::Ready(spool.bytes.slice(piece)),
        })
    }
}

impl Server {
    /// Returns how many links have been dropped.
    pub fn take_link_actions(&mut self) -> usize {
        let mut dropped = 0;
        while let Some(action) = self.hub.links.poll_action() {
            match action {
                LinkAction::Close(Connection { socket, .. }) => {
                    self.replicas.peer(socket).is_closing = true;
                    dropped += 1;
                }
                LinkAction::Finish(Connection { socket, .. }, farewell) => {
                    self.replicas.send_shared(socket, farewell);
                    self.replicas.peer(socket).is_closing = true;
                }
                LinkAction::Read(Connection { client, .. }, read) => {
                    self.replicas.reads.push((client, read));
                }
                LinkAction::Wake(_) => {}
            }
        }
        dropped
    }

    pub fn hear_replicas(&mut self, env: &mut Env) {
        while let Some(socket) = env.network.accept(self.host) {
            self.replicas.accepted += 1;
            let peer = Peer {
                socket,
                input: Vec::new(),
                received: 0,
                introduction: Introduction::default(),
                is_link: false,
                is_closing: false,
            };
            self.replicas.peers.insert(ClientId(self.replicas.accepted), peer);
        }
        self.take_link_actions();
        for id in self.replicas.peers.keys().copied().collect::<Vec<_>>() {
            let peer = self.replicas.peer(id);
            let closes = peer.is_closing && env.rng.bool();
            match if closes { Some(Event::Closed) } else { env.network.poll(&peer.socket) } {
                None => {}
                Some(Event::Received(bytes)) => self.receive(id, &bytes, env),
                Some(_) => {
                    self.replicas.peers.remove(&id);
                    self.hub.links.connection_lost(id);
                    self.replicas.recounts = true;
                }
            }
        }
        if std::mem::take(&mut self.replicas.recounts) {
            self.count_acks(env);
        }
    }

    fn receive(&mut self, id: SocketId, bytes: &[u8], env: &mut Env) {
        let peer = self.replicas.peer(id);
        peer.received += 1;
        peer.input.extend(bytes);
        let input = std::mem::take(&mut peer.input);
        let mut rest = input.trim_ascii_start();
        while let Some((args, len)) = next_command(rest) {
            self.execute(id, &args, env);
            rest = rest[len..].trim_ascii_start();
        }
        self.replicas.peer(id).input = rest.to_vec();
    }

    fn execute(&mut self, id: SocketId, args: &[&[u8]], env: &mut Env) {
        let peer = self.replicas.peer(id);
        match args[0] {
            b"PING" => peer.socket.send(b"+PONG\r\n"),
            b"INFO" => {
                let info = format!("master_replid:{}\r\n", self.hub.node.history().id());
                peer.socket.send(format!("${}\r\n{info}\r\n", info.len()).as_bytes());
            }
            b"REPLCONF" => match peer.introduction.configure(&args[1..]) {
                Ok(Replconf::Noted) if !peer.is_link => peer.socket.send(b"+OK\r\n"),
                Ok(Replconf::Ack(ack)) if peer.is_link => {
                    self.replicas.recounts = true;
                    if let AckReceipt::NeedsPing(_) = self.hub.links.receive_ack(id, ack) {
                        self.append_chatter(&["PING"], env);
                    }
                }
                outcome => panic!("REPLCONF came to {outcome:?}"),
            },
            b"SYNC" => self.open(id, SyncRequest::Sync, env),
            b"PSYNC" => self.open(id, SyncRequest::parse_psync(&args[1..]).unwrap(), env),
            name => panic!("a replica sent {}", name.escape_ascii()),
        }
    }

    pub fn count_acks(&mut self, env: &mut Env) {
        let settings = &self.config.settings;
        let sync_replicas = if self.requirement().replicas { settings.sync_replicas } else { 0 };
        let links = &mut self.hub.links;
        let was_announced = links.quorum_may_change(env.now);
        links.count_acks(env.now);
        let good_replicas = links.set_quorum(settings.min_replicas_max_lag, sync_replicas, env.now);
        if good_replicas != self.good_replicas && !was_announced {
            let details = format!("{} has {good_replicas} good replicas unawares", self.host);
            env.oracle.report(Violation::StaleQuorum, details);
        }
        self.good_replicas = good_replicas;
        if let Some(reach) = self.board.update(|tally| links.fill_tally(tally)) {
            self.safe.set_on_replicas(reach.max(self.safe.on_replicas()));
        }
    }

    fn open(&mut self, id: SocketId, request: SyncRequest, env: &mut Env) {
        let peer = self.replicas.peer(id);
        let mut introduction = peer.introduction.clone();
        let host = usize::from(introduction.port) - 1;
        if self.config.is_plain || env.plain_hosts.contains(&host) {
            introduction.capabilities.remove(Capabilities::HEADRACE);
            introduction.aliases.clear();
        }
        let core = ShardId(id.0 as u16 % self.config.cores);
        let applicant = Applicant {
            connection: Connection { client: id, core, socket: id },
            endpoint: endpoint(host),
            flavor: PeerFlavor::of(&introduction, &self.config.settings),
            introduction,
            input_stamp: peer.received,
        };
        let was_replica = self.upstream().is_some();
        let admitted = self.hub.admit(&applicant, request, false, self.end(), env.now);
        note!(env, "{}: {host} asks {request:?}: {admitted:?}", self.host);
        if was_replica && self.upstream().is_none() {
            env.count("FAILOVER hands over");
        }
        self.carry_out(env);
        let (answer, is_link) = match admitted {
            Ok(admission) => {
                self.judge(id, request, admission, env);
                self.hub.open_link(applicant, request, admission, self.end(), env.now)
            }
            Err(refusal) => (format!("-{refusal}\r\n").into(), false),
        };
        let peer = self.replicas.peer(id);
        peer.socket.send(&answer);
        peer.is_link = is_link;
        self.count_acks(env);
    }

    /// Has the oracle look at an answer to PSYNC.
    fn judge(&self, id: SocketId, request: SyncRequest, admission: Admission, env: &mut Env) {
        let history = self.hub.node.history();
        let reason = match (admission, request) {
            (Admission::Resume(_), SyncRequest::Psync { position: Some(position), .. }) => {
                return env.count(match history.ids().position(|id| id == position.id) {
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
        // The disk tier drops whole files, so a tight limit promises no particular byte.
        let settings = &self.config.settings;
        let backlog = match settings.repl_backlog_disk_size {
            BOUNDLESS => BOUNDLESS,
            _ => settings.repl_backlog_size,
        };
        let kept = self.log_began.max(Offset(self.end().0.saturating_sub(backlog)));
        // Former IDs are not handed on over plain links.
        let memory = if env.plain_hosts.is_empty() { settings.repl_id_history } else { 0 };
        if let Some(theirs) = self.replicas.peers[&id].socket.dialer_at()
            && let Some(ours) = self.dataset.at
            && env.oracle.can_resume(theirs, ours, kept, memory)
        {
            let details = format!("{} with {history} met {request:?} with: {reason}", self.host);
            env.oracle.report(Violation::NeedlessFullSync, details);
        }
    }

    pub fn feed_replicas(&mut self, env: &mut Env) {
        self.take_link_actions();
        self.deliver_reads(env);
        let has_failed = self.write_spool(env);
        for core in ShardId::all(self.config.cores.into()) {
            // A core may be busy with something else.
            if (has_failed || env.rng.u8(..8) > 0)
                && self.hub.links.pump(core, &mut self.replicas, &self.config.settings, env.now)
            {
                env.count("a link gathers small writes");
            }
        }
        if self.take_link_actions() > 0 && !has_failed {
            env.count("a replica lags too far");
        }
    }

    fn deliver_reads(&mut self, env: &mut Env) {
        for (client, read) in std::mem::take(&mut self.replicas.reads) {
            if env.rng.bool() {
                self.replicas.reads.push((client, read));
                continue;
            }
            env.count(match read {
                DiskRead::Stream { .. } => "a link reads the stream from disk",
                DiskRead::Snapshot { .. } => "a link reads its snapshot from disk",
            });
            let mut outcome = disk::run_here(async |io| read.run(io).await);
            let is_wanted = self.replicas.peers.get(&client).is_some_and(|it| !it.is_closing);
            if is_wanted && let Err(error) = &outcome {
                env.oracle.report(Violation::LostBacklog, format!("{}: {error}", self.host));
            }
            if env.rng.f32() < env.network.fragility / 8.0 {
                outcome = Err(std::io::Error::other("the disk has failed"));
            }
            self.hub.links.fetched(client, outcome, &mut self.replicas);
            self.take_link_actions();
        }
    }

    /// Returns whether the snapshot has just failed.
    fn write_spool(&mut self, env: &mut Env) -> bool {
        let Some(shared) = self.replicas.spool.take() else { return false };
        let mut spool = shared.lock().unwrap();
        if env.rng.f32() < env.network.fragility / 16.0 {
            env.count("a snapshot cannot be written");
            spool.has_failed = true;
            return true;
        }
        spool.written = spool.bytes.len().min(spool.written + env.rng.usize(..200));
        if spool.written < spool.bytes.len() {
            self.replicas.spool = Some(shared.clone());
        }
        false
    }

    pub fn tick_links(&mut self, env: &mut Env) {
        self.take_link_actions();
        for core in ShardId::all(self.config.cores.into()) {
            self.hub.tick_links(core, |id| Some(self.replicas.peers[&id].received), env.now);
        }
        if self.take_link_actions() > 0 {
            env.count("an upstream times a link out");
        }
        if self.replicas.spool.is_none()
            && self.hub.links.is_snapshot_due(&self.config.settings, env.now)
            && env.rng.bool()
        {
            self.cut_snapshot(env);
        }
    }

    fn cut_snapshot(&mut self, env: &mut Env) {
        self.carry_out(env);
        let Some(plan) = self.hub.links.plan_snapshot(&self.config.settings, false) else { return };
        if plan.cores.len() > 1 {
            env.count("replicas share a snapshot");
        }
        let snapshot = self.snapshot();
        let bytes = Bytes::from(snapshot.encode());
        let file = (env.rng.u8(..4) == 0).then(|| self.aof.unnamed_file(&bytes));
        let spool = Arc::new(Mutex::new(Spool { bytes, written: 0, file, has_failed: false }));
        let position = Position { id: self.hub.node.history().id(), offset: self.end() };
        let db = snapshot.provenance.map_or(0, |it| it.db);
        let end_mark = std::array::from_fn(|_| env.rng.digit(16) as u8);
        let new_reader = || Box::new(SpoolReader(spool.clone())) as _;
        self.hub.links.snapshot_cut(&plan, position, db, end_mark, new_reader, env.now);
        self.replicas.spool = Some(spool);
        self.selects_again |= self.standing.logs();
    }
}
