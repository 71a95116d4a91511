//! Cutting a snapshot, and the thread that writes it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use crossbeam::channel::{Receiver, unbounded};
use crossbeam::queue::ArrayQueue;

use super::output::{Output, Style};
use super::record::Encoder;
use super::{Plan, Progress, Refusal, Saved};
use crate::command::Shards;
use crate::config::Settings;
use crate::memory::Charge;
use crate::rdb::Usage;
use crate::store::{DbIndex, Entry, FrozenString, Loan, background};

/// A shard hands its records over in pieces of this size, which stay within a core's cache.
pub(super) const CHUNK: usize = 128 << 10;
/// The walks pause while this much waits for the sink.
const MAX_BACKLOG: usize = 4 << 20;

/// Encoded records, which are no data.
#[derive(Debug)]
pub(super) struct Chunk {
    pub bytes: Vec<u8>,
    pub _charge: Charge,
}

#[derive(Debug)]
pub(super) enum Piece {
    Records {
        chunk: Chunk,
        keys: u64,
    },
    /// A clone that shares its chunks with the live value, still to be encoded.
    Huge {
        db: DbIndex,
        entry: Entry,
        usage: Usage,
        weight: usize,
        _loan: Loan,
    },
    /// A view of a live string, still to be encoded.
    LongString {
        db: DbIndex,
        key: Box<[u8]>,
        string: FrozenString,
        expiry: Option<i64>,
        usage: Usage,
    },
    ShardDone,
}

impl Piece {
    fn weight(&self) -> usize {
        match self {
            Self::Records { chunk, .. } => chunk.bytes.len(),
            Self::Huge { weight, .. } => *weight,
            Self::LongString { string, .. } => string.size(),
            Self::ShardDone => 0,
        }
    }
}

/// What the shards and the writing thread share.
#[derive(Debug)]
pub(super) struct Pipe {
    pub style: Style,
    progress: Progress,
    backlog: AtomicUsize,
    abandoned: AtomicBool,
    spare_chunks: ArrayQueue<Chunk>,
}

impl Pipe {
    pub(crate) fn is_full(&self) -> bool {
        self.backlog.load(Relaxed) >= MAX_BACKLOG
    }

    /// Nobody wants the rest. The walks still go to their end, but encode nothing.
    #[inline]
    pub(crate) fn is_abandoned(&self) -> bool {
        self.abandoned.load(Relaxed)
    }

    pub(crate) fn weigh_in(&self, piece: &Piece) {
        self.backlog.fetch_add(piece.weight(), Relaxed);
    }

    pub(crate) fn empty_chunk(&self) -> Vec<u8> {
        self.spare_chunks.pop().map_or_else(|| Vec::with_capacity(CHUNK + CHUNK / 4), |it| it.bytes)
    }
}

/// A snapshot that is being written.
#[derive(Clone, Debug)]
pub(crate) struct Saving(Arc<Pipe>);

impl Saving {
    pub(crate) fn progress(&self) -> &Progress {
        &self.0.progress
    }

    /// The bytes that wait for the sink.
    pub(crate) fn backlog(&self) -> usize {
        self.0.backlog.load(Relaxed)
    }

    /// It ends soon, with [`io::ErrorKind::Interrupted`] unless it was all but complete.
    pub(crate) fn cancel(&self) {
        self.0.abandoned.store(true, Relaxed);
    }
}

