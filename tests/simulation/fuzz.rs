//! Damaged and arbitrary handshakes, in both directions.

use std::time::{Duration, Instant};

use fastrand::Rng;
use headrace::log::Offset;
use headrace::replication::{
    Ack, Admission, Backlog, Channel, Downstream, History, Introduction, Node, Offer, Overlap,
    Policy, Replconf, ReplicationId, SyncRequest, Upstream, UpstreamAction,
};

use crate::play;
use crate::server::endpoint;
use crate::world::Counts;

const END: Offset = Offset(50);
const OURS: &str = "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa";
const THEIRS: &str = "bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb";
const EDGES: &[&str] = &[
    "",
    "0",
    "1",
    "-1",
    "+1",
    "51",
    "?",
    " ",
    "\r\n",
    "\n",
    "$",
    "#",
    "-",
    ",",
    ":",
    OURS,
    THEIRS,
    "4611686018427387903",
    "9223372036854775807",
    "-9223372036854775808",
    "18446744073709551615",
];

fn mutate(bytes: &mut Vec<u8>, rng: &mut Rng) {
    let at = rng.usize(..=bytes.len());
    let word = bytes[at..].iter().take_while(|byte| byte.is_ascii_alphanumeric()).count();
    let span = at..rng.usize(at..=bytes.len());
    let (replaced, with) = match rng.u8(..7) {
        0 => (at..(at + 1).min(bytes.len()), vec![rng.u8(..)]),
        1 => (span, Vec::new()),
        2 => (at..at, bytes[span].to_vec()),
        3 => (span, (0..rng.usize(..60)).map(|_| rng.u8(..)).collect()),
        4 if rng.u8(..100) == 0 => (at..at, vec![b'9'; 140_000]),
        _ => (at..at + word, rng.choice(EDGES).unwrap().as_bytes().to_vec()),
    };
    bytes.splice(replaced, with);
}

fn node(is_replica: bool, rng: &mut Rng, now: Instant) -> Node {
    let history =
        ReplicationId::parse(OURS.as_bytes()).map(History::new).filter(|_| rng.u8(..4) > 0);
    let mut rng = rng.fork();
    let ids = Box::new(move || ReplicationId::from_entropy(std::array::from_fn(|_| rng.u8(..))));
    Node::start(Policy::default(), ids, history, END, is_replica.then(|| endpoint(0)), now)
}

#[track_caller]
fn assert_one_line(text: impl ToString) {
    let text = text.to_string();
    assert!(text.len() < 600 && !text.contains(['\r', '\n']), "{text:?}");
}

/// What a sound upstream might answer to `request`.
fn answer(request: &[u8], rng: &mut Rng) -> String {
    let history = format!("#history 1,{THEIRS},{OURS}:50\r\n#full-sync diverged 7\r\n");
    let history = if rng.bool() { &history } else { "\n" };
    let payload =
        if rng.bool() { "$5\r\nREDIS".into() } else { format!("$EOF:{OURS}\r\nREDIS{OURS}") };
    let info = format!(
        "master_replid:{THEIRS}\r\nmaster_replid2:{OURS}\r\nsecond_repl_offset:41\r\n\
         master_repl_offset:90\r\nrepl_backlog_first_byte_offset:1\r\n"
    );
    let reply = |command: &str| match (command.lines().nth(2), rng.u8(..3)) {
        (Some("INFO"), _) => format!("${}\r\n{info}\r\n", info.len()),
        (Some("SYNC"), _) => format!("{history}$ENDOFF:90 {THEIRS} 9 4\r\n{payload}"),
        (Some("PSYNC"), 0) => format!("{history}+CONTINUE {THEIRS}\r\n*1\r\n"),
        (Some("PSYNC"), 1) => format!("{history}+FULLRESYNC {THEIRS} 90\r\n{payload}*1\r\n"),
        (Some("PSYNC"), _) => format!("{history}+DUALCHANNELSYNC\r\n"),
        _ if command.contains("ACK") => String::new(),
        _ => "+OK\r\n".into(),
    };
    String::from_utf8_lossy(request).split('*').skip(1).map(reply).collect()
}

