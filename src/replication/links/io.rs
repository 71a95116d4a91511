//! What links need from whoever drives them: sockets, snapshots, and reads from disk.

use std::io;
use std::ops::Range;

use bytes::Bytes;

use crate::command::ClientId;
use crate::disk::{self, File, Io, Queue};
use crate::log::{Log, Offset};
use crate::store::ShardId;

/// A replica's connection. Only its own core may use its socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Connection<S> {
    pub client: ClientId,
    pub core: ShardId,
    pub socket: S,
}

/// The sending side of one core's sockets. No call blocks.
pub trait Sockets {
    type Id: Copy;

    /// Queues a few bytes, and leaves `bytes` empty.
    fn send(&mut self, socket: Self::Id, bytes: &mut Vec<u8>);
    /// Queues bytes that the log or a snapshot shares, without a copy.
    fn send_shared(&mut self, socket: Self::Id, bytes: Bytes);
    /// How many queued bytes have yet to leave.
    fn unsent(&self, socket: Self::Id) -> usize;
    /// Has the core's links pumped again once all queued bytes have left.
    fn notify_drained(&mut self, socket: Self::Id);
}

/// One replica's view of a snapshot that may still be being written. Whoever writes it has the
/// replica's core pump its links when there is more. An error says why the link must end.
pub trait SnapshotSource: Send {
    /// The snapshot's length, once it is whole.
    fn size(&self) -> Result<Option<u64>, &'static str>;
    /// What follows `position`. The bytes before it will not be asked for again.
    fn piece_at(&mut self, position: u64) -> Result<SnapshotPiece, &'static str>;
}

pub enum SnapshotPiece {
    Ready(Bytes),
    /// So many bytes are to be read from this file, at the same position.
    InFile(File, usize),
    NotYet,
    End,
}

/// What the links need done.
pub enum LinkAction<S> {
    /// Close the connection at once.
    Close(Connection<S>),
    /// Send these last bytes, and close the connection once all has left.
    Finish(Connection<S>, Bytes),
    /// Read this, and pass the outcome to [`Links::fetched`](super::Links::fetched) on the
    /// connection's core. A link has one read under way at most.
    Read(Connection<S>, DiskRead),
    /// Have this core pump its links.
    Wake(ShardId),
}

/// Bytes that a link is to send next, and that have left memory.
pub enum DiskRead {
    Stream { log: Log, range: Range<Offset> },
    Snapshot { file: File, position: u64, len: usize },
}

impl DiskRead {
    pub(crate) fn queue(&self) -> Queue {
        match self {
            Self::Stream { .. } => Queue::Stream,
            Self::Snapshot { .. } => Queue::Spool,
        }
    }

    /// Reads the first of the bytes, or all of them.
    pub async fn run(self, io: Io) -> io::Result<Bytes> {
        let bytes = match self {
            Self::Stream { log, range } => {
                let mut bytes = log.fetch(io, range.start).await?;
                bytes.truncate((range.end - range.start) as usize);
                bytes
            }
            Self::Snapshot { file, position, len } => io.read_at(&file, position, len).await?,
        };
        Ok(disk::buffer(bytes))
    }
}
