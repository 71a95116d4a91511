use std::fs;
use std::path::Path;
use std::sync::mpsc::channel;

use super::*;

const MB: u64 = 1 << 20;

/// The stream of these tests, in which each byte follows from its offset.
fn stream(from: Offset, len: usize) -> Vec<u8> {
    (from.0..from.0 + len as u64).map(|at| (at % 251) as u8).collect()
}

fn append(writer: &mut Writer, len: usize) {
    writer.append(&stream(writer.end(), len));
}

fn flush(log: &Log) {
    let (done, flushed) = channel();
    log.order(Order::Flush(done));
    assert!(flushed.recv().is_err());
}

fn assert_readable_from(log: &Log, mut from: Offset) {
    while from < log.end() {
        let piece =
            log.read(from, log.end()).unwrap_or_else(|| log.read_from_disk(from).unwrap().into());
        assert!(!piece.is_empty() && piece == stream(from, piece.len()), "at {from}");
        from += piece.len() as u64;
    }
}

#[test]
fn memory_is_bounded_except_for_what_a_replica_still_needs() {
    let mut writer = create(Offset(12_345), Limits { memory: MB, ..Limits::default() });
    let log = writer.log().clone();
    log.keep_from(Some(Offset(20_000)));
    (0..100).for_each(|_| append(&mut writer, 70_001));
    assert_eq!(log.end() - log.start(), MB);
    assert_readable_from(&log, Offset(20_000));

    let pinned = log.read(Offset(20_000), log.end()).unwrap();
    log.keep_from(None);
    (0..100).for_each(|_| append(&mut writer, 70_001));
    assert!(log.memory_bytes() < 2 * MB && log.read(Offset(20_000), log.end()).is_none());
    assert!(pinned == stream(Offset(20_000), pinned.len()));
    assert_readable_from(&log, log.start());
}

#[test]
fn the_disk_tier_continues_the_ring_within_its_own_limit() {
    let dir = tempfile::tempdir().unwrap();
    let mut writer = create(Offset(7), Limits { memory: MB, disk: 8 * MB, ..Limits::default() });
    let log = writer.log().clone();
    log.start_archive(dir.path().into(), None, |_, _| {}).unwrap();
    (0..200).for_each(|_| append(&mut writer, 100_003));
    // The second follows the round in which old files are dropped.
    (0..2).for_each(|_| flush(&log));
    writer.trim();
    assert!(log.memory_bytes() < 2 * MB && log.disk_bytes() <= 8 * MB);
    assert!(log.end() - log.start() > 7 * MB);
    assert_readable_from(&log, log.start());
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
}

#[test]
fn without_a_working_disk_the_backlog_is_the_ring() {
    let mut writer = create(Offset(0), Limits { memory: MB, disk: 8 * MB, ..Limits::default() });
    let log = writer.log().clone();
    log.start_archive("/proc/self".into(), None, |_, _| {}).unwrap();
    (0..50).for_each(|_| append(&mut writer, 100_003));
    (0..2).for_each(|_| flush(&log));
    writer.trim();
    assert_eq!((log.capacity(), log.end() - log.start()), (MB, MB));
    assert!(log.memory_bytes() < 2 * MB);
}

const BASE: Base = Base { generation: Generation(1), offset: Offset(100) };

/// Persists appends of these lengths. Returns the offset after each.
fn persist(path: &Path, lengths: &[usize]) -> (Arc<Directory>, Vec<Offset>) {
    let directory = Arc::new(Directory::lock(path).unwrap());
    let mut writer = create(BASE.offset, Limits { memory: MB, ..Limits::default() });
    let log = writer.log().clone();
    log.start_archive(path.into(), None, |_, _| {}).unwrap();
    log.order(Order::Persist(directory.clone(), BASE.generation));
    let mut ends = vec![BASE.offset];
    for &len in lengths {
        log.order(Order::History(writer.end().to_string().into()));
        append(&mut writer, len);
        ends.push(writer.end());
    }
    flush(&log);
    (directory, ends)
}

