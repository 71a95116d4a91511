//! A TCP proxy that fails on demand.

use super::Port;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread;

/// The client is whoever connects to the proxy: a replication stream flows `ToClient`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    ToServer,
    ToClient,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Forward,
    Stall,
    BlackHole,
    Refuse,
    Stopped,
}

struct Connection {
    client: TcpStream,
    server: TcpStream,
}

impl Connection {
    fn ends(&self, direction: Direction) -> (&TcpStream, &TcpStream) {
        match direction {
            Direction::ToServer => (&self.client, &self.server),
            Direction::ToClient => (&self.server, &self.client),
        }
    }

    fn close(&self) {
        let _ = self.client.shutdown(Shutdown::Both);
        let _ = self.server.shutdown(Shutdown::Both);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fault {
    Cut,
    Stall,
}

#[derive(Default)]
struct Flow {
    forwarded: u64,
    /// What happens when `forwarded` reaches a figure.
    trap: Option<(u64, Fault)>,
}

struct State {
    target: u16,
    mode: Mode,
    /// In order of arrival; `None` once closed.
    connections: Vec<Option<Arc<Connection>>>,
    flows: [Flow; 2],
    cuts: usize,
}

impl State {
    fn close(&mut self, index: usize) {
        if let Some(connection) = self.connections[index].take() {
            connection.close();
        }
    }

    fn close_all(&mut self) {
        for index in 0..self.connections.len() {
            self.close(index);
        }
    }
}

struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

pub struct Proxy {
    port: Port,
    shared: Arc<Shared>,
}

impl Proxy {
    /// Forwards a port of its own to the loopback port `target`.
    pub fn to(target: u16) -> Self {
        let port = Port::reserve();
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port.number())).unwrap();
        let state = Mutex::new(State {
            target,
            mode: Mode::Forward,
            connections: Vec::new(),
            flows: Default::default(),
            cuts: 0,
        });
        let shared = Arc::new(Shared { state, changed: Condvar::new() });
        let acceptor = Arc::clone(&shared);
        thread::spawn(move || acceptor.accept(&listener));
        Self { port, shared }
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// Sends later connections to another port.
    pub fn retarget(&self, target: u16) {
        self.shared.change(|state| state.target = target);
    }

    /// Closes every open connection. New ones work.
    pub fn cut(&self) {
        self.shared.change(State::close_all);
    }

    /// Closes one connection; the first ever made is number 0.
    pub fn cut_connection(&self, index: usize) {
        self.shared.change(|state| state.close(index));
    }

    /// Lets exactly `bytes` more through, then closes the connection that carries the next one.
    pub fn cut_after(&self, direction: Direction, bytes: u64) {
        self.set_trap(direction, bytes, Fault::Cut);
    }

    /// Lets exactly `bytes` more through, then stalls.
    pub fn stall_after(&self, direction: Direction, bytes: u64) {
        self.set_trap(direction, bytes, Fault::Stall);
    }

    fn set_trap(&self, direction: Direction, bytes: u64, fault: Fault) {
        self.shared.change(|state| {
            let flow = &mut state.flows[direction as usize];
            flow.trap = Some((flow.forwarded + bytes, fault));
        });
    }

    /// Stops reading, so that senders back up. Nothing is lost.
    pub fn stall(&self) {
        self.set_mode(Mode::Stall);
    }

    /// Swallows everything, the closing of a connection included.
    pub fn black_hole(&self) {
        self.set_mode(Mode::BlackHole);
    }

    /// Closes every connection, and each new one at once.
    pub fn refuse(&self) {
        self.set_mode(Mode::Refuse);
    }

    /// Forwards again, and forgets any pending fault. Connections do not survive a black hole.
    pub fn heal(&self) {
        self.shared.change(|state| state.flows.iter_mut().for_each(|flow| flow.trap = None));
        self.set_mode(Mode::Forward);
    }

    fn set_mode(&self, mode: Mode) {
        self.shared.change(|state| {
            let leaves_hole = state.mode == Mode::BlackHole && mode != Mode::BlackHole;
            if leaves_hole || matches!(mode, Mode::Refuse | Mode::Stopped) {
                state.close_all();
            }
            state.mode = mode;
        });
    }

    pub fn is_stalled(&self) -> bool {
        self.shared.lock().mode == Mode::Stall
    }

    /// How many times [`Self::cut_after`] has struck.
    pub fn cuts(&self) -> usize {
        self.shared.lock().cuts
    }

    /// How many connections have been made, open or not.
    pub fn connections(&self) -> usize {
        self.shared.lock().connections.len()
    }

    pub fn open_connections(&self) -> usize {
        self.shared.lock().connections.iter().flatten().count()
    }

    pub fn forwarded(&self, direction: Direction) -> u64 {
        self.shared.lock().flows[direction as usize].forwarded
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.set_mode(Mode::Stopped);
        // Wakes the acceptor, so that it sees the mode.
        let _ = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port()));
    }
}

