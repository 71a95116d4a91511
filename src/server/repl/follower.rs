//! The first core's side of the link to the upstream: doing what the [`Upstream`] machine asks.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Instant;

use super::overflow::{DiskError, Overflow};
use super::rdb_receive::{Outcome, Staged};
use super::{Message, Replication, Work};
use crate::command::ClientId;
use crate::config::Endpoint;
use crate::disk::File;
use crate::engine::Barrier;
use crate::engine::snapshot::{Feed, Loaded};
use crate::net::{Address, Event, SocketId};
use crate::replication::{
    Ack, Buffered, Channel, Node, Provenance, Upstream, UpstreamAction as Action,
};
use crate::server::conn::{Client, Stage};
use crate::server::exec::{Executor, UpstreamEvent};
use crate::server::persist::check_functions;
use crate::store::{DbIndex, ShardId, background};

const CHANNELS: [Channel; 2] = [Channel::Main, Channel::Snapshot];

#[derive(Default)]
pub(super) struct Follower {
    /// The hub's `upstream_serial` that all this belongs to.
    serial: u64,
    /// Numbers what is begun in the background, so that a late result is recognised.
    jobs: u64,
    lookups: [Option<u64>; 2],
    sockets: [Option<SocketId>; 2],
    address: Option<SocketAddr>,
    /// How many times in a row connecting has failed: a name's addresses are tried in turn.
    misses: usize,
    /// The client that applies the stream, and its `last_heard` as last seen.
    client: Option<(ClientId, i64)>,
    incoming: Option<IncomingRdb>,
    buffer: Overflow,
    /// Reading the main channel has been paused for a full `buffer`.
    awaits_room: bool,
    /// The stream is being applied, but what arrives must still queue up behind `buffer`.
    catches_up: bool,
    /// An action that waits for a barrier.
    stalled: Option<Action>,
    awaits_barrier: bool,
}

struct IncomingRdb {
    job: u64,
    feed: Option<Feed>,
    /// The channel whose reading has been paused for a full feed.
    paused: Option<Channel>,
    outcome: Option<Outcome>,
    /// `CompareKeys` or `Load`, once the machine has asked.
    asked: Option<Action>,
}

impl Replication {
    /// Whether the upstream's bytes must go to [`Replication::take_socket_event`], although its socket
    /// is a client's.
    #[inline]
    pub(crate) fn intercepts(&self, event: &Event) -> bool {
        self.follower.catches_up
            && matches!(event, Event::Received(socket, _) if self.follower.sockets[0] == Some(*socket))
    }

    /// Calls the machine, unless it has been replaced.
    fn tell<T>(&self, call: impl FnOnce(&mut Upstream, &mut Node, Instant) -> T) -> Option<T> {
        let mut hub = self.hub();
        let (upstream, node) = hub.upstream_of(self.follower.serial)?;
        Some(call(upstream, node, Instant::now()))
    }

    fn current_ack(&self) -> Ack {
        self.hub().ack(self.persist.synced())
    }

    /// Acknowledges what has been applied or synced, if the upstream is waiting for that.
    fn report_progress(&mut self, exec: &mut Executor) {
        if self.follower.client.is_some() {
            let ack = self.current_ack();
            self.tell(|upstream, _, now| upstream.applied(ack, now));
            self.drive(exec);
        }
    }

    /// For a socket that is no client's, or whose bytes it intercepts.
    pub(crate) fn take_socket_event(&mut self, exec: &mut Executor, event: &Event) {
        let (Event::Connected(socket) | Event::Received(socket, _) | Event::Closed(socket, _)) =
            event
        else {
            return;
        };
        let sockets = self.follower.sockets;
        let Some(channel) = CHANNELS.into_iter().find(|it| sockets[*it as usize] == Some(*socket))
        else {
            return;
        };
        let end = self.hub().log.end();
        self.tell(|upstream, node, now| match event {
            Event::Received(_, chunk) => {
                upstream.receive(channel, exec.conns.ring().bytes(chunk), node, now)
            }
            Event::Closed(_, error) => {
                let why = error
                    .as_ref()
                    .map_or("the upstream closed the connection".into(), io::Error::to_string);
                upstream.disconnected(channel, &why, node, now);
            }
            _ => upstream.connected(channel, end, node, now),
        });
        if matches!(event, Event::Connected(_)) {
            self.follower.misses -= usize::from(channel == Channel::Main);
        }
        self.drive(exec);
    }

