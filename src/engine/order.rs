//! The one order: tickets, and the board on which rounds are published.
//!
//! A round sits in a *slot* that its core owns, with one part per shard that it involves. Its
//! ticket comes from one counter, and the board maps tickets to slots. Every shard reads the board
//! in ticket order and takes its own parts. Finished rounds then join the sequencer's [`ReorderQueue`].
//!
//! Everything changes hands by ownership, through a [`Handoff`]. `tests/loom_order.rs` checks this file.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use crossbeam::utils::CachePadded;

use super::handoff::Handoff;
use super::reorder::ReorderQueue;
pub use super::reorder::{CombinerToken, Ticket};
use super::sync::{AtomicI64, AtomicU64, AtomicUsize};

/// Room for one round in flight. It may be used again once that round has retired.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RoundSlot(pub usize);

const SLOT_BITS: u32 = 12;
const NO_TICKET: u64 = u64::MAX;

/// What a shard finds next.
#[derive(Debug)]
pub enum Next<P> {
    Part {
        part: Box<P>,
        slot: RoundSlot,
        time: i64,
    },
    /// A ticket is taken, and about to be published. Nobody will announce that: ask again.
    Imminent,
    Nothing,
}

type HandoffPair<P> = (Handoff<P>, Handoff<P>);

struct SlotState<P, R> {
    ticket: AtomicU64,
    time: AtomicI64,
    unfinished: AtomicUsize,
    round: Handoff<R>,
    /// For each shard: its part before and after it ran.
    parts: Box<[CachePadded<HandoffPair<P>>]>,
}

/// Orders rounds `R`, made of parts `P`, for a sequencer with state `S`.
pub struct Order<P, R, S> {
    tickets: CachePadded<AtomicU64>,
    /// By ticket: the ticket plus one, and its slot. No more tickets than slots are ever
    /// unsequenced, so an entry is only overwritten once its round is over.
    board: Box<[AtomicU64]>,
    slots: Box<[CachePadded<SlotState<P, R>>]>,
    finished: ReorderQueue<R, S>,
}

impl<P, R, S> Order<P, R, S> {
    pub fn new(shards: usize, slots: usize, state: S) -> Self {
        assert!(slots <= 1 << SLOT_BITS);
        let slot = |_| SlotState {
            ticket: AtomicU64::new(NO_TICKET),
            time: AtomicI64::new(0),
            unfinished: AtomicUsize::new(0),
            round: Handoff::default(),
            parts: (0..shards).map(|_| CachePadded::default()).collect(),
        };
        Self {
            tickets: CachePadded::new(AtomicU64::new(0)),
            board: (0..slots.next_power_of_two()).map(|_| AtomicU64::new(0)).collect(),
            slots: (0..slots).map(slot).map(CachePadded::new).collect(),
            finished: ReorderQueue::new(slots, state),
        }
    }

    /// Publishes a round with at least one part. Its time is read after the previous ticket was
    /// seen taken, so a later ticket never carries an earlier reading of the clock.
    pub fn publish(
        &self,
        id: RoundSlot,
        parts: impl Iterator<Item = (usize, Box<P>)>,
        round: Box<R>,
        clock: impl Fn() -> i64,
    ) {
        let slot = &self.slots[id.0];
        // A shard that is still at this slot's previous ticket must not take the new part for it.
        slot.ticket.store(NO_TICKET, Relaxed);
        let count = parts.map(|(shard, part)| slot.parts[shard].0.put(part)).count();
        debug_assert!(count > 0);
        slot.unfinished.store(count, Relaxed);
        slot.round.put(round);

        let mut ticket = self.tickets.load(Acquire);
        loop {
            slot.time.store(clock(), Relaxed);
            match self.tickets.compare_exchange(ticket, ticket + 1, AcqRel, Acquire) {
                Ok(_) => break,
                Err(newer) => ticket = newer,
            }
        }
        slot.ticket.store(ticket, Relaxed);
        self.board[self.index(Ticket(ticket))]
            .store((ticket + 1) << SLOT_BITS | id.0 as u64, Release);
    }

    /// The next part for `shard`, which has dealt with all tickets before `cursor`.
    pub fn next(&self, shard: usize, cursor: &mut Ticket) -> Next<P> {
        self.next_if(shard, cursor, |_| true)
    }

    /// The same, but it finds nothing if the next part is from a slot that is not wanted.
    pub fn next_if(
        &self,
        shard: usize,
        cursor: &mut Ticket,
        is_wanted: impl Fn(RoundSlot) -> bool,
    ) -> Next<P> {
        loop {
            let entry = self.board[self.index(*cursor)].load(Acquire);
            let Some(ticket) = (entry >> SLOT_BITS).checked_sub(1).filter(|it| *it >= cursor.0)
            else {
                return if self.is_ahead_of(*cursor) { Next::Imminent } else { Next::Nothing };
            };
            if ticket > cursor.0 {
                // The board has wrapped. Those rounds ended without this shard, so had no part for it.
                cursor.0 = ticket + 1 - self.board.len() as u64;
                continue;
            }
            let id = RoundSlot(entry as usize & ((1 << SLOT_BITS) - 1));
            let slot = &self.slots[id.0];
            let has_part = slot.parts[shard].0.is_full() && slot.ticket.load(Relaxed) == ticket;
            if has_part && !is_wanted(id) {
                return Next::Nothing;
            }
            cursor.0 += 1;
            if has_part && let Some(part) = slot.parts[shard].0.take() {
                return Next::Part { part, slot: id, time: slot.time.load(Relaxed) };
            }
        }
    }

    /// Whether tickets have been taken from `cursor` on.
    pub(crate) fn is_ahead_of(&self, cursor: Ticket) -> bool {
        self.horizon() > cursor
    }

    /// The first ticket that has not been taken.
    pub(crate) fn horizon(&self) -> Ticket {
        Ticket(self.tickets.load(Acquire))
    }

    /// Hands a part back. The last shard to do so gets the round, and may [`Order::collect`].
    pub(crate) fn hand_back(
        &self,
        id: RoundSlot,
        shard: usize,
        part: Box<P>,
    ) -> Option<(Ticket, Box<R>)> {
        let slot = &self.slots[id.0];
        slot.parts[shard].1.put(part);
        if slot.unfinished.fetch_sub(1, AcqRel) != 1 {
            return None;
        }
        Some((Ticket(slot.ticket.load(Relaxed)), slot.round.take()?))
    }

    pub fn collect(&self, id: RoundSlot, shard: usize) -> Option<Box<P>> {
        self.slots[id.0].parts[shard].1.take()
    }

    /// Lines a round up for the sequencer: see [`ReorderQueue::join`].
    pub fn finish(&self, ticket: Ticket, round: Box<R>, sequence: impl FnMut(&mut S, Box<R>)) {
        self.finished.join(ticket, round, sequence);
    }

    /// Takes the sequencer, if all rounds before `ticket` have been sequenced.
    pub(crate) fn acquire(
        &self,
        ticket: Ticket,
        sequence: impl FnMut(&mut S, Box<R>),
    ) -> Option<Box<CombinerToken<S>>> {
        self.finished.acquire(ticket, sequence)
    }

    pub fn release(&self, token: Box<CombinerToken<S>>, sequence: impl FnMut(&mut S, Box<R>)) {
        self.finished.release(token, sequence);
    }

    fn index(&self, ticket: Ticket) -> usize {
        ticket.0 as usize & (self.board.len() - 1)
    }
}
