//! Making the names of files durable. These calls block.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use super::stall::{self, Stall};

/// Makes the directory's entries survive a power cut.
pub(crate) fn sync_directory(path: &Path) -> io::Result<()> {
    sync_open_directory(&File::open(path)?)
}

/// Syncs the directory that holds `path`, after that was created or renamed.
pub(crate) fn sync_name(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    sync_directory(parent.unwrap_or(Path::new(".")))
}

/// Some file systems cannot sync a directory, and say so with `EINVAL` or `EBADF`. Nothing more
/// can be done on those, so that is no failure.
pub(crate) fn sync_open_directory(directory: &File) -> io::Result<()> {
    stall::pass(Stall::Syncs);
    match directory.sync_all() {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EBADF)) => Ok(()),
        result => result,
    }
}

/// Gives a file new contents, all at once and durably. It keeps its permissions and its links.
pub fn replace_file(path: &Path, text: &[u8]) -> io::Result<()> {
    // It may hold passwords, so it is private until it has the old file's permissions.
    replace(path, text, 0o600)
}

/// The same for a file that holds no secret: a new one gets the usual permissions.
pub(crate) fn replace_public_file(path: &Path, text: &[u8]) -> io::Result<()> {
    replace(path, text, 0o666)
}

fn replace(path: &Path, text: &[u8], mode: u32) -> io::Result<()> {
    let path = &path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let temporary = path.with_added_extension(format!("{}.tmp", std::process::id()));
    let write = || {
        let mut file = super::create_temporary(&temporary, File::options().mode(mode))?;
        file.write_all(text)?;
        if let Ok(old) = path.metadata() {
            // Only root may give a file away, and only root needs to.
            let _ = std::os::unix::fs::fchown(&file, Some(old.uid()), Some(old.gid()));
            file.set_permissions(old.permissions())?;
        }
        file.sync_all()?;
        fs::rename(&temporary, path)?;
        sync_name(path)
    };
    write().inspect_err(|_| _ = fs::remove_file(&temporary))
}

#[test]
fn a_directory_that_cannot_be_synced_is_no_failure_but_a_missing_one_is() {
    let refusal = File::open("/proc").unwrap().sync_all().unwrap_err();
    assert_eq!(refusal.raw_os_error(), Some(libc::EINVAL));
    sync_name(Path::new("/proc/version")).unwrap();
    assert!(sync_directory(Path::new("/proc/no such directory")).is_err());
}
