//! Checks the ticket order, the token and the cores' sleep under the interleavings that loom can
//! tell apart. A lost wake-up shows as a deadlock.

#[path = "../src/engine/handoff.rs"]
mod handoff;
#[allow(dead_code, reason = "counting the mail orders nothing")]
#[path = "../src/engine/mailbox.rs"]
mod mailbox;
#[path = "../src/engine/order.rs"]
mod order;
#[path = "../src/engine/parked.rs"]
mod parked;
#[path = "../src/engine/reorder.rs"]
mod reorder;

mod sync {
    use std::collections::VecDeque;
    use std::sync::Mutex;
    use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

    pub use loom::sync::atomic::{AtomicBool, AtomicI64, AtomicPtr, AtomicU64, AtomicUsize, fence};

    /// A queue for one consumer, which orders no more than a queue must. Loom sees only the count.
    pub struct SegQueue<T>(Mutex<VecDeque<T>>, AtomicUsize);

    impl<T> SegQueue<T> {
        pub fn new() -> Self {
            Self(Mutex::default(), AtomicUsize::new(0))
        }

        pub fn push(&self, item: T) {
            self.0.lock().unwrap().push_back(item);
            self.1.fetch_add(1, Release);
        }

        pub fn pop(&self) -> Option<T> {
            (!self.is_empty()).then(|| self.1.fetch_sub(1, Acquire))?;
            self.0.lock().unwrap().pop_front()
        }

        pub fn len(&self) -> usize {
            self.1.load(Relaxed)
        }

        pub fn is_empty(&self) -> bool {
            self.len() == 0
        }
    }
}

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use loom::cell::UnsafeCell;
use loom::sync::Notify;
use loom::thread::{self, yield_now};
use mailbox::Mailbox;
use order::{Next, Order, RoundSlot, Ticket};
use parked::ParkedShard;
use reorder::ReorderQueue;

/// Plain data. Loom fails a use that does not happen after the one before it.
#[derive(Default)]
struct Owned<T>(UnsafeCell<T>);

impl<T> Owned<T> {
    fn new(value: T) -> Box<Self> {
        Box::new(Self(UnsafeCell::new(value)))
    }

    fn get(&mut self) -> &mut T {
        // SAFETY: the borrow is exclusive.
        self.0.with_mut(|value| unsafe { &mut *value })
    }
}

/// A round's name, and how often this part of it has run.
type Part = Owned<(char, u32)>;
/// A name, and the shards that it involves.
type Round = Owned<(char, &'static [usize])>;
/// The names of the rounds that have been sequenced.
type Log = Owned<String>;

struct Engine {
    order: Order<Part, Round, Log>,
    /// Hidden from loom, so that it orders nothing.
    clock: std::sync::atomic::AtomicI64,
}

#[expect(clippy::boxed_local, reason = "the order hands rounds over as boxes")]
fn sequence(log: &mut Log, mut round: Box<Round>) {
    log.get().push(round.get().0);
}

impl Engine {
    fn new(shards: usize, slots: usize) -> Arc<Self> {
        Arc::new(Self { order: Order::new(shards, slots, Log::default()), clock: 0.into() })
    }

    fn publish(&self, slot: usize, name: char, shards: &'static [usize]) {
        let parts = shards.iter().map(|shard| (*shard, Part::new((name, 0))));
        let clock = || self.clock.fetch_add(1, Relaxed);
        self.order.publish(RoundSlot(slot), parts, Round::new((name, shards)), clock);
    }

    /// The log, which must hold every round so far, with the token put down.
    fn log(&self) -> String {
        let token =
            self.order.acquire(self.order.horizon(), |_, _| panic!("a round was left in line"));
        token.expect("all rounds are sequenced").state.get().clone()
    }
}

struct Shard {
    engine: Arc<Engine>,
    index: usize,
    cursor: Ticket,
    time: i64,
    ran: String,
}

impl Shard {
    fn new(engine: &Arc<Engine>, index: usize) -> Self {
        Self {
            engine: engine.clone(),
            index,
            cursor: Ticket::default(),
            time: -1,
            ran: String::new(),
        }
    }

    /// Runs the next part, if there is one. Returns its round if no other part of that is left.
    fn run(&mut self) -> Option<(Ticket, Box<Round>)> {
        let order = &self.engine.order;
        let Next::Part { mut part, slot, time } = order.next(self.index, &mut self.cursor) else {
            yield_now();
            return None;
        };
        assert!(std::mem::replace(&mut self.time, time) < time, "time went back");
        self.ran.push(part.get().0);
        part.get().1 += 1;
        let (ticket, mut round) = order.hand_back(slot, self.index, part)?;
        let (name, shards) = *round.get();
        for shard in shards {
            assert_eq!(*order.collect(slot, *shard).expect("each part is back").get(), (name, 1));
        }
        Some((ticket, round))
    }

    fn work(&mut self) {
        if let Some((ticket, round)) = self.run() {
            self.engine.order.finish(ticket, round, sequence);
        }
    }

    fn work_until(&mut self, parts: usize) -> String {
        while self.ran.len() < parts {
            self.work();
        }
        self.ran.clone()
    }
}

/// A mailbox, and what its core sleeps on.
struct Bed {
    mailbox: Mailbox<char>,
    alarm: Arc<Notify>,
}

impl Bed {
    fn new() -> Arc<Self> {
        let alarm = Arc::new(Notify::new());
        let bell = alarm.clone();
        Arc::new(Self { mailbox: Mailbox::new(Box::new(move || bell.notify())), alarm })
    }

    fn sleep_unless(&self, has_work: impl Fn() -> bool) {
        if self.mailbox.lie_down() && !has_work() {
            self.alarm.wait();
        }
        self.mailbox.get_up();
    }
}

fn model(preemptions: usize, test: fn()) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(preemptions);
    builder.check(test);
}

