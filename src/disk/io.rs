//! The calls that a job can make.

use std::io;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use bytes::Bytes;

use super::stall::{self, Stall};
use super::{File, uring};
use crate::memory::Charge;

/// A job's way to the disk: through the executor's rings, or by calls that block its thread.
#[derive(Clone, Copy, Debug)]
pub struct Io {
    has_ring: bool,
}

impl Io {
    pub(super) const BLOCKING: Self = Self { has_ring: false };
    pub(super) const RING: Self = Self { has_ring: true };

    /// Exactly `len` bytes.
    pub(crate) async fn read_at(
        self,
        file: &File,
        position: u64,
        len: usize,
    ) -> io::Result<Vec<u8>> {
        self.pass(Stall::Everything).await;
        if let Some(file) = self.on_ring(file) {
            return file.read_at(position, len).await;
        }
        let file = file.clone();
        let mut bytes = vec![0; len];
        self.call(move || file.read_exact_at(&mut bytes, position).map(|()| bytes)).await
    }

    /// All of `bytes`.
    pub(crate) async fn write_at(self, file: &File, position: u64, bytes: &[u8]) -> io::Result<()> {
        self.pass(Stall::Everything).await;
        if let Some(file) = self.on_ring(file) {
            return file.write_at(position, bytes).await;
        }
        let file = file.clone();
        let bytes = bytes.to_vec();
        self.call(move || file.write_all_at(&bytes, position)).await
    }

    pub(crate) async fn sync_data(self, file: &File) -> io::Result<()> {
        self.pass(Stall::Syncs).await;
        if let Some(file) = self.on_ring(file) {
            return file.sync_data().await;
        }
        let file = file.clone();
        self.call(move || file.sync_data()).await
    }

    /// For any other call that may block, such as opening or renaming.
    pub async fn call<T: Send + 'static>(self, call: impl FnOnce() -> T + Send + 'static) -> T {
        self.pass(Stall::Everything).await;
        if self.has_ring { uring::call(call).await } else { call() }
    }

    fn on_ring(self, file: &File) -> Option<uring::RingFile> {
        if self.has_ring { uring::RingFile::of(file) } else { None }
    }

    async fn pass(self, stall: Stall) {
        if !self.has_ring {
            return stall::pass(stall);
        }
        while stall::is_on(stall) {
            uring::sleep(Duration::from_millis(10)).await;
        }
    }
}

/// Shares bytes that are on their way to or from a file. They do not count towards `maxmemory`.
pub(crate) fn buffer(bytes: Vec<u8>) -> Bytes {
    struct Charged {
        bytes: Vec<u8>,
        _charge: Charge,
    }

    impl AsRef<[u8]> for Charged {
        fn as_ref(&self) -> &[u8] {
            &self.bytes
        }
    }

    Bytes::from_owner(Charged { _charge: Charge::new(bytes.capacity()), bytes })
}
