use std::fs;
use std::path::Path;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use super::file::{Kind, LogFile};
use super::*;
use crate::config::AppendFsync;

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
    for _ in 0..100 {
        append(&mut writer, 70_001);
    }
    assert_eq!(log.end() - log.start(), MB);
    assert_readable_from(&log, Offset(20_000));

    let pinned = log.read(Offset(20_000), log.end()).unwrap();
    log.keep_from(None);
    for _ in 0..100 {
        append(&mut writer, 70_001);
    }
    assert!(log.memory_bytes() < 2 * MB && log.read(Offset(20_000), log.end()).is_none());
    assert!(pinned == stream(Offset(20_000), pinned.len()));
    assert_readable_from(&log, log.start());
}

#[test]
fn reservations_are_filled_in_any_order_and_outlast_the_memory_limit() {
    let mut writer = create(Offset(9), Limits { memory: SEGMENT, ..Limits::default() });
    let log = writer.log().clone();
    let lens = [1, SEGMENT as usize - 10, 3 * SEGMENT as usize + 5, 700_000, 2];
    let mut reserved = lens.map(|len| (stream(writer.end(), len), writer.reserve(len)));
    for (bytes, reservation) in reserved.iter_mut().rev() {
        for chunk in bytes.chunks(100_000) {
            reservation.fill(chunk);
        }
    }
    let mut end = Offset(9);
    for (bytes, reservation) in reserved {
        assert_eq!(log.end(), end);
        reservation.publish();
        end += bytes.len() as u64;
        assert_readable_from(&log, Offset(9));
    }
    assert_eq!((log.end(), writer.end()), (end, end));
}

#[test]
fn reservations_that_are_published_together_do_not_outrun_the_disk() {
    let dir = tempfile::tempdir().unwrap();
    let mut writer = create(Offset(0), Limits { memory: MB, disk: 1000 * MB, ..Limits::default() });
    let log = writer.log().clone();
    log.start_archive(dir.path().into(), None, |_, _| {}).unwrap();
    append(&mut writer, 4 * MB as usize);
    flush(&log);
    let len = BACKLOG_SLACK as usize / 3;
    let reserved = [(); 6].map(|()| (writer.end(), writer.reserve(len)));
    assert_readable_from(&log, Offset(0));
    assert_eq!(log.oversize_after(log.end()), 6 * len as u64);
    for (start, mut reservation) in reserved {
        reservation.fill(&stream(start, len));
        reservation.publish();
    }
    writer.trim();
    flush(&log);
    assert_eq!(log.start(), Offset(0));
}

#[test]
#[should_panic = "published in order"]
fn nothing_is_published_past_a_reservation_that_is_not() {
    let mut writer = create(Offset(0), Limits::default());
    let _unfilled = writer.reserve(1);
    append(&mut writer, 1);
}

