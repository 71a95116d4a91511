use std::io;
use std::sync::{Arc, mpsc};

use criterion::{Criterion, Throughput};
use headrace::command::Shards;
use headrace::config::Settings;
use headrace::engine::snapshot::{Plan, Progress, Sink, load, save_at_once};
use headrace::store::ShardId;

const KEYS: usize = 200_000;

struct Gathered(Vec<u8>, mpsc::Sender<Vec<u8>>);

impl Sink for Gathered {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.extend(bytes);
        Ok(())
    }

    fn finish(&mut self) -> io::Result<()> {
        self.1.send(std::mem::take(&mut self.0)).map_err(io::Error::other)
    }
}

pub fn bench(criterion: &mut Criterion) {
    let settings = Arc::new(Settings::default());
    let mut shards = Shards::fresh(1, settings.databases);
    for number in 0..KEYS {
        super::table::insert(&mut shards.get_mut(ShardId(0)).keyspace, &super::key(number))
    }
    let write = || {
        let (sender, written) = mpsc::channel();
        let plan = Plan {
            sink: Box::new(Gathered(Vec::new(), sender)),
            dialect: None,
            aux: Vec::new(),
            functions: Vec::new(),
        };
        save_at_once(&shards, &settings, 0, plan).expect("memory takes it");
        written.recv().expect("it was finished")
    };
    let file = write();
    let mut group = criterion.benchmark_group("rdb");
    group
        .throughput(Throughput::Elements(KEYS as u64))
        .bench_function("write", |bencher| bencher.iter(write));
    group.bench_function("read", |bencher| {
        bencher.iter(|| {
            assert_eq!(
                load(&file[..], &settings, 1, &Progress::default()).expect("it is sound").keys,
                KEYS as u64
            )
        });
    });
}
