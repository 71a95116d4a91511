//! The first core's side of the link to the upstream: doing what the [`Upstream`] machine asks.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Instant;

use super::intake::{self, Outcome, Staged};
use super::overflow::{DiskError, Overflow};
use super::{carry_out, disown_history, hub};
use crate::command::ClientId;
use crate::disk::File;
use crate::engine::Hold;
use crate::engine::snapshot::{Feed, Loaded};
use crate::net::{Address, Event, SocketId};
use crate::replication::{
    Ack, Buffered, Channel, Node, Provenance, Upstream, UpstreamAction as Action,
};
use crate::server::client::Stage;
use crate::server::upstream::UpstreamEvent;
use crate::server::{Core, hooks, snapshot};
use crate::store::{DbIndex, ShardId, background};

const CHANNELS: [Channel; 2] = [Channel::Main, Channel::Snapshot];

#[derive(Default)]
pub struct Follower {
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
    intake: Option<Intake>,
    buffer: Overflow,
    /// Reading the main channel has been paused for a full `buffer`.
    awaits_room: bool,
    /// The stream is being applied, but what arrives must still queue up behind `buffer`.
    catches_up: bool,
    /// An action that waits for a hold.
    stalled: Option<Action>,
    awaits_hold: bool,
}

struct Intake {
    job: u64,
    feed: Option<Feed>,
    /// The channel whose reading has been paused for a full feed.
    paused: Option<Channel>,
    outcome: Option<Outcome>,
    /// `CompareKeys` or `Load`, once the machine has asked.
    asked: Option<Action>,
}

impl crate::server::replication::Local {
    /// Whether the upstream's bytes must go to [`socket_event`], although its socket is a client's.
    #[inline]
    pub fn intercepts(&self, socket: SocketId) -> bool {
        self.follower.catches_up && self.follower.sockets[0] == Some(socket)
    }
}

/// Calls the machine, unless it has been replaced.
fn tell<T>(core: &Core, call: impl FnOnce(&mut Upstream, &mut Node, Instant) -> T) -> Option<T> {
    let mut hub = hub(core);
    let (upstream, node) = hub.upstream_of(core.replication.follower.serial)?;
    Some(call(upstream, node, Instant::now()))
}

fn current_ack(core: &Core) -> Ack {
    hub(core).ack(core.shared.journal.synced())
}

/// Acknowledges what has been applied or synced, if the upstream is waiting for that.
pub fn report_progress(core: &mut Core) {
    if core.replication.follower.client.is_some() {
        let ack = current_ack(core);
        tell(core, |upstream, _, now| upstream.applied(ack, now));
        drive(core);
    }
}

pub fn socket_event(core: &mut Core, event: &Event) {
    let (Event::Connected(socket) | Event::Received(socket, _) | Event::Closed(socket, _)) = event
    else {
        return;
    };
    let sockets = core.replication.follower.sockets;
    let Some(channel) = CHANNELS.into_iter().find(|it| sockets[*it as usize] == Some(*socket))
    else {
        return;
    };
    let end = hub(core).log.end();
    tell(core, |upstream, node, now| match event {
        Event::Received(_, chunk) => upstream.receive(channel, core.ring.bytes(chunk), node, now),
        Event::Closed(_, error) => {
            let why = error
                .as_ref()
                .map_or("the upstream closed the connection".into(), io::Error::to_string);
            upstream.disconnected(channel, &why, node, now);
        }
        _ => upstream.connected(channel, end, node, now),
    });
    if matches!(event, Event::Connected(_)) {
        core.replication.follower.misses -= usize::from(channel == Channel::Main);
    }
    drive(core);
}

#[inline]
pub fn turn(core: &mut Core) {
    if !core.upstream_events.is_empty() {
        std::mem::take(&mut core.upstream_events)
            .into_iter()
            .for_each(|event| take_event(core, event));
        drive(core);
    }
    if core.replication.follower.catches_up {
        // It may have read something back.
        tend_buffer(core);
    }
    if core.replication.follower.catches_up {
        catch_up(core);
    }
    if core.replication.follower.buffer.len() > 0 {
        tend_buffer(core);
    }
    let Follower { intake: Some(intake), sockets, .. } = &mut core.replication.follower else {
        return;
    };
    let has_room = intake.feed.as_ref().is_none_or(|feed| !feed.is_full());
    if let Some(socket) =
        intake.paused.take_if(|_| has_room).and_then(|channel| sockets[channel as usize])
    {
        core.ring.resume_receive(socket);
    }
}

