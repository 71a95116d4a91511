//! What one shard counts. INFO adds up all shards'.

use hashbrown::HashMap;
use hdrhistogram::Histogram;

use super::Command;

/// Scripts can invent error codes, so only so many are told apart.
const MOST_ERROR_CODES: usize = 128;
const LONGEST_ERROR_CODE: usize = 32;

/// Histograms count a longer call as this long.
const LONGEST_NANOS: u64 = 60_000_000_000;

/// Durations in nanoseconds, to two significant digits.
pub(crate) type Latencies = Histogram<u64>;

#[derive(Clone, Debug, Default)]
pub(crate) struct CommandStats {
    pub calls: u64,
    pub nanos: u64,
    pub failed: u64,
    /// Refused before they ran, and so not among `calls`.
    pub rejected: u64,
    pub latencies: Option<Box<Latencies>>,
}

impl CommandStats {
    /// Adds `calls` that took `nanos` together.
    #[inline]
    pub(crate) fn add(&mut self, calls: u64, nanos: u64, keeps_latencies: bool) {
        self.calls += calls;
        self.nanos += nanos;
        if keeps_latencies && calls > 0 {
            let each = if calls == 1 { nanos } else { nanos / calls };
            self.latencies.get_or_insert_with(new_latencies).saturating_record_n(each, calls);
        }
    }
}

#[cold]
fn new_latencies() -> Box<Latencies> {
    Box::new(Histogram::new_with_max(LONGEST_NANOS, 2).expect("the bounds are valid"))
}

#[derive(Debug, Default)]
pub(crate) struct Stats {
    /// Indexed by [`super::CommandId`], as far as commands have run.
    pub commands: Vec<CommandStats>,
    /// By code, such as `WRONGTYPE`.
    pub errors: HashMap<Box<[u8]>, u64>,
    pub error_replies: u64,
    pub keyspace_hits: u64,
    pub keyspace_misses: u64,
    pub expired_keys: u64,
    pub evicted_keys: u64,
    pub expired_fields: u64,
    /// Blocks that defragmentation has moved, and that it has looked at and left.
    pub defrag_hits: u64,
    pub defrag_misses: u64,
    /// Changes to the data since the start. Never reset: save points compare it.
    pub changes: u64,
}

impl Stats {
    #[inline]
    pub(crate) fn of(&mut self, command: &Command) -> &mut CommandStats {
        if command.id.index() >= self.commands.len() {
            self.commands.resize_with(command.id.index() + 1, CommandStats::default);
        }
        &mut self.commands[command.id.index()]
    }

    pub(crate) fn calls(&self) -> u64 {
        self.commands.iter().map(|command| command.calls).sum()
    }

    /// `error` is the reply's text, from its code on.
    #[cold]
    pub(crate) fn count_failure(&mut self, command: &Command, error: &[u8]) {
        self.of(command).failed += 1;
        self.count_error(error);
    }

    pub(crate) fn count_error(&mut self, error: &[u8]) {
        self.error_replies += 1;
        let code = error.split(u8::is_ascii_whitespace).next();
        let code = code.filter(|it| (1..=LONGEST_ERROR_CODE).contains(&it.len())).unwrap_or(b"ERR");
        if let Some(count) = self.errors.get_mut(code) {
            *count += 1;
        } else if self.errors.len() < MOST_ERROR_CODES {
            self.errors.insert(code.into(), 1);
        }
    }

    pub(crate) fn reset(&mut self) {
        *self = Self { changes: self.changes, ..Self::default() };
    }
}
