//! Reading the append-only files back after a restart.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::file::{HEADER, Header, Index, Kind, LogFile, MAGIC};
use super::{Base, Directory, Offset};
use crate::disk;

/// The least that a disk writes at once.
const SECTOR: usize = 512;

#[derive(Debug, thiserror::Error)]
pub enum RecoveryError {
    #[error("{}: {source}", path.display())]
    Io { path: PathBuf, source: io::Error },
    #[error("{} is damaged at byte {position}: {problem}", path.display())]
    Damaged { path: PathBuf, position: u64, problem: &'static str },
}

/// The stream that a snapshot's generation holds. It reaches at least to the snapshot's offset.
#[derive(Debug)]
pub struct Recovered {
    pub(super) files: Vec<Arc<LogFile>>,
    pub base: Base,
    pub end: Offset,
    /// The last history that was recorded from the snapshot's offset on.
    pub history: Option<Vec<u8>>,
}

impl Recovered {
    /// The stream after the snapshot, piece by piece.
    pub fn replay(&self) -> impl Iterator<Item = io::Result<Vec<u8>>> + Send + use<> {
        let files = self.files.clone();
        let mut from = self.base.offset;
        std::iter::from_fn(move || {
            let file = files.iter().find(|file| file.end() > from)?;
            let piece = disk::run_here(async |io| file.read(io, from).await);
            Some(piece.inspect(|piece| from += piece.len() as u64))
        })
    }
}

/// Checks every record. Only a torn tail is repaired, if `cut_torn_tail`; after an error, no file
/// has been changed.
pub fn recover(
    directory: &Directory,
    base: Base,
    cut_torn_tail: bool,
) -> Result<Recovered, RecoveryError> {
    let found = find_files(directory, base).map_err(blame(directory.path()))?;
    let mut recovered = Recovered { files: Vec::new(), base, end: base.offset, history: None };
    let mut useless = Vec::new();
    let is_tail = |from: usize| found[from..].iter().all(|file| file.is_provisional);
    // The files from this one on lie beyond what a power cut has left whole.
    let mut reached = 0;
    for (number, Found { start, path, .. }) in found.iter().enumerate() {
        let damaged =
            |position, problem| RecoveryError::Damaged { path: path.clone(), position, problem };
        let previous_end = recovered.files.last().map(|previous| previous.end());
        if previous_end != Some(*start) {
            let overlaps = previous_end > Some(*start);
            if is_tail(number) && (overlaps || *start > base.offset) {
                if !cut_torn_tail {
                    return Err(damaged(
                        0,
                        "it follows a torn tail, and aof-load-truncated is 'no'",
                    ));
                }
                break;
            }
            if *start > base.offset {
                return Err(damaged(0, "the part of the log before this file is missing"));
            }
            // A power cut can undo the removal of some old files and not of others.
            useless.append(&mut recovered.files);
        }
        let mut file = File::options().read(true).write(true).open(path).map_err(blame(path))?;
        let may_be_torn = is_tail(number + 1);
        if may_be_torn {
            settle(&file).map_err(blame(path))?;
        }
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).map_err(blame(path))?;
        let mut scan = scan(&bytes, *start)
            .map_err(|(position, problem)| damaged(position as u64, problem))?;
        let size = scan.index.size;
        let is_torn = size != bytes.len() as u64 || !bytes.starts_with(MAGIC);
        if is_torn {
            if !may_be_torn {
                return Err(damaged(size, "a record is broken, and later files follow"));
            }
            let lost = (bytes.len() as u64).saturating_sub(size);
            if !cut_torn_tail && (lost > 0 || number + 1 < found.len()) {
                return Err(damaged(size, "its tail is torn, and aof-load-truncated is 'no'"));
            }
            tracing::warn!(
                "Cutting a torn tail of {lost} bytes off {} at byte {size}",
                path.display()
            );
            cut(&mut file, size).map_err(blame(path))?;
        }
        scan.index.synced = size;
        if let Some((_, history)) = scan.history.filter(|(offset, _)| *offset >= base.offset) {
            recovered.history = Some(history.into());
        }
        recovered.files.push(Arc::new(LogFile {
            file: file.into(),
            path: Some(directory.log_path(base.generation, *start)),
            start: *start,
            index: scan.index.into(),
        }));
        reached = number + 1;
        if is_torn {
            break;
        }
    }
    for Found { path, .. } in &found[reached..] {
        tracing::warn!("Removing {}, which follows a torn tail", path.display());
        fs::remove_file(path).and_then(|()| directory.sync()).map_err(blame(path))?;
    }
    for Found { start, path, .. } in found[..reached].iter().filter(|it| it.is_provisional) {
        let renamed = fs::rename(path, directory.log_path(base.generation, *start));
        renamed.and_then(|()| directory.sync()).map_err(blame(path))?;
    }
    match recovered.files.last().map(|file| file.end()) {
        Some(end) if end >= base.offset => recovered.end = end,
        // The snapshot reached the disk before the stream that leads up to it.
        _ => useless.append(&mut recovered.files),
    }
    for path in useless.iter().filter_map(|file| file.path.as_ref()) {
        fs::remove_file(path).map_err(blame(path))?;
    }
    Ok(recovered)
}

