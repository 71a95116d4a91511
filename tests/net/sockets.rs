//! Plain connections.

use std::collections::HashSet;
use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::{fs, thread};

use bytes::Bytes;
use headrace::net::Waker;

use super::*;

/// More than loopback's socket buffers hold.
const BULK: usize = 24 << 20;

fn drain(mut stream: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes).unwrap();
    bytes
}

#[test]
fn owned_and_shared_sends_arrive_in_order_through_partial_sends() {
    let mut rng = fastrand::Rng::with_seed(support::seed());
    let mut ring = Ring::new().unwrap();
    let (id, peer) = pair(&mut ring);
    let all = Bytes::from(pattern(BULK));
    let mut rest = all.clone();
    let mut scratch = Vec::new();
    while !rest.is_empty() {
        let magnitude = rng.u32(0..18);
        let piece = rest.split_to(rng.usize(..=1 << magnitude).min(rest.len()));
        if rng.bool() {
            ring.send_bytes(id, piece);
        } else {
            scratch.extend_from_slice(&piece);
            ring.send(id, &mut scratch);
            assert!(scratch.is_empty());
        }
        if rng.u8(..) == 0 {
            ring.turn(None);
        }
    }
    assert_eq!(ring.unsent(id) as u64 + ring.traffic().1, BULK as u64);
    let reader = thread::spawn(|| drain(peer));
    ring.notify_drained(id);
    assert!(matches!(next(&mut ring), Event::Drained(drained) if drained == id));
    assert_eq!((ring.unsent(id), ring.traffic()), (0, (0, BULK as u64)));
    ring.close(id);
    assert!(serve_during(&mut ring, no_events, || reader.join().unwrap()) == all);
}

#[test]
fn a_turn_that_only_sends_goes_on_to_sleep() {
    let mut ring = Ring::new().unwrap();
    let (id, mut peer) = pair(&mut ring);
    ring.send(id, &mut b"+OK\r\n".to_vec());
    assert_eq!(turns_in(&mut ring, Duration::from_millis(30), no_events), 1);
    let mut reply = [0; 5];
    peer.read_exact(&mut reply).unwrap();
    assert_eq!(&reply, b"+OK\r\n");
}

#[test]
fn drained_is_reported_once_and_only_on_request() {
    let mut ring = Ring::new().unwrap();
    let (id, _peer) = pair(&mut ring);
    ring.notify_drained(id);
    assert!(matches!(next(&mut ring), Event::Drained(_)));
    ring.send(id, &mut b"a".to_vec());
    ring.notify_drained(id);
    ring.notify_drained(id);
    assert!(matches!(next(&mut ring), Event::Drained(_)));
    ring.send(id, &mut b"b".to_vec());
    ring.turn(None);
    assert!(ring.next_event().is_none());
}

#[test]
fn more_sockets_than_the_queues_and_the_pool_hold_are_all_served() {
    let mut ring = Ring::new().unwrap();
    let address = listen(&mut ring);
    let mut peers = Vec::new();
    for _ in 0..400 {
        peers.push(dial(address));
        let accepted = accept(&mut ring);
        ring.adopt(accepted, None, 0);
    }
    let message = |number: usize| pattern(20_000 + number % 3);
    let messages = [message(0), message(1), message(2)];
    for (peer, message) in peers.iter_mut().zip(messages.iter().cycle()) {
        peer.write_all(message).unwrap();
        peer.shutdown(Shutdown::Write).unwrap();
    }
    let echoes: Vec<_> = serve_during(&mut ring, echo, || peers.iter().map(drain).collect());
    assert!(echoes.iter().zip(messages.iter().cycle()).all(|(echo, message)| echo == message));
}

#[test]
fn floods_get_large_chunks_and_starve_nobody() {
    let mut ring = Ring::new().unwrap();
    let (floods, flooders): (HashSet<_>, Vec<_>) = (0..3).map(|_| pair(&mut ring)).unzip();
    let (_, mut quiet) = pair(&mut ring);
    let done = AtomicBool::new(false);
    let mut largest = 0;
    let handle = |ring: &mut Ring, event| match event {
        Event::Received(id, chunk) if floods.contains(&id) => {
            largest = largest.max(ring.bytes(&chunk).len());
            // Slower than the floods, so that the pool runs empty.
            thread::sleep(Duration::from_micros(200));
        }
        other => echo(ring, other),
    };
    let block = vec![0; 4 << 20];
    serve_during(&mut ring, handle, || {
        thread::scope(|scope| {
            for mut flooder in &flooders {
                flooder.write_all(&block).unwrap();
                let done = &done;
                let block = &block;
                scope.spawn(move || {
                    while !done.load(Ordering::Relaxed) {
                        flooder.write_all(block).unwrap();
                    }
                });
            }
            let mut ping = || quiet.write_all(b"x").and_then(|()| quiet.read_exact(&mut [0]));
            let answered = (0..10).try_for_each(|_| ping());
            done.store(true, Ordering::Relaxed);
            answered.unwrap();
        });
    });
    assert!(largest >= 16 * 1024);
}

