//! Asking one server for its `INFO`.

use std::collections::HashMap;
use std::fmt;
use std::io::ErrorKind::{ConnectionReset, InvalidData, TimedOut, UnexpectedEof, WouldBlock};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{IpAddr, TcpStream, ToSocketAddrs};
use std::str::FromStr;
use std::time::Duration;

use crate::net::TlsConnector;
use crate::resp::encode_request;

const PATIENCE: Duration = Duration::from_secs(3);

/// All that one server may send.
const MOST_BYTES: u64 = 4 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (host, port) = text.rsplit_once(':').filter(|(host, _)| !host.is_empty())?;
        Some(Self { host: host.trim_matches(['[', ']']).into(), port: port.parse().ok()? })
    }

    /// The address of a peer that this server names. Its loopback is its own machine, not ours.
    pub(super) fn peer(&self, host: &str, port: u16) -> Self {
        let host = if is_loopback(host) && !is_loopback(&self.host) { &self.host } else { host };
        Self { host: host.into(), port }
    }
}

fn is_loopback(host: &str) -> bool {
    host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback())
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.contains(':') {
            true => write!(f, "[{}]:{}", self.host, self.port),
            false => write!(f, "{}:{}", self.host, self.port),
        }
    }
}

pub(crate) struct Login {
    pub user: Option<String>,
    pub password: Option<String>,
    pub tls: Option<TlsConnector>,
}

/// Named values: all of an `INFO`, or the parts of one of its lines.
#[derive(Clone, Debug, Default)]
pub(super) struct Fields(HashMap<String, String>);

impl Fields {
    pub(super) fn parse(text: &str, between: char, assign: char) -> Self {
        let pairs = text.split(between).filter_map(|pair| pair.split_once(assign));
        Self(pairs.map(|(name, value)| (name.into(), printable(value))).collect())
    }

    pub(super) fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub(super) fn number<T: FromStr>(&self, name: &str) -> Option<T> {
        self.text(name)?.trim_end_matches('%').parse().ok()
    }
}

/// A server's text goes to a terminal, which it must not be able to control.
fn printable(text: &str) -> String {
    text.replace(char::is_control, "")
}

/// The error is for people.
pub(super) fn info(address: &Address, login: &Login) -> Result<Fields, String> {
    let text = ask(address, login).map_err(|error| match error.kind() {
        WouldBlock | TimedOut if login.tls.is_some() => {
            "no answer in time; is it a TLS port?".into()
        }
        WouldBlock | TimedOut => "no answer in time".into(),
        ConnectionReset | UnexpectedEof | InvalidData if login.tls.is_none() => {
            format!("{error}; a TLS port needs --tls")
        }
        _ => printable(&error.to_string()),
    })?;
    let fields = Fields::parse(&text, '\n', ':');
    if fields.text("role").is_some() {
        Ok(fields)
    } else {
        Err("it has no replication role".into())
    }
}

fn ask(address: &Address, login: &Login) -> io::Result<String> {
    let socket = connect(address)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.set_write_timeout(Some(PATIENCE))?;
    match &login.tls {
        Some(tls) => converse(tls.wrap(socket, &address.host)?, login),
        None => converse(socket, login),
    }
}

fn converse(stream: impl Read + Write, login: &Login) -> io::Result<String> {
    let mut input = BufReader::new(stream.take(MOST_BYTES));
    let mut call = |args: &[&str]| {
        let mut request = Vec::new();
        encode_request(&mut request, args);
        input.get_mut().get_mut().write_all(&request)?;
        read_reply(&mut input)
    };
    // The password goes only to those that need it, and the others would refuse it.
    match (call(&["INFO"])?, &login.password) {
        (Err(error), Some(password))
            if error.starts_with("NOAUTH") || error.starts_with("NOPERM") =>
        {
            let words = [Some("AUTH"), login.user.as_deref(), Some(password)];
            call(&Vec::from_iter(words.into_iter().flatten()))?.map_err(io::Error::other)?;
            call(&["INFO"])?.map_err(io::Error::other)
        }
        (reply, _) => reply.map_err(io::Error::other),
    }
}

fn connect(address: &Address) -> io::Result<TcpStream> {
    let mut result = Err(io::Error::other("the name has no address"));
    for resolved in (address.host.as_str(), address.port).to_socket_addrs()? {
        result = result.or_else(|_| TcpStream::connect_timeout(&resolved, PATIENCE));
    }
    result
}

/// A string, or the server's error.
fn read_reply(input: &mut impl BufRead) -> io::Result<Result<String, String>> {
    let mut line = String::new();
    input.read_line(&mut line)?;
    match line.trim_end().split_at_checked(1) {
        Some(("+", text)) => Ok(Ok(text.into())),
        Some(("-", error)) => Ok(Err(error.into())),
        Some(("$", len)) => {
            let len = u64::from(len.parse::<u32>().map_err(io::Error::other)?) + 2;
            let mut bytes = Vec::new();
            if input.take(len).read_to_end(&mut bytes)? as u64 != len {
                return Err(io::Error::other("its reply is cut short"));
            }
            Ok(Ok(String::from_utf8_lossy(&bytes).into()))
        }
        _ if line.is_empty() => Err(io::Error::new(UnexpectedEof, "it closed the connection")),
        _ => Err(io::Error::new(InvalidData, "it does not speak Redis's protocol")),
    }
}
