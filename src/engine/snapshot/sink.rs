//! Where a snapshot's bytes go.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// It is called on a background thread and may block, which slows the walk down. Meanwhile the old
/// values of overwritten keys pile up, so it must not wait for a peer that may have stalled.
pub trait Sink: Send {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()>;

    /// The snapshot is whole. A sink that is dropped without this call holds a broken one.
    fn finish(&mut self) -> io::Result<()>;
}

/// Syncing as the file grows keeps one huge flush from starving every other user of the disk.
const SYNC_EVERY: usize = 32 << 20;

/// Replaces a file atomically: until the new one is whole and on disk, the old one stays.
#[derive(Debug)]
pub(crate) struct FileSink {
    path: PathBuf,
    temporary: PathBuf,
    file: Option<File>,
    unsynced: usize,
}

impl FileSink {
    /// Touches no file yet, so that a core can call it.
    pub(crate) fn new(path: impl Into<PathBuf>) -> Self {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let path = path.into();
        let name = format!("temp-{}-{}.rdb", std::process::id(), SERIAL.fetch_add(1, Relaxed));
        Self { temporary: path.with_file_name(name), path, file: None, unsynced: 0 }
    }

    /// Where the file grows. Removing it makes sure that it never takes the old one's place.
    pub(crate) fn temporary_path(&self) -> &Path {
        &self.temporary
    }

    fn file(&mut self) -> io::Result<&mut File> {
        let file = match self.file.take() {
            Some(file) => file,
            None => crate::disk::create_temporary(&self.temporary, &mut File::options())?,
        };
        Ok(self.file.insert(file))
    }

    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file()?.write_all(bytes)?;
        self.unsynced += bytes.len();
        if self.unsynced >= SYNC_EVERY {
            self.unsynced = 0;
            self.file()?.sync_data()?;
        }
        Ok(())
    }

    fn commit(&mut self) -> io::Result<()> {
        self.file()?.sync_all()?;
        fs::rename(&self.temporary, &self.path)?;
        self.file = None;
        crate::disk::sync_name(&self.path)
    }

    fn name_the_file(&self, error: &io::Error) -> io::Error {
        io::Error::new(error.kind(), format!("cannot write {}: {error}", self.path.display()))
    }
}

impl Sink for FileSink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.append(bytes).map_err(|error| self.name_the_file(&error))
    }

    fn finish(&mut self) -> io::Result<()> {
        self.commit().map_err(|error| self.name_the_file(&error))
    }
}

impl Drop for FileSink {
    fn drop(&mut self) {
        if self.file.is_some() {
            // Nothing more can be done about a file that will not go.
            let _ = fs::remove_file(&self.temporary);
        }
    }
}