fn take_event(core: &mut Core, event: UpstreamEvent) {
    let ack = current_ack(core);
    let is_ours = |id| core.replication.follower.client.is_some_and(|(client, _)| client == id);
    tell(core, |upstream, node, now| match &event {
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
        core.exclusively(disown_history);
    }
}

/// Hands the buffered stream to the client that applies it, a piece at a time.
fn catch_up(core: &mut Core) {
    let follower = &mut core.replication.follower;
    let (Some((id, _)), Some(socket)) = (follower.client, follower.sockets[0]) else { return };
    if core
        .clients
        .get_mut(socket)
        .is_none_or(|it| it.stage != Stage::Idle && it.input.unread().len() > 1 << 20)
    {
        return;
    }
    let Some(piece) = follower.buffer.pop() else { return };
    if follower.buffer.len() == 0 {
        follower.catches_up = false;
        follower.buffer.close_file();
    }
    follower.awaits_room = false;
    if !follower.catches_up || follower.buffer.takes_more() {
        core.ring.resume_receive(socket);
    } else {
        core.ring.pause_receive(socket);
    }
    core.with_client(id, |core, client| {
        client.input.extend(&piece);
        client.last_heard = core.now;
        core.wake(client);
    });
}

/// Keeps the buffer's disk busy, and leaves the stream with the upstream while that is behind.
fn tend_buffer(core: &mut Core) {
    let (shared, follower) = (core.shared, &mut core.replication.follower);
    let wake = move || shared.engine.nudge(ShardId(0));
    match follower.buffer.work(core.rules.settings(), wake) {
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
                core.close_client(client);
            }
            return;
        }
    }
    let Some(socket) = follower.sockets[0] else { return };
    if follower.buffer.is_full() {
        follower.awaits_room = true;
        core.ring.pause_receive(socket);
    } else if std::mem::take(&mut follower.awaits_room) && !follower.catches_up {
        core.ring.resume_receive(socket);
    }
}

pub fn tick(core: &mut Core) {
    let (follower, mut heard) = (&mut core.replication.follower, None);
    if let (Some((_, seen)), Some(client)) =
        (&mut follower.client, follower.sockets[0].and_then(|it| core.clients.get_mut(it)))
    {
        // Its silence means nothing while we are not reading.
        let is_alive = std::mem::replace(seen, client.last_heard) != client.last_heard
            || client.receive_paused;
        heard = is_alive.then_some(Channel::Main);
    }
    let awaits_disk = follower.awaits_room || follower.catches_up;
    let buffered = Buffered { bytes: follower.buffer.len(), peak: follower.buffer.peak };
    let loaded = follower.intake.as_ref().and_then(|it| Some(it.feed.as_ref()?.progress().clone()));
    let (heard, ack) =
        (heard.or(follower.intake.as_ref().and_then(|it| it.paused)), current_ack(core));
    hub(core).note_buffered(buffered);
    tell(core, |upstream, node, now| {
        for channel in heard.into_iter().chain(awaits_disk.then_some(Channel::Main)) {
            upstream.heard(channel, now);
        }
        loaded.inspect(|it| upstream.counted(it.bytes(), it.keys(), it.total_keys()));
        upstream.tick(ack, node, now);
    });
    drive(core);
}

pub fn drive(core: &mut Core) {
    act(core, None);
}

fn act(core: &mut Core, mut hold: Option<&mut Hold>) {
    let serial = hub(core).upstream_serial();
    if core.replication.follower.serial != serial {
        CHANNELS.into_iter().for_each(|channel| close(core, channel));
        let Follower { jobs, awaits_hold, .. } = core.replication.follower;
        core.replication.follower = Follower { serial, jobs, awaits_hold, ..Follower::default() };
    }
    loop {
        let stalled = core.replication.follower.stalled.take();
        let Some(action) = stalled.or_else(|| tell(core, |upstream, _, _| upstream.poll_action())?)
        else {
            break;
        };
        let changes_node = action.changes_node();
        match hold.as_deref_mut() {
            Some(hold) if changes_node => perform_exclusively(core, hold, action),
            None if changes_node => {
                core.replication.follower.stalled = Some(action);
                return request_hold(core);
            }
            _ => perform(core, action),
        }
    }
}

fn request_hold(core: &mut Core) {
    if !std::mem::replace(&mut core.replication.follower.awaits_hold, true) {
        core.exclusively(|core, hold| {
            core.replication.follower.awaits_hold = false;
            carry_out(core, hold);
            act(core, Some(hold));
            use_outcome(core, hold);
            act(core, Some(hold));
        });
    }
}

