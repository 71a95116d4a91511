//! Two cores' workers, driven in turn by one thread, for orders that a real server seldom meets.

use std::sync::Arc;

use super::{Engine, Mail, Round, Sequencer, Verdict, Wake, Worker};
use crate::command::Environment;
use crate::log::{self, Offset};
use crate::store::{DbIndex, ShardId, ShardSet};

const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";

#[derive(Clone)]
struct Rules(Environment);

impl AsRef<Environment> for Rules {
    fn as_ref(&self) -> &Environment {
        &self.0
    }
}

fn start() -> [Worker<Rules, ()>; 2] {
    let wakers = [(); 2].map(|()| Box::new(|| ()) as Wake);
    let sequencer = Sequencer::new(log::create(Offset(0), Default::default()));
    let rules = Rules(Environment::new(Arc::default()));
    let engine = Arc::new(Engine::new(wakers.into(), sequencer, rules));
    [0, 1].map(|id| Worker::new(engine.clone(), ShardId(id)))
}

fn publish_keep_alive(worker: &mut Worker<Rules, ()>) {
    let (mut round, epoch) = (worker.open().unwrap(), worker.rules().0);
    round.relay(PING, DbIndex(3));
    worker.publish(round, epoch);
}

fn next_retired(worker: &mut Worker<Rules, ()>) -> Box<Round> {
    // Its shard may be in the mail.
    assert!(worker.next_mail().is_none());
    worker.run_fragments();
    let Some(Mail::Retired(round)) = worker.next_mail() else { panic!("no round has retired") };
    round
}

#[test]
fn a_round_without_commands_relays_nothing_after_the_rules_have_changed() {
    let [mut relay, mut promoter] = start();
    promoter.request_hold(ShardSet::all(2));
    publish_keep_alive(&mut relay);
    relay.run_fragments();
    promoter.run_fragments();
    assert!(promoter.next_mail().is_none());
    let hold = promoter.take_hold().unwrap();
    let rules = promoter.rules().1.clone();
    promoter.set_rules(&hold, rules);
    promoter.release(hold);

    let round = next_retired(&mut relay);
    assert_eq!((round.verdict, round.end), (Verdict::Bounced, Offset(0)));
    relay.recycle(round);
    publish_keep_alive(&mut relay);
    let round = next_retired(&mut relay);
    assert_eq!((round.verdict, round.end), (Verdict::Ran, Offset(PING.len() as u64)));
}
