//! Connections that deliver any piece of what was sent, break at any byte, or just fall silent.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::Read;
use std::rc::{Rc, Weak};

use fastrand::Rng;

use crate::oracle::Mark;

/// A server's index, and its port less one.
pub type Host = usize;

pub enum Event {
    Connected,
    Received(Vec<u8>),
    Closed,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Dialing,
    Open,
    Reset,
    /// Nothing arrives any more, and neither end is told.
    Dead,
}

#[derive(Default)]
struct Pipe {
    bytes: VecDeque<u8>,
    ended: bool,
    /// After so many more bytes, the connection goes into that state.
    fuse: Option<(usize, State)>,
}

struct Connection {
    hosts: [Host; 2],
    state: State,
    /// What each end has yet to receive.
    pipes: [Pipe; 2],
    dialer_at: Option<Mark>,
}

pub struct Socket {
    connection: Rc<RefCell<Connection>>,
    end: usize,
}

impl Socket {
    pub fn send(&self, bytes: &[u8]) {
        self.connection.borrow_mut().pipes[1 - self.end].bytes.extend(bytes);
    }

    pub fn unsent(&self) -> usize {
        self.connection.borrow().pipes[1 - self.end].bytes.len()
    }

    /// Where the replica truly stood when it made its offer. Only the oracle may use this.
    pub fn dialer_at(&self) -> Option<Mark> {
        self.connection.borrow().dialer_at
    }

    pub fn set_dialer_at(&self, mark: Option<Mark>) {
        self.connection.borrow_mut().dialer_at = mark;
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.connection.borrow_mut().pipes[1 - self.end].ended = true;
    }
}

pub struct Network {
    rng: Rng,
    /// For each host that listens: the connections that it has yet to accept.
    listeners: Vec<Option<Vec<Socket>>>,
    /// Hosts reach each other if they have the same number here.
    pub islands: Vec<usize>,
    /// The share of new connections that will break.
    pub fragility: f32,
    connections: Vec<Weak<RefCell<Connection>>>,
}

impl Network {
    pub fn new(hosts: usize, rng: Rng) -> Self {
        let listeners = (0..hosts).map(|_| None).collect();
        Self { rng, listeners, islands: vec![0; hosts], fragility: 0.0, connections: Vec::new() }
    }

    pub fn set_listening(&mut self, host: Host, listens: bool) {
        self.listeners[host] = listens.then(Vec::new);
    }

    pub fn accept(&mut self, host: Host) -> Option<Socket> {
        self.listeners[host].as_mut()?.pop()
    }

    pub fn connect(&mut self, from: Host, to: Host) -> Socket {
        let mut connection = Connection {
            hosts: [from, to],
            state: State::Dialing,
            pipes: Default::default(),
            dialer_at: None,
        };
        if self.rng.f32() < self.fragility {
            self.light_fuse(&mut connection, 1500);
        }
        let connection = Rc::new(RefCell::new(connection));
        self.connections.retain(|known| known.strong_count() > 0);
        self.connections.push(Rc::downgrade(&connection));
        Socket { connection, end: 0 }
    }

    /// Has some connection break within its next few commands.
    pub fn cut_one(&mut self) {
        if let Some(connection) = self.rng.choice(&self.connections).and_then(Weak::upgrade) {
            self.light_fuse(&mut connection.borrow_mut(), 120);
        }
    }

    fn light_fuse(&mut self, connection: &mut Connection, within: usize) {
        let outcome = if self.rng.u8(..4) == 0 { State::Dead } else { State::Reset };
        let toward = usize::from(self.rng.u8(..4) == 0);
        connection.pipes[toward].fuse = Some((self.rng.usize(..within), outcome));
    }

    /// The host has lost power, so its peers get no word of the connections' end.
    pub fn silence(&mut self, host: Host) {
        for connection in self.connections.iter().filter_map(Weak::upgrade) {
            let mut connection = connection.borrow_mut();
            if connection.hosts.contains(&host) {
                connection.state = State::Dead;
            }
        }
    }

    /// Ends all faults. Connections that are dead stay so: the servers must find that out.
    pub fn heal(&mut self) {
        self.islands.fill(0);
        self.fragility = 0.0;
        for connection in self.connections.iter().filter_map(Weak::upgrade) {
            for pipe in &mut connection.borrow_mut().pipes {
                pipe.fuse = None;
            }
        }
    }

    pub fn poll(&mut self, socket: &Socket) -> Option<Event> {
        let connection = &mut *socket.connection.borrow_mut();
        let [from, to] = connection.hosts;
        if self.islands[from] != self.islands[to] || self.rng.u8(..8) == 0 {
            return None;
        }
        let pipe = &mut connection.pipes[socket.end];
        match connection.state {
            State::Dead => None,
            State::Reset => Some(Event::Closed),
            State::Dialing => {
                let Some(listener) = &mut self.listeners[to] else { return Some(Event::Closed) };
                listener.push(Socket { connection: socket.connection.clone(), end: 1 });
                connection.state = State::Open;
                Some(Event::Connected)
            }
            State::Open if pipe.bytes.is_empty() => pipe.ended.then_some(Event::Closed),
            State::Open => {
                let mut len = pipe.bytes.len();
                if self.rng.u8(..3) == 0 {
                    len = self.rng.usize(1..=len);
                }
                if let Some((left, outcome)) = &mut pipe.fuse {
                    len = len.min(*left);
                    *left -= len;
                    if *left == 0 {
                        connection.state = *outcome;
                    }
                }
                let mut bytes = vec![0; len];
                pipe.bytes.read_exact(&mut bytes).unwrap();
                (len > 0).then_some(Event::Received(bytes))
            }
        }
    }
}