#[test]
fn the_disk_tier_continues_the_ring_within_its_own_limit() {
    let dir = tempfile::tempdir().unwrap();
    let mut writer = create(Offset(7), Limits { memory: MB, disk: 8 * MB, ..Limits::default() });
    let log = writer.log().clone();
    log.start_archive(dir.path().into(), None, |_, _| {}).unwrap();
    for _ in 0..200 {
        append(&mut writer, 100_003);
    }
    // The second follows the round in which old files are dropped.
    for _ in 0..2 {
        flush(&log);
    }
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
    for _ in 0..50 {
        append(&mut writer, 100_003);
    }
    for _ in 0..2 {
        flush(&log);
    }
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
fn provisional_files_count_as_far_as_those_before_them_are_whole() {
    let dir = tempfile::tempdir().unwrap();
    let directory = Directory::lock(dir.path()).unwrap();
    // Three files of two records each, of which the second loses so many bytes, or its name.
    let recovered_len = |lost: Option<u64>, cut_torn_tail| {
        for (_, path) in directory.log_files().unwrap() {
            fs::remove_file(path).unwrap();
        }
        for number in 0..3 {
            let start = BASE.offset + number * 2000;
            let path = match number {
                0 => directory.log_path(BASE.generation, start),
                _ => directory.provisional_path(BASE.generation, start),
            };
            let file = LogFile::new(fs::File::create(&path).unwrap().into(), None, start);
            file.begin().unwrap();
            for _ in 0..2 {
                file.append(Kind::Whole, &stream(file.end(), 1000)).unwrap();
            }
            match (number, lost) {
                (1, Some(lost)) => file.file.set_len(16 + 2048 - lost).unwrap(),
                (1, None) => fs::remove_file(path).unwrap(),
                _ => {}
            }
        }
        let before = directory.log_files().unwrap();
        let Ok(recovered) = recover(&directory, BASE, cut_torn_tail) else {
            assert_eq!(directory.log_files().unwrap(), before);
            return None;
        };
        let len = recovered.end - BASE.offset;
        assert!(replayed(&recovered) == stream(BASE.offset, len as usize));
        assert_eq!(directory.list("log").unwrap().len(), directory.log_files().unwrap().len());
        assert_eq!(recover(&directory, BASE, false).unwrap().end, recovered.end);
        Some(len)
    };
    assert_eq!(recovered_len(Some(0), false), Some(6000));
    for (lost, len) in [(Some(5), 3000), (Some(1024), 3000), (Some(2064), 2000), (None, 2000)] {
        assert_eq!(recovered_len(lost, true), Some(len), "{lost:?}");
        assert_eq!(recovered_len(lost, false), None, "{lost:?}");
    }
}

#[test]
fn a_file_cut_at_any_byte_ends_at_a_boundary_and_any_changed_byte_is_noticed() {
    let dir = tempfile::tempdir().unwrap();
    let (directory, ends) = persist(dir.path(), &[10, 20, 5]);
    let path = directory.log_path(BASE.generation, BASE.offset);
    let whole = fs::read(&path).unwrap();
    // The last record is the empty one that follows a sync.
    let last_record = whole.len() - file::HEADER;
    for at in 0..whole.len() {
        fs::write(&path, &whole[..at]).unwrap();
        let recovered = recover(&directory, BASE, true).unwrap();
        assert!(ends.contains(&recovered.end), "cut at {at}");
        assert_eq!(recovered.end == ends[3], at >= last_record, "cut at {at}");
        assert_eq!(
            replayed(&recovered),
            stream(BASE.offset, (recovered.end - BASE.offset) as usize)
        );

        let mut damaged = whole.clone();
        damaged[at] ^= 0x10;
        fs::write(&path, &damaged).unwrap();
        match recover(&directory, BASE, true) {
            Ok(recovered) => {
                assert!(at >= last_record && recovered.end == ends[3], "changed at {at}")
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
    for _ in 0..40 {
        append(&mut writer, 100_003);
    }
    log.order(Order::Persist(Directory::lock(dir.path()).unwrap().into(), Generation(1)));
    for _ in 0..40 {
        append(&mut writer, 100_003);
    }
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

/// One file with records of 1000 bytes, synced after those for which `syncs` says so.
fn write_records(directory: &Directory, count: usize, syncs: fn(usize) -> bool) -> Vec<u8> {
    let path = directory.log_path(BASE.generation, BASE.offset);
    let file = LogFile::new(fs::File::create(&path).unwrap().into(), None, BASE.offset);
    file.begin().unwrap();
    for number in 0..count {
        file.append(Kind::Whole, &stream(file.end(), 1000)).unwrap();
        if syncs(number) {
            crate::disk::run_here(async |io| file.sync(io).await).unwrap();
        }
    }
    fs::read(path).unwrap()
}

#[test]
fn a_blank_sector_is_a_torn_tail_only_where_the_file_was_not_synced() {
    let dir = tempfile::tempdir().unwrap();
    let directory = Directory::lock(dir.path()).unwrap();
    let path = directory.log_path(BASE.generation, BASE.offset);
    let records_left = |whole: &[u8], range: std::ops::Range<usize>, byte| {
        let mut bytes = whole.to_vec();
        bytes[range].fill(byte);
        fs::write(&path, bytes).unwrap();
        recover(&directory, BASE, true).ok().map(|it| (it.end - BASE.offset) / 1000)
    };
    // Record N begins at byte 16 + 1024 N. The first four are synced.
    let whole = write_records(&directory, 10, |number| number == 3);
    assert_eq!(records_left(&whole, 4112..4608, 0), Some(4));
    assert_eq!(records_left(&whole, 6656..7168, 0), Some(6));
    assert_eq!(records_left(&whole, 6656..7168, 1), None);
    assert_eq!(records_left(&whole, 6656..7000, 0), None);
    assert_eq!(records_left(&whole, 3584..4096, 0), None);
    assert_eq!(records_left(&whole, 0..512, 0), None);
    assert_eq!(records_left(&write_records(&directory, 10, |_| false), 0..512, 0), Some(0));
}

#[test]
fn a_file_with_a_similar_name_is_ignored() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("20250101-1200.rdb"), "a backup").unwrap();
    assert_eq!(Directory::lock(dir.path()).unwrap().newest_base().unwrap(), None);
}

/// A log whose disk stands still after its first write, until the sender is dropped.
fn stalled(dir: &Path, limits: Limits) -> (Writer, Sender<()>, Receiver<Offset>) {
    let (resume, resumed) = channel();
    let (stall, stalls) = channel();
    let (tell, synced) = channel();
    let mut writer = create(Offset(0), limits);
    let resumed = Mutex::new(resumed);
    let report = move |_, event| match event {
        DiskEvent::Written(..) => {
            _ = stall.send(());
            _ = lock(&resumed).recv();
        }
        DiskEvent::Synced(offset, _) => _ = tell.send(offset),
        DiskEvent::Failed(_) => {}
    };
    writer.log().start_archive(dir.into(), None, report).unwrap();
    writer.log().order(Order::Persist(Directory::lock(dir).unwrap().into(), Generation(1)));
    append(&mut writer, 10);
    stalls.recv().unwrap();
    (writer, resume, synced)
}

#[test]
fn a_sync_that_is_requested_during_a_write_covers_all_that_came_before() {
    let dir = tempfile::tempdir().unwrap();
    let limits = Limits { memory: MB, fsync: AppendFsync::No, ..Limits::default() };
    let (mut writer, resume, synced) = stalled(dir.path(), limits);
    append(&mut writer, 10);
    writer.log().request_sync();
    drop(resume);
    while synced.recv_timeout(Duration::from_secs(60)).unwrap() < writer.end() {}
}

#[test]
fn a_stalled_disk_takes_less_memory_when_only_the_backlog_is_at_stake() {
    let dir = tempfile::tempdir().unwrap();
    let limits = Limits { memory: MB, disk: 1000 * MB, ..Limits::default() };
    let (mut writer, _resume, _) = stalled(dir.path(), limits);
    let log = writer.log().clone();
    let piece = vec![0; 100_000];
    let mut memory_after = |pieces| {
        for _ in 0..pieces {
            writer.append(&piece);
        }
        writer.trim();
        log.memory_bytes() / MB
    };
    log.keep_from(Some(Offset(10)));
    assert_eq!(memory_after(800), 76);
    log.keep_from(None);
    log.set_limits(Limits { persists: true, ..limits });
    assert_eq!(memory_after(0), 76);
    log.set_limits(limits);
    assert_eq!(memory_after(0), 65);
}
