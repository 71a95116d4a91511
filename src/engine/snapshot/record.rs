//! One shard's part in a snapshot: encoding its keys, a slice of time at a time.

use std::any::Any;
use std::sync::Arc;
use std::time::Instant;

use crossbeam::channel::Sender;

use super::save::{CHUNK, Chunk, Piece, Pipe};
use crate::memory::{Charge, rounded};
use crate::rdb::Writer;
use crate::store::{DbIndex, Entry, FrozenString, Keyspace, Loan, Recorder, ValueRef};

/// Slots walked between looks at the clock.
const STEP: usize = 64;
/// A value beyond this would stall the shard, so a clone of it goes to the background thread.
const HUGE_BYTES: usize = 64 << 10;

/// What a shard should do about the snapshot next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pace {
    /// It has no part in one, or has finished it.
    Done,
    /// Walk on soon.
    More,
    /// The sink is behind. The snapshot's `wake` is called when that changes.
    Blocked,
}

/// Goes on with this shard's part of the running snapshot, until about `deadline`.
pub(crate) fn walk(keyspace: &mut Keyspace, deadline: Instant) -> Pace {
    loop {
        let Some(encoder) = keyspace.recorder_mut::<Encoder>() else { return Pace::Done };
        if encoder.pipe.is_full() {
            return Pace::Blocked;
        }
        if let Some(recorder) = keyspace.walk_snapshot(STEP) {
            if let Ok(encoder) = (recorder as Box<dyn Any>).downcast::<Encoder>() {
                encoder.finish();
            }
            return Pace::Done;
        }
        if Instant::now() >= deadline {
            return Pace::More;
        }
    }
}

/// Gathers records in chunks. Each chunk selects its own database, so that the shards' chunks can
/// be written in any order.
#[derive(Debug)]
pub(super) struct Encoder {
    pipe: Arc<Pipe>,
    pieces: Sender<Piece>,
    writer: Writer<'static>,
    keys: u64,
    selected: Option<DbIndex>,
    introduced: Vec<bool>,
}

impl Encoder {
    pub(super) fn new(pipe: Arc<Pipe>, pieces: Sender<Piece>, databases: usize) -> Self {
        let writer = pipe.style.writer();
        Self { pipe, pieces, writer, keys: 0, selected: None, introduced: vec![false; databases] }
    }

    fn select(&mut self, db: DbIndex) {
        self.selected = Some(db);
        if std::mem::replace(&mut self.introduced[db.index()], true) {
            self.writer.select(db);
        } else {
            self.pipe.style.introduce(&mut self.writer, db);
        }
    }

    fn send_chunk(&mut self, next: Vec<u8>) {
        let bytes = self.writer.swap_output(next);
        self.selected = None;
        let keys = std::mem::take(&mut self.keys);
        let charge = Charge::new(rounded(bytes.capacity()));
        self.send(Piece::Records { chunk: Chunk { bytes, _charge: charge }, keys });
    }

    fn finish(mut self) {
        self.send_chunk(Vec::new());
        self.send(Piece::ShardDone);
    }

    fn send(&self, piece: Piece) {
        self.pipe.weigh_in(&piece);
        // The receiver stays until every shard is done.
        let _ = self.pieces.send(piece);
    }
}

impl Recorder for Encoder {
    fn record(&mut self, db: DbIndex, entry: &Entry) -> Option<Loan> {
        if self.pipe.is_abandoned() {
            return None;
        }
        let value = entry.value();
        let usage = self.pipe.style.usage(entry);
        let weight = weight(value);
        if weight > HUGE_BYTES {
            if let Some(string) = entry.get().map(FrozenString::new) {
                let key = entry.key().into();
                let expiry = entry.expiry();
                self.send(Piece::LongString { db, key, string, expiry, usage });
                return None;
            }
            let entry = Entry::new(entry.key(), entry.to_value(), entry.expiry());
            let loan = Loan::default();
            self.send(Piece::Huge { db, entry, usage, weight, _loan: loan.clone() });
            return Some(loan);
        }
        if self.selected != Some(db) {
            self.select(db);
        }
        self.writer.record(entry.key(), value, entry.expiry(), usage);
        self.keys += 1;
        if self.writer.output().len() >= CHUNK {
            self.send_chunk(self.pipe.empty_chunk());
        }
        None
    }
}

/// About how many bytes a value takes.
#[inline]
fn weight(value: ValueRef<'_>) -> usize {
    /// Asking a collection for its bytes may take a while, so long ones are judged by their length.
    const LEAST_PER_ELEMENT: usize = 32;

    match (value, value.elements() * LEAST_PER_ELEMENT) {
        (ValueRef::String(bytes), _) => bytes.len(),
        (_, least) if least > HUGE_BYTES => least,
        (ValueRef::List(list), _) => list.heap_bytes(),
        (ValueRef::Set(set), _) => set.heap_bytes(),
        (ValueRef::SortedSet(set), _) => set.heap_bytes(),
        (ValueRef::Hash(hash), _) => hash.heap_bytes(),
        (ValueRef::Stream(stream), _) => stream.heap_bytes(),
    }
}
