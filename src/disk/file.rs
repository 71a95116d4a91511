//! An open file that any thread may let go of.

use std::io::{self, IoSlice, Read, Seek, SeekFrom, Write};
use std::ops::Deref;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{fs, mem};

use super::Queue;
use super::stall::{self, Stall};

/// Clones share the descriptor. It is closed on [`Queue::Cleanup`], since closing a file that has no
/// name frees its blocks, which takes long. All other calls on it block.
#[derive(Clone, Debug)]
pub struct File(Arc<Descriptor>);

/// Empty only while it is dropped.
#[derive(Debug)]
struct Descriptor(Option<fs::File>);

impl Drop for Descriptor {
    fn drop(&mut self) {
        let file = self.0.take();
        Queue::Cleanup.spawn(async |io| io.call(|| drop(file)).await);
    }
}

impl File {
    /// A private file in `dir` that has no name, so that it cannot outlive the process.
    pub fn unnamed(dir: &Path) -> io::Result<Self> {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        stall::pass(Stall::Everything);
        let mut options = fs::File::options();
        options.read(true).write(true).mode(0o600);
        if let Ok(file) = options.clone().custom_flags(libc::O_TMPFILE).open(dir) {
            return Ok(file.into());
        }
        // Not every file system has `O_TMPFILE`.
        let name = format!("temp-{}-{}.spill", std::process::id(), SERIAL.fetch_add(1, Relaxed));
        let file = options.create_new(true).open(dir.join(&name))?;
        fs::remove_file(dir.join(name))?;
        Ok(file.into())
    }

    /// The free bytes of its file system, if that tells.
    pub(crate) fn free_space(&self) -> Option<u64> {
        // SAFETY: all zeroes are a valid `statvfs`.
        let mut disk: libc::statvfs = unsafe { mem::zeroed() };
        // SAFETY: the descriptor is open, and the call only fills in `disk`.
        let has_answered = unsafe { libc::fstatvfs(self.as_raw_fd(), &mut disk) } == 0;
        (has_answered && disk.f_blocks > 0).then(|| disk.f_bavail.saturating_mul(disk.f_frsize))
    }
}

impl From<fs::File> for File {
    fn from(file: fs::File) -> Self {
        Self(Arc::new(Descriptor(Some(file))))
    }
}

impl Deref for File {
    type Target = fs::File;

    fn deref(&self) -> &fs::File {
        self.0.0.as_ref().expect("it is open until it is dropped")
    }
}

impl Read for &File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        stall::pass(Stall::Everything);
        (&***self).read(buffer)
    }
}

impl Write for &File {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        stall::pass(Stall::Everything);
        (&***self).write_vectored(slices)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for &File {
    fn seek(&mut self, position: SeekFrom) -> io::Result<u64> {
        (&***self).seek(position)
    }
}
