//! The stream that arrives while a snapshot loads: a queue in memory that continues on disk.
//!
//! No call waits for the disk. One job at a time writes the newest pieces or reads the oldest back.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::mpsc::{Receiver, channel};

use bytes::Bytes;

use crate::config::Settings;
use crate::disk::{self, File, Io, Queue};

const PIECE: usize = 256 << 10;
/// So many pieces may wait for the disk before the queue is full.
const WRITE_BEHIND: usize = 16;
/// A job moves so many pieces. They are read back once fewer are left in memory.
const BATCH: usize = 4;

/// The bytes are in this order: `memory`, `on_disk`, `unwritten`, `tail`.
#[derive(Debug, Default)]
pub(crate) struct Overflow {
    memory: VecDeque<Bytes>,
    file: Option<File>,
    /// The part of the file that has not been read back. `unwritten` belongs at its end.
    on_disk: Range<u64>,
    unwritten: VecDeque<Bytes>,
    tail: Vec<u8>,
    job: Option<Receiver<Done>>,
    len: u64,
    pub peak: u64,
    /// How much more may come in for what has been taken out, once that has begun.
    credit: Option<i64>,
    has_failed: bool,
}

/// What a job has come to.
enum Done {
    /// The file, and the position that it is written up to.
    Wrote(io::Result<(File, u64)>),
    Read(io::Result<Vec<Bytes>>),
}

#[derive(Debug)]
pub(crate) enum DiskError {
    /// The bytes are kept all the same, and the queue is full from now on.
    Write(io::Error),
    /// The bytes are lost, so the queue must be dropped.
    Read(io::Error),
}

impl Overflow {
    pub(super) fn len(&self) -> u64 {
        self.len
    }

    /// Whether the caller should stop receiving, because the disk is behind or has failed.
    pub(crate) fn is_full(&self) -> bool {
        self.has_failed || self.unwritten.len() >= WRITE_BEHIND
    }

    /// Whether to receive while it is emptied. Three bytes may come in for every four that leave:
    /// the upstream is spared most of the writes of that time, and yet the queue comes to an end.
    pub(crate) fn takes_more(&self) -> bool {
        self.credit > Some(0) && !self.is_full()
    }

    /// Takes the bytes even if it is full.
    pub(super) fn push(&mut self, bytes: &[u8], settings: &Settings) {
        self.credit = self.credit.map(|credit| credit - bytes.len() as i64);
        self.tail.extend_from_slice(bytes);
        self.len += bytes.len() as u64;
        self.peak = self.peak.max(self.len);
        if self.tail.len() < PIECE {
            return;
        }
        let piece = disk::buffer(self.tail.clone());
        self.tail.clear();
        let has_spilled = !self.on_disk.is_empty() || !self.unwritten.is_empty();
        if has_spilled || self.len > settings.replica_full_sync_buffer_limit as u64 {
            self.unwritten.push_back(piece);
        } else {
            self.memory.push_back(piece);
        }
    }

    /// The oldest bytes, which are none if it is empty. `None` while they are on disk.
    pub(super) fn pop(&mut self) -> Option<Bytes> {
        let credit = self.credit.get_or_insert(0);
        let piece = if let Some(piece) = self.memory.pop_front() {
            piece
        } else if !self.on_disk.is_empty() {
            return None;
        } else if let Some(piece) = self.unwritten.pop_front() {
            // Its place in the file is skipped, since a job may be writing it there.
            let next = self.on_disk.end + piece.len() as u64;
            self.on_disk = next..next;
            piece
        } else {
            std::mem::take(&mut self.tail).into()
        };
        *credit += piece.len() as i64 * 3 / 4;
        self.len -= piece.len() as u64;
        Some(piece)
    }

    /// Gives the disk space back, once it is empty.
    pub(crate) fn close_file(&mut self) {
        self.file = None;
        self.job = None;
        self.on_disk = 0..0;
    }