#[test]
fn all_shards_and_the_log_agree_on_the_order_of_racing_rounds() {
    model(2, || {
        let engine = Engine::new(2, 2);
        let core = |index, name| {
            let mut shard = Shard::new(&engine, index);
            move || {
                shard.engine.publish(index, name, &[0, 1]);
                shard.work_until(2)
            }
        };
        let other = thread::spawn(core(1, 'b'));
        let ran = core(0, 'a')();
        assert!(ran == "ab" || ran == "ba", "{ran}");
        assert_eq!(other.join().unwrap(), ran);
        assert_eq!(engine.log(), ran);
    });
}

#[test]
fn a_shard_that_lags_while_slots_are_reused_and_the_board_wraps_takes_only_its_own_part() {
    fn play(slots: usize) {
        let engine = Engine::new(2, slots);
        let mut busy = Shard::new(&engine, 0);
        let mut lagging = Shard::new(&engine, 1);
        let lagging = thread::spawn(move || (lagging.work_until(1), lagging.cursor));
        for (index, name) in "ab".chars().enumerate() {
            engine.publish(0, name, &[0]);
            busy.work_until(index + 1);
        }
        engine.publish(0, 'c', &[1]);
        assert_eq!(lagging.join().unwrap(), ("c".into(), engine.order.horizon()));
        assert_eq!(engine.log(), "abc");
    }
    model(2, || play(1));
    model(2, || play(2));
}

/// So many rounds that have run, and have yet to be finished.
fn rounds_that_ran<const N: usize>() -> (Arc<Engine>, [(Ticket, Box<Round>); N]) {
    let engine = Engine::new(1, N);
    let mut shard = Shard::new(&engine, 0);
    let rounds = std::array::from_fn(|slot| {
        engine.publish(slot, char::from(b'a' + slot as u8), &[0]);
        shard.run().unwrap()
    });
    (engine, rounds)
}

fn finish_aside(
    engine: &Arc<Engine>,
    (ticket, round): (Ticket, Box<Round>),
) -> thread::JoinHandle<()> {
    let engine = engine.clone();
    thread::spawn(move || engine.order.finish(ticket, round, sequence))
}

#[test]
fn rounds_that_finish_in_any_order_are_sequenced_once_and_none_is_left_behind() {
    model(3, || {
        let (engine, [a, b, (ticket, c)]) = rounds_that_ran();
        let others = [a, b].map(|round| finish_aside(&engine, round));
        engine.order.finish(ticket, c, sequence);
        for other in others {
            other.join().unwrap();
        }
        assert_eq!(engine.log(), "abc");
    });
}

#[test]
fn a_lease_gets_the_token_exactly_at_its_ticket_and_hands_it_on() {
    model(2, || {
        let (engine, [a, (ticket, lease), c]) = rounds_that_ran();
        let mut others = Vec::from([a, c].map(|round| finish_aside(&engine, round)));
        let mut token = engine.order.acquire(ticket, sequence).unwrap_or_else(|| {
            // That try may have kept the token from the others, and must then have done their work.
            for other in others.drain(..) {
                other.join().unwrap();
            }
            engine.order.acquire(ticket, sequence).expect("the round before is sequenced")
        });
        assert_eq!(token.state.get(), "a");
        token.state.get().push('!');
        engine.order.finish(ticket, lease, sequence);
        engine.order.release(token, sequence);
        for other in others {
            other.join().unwrap();
        }
        assert_eq!(engine.log(), "a!bc");
    });
}

#[test]
fn a_line_has_reached_a_ticket_only_once_all_before_it_are_served() {
    model(3, || {
        let line = Arc::new(ReorderQueue::new(4, ()));
        let served = Arc::new(sync::AtomicU64::new(0));
        let serve = |served: &Arc<sync::AtomicU64>| {
            let served = served.clone();
            move |(): &mut (), round: Box<u64>| assert_eq!(served.fetch_add(1, Relaxed), *round)
        };
        let others = [0, 1].map(|ticket| {
            let line = line.clone();
            let serve = serve(&served);
            thread::spawn(move || line.join(Ticket(ticket), Box::new(ticket), serve))
        });
        if line.has_reached(Ticket(2), serve(&served)) {
            assert_eq!(served.load(Relaxed), 2);
        }
        for other in others {
            other.join().unwrap();
        }
        assert!(line.has_reached(Ticket(2), |(), _| panic!("a round was left in line")));
    });
}