/// What to do with bytes that have been read.
enum Verdict {
    Pass(usize),
    Swallow,
    Close,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.lock());
        self.changed.notify_all();
    }

    fn accept(self: Arc<Self>, listener: &TcpListener) {
        for client in listener.incoming().flatten() {
            let mut state = self.lock();
            match state.mode {
                Mode::Stopped => return,
                Mode::Refuse => continue,
                Mode::Forward | Mode::Stall | Mode::BlackHole => {}
            }
            let Ok(server) = TcpStream::connect((Ipv4Addr::LOCALHOST, state.target)) else {
                continue;
            };
            let _ = (client.set_nodelay(true), server.set_nodelay(true));
            // The kernel may grow it to tens of megabytes, and a stall would hold nobody up.
            let _ = socket2::SockRef::from(&server).set_recv_buffer_size(1 << 20);
            let connection = Arc::new(Connection { client, server });
            let index = state.connections.len();
            state.connections.push(Some(Arc::clone(&connection)));
            for direction in [Direction::ToServer, Direction::ToClient] {
                let shared = Arc::clone(&self);
                let connection = Arc::clone(&connection);
                thread::spawn(move || {
                    shared.pump(index, &connection, direction);
                    if shared.unstalled(index).mode != Mode::BlackHole {
                        shared.change(|state| state.close(index));
                    }
                });
            }
        }
    }

    /// Copies one direction of a connection until it ends or is to be cut.
    fn pump(&self, index: usize, connection: &Connection, direction: Direction) {
        let (mut from, mut to) = connection.ends(direction);
        let mut buffer = vec![0; 64 * 1024];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let mut pending = &buffer[..length];
            while !pending.is_empty() {
                match self.judge(index, direction, pending.len()) {
                    Verdict::Pass(count) if to.write_all(&pending[..count]).is_ok() => {
                        pending = &pending[count..];
                    }
                    Verdict::Swallow => break,
                    Verdict::Pass(_) | Verdict::Close => return,
                }
            }
        }
    }

    fn unstalled(&self, index: usize) -> MutexGuard<'_, State> {
        let stalled =
            |state: &mut State| state.mode == Mode::Stall && state.connections[index].is_some();
        self.changed.wait_while(self.lock(), stalled).unwrap()
    }

    fn judge(&self, index: usize, direction: Direction, length: usize) -> Verdict {
        let state = &mut *self.unstalled(index);
        if state.connections[index].is_none() {
            return Verdict::Close;
        }
        if state.mode == Mode::BlackHole {
            return Verdict::Swallow;
        }
        let flow = &mut state.flows[direction as usize];
        match flow.trap.take_if(|(at, _)| *at == flow.forwarded) {
            Some((_, Fault::Cut)) => {
                state.cuts += 1;
                Verdict::Close
            }
            Some((_, Fault::Stall)) => {
                state.mode = Mode::Stall;
                Verdict::Pass(0)
            }
            None => {
                let room = flow.trap.map_or(u64::MAX, |(at, _)| at - flow.forwarded);
                let count = room.min(length as u64);
                flow.forwarded += count;
                Verdict::Pass(count as usize)
            }
        }
    }
}
