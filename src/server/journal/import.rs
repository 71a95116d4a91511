//! Reading a Redis append-only file, of one part or of several with a manifest. It is only read.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::restore::{Found, Part};
use crate::config::{Settings, split_arguments};
use crate::engine::snapshot::{LoadError, Loaded, Progress, load};
use crate::server::snapshot::refuse_start;

fn manifest(settings: &Settings) -> PathBuf {
    settings
        .dir
        .join(&settings.appenddirname)
        .join(&settings.appendfilename)
        .with_added_extension("manifest")
}

pub fn exists(settings: &Settings) -> bool {
    manifest(settings).exists() || settings.dir.join(&settings.appendfilename).exists()
}

pub fn open(settings: &Settings, shards: usize, progress: &Progress) -> Found {
    let manifest = manifest(settings);
    let paths = match std::fs::read(&manifest) {
        Ok(text) => {
            parse_manifest(&text, &manifest).unwrap_or_else(|error| refuse_start(&manifest, error))
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            vec![settings.dir.join(&settings.appendfilename)]
        }
        Err(error) => refuse_start(&manifest, error),
    };
    let (mut snapshot, mut parts) = (None, Vec::new());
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

/// The base and then the increments. Each line is pairs of words: `file NAME seq N type b|i|h`.
fn parse_manifest(text: &[u8], path: &Path) -> Result<Vec<PathBuf>, String> {
    let mut files = Vec::new();
    let lines = text.split(|byte| *byte == b'\n').zip(1..);
    for (line, number) in
        lines.filter(|(line, _)| !line.trim_ascii().is_empty() && !line.starts_with(b"#"))
    {
        let words = split_arguments(line).unwrap_or_default();
        let value = |key: &[u8]| {
            words
                .as_chunks()
                .0
                .iter()
                .find(|[name, _]| name == key)
                .map(|[_, value]| value.as_slice())
        };
        match (value(b"file").filter(|name| !name.contains(&b'/')), value(b"type")) {
            (Some(name), Some(b"b")) => {
                files.insert(0, path.with_file_name(OsStr::from_bytes(name)))
            }
            (Some(name), Some(b"i")) => files.push(path.with_file_name(OsStr::from_bytes(name))),
            (Some(_), Some(b"h")) => {}
            _ => return Err(format!("line {number} names no file with its type")),
        }
    }
    if files.is_empty() { Err("it names no file".into()) } else { Ok(files) }
}
