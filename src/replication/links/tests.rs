use super::*;
use crate::config::Endpoint;
use crate::replication::{
    Admission, History, Introduction, PeerFlavor, Position, ReplicationId, SyncRequest,
};

/// A socket whose peer takes nothing.
struct Clogged;

impl Sockets for Clogged {
    type Id = ();

    fn send(&mut self, _: (), bytes: &mut Vec<u8>) {
        bytes.clear();
    }

    fn send_shared(&mut self, _: (), _: Bytes) {
        panic!("the window is full");
    }

    fn unsent(&self, _: ()) -> usize {
        WINDOW
    }

    fn notify_drained(&mut self, _: ()) {}
}

struct Whole;

impl SnapshotSource for Whole {
    fn size(&self) -> Result<Option<u64>, &'static str> {
        Ok(Some(5))
    }

    fn piece_at(&mut self, _: u64) -> Result<SnapshotPiece, &'static str> {
        Ok(SnapshotPiece::Ready("REDIS".into()))
    }
}

#[test]
fn a_replica_whose_window_is_full_before_its_snapshot_begins_times_out() {
    let now = Instant::now();
    let settings = Settings::default();
    let writer = crate::log::create(Offset(0), Default::default());
    let mut links = Links::new(writer.log().clone(), Arc::default());
    let id = ReplicationId::from_entropy([1; _]);
    let connection = Connection { client: ClientId(1), core: ShardId(0), socket: () };
    let applicant = Applicant {
        connection,
        endpoint: Endpoint { host: "replica".into(), port: 1 },
        introduction: Introduction::default(),
        flavor: PeerFlavor::OldRedis,
        input_stamp: 0,
    };
    let (_, machine) = Downstream::open(
        &applicant.introduction,
        SyncRequest::Sync,
        Admission::Full(None),
        &History::new(id),
        now,
    );
    links.open(applicant, machine.unwrap(), Offset(0), now);
    let plan = links.plan_snapshot(&settings, false).unwrap();
    let position = Position { id, offset: Offset(0) };
    links.snapshot_cut(&plan, position, 0, [b'0'; _], || Box::new(Whole), now);
    links.pump(connection.core, &mut Clogged, &settings, now);

    let timeout = Duration::from_secs(60);
    links.tick(connection.core, |()| None, timeout, now + timeout);
    assert!(links.poll_action().is_none());
    links.tick(connection.core, |()| None, timeout, now + 2 * timeout);
    assert!(matches!(links.poll_action(), Some(LinkAction::Close(it)) if it == connection));
}
