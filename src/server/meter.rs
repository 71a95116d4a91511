//! What a core measures about itself, and the sums over all cores and shards.

use std::collections::VecDeque;

use super::Core;
use super::client::Client;
use super::shared::lock;
use crate::command::observe::Identity;
use crate::command::stats::{Latencies, Stats};
use crate::command::{Command, Error};
use crate::engine::Hold;
use crate::resp::Mark;

/// How many ticks a rate is averaged over.
const SAMPLES: usize = 16;

#[derive(Debug, Default)]
pub struct Meter {
    pub connections: u64,
    pub rejected_connections: u64,
    pub closed_for_input: u64,
    pub closed_for_output: u64,
    pub evicted_clients: u64,
    /// Set by a script as it ends: it has counted the errors in its reply, since only it knows which
    /// of them its calls have counted before.
    pub reply_is_counted: bool,
    /// The bytes received and sent before the last reset.
    earlier_traffic: (u64, u64),
    /// Unix milliseconds, with the calls, bytes received and bytes sent until then.
    samples: VecDeque<(i64, [u64; 3])>,
}

impl Meter {
    /// Calls, bytes received and bytes sent, for each second of late.
    pub fn rates(&self) -> [f64; 3] {
        let Some(((start, first), (end, last))) = self.samples.front().zip(self.samples.back())
        else {
            return [0.0; 3];
        };
        let seconds = (end - start).max(1) as f64 / 1000.0;
        std::array::from_fn(|index| last[index].saturating_sub(first[index]) as f64 / seconds)
    }
}

impl Core {
    /// Counts a server command, whose reply begins at `mark`.
    pub(super) fn count_call(
        &mut self,
        client: &Client,
        command: &Command,
        args: &[&[u8]],
        mark: Mark,
        nanos: u64,
    ) {
        let is_counted = std::mem::take(&mut self.meter.reply_is_counted);
        let mut stats = self.own_stats();
        stats.of(command).add(1, nanos, self.rules.settings().latency_tracking);
        if let [b'-', error @ ..] =
            client.reply.own_bytes(mark.min(client.reply.mark())..client.reply.mark())
        {
            stats.of(command).failed += 1;
            if !is_counted {
                stats.count_error(error);
            }
        }
        drop(stats);
        self.rules.env.note_duration(command, args, client.id(), nanos, self.now);
    }

    pub(super) fn count_refusal(&self, command: Option<&Command>, error: &Error) {
        let mut stats = self.own_stats();
        stats.count_error(error.text());
        if let Some(command) = command {
            stats.of(command).rejected += 1;
        }
    }

    /// Counts transactions that joined a round, where `MULTI` and `EXEC` themselves never run.
    pub(super) fn count_transactions(&self, count: u64) {
        let (commands, mut stats) = (&self.shared.commands, self.own_stats());
        for id in [commands.multi, commands.exec] {
            stats.of(commands.table.get(id)).calls += count;
        }
    }

    /// On each tick.
    pub(super) fn sample(&mut self) {
        let Some(shard) = self.worker.shard() else { return };
        let calls = shard.stats.calls() + lock(&self.shared.core_stats[self.id.index()]).calls();
        let (received, sent) = self.traffic();
        if self.meter.samples.len() > SAMPLES {
            self.meter.samples.pop_front();
        }
        self.meter.samples.push_back((self.now, [calls, received, sent]));
    }

    /// The bytes that this core has received and sent since the last reset.
    pub fn traffic(&self) -> (u64, u64) {
        let ((received, sent), earlier) = (self.ring.traffic(), self.meter.earlier_traffic);
        (received - earlier.0, sent - earlier.1)
    }

    /// Lets the shards say who ran a slow command.
    pub(super) fn publish_identity(&self, client: &Client) {
        let identity =
            Identity { address: client.address.to_string().into(), name: client.name.clone() };
        self.rules.env.records().identities.insert(client.id(), identity);
    }

    /// The statistics of what runs on this core without a shard.
    pub fn own_stats(&self) -> std::sync::MutexGuard<'static, Stats> {
        lock(&self.shared.core_stats[self.id.index()])
    }

    /// Visits the statistics of each shard and each core. Needs a full hold.
    pub fn each_stats(&self, hold: &Hold, mut visit: impl FnMut(&Stats)) {
        hold.shards.iter().for_each(|shard| visit(&shard.stats));
        self.shared.core_stats.iter().for_each(|stats| visit(&lock(stats)));
    }

    /// A command's durations, if it has any. Needs a full hold.
    pub fn latencies(&self, hold: &Hold, command: &Command) -> Option<Latencies> {
        let mut sum = None::<Latencies>;
        self.each_stats(hold, |stats| {
            let part =
                stats.commands.get(command.id.index()).and_then(|it| it.latencies.as_deref());
            match (&mut sum, part) {
                // All have the same range, so adding cannot fail.
                (Some(sum), Some(part)) => _ = sum.add(part),
                (None, part) => sum = part.cloned(),
                (_, None) => {}
            }
        });
        sum
    }

    /// `CONFIG RESETSTAT`. Needs a full hold.
    pub fn reset_stats(&mut self, hold: &mut Hold) {
        hold.shards.iter_mut().for_each(|shard| shard.stats.reset());
        self.ask_all(hold, |core| {
            core.own_stats().reset();
            core.meter = Meter { earlier_traffic: core.ring.traffic(), ..Meter::default() };
        });
        self.shared.scripts.cache.reset_evictions();
        super::hooks::stats_reset(self, hold);
    }
}
