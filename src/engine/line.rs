//! Rounds arrive in any order, and are served one at a time in ticket order.
//!
//! The right to serve is a baton, not a thread: whoever brings the next round serves it, and any
//! that wait behind it. Nobody ever waits here. `tests/loom_order.rs` checks this file.

use std::sync::atomic::Ordering::SeqCst;

use crossbeam::utils::CachePadded;

use super::slot::Slot;
use super::sync::fence;

/// A round's place in the order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(pub(super) u64);

/// The right to serve a line, with the state `S` that nobody else may touch.
#[derive(Debug)]
pub struct Baton<S> {
    next: Ticket,
    pub state: S,
}

pub struct Line<R, S> {
    /// By ticket.
    waiting: Box<[Slot<R>]>,
    baton: CachePadded<Slot<Baton<S>>>,
}

impl<R, S> Line<R, S> {
    /// A line for tickets of which at most `room` are taken and unserved at any time.
    pub fn new(room: usize, state: S) -> Self {
        let waiting = (0..room.next_power_of_two()).map(|_| Slot::default()).collect();
        let line = Self { waiting, baton: CachePadded::default() };
        line.baton.put(Box::new(Baton { next: Ticket(0), state }));
        line
    }

    /// `serve` runs on each round in ticket order: in this call if the round is next, or else in
    /// the call of whichever thread brings the one before it.
    pub fn join(&self, ticket: Ticket, round: Box<R>, serve: impl FnMut(&mut S, Box<R>)) {
        self.place(ticket).put(round);
        // Pairs with the fence in `release`: we see the baton, or its holder sees the round.
        fence(SeqCst);
        if let Some(baton) = self.baton.take() {
            self.release(baton, serve);
        }
    }

    /// Takes the baton, if all rounds before `ticket` have been served.
    pub fn acquire(
        &self,
        ticket: Ticket,
        serve: impl FnMut(&mut S, Box<R>),
    ) -> Option<Box<Baton<S>>> {
        let baton = self.baton.take()?;
        if baton.next == ticket {
            return Some(baton);
        }
        self.release(baton, serve);
        None
    }

    /// Whether all rounds before `ticket` have been served. It may say no while others serve.
    pub fn has_reached(&self, ticket: Ticket, mut serve: impl FnMut(&mut S, Box<R>)) -> bool {
        self.acquire(ticket, &mut serve).map(|baton| self.release(baton, serve)).is_some()
    }

    /// Serves what is next in line, then puts the baton down.
    pub fn release(&self, mut baton: Box<Baton<S>>, mut serve: impl FnMut(&mut S, Box<R>)) {
        loop {
            while let Some(round) = self.place(baton.next).take() {
                baton.next.0 += 1;
                serve(&mut baton.state, round);
            }
            let next = self.place(baton.next);
            self.baton.put(baton);
            fence(SeqCst);
            match next.is_full().then(|| self.baton.take()).flatten() {
                Some(again) => baton = again,
                None => return,
            }
        }
    }

    fn place(&self, ticket: Ticket) -> &Slot<R> {
        &self.waiting[ticket.0 as usize & (self.waiting.len() - 1)]
    }
}
