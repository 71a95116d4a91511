//! The link to the upstream, wired as in `src/server/replication/follower.rs`.

use std::time::Instant;

use headrace::replication::{Ack, Channel, LinkError, Overlap, Upstream, UpstreamAction as Action};

use crate::network::{Event, Host, Socket};
use crate::oracle::{Data, Mark, Violation};
use crate::server::Server;
use crate::snapshot::Snapshot;
use crate::world::{Bug, Env, next_command, note};

pub struct Follower {
    pub machine: Upstream,
    upstream: Host,
    sockets: [Option<Socket>; 2],
    /// The stream's bytes that have not been applied, and whether they may be.
    input: Vec<u8>,
    streams: bool,
    snapshot: Vec<u8>,
    /// `CompareKeys` or `Load`, which take a while.
    asked: Option<Action>,
    /// An action that waits for a hold, while events go on reaching the machine.
    stalled: Option<Action>,
}

impl Follower {
    pub fn new(upstream: Host, now: Instant) -> Self {
        Self {
            machine: Upstream::new(now),
            upstream,
            sockets: [None, None],
            input: Vec::new(),
            streams: false,
            snapshot: Vec::new(),
            asked: None,
            stalled: None,
        }
    }
}

impl Server {
    fn ack(&self) -> Ack {
        Ack { applied: self.end(), fsynced: None, needs_pings: self.feeding.needs_pings() }
    }

    pub fn tick_follower(&mut self, env: &mut Env) {
        let ack = self.ack();
        if let Some(Follower { machine, .. }) = &mut self.follower {
            machine.tick(ack, &mut self.node, env.now);
            if machine.error() == Some(&LinkError::Timeout) {
                env.count("a replica times its link out");
            }
        }
    }

    pub fn follow_upstream(&mut self, env: &mut Env) {
        for channel in [Channel::Main, Channel::Snapshot] {
            self.take_event(channel, env);
        }
        if env.rng.u8(..4) > 0 {
            self.apply_stream(env);
        }
        self.act(false, env);
        let waits = |it: &Follower| it.stalled.is_some() || it.asked.is_some();
        if self.follower.as_ref().is_some_and(waits) && env.rng.bool() {
            self.carry_out(env);
            self.act(true, env);
            if env.rng.u8(..3) == 0 {
                self.use_snapshot(env);
                self.act(true, env);
            }
        }
    }

    fn take_event(&mut self, channel: Channel, env: &mut Env) {
        let (end, now) = (self.end(), env.now);
        let Some(Follower { machine, sockets, input, streams, .. }) = &mut self.follower else {
            return;
        };
        let Some(socket) = &sockets[channel as usize] else { return };
        match env.network.poll(socket) {
            None => {}
            Some(Event::Connected) => {
                socket.set_dialer_at(self.at);
                machine.connected(channel, end, &self.node, now);
            }
            Some(Event::Received(bytes)) if *streams && channel == Channel::Main => {
                machine.heard(channel, now);
                input.extend(bytes);
            }
            Some(Event::Received(bytes)) => machine.receive(channel, &bytes, &mut self.node, now),
            Some(Event::Closed) => {
                sockets[channel as usize] = None;
                machine.disconnected(channel, "reset", &mut self.node, now);
            }
        }
    }

    fn act(&mut self, has_hold: bool, env: &mut Env) {
        while let Some(follower) = &mut self.follower
            && let Some(action) = follower.stalled.take().or_else(|| follower.machine.poll_action())
        {
            match action {
                Action::Close(Channel::Main)
                | Action::BeginSnapshot(_)
                | Action::CompareKeys
                | Action::Load
                | Action::Stream
                    if !has_hold =>
                {
                    return follower.stalled = Some(action);
                }
                Action::Connect(channel) => {
                    follower.sockets[channel as usize] =
                        Some(env.network.connect(self.host, follower.upstream));
                }
                Action::Send(channel, bytes) => {
                    follower.sockets[channel as usize].iter().for_each(|it| it.send(&bytes))
                }
                Action::Close(Channel::Snapshot) => follower.sockets[1] = None,
                Action::Close(Channel::Main) => {
                    note!(env, "{}: link down: {:?}", self.host, follower.machine.error());
                    if follower.input.starts_with(b"*1\r\n$5\r\nMULTI") {
                        env.count("a link ends inside a transaction");
                    }
                    (follower.sockets[0], follower.input, follower.streams) =
                        (None, Vec::new(), false);
                }
                Action::BeginSnapshot(_) | Action::DiscardSnapshot => {
                    (follower.snapshot, follower.asked) = (Vec::new(), None)
                }
                Action::SnapshotData(bytes) => follower.snapshot.extend(bytes),
                Action::EndSnapshot => {}
                Action::CompareKeys => follower.asked = Some(action),
                Action::Load => {
                    follower.asked = Some(action);
                    if self.settings.flushes_first {
                        self.data = Data::default();
                        self.disown_history(env);
                    }
                }
                Action::Buffer(bytes) => follower.input.extend(bytes),
                Action::Stream => follower.streams = true,
            }
        }
    }

