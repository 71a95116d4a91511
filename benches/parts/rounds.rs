//! One thread plays all the cores here, so these are the costs of the work without those of moving
//! it between caches. `serial/cache line` measures that.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use criterion::{BenchmarkId, Criterion, Throughput};
use headrace::command::{Caller, Effects, Environment, Table};
use headrace::engine::order::{Next, Order, SeatId, Ticket};
use headrace::engine::{Call, Engine, Mail, Sequencer, Survey, Wake, Worker};
use headrace::log::{self, Offset};
use headrace::net::{Ring, Waker};
use headrace::resp::{Limits, Parser, Reply, Request};
use headrace::store::{DbIndex, Key, ShardId};

/// What a core gathers from 50 clients that pipeline 32 each.
const ROUND: usize = 1600;

fn sequencer() -> Sequencer {
    Sequencer::new(log::create(Offset(0), log::Limits { memory: 64 << 20, ..Default::default() }))
}

/// A whole round of `SET`s: routing, running, merging, logging and answering.
pub fn bench(criterion: &mut Criterion) {
    let table: &'static Table = Box::leak(Box::new(Table::new([])));
    let (wire, mut spans, mut reply) = (super::sets(ROUND), Vec::new(), Reply::default());
    Parser::default().parse(&wire, &Limits::TRUSTED, &mut spans).expect("it is a request");
    let command = table.named(b"set").expect("SET exists");
    let call =
        Call { command, caller: Caller::default(), db: DbIndex(0), protocol: reply.protocol };

    let mut group = criterion.benchmark_group("round");
    group.throughput(Throughput::Elements(ROUND as u64));
    for shards in [2, 4, 8, 16, 64] {
        let wakers = (0..shards).map(|_| Box::new(|| ()) as Wake).collect();
        let engine = Arc::new(Engine::<_, ()>::new(
            wakers,
            sequencer(),
            Arc::new(Environment::new(Arc::default())),
        ));
        let mut workers: Vec<_> =
            ShardId::all(shards).map(|id| Worker::new(engine.clone(), id)).collect();
        group.bench_function(BenchmarkId::new("shards", shards), |bencher| {
            bencher.iter(|| {
                let (mut round, epoch) =
                    (workers[0].open().expect("a seat is free"), workers[0].rules().0);
                for wire in wire.chunks(wire.len() / ROUND) {
                    let request = Request { wire, spans: &spans };
                    let key = Key::new(request.arg(1).expect("SET has a key"));
                    round.push(key.shard(shards), call, request, Some(key.hash));
                }
                workers[0].publish(round, epoch);
                workers.iter_mut().for_each(|worker| _ = worker.run_fragments());
                let Some(Mail::Retired(mut round)) = workers[0].next_mail() else {
                    panic!("the round has not ended")
                };
                reply.clear();
                round.answer(round.end_of_steps(), &mut reply);
                workers[0].recycle(round);
            });
        });
    }
}

fn timed<T>(spent: &mut Duration, work: impl FnOnce() -> T) -> T {
    let started = Instant::now();
    let outcome = work();
    *spent += started.elapsed();
    outcome
}

/// What only one core at a time can do.
pub fn serial(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("serial");
    let (order, mut cursor) = (Order::<(), (), ()>::new(1, 4, ()), Ticket::default());
    group.bench_function("ticket, publishing and sequencing", |bencher| {
        bencher.iter(|| {
            order.publish(
                SeatId(0),
                [(0, Box::new(()))].into_iter(),
                Box::new(()),
                headrace::engine::unix_millis,
            );
            let Next::Part { part, seat, .. } = order.next(0, &mut cursor) else {
                panic!("it was published")
            };
            let (ticket, round) = order.hand_back(seat, 0, part).expect("it was the only part");
            order.collect(seat, 0);
            order.finish(ticket, round, |(), _| ());
        });
    });

    let (mut sequencer, mut effects) = (sequencer(), Effects::default());
    effects.log_wire(DbIndex(0), &super::sets(ROUND));
    let survey = Survey::of(&effects);
    // Until it has filled, the ring maps new memory.
    (0..1000).for_each(|_| sequencer.append(&effects));
    group.bench_function("reserving and publishing a round", |bencher| {
        bencher.iter_custom(|rounds| {
            let mut spent = Duration::ZERO;
            for _ in 0..rounds {
                let reserve = || sequencer.reserve(&effects, survey, (&[], DbIndex(0)));
                let mut reservation = timed(&mut spent, reserve).expect("there are effects");
                reservation.fill(effects.stream());
                timed(&mut spent, || reservation.publish());
            }
            spent
        });
    });
    // Only a full hold does this, and so the only core of a server with one shard.
    group
        .bench_function("append of a round", |bencher| bencher.iter(|| sequencer.append(&effects)));

    let (waker, stop) = (Waker::new().expect("an eventfd is free"), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut ring = Ring::new().expect("io_uring is allowed");
            ring.watch(&waker);
            while !stop.load(Acquire) {
                ring.turn(Some(Duration::from_secs(1)));
            }
        });
        group.bench_function("waking a core", |bencher| {
            bencher.iter_custom(|wakes| {
                let mut spent = Duration::ZERO;
                for _ in 0..wakes {
                    // Long enough for it to fall asleep again.
                    let woken = Instant::now();
                    while woken.elapsed() < Duration::from_micros(200) {}
                    timed(&mut spent, || waker.wake());
                }
                spent
            });
        });
        stop.store(true, Release);
        waker.wake();
    });

    const STOP: u64 = 1 << 62;
    let ball = AtomicU64::new(0);
    std::thread::scope(|scope| {
        let echo = || {
            while let Some(seen) = Some(ball.load(Acquire)).filter(|seen| *seen != STOP) {
                if seen % 2 == 1 {
                    ball.store(seen + 1, Release);
                }
            }
        };
        let mut echo = Some(echo);
        group.bench_function("cache line there and back", |bencher| {
            echo.take().map(|echo| scope.spawn(echo));
            bencher.iter(|| {
                let sent = ball.fetch_add(1, Release) + 1;
                while ball.load(Acquire) == sent {}
            });
        });
        ball.store(STOP, Release);
    });
}
