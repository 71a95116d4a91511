//! The glommio executor. No other file knows of it.

use std::io;
use std::os::fd::{FromRawFd, IntoRawFd};

use glommio::io::BufferedFile;
pub(super) use glommio::timer::sleep;
use glommio::{Latency, LocalExecutorBuilder, Placement, PoolPlacement, Shares};

use super::queue::SHARES;
use super::{File, Io};
use crate::memory::Charge;

/// glommio locks this much three times over, once for each of its rings. It is the least it takes.
const IO_MEMORY: usize = 64 << 10;
const RING_DEPTH: usize = 32;

/// Serves the queues on this thread for ever, unless the executor cannot be made.
pub(super) fn serve() -> io::Result<()> {
    // A queue has one call outstanding at most, so none waits for a thread: neither of this pool,
    // nor of the four or more that the kernel keeps for a ring's writes and syncs.
    let executor = LocalExecutorBuilder::new(Placement::Unbound)
        .blocking_thread_pool_placement(PoolPlacement::Unbound(SHARES.len()))
        .io_memory(IO_MEMORY)
        .ring_depth(RING_DEPTH)
        .make()?;
    executor.run(async {
        for (queue, shares) in SHARES {
            let name = format!("{queue:?}");
            let tasks = glommio::executor().create_task_queue(
                Shares::Static(shares),
                Latency::NotImportant,
                &name,
            );
            let server = glommio::spawn_local_into(queue.serve(Io::RING), tasks);
            server.expect("the task queue was just made").detach();
        }
        std::future::pending().await
    })
}

pub(super) async fn call<T: Send + 'static>(call: impl FnOnce() -> T + Send + 'static) -> T {
    glommio::executor().spawn_blocking(call).await
}

/// A second descriptor of a file, for one call. glommio closes whichever it is given.
pub(crate) struct RingFile(BufferedFile);

impl RingFile {
    /// `None` if no descriptor is free.
    pub(super) fn of(file: &File) -> Option<Self> {
        let descriptor = file.try_clone().ok()?.into_raw_fd();
        // SAFETY: the descriptor is open, and nothing else owns it.
        Some(Self(unsafe { BufferedFile::from_raw_fd(descriptor) }))
    }

    pub(crate) async fn read_at(self, position: u64, len: usize) -> io::Result<Vec<u8>> {
        self.close_after(async |file| {
            // For glommio's buffer, and the copy of it.
            let _charge = Charge::new(2 * len);
            let mut bytes = Vec::with_capacity(len);
            while bytes.len() < len {
                let read = file.read_at(position + bytes.len() as u64, len - bytes.len()).await?;
                if read.is_empty() {
                    return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
                }
                bytes.extend_from_slice(&read);
            }
            Ok(bytes)
        })
        .await
    }

    pub(crate) async fn write_at(self, position: u64, bytes: &[u8]) -> io::Result<()> {
        self.close_after(async |file| {
            // glommio takes a copy of its own.
            let _charge = Charge::new(bytes.len());
            let mut done = 0;
            while done < bytes.len() {
                match file.write_at(bytes[done..].to_vec(), position + done as u64).await? {
                    0 => return Err(io::Error::from(io::ErrorKind::WriteZero).into()),
                    written => done += written,
                }
            }
            Ok(())
        })
        .await
    }

    pub(crate) async fn sync_data(self) -> io::Result<()> {
        self.close_after(async |file| file.fdatasync().await).await
    }

    async fn close_after<T>(
        self,
        call: impl AsyncFnOnce(&BufferedFile) -> glommio::Result<T, ()>,
    ) -> io::Result<T> {
        let outcome = call(&self.0).await;
        let closed = self.0.close().await;
        outcome.and_then(|value| closed.map(|()| value)).map_err(|error| match error {
            // Its text would name only a descriptor, and hide the error's number.
            glommio::GlommioError::EnhancedIoError { source, .. } => source,
            other => other.into(),
        })
    }
}