fn perform(core: &mut Core, action: Action) {
    let follower = &mut core.replication.follower;
    match action {
        Action::Connect(channel) => look_up(core, channel),
        Action::Send(channel, mut bytes) => follower.sockets[channel as usize]
            .into_iter()
            .for_each(|it| core.ring.send(it, &mut bytes)),
        Action::Close(channel) => close(core, channel),
        Action::SnapshotData(bytes) => {
            let Some(Intake { feed: Some(feed), paused, .. }) = &mut follower.intake else {
                return;
            };
            feed.push(&bytes);
            let channel =
                if follower.sockets[1].is_some() { Channel::Snapshot } else { Channel::Main };
            if feed.is_full() && paused.replace(channel).is_none() {
                follower.sockets[channel as usize]
                    .into_iter()
                    .for_each(|it| core.ring.pause_receive(it));
            }
        }
        Action::EndSnapshot => {
            follower.intake.iter_mut().flat_map(|it| &mut it.feed).for_each(Feed::finish)
        }
        Action::DiscardSnapshot => follower.intake = None,
        Action::Buffer(bytes) => follower.buffer.push(&bytes, core.rules.settings()),
        Action::BeginSnapshot(_) | Action::CompareKeys | Action::Load | Action::Stream => {
            unreachable!("it needs a hold")
        }
    }
}

fn perform_exclusively(core: &mut Core, hold: &mut Hold, action: Action) {
    let follower = &mut core.replication.follower;
    match action {
        Action::BeginSnapshot(size) => {
            follower.jobs += 1;
            let job = follower.jobs;
            match intake::begin(core, hold, size, move |core, outcome| staged(core, job, outcome)) {
                Ok(feed) => {
                    core.replication.follower.intake = Some(Intake {
                        job,
                        feed: Some(feed),
                        paused: None,
                        outcome: None,
                        asked: None,
                    })
                }
                Err(error) => fail_snapshot(core, hold, &error.to_string()),
            }
        }
        Action::CompareKeys | Action::Load => {
            follower.intake.iter_mut().for_each(|intake| intake.asked = Some(action.clone()));
            use_outcome(core, hold);
        }
        Action::Stream => {
            let (Some(socket), Some(address)) = (follower.sockets[0], follower.address) else {
                return;
            };
            let id = core.attach_upstream(hold, socket, Address::Tcp(address));
            (core.replication.follower.client, core.replication.follower.catches_up) =
                (Some((id, core.now)), true);
        }
        _ => {
            // From here on, rounds of the old link bounce, and the log's end is final.
            if core.rules.upstream.is_some() {
                core.change_rules(hold, |rules| rules.upstream = None);
            }
            perform(core, action);
        }
    }
}

fn staged(core: &mut Core, job: u64, outcome: Outcome) {
    if let Some(intake) =
        core.replication.follower.intake.as_mut().filter(|intake| intake.job == job)
    {
        intake.outcome = Some(outcome);
        request_hold(core);
    }
}

/// Goes on once the snapshot has failed, or both it and the machine are ready.
fn use_outcome(core: &mut Core, hold: &mut Hold) {
    let Some(intake) = &mut core.replication.follower.intake else { return };
    let job = intake.job;
    match (intake.outcome.take(), intake.asked.take()) {
        (Some(Err(error)), _) => fail_snapshot(core, hold, &error.to_string()),
        (Some(Ok((snapshot, overlap))), Some(Action::CompareKeys)) => {
            intake.outcome = Some(Ok((snapshot, overlap)));
            tell(core, |upstream, node, now| upstream.compared(overlap, node, now));
        }
        (Some(Ok((Staged::InFile { file, outline }, _))), asked @ Some(_)) => {
            (intake.feed, intake.asked) = (None, asked);
            if let Err(why) = replace_data(core, hold, job, file, &outline) {
                fail_snapshot(core, hold, &why);
            }
        }
        (Some(Ok((Staged::Loaded(loaded), _))), Some(_)) => install(core, hold, loaded),
        (outcome, asked) => (intake.outcome, intake.asked) = (outcome, asked),
    }
}

/// Drops the old data only once nothing but the keys is left to load.
fn replace_data(
    core: &mut Core,
    hold: &mut Hold,
    job: u64,
    file: File,
    outline: &Loaded,
) -> Result<(), String> {
    stream_database(core, outline)?;
    hooks::check_functions(&outline.functions)?;
    intake::load_file(core, hold, file, move |core, outcome| staged(core, job, outcome))
        .map_err(|error| error.to_string())
}

