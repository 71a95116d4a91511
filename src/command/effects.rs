//! What commands cause beyond their replies: bytes for the replication stream, and deliveries to
//! other clients. Both take effect in ticket order.

mod delivery;

pub use delivery::Delivery;
pub(crate) use delivery::{Deliveries, Parcel};

use crate::memory::TransitVec;
use crate::resp::append_request;
use crate::store::DbIndex;

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";

/// A buffer that one huge command has grown past this is not kept.
const KEPT_CAPACITY: usize = 1 << 20;

/// The databases that a run of commands needs selected first, and leaves selected. Who joins two
/// runs adds a `SELECT` only where they differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Selection {
    pub first: DbIndex,
    pub last: DbIndex,
}

#[derive(Debug, Default)]
pub struct Effects {
    stream: TransitVec,
    selection: Option<Selection>,
    commands: u32,
    /// How many deliveries belong to pieces that have been cut.
    deliveries_cut: usize,
    /// Where [`Effects::absorb`] goes on reading.
    absorbed: usize,
    pub(crate) deliveries: Deliveries,
    /// A command has given fields an expiry although its name does not say so.
    pub(crate) expires_fields: bool,
    /// While these effects are muted: the ones that count.
    audible: Option<Box<Self>>,
}

/// The start of effects that a replica must apply all at once.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub(crate) struct Atomic {
    at: usize,
    commands: u32,
}

/// The effects of one command of a fragment, to be put back in command order.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Piece {
    end: usize,
    selection: Option<Selection>,
    commands: u32,
    deliveries: u32,
}

impl Effects {
    pub fn is_empty(&self) -> bool {
        self.stream.is_empty() && self.deliveries.is_empty()
    }

    pub fn stream(&self) -> &[u8] {
        &self.stream
    }

    pub(crate) fn selection(&self) -> Option<Selection> {
        self.selection
    }

    pub fn log(&mut self, db: DbIndex, args: &[impl AsRef<[u8]>]) {
        self.select(db);
        self.commands += 1;
        append_request(&mut self.stream, args);
    }

    /// Logs a request that is already encoded.
    #[inline]
    pub(crate) fn log_wire(&mut self, db: DbIndex, wire: &[u8]) {
        self.select(db);
        self.commands += 1;
        self.stream.extend_from_slice(wire);
    }

    /// Logs an encoded request that needs no database, such as `PING`.
    pub(crate) fn log_bare(&mut self, wire: &[u8]) {
        self.stream.extend_from_slice(wire);
    }

    /// Logs the deletion of what has expired, muted or not: a replica never finds that out alone.
    pub(crate) fn log_expiry(&mut self, db: DbIndex, args: &[&[u8]]) {
        match &mut self.audible {
            Some(audible) => audible.log(db, args),
            None => self.log(db, args),
        }
    }

    /// Keeps writes out of the stream until [`Effects::unmute`].
    pub(crate) fn mute(&mut self) {
        let mut audible = Box::new(std::mem::take(self));
        self.deliveries = std::mem::take(&mut audible.deliveries);
        self.audible = Some(audible);
    }

    pub(crate) fn unmute(&mut self) {
        if let Some(audible) = self.audible.take() {
            let muted = std::mem::replace(self, *audible);
            self.deliveries = muted.deliveries;
        }
    }

    #[inline]
    pub(crate) fn begin_atomic(&self) -> Atomic {
        Atomic { at: self.stream.len(), commands: self.commands }
    }

    /// Wraps what was logged since `start` in a transaction, if that is several commands.
    #[inline]
    pub(crate) fn end_atomic(&mut self, start: Atomic) {
        if self.commands > start.commands + 1 {
            self.stream.insert_slice(start.at, MULTI);
            self.stream.extend_from_slice(EXEC);
        }
    }

    /// Ends a piece: all since the previous one.
    #[inline]
    pub(crate) fn cut(&mut self) -> Piece {
        let deliveries = std::mem::replace(&mut self.deliveries_cut, self.deliveries.len());
        Piece {
            end: self.stream.len(),
            selection: self.selection.take(),
            commands: std::mem::take(&mut self.commands),
            deliveries: (self.deliveries.len() - deliveries) as u32,
        }
    }

    /// Appends the next piece of `source`.
    #[inline]
    pub(crate) fn absorb(&mut self, source: &mut Self, piece: &Piece) {
        if let Some(selection) = piece.selection {
            self.select(selection.first);
            self.stream.extend_from_slice(&source.stream[source.absorbed..piece.end]);
            self.selection = self.selection.map(|own| Selection { last: selection.last, ..own });
            self.commands += piece.commands;
            self.expires_fields |= source.expires_fields;
            source.absorbed = piece.end;
        }
        if piece.deliveries > 0 {
            self.deliveries.absorb(&mut source.deliveries, piece.deliveries as usize);
        }
    }

    pub fn clear(&mut self) {
        self.expires_fields = false;
        self.stream.clear();
        self.stream.shrink_to(KEPT_CAPACITY);
        self.deliveries.clear();
        self.selection = None;
        self.commands = 0;
        self.deliveries_cut = 0;
        self.absorbed = 0;
    }

    #[inline]
    fn select(&mut self, db: DbIndex) {
        match &mut self.selection {
            Some(selection) if selection.last == db => {}
            Some(selection) => {
                selection.last = db;
                encode_select(&mut self.stream, db);
            }
            None => self.selection = Some(Selection { first: db, last: db }),
        }
    }
}

pub(crate) fn encode_select(out: &mut TransitVec, db: DbIndex) {
    append_request(out, &["SELECT", itoa::Buffer::new().format(db.0)]);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_merge_in_command_order_with_the_selects_they_need() {
        let (mut a, mut b, mut merged) = <(Effects, Effects, Effects)>::default();
        let piece = |effects: &mut Effects, db, name| {
            effects.log(DbIndex(db), &[name]);
            effects.cut()
        };
        let pieces = [piece(&mut a, 3, "one"), piece(&mut b, 3, "two"), piece(&mut a, 4, "three")];
        merged.absorb(&mut a, &pieces[0]);
        let atomic = merged.begin_atomic();
        merged.absorb(&mut b, &pieces[1]);
        merged.absorb(&mut a, &pieces[2]);
        merged.end_atomic(atomic);

        let mut expected = Vec::new();
        for args in [&["one"][..], &["MULTI"], &["two"], &["SELECT", "4"], &["three"], &["EXEC"]] {
            crate::resp::encode_request(&mut expected, args);
        }
        assert_eq!(merged.stream(), expected);
        assert_eq!(merged.selection(), Some(Selection { first: DbIndex(3), last: DbIndex(4) }));
    }
}