#[test]
fn a_round_wakes_its_shard_and_its_retirement_wakes_its_core() {
    model(3, || {
        let engine = Engine::new(2, 1);
        let beds = [Bed::new(), Bed::new()];
        let mut shard = Shard::new(&engine, 1);
        let [origin, own] = beds.clone();
        let other = thread::spawn(move || {
            let (ticket, round) = loop {
                own.sleep_unless(|| shard.engine.order.is_ahead_of(shard.cursor));
                if let Some(ran) = shard.run() {
                    break ran;
                }
            };
            shard
                .engine
                .order
                .finish(ticket, round, |_, mut round| origin.mailbox.post(round.get().0));
        });
        engine.publish(0, 'a', &[1]);
        beds[1].mailbox.rouse();
        let retired = loop {
            beds[0].sleep_unless(|| false);
            if let Some(name) = beds[0].mailbox.take() {
                break name;
            }
        };
        assert_eq!(retired, 'a');
        other.join().unwrap();
    });
}

#[test]
fn a_sleeping_cores_shard_runs_each_part_once_and_in_order_whoever_has_it() {
    /// What the shard has run.
    type Data = Owned<String>;
    struct Core {
        engine: Arc<Engine>,
        parked: ParkedShard<Data>,
        mailbox: Mailbox<Option<Box<Data>>>,
    }
    impl Core {
        fn run(&self, data: &mut Data, cursor: &mut Ticket, wanted: Option<usize>) -> bool {
            let is_wanted = |slot: RoundSlot| wanted.is_none_or(|wanted| wanted == slot.0);
            let Next::Part { mut part, .. } = self.engine.order.next_if(0, cursor, is_wanted)
            else {
                return false;
            };
            data.get().push(part.get().0);
            true
        }

        /// As `Worker::publish` does.
        fn visit(&self, slot: usize) {
            self.engine.publish(slot, char::from(b'a' + slot as u8), &[0]);
            let borrowed = self.parked.is_free().then(|| self.parked.borrow()).flatten();
            let ran = borrowed.is_some_and(|mut data| {
                let mut cursor = self.parked.cursor();
                let ran = self.run(&mut data, &mut cursor, Some(slot));
                self.parked.set_cursor(cursor);
                // Only so that the test ends.
                let is_done = data.get().len() == 2;
                _ = self.parked.put_back(data).map_err(|data| self.mailbox.post(Some(data)));
                is_done.then(|| self.mailbox.post(None));
                ran
            });
            if !ran {
                self.mailbox.rouse();
            }
        }
    }
    model(2, || {
        let alarm = Arc::new(Notify::new());
        let bell = alarm.clone();
        let mailbox = Mailbox::new(Box::new(move || bell.notify()));
        let core =
            Arc::new(Core { engine: Engine::new(1, 2), parked: ParkedShard::default(), mailbox });
        let visitor = core.clone();
        let visitor = thread::spawn(move || (0..2).for_each(|slot| visitor.visit(slot)));
        let mut home = Some(Data::new(String::new()));
        let mut cursor = Ticket::default();
        while home.as_mut().is_none_or(|data| data.get().len() < 2) {
            let has_work = || home.is_some() && core.engine.order.is_ahead_of(cursor);
            if core.mailbox.lie_down() && !has_work() {
                let has_left = home.take().map(|data| core.parked.leave(data, cursor)).is_some();
                alarm.wait();
                home = has_left.then(|| core.parked.reclaim()).flatten();
            }
            core.mailbox.get_up();
            while let Some(mail) = core.mailbox.take() {
                home = home.or(mail);
            }
            if let Some(data) = &mut home {
                cursor = cursor.max(core.parked.cursor());
                if !core.run(data, &mut cursor, None) {
                    yield_now();
                }
            }
        }
        assert_eq!(home.unwrap().get(), "ab");
        visitor.join().unwrap();
    });
}

#[test]
fn a_core_takes_a_turn_after_each_nudge() {
    model(2, || {
        let bed = Bed::new();
        let news = Arc::new([(); 2].map(|()| sync::AtomicBool::new(false)));
        let nudgers = [0, 1].map(|index| {
            let bed = bed.clone();
            let news = news.clone();
            thread::spawn(move || {
                news[index].store(true, Relaxed);
                bed.mailbox.nudge();
            })
        });
        while !news.iter().all(|news| news.load(Relaxed)) {
            bed.sleep_unless(|| false);
        }
        for nudger in nudgers {
            nudger.join().unwrap();
        }
    });
}