#[test]
fn a_paused_socket_receives_nothing_and_loses_nothing() {
    let mut ring = Ring::new().unwrap();
    let (id, mut peer) = pair(&mut ring);
    ring.turn(None);
    ring.pause_receive(id);
    ring.turn(None);
    let writer = thread::spawn(move || peer.write_all(&pattern(BULK)).unwrap());
    turns_in(&mut ring, Duration::from_millis(50), no_events);
    ring.resume_receive(id);

    let mut received = Vec::new();
    while let Event::Received(_, chunk) = next(&mut ring) {
        received.extend_from_slice(ring.bytes(&chunk));
        ring.pause_receive(id);
        if received.len() % 2 == 0 {
            ring.turn(None);
        }
        ring.resume_receive(id);
    }
    writer.join().unwrap();
    assert!(received == pattern(BULK));
    assert_eq!(ring.traffic(), (BULK as u64, 0));
}

#[test]
fn a_half_closed_peer_is_answered_and_does_not_make_the_ring_spin() {
    let mut ring = Ring::new().unwrap();
    let (id, mut peer) = pair(&mut ring);
    peer.write_all(b"question").unwrap();
    peer.shutdown(Shutdown::Write).unwrap();
    assert!(matches!(read_to_end(&mut ring), (bytes, None) if bytes == b"question"));
    ring.send(id, &mut pattern(BULK));
    assert!(turns_in(&mut ring, Duration::from_millis(100), no_events) < 100);
    ring.close_after_sending(id);
    assert!(serve_during(&mut ring, no_events, || drain(peer)) == pattern(BULK));
}

#[test]
fn the_last_reply_survives_unread_input() {
    let mut ring = Ring::new().unwrap();
    let (id, mut peer) = pair(&mut ring);
    ring.pause_receive(id);
    ring.send(id, &mut pattern(1 << 20));
    ring.close_after_sending(id);
    // The id is the owner's no more.
    ring.send(id, &mut b"late".to_vec());
    ring.close(id);
    let reply = serve_during(&mut ring, no_events, || {
        peer.write_all(&vec![0; BULK]).unwrap();
        drain(peer)
    });
    assert!(reply == pattern(1 << 20));
}

#[test]
fn a_closed_id_has_no_events_and_does_not_touch_its_successor() {
    let mut ring = Ring::new().unwrap();
    let (old, mut old_peer) = pair(&mut ring);
    let mut new_peer = dial(listen(&mut ring));
    let accepted = accept(&mut ring);
    old_peer.write_all(b"old").unwrap();
    while ring.traffic().0 < 3 {
        ring.turn(Some(PATIENCE));
    }
    ring.close(old);
    let new = ring.adopt(accepted, None, 0);
    assert!(new.index() == old.index() && new != old);
    ring.send(old, &mut b"stale".to_vec());
    ring.pause_receive(old);
    ring.notify_drained(old);
    ring.close_after_sending(old);
    ring.close(old);
    assert_eq!((ring.unsent(old), ring.local_address(old)), (0, None));

    new_peer.write_all(b"new").unwrap();
    new_peer.shutdown(Shutdown::Write).unwrap();
    let seen = serve_during(&mut ring, echo, || (drain(old_peer), drain(new_peer)));
    assert_eq!(seen, (Vec::new(), b"new".to_vec()));
}

#[test]
fn a_reset_is_reported_once_and_empties_the_queue() {
    let mut ring = Ring::new().unwrap();
    let (id, peer) = pair(&mut ring);
    ring.send(id, &mut vec![0; BULK]);
    ring.turn(None);
    drop(peer);
    assert!(matches!(next(&mut ring), Event::Closed(_, Some(_))));
    ring.send(id, &mut b"more".to_vec());
    assert_eq!(ring.unsent(id), 0);
    turns_in(&mut ring, Duration::from_millis(20), no_events);
}

