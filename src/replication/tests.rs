//! The machines together, fed with what real servers send.

use std::time::{Duration, Instant};

use proptest::prelude::*;

use super::UpstreamAction as Up;
use super::id::id;
use super::*;
use crate::log::Offset;

const MARK: &str = "0123456789012345678901234567890123456789";

fn endpoint(port: u16) -> Endpoint {
    Endpoint { host: "upstream".into(), port }
}

/// A node that draws the IDs `m`, `n` and so on.
fn node(restored: Option<char>, end: u64, upstream: Option<Endpoint>) -> Node {
    let mut letters = 'm'..='z';
    let ids = Box::new(move || id(letters.next().unwrap()));
    let history = restored.map(|letter| History::new(id(letter)));
    let mut node =
        Node::start(Policy::default(), ids, history, Offset(end), upstream, Instant::now());
    actions(&mut node);
    node
}

fn actions(node: &mut Node) -> Vec<Action> {
    std::iter::from_fn(|| node.poll_action()).collect()
}

fn psync(letter: char, offset: u64) -> SyncRequest {
    let position = Some(Position { id: id(letter), offset: Offset(offset) });
    SyncRequest::Psync { position, failover: false }
}

fn admit(node: &mut Node, request: SyncRequest, end: u64) -> Result<Admission, SyncRefusal> {
    let backlog = Backlog { start: Offset(0), end: Offset(end) };
    node.admit(&Introduction::default(), request, backlog, Instant::now())
}

/// A replica at offset 50 whose upstream the test plays.
struct Replica {
    node: Node,
    link: Upstream,
    now: Instant,
}

impl Replica {
    fn new(node: Node) -> Self {
        let now = Instant::now();
        Self { node, link: Upstream::new(now), now }
    }

    fn of(letter: char) -> Self {
        let mut replica = Self::new(node(Some(letter), 50, Some(endpoint(1))));
        replica.greet(Channel::Main, "-NOPERM\r\n");
        replica
    }

    fn actions(&mut self) -> Vec<Up> {
        std::iter::from_fn(|| self.link.poll_action()).collect()
    }

    fn sent(&mut self) -> String {
        let text = |action| if let Up::Send(_, bytes) = action { bytes } else { Vec::new() };
        String::from_utf8(self.actions().into_iter().flat_map(text).collect()).unwrap()
    }

    /// Answers a greeting, and returns the request that follows it.
    fn greet(&mut self, channel: Channel, info: &str) -> String {
        self.link.connected(channel, Offset(50), &self.node, self.now);
        for command in self.sent().split('*').skip(1) {
            self.receive(channel, if command.contains("INFO") { info } else { "+OK\r\n" });
        }
        self.sent()
    }

    fn receive(&mut self, channel: Channel, text: &str) {
        self.link.receive(channel, text.as_bytes(), &mut self.node, self.now);
    }

    fn wait(&mut self, seconds: u64) {
        self.now += Duration::from_secs(seconds);
        let ack = Ack { applied: Offset(50), ..Ack::default() };
        self.link.tick(ack, &mut self.node, self.now);
    }
}

#[test]
fn a_primary_started_from_a_snapshot_serves_its_past_but_not_its_lost_future() {
    let mut node = node(Some('a'), 50, None);
    assert_eq!(admit(&mut node, psync('a', 50), 80), Ok(Admission::Resume(Offset(50))));
    let diverged = Admission::Full(Some(FullSyncReason::Diverged(Offset(50))));
    assert_eq!(admit(&mut node, psync('a', 51), 80), Ok(diverged));
    assert_eq!((node.stats.partial_ok, node.stats.partial_err, node.stats.full), (1, 1, 1));
}

#[test]
fn nobody_resumes_across_writes_that_were_not_recorded() {
    let mut node = node(Some('a'), 50, None);
    let later = Instant::now() + Duration::from_secs(3601);
    assert!(node.tick(false, later));
    node.expire_backlog(Offset(50), later);
    assert_eq!(node.named_history(), None);
    let position = Some(Position { id: node.history().id(), offset: Offset(50) });
    let admission = admit(&mut node, SyncRequest::Psync { position, failover: false }, 50);
    assert_eq!(admission, Ok(Admission::Full(Some(FullSyncReason::UnknownId))));
    assert_ne!(Some(node.history().id()), position.map(|position| position.id));
}

#[test]
fn only_a_new_id_after_continue_drops_the_replicas() {
    for (answer, dropped) in [('a', false), ('b', true)] {
        let mut replica = Replica::of('a');
        replica.receive(Channel::Main, &format!("\n+CONTINUE {}\r\n*1", id(answer)));
        assert!(replica.actions().ends_with(&[Up::Buffer("*1".into()), Up::Stream]));
        assert_eq!(actions(&mut replica.node).contains(&Action::DropReplicas), dropped);
        assert_eq!(replica.node.history().id(), id(answer));
        assert_eq!(admit(&mut replica.node, psync('a', 50), 50), Ok(Admission::Resume(Offset(50))));
    }
}

