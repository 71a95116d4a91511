//! A load generator for what redis-benchmark cannot send or measure. It prints one line of JSON.
//!
//! Without `--rate`, each client sends its next batch when the last is answered. With it, operations
//! are due at fixed times and their latency counts from then, however late they were sent or
//! answered: a stalled server cannot hide by stalling the generator.

use std::collections::{HashMap, VecDeque};
use std::error::Error;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use headrace::net::{Event, Ring, SocketId};
use headrace::resp::{encode_request, reply_len};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const USAGE: &str = "usage: load --port N --workload set|get|insert|set-wait|mget|multi|eval|ping \
    [--clients 50] [--pipeline 1] [--seconds 5] [--rate OPS_PER_SECOND] [--burst 1] \
    [--keys 1000000] [--digits 12] [--size 64] [--tag TEXT]";
const SCRIPT: &str = "redis.call('SET', KEYS[1], ARGV[1]) return redis.call('STRLEN', KEYS[1])";

struct Options(HashMap<String, String>);

impl Options {
    fn parse() -> Result<Self> {
        let words: Vec<String> = std::env::args().skip(1).collect();
        let (pairs, []) = words.as_chunks() else { return Err(USAGE.into()) };
        let known = |[name, value]: &[String; 2]| {
            USAGE.contains(&format!("{name} ")).then(|| (name.clone(), value.clone()))
        };
        Ok(Self(pairs.iter().map(known).collect::<Option<_>>().ok_or(USAGE)?))
    }

    fn number(&self, name: &str, default: usize) -> Result<usize> {
        self.0.get(name).map_or(Ok(default), |text| {
            text.parse().map_err(|_| format!("{name} takes a number").into())
        })
    }
}

struct Workload {
    name: String,
    keys: usize,
    digits: usize,
    /// A hash tag, which keeps all keys on one shard.
    tag: String,
    value: String,
    inserted: usize,
}

impl Workload {
    fn key(&mut self) -> String {
        self.inserted += 1;
        let number =
            if self.name == "insert" { self.inserted } else { fastrand::usize(..self.keys) };
        format!("{}key:{number:0width$}", self.tag, width = self.digits)
    }

    /// Appends one operation, and returns how many replies it gets.
    fn encode(&mut self, out: &mut Vec<u8>) -> Result<usize> {
        let keys: Vec<String> = match self.name.as_str() {
            "mget" => (0..10).map(|_| self.key()).collect(),
            "multi" => (0..5).map(|_| self.key()).collect(),
            _ => vec![self.key()],
        };
        let mut replies = 0;
        let mut send = |args: &[&str]| {
            encode_request(out, args);
            replies += 1;
        };
        match self.name.as_str() {
            "set" | "insert" => send(&["SET", &keys[0], &self.value]),
            "get" => send(&["GET", &keys[0]]),
            "ping" => send(&["PING"]),
            "eval" => send(&["EVAL", SCRIPT, "1", &keys[0], &self.value]),
            "mget" => {
                send(&Vec::from_iter(["MGET"].into_iter().chain(keys.iter().map(String::as_str))))
            }
            "set-wait" => {
                send(&["SET", &keys[0], &self.value]);
                send(&["WAIT", "1", "0"]);
            }
            "multi" => {
                send(&["MULTI"]);
                for key in keys.iter() {
                    send(&["SET", key, &self.value]);
                }
                send(&["EXEC"]);
            }
            _ => return Err(USAGE.into()),
        }
        Ok(replies)
    }
}

struct Client {
    socket: SocketId,
    input: Vec<u8>,
    /// For each operation in flight: when it was due, and the replies still to come.
    flights: VecDeque<(Instant, usize)>,
}

impl Client {
    fn send(
        &mut self,
        ring: &mut Ring,
        workload: &mut Workload,
        due: Instant,
        count: usize,
    ) -> Result<()> {
        let mut out = Vec::new();
        for _ in 0..count {
            self.flights.push_back((due, workload.encode(&mut out)?));
        }
        ring.send(self.socket, &mut out);
        Ok(())
    }