/// Starts a snapshot of the data as it is now. Every shard must then [`super::walk`] until it is done.
///
/// The background thread calls `wake` when blocked walks can go on, and `done` at the end. By then
/// every walk has ended, so the next snapshot can be cut.
pub(crate) fn cut(
    shards: &mut Shards,
    settings: &Arc<Settings>,
    now: i64,
    plan: Plan,
    wake: impl Fn() + Send + 'static,
    done: impl FnOnce(io::Result<Saved>) + Send + 'static,
) -> Result<Saving, Refusal> {
    if shards.iter_mut().any(|shard| shard.keyspace.recorder_mut::<Encoder>().is_some()) {
        return Err(Refusal::Busy);
    }
    let pipe = Arc::new(Pipe {
        style: Style::choose(shards, settings, now, plan.dialect)?,
        progress: Progress::default(),
        backlog: AtomicUsize::new(0),
        abandoned: AtomicBool::new(false),
        spare_chunks: ArrayQueue::new(MAX_BACKLOG / CHUNK),
    });
    pipe.progress.expect(pipe.style.keys());
    let (sender, pieces) = unbounded();
    let walkers = shards.count();
    let shared = pipe.clone();
    background::spawn("snapshot", move || {
        done(write_pieces(&shared, plan, &pieces, walkers, wake))
    })?;
    for shard in shards.iter_mut() {
        shard.keyspace.start_snapshot(Box::new(Encoder::new(
            pipe.clone(),
            sender.clone(),
            settings.databases,
        )));
    }
    Ok(Saving(pipe))
}

fn write_pieces(
    pipe: &Pipe,
    plan: Plan,
    pieces: &Receiver<Piece>,
    mut walkers: usize,
    wake: impl Fn(),
) -> io::Result<Saved> {
    let cancelled = || io::Error::new(io::ErrorKind::Interrupted, "the snapshot was cancelled");
    let header = pipe.style.header(&plan);
    let mut output = Output::new(plan.sink, &pipe.style, &pipe.progress);
    output.write(&header);
    let mut blocked = false;
    while walkers > 0 {
        if output.has_failed() {
            pipe.abandoned.store(true, Relaxed);
        }
        let piece = pieces.recv().map_err(|_| cancelled())?;
        // A shard that has left a record out saw this flag first, and the channel orders that
        // before its last piece. So a snapshot with a gap is never finished.
        if pipe.is_abandoned() {
            output.fail(cancelled());
        }
        let weight = piece.weight();
        match piece {
            Piece::ShardDone => walkers -= 1,
            _ if output.has_failed() => {}
            Piece::Records { chunk, keys } => {
                output.write(&chunk.bytes);
                pipe.progress.advance(0, keys);
                _ = pipe.spare_chunks.push(chunk);
            }
            Piece::LongString { db, key, string, expiry, usage } => {
                output.stream(|writer| {
                    writer.select(db);
                    writer.frozen_record(&key, string, expiry, usage);
                });
                pipe.progress.advance(0, 1);
            }
            Piece::Huge { db, entry, usage, .. } => {
                output.stream(|writer| {
                    writer.select(db);
                    writer.record(entry.key(), entry.value(), entry.expiry(), usage);
                });
                pipe.progress.advance(0, 1);
            }
        }
        // Waking only once half the backlog has gone lets the walks make long runs.
        let backlog = pipe.backlog.fetch_sub(weight, Relaxed);
        blocked |= backlog >= MAX_BACKLOG;
        if blocked && backlog - weight <= MAX_BACKLOG / 2 {
            blocked = false;
            wake();
        }
    }
    output.finish()
}

/// Writes a whole snapshot on this thread, while the shards stand still. It needs no cut, so it
/// works while another snapshot is running.
pub fn save_at_once(
    shards: &Shards,
    settings: &Arc<Settings>,
    now: i64,
    plan: Plan,
) -> Result<Saved, Refusal> {
    let style = Style::choose(shards, settings, now, plan.dialect)?;
    let progress = Progress::default();
    let header = style.header(&plan);
    let mut output = Output::new(plan.sink, &style, &progress);
    output.write(&header);
    for db in DbIndex::all(settings.databases) {
        let mut entries =
            shards.iter().flat_map(|shard| shard.keyspace.table(db).iter()).peekable();
        if entries.peek().is_some() && !output.has_failed() {
            output.stream(|writer| {
                style.introduce(writer, db);
                for it in entries {
                    writer.record(it.key(), it.value(), it.expiry(), style.usage(it))
                }
            });
        }
    }
    Ok(output.finish()?)
}
