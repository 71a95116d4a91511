//! Log directories that are torn, damaged, in use or old.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use headrace::log::{Directory, recover};

use crate::support::{Builder, Server, env_number, seed, wait_until};
use crate::{LOG_DIR, assert_survives, contents, durable, log_files, rewrite, wait_for_rewrite};

type Files = BTreeMap<String, Vec<u8>>;

/// A record of `INCR count`, and the empty one that follows its sync.
const WRITE: usize = 24 + 25 + SEAL;
const SEAL: usize = 24;

/// A snapshot, and a log file with `INCR count` five times, each in a record of its own.
fn five_writes() -> Files {
    let mut server = durable(1).start();
    wait_for_rewrite(&server);
    for count in 1..=5 {
        assert_eq!(server.run("INCR count"), count);
    }
    wait_until("it has tidied up", || server.dir().join(LOG_DIR).join("founded").exists());
    server.kill();
    contents(&server.dir().join(LOG_DIR))
}

fn file<'a>(files: &'a mut Files, extension: &str) -> (&'a String, &'a mut Vec<u8>) {
    files.iter_mut().rfind(|(name, _)| name.ends_with(extension)).unwrap()
}

fn with_files(files: &Files) -> Builder {
    files.iter().fold(durable(2), |it, (name, bytes)| it.file(&format!("{LOG_DIR}/{name}"), bytes))
}

/// Returns what the server has logged.
#[track_caller]
fn refusal(builder: Builder, files: &Files) -> String {
    let mut server = builder.spawn();
    assert_eq!(server.wait_for_exit().code(), Some(1));
    assert!(contents(&server.dir().join(LOG_DIR)) == *files, "the files have changed");
    server.log()
}

#[test]
fn a_torn_tail_is_cut_with_a_warning() {
    let mut files = five_writes();
    let log = file(&mut files, "log").1;
    log.truncate(log.len() - SEAL - 3);
    let strict = with_files(&files).set("aof-load-truncated", "no");
    assert!(refusal(strict, &files).contains("its tail is torn"));

    let mut server = with_files(&files).start();
    assert!(server.log().contains("Cutting a torn tail"));
    assert_eq!(server.run("INCRBY count 10"), 14);
    assert_survives(&mut server);
}

#[test]
fn damage_refuses_the_start_and_is_named() {
    let whole = five_writes();
    let mut files = whole.clone();
    let (name, log) = file(&mut files, "log");
    // Even the last write was answered, and must not pass for a torn tail.
    let record = log.len() - WRITE;
    log[record + 30] ^= 1;
    let expected = format!("{name} is damaged at byte {record}");
    assert!(refusal(with_files(&files), &files).contains(&expected));

    files = whole.clone();
    file(&mut files, "log").1[15] = 2;
    assert!(refusal(with_files(&files), &files).contains("this version does not know"));

    files = whole.clone();
    let (name, snapshot) = file(&mut files, "rdb");
    *snapshot.last_mut().unwrap() ^= 1;
    let name = name.clone();
    assert!(refusal(with_files(&files), &files).contains(&name));

    files.remove(&name);
    assert!(refusal(with_files(&files), &files).contains("log files follow is missing"));

    files.insert(name.replace("0.rdb", "7.rdb"), whole[&name].clone());
    assert!(refusal(with_files(&files), &files).contains("its name contradicts"));
}

#[test]
fn a_log_that_goes_on_in_a_missing_database_refuses_the_start() {
    let mut server = durable(1).start();
    let mut client = server.client();
    client.pipeline(["SELECT 9", "SET gone 1", "DEL gone"]);
    rewrite(&server);
    client.ok("SET key value");
    server.set_on_restart("databases", 4);
    server.respawn();
    assert_eq!(server.wait_for_exit().code(), Some(1));
    assert!(server.log().contains("the log goes on in database 9"));
}

