//! What a replica says before SYNC or PSYNC, and what it makes of the replies.

use std::collections::VecDeque;

use super::LinkError;
use crate::log::Offset;
use crate::replication::control_line::number;
use crate::replication::replconf::{ALIAS_CAPA, HEADRACE_CAPA};
use crate::replication::{Backlog, History, Offer, Policy, ReplicationId, parse_offset, printable};
use crate::resp::encode_request;

/// Valkey picks the snapshot's format by this. We read the one that came with its version 9.
const VALKEY_VERSION: &str = "9.0.0";
/// The longest reply to `INFO replication` that is read.
const MAX_SURVEY: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Reply {
    Auth,
    Ping,
    /// Older servers lack some options, which does no harm.
    Optional,
    DualChannel,
    Survey,
    /// So many more bytes of the survey.
    SurveyText(usize),
}

/// Commands sent together, and the replies still to come.
#[derive(Debug, Default)]
pub(super) struct Greeting {
    request: Vec<u8>,
    replies: VecDeque<Reply>,
    pub survey: Survey,
}

impl Greeting {
    pub(crate) fn main_channel(policy: &Policy, offer: Option<&Offer>, dual_channel: bool) -> Self {
        let mut greeting = Self::default();
        greeting.introduce(policy);
        if dual_channel {
            greeting.say(Reply::Optional, &["REPLCONF", "capa", "dual-channel"]);
        }
        if let Some(offer) = offer {
            for alias in &offer.aliases {
                greeting
                    .say(Reply::Optional, &["REPLCONF", "capa", &format!("{ALIAS_CAPA}{alias}")]);
            }
            greeting.say(Reply::Survey, &["INFO", "replication"]);
        }
        greeting
    }

    pub(crate) fn snapshot_channel(policy: &Policy) -> Self {
        let mut greeting = Self::default();
        greeting.introduce(policy);
        greeting.say(Reply::DualChannel, &["REPLCONF", "rdb-only", "1", "rdb-channel", "1"]);
        greeting
    }

    /// Tells the upstream, on the main channel, which of its clients is our second one.
    pub(crate) fn pairing(client: u64) -> Self {
        let mut greeting = Self::default();
        greeting.say(Reply::Optional, &["REPLCONF", "set-rdb-client-id", &client.to_string()]);
        greeting
    }

    fn introduce(&mut self, policy: &Policy) {
        if let Some(credentials) = &policy.credentials {
            let mut auth = vec![&b"AUTH"[..]];
            auth.extend(credentials.user.as_deref());
            auth.push(&credentials.password);
            self.say(Reply::Auth, &auth);
        }
        self.say(Reply::Ping, &["PING"]);
        let port = policy.announce_port.to_string();
        self.say(Reply::Optional, &["REPLCONF", "listening-port", &port]);
        if let Some(ip) = &policy.announce_ip {
            self.say(Reply::Optional, &["REPLCONF", "ip-address", ip]);
        }
        let capabilities = ["REPLCONF", "capa", "eof", "capa", "psync2", "capa", HEADRACE_CAPA];
        self.say(Reply::Optional, &capabilities);
        self.say(Reply::Optional, &["REPLCONF", "version", VALKEY_VERSION]);
    }

    fn say(&mut self, reply: Reply, command: &[impl AsRef<[u8]>]) {
        encode_request(&mut self.request, command);
        self.replies.push_back(reply);
    }

    pub(crate) fn take_request(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.request)
    }

    /// Takes the next line, with its ending. Returns whether it was the last.
    pub(super) fn read(&mut self, line: &[u8]) -> Result<bool, LinkError> {
        let text = line.trim_ascii_end();
        let error = text.strip_prefix(b"-").map(printable);
        let unexpected = || LinkError::Unexpected(printable(text));
        match (self.replies.pop_front().ok_or_else(unexpected)?, error) {
            (Reply::SurveyText(left), _) => {
                self.survey.read(text);
                match left.checked_sub(line.len()).ok_or_else(unexpected)? {
                    0 => {}
                    left => self.replies.push_front(Reply::SurveyText(left)),
                }
            }
            (Reply::Survey, None) if text.starts_with(b"$") => {
                let len = number(&text[1..]).filter(|&len: &usize| len <= MAX_SURVEY);
                self.replies.push_front(Reply::SurveyText(len.ok_or_else(unexpected)? + 2));
            }
            (_, None) if !text.starts_with(b"+") => return Err(unexpected()),
            (Reply::Auth, Some(error)) => return Err(LinkError::Authentication(error)),
            (Reply::Ping, Some(error)) if error.starts_with("NOAUTH") => {
                return Err(LinkError::NeedsPassword);
            }
            // A user made for replication alone need not be allowed to PING.
            (Reply::Ping, Some(error)) if error.starts_with("NOPERM") => {}
            // A primary whose disk has failed needs a replica more than ever.
            (Reply::Ping, Some(error)) if error.starts_with("MISCONF") => {}
            (Reply::Ping, Some(error)) => return Err(LinkError::Refused(error)),
            (Reply::DualChannel, Some(error)) => return Err(LinkError::NoDualChannel(error)),
            _ => {}
        }
        Ok(self.replies.is_empty())
    }
}

/// What `INFO replication` tells of an upstream. Redis gives no reason for a full sync and does
/// not say whom it descends from; this serves for both, but never to decide that data is equal.
#[derive(Clone, Debug, Default)]
pub(super) struct Survey {
    id: Option<ReplicationId>,
    former_id: Option<ReplicationId>,
    // The first two number bytes from one.
    switch_byte: Option<Offset>,
    first_byte: Option<Offset>,
    end: Option<Offset>,
}

impl Survey {
    fn read(&mut self, line: &[u8]) {
        let Some(colon) = memchr::memchr(b':', line) else { return };
        let value = &line[colon + 1..];
        match &line[..colon] {
            b"master_replid" => self.id = ReplicationId::parse(value),
            b"master_replid2" => self.former_id = ReplicationId::parse(value),
            b"second_repl_offset" => self.switch_byte = parse_offset(value),
            b"repl_backlog_first_byte_offset" => self.first_byte = parse_offset(value),
            b"master_repl_offset" => self.end = parse_offset(value),
            _ => {}
        }
    }

    pub(super) fn history(&self) -> Option<History> {
        let Some((former, switch)) = self.former_id.zip(self.switch_byte) else {
            return self.id.map(History::new);
        };
        let mut history = History::new(former);
        history.switch(self.id?, Offset(switch.since(Offset(1))), 1);
        Some(history)
    }

    pub(super) fn backlog(&self) -> Option<Backlog> {
        Some(Backlog { start: Offset(self.first_byte?.since(Offset(1))), end: self.end? })
    }
}
