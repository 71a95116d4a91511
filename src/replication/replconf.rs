//! What a replica sends: REPLCONF, SYNC and PSYNC.

use bitflags::bitflags;

use super::control_line::number;
use super::{Offer, Position, ReplicationId, parse_offset, printable};
use crate::log::Offset;
use crate::resp::{encode_request, parse_int};

/// The capability of Headrace nodes, with the version of their extensions.
pub(super) const HEADRACE_CAPA: &str = "headrace-1";
/// Aliases travel as capabilities, because every server ignores those that it does not know.
pub(super) const ALIAS_CAPA: &str = "headrace-alias:";

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Capabilities: u8 {
        /// Reads a snapshot that ends with a mark.
        const END_MARK = 1;
        /// Understands a new ID after `+CONTINUE`.
        const PSYNC2 = 1 << 1;
        const DUAL_CHANNEL = 1 << 2;
        const HEADRACE = 1 << 3;
        /// Announced by Redis 8 and later, which tell their version in no other way.
        const REDIS_8 = 1 << 4;
    }
}

/// What a replica has said about itself before it asks to sync.
#[derive(Clone, Debug, Default)]
pub struct Introduction {
    pub port: u16,
    pub ip: Option<String>,
    pub capabilities: Capabilities,
    /// Valkey's major version.
    pub version: Option<u32>,
    pub aliases: Vec<ReplicationId>,
    /// It wants no stream after the snapshot.
    pub(crate) snapshot_only: bool,
    /// This is the second connection of a dual-channel sync.
    pub(crate) snapshot_channel: bool,
    /// This is the main connection of a dual-channel sync, and that client is the second.
    pub(crate) snapshot_client: Option<u64>,
    pub(crate) content: Content,
}

/// What a snapshot is to hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Content {
    #[default]
    Everything,
    Functions,
    Nothing,
}

/// `REPLCONF ACK`: how far a replica has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ack {
    pub applied: Offset,
    /// How much of the stream is safe in its append-only file, if it keeps one.
    pub fsynced: Option<Offset>,
    /// Whether a node of another make listens below it, which needs PINGs inside the stream.
    pub needs_pings: bool,
}

impl Ack {
    /// Reads the arguments that follow `REPLCONF ACK`.
    pub fn parse(args: &[&[u8]]) -> Option<Self> {
        let (applied, options) = args.split_first()?;
        let mut ack = Self { applied: parse_offset(applied)?, ..Self::default() };
        for option in options.chunks_exact(2) {
            if option[0].eq_ignore_ascii_case(b"fack") {
                ack.fsynced = parse_offset(option[1]);
            } else if option[0].eq_ignore_ascii_case(b"pings") {
                ack.needs_pings = option[1] == b"1";
            }
        }
        Some(ack)
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let mut applied = itoa::Buffer::new();
        let mut fsynced = itoa::Buffer::new();
        let mut args = smallvec::SmallVec::<[&str; 7]>::new();
        args.extend(["REPLCONF", "ACK", applied.format(self.applied.0)]);
        if let Some(offset) = self.fsynced {
            args.extend(["FACK", fsynced.format(offset.0)]);
        }
        if self.needs_pings {
            args.extend(["PINGS", "1"]);
        }
        encode_request(out, &args);
    }
}

/// What a REPLCONF came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replconf {
    /// Answer `+OK`.
    Noted,
    /// An acknowledgement, which gets no answer.
    Ack(Ack),
    /// A `GETACK` or an unreadable `ACK`: no answer either.
    Silent,
}

/// Displays as the error reply.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    #[error("ERR syntax error")]
    Syntax,
    #[error("ERR value is not an integer or out of range")]
    NotInteger,
    #[error("ERR value is out of range, must be between 0 and 1")]
    NotFlag,
    #[error("ERR REPLCONF ip-address provided by replica instance is too long: {0} bytes")]
    LongAddress(usize),
    #[error("ERR REPLCONF ip-address is not an address or a host name")]
    BadAddress,
    #[error("ERR Unrecognized version format: {0}")]
    Version(String),
    #[error("ERR Unrecognized rdb-filter-only option: {0}")]
    Filter(String),
    #[error("ERR Unrecognized REPLCONF option: {0}")]
    Option(String),
}

impl Introduction {
    pub(crate) fn is_headrace(&self) -> bool {
        self.capabilities.contains(Capabilities::HEADRACE)
    }

    /// Takes in the arguments that follow `REPLCONF`.
    pub fn configure(&mut self, args: &[&[u8]]) -> Result<Replconf, RequestError> {
        if !args.len().is_multiple_of(2) {
            return Err(RequestError::Syntax);
        }
        for at in (0..args.len()).step_by(2) {
            let name = args[at];
            let value = args[at + 1];
            if name.eq_ignore_ascii_case(b"ack") {
                return Ok(Ack::parse(&args[at + 1..]).map_or(Replconf::Silent, Replconf::Ack));
            }
            match &name.to_ascii_lowercase()[..] {
                b"getack" => return Ok(Replconf::Silent),
                b"listening-port" => self.port = number(value).ok_or(RequestError::NotInteger)?,
                b"ip-address" => self.ip = Some(address(value)?),
                b"capa" => self.add_capability(&value.to_ascii_lowercase()),
                b"version" => self.version = Some(major_version(value)?),
                b"rdb-only" => self.snapshot_only = flag(value)?,
                b"rdb-channel" => self.snapshot_channel = flag(value)?,
                b"rdb-filter-only" => self.content = content(value)?,
                b"set-rdb-client-id" => {
                    self.snapshot_client = Some(number(value).ok_or(RequestError::NotInteger)?);
                }
                _ => return Err(RequestError::Option(printable(name))),
            }
        }
        Ok(Replconf::Noted)
    }