#[test]
fn a_relay_asks_a_replica_that_is_ahead_to_wait() {
    let mut relay = Replica::of('a');
    assert_eq!(admit(&mut relay.node, psync('a', 50), 50), Err(SyncRefusal::Unlinked));
    relay.receive(Channel::Main, "+CONTINUE\r\n");
    assert_eq!(admit(&mut relay.node, psync('a', 51), 50), Err(SyncRefusal::Behind));
}

#[test]
fn a_restarted_primary_that_wrote_nothing_offers_its_old_id() {
    let mut node = node(Some('a'), 50, None);
    node.follow(endpoint(1));
    let request = Replica::new(node).greet(Channel::Main, "-ERR\r\n");
    assert!(request.ends_with(&format!("{}\r\n$2\r\n51\r\n", id('a'))), "{request}");
}

#[test]
fn a_broken_transfer_changes_nothing_and_is_tried_again() {
    let mut replica = Replica::of('a');
    replica.receive(Channel::Main, &format!("+FULLRESYNC {} 90\r\n\n$5\r\nRED", id('a')));
    replica.link.disconnected(Channel::Main, "reset", &mut replica.node, replica.now);
    assert!(replica.actions().ends_with(&[Up::Close(Channel::Main), Up::DiscardSnapshot]));
    assert_eq!((actions(&mut replica.node), replica.node.is_recording()), (vec![], true));
    replica.wait(1);
    assert_eq!(replica.actions(), [Up::Connect(Channel::Main)]);
}

#[test]
fn a_whole_snapshot_is_loaded_although_the_link_broke() {
    let mut replica = Replica::of('a');
    replica.receive(Channel::Main, &format!("+FULLRESYNC {} 90\r\n$5\r\nREDIS*1", id('a')));
    let alive = Up::Send(Channel::Main, b"\n".into());
    assert!(replica.actions().ends_with(&[
        Up::EndSnapshot,
        Up::Load,
        alive,
        Up::Buffer("*1".into())
    ]));
    replica.link.disconnected(Channel::Main, "reset", &mut replica.node, replica.now);
    replica.wait(5);
    assert_eq!(replica.actions(), [Up::Close(Channel::Main)]);
    replica.link.loaded(&mut replica.node, replica.now);
    assert!(actions(&mut replica.node).contains(&Action::RestartLog(Offset(90))));
    replica.wait(0);
    assert_eq!(replica.actions(), [Up::Connect(Channel::Main)]);
}

#[test]
fn a_dual_channel_sync_streams_once_both_channels_are_ready() {
    for load_first in [false, true] {
        let mut replica = Replica::of('a');
        replica.receive(Channel::Main, "+DUALCHANNELSYNC\r\n");
        assert!(replica.greet(Channel::Snapshot, "").contains("SYNC"));
        let wire = format!("\n$ENDOFF:90 {} -1 4\r\n$EOF:{MARK}\r\nREDIS{MARK}", id('a'));
        replica.receive(Channel::Snapshot, &wire);
        assert!(replica.sent().contains("set-rdb-client-id\r\n$1\r\n4"));
        replica.receive(Channel::Main, "+OK\r\n");
        assert!(replica.sent().ends_with("91\r\n"));
        for load in [load_first, !load_first] {
            assert!(!replica.node.is_linked());
            match load {
                true => replica.link.loaded(&mut replica.node, replica.now),
                false => replica.receive(Channel::Main, "+CONTINUE\r\n"),
            }
        }
        assert!(replica.node.is_linked() && replica.sent().ends_with("ACK\r\n$2\r\n90\r\n"));
    }
}

#[test]
fn data_that_changes_between_the_snapshot_and_the_stream_is_not_built_on() {
    let mut replica = Replica::of('a');
    replica.receive(Channel::Main, "+DUALCHANNELSYNC\r\n");
    replica.greet(Channel::Snapshot, "");
    replica.receive(Channel::Snapshot, &format!("$ENDOFF:90 {} 0 4\r\n$1\r\nR", id('a')));
    replica.link.loaded(&mut replica.node, replica.now);
    replica.node.disown_history(Offset(90), replica.now);
    replica.receive(Channel::Main, "+OK\r\n+CONTINUE\r\n");
    assert_eq!((replica.node.is_linked(), replica.link.state()), (false, "connect"));
}

