//! Rounds arrive in any order, and are served one at a time in ticket order.
//!
//! The right to serve is a token, not a thread: whoever brings the next round serves it, and any
//! that wait behind it. Nobody ever waits here. `tests/loom_order.rs` checks this file.

use std::sync::atomic::Ordering::SeqCst;

use crossbeam::utils::CachePadded;

use super::handoff::Handoff;
use super::sync::fence;

/// A round's place in the order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(pub(super) u64);

/// The right to serve a line, with the state `S` that nobody else may touch.
#[derive(Debug)]
pub struct CombinerToken<S> {
    next: Ticket,
    pub state: S,
}

pub(crate) struct ReorderQueue<R, S> {
    /// By ticket.
    waiting: Box<[Handoff<R>]>,
    token: CachePadded<Handoff<CombinerToken<S>>>,
}

impl<R, S> ReorderQueue<R, S> {
    /// A line for tickets of which at most `room` are taken and unserved at any time.
    pub(super) fn new(room: usize, state: S) -> Self {
        let waiting = (0..room.next_power_of_two()).map(|_| Handoff::default()).collect();
        let line = Self { waiting, token: CachePadded::default() };
        line.token.put(Box::new(CombinerToken { next: Ticket(0), state }));
        line
    }

    /// `serve` runs on each round in ticket order: in this call if the round is next, or else in
    /// the call of whichever thread brings the one before it.
    pub(super) fn join(&self, ticket: Ticket, round: Box<R>, serve: impl FnMut(&mut S, Box<R>)) {
        self.place(ticket).put(round);
        // Pairs with the fence in `release`: we see the token, or its holder sees the round.
        fence(SeqCst);
        if let Some(token) = self.token.take() {
            self.release(token, serve);
        }
    }

    /// Takes the token, if all rounds before `ticket` have been served.
    pub(crate) fn acquire(
        &self,
        ticket: Ticket,
        serve: impl FnMut(&mut S, Box<R>),
    ) -> Option<Box<CombinerToken<S>>> {
        let token = self.token.take()?;
        if token.next == ticket {
            return Some(token);
        }
        self.release(token, serve);
        None
    }

    /// Whether all rounds before `ticket` have been served. It may say no while others serve.
    pub(crate) fn has_reached(
        &self,
        ticket: Ticket,
        mut serve: impl FnMut(&mut S, Box<R>),
    ) -> bool {
        self.acquire(ticket, &mut serve).map(|token| self.release(token, serve)).is_some()
    }

    /// Serves what is next in line, then puts the token down.
    pub(super) fn release(
        &self,
        mut token: Box<CombinerToken<S>>,
        mut serve: impl FnMut(&mut S, Box<R>),
    ) {
        loop {
            while let Some(round) = self.place(token.next).take() {
                token.next.0 += 1;
                serve(&mut token.state, round);
            }
            let next = self.place(token.next);
            self.token.put(token);
            fence(SeqCst);
            match next.is_full().then(|| self.token.take()).flatten() {
                Some(again) => token = again,
                None => return,
            }
        }
    }

    fn place(&self, ticket: Ticket) -> &Handoff<R> {
        &self.waiting[ticket.0 as usize & (self.waiting.len() - 1)]
    }
}