    fn add_capability(&mut self, name: &[u8]) {
        self.capabilities |= match name {
            b"eof" => Capabilities::END_MARK,
            b"psync2" => Capabilities::PSYNC2,
            b"dual-channel" => Capabilities::DUAL_CHANNEL,
            b"rdb-channel-repl" => Capabilities::REDIS_8,
            _ if name == HEADRACE_CAPA.as_bytes() => Capabilities::HEADRACE,
            _ => Capabilities::empty(),
        };
        if self.aliases.len() < Offer::MAX_ALIASES {
            let alias = name.strip_prefix(ALIAS_CAPA.as_bytes());
            self.aliases.extend(alias.and_then(ReplicationId::parse));
        }
    }
}

/// Whether `text` could be an IP address or a host name. INFO shows it among `,` and `=`.
pub(crate) fn is_host(text: &[u8]) -> bool {
    let allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b".:-_%[]".contains(byte);
    (1..256).contains(&text.len()) && text.iter().all(allowed)
}

fn address(text: &[u8]) -> Result<String, RequestError> {
    match text.len() {
        len @ 256.. => Err(RequestError::LongAddress(len)),
        _ if is_host(text) => Ok(printable(text)),
        _ => Err(RequestError::BadAddress),
    }
}

fn flag(text: &[u8]) -> Result<bool, RequestError> {
    match parse_int(text).ok_or(RequestError::NotInteger)? {
        value @ (0 | 1) => Ok(value == 1),
        _ => Err(RequestError::NotFlag),
    }
}

fn major_version(text: &[u8]) -> Result<u32, RequestError> {
    let parts: Vec<Option<u32>> = text.splitn(3, |&byte| byte == b'.').map(number).collect();
    match parts[..] {
        [Some(major), Some(_), Some(_)] => Ok(major),
        _ => Err(RequestError::Version(printable(text))),
    }
}

fn content(filters: &[u8]) -> Result<Content, RequestError> {
    let mut filters = filters.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    filters.try_fold(Content::Nothing, |_, filter| {
        let known = filter.eq_ignore_ascii_case(b"functions");
        known.then_some(Content::Functions).ok_or_else(|| RequestError::Filter(printable(filter)))
    })
}

/// A replica's request to be served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncRequest {
    Sync,
    /// With `failover`, the sender is our primary and asks us to take its place.
    Psync {
        position: Option<Position>,
        failover: bool,
    },
}

impl SyncRequest {
    /// Reads the arguments that follow `PSYNC`.
    pub fn parse_psync(args: &[&[u8]]) -> Result<Self, RequestError> {
        let [id, next_byte, rest @ ..] = args else { return Err(RequestError::Syntax) };
        let next_byte = parse_int(next_byte).ok_or(RequestError::NotInteger)?;
        let offset = u64::try_from(next_byte).ok().and_then(|next| next.checked_sub(1));
        let position = match (ReplicationId::parse(id), offset) {
            _ if id.starts_with(b"?") => None,
            (Some(id), Some(offset)) => Some(Position { id, offset: Offset(offset) }),
            // No stream has this position, just as none has this ID.
            _ => Some(Position { id: ReplicationId::ZERO, offset: Offset(0) }),
        };
        let failover = rest.first().is_some_and(|word| word.eq_ignore_ascii_case(b"failover"));
        Ok(Self::Psync { position, failover })
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let Self::Psync { position, failover } = self else {
            return encode_request(out, &["SYNC"]);
        };
        let (id, next_byte) = match position {
            Some(Position { id, offset }) => (id.to_string(), (*offset + 1).to_string()),
            None => ("?".into(), "-1".into()),
        };
        encode_request(out, &["PSYNC", &id, &next_byte, "FAILOVER"][..3 + usize::from(*failover)]);
    }
}

#[cfg(test)]
mod tests {
    use super::super::id::id;
    use super::*;

    fn words(line: &str) -> Vec<&[u8]> {
        line.split(' ').map(str::as_bytes).collect()
    }

    #[test]
    fn valkeys_second_channel_introduces_itself_in_one_command() {
        let mut replica = Introduction::default();
        let line = "capa eof rdb-only 1 rdb-channel 1 listening-port 7000 version 9.1.2";
        assert_eq!(replica.configure(&words(line)), Ok(Replconf::Noted));
        assert!(replica.snapshot_only && replica.snapshot_channel && !replica.is_headrace());
        assert_eq!((replica.port, replica.version), (7000, Some(9)));
    }

    #[test]
    fn bad_options_are_refused() {
        for (line, error) in [
            ("capa", RequestError::Syntax),
            ("listening-port 70000", RequestError::NotInteger),
            ("ip-address a,port=1", RequestError::BadAddress),
            ("rdb-only 2", RequestError::NotFlag),
            ("rdb-filter-only keys", RequestError::Filter("keys".into())),
            ("version 9", RequestError::Version("9".into())),
            ("a\r\n 1", RequestError::Option("a??".into())),
        ] {
            assert_eq!(Introduction::default().configure(&words(line)), Err(error));
        }
    }

    #[test]
    fn an_ack_carries_its_options() {
        let ack = Ack { applied: Offset(9), fsynced: Some(Offset(4)), needs_pings: true };
        let read = Introduction::default().configure(&words("ACK 9 FACK 4 PINGS 1"));
        assert_eq!(read, Ok(Replconf::Ack(ack)));
    }

    #[test]
    fn psync_numbers_bytes_from_one() {
        let position = Some(Position { id: id('a'), offset: Offset(50) });
        let read = SyncRequest::parse_psync(&words(&format!("{} 51", id('a'))));
        assert_eq!(read, Ok(SyncRequest::Psync { position, failover: false }));
    }
}