/// The database that the stream has selected where the snapshot ends.
fn stream_database(core: &mut Core, loaded: &Loaded) -> Result<DbIndex, String> {
    let announced = tell(core, |upstream, _, now| upstream.sync_progress(now)?.db).flatten();
    let db = Provenance::db_from_aux(|name| loaded.aux(name).map(str::as_bytes))
        .or(announced)
        .unwrap_or(0);
    match db < core.rules.settings().databases {
        true => Ok(DbIndex(db as u32)),
        false => Err(format!("its stream is in database {db}, which this server lacks")),
    }
}

fn install(core: &mut Core, hold: &mut Hold, mut loaded: Loaded) {
    let installed = stream_database(core, &loaded)
        .and_then(|db| snapshot::install(core, hold, &mut loaded).map(|()| db));
    match installed {
        Ok(db) => hold.sequencer().db = Some(db),
        Err(why) => return fail_snapshot(core, hold, &why),
    }
    end_intake(core, hold);
    snapshot::save_soon(core);
    tell(core, |upstream, node, now| upstream.loaded(node, now));
    carry_out(core, hold);
}

fn fail_snapshot(core: &mut Core, hold: &mut Hold, why: &str) {
    end_intake(core, hold);
    tell(core, |upstream, node, now| upstream.snapshot_failed(why, node, now));
}

fn end_intake(core: &mut Core, hold: &Hold) {
    let follower = &mut core.replication.follower;
    if let Some(socket) =
        follower.intake.take().and_then(|intake| follower.sockets[intake.paused? as usize])
    {
        core.ring.resume_receive(socket);
    }
    if core.rules.loading {
        core.change_rules(hold, |rules| rules.loading = false);
    }
}

fn close(core: &mut Core, channel: Channel) {
    let follower = &mut core.replication.follower;
    follower.lookups[channel as usize] = None;
    let socket = follower.sockets[channel as usize].take();
    if channel == Channel::Main {
        follower.buffer = Overflow::default();
        follower.awaits_room = false;
        follower.catches_up = false;
        if let Some((client, _)) = follower.client.take() {
            return core.close_client(client);
        }
    }
    socket.into_iter().for_each(|socket| core.ring.close(socket));
}

/// Resolves the upstream's name anew. The second channel goes where the first went.
fn look_up(core: &mut Core, channel: Channel) {
    let Some(endpoint) = hub(core).node.upstream().cloned() else { return };
    let (shared, follower) = (core.shared, &mut core.replication.follower);
    if let (Channel::Snapshot, Some(address)) = (channel, follower.address) {
        return connect(core, channel, &endpoint.host, Ok(vec![address]));
    }
    tracing::info!("Connecting to MASTER {endpoint}");
    if let Ok(ip) = endpoint.host.parse() {
        return connect(
            core,
            channel,
            &endpoint.host,
            Ok(vec![SocketAddr::new(ip, endpoint.port)]),
        );
    }
    follower.jobs += 1;
    let job = Some(follower.jobs);
    follower.lookups[channel as usize] = job;
    let resolver = background::spawn("resolve", move || {
        let found = (endpoint.host.as_str(), endpoint.port).to_socket_addrs().map(Vec::from_iter);
        shared.run_on(ShardId(0), move |core| {
            if core.replication.follower.lookups[channel as usize] == job {
                connect(core, channel, &endpoint.host, found);
                drive(core);
            }
        });
    });
    if let Err(error) = resolver {
        connect(core, channel, "", Err(error));
    }
}

fn connect(core: &mut Core, channel: Channel, name: &str, found: io::Result<Vec<SocketAddr>>) {
    let tls = core.tls_for_replication();
    let follower = &mut core.replication.follower;
    let connecting = found.and_then(|found| {
        let address = *found
            .iter()
            .cycle()
            .nth(follower.misses % found.len().max(1))
            .ok_or(io::ErrorKind::NotFound)?;
        follower.address = Some(address);
        core.ring.connect(address, tls.as_ref().map(|tls| (tls, name)))
    });
    follower.misses += usize::from(channel == Channel::Main);
    match connecting {
        Ok(socket) => follower.sockets[channel as usize] = Some(socket),
        Err(error) => {
            _ = tell(core, |upstream, node, now| {
                upstream.disconnected(channel, &error.to_string(), node, now)
            })
        }
    }
}
