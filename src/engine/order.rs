//! The one order: tickets, the board on which rounds are published, and the sequencer's baton.
//!
//! A round sits in a *seat* that its core owns, with one part per shard that it involves. Its
//! ticket comes from one counter, and the board maps tickets to seats. Every shard reads the board
//! in ticket order and takes its own parts. Finished rounds line up by ticket again, and whichever
//! thread can take the baton sequences all that are next, its own or not. Nobody ever waits here.
//!
//! Everything changes hands by ownership, through a [`Slot`]. `tests/loom_order.rs` checks this file.

use std::marker::PhantomData;
use std::ptr::null_mut;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

use crossbeam::utils::CachePadded;

use super::sync::{AtomicI64, AtomicPtr, AtomicU64, AtomicUsize, fence};

/// A round's place in the order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

/// Room for one round in flight. It may be used again once that round has been sequenced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SeatId(pub usize);

const SEAT_BITS: u32 = 12;
const NO_TICKET: u64 = u64::MAX;

/// What a shard finds next.
#[derive(Debug)]
pub enum Next<P> {
    Part {
        part: Box<P>,
        seat: SeatId,
        time: i64,
    },
    /// A ticket is taken, and about to be published. Nobody will announce that: ask again.
    Imminent,
    Nothing,
}

/// The right to sequence, with the state `S` that only the sequencer may touch.
#[derive(Debug)]
pub struct Baton<S> {
    next: Ticket,
    pub state: S,
}

type SlotPair<P> = (Slot<P>, Slot<P>);

struct Seat<P, R> {
    ticket: AtomicU64,
    time: AtomicI64,
    unfinished: AtomicUsize,
    round: Slot<R>,
    /// For each shard: its part before and after it ran.
    parts: Box<[CachePadded<SlotPair<P>>]>,
}

/// Orders rounds `R`, made of parts `P`, for a sequencer with state `S`.
pub struct Order<P, R, S> {
    tickets: CachePadded<AtomicU64>,
    /// By ticket: the ticket plus one, and its seat. No more tickets than seats are ever
    /// unsequenced, so an entry is only overwritten once its round is over.
    board: Box<[AtomicU64]>,
    seats: Box<[CachePadded<Seat<P, R>>]>,
    /// By ticket: rounds that wait for the sequencer.
    finished: Box<[Slot<R>]>,
    baton: CachePadded<Slot<Baton<S>>>,
}

impl<P, R, S> Order<P, R, S> {
    pub fn new(shards: usize, seats: usize, state: S) -> Self {
        assert!(seats <= 1 << SEAT_BITS);
        let seat = |_| Seat {
            ticket: AtomicU64::new(NO_TICKET),
            time: AtomicI64::new(0),
            unfinished: AtomicUsize::new(0),
            round: Slot::default(),
            parts: (0..shards).map(|_| CachePadded::default()).collect(),
        };
        let order = Self {
            tickets: CachePadded::new(AtomicU64::new(0)),
            board: (0..seats.next_power_of_two()).map(|_| AtomicU64::new(0)).collect(),
            seats: (0..seats).map(seat).map(CachePadded::new).collect(),
            finished: (0..seats.next_power_of_two()).map(|_| Slot::default()).collect(),
            baton: CachePadded::default(),
        };
        order.baton.put(Box::new(Baton { next: Ticket(0), state }));
        order
    }

    /// Publishes a round with at least one part. Its time is read after the previous ticket was
    /// seen taken, so a later ticket never carries an earlier reading of the clock.
    pub fn publish(
        &self,
        id: SeatId,
        parts: impl Iterator<Item = (usize, Box<P>)>,
        round: Box<R>,
        clock: impl Fn() -> i64,
    ) {
        let seat = &self.seats[id.0];
        // A shard that is still at this seat's previous ticket must not take the new part for it.
        seat.ticket.store(NO_TICKET, Relaxed);
        let count = parts.map(|(shard, part)| seat.parts[shard].0.put(part)).count();
        debug_assert!(count > 0);
        seat.unfinished.store(count, Relaxed);
        seat.round.put(round);

        let mut ticket = self.tickets.load(Acquire);
        loop {
            seat.time.store(clock(), Relaxed);
            match self.tickets.compare_exchange(ticket, ticket + 1, AcqRel, Acquire) {
                Ok(_) => break,
                Err(newer) => ticket = newer,
            }
        }
        seat.ticket.store(ticket, Relaxed);
        self.board[self.index(Ticket(ticket))]
            .store((ticket + 1) << SEAT_BITS | id.0 as u64, Release);
    }

