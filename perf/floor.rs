//! The floor for benchmarks: Headrace's socket layer on a thread of its own, answering `+OK` to
//! every command and storing nothing. What a real server costs beyond this is its own work.
//!
//! `cargo run --release --example floor -- --port 7000` serves loopback from one thread, pinned to
//! the first CPU that it may use.

use std::error::Error;
use std::net::Ipv4Addr;
use std::process::ExitCode;
use std::time::Duration;

use headrace::net::{Event, Listener, Ring, SetupError, thread};

/// A client with more unsent replies than this is not read until they have gone.
const MAX_UNSENT: usize = 1 << 20;

/// Finds where commands end, in input that is split anywhere, without keeping any of it.
#[derive(Clone, Copy, Default)]
struct Framer {
    /// The first byte of the unfinished line, and the number that its digits make.
    line: Option<(u8, usize)>,
    arguments_left: usize,
    /// Of the current argument, with its line end.
    bytes_left: usize,
}

impl Framer {
    /// How many commands end in `input`.
    fn count(&mut self, mut input: &[u8]) -> usize {
        let mut commands = 0;
        while let Some((&byte, rest)) = input.split_first() {
            if self.bytes_left > 0 {
                let skipped = self.bytes_left.min(input.len());
                input = &input[skipped..];
                self.bytes_left -= skipped;
                commands += usize::from(self.bytes_left == 0 && self.arguments_left == 0);
                continue;
            }
            input = rest;
            self.line = match (self.line, byte) {
                (line, b'\r') => line,
                (None, b'\n') => None,
                (None, kind) => Some((kind, 0)),
                (Some((kind, number)), b'\n') => {
                    commands += usize::from(self.end_line(kind, number));
                    None
                }
                (Some((kind, number)), digit) => {
                    Some((kind, number.saturating_mul(10).saturating_add(usize::from(digit & 0xf))))
                }
            };
        }
        commands
    }

    /// Returns whether the line was an inline command.
    fn end_line(&mut self, kind: u8, number: usize) -> bool {
        match kind {
            b'*' => self.arguments_left = number,
            b'$' if self.arguments_left > 0 => {
                self.arguments_left -= 1;
                self.bytes_left = number.saturating_add(2);
            }
            _ => return true,
        }
        false
    }
}

fn serve(listener: Listener) -> Result<(), SetupError> {
    let mut ring = Ring::new()?;
    ring.listen(listener);
    let mut framers = Vec::new();
    let mut replies = Vec::new();
    loop {
        ring.turn(Some(Duration::from_millis(100)));
        while let Some(event) = ring.next_event() {
            match event {
                Event::Accepted(_, accepted) => {
                    let index = ring.adopt(accepted, None, 0).index();
                    framers.resize(framers.len().max(index + 1), Framer::default());
                    framers[index] = Framer::default();
                }
                Event::Received(id, chunk) => {
                    for _ in 0..framers[id.index()].count(ring.bytes(&chunk)) {
                        replies.extend_from_slice(b"+OK\r\n");
                    }
                    ring.send(id, &mut replies);
                    if ring.unsent(id) > MAX_UNSENT {
                        ring.pause_receive(id);
                        ring.notify_drained(id);
                    }
                }
                Event::Drained(id) => ring.resume_receive(id),
                Event::Closed(id, _) => ring.close_after_sending(id),
                Event::Connected(_) => {}
            }
        }
    }
}

fn run() -> Result<(), Box<dyn Error>> {
    const USAGE: &str = "usage: floor --port PORT";
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let port: u16 = match &arguments[..] {
        [flag, port] if flag == "--port" => port.parse().map_err(|_| USAGE)?,
        _ => return Err(USAGE.into()),
    };
    let listener = Listener::tcp((Ipv4Addr::LOCALHOST, port).into(), 511)
        .map_err(|error| format!("cannot listen on port {port}: {error}"))?;
    println!("Answering +OK on {}", listener.local_addr());
    let cpu = thread::allowed_cpus().first().copied();
    let core = thread::spawn("floor", cpu, || serve(listener))?;
    Ok(core.join().map_err(|_| "the serving thread panicked")??)
}

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("floor: {error}");
            ExitCode::FAILURE
        }
    }
}
