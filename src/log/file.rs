//! One file of the log: checksummed records, as `docs/log-format.md` describes them.

use std::io::{self, IoSlice, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Mutex;

use super::{Offset, lock};
use crate::disk::{File, Io};

/// The last byte is the format's version.
pub(crate) const MAGIC: &[u8; 16] = b"HEADRACE-LOG\0\0\0\x01";
pub(crate) const HEADER: usize = 24;
pub(crate) const MAX_PAYLOAD: usize = 1 << 20;

/// In a header's count of unsynced bytes: this many or more.
const MANY_UNSYNCED: u32 = (1 << 24) - 1;

/// The index has an entry for about so many bytes.
const STRIDE: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Bytes of the stream that may end within a command or a transaction.
    Part = 1,
    /// Bytes of the stream that end between two of them.
    Whole = 2,
    /// The replication IDs from here on.
    History = 3,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Header {
    pub kind: Kind,
    /// The bytes of the stream before this record.
    pub offset: Offset,
    pub len: usize,
    /// How many of the file's bytes before this record were not known to be on disk.
    unsynced: u32,
    checksum: u32,
}

impl Header {
    fn encode(kind: Kind, offset: Offset, unsynced: u64, payload: &[u8]) -> [u8; HEADER] {
        let mut bytes = [0; HEADER];
        bytes[4..8].copy_from_slice(&crc32fast::hash(payload).to_le_bytes());
        bytes[8..12].copy_from_slice(&(payload.len() as u32).to_le_bytes());
        let unsynced = unsynced.min(MANY_UNSYNCED.into()) as u32;
        bytes[12..16].copy_from_slice(&(unsynced << 8 | kind as u32).to_le_bytes());
        bytes[16..].copy_from_slice(&offset.0.to_le_bytes());
        let own = crc32fast::hash(&bytes[4..]);
        bytes[..4].copy_from_slice(&own.to_le_bytes());
        bytes
    }

    /// The header at the start of `bytes`, if there is a sound one.
    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let bytes: &[u8; HEADER] = bytes.first_chunk()?;
        let word = |index: usize| u32::from_le_bytes(bytes.as_chunks().0[index]);
        let kind = [Kind::Part, Kind::Whole, Kind::History]
            .into_iter()
            .find(|it| *it as u8 == bytes[12])?;
        let offset = Offset(u64::from_le_bytes(*bytes.last_chunk()?));
        let len = word(2) as usize;
        (len <= MAX_PAYLOAD && word(0) == crc32fast::hash(&bytes[4..])).then_some(Self {
            kind,
            offset,
            len,
            unsynced: word(3) >> 8,
            checksum: word(1),
        })
    }

    /// Whether the byte this far before the record was on disk when the record was written.
    pub(crate) fn vouches_for(&self, distance: usize) -> bool {
        self.unsynced < MANY_UNSYNCED && distance > self.unsynced as usize
    }

    /// The payload of the record at the start of `bytes`, if it is whole and sound.
    pub(super) fn payload<'a>(&self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        bytes
            .get(HEADER..HEADER + self.len)
            .filter(|payload| crc32fast::hash(payload) == self.checksum)
    }
}

/// Where the records are.
#[derive(Clone, Debug)]
pub(crate) struct Index {
    /// The stream's offset and the file's position at some of the records.
    marks: Vec<(Offset, u64)>,
    pub end: Offset,
    pub size: u64,
    /// How much of `size` is known to be on disk.
    pub synced: u64,
    /// Whether the last record has a payload.
    is_unsealed: bool,
}

impl Index {
    pub(super) fn new(start: Offset) -> Self {
        let size = MAGIC.len() as u64;
        Self { marks: vec![(start, size)], end: start, size, synced: 0, is_unsealed: false }
    }

