use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use criterion::{BenchmarkId, Criterion, Throughput};
use headrace::log::{self, Limits, Log, Offset};

/// Follows the stream as a link does: it takes all that there is, and then sleeps.
fn follow(log: &Log, stop: &AtomicBool) {
    let mut at = log.end();
    while !stop.load(Relaxed) {
        let end = log.end();
        while let Some(bytes) = log.read(at, end) {
            at += std::hint::black_box(bytes).len() as u64;
        }
        at = end;
        std::thread::sleep(Duration::from_micros(200));
    }
}

pub fn bench(criterion: &mut Criterion) {
    let wire = super::sets(32);
    let mut group = criterion.benchmark_group("ring append of 32 SETs");
    group.throughput(Throughput::Bytes(wire.len() as u64));
    for readers in [0, 1, 2, 4, 8, 16] {
        group.bench_function(BenchmarkId::new("readers", readers), |bencher| {
            let mut writer =
                log::create(Offset(0), Limits { memory: 4 << 20, ..Limits::default() });
            // Until it has filled, the ring maps new memory.
            for _ in 0..2000 {
                writer.append(&wire);
            }
            let log = writer.log().clone();
            let stop = AtomicBool::new(false);
            std::thread::scope(|scope| {
                for _ in 0..readers {
                    _ = scope.spawn(|| follow(&log, &stop));
                }
                bencher.iter(|| writer.append(&wire));
                stop.store(true, Relaxed);
            });
        });
    }
}