#[test]
fn what_a_crash_left_of_older_snapshots_is_removed_at_the_start() {
    let mut files = released_files();
    files.insert("000001-00000000000000000007.rdb".into(), "superseded".into());
    let server = with_files(&files).start();
    wait_until("one snapshot is left", || log_files(&server, "rdb").len() == 1);
}

#[test]
fn a_second_server_on_the_same_files_is_refused() {
    let mut first = durable(1).start();
    first.ok("SET key value");
    let mut second = durable(1).set("dir", first.dir().display()).spawn();
    assert_eq!(second.wait_for_exit().code(), Some(1));
    assert!(second.log().contains("another server is using it"));

    let third = Server::headrace(1).set("dir", first.dir().display()).start();
    assert!(third.run("CONFIG SET appendonly yes").error().contains("another server"));
    assert_survives(&mut first);
}

fn mutate(bytes: &mut Vec<u8>, rng: &mut fastrand::Rng) {
    let at = rng.usize(..=bytes.len());
    let range = at..rng.usize(at..=bytes.len().min(at + 80));
    match rng.u8(..6) {
        0 => {
            for byte in bytes.iter_mut().skip(at).take(1) {
                *byte ^= 1 << rng.u8(..8);
            }
        }
        1 => rng.fill(&mut bytes[range]),
        2 => bytes[range].fill(0),
        3 => drop(bytes.drain(range)),
        4 => bytes.extend_from_within(range),
        _ => bytes.truncate(at),
    }
}

fn released_files() -> Files {
    contents(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/log-v1"))
}

#[test]
fn a_mutated_log_is_refused_untouched_or_replays_a_prefix() {
    let whole = released_files();
    let mut rng = fastrand::Rng::with_seed(seed());
    let dir = tempfile::tempdir().unwrap();
    let directory = Directory::lock(dir.path()).unwrap();
    let replay = |files: &Files| {
        for (name, bytes) in files.iter() {
            fs::write(dir.path().join(name), bytes).unwrap();
        }
        let recovered =
            recover(&directory, directory.newest_base().unwrap().unwrap(), true).ok()?;
        Some(recovered.replay().flat_map(Result::unwrap).collect::<Vec<u8>>())
    };
    let stream = replay(&whole).unwrap();
    let mut refused = 0;
    let rounds = env_number("HEADRACE_ROUNDS").unwrap_or(500);
    for round in 0..rounds {
        let mut files = whole.clone();
        for _ in 0..rng.u8(1..4) {
            mutate(file(&mut files, "log").1, &mut rng);
        }
        let replayed = replay(&files);
        match &replayed {
            Some(replayed) => assert!(stream.starts_with(replayed), "round {round}"),
            None => assert!(contents(dir.path()) == files, "round {round}"),
        }
        refused += u64::from(replayed.is_none());
        // The server agrees with the library.
        match replayed {
            _ if round % 50 > 0 => {}
            Some(_) => with_files(&files).start().ok("SET still works"),
            None => assert!(refusal(with_files(&files), &files).contains("damaged at byte")),
        }
    }
    assert!((1..rounds).contains(&refused));
}

/// These files must open for ever. Never write them anew: add a directory for a new version.
#[test]
fn a_directory_of_format_1_opens_whole() {
    let mut server = with_files(&released_files()).set("aof-load-truncated", "no").start();
    assert_eq!(server.digest(), "36d22d062f6ffb2ee2b54d46e80243a8505e3b67");
    assert_eq!(server.run("FCALL answer 0"), 42);
    let info = server.info();
    assert_eq!(info.text("master_replid2"), "7c3f8d16385faf006221dd00aaa56af075ca414b");
    assert_eq!(info.int("repl_former_ids"), 2);
    assert_eq!((info.int("master_repl_offset"), info.int("repl_backlog_histlen")), (965, 965));

    server.ok("SET new write");
    assert_survives(&mut server);
    assert_eq!(log_files(&server, "log").len(), 1);
}
