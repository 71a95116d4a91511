//! Syncing the append-only files while they are written.
//!
//! A file that is begun before the one before it is synced has a provisional name, which tells a
//! restart that a power cut may have torn that one. So appending never waits for a sync.

use std::path::PathBuf;
use std::sync::Arc;
use std::{fs, io};

use super::Directory;
use super::file::LogFile;
use crate::disk::Io;

pub(crate) enum Name {
    Provisional(PathBuf),
    /// Final, but the directory has not been synced since.
    New,
    Durable,
}

/// The files that the next sync must cover, oldest first. The last is the one that is appended to.
#[derive(Default)]
pub(crate) struct Unsynced(Vec<(Arc<LogFile>, Name)>);

impl Unsynced {
    pub(super) fn push(&mut self, file: Arc<LogFile>, name: Name) {
        self.0.push((file, name));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn has_full_file(&self) -> bool {
        self.0.len() > 1
    }

    /// The work for one sync, which must succeed before the next begins.
    pub(super) fn take(&mut self) -> Self {
        let open = self.0.last().map(|(file, _)| (file.clone(), Name::Durable));
        Self(std::mem::replace(&mut self.0, Vec::from_iter(open)))
    }

    /// A file gets its final name only once all before it are on disk, names included.
    pub(super) async fn sync(self, io: Io, directory: &Arc<Directory>) -> io::Result<()> {
        for (file, name) in self.0 {
            if let (Name::Provisional(from), Some(to)) = (&name, file.path.clone()) {
                let from = from.clone();
                io.call(move || fs::rename(from, to)).await?;
            }
            file.sync(io).await?;
            if !matches!(name, Name::Durable) {
                let directory = directory.clone();
                io.call(move || directory.sync()).await?;
            }
        }
        Ok(())
    }
}