    fn use_snapshot(&mut self, env: &mut Env) {
        let Some(Follower { machine, snapshot, asked, .. }) = &mut self.follower else { return };
        let Some(asked) = asked.take() else { return };
        let Some(Snapshot { provenance: Some(provenance), data, at }) = Snapshot::decode(snapshot)
        else {
            let details = format!("{} got the snapshot {}", self.host, snapshot.escape_ascii());
            return env.oracle.report(Violation::BrokenStream, details);
        };
        if env.rng.f32() < env.network.fragility / 4.0 {
            env.count("a snapshot fails to load");
            machine.snapshot_failed("the disk is full", &mut self.node, env.now);
        } else if asked == Action::CompareKeys {
            let overlap =
                Overlap { sought: self.data.keys, found: env.oracle.common_keys(self.data, data) };
            machine.compared(overlap, &mut self.node, env.now);
        } else {
            let db = if env.bug == Some(Bug::ForgetsDatabase) { 0 } else { provenance.db };
            (self.data, self.at, self.db) = (data, at, db);
            machine.loaded(&mut self.node, env.now);
            self.carry_out(env);
        }
    }

    /// Applies and logs whole commands and whole transactions.
    fn apply_stream(&mut self, env: &mut Env) {
        let Some(mut follower) = self.follower.take_if(|it| it.streams && !it.input.is_empty())
        else {
            return;
        };
        let (mut rest, mut ack_requested) = (&follower.input[..], false);
        loop {
            let len = match rest.first() {
                Some(b'*') => self.apply_unit(rest, &mut ack_requested, env),
                Some(b'\n' | b'#') => {
                    let len = rest.iter().position(|byte| *byte == b'\n').map(|end| end + 1);
                    len.inspect(|len| follower.machine.notice(&rest[..*len]))
                }
                Some(_) => {
                    let details = format!("{} was sent {}", self.host, rest.escape_ascii());
                    env.oracle.report(Violation::BrokenStream, details);
                    None
                }
                None => None,
            };
            let Some(len) = len else { break };
            rest = &rest[len..];
        }
        follower.input = rest.to_vec();
        match ack_requested {
            true => follower.machine.acknowledge(self.ack(), env.now),
            false => follower.machine.applied(self.ack(), env.now),
        }
        self.follower = Some(follower);
    }

    fn apply_unit(
        &mut self,
        input: &[u8],
        ack_requested: &mut bool,
        env: &mut Env,
    ) -> Option<usize> {
        let number = |text: &[u8]| str::from_utf8(text).unwrap().parse::<usize>().unwrap();
        let (mut data, mut db) = (self.data, self.db);
        let (mut len, mut in_transaction) = (0, false);
        let mark = loop {
            let (args, command_len) = next_command(&input[len..])?;
            len += command_len;
            match args[0] {
                b"SELECT" => db = number(args[1]),
                b"SET" => data = data.with(db, number(args[1]) as u64),
                b"MULTI" | b"EXEC" => in_transaction = args[0] == b"MULTI",
                name => *ack_requested |= name == b"REPLCONF",
            }
            if !in_transaction {
                break Mark(number(args[args.len() - 1]));
            }
        };
        env.oracle.check_step(self.host, self.at, mark);
        self.writer.append(&input[..len]);
        (self.data, self.db, self.at) = (data, db, Some(mark));
        self.check_data(env);
        Some(len)
    }
}
