//! The socket layer against real sockets, real TLS peers and real process limits.

#[path = "../support/mod.rs"]
mod support;

mod limits;
mod sockets;
mod tls;

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use headrace::net::{Accepted, Event, Listener, Ring, SocketId};
use support::PATIENCE;

/// Starts listening on a free loopback port.
fn listen(ring: &mut Ring) -> SocketAddr {
    let id = ring.listen(Listener::tcp(([127, 0, 0, 1], 0).into(), 1024).unwrap());
    ring.local_address(id).unwrap().tcp().unwrap()
}

fn dial(address: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_write_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// A ring's connection, and its other end.
fn pair(ring: &mut Ring) -> (SocketId, TcpStream) {
    let peer = dial(listen(ring));
    let accepted = accept(ring);
    (ring.adopt(accepted, None, 300), peer)
}

/// Each sleep is as long as the test's patience, so a lost wake-up fails it.
#[track_caller]
fn next(ring: &mut Ring) -> Event {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(event) = ring.next_event() {
            return event;
        }
        ring.turn(Some(PATIENCE));
        assert!(Instant::now() < deadline, "no event came");
    }
}

#[track_caller]
fn accept(ring: &mut Ring) -> Accepted {
    match next(ring) {
        Event::Accepted(_, accepted) => accepted,
        other => panic!("expected a connection, not {other:?}"),
    }
}

/// Receives until the connection ends.
#[track_caller]
fn read_to_end(ring: &mut Ring) -> (Vec<u8>, Option<io::Error>) {
    let mut received = Vec::new();
    loop {
        match next(ring) {
            Event::Received(_, chunk) => received.extend_from_slice(ring.bytes(&chunk)),
            Event::Closed(_, error) => return (received, error),
            Event::Connected(_) => {}
            other => panic!("unexpected {other:?}"),
        }
    }
}

/// Turns the ring, handling its events, while `peer` runs on another thread.
fn serve_during<T: Send>(
    ring: &mut Ring,
    mut handle: impl FnMut(&mut Ring, Event),
    peer: impl FnOnce() -> T + Send,
) -> T {
    std::thread::scope(|scope| {
        let peer = scope.spawn(peer);
        while !peer.is_finished() {
            ring.turn(Some(Duration::from_millis(10)));
            while let Some(event) = ring.next_event() {
                handle(ring, event);
            }
        }
        peer.join().unwrap()
    })
}

fn no_events(_: &mut Ring, event: Event) {
    panic!("unexpected {event:?}");
}

fn echo(ring: &mut Ring, event: Event) {
    match event {
        Event::Accepted(_, accepted) => drop(ring.adopt(accepted, None, 0)),
        Event::Received(id, chunk) => ring.send(id, &mut ring.bytes(&chunk).to_vec()),
        Event::Closed(id, _) => ring.close_after_sending(id),
        other => panic!("unexpected {other:?}"),
    }
}

/// Bytes whose period is a prime, so that a lost or repeated buffer shows.
fn pattern(len: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(len as u64);
    let period: Vec<u8> = (0..65_521).map(|_| rng.u8(..)).collect();
    let mut bytes = period.repeat(len.div_ceil(period.len()));
    bytes.truncate(len);
    bytes
}

/// How many turns fit in `period` when each may sleep for all of it. A spinning ring makes
/// thousands; a slow machine only lowers the count.
fn turns_in(ring: &mut Ring, period: Duration, mut handle: impl FnMut(&mut Ring, Event)) -> usize {
    let start = Instant::now();
    let mut turns = 0;
    while start.elapsed() < period {
        ring.turn(Some(period));
        turns += 1;
        while let Some(event) = ring.next_event() {
            handle(ring, event);
        }
    }
    turns
}
