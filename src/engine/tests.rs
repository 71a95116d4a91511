//! Two cores' workers, driven in turn by one thread, for orders that a real server seldom meets.

use std::sync::{Arc, Mutex};

use super::order::Ticket;
use super::{Engine, Job, Mail, Round, Sequencer, Verdict, Wake, Worker};
use crate::command::Environment;
use crate::log::{self, Log, Offset};
use crate::resp::encode_request;
use crate::store::{DbIndex, ShardId, ShardSet};

const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";

#[derive(Clone)]
struct Rules(Environment);

impl AsRef<Environment> for Rules {
    fn as_ref(&self) -> &Environment {
        &self.0
    }
}

struct Cores {
    engine: Arc<Engine<Rules, ()>>,
    workers: [Worker<Rules, ()>; 2],
    log: Log,
    /// Where the log ended each time that a core was woken.
    wakes: Arc<Mutex<Vec<Offset>>>,
}

fn start() -> Cores {
    let writer = log::create(Offset(0), log::Limits { memory: 1 << 20, ..Default::default() });
    let log = writer.log().clone();
    let wakes = Arc::<Mutex<Vec<_>>>::default();
    let wakers = [(); 2].map(|()| {
        let log = log.clone();
        let wakes = wakes.clone();
        Box::new(move || wakes.lock().unwrap().push(log.end())) as Wake
    });
    let rules = Rules(Environment::new(Arc::default()));
    let engine = Arc::new(Engine::new(wakers.into(), Sequencer::new(writer), rules));
    Cores { workers: [0, 1].map(|id| Worker::new(engine.clone(), ShardId(id))), engine, log, wakes }
}

fn publish_keep_alive(worker: &mut Worker<Rules, ()>) {
    let mut round = worker.open().unwrap();
    let epoch = worker.rules().0;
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
    let [mut relay, mut promoter] = start().workers;
    promoter.request_lease(ShardSet::all(2));
    publish_keep_alive(&mut relay);
    relay.run_fragments();
    promoter.run_fragments();
    assert!(promoter.next_mail().is_none());
    let mut lease = promoter.take_lease().unwrap();
    let rules = promoter.rules().1.clone();
    promoter.set_rules(&lease.barrier().unwrap(), rules);
    promoter.release(lease);

    let round = next_retired(&mut relay);
    assert_eq!((round.verdict, round.end), (Verdict::Bounced, Offset(0)));
    relay.recycle(round);
    publish_keep_alive(&mut relay);
    let round = next_retired(&mut relay);
    assert_eq!((round.verdict, round.end), (Verdict::Ran, Offset(PING.len() as u64)));
}

#[test]
fn rounds_that_are_copied_in_any_order_are_logged_and_retired_in_ticket_order() {
    let Cores { engine, workers: [mut worker, _], log, .. } = start();
    let mut expected = Vec::new();
    let mut ends = Vec::new();
    // The second is a read.
    for (ticket, write) in [Some((1, "one")), None, Some((2, "three"))].into_iter().enumerate() {
        let mut round = worker.open().unwrap();
        round.ticket = Ticket(ticket as u64);
        if let Some((db, name)) = write {
            round.effects.log(DbIndex(db), &[name]);
            encode_request(&mut expected, &["SELECT", &db.to_string()]);
            encode_request(&mut expected, &[name]);
        }
        ends.push(Offset(expected.len() as u64));
        engine.finish(round);
    }
    let (Some(first @ Job::Copy(_)), true) = (engine.jobs.pop(), engine.do_jobs()) else {
        panic!("each write is a job")
    };
    assert!(log.end() == Offset(0) && worker.next_mail().is_none());
    assert!(engine.take_sequencer(Ticket(3)).is_none());

    engine.offer(first, false);
    engine.do_jobs();
    assert_eq!(log.read(Offset(0), log.end()).unwrap(), expected);
    for end in ends {
        assert!(matches!(worker.next_mail(), Some(Mail::Retired(round)) if round.end == end));
    }
    assert!(engine.take_sequencer(Ticket(3)).is_some());
}