    /// At the end of each turn, on the first core.
    #[inline]
    pub(crate) fn follow_upstream(&mut self, exec: &mut Executor) {
        let events = exec.take_upstream_events();
        if !events.is_empty() {
            for event in events {
                self.take_upstream_event(exec, event);
            }
            self.drive(exec);
        }
        if self.persist.take_sync_news() {
            self.report_progress(exec);
        }
        if self.follower.catches_up {
            // It may have read something back.
            self.tend_buffer(exec);
        }
        if self.follower.catches_up {
            self.catch_up(exec);
        }
        if self.follower.buffer.len() > 0 {
            self.tend_buffer(exec);
        }
        let Follower { incoming: Some(incoming), sockets, .. } = &mut self.follower else {
            return;
        };
        let has_room = incoming.feed.as_ref().is_none_or(|feed| !feed.is_full());
        if let Some(socket) =
            incoming.paused.take_if(|_| has_room).and_then(|channel| sockets[channel as usize])
        {
            exec.conns.ring().resume_receive(socket);
        }
    }

    fn take_upstream_event(&mut self, exec: &mut Executor, event: UpstreamEvent) {
        let ack = self.current_ack();
        let is_ours = |id| self.follower.client.is_some_and(|(client, _)| client == id);
        self.tell(|upstream, node, now| match &event {
            UpstreamEvent::Applied { ack_requested: true } => upstream.acknowledge(ack, now),
            UpstreamEvent::Applied { .. } => upstream.applied(ack, now),
            UpstreamEvent::Note(line) => {
                upstream.notice(line);
                upstream.applied(ack, now);
            }
            UpstreamEvent::Halted { client, reason, .. } if is_ours(*client) => {
                upstream.halt(ack.applied, reason, node, now)
            }
            UpstreamEvent::Closed(id) if is_ours(*id) => {
                upstream.disconnected(Channel::Main, "Connection with master lost", node, now)
            }
            UpstreamEvent::Halted { .. } | UpstreamEvent::Closed(_) => {}
        });
        if matches!(event, UpstreamEvent::Halted { diverged: true, .. }) {
            self.add(exec, Work::DisownHistory);
        }
    }

    /// Hands the buffered stream to the client that applies it, a piece at a time.
    fn catch_up(&mut self, exec: &mut Executor) {
        let follower = &mut self.follower;
        let (Some((id, _)), Some(socket)) = (follower.client, follower.sockets[0]) else { return };
        let is_behind = |client: &Client| {
            client.stage() != Stage::Idle && client.input.unread().len() > 1 << 20
        };
        if exec.conns.client(socket).is_none_or(is_behind) {
            return;
        }
        let Some(piece) = follower.buffer.pop() else { return };
        if follower.buffer.len() == 0 {
            follower.catches_up = false;
            follower.buffer.close_file();
        }
        follower.awaits_room = false;
        if !follower.catches_up || follower.buffer.takes_more() {
            exec.conns.ring().resume_receive(socket);
        } else {
            exec.conns.ring().pause_receive(socket);
        }
        exec.conns.with_client(id, |conns, client| conns.feed(client, &piece));
    }

    /// Keeps the buffer's disk busy, and leaves the stream with the upstream while that is behind.
    fn tend_buffer(&mut self, exec: &mut Executor) {
        let cores = self.shared.cores;
        let follower = &mut self.follower;
        let wake = move || cores.nudge(ShardId(0));
        match follower.buffer.work(exec.rules().settings(), wake) {
            Ok(()) => {}
            Err(DiskError::Write(error)) => {
                tracing::warn!(
                    "Cannot buffer the stream on disk: {error}. Leaving it with the upstream."
                );
            }
            Err(DiskError::Read(error)) => {
                tracing::warn!("Cannot read the buffered stream back: {error}");
                follower.buffer = Overflow::default();
                follower.catches_up = false;
                if let Some((client, _)) = follower.client {
                    exec.conns.close_client(client);
                }
                return;
            }
        }
        let Some(socket) = follower.sockets[0] else { return };
        if follower.buffer.is_full() {
            follower.awaits_room = true;
            exec.conns.ring().pause_receive(socket);
        } else if std::mem::take(&mut follower.awaits_room) && !follower.catches_up {
            exec.conns.ring().resume_receive(socket);
        }
    }