fn replayed(recovered: &Recovered) -> Vec<u8> {
    recovered.replay().flat_map(Result::unwrap).collect()
}

#[test]
fn persisted_files_replay_and_a_missing_one_is_noticed() {
    let dir = tempfile::tempdir().unwrap();
    let (directory, ends) = persist(dir.path(), &[17 << 20, 5, 17 << 20, 9]);
    assert!(Directory::lock(dir.path()).is_err());
    let recovered = recover(&directory, BASE, false).unwrap();
    assert!(replayed(&recovered) == stream(BASE.offset, (ends[4] - BASE.offset) as usize));
    assert_eq!(recovered.history, Some(ends[3].to_string().into()));

    fs::remove_file(directory.log_path(BASE.generation, ends[1])).unwrap();
    assert!(recover(&directory, BASE, true).unwrap_err().to_string().contains("is missing"));
}

#[test]
fn a_file_cut_at_any_byte_ends_at_a_boundary_and_any_changed_byte_is_noticed() {
    let dir = tempfile::tempdir().unwrap();
    let (directory, ends) = persist(dir.path(), &[10, 20, 5]);
    let path = directory.log_path(BASE.generation, BASE.offset);
    let whole = fs::read(&path).unwrap();
    let last_record = whole.len() - file::HEADER - 5;
    for at in 0..whole.len() {
        fs::write(&path, &whole[..at]).unwrap();
        let recovered = recover(&directory, BASE, true).unwrap();
        assert!(ends[..3].contains(&recovered.end), "cut at {at}");
        assert_eq!(
            replayed(&recovered),
            stream(BASE.offset, (recovered.end - BASE.offset) as usize)
        );

        let mut damaged = whole.clone();
        damaged[at] ^= 0x10;
        fs::write(&path, &damaged).unwrap();
        match recover(&directory, BASE, true) {
            Ok(recovered) => {
                assert!(at >= last_record && recovered.end == ends[2], "changed at {at}")
            }
            Err(RecoveryError::Damaged { position, .. }) => {
                assert!(
                    position <= at as u64
                        && at < last_record
                        && fs::read(&path).unwrap() == damaged
                );
            }
            Err(error) => panic!("{error}"),
        }
    }
}

#[test]
fn a_lagging_reader_keeps_its_bytes_when_persisting_begins_without_a_disk_tier() {
    let dir = tempfile::tempdir().unwrap();
    let mut writer = create(Offset(0), Limits { memory: MB, ..Limits::default() });
    let log = writer.log().clone();
    log.start_archive(dir.path().into(), None, |_, event| {
        assert!(!matches!(event, DiskEvent::Failed(_)), "{event:?}");
    })
    .unwrap();
    log.keep_from(Some(Offset(10)));
    (0..40).for_each(|_| append(&mut writer, 100_003));
    log.order(Order::Persist(Directory::lock(dir.path()).unwrap().into(), Generation(1)));
    (0..40).for_each(|_| append(&mut writer, 100_003));
    flush(&log);
    writer.trim();
    assert_readable_from(&log, Offset(10));

    log.keep_from(None);
    writer.trim();
    assert!(log.memory_bytes() < 2 * MB);
}

#[test]
fn what_a_power_cut_leaves_of_new_and_removed_files_is_no_damage() {
    let dir = tempfile::tempdir().unwrap();
    let (directory, ends) = persist(dir.path(), &[10, 20]);
    let stale = directory.log_path(BASE.generation, Offset(3));
    let fresh = directory.log_path(BASE.generation, ends[2]);
    for contents in [&[][..], &file::MAGIC[..5], &[0; 16]] {
        fs::write(&stale, file::MAGIC).unwrap();
        fs::write(&fresh, contents).unwrap();
        assert_eq!(recover(&directory, BASE, false).unwrap().end, ends[2]);
        assert!(!stale.exists() && fs::read(&fresh).unwrap() == file::MAGIC);
    }
}
