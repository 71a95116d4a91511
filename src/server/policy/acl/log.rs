//! The record of refused commands and failed logins, for `ACL LOG` and `INFO`.

use std::collections::VecDeque;

/// Like events that are no further apart than this share an entry.
const GROUPING_MILLIS: i64 = 60_000;
/// How many of the latest entries an event is compared with.
const GROUPING_DEPTH: usize = 10;
/// Whoever is refused chooses these names, and must not be able to fill the memory with them.
const LONGEST_NAME: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reason {
    Auth,
    Command,
    Key,
    Channel,
}

impl Reason {
    pub(crate) fn name(self) -> &'static str {
        ["auth", "command", "key", "channel"][self as usize]
    }
}

/// Where a command was met.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    TopLevel,
    Transaction,
    Script,
}

impl Origin {
    pub(crate) fn name(self) -> &'static str {
        ["toplevel", "multi", "lua"][self as usize]
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Event {
    pub reason: Reason,
    pub origin: Origin,
    pub object: Vec<u8>,
    pub user: Vec<u8>,
}

impl Event {
    pub(crate) fn new(reason: Reason, origin: Origin, object: &[u8], user: &[u8]) -> Self {
        let clip = |name: &[u8]| name[..name.len().min(LONGEST_NAME)].to_vec();
        Self { reason, origin, object: clip(object), user: clip(user) }
    }
}

#[derive(Debug)]
pub(crate) struct Entry {
    pub event: Event,
    pub id: u64,
    pub count: u64,
    /// The `CLIENT INFO` of the latest client.
    pub client: Vec<u8>,
    /// Unix milliseconds.
    pub created: i64,
    pub updated: i64,
}

#[derive(Debug, Default)]
pub(crate) struct DenialLog {
    /// The latest first.
    pub entries: VecDeque<Entry>,
    /// By [`Reason`].
    pub totals: [u64; 4],
    next_id: u64,
}

impl DenialLog {
    pub(crate) fn record(&mut self, event: Event, client: Vec<u8>, now: i64, capacity: usize) {
        self.totals[event.reason as usize] += 1;
        let mut latest = self.entries.iter().take(GROUPING_DEPTH);
        let alike = latest.position(|it| it.event == event && now - it.updated <= GROUPING_MILLIS);
        let entry = match alike.and_then(|index| self.entries.remove(index)) {
            Some(entry) => Entry { count: entry.count + 1, client, updated: now, ..entry },
            None => {
                self.next_id += 1;
                Entry { event, id: self.next_id - 1, count: 1, client, created: now, updated: now }
            }
        };
        self.entries.push_front(entry);
        self.entries.truncate(capacity);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn like_events_share_an_entry_for_a_minute() {
        let mut log = DenialLog::default();
        for (key, now) in [("a", 0), ("b", 1), ("a", 60_000), ("b", 60_002)] {
            let event = Event::new(Reason::Key, Origin::TopLevel, key.as_bytes(), b"user");
            log.record(event, Vec::new(), now, 2);
        }
        let entries: Vec<_> = log.entries.iter().map(|it| (it.id, it.count, it.created)).collect();
        assert_eq!(entries, [(2, 1, 60_002), (0, 2, 0)]);
        assert_eq!(log.totals, [0, 0, 4, 0]);
    }
}