    fn receive(
        &mut self,
        bytes: &[u8],
        now: Instant,
        latencies: &mut Histogram<u64>,
    ) -> Result<()> {
        self.input.extend(bytes);
        let mut rest = &self.input[..];
        while let Some(len) = reply_len(rest) {
            if rest.starts_with(b"-") {
                return Err(format!("the server answered {}", rest[..len].escape_ascii()).into());
            }
            rest = &rest[len..];
            self.flights.front_mut().ok_or("a reply to nothing")?.1 -= 1;
            if let Some((due, _)) = self.flights.pop_front_if(|(_, replies)| *replies == 0) {
                latencies.saturating_record(now.saturating_duration_since(due).as_nanos() as u64);
            }
        }
        self.input.drain(..self.input.len() - rest.len());
        Ok(())
    }
}

fn main() -> Result<()> {
    let options = Options::parse()?;
    let mut workload = Workload {
        name: options.0.get("--workload").ok_or(USAGE)?.clone(),
        keys: options.number("--keys", 1_000_000)?.max(1),
        digits: options.number("--digits", 12)?,
        tag: options.0.get("--tag").map(|tag| format!("{{{tag}}}")).unwrap_or_default(),
        value: std::iter::repeat_with(fastrand::alphanumeric)
            .take(options.number("--size", 64)?)
            .collect(),
        inserted: 0,
    };
    let rate = options.number("--rate", 0)?;
    let burst = options.number("--burst", 1)?;
    let pipeline = options.number("--pipeline", 1)?;
    let address = (Ipv4Addr::LOCALHOST, options.number("--port", 6379)?.try_into()?).into();
    let mut ring = Ring::new()?;
    let mut clients = Vec::new();
    for _ in 0..options.number("--clients", 50)?.max(1) {
        clients.push(Client {
            socket: ring.connect(address, None)?,
            input: Vec::new(),
            flights: VecDeque::new(),
        });
    }

    let mut latencies = Histogram::new_with_max(100_000_000_000, 3)?;
    let start = Instant::now() + Duration::from_millis(50);
    let end = start + Duration::from_secs(options.number("--seconds", 5)? as u64);
    let due =
        |sent: usize| start + Duration::from_secs_f64((sent * burst) as f64 / rate.max(1) as f64);
    let mut sent = 0;
    let mut now = Instant::now();
    while now < end || clients.iter().any(|client| !client.flights.is_empty()) {
        if rate > 0 {
            while due(sent) <= now.min(end) {
                let next = sent % clients.len();
                clients[next].send(&mut ring, &mut workload, due(sent), burst)?;
                sent += 1;
            }
        } else if (start..end).contains(&now) {
            for client in clients.iter_mut().filter(|client| client.flights.is_empty()) {
                client.send(&mut ring, &mut workload, now, pipeline)?;
            }
        }
        let next = if rate > 0 && now < end { due(sent) } else { now + Duration::from_millis(10) };
        ring.turn(Some(next.saturating_duration_since(now)));
        now = Instant::now();
        while let Some(event) = ring.next_event() {
            match event {
                // Sockets are numbered in the order of their making.
                Event::Received(socket, chunk) => {
                    clients[socket.index()].receive(ring.bytes(&chunk), now, &mut latencies)?
                }
                Event::Closed(_, error) => {
                    return Err(format!("the connection closed: {error:?}").into());
                }
                _ => {}
            }
        }
    }

    let micros = |quantile: f64| latencies.value_at_quantile(quantile) as f64 / 1e3;
    let curve = (0..=50)
        .map(|tenths| 1.0 - 10f64.powf(-f64::from(tenths) / 10.0))
        .map(|it| [100.0 * it, micros(it)]);
    let report = serde_json::json!({
        "operations": latencies.len(),
        "seconds": (now - start).as_secs_f64(),
        "p50": micros(0.5),
        "p999": micros(0.999),
        "max": micros(1.0),
        "percentiles": Vec::from_iter(curve),
    });
    println!("{report}");
    Ok(())
}
