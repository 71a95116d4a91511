use std::io;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use super::*;
use crate::command::Shards;
use crate::command::digest::Digest;
use crate::command::testing::Bench;
use crate::config::Settings;
use crate::rdb::payload::{self, Payload};
use crate::rdb::{Cause, Checksum, Dialect};
use crate::store::{DbIndex, Hash, List, Set, SortedSet, Value};

/// Without a buffer, it makes a sink that blocks until the test takes each piece.
impl Sink for mpsc::SyncSender<Vec<u8>> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.send(bytes.to_vec()).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn finish(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn plan(buffer: usize) -> (Plan, mpsc::Receiver<Vec<u8>>) {
    let (sink, output) = mpsc::sync_channel(buffer);
    let aux = vec![("repl-offset", "42".into())];
    let functions = vec![b"#!lua name=lib".to_vec()];
    (Plan { sink: Box::new(sink), dialect: Some(Dialect::Redis), aux, functions }, output)
}

fn start(bench: &mut Bench, plan: Plan) -> (Saving, mpsc::Receiver<io::Result<Saved>>) {
    let (done, result) = mpsc::channel();
    let saving = cut(
        &mut bench.shards,
        &bench.env.settings,
        bench.now,
        plan,
        || (),
        move |it| _ = done.send(it),
    );
    (saving.unwrap(), result)
}

/// One step on each shard.
fn step(shards: &mut Shards) -> Vec<Pace> {
    shards.iter_mut().map(|shard| walk(&mut shard.keyspace, Instant::now())).collect()
}

fn file_of(bench: &Bench) -> Vec<u8> {
    let (plan, output) = plan(1000);
    save_at_once(&bench.shards, &bench.env.settings, bench.now, plan).unwrap();
    output.iter().flatten().collect()
}

fn load_bytes(file: &[u8], shards: usize) -> Result<Loaded, LoadError> {
    load(file, &Settings::default(), shards, &Progress::default())
}

fn digest_of(mut loaded: Loaded, shards: usize) -> Digest {
    let mut shards = Shards::fresh(shards, 16);
    loaded.move_into(&mut shards);
    Digest::of_dataset(&shards, 16)
}

fn random_value(rng: &mut fastrand::Rng, elements: usize, settings: &Settings) -> Value {
    let kind = rng.u8(..5);
    let mut items = (0..elements).map(|_| match rng.u8(..3) {
        0 => rng.i32(..).to_string().into_bytes(),
        _ => [vec![b'x'; rng.usize(..40)], rng.u32(..).to_be_bytes().into()].concat(),
    });
    let (mut list, mut set, mut sorted, mut hash) = <(List, Set, SortedSet, Hash)>::default();
    match kind {
        0 => return items.flatten().collect::<Vec<_>>().into(),
        1 => {
            for item in items {
                list.push_back(&item, settings);
            }
        }
        2 => {
            for item in items {
                _ = set.insert(&item, settings);
            }
        }
        3 => {
            for item in items {
                _ = sorted.insert(&item, item[0].into(), settings);
            }
        }
        _ => {
            for item in items.by_ref() {
                hash.insert(&item, &item, settings);
                hash.set_expiry(&item, (item[0] % 4 == 0).then_some(1 << 42));
            }
        }
    }
    [list.into(), set.into(), sorted.into(), Value::from(hash)]
        .into_iter()
        .nth(usize::from(kind) - 1)
        .unwrap()
}

fn write_randomly(bench: &mut Bench, rng: &mut fastrand::Rng) {
    let mut cx = bench.context();
    let key = rng.u16(..1500).to_string();
    cx.db = DbIndex(rng.u32(..2));
    match rng.u32(..2000) {
        0 => {
            for shard in cx.shards.iter_mut() {
                shard.keyspace.flush(cx.db);
            }
        }
        1..5 => {
            for shard in cx.shards.iter_mut() {
                shard.keyspace.swap(DbIndex(0), DbIndex(1));
            }
        }
        5..9 => cx.store(key.as_bytes(), random_value(rng, 3000, cx.settings), None),
        9..300 => _ = cx.delete(key.as_bytes()),
        300..900 => {
            let settings = cx.settings;
            _ = cx
                .write_or_create::<List>(key.as_bytes())
                .map(|list| list.push_back(b"more", settings));
        }
        n => cx.store(
            key.as_bytes(),
            random_value(rng, 3, cx.settings),
            (n % 3 == 0).then_some(i64::MAX),
        ),
    }
}

fn populate(bench: &mut Bench, keys: usize, value_len: usize) {
    let mut rng = fastrand::Rng::with_seed(0);
    for key in 0..keys {
        let mut value = vec![0; value_len];
        rng.fill(&mut value);
        bench.context().store(key.to_string().as_bytes(), value, None);
    }
}

#[test]
fn a_snapshot_taken_under_writes_is_the_data_at_its_cut() {
    let mut bench = Bench::default();
    for seed in 0..4 {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let shards = 1 + seed as usize;
        for _ in 0..1500 {
            write_randomly(&mut bench, rng);
        }
        let expected = Digest::of_dataset(&bench.shards, 16);
        let (plan, output) = plan(1000);
        let (_, result) = start(&mut bench, plan);
        while step(&mut bench.shards) != [Pace::Done; 3] {
            for _ in 0..40 {
                write_randomly(&mut bench, rng);
            }
        }
        let (file, saved): (Vec<u8>, _) =
            (output.iter().flatten().collect(), result.recv().unwrap().unwrap());
        let loaded = load_bytes(&[&file, &b"what follows"[..]].concat(), shards).unwrap();
        assert_eq!((loaded.bytes, loaded.keys), (saved.bytes, saved.keys), "seed {seed}");
        assert_eq!((loaded.aux("repl-offset"), loaded.functions.len()), (Some("42"), 1));
        assert_eq!(digest_of(loaded, shards), expected, "seed {seed}");
    }
}

#[test]
fn a_stalled_sink_pauses_the_walk_and_a_failed_one_lets_it_end() {
    let mut bench = Bench::default();
    populate(&mut bench, 3000, 4000);
    let (stalled, output) = plan(0);
    let (saving, result) = start(&mut bench, stalled);
    while step(&mut bench.shards).contains(&Pace::More) {}
    assert_eq!(step(&mut bench.shards), [Pace::Blocked; 3]);
    assert!(saving.backlog() < 5 << 20);
    assert!(matches!(
        cut(&mut bench.shards, &bench.env.settings, 0, plan(0).0, || (), drop),
        Err(Refusal::Busy)
    ));

    drop(output);
    while step(&mut bench.shards) != [Pace::Done; 3] {
        std::thread::sleep(Duration::from_millis(1));
    }
    assert_eq!(result.recv().unwrap().unwrap_err().kind(), io::ErrorKind::BrokenPipe);
}

#[test]
fn a_cancelled_snapshot_leaves_the_old_file_and_no_other() {
    let mut bench = Bench::default();
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("dump.rdb");
    std::fs::write(&path, "old").unwrap();
    populate(&mut bench, 2000, 10);
    for cancel in [true, false] {
        let (saving, result) =
            start(&mut bench, Plan { sink: Box::new(FileSink::new(&path)), ..plan(0).0 });
        step(&mut bench.shards);
        if cancel {
            saving.cancel();
        }
        while step(&mut bench.shards) != [Pace::Done; 3] {}
        assert_eq!(result.recv().unwrap().is_err(), cancel);
        assert_eq!(folder.path().read_dir().unwrap().count(), 1);
        assert_eq!(std::fs::read(&path).unwrap() == b"old", cancel);
    }
    assert_eq!(load_bytes(&std::fs::read(&path).unwrap(), 1).unwrap().keys, 2000);
}

#[test]
fn field_expiry_is_refused_to_a_reader_without_it() {
    let mut bench = Bench::default();
    let mut hash = Hash::default();
    hash.insert(b"field", b"value", &bench.env.settings);
    hash.set_expiry(b"field", Some(i64::MAX / 2));
    bench.context().store(b"key", hash, None);
    let refused =
        save_at_once(&bench.shards, &bench.env.settings, 0, Plan { dialect: None, ..plan(9).0 });
    assert!(matches!(refused, Err(Refusal::FieldExpiry)));
}

#[test]
fn a_feed_takes_any_pieces_and_wakes_its_feeder() {
    let mut bench = Bench::default();
    populate(&mut bench, 30, 400_000);
    let file = file_of(&bench);
    let mut rng = fastrand::Rng::with_seed(7);
    let (wake, woken) = mpsc::channel();
    let (done, result) = mpsc::channel();
    let mut feed = Feed::start(
        move || _ = wake.send(()),
        |source, progress| load(source, &Settings::default(), 2, progress),
        move |it| _ = done.send(it),
    )
    .unwrap();
    let mut rest = &file[..];
    while let Some(piece) =
        rest.split_off(..rng.usize(1..300_000).min(rest.len())).filter(|it| !it.is_empty())
    {
        feed.push(piece);
        if feed.is_full() {
            woken.recv().unwrap();
        }
    }
    feed.finish();
    assert_eq!(
        digest_of(result.recv().unwrap().unwrap(), 2),
        Digest::of_dataset(&bench.shards, 16)
    );
    assert_eq!(feed.progress().bytes(), file.len() as u64);
}

fn failure(file: &[u8]) -> (Cause, u64) {
    match load_bytes(file, 1) {
        Err(LoadError::Format(error)) => (error.cause, error.offset),
        other => panic!("{other:?}"),
    }
}

#[test]
fn errors_name_their_cause_and_offset() {
    let body = |body: &[u8]| failure(&[b"REDIS0010", body, b"\xFF\0\0\0\0\0\0\0\0"].concat());
    assert_eq!(failure(b"REDIX0010"), (Cause::Signature, 0));
    assert_eq!(failure(b"VALKEY081"), (Cause::Version(81), 0));
    assert_eq!(body(b"\x40\x01k"), (Cause::UnknownType(64), 9));
    assert_eq!(body(b"\xFE\x10"), (Cause::Database(16), 11));
    assert_eq!(body(b"\0\x01k\x01a\0\x01k\x01b"), (Cause::Corrupt("duplicate key"), 15));
    assert_eq!(body(b"\x02\x01k\x02\x01a\x01a"), (Cause::Corrupt("duplicate member of a set"), 17));
    assert_eq!(
        body(b"\x03\x01k\x01\x01a\xFD"),
        (Cause::Corrupt("a score that is not a number"), 16)
    );
    assert_eq!(body(b"\0\x01k\x80\x70\xFF\xFF\xFF"), (Cause::Truncated, 26));
    assert_eq!(
        body(b"\0\x01k\xC3\x02\x80\x70\xFF\xFF\xFF\0a"),
        (Cause::Corrupt("invalid compressed string"), 12)
    );
}

#[test]
fn odd_but_sound_files_load() {
    // A false size, an expiry in seconds, eviction hints, a slot's size, an empty set, no checksum.
    let file = b"REDIS0012\xFB\x81\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\0\xF4\x01\x02\x03\xFD\x02\0\0\0\xF8\x05\xF9\x07\0\x01k\x01v\x02\x01e\0\xFF\0\0\0\0\0\0\0\0";
    let mut bench = Bench::default();
    load_bytes(file, 3).unwrap().move_into(&mut bench.shards);
    let entries = bench.shards.iter().flat_map(|shard| shard.keyspace.table(DbIndex(0)).iter());
    assert_eq!(
        entries.map(|it| (it.key(), it.expiry())).collect::<Vec<_>>(),
        [(&b"k"[..], Some(2000))]
    );
}

/// A value of each layout, as a type byte and what follows it. They are small, so that a mutation
/// is likely to hit structure.
fn specimens(rng: &mut fastrand::Rng, settings: &Settings) -> Vec<Vec<u8>> {
    let string = |bytes: &[u8]| [&[bytes.len() as u8], bytes].concat();
    let mut listpack = crate::rdb::listpack::Builder::default();
    for item in ["a", "1", "70000", "4", "b", "5000000000"].iter() {
        listpack.push(item.as_bytes());
    }
    let listpack = string(&listpack.finish());
    let ziplist = string(b"\x15\0\0\0\x12\0\0\0\x04\0\0\x01a\x03\xF2\x02\xFE\x80\x03\xF5\xFF");
    let mut specimens = vec![
        [&[9], &string(b"\x01\x01f\x01\x01vx\xFF")[..]].concat(),
        [&[11], &string(b"\x02\0\0\0\x02\0\0\0\x01\0\x02\0")[..]].concat(),
        [&[14, 1], &ziplist[..]].concat(),
        [&[18, 2, 2], &listpack[..], b"\x01\x01p"].concat(),
        [&[25; 9], &listpack[..]].concat(),
        b"\x03\x02\x01a\x031.5\x01b\xFE".to_vec(),
    ];
    specimens.extend([10, 12, 13].map(|kind| [&[kind], &ziplist[..]].concat()));
    specimens.extend([16, 20, 23].map(|kind| [&[kind], &listpack[..]].concat()));
    specimens.extend((0..30).map(|_| {
        let payload = payload::of_value(random_value(rng, 4, settings).view(), settings);
        payload[..payload.len() - 10].to_vec()
    }));
    specimens
}

fn mutate(bytes: &mut Vec<u8>, rng: &mut fastrand::Rng) {
    for _ in 0..rng.usize(1..4) {
        let at = rng.usize(..bytes.len());
        match rng.u8(..5) {
            0 => bytes[at] ^= 1 << rng.u8(..8),
            1 => bytes[at] = rng.u8(..),
            2 => {
                bytes[at] =
                    rng.choice([0, 0x3F, 0x40, 0x7F, 0x80, 0x81, 0xC3, 0xF0, 0xFE, 0xFF]).unwrap()
            }
            3 if bytes.len() > 1 => _ = bytes.remove(at),
            _ => {
                _ = bytes.splice(
                    at..at,
                    [0x81, rng.choice([0, 0x7F, 0xFF]).unwrap(), 255, 255, 255, 255, 255, 255, 255],
                )
            }
        }
    }
}

/// `HEADRACE_FUZZ_ROUNDS` makes it run longer.
#[test]
fn mutated_payloads_and_files_are_refused_or_sound() {
    let rounds = std::env::var("HEADRACE_FUZZ_ROUNDS").map_or(10_000, |it| it.parse().unwrap());
    let settings = Settings::default();
    let specimens = specimens(&mut fastrand::Rng::with_seed(0), &settings);
    let restore = |body: &[u8], version: u8| {
        let covered = [body, &[version, 0]].concat();
        Payload::open(&[&covered[..], &Checksum::of(&covered).to_le_bytes()].concat())?
            .value(&settings)
    };
    let as_file = |body: &[u8], magic: &[u8]| {
        [magic, &body[..1], b"\x01k", &body[1..], b"\xFF\0\0\0\0\0\0\0\0"].concat()
    };
    for body in &specimens {
        let (version, magic) = if body[0] == 22 { (80, b"VALKEY080") } else { (12, b"REDIS0012") };
        assert!(restore(body, version).is_ok(), "{}", body.escape_ascii());
        let file = as_file(body, magic);
        assert_eq!(load_bytes(&file, 1).unwrap().keys, 1);
        for len in 0..file.len() {
            assert_eq!(failure(&file[..len]), (Cause::Truncated, len as u64));
        }
    }
    for seed in 0..rounds {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let mut body = rng.choice(&specimens).unwrap().clone();
        let (version, magic) = rng.choice([(12, b"REDIS0012"), (80, b"VALKEY080")]).unwrap();
        mutate(&mut body, rng);
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            _ = load_bytes(&as_file(&body, magic), 1);
            if let Ok(value) = restore(&body, version) {
                let again = Payload::open(&payload::of_value(value.view(), &settings))
                    .unwrap()
                    .value(&settings);
                assert_eq!(again.unwrap().view().elements(), value.view().elements());
            }
        }));
        assert!(outcome.is_ok(), "seed {seed}: {}", body.escape_ascii());
    }
}
