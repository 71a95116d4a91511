//! The manifest of a Redis append-only file, and the fence that Headrace puts in it.
//!
//! Redis knows nothing of the log, and would serve its own stale files. A fence is a line of the
//! manifest at which Redis refuses to start, and which it prints. So the line is the remedy.

use std::ffi::OsStr;
use std::io::ErrorKind::{NotADirectory, NotFound};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::{fs, io};

use crate::config::{Settings, split_arguments};
use crate::disk;
use crate::engine::snapshot::{FileSink, Sink};
use crate::server::process::lock;

/// How a fence is recognised, by later releases too.
const FENCE: &str = "\"Headrace has newer data in this directory.";
/// The text also serves as a file's name, so it is short and has no slash.
const REMEDY: &str =
    "To hand it back, run 'headrace export-aof' with the arguments that Headrace ran with.\"";

/// Where Headrace last put all of the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fence {
    /// The line is malformed, which stops Redis whatever its settings.
    Log,
    /// The line names a missing file, which stops Redis only under `appendonly yes`.
    Dump,
}

pub(crate) struct Manifest {
    path: PathBuf,
    /// Every line but the fence. Each is pairs of words: `file NAME seq N type b|i|h`.
    lines: Vec<Vec<u8>>,
    pub fence: Option<Fence>,
}

impl Manifest {
    pub(super) fn path(settings: &Settings) -> PathBuf {
        let directory = settings.dir.join(&settings.appenddirname);
        directory.join(&settings.appendfilename).with_added_extension("manifest")
    }

    /// A missing one has no lines.
    pub(super) fn read(settings: &Settings) -> io::Result<Self> {
        let mut manifest = Self { path: Self::path(settings), lines: Vec::new(), fence: None };
        let text = match fs::read(&manifest.path) {
            Err(error) if matches!(error.kind(), NotFound | NotADirectory) => return Ok(manifest),
            text => text?,
        };
        for line in text.split_inclusive(|byte| *byte == b'\n').map(<[u8]>::trim_ascii_end) {
            match line.strip_prefix(b"file ") {
                None if line.starts_with(FENCE.as_bytes()) => manifest.fence = Some(Fence::Log),
                Some(rest) if rest.starts_with(FENCE.as_bytes()) && rest.ends_with(b"type i") => {
                    manifest.fence = Some(Fence::Dump)
                }
                _ => manifest.lines.push(line.to_vec()),
            }
        }
        Ok(manifest)
    }

    /// The base and then the increments, or else the single file of Redis 6, or else nothing.
    pub(super) fn parts(&self, settings: &Settings) -> Result<Vec<PathBuf>, String> {
        let mut parts = Vec::new();
        for (line, number) in self.lines.iter().zip(1..) {
            if line.is_empty() || line.starts_with(b"#") {
                continue;
            }
            let name = value(line, "file").filter(|name| !name.contains(&b'/'));
            let path = name.map(|name| self.path.with_file_name(OsStr::from_bytes(&name)));
            match (path, value(line, "type").as_deref()) {
                (Some(path), Some(b"b")) => parts.insert(0, path),
                (Some(path), Some(b"i")) => parts.push(path),
                (Some(_), Some(b"h")) => {}
                _ => return Err(format!("line {number} names no file with its type")),
            }
        }
        if parts.is_empty() {
            if self.fence.is_none() && self.path.exists() {
                return Err("it names no file".into());
            }
            parts
                .extend(Some(settings.dir.join(&settings.appendfilename)).filter(|it| it.exists()));
        }
        Ok(parts)
    }

    /// Higher than that of any part.
    pub(crate) fn next_sequence(&self) -> u64 {
        let sequence = |line: &Vec<u8>| str::from_utf8(&value(line, "seq")?).ok()?.parse().ok();
        self.lines.iter().filter_map(sequence).max().unwrap_or(0u64).saturating_add(1)
    }

    /// Its lines without the fence.
    pub(super) fn text(&self) -> Vec<u8> {
        self.lines.iter().flat_map(|line| line.iter().chain(b"\n")).copied().collect()
    }
}

fn value(line: &[u8], key: &str) -> Option<Vec<u8>> {
    let words = split_arguments(line).ok()?;
    let [_, value] = words.as_chunks().0.iter().find(|[name, _]| name == key.as_bytes())?;
    Some(value.clone())
}

/// Replaces a file atomically, and makes its directory if need be.
pub(super) fn write(path: &Path, text: &[u8]) -> io::Result<()> {
    if let Some(directory) = path.parent().filter(|it| !it.exists()) {
        fs::create_dir(directory)?;
        disk::sync_name(directory)?;
    }
    disk::replace_public_file(path, text)
}

/// The data is safe without a fence, so a failure is only a warning.
pub(crate) fn put_fence(settings: &Settings, fence: Fence) {
    // `SAVE` can end while a background snapshot does.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = lock(&TURN);
    let written = Manifest::read(settings).and_then(|manifest| {
        if manifest.fence == Some(fence) {
            return Ok(());
        }
        let line = match fence {
            Fence::Log => format!("{FENCE} {REMEDY}\n"),
            Fence::Dump => {
                format!("file {FENCE} {REMEDY} seq {} type i\n", manifest.next_sequence())
            }
        };
        write(&manifest.path, &[manifest.text(), line.into_bytes()].concat())
    });
    if let Err(error) = written {
        let path = Manifest::path(settings);
        tracing::warn!(
            "Cannot update {}: {error}. A Redis server started here may serve stale data.",
            path.display()
        );
    }
}

/// A snapshot's file that puts up its fence once it is whole, before anyone is told that it is.
pub(crate) struct FencingSink {
    pub file: FileSink,
    pub fence: Fence,
    pub settings: Arc<Settings>,
}

impl Sink for FencingSink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write(bytes)
    }

    fn finish(&mut self) -> io::Result<()> {
        self.file.finish()?;
        put_fence(&self.settings, self.fence);
        Ok(())
    }
}
