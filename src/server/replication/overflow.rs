//! The stream that arrives while a snapshot loads: a queue in memory that continues on disk.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use crate::config::Settings;
use crate::log::unnamed_file;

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
}

impl Overflow {
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Keeps the bytes even if the disk fails; the caller should then stop receiving.
    pub fn push(&mut self, bytes: &[u8], settings: &Settings) -> io::Result<()> {
        self.tail.extend_from_slice(bytes);
        self.len += bytes.len() as u64;
        self.peak = self.peak.max(self.len);
        if self.tail.len() < PIECE {
            return Ok(());
        }
        if self.on_disk.is_empty() && self.len <= settings.replica_full_sync_buffer_limit as u64 {
            self.memory.push_back(self.tail.clone());
        } else {
            let file = self.file.take().map_or_else(|| unnamed_file(&settings.dir), Ok)?;
            self.file.insert(file).write_all_at(&self.tail, self.on_disk.end)?;
            self.on_disk.end += self.tail.len() as u64;
        }
        self.tail.clear();
        Ok(())
    }

    /// Gives the disk space back, once it is empty.
    pub fn close_file(&mut self) {
        (self.file, self.on_disk) = (None, 0..0);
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
        Ok(piece)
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