    /// Takes the outcome of the last job, and begins the next if one is due. Call it after `push`
    /// and `pop`, and after a job has called `wake`.
    pub(crate) fn work(
        &mut self,
        settings: &Settings,
        wake: impl FnOnce() + Send + 'static,
    ) -> Result<(), DiskError> {
        if let Some(job) = &self.job {
            let Ok(done) = job.try_recv() else { return Ok(()) };
            self.job = None;
            let outcome = self.take_outcome(done);
            if outcome.is_err() {
                // A read may be due, and nothing else would lead to the call that begins it.
                wake();
                return outcome;
            }
        }
        let wants_read =
            self.credit.is_some() && self.memory.len() < BATCH && !self.on_disk.is_empty();
        if let Some(file) = self.file.clone().filter(|_| wants_read) {
            let range = self.on_disk.clone();
            self.begin(wake, async move |io| Done::Read(read_back(io, &file, range).await));
        } else if !self.unwritten.is_empty() && !self.has_failed {
            let file = self.file.clone();
            let dir = settings.dir.clone();
            let pieces = Vec::from_iter(self.unwritten.iter().take(BATCH).cloned());
            let mut position = self.on_disk.end;
            let write = async move |io: Io| {
                let file = match file {
                    Some(file) => file,
                    None => io.call(move || File::unnamed(&dir)).await?,
                };
                for piece in pieces {
                    io.write_at(&file, position, &piece).await?;
                    position += piece.len() as u64;
                }
                Ok((file, position))
            };
            self.begin(wake, async move |io| Done::Wrote(write(io).await));
        }
        Ok(())
    }

    fn begin(
        &mut self,
        wake: impl FnOnce() + Send + 'static,
        job: impl AsyncFnOnce(Io) -> Done + Send + 'static,
    ) {
        let (done, outcome) = channel();
        self.job = Some(outcome);
        Queue::Stream.spawn(async move |io| {
            _ = done.send(job(io).await);
            wake();
        });
    }

    fn take_outcome(&mut self, done: Done) -> Result<(), DiskError> {
        match done {
            Done::Wrote(Ok((file, end))) => {
                self.file = Some(file);
                while let Some(piece) = self.unwritten.pop_front_if(|_| self.on_disk.end < end) {
                    self.on_disk.end += piece.len() as u64;
                }
            }
            Done::Wrote(Err(error)) => {
                self.has_failed = true;
                return Err(DiskError::Write(error));
            }
            Done::Read(pieces) => {
                for piece in pieces.map_err(DiskError::Read)? {
                    self.on_disk.start += piece.len() as u64;
                    self.memory.push_back(piece);
                }
            }
        }
        Ok(())
    }
}

/// The first few pieces of `range`.
async fn read_back(io: Io, file: &File, range: Range<u64>) -> io::Result<Vec<Bytes>> {
    let mut pieces = Vec::new();
    for position in range.clone().step_by(PIECE).take(BATCH) {
        let len = PIECE.min((range.end - position) as usize);
        pieces.push(disk::buffer(io.read_at(file, position, len).await?));
    }
    Ok(pieces)
}

#[test]
fn bytes_come_back_in_order_and_memory_keeps_to_its_limit() {
    let dir = tempfile::tempdir().unwrap();
    let settings = Settings {
        dir: dir.path().into(),
        replica_full_sync_buffer_limit: 1 << 20,
        ..Settings::default()
    };
    let stream: Vec<u8> = (0..=250).cycle().take(12_000_000).collect();
    // Frequent pops overtake the writes, and rare ones find their bytes on disk.
    for pop_every in [9, 12, 40, 1000] {
        let mut overflow = Overflow::default();
        let mut taken = Vec::new();
        let mut arrivals = stream.chunks(30_001).enumerate().peekable();
        while arrivals.peek().is_some() || overflow.len() > 0 {
            let arrival = arrivals.next_if(|_| !overflow.is_full());
            if let Some((_, bytes)) = arrival {
                overflow.push(bytes, &settings);
            }
            let pops = match arrival {
                Some((index, _)) => index > 50 && index % pop_every == 0,
                None => arrivals.peek().is_none(),
            };
            if pops {
                taken.extend_from_slice(&overflow.pop().unwrap_or_default());
            }
            overflow.work(&settings, || {}).unwrap();
            assert!(overflow.memory.len() < 2 * BATCH);
            assert!(overflow.unwritten.len() <= WRITE_BEHIND);
            std::thread::yield_now();
        }
        assert!(taken == stream, "with a pop for {pop_every} pushes");
    }
}

#[test]
fn it_goes_on_receiving_while_it_is_emptied_and_yet_comes_to_an_end() {
    let mut overflow = Overflow::default();
    let settings = Settings::default();
    let mut received = 0;
    for _ in 0..16 {
        overflow.push(&[0; PIECE], &settings);
    }
    while overflow.len() > 0 {
        overflow.pop().unwrap();
        if overflow.len() > 0 && overflow.takes_more() {
            for _ in 0..3 {
                overflow.push(&[0; PIECE], &settings);
            }
            received += 3;
            assert!(received <= 4 * 16);
        }
    }
    assert!(received >= 2 * 16);
}