#[test]
fn a_shard_that_is_behind_asks_for_help_before_it_logs_anything() {
    for (rounds, end_at_wake) in [(1, PING.len() as u64), (2, 0)] {
        let Cores { workers: [mut origin, mut busy], log, wakes, .. } = start();
        for _ in 0..rounds {
            let mut round = origin.open().unwrap();
            let epoch = origin.rules().0;
            round.relay(PING, DbIndex(0));
            round.fragment(ShardId(1));
            origin.publish(round, epoch);
        }
        origin.run_fragments();
        assert!(origin.lie_down());
        busy.run_fragments();
        assert_eq!(*wakes.lock().unwrap(), [Offset(end_at_wake)]);
        // No help came.
        assert_eq!(log.end(), Offset(rounds * PING.len() as u64));
    }
}

fn fall_asleep(worker: &mut Worker<Rules, ()>) {
    worker.run_fragments();
    assert!(worker.lie_down());
    worker.park_shard();
}

/// Publishes a round of so many steps for the second shard.
fn publish_steps(worker: &mut Worker<Rules, ()>, steps: usize) {
    let mut round = worker.open().unwrap();
    let epoch = worker.rules().0;
    for _ in 0..steps {
        round.end();
    }
    round.fragment(ShardId(1));
    worker.publish(round, epoch);
    worker.run_fragments();
}

#[test]
fn only_a_short_round_that_is_next_runs_on_a_sleeping_cores_shard() {
    let Cores { workers: [mut origin, mut sleeper], wakes, .. } = start();
    fall_asleep(&mut sleeper);
    publish_steps(&mut origin, 1);
    assert!(matches!(origin.next_mail(), Some(Mail::Retired(_))));
    assert!(wakes.lock().unwrap().is_empty());

    publish_steps(&mut origin, 1000);
    publish_steps(&mut origin, 1);
    assert!(origin.next_mail().is_none() && wakes.lock().unwrap().len() == 1);
    sleeper.get_up();
    sleeper.unpark_shard();
    sleeper.run_fragments();
    assert_eq!(std::iter::from_fn(|| origin.next_mail()).count(), 2);
}

#[test]
fn a_lease_borrows_a_sleeping_cores_shard_and_mails_it_only_if_that_core_has_woken() {
    for wakes_meanwhile in [false, true] {
        let Cores { workers: [mut holder, mut sleeper], wakes, .. } = start();
        fall_asleep(&mut sleeper);
        holder.request_lease(ShardSet::all(2));
        holder.run_fragments();
        assert!(holder.next_mail().is_none());
        let lease = holder.take_lease().unwrap();
        if wakes_meanwhile {
            sleeper.get_up();
            sleeper.unpark_shard();
        }
        holder.release(lease);
        sleeper.unpark_shard();
        assert_eq!(sleeper.shard().is_none(), wakes_meanwhile);
        assert!(sleeper.next_mail().is_none() && sleeper.shard().is_some());
        assert!(!sleeper.has_work() && wakes.lock().unwrap().is_empty());
    }
}

#[test]
fn no_core_sleeps_through_a_change_of_the_rules_into_the_next_lease() {
    let Cores { workers: [mut holder, mut sleeper], .. } = start();
    fall_asleep(&mut sleeper);
    let try_lease = |holder: &mut Worker<Rules, ()>| {
        holder.run_fragments();
        while holder.next_mail().is_some() {}
        holder.take_lease()
    };
    holder.request_lease(ShardSet::all(2));
    let mut lease = try_lease(&mut holder).unwrap();
    let rules = holder.rules().1.clone();
    holder.set_rules(&lease.barrier().unwrap(), rules);
    holder.release(lease);
    holder.request_lease(ShardSet::all(2));
    assert!(try_lease(&mut holder).is_none());

    sleeper.unpark_shard();
    assert!(sleeper.next_mail().is_none() && sleeper.run_fragments());
    assert!(try_lease(&mut holder).is_some());
}

#[test]
fn a_follower_sleeps_through_what_it_ignores_and_looks_again_when_it_stops_ignoring() {
    let Cores { engine, workers: [mut writer, follower], wakes, .. } = start();
    let id = ShardId(1);
    let second_end = Offset(2 * PING.len() as u64);
    engine.follow_log(id, true);
    engine.ignore_log_before(id, second_end);
    follower.get_up();
    assert!(follower.lie_down());
    for _ in 0..2 {
        publish_keep_alive(&mut writer);
        writer.run_fragments();
    }
    assert_eq!(*wakes.lock().unwrap(), [second_end]);

    follower.get_up();
    engine.ignore_log_before(id, Offset(0));
    assert!(!engine.mailboxes[1].lie_down());
}
