//! What the shipped upstream machine is given: sockets, and a dataset to apply the stream to.

use headrace::replication::{
    Ack, Channel, LinkError, Node, Overlap, Upstream, UpstreamAction as Action,
};

use crate::network::{Event, Host, Socket};
use crate::oracle::{Data, Mark, Violation};
use crate::server::{Dataset, Server};
use crate::snapshot::Snapshot;
use crate::world::{Bug, Env, next_command, note};

pub struct Follower {
    /// Says which of the hub's machines all this belongs to.
    serial: u64,
    upstream: Host,
    sockets: [Option<Socket>; 2],
    /// The stream's bytes that have not been applied, and whether they may be.
    input: Vec<u8>,
    streams: bool,
    snapshot: Vec<u8>,
    /// `CompareKeys` or `Load`, which take a while.
    asked: Option<Action>,
    /// An action that waits for all shards, while events go on reaching the machine.
    stalled: Option<Action>,
}

impl Follower {
    pub fn new(upstream: Host, serial: u64) -> Self {
        Self {
            serial,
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
    fn uplink(&mut self) -> Option<(&mut Follower, &mut Upstream, &mut Node)> {
        let follower = self.follower.as_mut()?;
        let (machine, node) = self.hub.upstream_of(follower.serial)?;
        Some((follower, machine, node))
    }

    fn ack(&self) -> Ack {
        self.hub.ack(self.aof.synced())
    }

    pub fn tick_follower(&mut self, env: &mut Env) {
        let ack = self.ack();
        if let Some((_, machine, node)) = self.uplink() {
            machine.tick(ack, node, env.now);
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
        let end = self.end();
        let at = self.dataset.at;
        let Some((follower, machine, node)) = self.uplink() else { return };
        let Some(socket) = &follower.sockets[channel as usize] else { return };
        match env.network.poll(socket) {
            None => {}
            Some(Event::Connected) => {
                socket.set_dialer_at(at);
                machine.connected(channel, end, node, env.now);
            }
            Some(Event::Received(bytes)) if follower.streams && channel == Channel::Main => {
                machine.heard(channel, env.now);
                follower.input.extend(bytes);
            }
            Some(Event::Received(bytes)) => machine.receive(channel, &bytes, node, env.now),
            Some(Event::Closed) => {
                follower.sockets[channel as usize] = None;
                machine.disconnected(channel, "reset", node, env.now);
            }
        }
    }

    fn act(&mut self, has_all_shards: bool, env: &mut Env) {
        let host = self.host;
        while let Some((follower, machine, _)) = self.uplink()
            && let Some(action) = follower.stalled.take().or_else(|| machine.poll_action())
        {
            if action.changes_node() && !has_all_shards {
                follower.stalled = Some(action);
                return;
            }
            match action {
                Action::Connect(channel) => {
                    follower.sockets[channel as usize] =
                        Some(env.network.connect(host, follower.upstream));
                }
                Action::Send(channel, bytes) => {
                    if let Some(socket) = &follower.sockets[channel as usize] {
                        socket.send(&bytes);
                    }
                }
                Action::Close(Channel::Snapshot) => follower.sockets[1] = None,
                Action::Close(Channel::Main) => {
                    note!(env, "{host}: link down: {:?}", machine.error());
                    if follower.input.starts_with(b"*1\r\n$5\r\nMULTI") {
                        env.count("a link ends inside a transaction");
                    }
                    follower.sockets[0] = None;
                    follower.input.clear();
                    follower.streams = false;
                }
                Action::BeginSnapshot(_) | Action::DiscardSnapshot => {
                    follower.snapshot.clear();
                    follower.asked = None;
                }
                Action::SnapshotData(bytes) => follower.snapshot.extend(bytes),
                Action::EndSnapshot => {}
                Action::CompareKeys => follower.asked = Some(action),
                Action::Load => {
                    follower.asked = Some(action);
                    if self.config.flushes_first {
                        self.dataset.data = Data::default();
                        env.oracle.void_durability(host);
                        self.disown_history(env);
                    }
                }
                Action::Buffer(bytes) => follower.input.extend(bytes),
                Action::Stream => follower.streams = true,
            }
        }
    }

    fn use_snapshot(&mut self, env: &mut Env) {
        let host = self.host;
        let ours = self.dataset.data;
        let Some((follower, machine, node)) = self.uplink() else { return };
        let Some(asked) = follower.asked.take() else { return };
        let Some(Snapshot { provenance: Some(provenance), data, at }) =
            Snapshot::decode(&follower.snapshot)
        else {
            let details = format!("{host} got the snapshot {}", follower.snapshot.escape_ascii());
            return env.oracle.report(Violation::BrokenStream, details);
        };
        if env.rng.f32() < env.network.fragility / 4.0 {
            env.count("a snapshot fails to load");
            machine.snapshot_failed("the disk is full", node, env.now);
        } else if asked == Action::CompareKeys {
            let overlap = Overlap { sought: ours.keys, found: env.oracle.common_keys(ours, data) };
            machine.compared(overlap, node, env.now);
        } else {
            machine.loaded(node, env.now);
            let db = if env.bug == Some(Bug::ForgetsDatabase) { 0 } else { provenance.db };
            self.dataset = Dataset { data, db, at };
            env.oracle.void_durability(host);
            self.carry_out(env);
        }
    }

    /// Applies and logs whole commands and whole transactions.
    fn apply_stream(&mut self, env: &mut Env) {
        let Some(follower) = self.follower.as_mut().filter(|it| it.streams && !it.input.is_empty())
        else {
            return;
        };
        let mut input = std::mem::take(&mut follower.input);
        let mut done = 0;
        let mut requests_ack = false;
        while let rest @ [first, ..] = &input[done..] {
            if *first == b'*' {
                let Some(unit) = apply_unit(self.host, &mut self.dataset, rest, env) else { break };
                self.writer.append(&rest[..unit.len]);
                self.check_data(env);
                requests_ack |= unit.requests_ack;
                done += unit.len;
            } else if matches!(first, b'\n' | b'#') {
                let Some(end) = rest.iter().position(|byte| *byte == b'\n') else { break };
                if let Some((_, machine, _)) = self.uplink() {
                    machine.notice(&rest[..=end]);
                }
                done += end + 1;
            } else {
                let start = rest[..rest.len().min(80)].escape_ascii();
                env.oracle
                    .report(Violation::BrokenStream, format!("{} was sent {start}", self.host));
                break;
            }
        }
        input.drain(..done);
        let ack = self.ack();
        let Some((follower, machine, _)) = self.uplink() else { return };
        follower.input = input;
        if requests_ack {
            machine.acknowledge(ack, env.now);
        } else {
            machine.applied(ack, env.now);
        }
    }
}

/// A command or a transaction that has been applied.
pub struct Unit {
    pub len: usize,
    requests_ack: bool,
}

/// Applies the command or transaction at the start of `input`, if it is whole.
pub fn apply_unit(host: Host, dataset: &mut Dataset, input: &[u8], env: &mut Env) -> Option<Unit> {
    let number = |text: &[u8]| str::from_utf8(text).unwrap().parse::<usize>().unwrap();
    let Dataset { mut data, mut db, at } = *dataset;
    let mut unit = Unit { len: 0, requests_ack: false };
    let mut in_transaction = false;
    let mark = loop {
        let (args, len) = next_command(&input[unit.len..])?;
        unit.len += len;
        match args[0] {
            b"SELECT" => db = number(args[1]),
            b"SET" => data = data.with(db, number(args[1]) as u64),
            b"MULTI" | b"EXEC" => in_transaction = args[0] == b"MULTI",
            name => unit.requests_ack |= name == b"REPLCONF",
        }
        if !in_transaction {
            break Mark(number(args[args.len() - 1]));
        }
    };
    env.oracle.check_step(host, at, mark);
    *dataset = Dataset { data, db, at: Some(mark) };
    Some(unit)
}