struct Found {
    start: Offset,
    path: PathBuf,
    /// Whether it was begun before the file before it was synced.
    is_provisional: bool,
}

/// The log files of the snapshot's generation, oldest first.
fn find_files(directory: &Directory, base: Base) -> io::Result<Vec<Found>> {
    let mut found = Vec::new();
    for ((generation, start), path) in directory.log_files()? {
        if generation == base.generation {
            let is_provisional = path != directory.log_path(generation, start);
            found.push(Found { start, path, is_provisional });
        }
    }
    found.sort_by_key(|file| (file.start, file.is_provisional));
    Ok(found)
}

fn blame(path: &Path) -> impl FnOnce(io::Error) -> RecoveryError {
    |source| RecoveryError::Io { path: path.into(), source }
}

/// Makes a read give what the disk holds. After a failed sync, the kernel goes on showing bytes that
/// it will never write, and records added behind those would be lost with them.
fn settle(file: &File) -> io::Result<()> {
    file.sync_data()?;
    // SAFETY: the descriptor is open, and the call touches no memory.
    unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED) };
    Ok(())
}

fn cut(file: &mut File, size: u64) -> io::Result<()> {
    // The magic itself may be what is torn.
    std::os::unix::fs::FileExt::write_all_at(file, MAGIC, 0)?;
    file.set_len(size)?;
    file.seek(SeekFrom::End(0))?;
    file.sync_all()
}

struct Scan<'a> {
    /// It ends between two commands.
    index: Index,
    history: Option<(Offset, &'a [u8])>,
}

/// Stops at a tail that a crash can explain. Anything else is an error, with its position.
fn scan(bytes: &[u8], start: Offset) -> Result<Scan<'_>, (usize, &'static str)> {
    let mut scan = Scan { index: Index::new(start), history: None };
    let Some(mut rest) = bytes.strip_prefix(MAGIC) else {
        return match MAGIC.starts_with(bytes) || is_unwritten(bytes, 0..MAGIC.len()) {
            true => Ok(scan),
            false if bytes.starts_with(&MAGIC[..12]) => {
                Err((12, "it has a format that this version does not know"))
            }
            false => Err((0, "it is not a Headrace log")),
        };
    };
    let mut whole = (start, scan.index.size);
    while !rest.is_empty() {
        let position = bytes.len() - rest.len();
        let header = Header::decode(rest);
        let Some((header, payload)) =
            header.and_then(|header| Some((header, header.payload(rest)?)))
        else {
            let len = HEADER + header.map_or(0, |header| header.len);
            let is_followed = headers(rest, header.map_or(1, |_| len)).next().is_some();
            if is_followed && !is_unwritten(bytes, position..position + len) {
                return Err((position, "a record fails its checksum, and sound ones follow"));
            }
            break;
        };
        if header.offset != scan.index.end {
            return Err((position, "a record is out of place"));
        }
        scan.index.add(header.kind, header.len);
        if header.kind == Kind::History {
            scan.history = Some((header.offset, payload));
        }
        if header.kind != Kind::Part {
            whole = (scan.index.end, scan.index.size);
        }
        rest = &rest[HEADER + header.len..];
    }
    scan.index.cut(whole.0, whole.1);
    Ok(scan)
}

/// The sound headers that begin at `from` or later, each with its position.
fn headers(bytes: &[u8], from: usize) -> impl Iterator<Item = (usize, Header)> {
    (from..bytes.len()).filter_map(|at| Some((at, Header::decode(&bytes[at..])?)))
}

/// Whether a power cut explains why `record` is broken. Between two syncs sectors reach the disk in
/// any order, and one that has not reads as zeros from where the file used to end.
fn is_unwritten(bytes: &[u8], record: Range<usize>) -> bool {
    let is_blank = |sector: usize| {
        let range = record.start.max(sector * SECTOR)..bytes.len().min((sector + 1) * SECTOR);
        bytes[range].iter().all(|byte| *byte == 0)
    };
    (record.start / SECTOR..record.end.min(bytes.len()).div_ceil(SECTOR)).any(is_blank)
        && !headers(&bytes[record.start..], 1).any(|(distance, it)| it.vouches_for(distance))
}
