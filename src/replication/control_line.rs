//! The lines that an upstream sends outside the stream. None of them counts toward an offset.

use std::io::Write;

use super::{FullSyncReason, History, Position, ReplicationId, parse_offset};

/// What follows a snapshot of unknown length: 40 random characters, announced before it.
pub(crate) type EndMark = [u8; 40];

/// How a replica finds the end of a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Length(u64),
    Mark(EndMark),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Line {
    /// A lone newline.
    KeepAlive,
    Continue(Option<ReplicationId>),
    FullResync(Position),
    /// `+DUALCHANNELSYNC`: fetch the snapshot over a second connection.
    DualChannel,
    /// `$ENDOFF`: the first line on that second connection, whose client ID it also gives.
    SnapshotEnd {
        position: Position,
        db: Option<usize>,
        client: u64,
    },
    Payload(Framing),
    /// `#history`, between Headrace nodes like the two below.
    History(History),
    /// `#full-sync`
    Reason(FullSyncReason),
    /// `#acks prompt` or `#acks periodic`
    Acks {
        prompt: bool,
    },
    /// A `#` line of a later version.
    UnknownNotice,
    /// Anything else, fit for a log.
    Text(String),
}

impl Line {
    /// Reads a line, with or without its ending.
    pub(super) fn parse(line: &[u8]) -> Self {
        let line = line.trim_ascii_end();
        Self::parse_known(line).unwrap_or_else(|| match line.first() {
            Some(b'#') => Self::UnknownNotice,
            _ => Self::Text(printable(line)),
        })
    }

    fn parse_known(line: &[u8]) -> Option<Self> {
        let words: Vec<&[u8]> = line.splitn(5, |&byte| byte == b' ').collect();
        let position = |id, offset| {
            Some(Position { id: ReplicationId::parse(id)?, offset: parse_offset(offset)? })
        };
        Some(match words[..] {
            [b""] => Self::KeepAlive,
            [b"+CONTINUE"] => Self::Continue(None),
            [b"+CONTINUE", id] => Self::Continue(Some(ReplicationId::parse(id)?)),
            [b"+FULLRESYNC", id, offset] => Self::FullResync(position(id, offset)?),
            [b"+DUALCHANNELSYNC"] => Self::DualChannel,
            [b"#history", history] => Self::History(History::parse(history)?),
            [b"#acks", b"prompt"] => Self::Acks { prompt: true },
            [b"#acks", b"periodic"] => Self::Acks { prompt: false },
            [b"#full-sync", ref reason @ ..] => Self::Reason(match reason {
                [b"no-history"] => FullSyncReason::NoHistory,
                [b"unknown-id"] => FullSyncReason::UnknownId,
                [b"diverged", at] => FullSyncReason::Diverged(parse_offset(at)?),
                [b"beyond-backlog", bytes] => FullSyncReason::BeyondBacklog(number(bytes)?),
                _ => FullSyncReason::Unstated,
            }),
            [end, id, db, client] => Self::SnapshotEnd {
                position: position(id, end.strip_prefix(b"$ENDOFF:")?)?,
                db: number(db),
                client: number(client)?,
            },
            [header] => Self::Payload(match header.strip_prefix(b"$EOF:") {
                Some(mark) => Framing::Mark(mark.try_into().ok()?),
                None => Framing::Length(number(header.strip_prefix(b"$")?)?),
            }),
            _ => return None,
        })
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let written = match self {
            Self::KeepAlive | Self::UnknownNotice => return out.push(b'\n'),
            Self::Continue(None) => write!(out, "+CONTINUE"),
            Self::Continue(Some(id)) => write!(out, "+CONTINUE {id}"),
            Self::FullResync(Position { id, offset }) => write!(out, "+FULLRESYNC {id} {offset}"),
            Self::DualChannel => write!(out, "+DUALCHANNELSYNC"),
            Self::SnapshotEnd { position: Position { id, offset }, db, client } => {
                write!(out, "$ENDOFF:{offset} {id} {} {client}", db.map_or(-1, |db| db as i64))
            }
            Self::Payload(Framing::Length(len)) => write!(out, "${len}"),
            Self::Payload(Framing::Mark(mark)) => write!(out, "$EOF:{}", mark.escape_ascii()),
            Self::History(history) => write!(out, "#history {history}"),
            Self::Reason(reason) => match reason {
                FullSyncReason::NoHistory => write!(out, "#full-sync no-history"),
                FullSyncReason::UnknownId => write!(out, "#full-sync unknown-id"),
                FullSyncReason::Diverged(at) => write!(out, "#full-sync diverged {at}"),
                FullSyncReason::BeyondBacklog(by) => write!(out, "#full-sync beyond-backlog {by}"),
                FullSyncReason::Unstated => write!(out, "#full-sync"),
            },
            Self::Acks { prompt: true } => write!(out, "#acks prompt"),
            Self::Acks { prompt: false } => write!(out, "#acks periodic"),
            Self::Text(text) => write!(out, "{}", printable(text.as_bytes())),
        };
        written.expect("writing to a Vec cannot fail");
        out.extend_from_slice(b"\r\n");
    }
}

pub(super) fn number<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// A peer's text as one short line, for logs, INFO and errors.
pub(crate) fn printable(text: &[u8]) -> String {
    let shown = |&byte: &u8| if (b' '..=b'~').contains(&byte) { char::from(byte) } else { '?' };
    text.iter().take(400).map(shown).collect()
}

#[cfg(test)]
mod tests {
    use super::super::id::id;
    use super::*;
    use crate::log::Offset;

    #[test]
    fn lines_read_back() {
        let position = Position { id: id('a'), offset: Offset(7) };
        for line in [
            Line::KeepAlive,
            Line::Continue(None),
            Line::Continue(Some(id('b'))),
            Line::FullResync(position),
            Line::DualChannel,
            Line::SnapshotEnd { position, db: None, client: 4 },
            Line::SnapshotEnd { position, db: Some(9), client: 4 },
            Line::Payload(Framing::Length(88)),
            Line::Payload(Framing::Mark([b'f'; 40])),
            Line::History(History::new(id('c'))),
            Line::Reason(FullSyncReason::Diverged(Offset(3))),
            Line::Reason(FullSyncReason::BeyondBacklog(3)),
            Line::Reason(FullSyncReason::Unstated),
            Line::Acks { prompt: true },
            Line::Text("-ERR one two three".into()),
        ] {
            let mut encoded = Vec::new();
            line.encode(&mut encoded);
            assert_eq!(Line::parse(&encoded), line);
        }
    }

    #[test]
    fn what_is_almost_right_is_only_text() {
        for line in ["+FULLRESYNC abc 1", "+CONTINUE abc", "$-1", "$EOF:short", "$ENDOFF:1 2 3 4"] {
            assert_eq!(Line::parse(line.as_bytes()), Line::Text(line.into()));
        }
        assert_eq!(Line::parse(b"#novelty 1\r\n"), Line::UnknownNotice);
        assert_eq!(Line::parse(b"-a\rb\0"), Line::Text("-a?b?".into()));
    }
}
