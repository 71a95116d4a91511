//! Reading a Redis append-only file, of one part or of several. They are only read.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::PathBuf;

use super::restore::{Found, Part};
use crate::config::Settings;
use crate::engine::snapshot::{LoadError, Loaded, Progress, load};
use crate::server::persist::start::refuse_start;

pub(super) fn open(
    paths: Vec<PathBuf>,
    settings: &Settings,
    shards: usize,
    progress: &Progress,
) -> Found {
    let mut snapshot = None;
    let mut parts = Vec::new();
    for path in paths {
        tracing::info!("Importing the Redis append-only file {}", path.display());
        let mut file = File::open(&path).unwrap_or_else(|error| refuse_start(&path, error));
        let mut start = 0;
        if parts.is_empty() {
            snapshot = preamble(&mut file, settings, shards, progress)
                .unwrap_or_else(|error| refuse_start(&path, error));
            start = snapshot.as_ref().map_or(0, |loaded| loaded.bytes);
        }
        file.seek(SeekFrom::Start(start)).unwrap_or_else(|error| refuse_start(&path, error));
        let pieces = std::iter::from_fn(move || {
            let mut piece = Vec::with_capacity(1 << 20);
            (&file)
                .take(1 << 20)
                .read_to_end(&mut piece)
                .map(|len| (len > 0).then_some(piece))
                .transpose()
        });
        parts.push(Part { path, start, pieces: Box::new(pieces) });
    }
    Found::foreign(snapshot, parts)
}

/// The snapshot that the file begins with, if any.
fn preamble(
    file: &mut File,
    settings: &Settings,
    shards: usize,
    progress: &Progress,
) -> Result<Option<Loaded>, LoadError> {
    let mut magic = Vec::new();
    file.take(5).read_to_end(&mut magic)?;
    file.rewind()?;
    matches!(magic.as_slice(), b"REDIS" | b"VALKE")
        .then(|| load(file, settings, shards, progress))
        .transpose()
}