    pub(super) fn add(&mut self, kind: Kind, len: usize) {
        if self.marks.last().is_some_and(|(_, position)| self.size - position >= STRIDE) {
            self.marks.push((self.end, self.size));
        }
        self.size += (HEADER + len) as u64;
        self.is_unsealed = len > 0;
        self.end += if kind == Kind::History { 0 } else { len as u64 };
    }

    /// Forgets the records after the one that ends at `size`, where the stream is at `end`.
    pub(crate) fn cut(&mut self, end: Offset, size: u64) {
        self.marks.retain(|(_, position)| *position <= size);
        self.end = end;
        self.size = size;
    }

    /// Whole records, among them the one with the byte that follows `offset`.
    fn stretch(&self, offset: Offset) -> Range<u64> {
        let next = self.marks.partition_point(|(start, _)| *start <= offset).max(1);
        self.marks[next - 1].1..self.marks.get(next).map_or(self.size, |(_, position)| *position)
    }
}

#[derive(Debug)]
pub(crate) struct LogFile {
    pub file: File,
    /// Its final name. `None` for a file that only extends the backlog, and vanishes with the process.
    pub path: Option<PathBuf>,
    pub start: Offset,
    pub index: Mutex<Index>,
}

impl LogFile {
    pub(super) fn new(file: File, path: Option<PathBuf>, start: Offset) -> Self {
        Self { file, path, start, index: Mutex::new(Index::new(start)) }
    }

    /// Comes before the first record.
    pub(crate) fn begin(&self) -> io::Result<()> {
        (&self.file).rewind()?;
        (&self.file).write_all(MAGIC)
    }

    pub(super) fn end(&self) -> Offset {
        lock(&self.index).end
    }

    /// After an error, only the same record may be tried again.
    pub(super) fn append(&self, kind: Kind, payload: &[u8]) -> io::Result<()> {
        let Index { end, size, synced, .. } = *lock(&self.index);
        let header = Header::encode(kind, end, size - synced, payload);
        if let Err(error) = self.write(&mut [IoSlice::new(&header), IoSlice::new(payload)]) {
            (&self.file).seek(SeekFrom::Start(size))?;
            return Err(error);
        }
        lock(&self.index).add(kind, payload.len());
        Ok(())
    }

    fn write(&self, mut slices: &mut [IoSlice<'_>]) -> io::Result<()> {
        while !slices.is_empty() {
            match (&self.file).write_vectored(slices) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => IoSlice::advance_slices(&mut slices, written),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Another thread may append meanwhile.
    pub(super) async fn sync(&self, io: Io) -> io::Result<()> {
        let size = lock(&self.index).size;
        io.sync_data(&self.file).await?;
        lock(&self.index).synced = size;
        Ok(())
    }

    /// Whether all of it is on disk, and no record says so yet.
    pub(crate) fn wants_seal(&self) -> bool {
        let index = lock(&self.index);
        index.is_unsealed && index.synced == index.size
    }

    /// About a megabyte of the stream from `from`, which lies within this file.
    pub(super) async fn read(&self, io: Io, from: Offset) -> io::Result<Vec<u8>> {
        let stretch = lock(&self.index).stretch(from);
        let len = (stretch.end - stretch.start) as usize;
        let mut bytes = io.read_at(&self.file, stretch.start, len).await?;
        let mut at = 0;
        let mut kept = 0;
        while at < bytes.len() {
            let header = Header::decode(&bytes[at..])
                .filter(|header| header.payload(&bytes[at..]).is_some());
            let header = header.ok_or_else(|| {
                io::Error::new(io::ErrorKind::InvalidData, "a record of the log is damaged")
            })?;
            let skipped = if header.kind == Kind::History {
                header.len
            } else {
                header.len.min(from.since(header.offset) as usize)
            };
            bytes.copy_within(at + HEADER + skipped..at + HEADER + header.len, kept);
            at = at + HEADER + header.len;
            kept = kept + header.len - skipped;
        }
        bytes.truncate(kept);
        Ok(bytes)
    }
}
