//! One thread plays all the cores here, so these are the costs of the work without those of moving
//! it between caches.

use std::sync::Arc;

use criterion::{BenchmarkId, Criterion, Throughput};
use headrace::command::{Caller, Environment, Table};
use headrace::engine::{Call, Engine, Mail, Sequencer, Wake, Worker};
use headrace::log::{self, Offset};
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
    let wire = super::sets(ROUND);
    let mut spans = Vec::new();
    let mut reply = Reply::default();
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
                let mut round = workers[0].open().expect("a slot is free");
                let epoch = workers[0].rules().0;
                for wire in wire.chunks(wire.len() / ROUND) {
                    let request = Request { wire, spans: &spans };
                    let key = Key::new(request.arg(1).expect("SET has a key"));
                    round.push(key.shard(shards), call, request, Some(key.hash));
                }
                workers[0].publish(round, epoch);
                for worker in workers.iter_mut() {
                    _ = worker.run_fragments();
                }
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