    pub(super) fn tick_follower(&mut self, exec: &mut Executor) {
        let follower = &mut self.follower;
        let mut heard = None;
        if let (Some((_, seen)), Some(client)) =
            (&mut follower.client, follower.sockets[0].and_then(|it| exec.conns.client(it)))
        {
            // Its silence means nothing while we are not reading.
            let is_alive = std::mem::replace(seen, client.last_heard()) != client.last_heard()
                || client.is_receive_paused();
            heard = is_alive.then_some(Channel::Main);
        }
        let awaits_disk = follower.awaits_room || follower.catches_up;
        let buffered = Buffered { bytes: follower.buffer.len(), peak: follower.buffer.peak };
        let loaded =
            follower.incoming.as_ref().and_then(|it| Some(it.feed.as_ref()?.progress().clone()));
        let heard = heard.or(follower.incoming.as_ref().and_then(|it| it.paused));
        let ack = self.current_ack();
        self.hub().note_buffered(buffered);
        self.tell(|upstream, node, now| {
            for channel in heard.into_iter().chain(awaits_disk.then_some(Channel::Main)) {
                upstream.heard(channel, now);
            }
            if let Some(loaded) = loaded {
                upstream.counted(loaded.bytes(), loaded.keys(), loaded.total_keys());
            }
            upstream.tick(ack, node, now);
        });
        self.drive(exec);
    }

    /// Does what the machine asks, up to the first action that needs a barrier.
    pub(super) fn drive(&mut self, exec: &mut Executor) {
        self.act(exec, None);
    }

    fn act(&mut self, exec: &mut Executor, mut barrier: Option<&mut Barrier>) {
        let serial = self.hub().upstream_serial();
        if self.follower.serial != serial {
            if barrier.is_none() {
                // Another core's command may be half way through changing the node, and a link that
                // began now could ask for a full sync that nobody wants.
                return self.request_barrier(exec);
            }
            for channel in CHANNELS {
                self.close_channel(exec, channel);
            }
            let Follower { jobs, awaits_barrier, .. } = self.follower;
            self.follower = Follower { serial, jobs, awaits_barrier, ..Follower::default() };
        }
        loop {
            let stalled = self.follower.stalled.take();
            let Some(action) =
                stalled.or_else(|| self.tell(|upstream, _, _| upstream.poll_action())?)
            else {
                break;
            };
            let changes_node = action.changes_node();
            match barrier.as_deref_mut() {
                Some(barrier) if changes_node => self.perform_at_barrier(exec, barrier, action),
                None if changes_node => {
                    self.follower.stalled = Some(action);
                    return self.request_barrier(exec);
                }
                _ => self.perform(exec, action),
            }
        }
    }

    fn request_barrier(&mut self, exec: &Executor) {
        if !std::mem::replace(&mut self.follower.awaits_barrier, true) {
            self.add(exec, Work::DriveFollower);
        }
    }

    pub(super) fn drive_at_barrier(&mut self, exec: &mut Executor, barrier: &mut Barrier) {
        self.follower.awaits_barrier = false;
        self.carry_out(exec, barrier);
        self.act(exec, Some(barrier));
        self.use_outcome(exec, barrier);
        self.act(exec, Some(barrier));
    }

    fn perform(&mut self, exec: &mut Executor, action: Action) {
        let follower = &mut self.follower;
        match action {
            Action::Connect(channel) => self.look_up(exec, channel),
            Action::Send(channel, mut bytes) => {
                if let Some(socket) = follower.sockets[channel as usize] {
                    exec.conns.ring().send(socket, &mut bytes);
                }
            }
            Action::Close(channel) => self.close_channel(exec, channel),
            Action::SnapshotData(bytes) => {
                let Some(IncomingRdb { feed: Some(feed), paused, .. }) = &mut follower.incoming
                else {
                    return;
                };
                feed.push(&bytes);
                let channel =
                    if follower.sockets[1].is_some() { Channel::Snapshot } else { Channel::Main };
                if feed.is_full()
                    && paused.replace(channel).is_none()
                    && let Some(socket) = follower.sockets[channel as usize]
                {
                    exec.conns.ring().pause_receive(socket);
                }
            }
            Action::EndSnapshot => {
                if let Some(IncomingRdb { feed: Some(feed), .. }) = &mut follower.incoming {
                    feed.finish();
                }
            }
            Action::DiscardSnapshot => follower.incoming = None,
            Action::Buffer(bytes) => follower.buffer.push(&bytes, exec.rules().settings()),
            Action::BeginSnapshot(_) | Action::CompareKeys | Action::Load | Action::Stream => {
                unreachable!("it needs a barrier")
            }
        }
    }

