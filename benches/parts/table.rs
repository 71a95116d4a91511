use criterion::{Criterion, Throughput};
use headrace::store::{DbIndex, Entry, Key, KeyHash, Keyspace};

use super::{VALUE, key};

const KEYS: usize = 1_000_000;
const BATCH: usize = 32;
const DB: DbIndex = DbIndex(0);

pub fn insert(keyspace: &mut Keyspace, key: &[u8]) {
    keyspace.insert(DB, KeyHash::of(key), Entry::from_string(key, &VALUE, None));
}

pub fn bench(criterion: &mut Criterion) {
    let keys = Vec::from_iter((0..KEYS).flat_map(key));
    let mut keyspace = Keyspace::new(1);
    let mut keys = keys.as_chunks::<16>().0.to_vec();
    for key in keys.iter() {
        insert(&mut keyspace, key);
    }
    fastrand::Rng::with_seed(1).shuffle(&mut keys);
    let mut batches = keys.as_chunks::<BATCH>().0.iter().cycle();
    let mut next = || batches.next().expect("it cycles").each_ref().map(|key| Key::new(key));

    let mut group = criterion.benchmark_group("table of a million");
    group.throughput(Throughput::Elements(BATCH as u64));
    for (name, prefetches) in [("find", false), ("prefetch and find", true)] {
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                let batch = next();
                let table = keyspace.table(DB);
                if prefetches {
                    for key in batch.iter() {
                        table.prefetch_slot(key.hash);
                    }
                    for key in batch.iter() {
                        table.prefetch_entry(key.hash);
                    }
                }
                batch.map(|key| table.find(key))
            });
        });
    }
    group.bench_function("remove and insert", |bencher| {
        bencher.iter(|| {
            for key in next() {
                keyspace.remove(DB, keyspace.table(DB).find(key).expect("every key is there"));
                insert(&mut keyspace, key.bytes);
            }
        });
    });
}
