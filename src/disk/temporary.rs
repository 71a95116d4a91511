//! Files that grow under a temporary name, and removing those that a crash left. These calls block.
//!
//! A writer holds a `flock` on its file, which ends with its process. The process ID in the name
//! would not do: servers in different containers share directories and IDs.

use std::ffi::OsStr;
use std::fs::{self, File, Metadata, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Opens an empty file for writing, which [`remove_leftovers`] spares for as long as it is open.
pub(crate) fn create_temporary(path: &Path, options: &mut OpenOptions) -> io::Result<File> {
    loop {
        let file = options.write(true).create(true).truncate(false).open(path)?;
        // On a file system without locks, nobody can lock it to remove it either.
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            return Err(io::Error::other(format!("another server is using {}", path.display())));
        }
        let metadata = file.metadata()?;
        // A server that is starting has taken it for a leftover, just before the lock.
        if metadata.nlink() == 0 && !path.exists() {
            continue;
        }
        if metadata.len() > 0 {
            file.set_len(0)?;
        }
        return Ok(file);
    }
}

/// Removes the abandoned snapshots and spill files in `directory`: `temp-PID-N.rdb` and `.spill`.
pub(crate) fn remove_leftovers(directory: &Path) {
    remove_abandoned(directory, |name| {
        let name = name.to_str()?.strip_prefix("temp-")?;
        let numbers = name.strip_suffix(".rdb").or_else(|| name.strip_suffix(".spill"))?;
        let (pid, serial) = numbers.split_once('-')?;
        serial.parse::<u64>().ok().and(pid.parse().ok())
    });
}

/// Removes what [`replace_file`](super::replace_file) left unfinished beside `path`.
pub(crate) fn remove_unfinished_replacements(path: &Path) {
    let Ok(path) = path.canonicalize().or_else(|_| std::path::absolute(path)) else { return };
    let (Some(directory), Some(stem)) = (path.parent(), path.file_name()) else { return };
    remove_abandoned(directory, |name| {
        let rest = name.as_encoded_bytes().strip_prefix(stem.as_encoded_bytes())?;
        str::from_utf8(rest).ok()?.strip_prefix('.')?.strip_suffix(".tmp")?.parse().ok()
    });
}

/// `writer` gives the process ID in a name of ours.
fn remove_abandoned(directory: &Path, writer: impl Fn(&OsStr) -> Option<u32>) {
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        let Some(pid) = writer(&entry.file_name()) else { continue };
        let path = entry.path();
        if entry.file_type().is_ok_and(|it| it.is_file()) {
            match remove_if_abandoned(&path, pid) {
                Ok(true) => tracing::info!("Removed {}, which a crash left", path.display()),
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    tracing::warn!("Cannot remove {}: {error}", path.display())
                }
                _ => {}
            }
        }
    }
}

fn remove_if_abandoned(path: &Path, pid: u32) -> io::Result<bool> {
    // NFS locks only what is open for writing.
    let file = File::options().write(true).open(path)?;
    if pid != std::process::id() && may_have_open(pid, &file.metadata()?) {
        return Ok(false);
    }
    match file.try_lock() {
        Ok(()) => fs::remove_file(path).map(|()| true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

/// For Headrace 0.1.0, which takes no lock.
fn may_have_open(pid: u32, file: &Metadata) -> bool {
    match fs::read_dir(format!("/proc/{pid}/fd")) {
        Ok(descriptors) => descriptors
            .filter_map(|it| it.ok()?.path().metadata().ok())
            .any(|open| (open.dev(), open.ino()) == (file.dev(), file.ino())),
        // It is another user's process, which matters only if the file is that user's.
        Err(_) => fs::metadata(format!("/proc/{pid}")).is_ok_and(|it| it.uid() == file.uid()),
    }
}

#[test]
fn a_file_that_is_being_written_is_neither_removed_nor_taken_over() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join(format!("temp-{}-0.rdb", std::process::id()));
    fs::write(&path, "left by an earlier process with this ID").unwrap();
    let file = create_temporary(&path, &mut File::options()).unwrap();
    assert_eq!(file.metadata().unwrap().len(), 0);
    remove_leftovers(directory.path());
    assert!(path.exists());
    assert!(create_temporary(&path, &mut File::options()).is_err());
    file.unlock().unwrap();
    remove_leftovers(directory.path());
    assert!(!path.exists());
}