    fn perform_at_barrier(&mut self, exec: &mut Executor, barrier: &mut Barrier, action: Action) {
        let follower = &mut self.follower;
        match action {
            Action::BeginSnapshot(size) => {
                follower.jobs += 1;
                let job = follower.jobs;
                match self.begin_receiving(exec, barrier, size, job) {
                    Ok(feed) => {
                        self.follower.incoming = Some(IncomingRdb {
                            job,
                            feed: Some(feed),
                            paused: None,
                            outcome: None,
                            asked: None,
                        })
                    }
                    Err(error) => self.fail_snapshot(exec, barrier, &error.to_string()),
                }
            }
            Action::CompareKeys | Action::Load => {
                if let Some(incoming) = &mut follower.incoming {
                    incoming.asked = Some(action);
                }
                self.use_outcome(exec, barrier);
            }
            Action::Stream => {
                let (Some(socket), Some(address)) = (follower.sockets[0], follower.address) else {
                    return;
                };
                let id = exec.attach_upstream(barrier, socket, Address::Tcp(address));
                self.follower.client = Some((id, exec.now()));
                self.follower.catches_up = true;
            }
            _ => {
                // From here on, rounds of the old link bounce, and the log's end is final.
                if exec.rules().upstream.is_some() {
                    exec.change_rules(barrier, |rules| rules.upstream = None);
                }
                self.perform(exec, action);
            }
        }
    }

    pub(super) fn staged(&mut self, exec: &Executor, job: u64, outcome: Outcome) {
        if let Some(incoming) =
            self.follower.incoming.as_mut().filter(|incoming| incoming.job == job)
        {
            incoming.outcome = Some(outcome);
            self.request_barrier(exec);
        }
    }

    /// Goes on once the snapshot has failed, or both it and the machine are ready.
    fn use_outcome(&mut self, exec: &mut Executor, barrier: &mut Barrier) {
        let Some(incoming) = &mut self.follower.incoming else { return };
        let job = incoming.job;
        match (incoming.outcome.take(), incoming.asked.take()) {
            (Some(Err(error)), _) => self.fail_snapshot(exec, barrier, &error.to_string()),
            (Some(Ok((snapshot, overlap))), Some(Action::CompareKeys)) => {
                incoming.outcome = Some(Ok((snapshot, overlap)));
                self.tell(|upstream, node, now| upstream.compared(overlap, node, now));
            }
            (Some(Ok((Staged::InFile { file, outline }, _))), asked @ Some(_)) => {
                incoming.feed = None;
                incoming.asked = asked;
                if let Err(why) = self.replace_data(exec, barrier, job, file, &outline) {
                    self.fail_snapshot(exec, barrier, &why);
                }
            }
            (Some(Ok((Staged::Loaded(loaded), _))), Some(_)) => {
                self.install_snapshot(exec, barrier, loaded)
            }
            (outcome, asked) => {
                incoming.outcome = outcome;
                incoming.asked = asked;
            }
        }
    }

    /// Drops the old data only once nothing but the keys is left to load.
    fn replace_data(
        &mut self,
        exec: &mut Executor,
        barrier: &mut Barrier,
        job: u64,
        file: File,
        outline: &Loaded,
    ) -> Result<(), String> {
        self.stream_database(exec, outline)?;
        check_functions(outline)?;
        self.load_file(exec, barrier, file, job).map_err(|error| error.to_string())
    }

    /// The database that the stream has selected where the snapshot ends.
    fn stream_database(&self, exec: &Executor, loaded: &Loaded) -> Result<DbIndex, String> {
        let announced = self.tell(|upstream, _, now| upstream.sync_progress(now)?.db).flatten();
        let db = Provenance::db_from_aux(|name| loaded.aux(name).map(str::as_bytes))
            .or(announced)
            .unwrap_or(0);
        match db < exec.rules().settings().databases {
            true => Ok(DbIndex(db as u32)),
            false => Err(format!("its stream is in database {db}, which this server lacks")),
        }
    }

