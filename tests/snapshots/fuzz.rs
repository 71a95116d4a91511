//! Damaged files and payloads are refused with a reason, or give sound data. None does harm.
//!
//! `HEADRACE_FUZZ_ROUNDS` sets the number of mutations.

use headrace::config::Settings;
use headrace::engine::snapshot::{LoadError, Progress, load};
use headrace::rdb::{Cause, Checksum};

use crate::support::{Server, Value, env_number, seed};
use crate::{encodings, saved_file};

/// Where a length, a tag or a terminator changes its meaning.
const EDGES: &[u8] =
    &[0, 1, 2, 0x3F, 0x40, 0x7F, 0x80, 0x81, 0xC0, 0xC3, 0xE0, 0xF0, 0xF4, 0xFE, 0xFF];

/// Small values in every encoding that a peer writes.
const SAMPLES: &[&str] = &[
    "CONFIG SET rdbcompression no",
    "CONFIG SET set-max-intset-entries 3 hash-max-listpack-entries 3 zset-max-listpack-entries 3",
    "CONFIG SET list-max-listpack-size 3 stream-node-max-entries 3",
    "SET string text PXAT 4102444800000",
    "RPUSH list a 1 -5000 b 70000 c 5000000000",
    "SADD ints 1 -70000",
    "SADD set a b 3 4",
    "HSET few a 1 b x",
    "HSET many a 1 b 2 c 3 d 4",
    "HSET expiring a 1 b 2",
    "ZADD ranks 1 a 2.5 b",
    "ZADD scores 1 a 2.5 b inf c -4 d",
    "XADD stream 1-5 a 1 b 2",
    "XADD stream 2-0 a x b y",
    "XADD stream 2-1 c 3",
    "XADD stream 300-0 a 1",
    "XADD stream 301-0 a 2",
    "XGROUP CREATE stream g 0",
    "XGROUP CREATE stream h $",
    "XREADGROUP GROUP g c COUNT 2 STREAMS stream >",
    "XREADGROUP GROUP g d COUNT 1 STREAMS stream >",
    "XDEL stream 2-0",
];

/// They read and change whatever a payload made. Those for another type just fail.
const USES: &[&str] = &[
    "DEBUG DIGEST-VALUE k",
    "XINFO STREAM k FULL",
    "XINFO CONSUMERS k g",
    "XREADGROUP GROUP g c STREAMS k k > 0",
    "XAUTOCLAIM k g e 0 0",
    "XGROUP DELCONSUMER k g e",
    "XADD k MAXLEN 2 * a 1",
    "XREVRANGE k + -",
    "HGETALL k",
    "ZPOPMIN k 2",
    "SPOP k 2",
    "RPOP k 2",
];

fn peers_with_samples() -> [Server; 2] {
    let peers = [Server::redis().start(), Server::valkey().start()];
    for peer in peers.iter() {
        assert!(!peer.client().pipeline(SAMPLES).iter().any(|it| it.is_error("")))
    }
    peers[1].run("HPEXPIREAT expiring 4102444800000 FIELDS 1 a");
    peers
}

fn sample_files() -> Vec<Vec<u8>> {
    let saved = peers_with_samples().map(|peer| {
        peer.ok("SAVE");
        saved_file(&peer)
    });
    saved.into_iter().chain([encodings::old_file(), encodings::field_expiry_file()]).collect()
}

fn rounds() -> u64 {
    env_number("HEADRACE_FUZZ_ROUNDS").unwrap_or(2000)
}

fn mutated(original: &[u8], rng: &mut fastrand::Rng) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..rng.usize(1..=2) {
        let at = rng.usize(..bytes.len());
        let end = bytes.len().min(at + rng.usize(1..10));
        match rng.u32(..12) {
            0..3 => bytes[at] ^= 1 << rng.u32(..8),
            3..5 => bytes[at] = EDGES[rng.usize(..EDGES.len())],
            5 | 6 => bytes[at] = bytes[at].wrapping_add_signed(rng.i8(-3..=3)),
            7 => bytes[at..end].fill(0xFF),
            8 => {
                _ = bytes.splice(
                    at..=at,
                    [0x81].into_iter().chain((u64::MAX >> rng.u32(..40)).to_be_bytes()),
                )
            }
            9 => _ = bytes.splice(at..at, bytes[at..end].to_vec()),
            10 => _ = bytes.drain(at + 1..end),
            _ => bytes[0] = rng.u8(..26),
        }
    }
    bytes
}

#[test]
fn a_file_cut_anywhere_says_where() {
    let settings = Settings::default();
    for file in sample_files() {
        for len in (0..file.len()).step_by(1 + file.len() / 400).chain([file.len() - 1]) {
            let Err(LoadError::Format(error)) =
                load(&file[..len], &settings, 1, &Progress::default())
            else {
                panic!("{len} of {} bytes were taken for a whole file", file.len());
            };
            assert_eq!((error.cause, error.offset), (Cause::Truncated, len as u64));
        }
    }
}

#[test]
fn a_mutated_file_loads_or_is_refused_at_an_offset_within_it() {
    // The checksum would catch nearly everything, and hide how the rest fares.
    let settings = Settings { rdbchecksum: false, ..Settings::default() };
    let files = sample_files();
    let mut rng = fastrand::Rng::with_seed(seed());
    let mut loaded = 0;
    let mut refused = 0;
    for round in 0..rounds() {
        let file = mutated(&files[rng.usize(..files.len())], &mut rng);
        match load(&file[..], &settings, if round % 20 == 0 { 3 } else { 1 }, &Progress::default())
        {
            Ok(_) => loaded += 1,
            Err(LoadError::Format(error)) if error.offset <= file.len() as u64 => refused += 1,
            Err(error) => panic!("round {round}: {error} for {}", file.escape_ascii()),
        }
    }
    assert!(loaded > 0 && refused > 0, "{loaded} loaded, {refused} refused");
}

#[test]
fn a_mutated_payload_is_refused_or_gives_a_value_that_works() {
    let mut payloads = Vec::new();
    for peer in peers_with_samples() {
        // Streams have the most structure to get wrong.
        let keys = peer.run("KEYS *").texts().into_iter().chain(vec!["stream".into(); 8]);
        payloads.extend(keys.map(|key| peer.run(format!("DUMP {key}")).bytes().to_vec()));
    }
    let server = Server::headrace(1).start();
    let mut client = server.client();
    let mut rng = fastrand::Rng::with_seed(seed());
    let mut restored = 0;
    for round in 0..rounds() {
        let original = &payloads[rng.usize(..payloads.len())];
        let (body, trailer) = original.split_at(original.len() - 10);
        let mut payload = [&mutated(body, &mut rng), &trailer[..2]].concat();
        payload.extend(Checksum::of(&payload).to_le_bytes());
        let case = format!("round {round}: {}", payload.escape_ascii());

        let reply = client
            .try_call([b"RESTORE".as_slice(), b"k", b"0", &payload, b"REPLACE"])
            .expect(&case);
        if reply != "OK" {
            assert!(reply.is_error("ERR Bad data format"), "{reply:?} in {case}");
            continue;
        }
        restored += 1;
        client.pipeline(USES);
        // What was taken in must not make a snapshot that cannot be loaded.
        if let Value::Bulk(dumped) = client.run("DUMP k") {
            assert_eq!(
                client.call([b"RESTORE".as_slice(), b"copy", b"0", &dumped, b"REPLACE"]),
                "OK",
                "{case}"
            );
        }
    }
    assert!(restored > 0);
}