#[test]
fn connects_over_ipv6_with_sends_queued_beforehand() {
    let mut ring = Ring::new().unwrap();
    let listener = std::net::TcpListener::bind("[::1]:0").unwrap();
    let id = ring.connect(listener.local_addr().unwrap(), None).unwrap();
    ring.send(id, &mut b"early".to_vec());
    assert!(matches!(next(&mut ring), Event::Connected(connected) if connected == id));
    let (peer, from) = listener.accept().unwrap();
    assert_eq!(ring.local_address(id).unwrap().to_string(), format!("[::1]:{}", from.port()));
    ring.close_after_sending(id);
    assert_eq!(serve_during(&mut ring, no_events, || drain(peer)), b"early");
}

#[test]
fn a_refused_connect_reports_why() {
    let mut ring = Ring::new().unwrap();
    let port = support::Port::reserve();
    ring.connect(([127, 0, 0, 1], port.number()).into(), None).unwrap();
    let event = next(&mut ring);
    assert!(
        matches!(event, Event::Closed(_, Some(error)) if error.kind() == ErrorKind::ConnectionRefused)
    );
}

#[test]
fn a_closed_listener_frees_its_port_at_once() {
    let mut ring = Ring::new().unwrap();
    let port = support::Port::reserve();
    let address = SocketAddr::from((std::net::Ipv6Addr::LOCALHOST, port.number()));
    let first = ring.listen(Listener::tcp(address, 16).unwrap());
    ring.turn(None);
    ring.close(first);
    ring.listen(Listener::tcp(address, 16).unwrap());
    let peer = dial(address);
    let accepted = accept(&mut ring);
    assert_eq!(
        (accepted.peer.tcp(), accepted.local.tcp()),
        (peer.local_addr().ok(), Some(address))
    );
    accepted.refuse(b"-ERR full\r\n");
    assert_eq!(drain(peer), b"-ERR full\r\n");
}

#[test]
fn a_unix_socket_replaces_a_stale_one_but_no_other_file() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("server.sock");
    fs::write(&path, "precious").unwrap();
    assert!(Listener::unix(&path, 0, 16).unwrap_err().to_string().contains("is not a socket"));
    fs::remove_file(&path).unwrap();
    drop(Listener::unix(&path, 0, 16).unwrap());

    let mut ring = Ring::new().unwrap();
    ring.listen(Listener::unix(&path, 0o640, 16).unwrap());
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o640);
    let mut peer = UnixStream::connect(&path).unwrap();
    let accepted = accept(&mut ring);
    assert_eq!(accepted.peer.to_string(), format!("{}:0", path.display()));
    ring.adopt(accepted, None, 300);
    // The data and its end both arrive while the receive is armed, and make one wake-up.
    ring.turn(None);
    peer.write_all(b"hello").unwrap();
    peer.shutdown(Shutdown::Write).unwrap();
    assert!(matches!(read_to_end(&mut ring), (bytes, None) if bytes == b"hello"));
}

#[test]
fn another_thread_adopts_and_its_ring_closes_what_it_holds() {
    let mut ring = Ring::new().unwrap();
    let peer = dial(listen(&mut ring));
    let accepted = accept(&mut ring);
    let adopter = thread::spawn(|| {
        let mut ring = Ring::new().unwrap();
        let id = ring.adopt(accepted, None, u32::MAX);
        ring.send(id, &mut b"hello".to_vec());
        ring.turn(None);
    });
    assert_eq!(drain(peer), b"hello");
    adopter.join().unwrap();
}

#[test]
fn no_wake_is_lost() {
    let waker = Waker::new().unwrap();
    waker.wake();
    let mut ring = Ring::new().unwrap();
    ring.watch(&waker);
    let start = Instant::now();
    ring.turn(Some(PATIENCE));

    let (ask, asked) = mpsc::channel();
    let (answer, answers) = mpsc::channel();
    thread::spawn(move || {
        for () in asked {
            answer.send(()).unwrap();
            waker.wake();
        }
    });
    for _ in 0..500 {
        ask.send(()).unwrap();
        while answers.try_recv().is_err() {
            ring.turn(Some(PATIENCE));
        }
        assert!(start.elapsed() < PATIENCE);
    }
    assert!(turns_in(&mut ring, Duration::from_millis(30), no_events) <= 3);
}
