//! One core's sockets: the turn, and the events that come of it.

mod lifecycle;
mod receive;
mod send;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::ops::Range;
use std::time::{Duration, Instant};
use std::{io, mem};

use super::outbox::Spares;
use super::pool::{Layout, Lease};
use super::socket::Sockets;
use super::uring::{Attempt, Completion, Uring};
use super::{Accepted, SetupError, SocketId, Waker};

/// Something that happened to a socket that its owner has not closed.
#[derive(Debug)]
pub enum Event {
    /// The listener has a new connection.
    Accepted(SocketId, Accepted),
    /// An outgoing connection is up, TLS handshake included.
    Connected(SocketId),
    /// Bytes arrived; [`Ring::bytes`] reads them.
    Received(SocketId, Chunk),
    /// Nothing is left to send. Reported once for each [`Ring::notify_drained`].
    Drained(SocketId),
    /// The input has ended, or with an error the whole connection. Reported once. The id is valid
    /// until its owner closes it, and without an error it can still send.
    Closed(SocketId, Option<io::Error>),
}

/// Received bytes, never none. Valid until the next [`Ring::next_event`].
#[derive(Debug)]
pub struct Chunk(Place);

#[derive(Debug)]
enum Place {
    Pool(Range<u32>),
    Decrypted,
}

/// An event in waiting. It is dropped if the socket is closed before its time comes.
enum Pending {
    Accepted(SocketId, Box<Accepted>),
    Connected(SocketId),
    Received(SocketId, Lease),
    Decrypted(SocketId),
    Drained(SocketId),
    Closed(SocketId, Option<io::Error>),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Accept,
    Send,
    Linger,
}

/// All the sockets of one thread. Operations on an id that has been closed do nothing.
pub struct Ring {
    uring: Uring,
    sockets: Sockets,
    pending: VecDeque<Pending>,
    timers: BinaryHeap<Reverse<(Instant, Timer, SocketId)>>,
    /// Held so that their descriptors stay open.
    wakers: Vec<Waker>,
    turns: u32,

    /// Sockets with something to send, in the order in which they got it.
    scheduled: Vec<SocketId>,
    spares: Spares,
    /// Sockets that found the pool empty, in the order in which they will try again.
    starved: VecDeque<SocketId>,
    /// Those among this turn's that got some of the pool first. They join the line last.
    sated: Vec<SocketId>,
    /// What the latest chunk refers to.
    lent: Option<Lease>,
    decrypted: Vec<u8>,

    // Empty between turns; kept for their capacity.
    attempts: Vec<Attempt>,
    completions: Vec<Completion>,

    received: u64,
    sent: u64,
}

impl Ring {
    /// Makes a ring for the calling thread.
    pub fn new() -> Result<Self, SetupError> {
        Self::with_layouts(&Layout::ALL)
    }

    fn with_layouts(layouts: &[Layout]) -> Result<Self, SetupError> {
        Ok(Self {
            uring: Uring::new(layouts)?,
            sockets: Sockets::default(),
            pending: VecDeque::new(),
            timers: BinaryHeap::new(),
            wakers: Vec::new(),
            turns: 0,
            scheduled: Vec::new(),
            spares: Spares::default(),
            starved: VecDeque::new(),
            sated: Vec::new(),
            lent: None,
            decrypted: Vec::new(),
            attempts: Vec::new(),
            completions: Vec::new(),
            received: 0,
            sent: 0,
        })
    }

    /// Lets `waker` end this ring's sleep. A wake, even one before this call, ends the turn that
    /// is in progress or else the next, so look for work after every turn.
    pub fn watch(&mut self, waker: &Waker) {
        self.uring.watch(waker.fd());
        self.wakers.push(waker.clone());
    }