fn talk_to_a_replica(seed: u64) -> Counts {
    let mut rng = Rng::with_seed(seed);
    let mut now = Instant::now();
    let mut counts = Counts::new();
    let mut node = node(true, &mut rng, now);
    let mut link = Upstream::new(now);
    let mut has_snapshot = false;
    for _ in 0..60 {
        let history = node.history().clone();
        match link.poll_action() {
            Some(UpstreamAction::Connect(channel)) => link.connected(channel, END, &node, now),
            Some(UpstreamAction::Send(channel, request)) => {
                let mut bytes = answer(&request, &mut rng).into_bytes();
                while rng.u8(..4) == 0 {
                    mutate(&mut bytes, &mut rng);
                }
                let channel = if rng.u8(..30) == 0 { Channel::Snapshot } else { channel };
                for piece in bytes.chunks(rng.usize(1..bytes.len() + 2)) {
                    link.receive(channel, piece, &mut node, now);
                }
                link.notice(&bytes);
                assert!(node.is_linked() || link.error().is_some() || *node.history() == history);
            }
            Some(UpstreamAction::BeginSnapshot(_)) => has_snapshot = true,
            Some(UpstreamAction::DiscardSnapshot) => has_snapshot = false,
            Some(UpstreamAction::SnapshotData(_) | UpstreamAction::EndSnapshot) => {
                assert!(has_snapshot)
            }
            Some(UpstreamAction::CompareKeys) => {
                link.compared(Overlap { sought: 10, found: rng.usize(..3) }, &mut node, now);
            }
            Some(UpstreamAction::Load) => {
                counts.insert("a snapshot is loaded", 1);
                link.loaded(&mut node, now);
            }
            Some(UpstreamAction::Stream) => {
                counts.insert("the stream begins", 1);
            }
            Some(UpstreamAction::Close(_) | UpstreamAction::Buffer(_)) => {}
            None => {
                now += Duration::from_secs(61);
                link.tick(Ack::default(), &mut node, now);
            }
        }
        assert_eq!(node.is_linked(), link.state() == "connected");
        assert_eq!(
            History::parse(node.history().to_string().as_bytes()).as_ref(),
            Some(node.history())
        );
        if let Some(progress) = link.sync_progress(now) {
            assert!(progress.seconds_left() <= progress.size);
        }
        if let Some(error) = link.error() {
            counts.insert("the link fails", 1);
            assert_one_line(error);
        }
    }
    counts
}

fn talk_to_an_upstream(seed: u64) -> Counts {
    let mut rng = Rng::with_seed(seed);
    let now = Instant::now();
    let mut counts = Counts::new();
    let mut node = node(rng.u8(..4) == 0, &mut rng, now);
    let lines = [
        "listening-port 7000 ip-address ::1 version 9.1.2".into(),
        "capa eof capa psync2 capa dual-channel capa headrace-1".into(),
        format!("capa headrace-alias:{THEIRS} capa headrace-alias:{OURS}"),
        "rdb-only 1 rdb-channel 1 rdb-filter-only functions".into(),
        "set-rdb-client-id 4 getack *".into(),
        "ack 50 fack 40 pings 1".into(),
        format!("PSYNC {OURS} 51"),
        format!("PSYNC {OURS} 51 FAILOVER"),
        "PSYNC ? -1".into(),
    ];
    let mut replica = Introduction::default();
    let mut link = None::<Downstream>;
    for _ in 0..20 {
        let line = rng.choice(&lines).unwrap();
        let mut args: Vec<Vec<u8>> =
            line.trim_start_matches("PSYNC ").split(' ').map(Vec::from).collect();
        while rng.bool() {
            let at = rng.usize(..args.len());
            mutate(&mut args[at], &mut rng);
        }
        args.truncate(rng.usize(..4 * args.len()));
        let args: Vec<&[u8]> = args.iter().map(Vec::as_slice).collect();
        if !line.starts_with("PSYNC") {
            match (replica.configure(&args), &mut link) {
                (Err(error), _) => assert_one_line(error),
                (Ok(Replconf::Ack(ack)), Some(link)) => {
                    link.acknowledge(ack, END, now);
                    if let Some(ack) = link.acknowledged() {
                        counts.insert("an ACK counts", 1);
                        assert!(ack.applied <= END && ack.fsynced <= Some(ack.applied));
                    }
                }
                _ => {}
            }
            assert!(replica.aliases.len() <= Offer::MAX_ALIASES);
            if let Some(ip) = &replica.ip {
                assert_one_line(ip);
            }
        } else if let Ok(request) = SyncRequest::parse_psync(&args) {
            let backlog = Backlog { start: Offset(4), end: END };
            let Ok(admission) =
                node.admit(&replica, request, backlog, now).map_err(assert_one_line)
            else {
                continue;
            };
            if let Admission::Resume(from) = admission {
                counts.insert("a replica resumes", 1);
                assert!((backlog.start..=backlog.end).contains(&from));
            }
            link = Downstream::open(&replica, request, admission, node.history(), now).1;
        }
    }
    counts
}

#[test]
fn a_replica_survives_any_answer() {
    let situations = ["a snapshot is loaded", "the stream begins", "the link fails"];
    play(3000, |seed| Ok(talk_to_a_replica(seed)), &situations);
}

#[test]
fn an_upstream_survives_any_replconf_and_psync() {
    play(3000, |seed| Ok(talk_to_an_upstream(seed)), &["a replica resumes", "an ACK counts"]);
}
