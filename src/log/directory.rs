//! The directory of the append-only files, and their names.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use super::Offset;
use crate::disk;

/// This file exists once there has been a snapshot. Log files without one then mean a loss, and not
/// a crash during the first.
const FOUNDED: &str = "founded";

/// The extension of a log file that was begun before the one before it was synced.
const PROVISIONAL: &str = "next";

/// Numbers the unbroken streams that a directory has held.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Generation(pub u64);

/// A snapshot from which a generation's files can be replayed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Base {
    pub generation: Generation,
    pub offset: Offset,
}

/// It stays locked against other servers for as long as this exists.
#[derive(Debug)]
pub struct Directory {
    path: PathBuf,
    /// Kept open, so that a sync needs no free descriptor.
    handle: File,
    _lock: File,
}

impl Directory {
    /// Makes it if need be.
    pub fn lock(path: &Path) -> io::Result<Self> {
        fs::create_dir_all(path)?;
        let lock = File::options().create(true).append(true).open(path.join("lock"))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::Error::other("another server is using it"),
            TryLockError::Error(error) => error,
        })?;
        let directory = Self { path: path.into(), handle: File::open(path)?, _lock: lock };
        // Snapshots that a crash left unfinished.
        let is_temporary = |name: &String| name.starts_with("temp-");
        directory
            .names()?
            .iter()
            .filter(|it| is_temporary(it))
            .try_for_each(|name| fs::remove_file(path.join(name)))?;
        // The last server may have died between making or renaming a file and syncing its name.
        directory.sync()?;
        disk::sync_name(path)?;
        Ok(directory)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn base_path(&self, base: Base) -> PathBuf {
        self.path_of(base.generation, base.offset, "rdb")
    }

    pub(super) fn log_path(&self, generation: Generation, start: Offset) -> PathBuf {
        self.path_of(generation, start, "log")
    }

    pub(super) fn provisional_path(&self, generation: Generation, start: Offset) -> PathBuf {
        self.path_of(generation, start, PROVISIONAL)
    }

    fn path_of(&self, generation: Generation, offset: Offset, extension: &str) -> PathBuf {
        self.path.join(name_of(generation, offset, extension))
    }

    fn names(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.path)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into()))
            .collect()
    }

    /// The files with this extension, oldest first.
    pub(super) fn list(&self, extension: &str) -> io::Result<Vec<(Generation, Offset)>> {
        let parse = |name: &String| {
            let (generation, offset) =
                name.strip_suffix(extension)?.strip_suffix('.')?.split_once('-')?;
            let number = |text: &str| text.parse().ok().filter(|number| *number < 1 << 63);
            let generation = Generation(number(generation)?);
            let offset = Offset(number(offset)?);
            (*name == name_of(generation, offset, extension)).then_some((generation, offset))
        };
        let mut found: Vec<_> = self.names()?.iter().filter_map(parse).collect();
        found.sort();
        Ok(found)
    }

    /// The log files under either kind of name.
    pub(super) fn log_files(&self) -> io::Result<Vec<((Generation, Offset), PathBuf)>> {
        let mut files = Vec::new();
        for extension in ["log", PROVISIONAL] {
            for (generation, start) in self.list(extension)? {
                files.push(((generation, start), self.path_of(generation, start, extension)));
            }
        }
        Ok(files)
    }

    pub fn newest_base(&self) -> io::Result<Option<Base>> {
        let base = self.list("rdb")?.pop().map(|(generation, offset)| Base { generation, offset });
        if base.is_none() && self.path.join(FOUNDED).exists() && !self.log_files()?.is_empty() {
            return Err(io::Error::other("the snapshot that its log files follow is missing"));
        }
        Ok(base)
    }

    /// The snapshot, and the log files of its generation.
    pub(crate) fn paths_of(&self, base: Base) -> io::Result<Vec<PathBuf>> {
        let logs = self
            .log_files()?
            .into_iter()
            .filter(|((generation, _), _)| *generation == base.generation);
        Ok(logs.map(|(_, path)| path).chain([self.base_path(base)]).collect())
    }

    /// The last that any file belongs to.
    pub fn newest_generation(&self) -> io::Result<Generation> {
        let logs = self.log_files()?.into_iter().map(|(place, _)| place);
        let files = self.list("rdb")?.into_iter().chain(logs);
        Ok(files.map(|(generation, _)| generation).max().unwrap_or_default())
    }

    /// Removes older snapshots and the files of older generations.
    pub fn remove_before(&self, base: Base) -> io::Result<()> {
        let snapshots =
            self.list("rdb")?.into_iter().filter(|it| *it < (base.generation, base.offset));
        let logs = self
            .log_files()?
            .into_iter()
            .filter(|((generation, _), _)| *generation < base.generation);
        snapshots
            .map(|it| self.path_of(it.0, it.1, "rdb"))
            .chain(logs.map(|(_, path)| path))
            .try_for_each(|path| remove_if_present(&path))?;
        File::create(self.path.join(FOUNDED)).map(drop)
    }

    /// Removes the files of the generations before `current` that never got a snapshot.
    pub fn remove_abandoned(&self, current: Generation) -> io::Result<()> {
        let founded = self.list("rdb")?.pop().map(|(generation, _)| generation);
        for ((generation, _), path) in self.log_files()? {
            if Some(generation) > founded && generation < current {
                remove_if_present(&path)?;
            }
        }
        Ok(())
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        disk::sync_open_directory(&self.handle)
    }
}

fn name_of(generation: Generation, offset: Offset, extension: &str) -> String {
    format!("{:06}-{:020}.{extension}", generation.0, offset.0)
}

pub(super) fn remove_if_present(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}