    /// The next part for `shard`, which has dealt with all tickets before `cursor`.
    pub fn next(&self, shard: usize, cursor: &mut Ticket) -> Next<P> {
        loop {
            let entry = self.board[self.index(*cursor)].load(Acquire);
            let Some(ticket) = (entry >> SEAT_BITS).checked_sub(1).filter(|it| *it >= cursor.0)
            else {
                return if self.is_ahead_of(*cursor) { Next::Imminent } else { Next::Nothing };
            };
            if ticket > cursor.0 {
                // The board has wrapped. Those rounds ended without this shard, so had no part for it.
                cursor.0 = ticket + 1 - self.board.len() as u64;
                continue;
            }
            cursor.0 += 1;
            let id = SeatId(entry as usize & ((1 << SEAT_BITS) - 1));
            let seat = &self.seats[id.0];
            if seat.parts[shard].0.is_full()
                && seat.ticket.load(Relaxed) == ticket
                && let Some(part) = seat.parts[shard].0.take()
            {
                return Next::Part { part, seat: id, time: seat.time.load(Relaxed) };
            }
        }
    }

    /// Whether tickets have been taken from `cursor` on.
    pub fn is_ahead_of(&self, cursor: Ticket) -> bool {
        self.horizon() > cursor
    }

    /// The first ticket that has not been taken.
    pub fn horizon(&self) -> Ticket {
        Ticket(self.tickets.load(Acquire))
    }

    /// Hands a part back. The last shard to do so gets the round, and may [`Order::collect`].
    pub fn hand_back(&self, id: SeatId, shard: usize, part: Box<P>) -> Option<(Ticket, Box<R>)> {
        let seat = &self.seats[id.0];
        seat.parts[shard].1.put(part);
        if seat.unfinished.fetch_sub(1, AcqRel) != 1 {
            return None;
        }
        Some((Ticket(seat.ticket.load(Relaxed)), seat.round.take()?))
    }

    pub fn collect(&self, id: SeatId, shard: usize) -> Option<Box<P>> {
        self.seats[id.0].parts[shard].1.take()
    }

    /// Lines a round up. `sequence` runs on each round in ticket order: in this call if the round
    /// is next, or else in the call of whichever thread finishes the one before it.
    pub fn finish(&self, ticket: Ticket, round: Box<R>, sequence: impl FnMut(&mut S, Box<R>)) {
        self.finished[self.index(ticket)].put(round);
        // Pairs with the fence in `release`: we see the baton, or its holder sees the round.
        fence(SeqCst);
        if let Some(baton) = self.baton.take() {
            self.release(baton, sequence);
        }
    }

    /// Takes the baton, if all rounds before `ticket` have been sequenced.
    pub fn acquire(
        &self,
        ticket: Ticket,
        sequence: impl FnMut(&mut S, Box<R>),
    ) -> Option<Box<Baton<S>>> {
        let baton = self.baton.take()?;
        if baton.next == ticket {
            return Some(baton);
        }
        self.release(baton, sequence);
        None
    }

    /// Sequences what is next in line, then puts the baton down.
    pub fn release(&self, mut baton: Box<Baton<S>>, mut sequence: impl FnMut(&mut S, Box<R>)) {
        loop {
            while let Some(round) = self.finished[self.index(baton.next)].take() {
                baton.next.0 += 1;
                sequence(&mut baton.state, round);
            }
            let next = &self.finished[self.index(baton.next)];
            self.baton.put(baton);
            fence(SeqCst);
            match next.is_full().then(|| self.baton.take()).flatten() {
                Some(again) => baton = again,
                None => return,
            }
        }
    }

    fn index(&self, ticket: Ticket) -> usize {
        ticket.0 as usize & (self.board.len() - 1)
    }
}

/// A place where one thread leaves a box for another.
struct Slot<T>(AtomicPtr<T>, PhantomData<std::sync::Mutex<Box<T>>>);

impl<T> Slot<T> {
    fn put(&self, value: Box<T>) {
        assert!(self.swap(Box::into_raw(value)).is_none(), "a slot holds one thing");
    }

    fn take(&self) -> Option<Box<T>> {
        self.swap(null_mut())
    }

    fn is_full(&self) -> bool {
        !self.0.load(Acquire).is_null()
    }

    fn swap(&self, new: *mut T) -> Option<Box<T>> {
        let old = self.0.swap(new, AcqRel);
        // SAFETY: a pointer in the slot came from `Box::into_raw`, and the swap gives it to this
        // thread alone. The `Mutex` in the marker makes the slot shareable only if `T` is `Send`.
        (!old.is_null()).then(|| unsafe { Box::from_raw(old) })
    }
}

impl<T> Default for Slot<T> {
    fn default() -> Self {
        Self(AtomicPtr::new(null_mut()), PhantomData)
    }
}

impl<T> Drop for Slot<T> {
    fn drop(&mut self) {
        self.take();
    }
}
