//! How long commands take, and the records that are kept of the slow ones.

mod clock;
mod events;
pub(crate) mod redact;
mod slowlog;
mod stopwatch;

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

pub(crate) use clock::Ticks;
pub(crate) use events::{Events, Series};
use hashbrown::HashMap;
pub use redact::without_secrets;
pub(crate) use slowlog::{Identity, SlowLog};
pub(crate) use stopwatch::Stopwatch;

use super::{ClientId, Command, Environment, Flags};

/// Shared by all shards, which come here only with something slow.
#[derive(Debug, Default)]
pub(crate) struct Records {
    pub slowlog: SlowLog,
    pub events: Events,
    /// Who each client is: a shard that runs its command knows only its ID.
    pub identities: HashMap<ClientId, Identity>,
}

#[derive(Debug, Default)]
pub(crate) struct SharedRecords(Mutex<Records>);

impl Environment {
    pub(crate) fn records(&self) -> MutexGuard<'_, Records> {
        self.records.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether the slow log's threshold is so low that ordinary commands may reach it. Each is
    /// then timed alone and as a whole.
    #[inline]
    pub(crate) fn times_each_call(&self) -> bool {
        (0..1000).contains(&self.settings.slowlog_log_slower_than)
    }

    /// Reports a stall to `LATENCY`, which keeps it if it reaches the threshold.
    #[inline]
    pub(crate) fn note_latency(&self, event: &'static str, took: Duration, now: i64) {
        let threshold = self.settings.latency_monitor_threshold;
        if threshold > 0 && took.as_millis() >= threshold.into() {
            self.records().events.add(event, now / 1000, took.as_millis() as u64);
        }
    }

    /// Reports a command to the slow log and to `LATENCY`, if it was slow enough for them.
    #[inline]
    pub(crate) fn note_duration(
        &self,
        command: &Command,
        args: &[&[u8]],
        by: ClientId,
        nanos: u64,
        now: i64,
    ) {
        let event = if command.is(Flags::FAST) { "fast-command" } else { "command" };
        if self.settings.latency_monitor_threshold > 0 {
            self.note_latency(event, Duration::from_nanos(nanos), now);
        }
        // A negative threshold turns into one that nothing reaches.
        if nanos / 1000 >= self.settings.slowlog_log_slower_than as u64 {
            self.log_slow(command, args, by, nanos / 1000, now);
        }
    }

    #[cold]
    fn log_slow(&self, command: &Command, args: &[&[u8]], by: ClientId, micros: u64, now: i64) {
        if !command.is(Flags::SKIP_SLOWLOG) {
            let args = without_secrets(command, args);
            let mut records = self.records();
            let client = records.identities.get(&by).cloned().unwrap_or_default();
            records.slowlog.add(&args, client, now / 1000, micros);
            records.slowlog.trim(self.settings.slowlog_max_len);
        }
    }
}