#[test]
fn redis_is_asked_whom_it_descends_from() {
    let info = format!(
        "# Replication\r\nmaster_replid:{}\r\nmaster_replid2:{}\r\nmaster_repl_offset:70\r\n\
         second_repl_offset:41\r\nrepl_backlog_first_byte_offset:1\r\n",
        id('b'),
        id('a')
    );
    let mut replica = Replica::new(node(Some('a'), 50, Some(endpoint(1))));
    replica.greet(Channel::Main, &format!("${}\r\n{info}\r\n", info.len()));
    replica.receive(Channel::Main, &format!("+FULLRESYNC {} 70\r\n$1\r\nR", id('b')));
    assert_eq!(replica.node.stats.received.diverged, 1);
    assert!(replica.actions().contains(&Up::Load));
}

#[test]
fn silence_ends_a_link_and_an_inapplicable_write_ends_it_for_good() {
    let mut replica = Replica::of('a');
    replica.receive(Channel::Main, "+CONTINUE\r\n");
    replica.wait(61);
    assert_eq!(replica.link.error(), Some(&LinkError::Timeout));
    assert!(replica.actions().ends_with(&[Up::Close(Channel::Main), Up::Connect(Channel::Main)]));
    replica.greet(Channel::Main, "-ERR\r\n");
    replica.receive(Channel::Main, "+CONTINUE\r\n");
    replica.link.halt(Offset(50), "unknown command", &mut replica.node, replica.now);
    replica.wait(99);
    assert_eq!(replica.actions().last(), Some(&Up::Close(Channel::Main)));
}

#[test]
fn a_rejected_failover_makes_the_node_a_primary_again() {
    let mut node = node(Some('a'), 50, None);
    let now = Instant::now();
    admit(&mut node, psync('a', 50), 50).unwrap();
    let at = |offset| {
        [Candidate { endpoint: endpoint(1), online: true, acknowledged: Some(Offset(offset)) }]
    };
    node.begin_failover(FailoverRequest::default(), &at(49), now).unwrap();
    node.advance_failover(&at(49), Offset(50), now);
    assert_eq!(node.failover_state(), "waiting-for-sync");
    node.advance_failover(&at(50), Offset(50), now);
    let mut replica = Replica::new(node);
    assert!(replica.greet(Channel::Main, "-ERR\r\n").ends_with("FAILOVER\r\n"));
    replica.receive(Channel::Main, "-ERR no\r\n");
    assert_eq!((replica.node.upstream(), replica.node.is_failing_over()), (None, false));
}

#[test]
fn a_replica_counts_only_for_bytes_that_it_can_have() {
    let now = Instant::now();
    let history = History::new(id('a'));
    let replica = Introduction::default();
    let full = Admission::Full(None);
    let mut link = Downstream::open(&replica, psync('b', 1), full, &history, now).1.unwrap();
    let ack = |link: &mut Downstream, offset| {
        link.acknowledge(Ack { applied: Offset(offset), ..Ack::default() }, Offset(99), now)
    };
    link.snapshot_cut(Position { id: id('a'), offset: Offset(50) }, 0, 1);
    link.snapshot_begins(Framing::Mark([b'f'; 40]), now);
    assert!(!ack(&mut link, 50));
    link.snapshot_sent(now);
    assert_eq!(link.phase(), Phase::AwaitingAck);
    assert!(!ack(&mut link, 0) && link.phase() == Phase::Streaming);
    assert!(ack(&mut link, 60) && !ack(&mut link, 100));
    let timeout = Duration::from_secs(60);
    assert_eq!(link.tick(timeout, now + 2 * timeout), Err(LinkTimeout::Silent));
}

proptest! {
    #[test]
    fn no_order_of_replies_panics(
        events in prop::collection::vec((any::<bool>(), 0..16usize, any::<[u8; 3]>()), 0..40),
    ) {
        let a = id('a');
        let replies = [
            "+OK\r\n".into(),
            "-\r\n".into(),
            "+CONTINUE\r\n".into(),
            "+DUALCHANNELSYNC\r\n".into(),
            "$0\r\n".into(),
            "$18446744073709551615\r\n".into(),
            format!("+FULLRESYNC {a} 4611686018427387903\r\n"),
            format!("$ENDOFF:7 {a} 99999 1\r\n"),
            format!("$EOF:{MARK}\r\n"),
            format!("#history 1,{a}\r\n"),
            MARK.into(),
        ];
        let mut replica = Replica::of('a');
        for (main, event, noise) in events {
            let channel = if main { Channel::Main } else { Channel::Snapshot };
            match event {
                11 => replica.link.receive(channel, &noise, &mut replica.node, replica.now),
                12 => replica.wait(31),
                13 => replica.link.loaded(&mut replica.node, replica.now),
                14.. => drop(replica.greet(channel, "-ERR\r\n")),
                _ => replica.receive(channel, &replies[event]),
            }
            prop_assert_eq!(replica.node.is_linked(), replica.link.state() == "connected");
        }
    }
}
