//! The most recent slow commands.

use std::collections::VecDeque;

use crate::resp::Reply;

const KEPT_ARGS: usize = 32;
const KEPT_BYTES: usize = 128;

#[derive(Clone, Debug, Default)]
pub(crate) struct Identity {
    pub address: Box<str>,
    pub name: Box<str>,
    /// Whether `maxmemory-clients` may close it.
    pub is_evictable: bool,
}

#[derive(Debug)]
struct Entry {
    id: i64,
    /// Unix seconds.
    time: i64,
    micros: u64,
    args: Vec<Vec<u8>>,
    client: Identity,
}

#[derive(Debug, Default)]
pub(crate) struct SlowLog {
    /// The newest first.
    entries: VecDeque<Entry>,
    next_id: i64,
}

impl SlowLog {
    pub(super) fn add(&mut self, args: &[&[u8]], client: Identity, time: i64, micros: u64) {
        let shown = if args.len() > KEPT_ARGS { KEPT_ARGS - 1 } else { args.len() };
        let shorten = |arg: &&[u8]| match arg.split_at_checked(KEPT_BYTES) {
            Some((start, rest @ [_, ..])) => {
                [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
            }
            _ => arg.to_vec(),
        };
        let mut kept: Vec<_> = args[..shown].iter().map(shorten).collect();
        if shown < args.len() {
            kept.push(format!("... ({} more arguments)", args.len() - shown).into());
        }
        self.entries.push_front(Entry { id: self.next_id, time, micros, args: kept, client });
        self.next_id += 1;
    }

    pub(crate) fn count(&self) -> usize {
        self.entries.len()
    }

    /// Keeps only the newest `count` entries.
    pub(crate) fn trim(&mut self, count: usize) {
        self.entries.truncate(count);
    }

    /// Writes the newest `count` entries.
    pub(crate) fn write(&self, count: usize, reply: &mut Reply) {
        reply.array(count.min(self.entries.len()));
        for entry in self.entries.iter().take(count) {
            reply.array(6);
            reply.int(entry.id);
            reply.int(entry.time);
            reply.int(entry.micros as i64);
            reply.bulks(&entry.args);
            reply.bulk(&*entry.client.address);
            reply.bulk(&*entry.client.name);
        }
    }
}
