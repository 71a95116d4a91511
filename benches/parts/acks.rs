use criterion::{BenchmarkId, Criterion, Throughput};
use headrace::log::Offset;
use headrace::replication::{Ack, Need, Tally, Waiters};

/// So many clients begin to wait, and one acknowledgement releases them all.
pub fn bench(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("ack release");
    for count in [1, 10, 100, 1000, 10_000] {
        let mut waiters = Waiters::default();
        let mut tally = Tally::default();
        let mut released = Vec::new();
        group.throughput(Throughput::Elements(count)).bench_function(
            BenchmarkId::new("waiters", count),
            |bencher| {
                bencher.iter(|| {
                    for client in 0..count {
                        waiters.add(Need::replicas(1), Offset(client), client);
                    }
                    tally.recount([Ack { applied: Offset(count), ..Ack::default() }].into_iter());
                    released.clear();
                    waiters.release(&tally, &mut released);
                    assert_eq!(released.len() as u64, count);
                });
            },
        );
    }
}