    /// Submits everything that is queued and gathers what has happened, in one system call. If
    /// nothing has, it sleeps for at most `wait`. It may return early with no event.
    pub fn turn(&mut self, wait: Option<Duration>) {
        self.turns = self.turns.wrapping_add(1);
        let next_timer = self.run_timers();
        self.feed_starved();
        let follow_up = self.prepare_sends();
        let busy = follow_up || !self.pending.is_empty() || !self.starved.is_empty();
        let wait = wait.filter(|wait| !busy && !wait.is_zero()).map(|wait| wait.min(next_timer));

        let sends = self.scheduled.iter().filter_map(|&id| {
            let connection = self.sockets.connection(id)?;
            Some((id, connection.fd(), connection.wire().slices()))
        });
        self.uring.turn(sends, wait, &mut self.attempts, &mut self.completions);
        self.scheduled.clear();

        let mut completions = mem::take(&mut self.completions);
        for completion in completions.drain(..) {
            match completion {
                Completion::Received { id, result, more } => self.on_received(id, result, more),
                Completion::Accepted { id, result, more } => self.on_accepted(id, result, more),
                Completion::Writable { id, result } => self.on_writable(id, result),
                Completion::FellShort { id, result } => {
                    if let Some(connection) = self.sockets.connection_mut(id) {
                        connection.fell_short = Some(result);
                    }
                }
            }
        }
        self.completions = completions;
        self.starved.extend(self.sated.drain(..));
        self.settle_sends();
    }

    /// The next event of the turns so far. The previous [`Chunk`] ends here.
    pub fn next_event(&mut self) -> Option<Event> {
        if let Some(lease) = self.lent.take() {
            self.uring.release(lease);
        }
        loop {
            let event = match self.pending.pop_front()? {
                Pending::Received(id, lease) => self.deliver(id, lease),
                Pending::Decrypted(id) => {
                    self.sockets.open_mut(id).map(|_| Event::Received(id, Chunk(Place::Decrypted)))
                }
                Pending::Accepted(id, accepted) => {
                    self.sockets.listener(id).map(|_| Event::Accepted(id, *accepted))
                }
                Pending::Connected(id) => self.sockets.open_mut(id).map(|_| Event::Connected(id)),
                Pending::Drained(id) => self.report_drained(id),
                Pending::Closed(id, error) => self.report_closed(id, error),
            };
            if event.is_some() {
                return event;
            }
        }
    }

    /// The bytes of the latest chunk: plain text, under TLS too.
    pub fn bytes(&self, chunk: &Chunk) -> &[u8] {
        match &chunk.0 {
            Place::Pool(range) => self.uring.pool().bytes(range.clone()),
            Place::Decrypted => &self.decrypted,
        }
    }

    /// The bytes received and sent so far, as they were on the wire.
    pub fn traffic(&self) -> (u64, u64) {
        (self.received, self.sent)
    }

    fn set_timer(&mut self, timer: Timer, id: SocketId, delay: Duration) {
        self.timers.push(Reverse((Instant::now() + delay, timer, id)));
    }

    /// Runs the timers that are due, and returns the time until the next.
    fn run_timers(&mut self) -> Duration {
        while let Some(&Reverse((due, timer, id))) = self.timers.peek() {
            let left = due.saturating_duration_since(Instant::now());
            if !left.is_zero() && self.sockets.get(id).is_some() {
                return left;
            }
            self.timers.pop();
            match timer {
                Timer::Accept => self.arm_accept(id),
                Timer::Send => self.unblock(id),
                Timer::Linger => self.on_linger_timer(id),
            }
        }
        Duration::MAX
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        for id in self.sockets.ids() {
            self.discard(id);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::net::TcpListener;

    use super::*;

    /// A kernel that fills buffers incrementally would otherwise never run the older layout.
    #[test]
    fn the_layout_for_older_kernels_carries_more_than_its_pool() {
        let mut ring = Ring::with_layouts(&Layout::ALL[1..]).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        ring.connect(listener.local_addr().unwrap(), None).unwrap();
        let sent: Vec<u8> = (0..=250).collect::<Vec<u8>>().repeat(40_000);
        let mut received = Vec::new();
        std::thread::scope(|scope| {
            scope.spawn(|| listener.accept().unwrap().0.write_all(&sent).unwrap());
            loop {
                match ring.next_event() {
                    Some(Event::Received(_, chunk)) => {
                        received.extend_from_slice(ring.bytes(&chunk))
                    }
                    Some(Event::Closed(..)) => break,
                    Some(_) => {}
                    None => ring.turn(Some(Duration::from_secs(1))),
                }
            }
        });
        assert!(received == sent);
    }
}