    fn install_snapshot(&mut self, exec: &mut Executor, barrier: &mut Barrier, mut loaded: Loaded) {
        let installed = self
            .stream_database(exec, &loaded)
            .and_then(|db| self.persist.install(exec, barrier, &mut loaded).map(|()| db));
        match installed {
            Ok(db) => barrier.sequencer().db = Some(db),
            Err(why) => return self.fail_snapshot(exec, barrier, &why),
        }
        self.end_receiving(exec, barrier);
        self.persist.save_soon(exec);
        self.tell(|upstream, node, now| upstream.loaded(node, now));
        self.carry_out(exec, barrier);
    }

    fn fail_snapshot(&mut self, exec: &mut Executor, barrier: &mut Barrier, why: &str) {
        self.end_receiving(exec, barrier);
        self.tell(|upstream, node, now| upstream.snapshot_failed(why, node, now));
    }

    fn end_receiving(&mut self, exec: &mut Executor, barrier: &Barrier) {
        let follower = &mut self.follower;
        if let Some(socket) = follower
            .incoming
            .take()
            .and_then(|incoming| follower.sockets[incoming.paused? as usize])
        {
            exec.conns.ring().resume_receive(socket);
        }
        if exec.rules().loading {
            exec.change_rules(barrier, |rules| rules.loading = false);
        }
    }

    fn close_channel(&mut self, exec: &mut Executor, channel: Channel) {
        let follower = &mut self.follower;
        follower.lookups[channel as usize] = None;
        let socket = follower.sockets[channel as usize].take();
        if channel == Channel::Main {
            follower.buffer = Overflow::default();
            follower.awaits_room = false;
            follower.catches_up = false;
            if let Some((client, _)) = follower.client.take() {
                return exec.conns.close_client(client);
            }
        }
        if let Some(socket) = socket {
            exec.conns.ring().close(socket);
        }
    }

    /// Resolves the upstream's name anew. The second channel goes where the first went.
    fn look_up(&mut self, exec: &mut Executor, channel: Channel) {
        let Some(endpoint) = self.hub().node.upstream().cloned() else { return };
        let follower = &mut self.follower;
        if let (Channel::Snapshot, Some(address)) = (channel, follower.address) {
            return self.connect(exec, channel, &endpoint.host, Ok(vec![address]));
        }
        tracing::info!("Connecting to MASTER {endpoint}");
        if let Ok(ip) = endpoint.host.parse() {
            return self.connect(
                exec,
                channel,
                &endpoint.host,
                Ok(vec![SocketAddr::new(ip, endpoint.port)]),
            );
        }
        follower.jobs += 1;
        let lookup = follower.jobs;
        follower.lookups[channel as usize] = Some(lookup);
        let shared = self.shared;
        let resolver = background::spawn("resolve", move || {
            let Endpoint { host, port } = endpoint;
            let found = (host.as_str(), port).to_socket_addrs().map(Vec::from_iter);
            shared.messages.post(ShardId(0), Message::Resolved { channel, lookup, host, found });
        });
        if let Err(error) = resolver {
            self.connect(exec, channel, "", Err(error));
        }
    }

    pub(super) fn resolved(
        &mut self,
        exec: &mut Executor,
        channel: Channel,
        lookup: u64,
        host: &str,
        found: io::Result<Vec<SocketAddr>>,
    ) {
        if self.follower.lookups[channel as usize] == Some(lookup) {
            self.connect(exec, channel, host, found);
            self.drive(exec);
        }
    }

    fn connect(
        &mut self,
        exec: &mut Executor,
        channel: Channel,
        name: &str,
        found: io::Result<Vec<SocketAddr>>,
    ) {
        let tls = exec.rules().tls.connector.clone();
        let follower = &mut self.follower;
        let connecting = found.and_then(|found| {
            let address = *found
                .iter()
                .cycle()
                .nth(follower.misses % found.len().max(1))
                .ok_or(io::ErrorKind::NotFound)?;
            follower.address = Some(address);
            exec.conns.ring().connect(address, tls.as_ref().map(|tls| (tls, name)))
        });
        follower.misses += usize::from(channel == Channel::Main);
        match connecting {
            Ok(socket) => follower.sockets[channel as usize] = Some(socket),
            Err(error) => {
                self.tell(|upstream, node, now| {
                    upstream.disconnected(channel, &error.to_string(), node, now)
                });
            }
        }
    }
}
