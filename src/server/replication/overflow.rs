//! The stream that arrives while a snapshot loads: a queue in memory that continues on disk.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use crate::config::Settings;
use crate::log::unnamed_file;
use crate::store::background;

const PIECE: usize = 256 << 10;

/// The bytes are in this order: `memory`, `file`, `tail`.
#[derive(Debug, Default)]
pub struct Overflow {
    memory: VecDeque<Vec<u8>>,
    file: Option<File>,
    /// The part of the file that has not been taken.
    on_disk: std::ops::Range<u64>,
    tail: Vec<u8>,
    len: u64,
    pub peak: u64,
    /// How much more may come in for what has been taken out, once that has begun.
    credit: Option<i64>,
    has_failed: bool,
}

impl Overflow {
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Whether to receive while it is emptied. Three bytes may come in for every four that leave:
    /// the upstream is spared most of the writes of that time, and yet the queue comes to an end.
    pub fn takes_more(&self) -> bool {
        self.credit > Some(0) && !self.has_failed
    }

    /// Keeps the bytes even if the disk fails; the caller should then stop receiving.
    pub fn push(&mut self, bytes: &[u8], settings: &Settings) -> io::Result<()> {
        self.credit = self.credit.map(|credit| credit - bytes.len() as i64);
        self.tail.extend_from_slice(bytes);
        self.len += bytes.len() as u64;
        self.peak = self.peak.max(self.len);
        if self.tail.len() < PIECE || self.has_failed {
            return Ok(());
        }
        if self.on_disk.is_empty() && self.len <= settings.replica_full_sync_buffer_limit as u64 {
            self.memory.push_back(self.tail.clone());
        } else {
            let file = self.file.take().map_or_else(|| unnamed_file(&settings.dir), Ok);
            file.and_then(|file| self.file.insert(file).write_all_at(&self.tail, self.on_disk.end))
                .inspect_err(|_| self.has_failed = true)?;
            self.on_disk.end += self.tail.len() as u64;
        }
        self.tail.clear();
        Ok(())
    }

    /// Gives the disk space back, once it is empty.
    pub fn close_file(&mut self) {
        self.file.take().into_iter().for_each(background::close);
        self.on_disk = 0..0;
    }

    /// The oldest bytes, and none only if it is empty.
    pub fn pop(&mut self) -> io::Result<Vec<u8>> {
        let piece = match (self.memory.pop_front(), &self.file) {
            (Some(piece), _) => piece,
            (None, Some(file)) if !self.on_disk.is_empty() => {
                let mut piece =
                    vec![0; PIECE.min((self.on_disk.end - self.on_disk.start) as usize)];
                file.read_exact_at(&mut piece, self.on_disk.start)?;
                self.on_disk.start += piece.len() as u64;
                piece
            }
            (None, _) => std::mem::take(&mut self.tail),
        };
        self.len -= piece.len() as u64;
        *self.credit.get_or_insert(0) += piece.len() as i64 * 3 / 4;
        Ok(piece)
    }
}

impl Drop for Overflow {
    fn drop(&mut self) {
        self.close_file();
    }
}

#[test]
fn bytes_come_back_in_order_and_memory_keeps_to_its_limit() {
    let dir = tempfile::tempdir().unwrap();
    let mut settings = Settings::default();
    (settings.dir, settings.replica_full_sync_buffer_limit) = (dir.path().into(), 1 << 20);
    let stream: Vec<u8> = (0..=250).cycle().take(9_000_000).collect();
    let (mut overflow, mut taken) = (Overflow::default(), Vec::new());
    for (index, piece) in stream.chunks(30_001).enumerate() {
        overflow.push(piece, &settings).unwrap();
        assert!(overflow.memory.iter().map(Vec::len).sum::<usize>() <= 1 << 20);
        if index % 40 == 39 {
            taken.extend(overflow.pop().unwrap());
        }
    }
    while overflow.len() > 0 {
        taken.extend(overflow.pop().unwrap());
    }
    assert!(taken == stream);
}

#[test]
fn it_goes_on_receiving_while_it_is_emptied_and_yet_comes_to_an_end() {
    let (mut overflow, settings, mut received) = (Overflow::default(), Settings::default(), 0);
    (0..16).for_each(|_| overflow.push(&[0; PIECE], &settings).unwrap());
    while overflow.len() > 0 {
        overflow.pop().unwrap();
        if overflow.len() > 0 && overflow.takes_more() {
            (0..3).for_each(|_| overflow.push(&[0; PIECE], &settings).unwrap());
            received += 3;
            assert!(received <= 4 * 16);
        }
    }
    assert!(received >= 2 * 16);
}
