//! `MIGRATE`: moving keys to another server.
//!
//! To be atomic it waits for the target while it holds its keys' shards, as Redis waits with its
//! one thread. The time-out bounds each step of that wait.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::ops::Range;
use std::time::Duration;

use super::observe::redact;
use super::{Access, Context, Error, Flags as F, Keys, Result, Spec, arg};
use crate::config::EventClasses;
use crate::rdb::payload;
use crate::resp::{Reply, encode_request};

pub(super) const COMMANDS: &[Spec] = &[Spec::new("migrate", -6, migrate)
    .flags(&[F::WRITE, F::DANGEROUS])
    .keys(&[Keys::found(|args| Options::parse(args).map_or(ONE_KEY, |it| it.keys), Access::READ_WRITE)])
    .rehearsed()
    .secrets(redact::migrate)
    .doc(
        "2.6.0",
        "host port key destination-db timeout [COPY] [REPLACE] [AUTH password|AUTH2 username password] [KEYS key [key ...]]",
        "Moves keys to another server.",
    )];

const ONE_KEY: Range<usize> = 3..4;
const FIRST_OPTION: usize = 6;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_REPLY_BYTES: u64 = 4096;
/// Replies are read after so many requests, so that neither side's buffers fill up.
const BATCH: usize = 256;

const CANNOT_CONNECT: Error = Error::new("IOERR error or timeout connecting to the client");
const CANNOT_WRITE: Error = Error::new("IOERR error or timeout writing to target instance");
const CANNOT_READ: Error = Error::new("IOERR error or timeout reading to target instance");

struct Options<'a> {
    keys: Range<usize>,
    copy: bool,
    replace: bool,
    credentials: &'a [&'a [u8]],
}

impl<'a> Options<'a> {
    fn parse(args: &'a [&'a [u8]]) -> Result<Self> {
        let mut options = Self { keys: ONE_KEY, copy: false, replace: false, credentials: &[] };
        let mut at = FIRST_OPTION;
        while let Some(option) = args.get(at) {
            at += 1;
            match arg::keyword(option).as_str() {
                "COPY" => options.copy = true,
                "REPLACE" => options.replace = true,
                word @ ("AUTH" | "AUTH2") => {
                    let count = if word == "AUTH" { 1 } else { 2 };
                    options.credentials = args.get(at..at + count).ok_or(Error::SYNTAX)?;
                    at += count;
                }
                "KEYS" if args[ONE_KEY.start].is_empty() => {
                    return Ok(Self { keys: at..args.len(), ..options });
                }
                "KEYS" => {
                    return Err(Error::new(
                        "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string",
                    ));
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }
}

struct Target(BufReader<TcpStream>);

impl Target {
    fn connect(host: &[u8], port: &[u8], timeout: Duration) -> Option<Self> {
        let address = (str::from_utf8(host).ok()?, str::from_utf8(port).ok()?.parse::<u16>().ok()?);
        let mut addresses = address.to_socket_addrs().ok()?;
        let socket = addresses.find_map(|it| TcpStream::connect_timeout(&it, timeout).ok())?;
        socket.set_read_timeout(Some(timeout)).ok()?;
        socket.set_write_timeout(Some(timeout)).ok()?;
        socket.set_nodelay(true).ok()?;
        Some(Self(BufReader::new(socket)))
    }

    fn send(&mut self, requests: &[u8]) -> Result<()> {
        self.0.get_mut().write_all(requests).map_err(|_| CANNOT_WRITE)
    }

    /// The outer error is the link's, and the inner one the target's refusal.
    fn read(&mut self) -> Result<Result<()>> {
        let mut line = Vec::new();
        self.0
            .by_ref()
            .take(MAX_REPLY_BYTES)
            .read_until(b'\n', &mut line)
            .map_err(|_| CANNOT_READ)?;
        match line.strip_suffix(b"\r\n") {
            Some([b'+', ..]) => Ok(Ok(())),
            Some([b'-', text @ ..]) => {
                Ok(Err(Error::owned([b"ERR Target instance replied with error: ", text].concat())))
            }
            _ => Err(CANNOT_READ),
        }
    }

    fn call(&mut self, args: &[&[u8]]) -> Result<()> {
        let mut request = Vec::new();
        encode_request(&mut request, args);
        self.send(&request)?;
        self.read()?
    }
}

fn migrate(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let options = Options::parse(args)?;
    let timeout = match arg::int(args[5])? {
        millis @ 1.. => Duration::from_millis(millis as u64),
        _ => DEFAULT_TIMEOUT,
    };
    arg::int(args[4])?;
    let mut keys = args[options.keys.clone()].to_vec();
    keys.retain(|key| cx.lookup(key).is_some());
    if keys.is_empty() {
        reply.simple("NOKEY");
        return Ok(());
    }
    let mut target = Target::connect(args[1], args[2], timeout).ok_or(CANNOT_CONNECT)?;
    if !options.credentials.is_empty() {
        target.call(&[&[&b"AUTH"[..]], options.credentials].concat())?;
    }
    target.call(&[b"SELECT", args[4]])?;

    // Whatever fails later, a key that the target has confirmed lives there now.
    let mut arrived = Vec::new();
    let outcome = transfer(cx, &mut target, &keys, options.replace, &mut arrived);
    arrived.retain(|key| !options.copy && cx.delete(key));
    if !arrived.is_empty() {
        for key in arrived.iter() {
            cx.changed(key, EventClasses::GENERIC, "del");
        }
        cx.log_as(&[&[&b"DEL"[..]], &arrived[..]].concat());
    }
    outcome.map(|()| reply.ok())
}

/// Goes on after a refused key, and then gives the first refusal.
fn transfer<'k>(
    cx: &Context,
    target: &mut Target,
    keys: &[&'k [u8]],
    replace: bool,
    arrived: &mut Vec<&'k [u8]>,
) -> Result<()> {
    let mut outcome = Ok(());
    for batch in keys.chunks(BATCH) {
        let mut requests = Vec::new();
        for entry in batch.iter().filter_map(|key| cx.peek(key)) {
            let ttl = entry.expiry().map_or(0, |expiry| (expiry - cx.now).max(1)).to_string();
            let value = payload::of_value(entry.value(), cx.settings);
            let restore: [&[u8]; 5] = [b"RESTORE", entry.key(), ttl.as_bytes(), &value, b"REPLACE"];
            encode_request(&mut requests, &restore[..4 + usize::from(replace)]);
        }
        target.send(&requests)?;
        for key in batch {
            outcome = outcome.and(target.read()?.map(|()| arrived.push(*key)));
        }
    }
    outcome
}
