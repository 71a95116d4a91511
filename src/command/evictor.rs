//! Choosing keys to evict, and evicting them.
//!
//! Keys are sampled evenly from all databases of the shards at hand. The samples for many evictions
//! are drawn at once, so that their cache misses overlap. The best that are left over compete with
//! the next samples, which brings a few samples for each eviction close to a true ranking.

use super::{Context, eviction};
use crate::config::{EventClasses, MaxmemoryPolicy as Policy, Settings};
use crate::memory;
use crate::store::{DbIndex, Entry, KeyHash, Place, ShardId, Table, footprint, reclaim};

/// How many evictions are sampled for at once.
const BATCH: usize = 16;
const POOL_SIZE: usize = 2 * BATCH;

/// One table that has keys which the policy may evict.
#[derive(Clone, Copy, Debug)]
struct Source {
    shard: ShardId,
    db: DbIndex,
    /// How many such keys this source and those before it have.
    keys_so_far: usize,
}

#[derive(Clone, Copy, Debug)]
struct Candidate<Where> {
    /// The higher, the sooner it goes.
    rank: i64,
    shard: ShardId,
    db: DbIndex,
    at: Where,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Evicted {
    pub shard: ShardId,
    /// What this frees, at once or in the background.
    pub bytes: usize,
    pub rank: i64,
}

#[derive(Debug, Default)]
pub(crate) struct Evictor {
    sources: Vec<Source>,
    samples: Vec<Candidate<Place>>,
    /// In order of rank.
    pool: Vec<Candidate<KeyHash>>,
    /// What the pool was ranked by.
    policy: Option<Policy>,
    /// How many more evictions the samples so far are for.
    credit: usize,
}

impl Evictor {
    /// Evicts one key, unless the policy leaves none to evict.
    pub(crate) fn evict(&mut self, cx: &mut Context) -> Option<Evicted> {
        let Candidate { shard: id, db, at: place, rank } = self.choose(cx)?;
        let before = memory::counted_by_this_thread();
        let shard = cx.shards.get_mut(id);
        let entry = shard.keyspace.remove(db, place);
        shard.stats.evicted_keys += 1;
        let coming = if reclaim::is_big(&entry) { footprint(&entry) } else { 0 };
        cx.db = db;
        cx.log_aside(&[b"DEL", entry.key()]);
        cx.signal(entry.key());
        cx.notify(entry.key(), EventClasses::EVICTED, "evicted");
        reclaim::entry(entry);
        let bytes = coming.saturating_add_signed(before - memory::counted_by_this_thread());
        Some(Evicted { shard: id, bytes, rank })
    }

    fn choose(&mut self, cx: &mut Context) -> Option<Candidate<Place>> {
        if self.policy.replace(cx.settings.maxmemory_policy) != self.policy {
            self.pool.clear();
        }
        loop {
            if self.credit == 0 || self.pool.is_empty() {
                self.refill(cx);
            }
            let Candidate { rank: promised, shard, db, at: hash } = self.pool.pop()?;
            // Since it was sampled, it may have been used, deleted or made to persist.
            let is_as_good = |entry: &Entry| rank(cx.settings, cx.now, entry) >= Some(promised);
            if let Some(place) = table(cx, shard, db).find_where(hash, is_as_good) {
                self.credit -= 1;
                return Some(Candidate { rank: promised, shard, db, at: place });
            }
        }
    }

    fn refill(&mut self, cx: &mut Context) {
        self.credit = BATCH;
        self.survey(cx);
        self.draw_samples(cx);
        for sample in &mut self.samples {
            let entry = &table(cx, sample.shard, sample.db)[sample.at];
            sample.rank = rank(cx.settings, cx.now, entry).unwrap_or(i64::MIN);
        }
        if self.samples.len() > POOL_SIZE {
            self.samples.select_nth_unstable_by(POOL_SIZE, |a, b| b.rank.cmp(&a.rank));
            self.samples.truncate(POOL_SIZE);
        }
        for Candidate { rank, shard, db, at } in self.samples.drain(..) {
            let hash = KeyHash::of(table(cx, shard, db)[at].key());
            self.pool.push(Candidate { rank, shard, db, at: hash });
        }
        self.pool.sort_unstable_by_key(|candidate| candidate.rank);
        self.pool.drain(..self.pool.len().saturating_sub(POOL_SIZE));
    }

    /// Notes where the keys are.
    fn survey(&mut self, cx: &Context) {
        self.sources.clear();
        let mut keys_so_far = 0;
        for shard in cx.shards.held().iter() {
            for (db, table) in cx.shards.get(shard).keyspace.tables() {
                let keys = match cx.settings.maxmemory_policy {
                    Policy::NoEviction => 0,
                    policy if is_volatile(policy) => table.expiring(),
                    _ => table.len(),
                };
                if keys > 0 {
                    keys_so_far += keys;
                    self.sources.push(Source { shard, db, keys_so_far });
                }
            }
        }
    }

    fn draw_samples(&mut self, cx: &mut Context) {
        let Some(keys) = self.sources.last().map(|last| last.keys_so_far) else { return };
        let policy = cx.settings.maxmemory_policy;
        let count = if is_random(policy) { 1 } else { cx.settings.maxmemory_samples };
        let sources: [Source; BATCH] = std::array::from_fn(|_| {
            let pick = fastrand::usize(..keys);
            self.sources[self.sources.partition_point(|source| source.keys_so_far <= pick)]
        });
        if is_volatile(policy) {
            for Source { shard, db, .. } in sources {
                let keep = |at| self.samples.push(Candidate { rank: 0, shard, db, at });
                cx.shards.get_mut(shard).keyspace.sample_expiring(db, count, keep);
            }
            return;
        }
        let starts = sources.map(|source| table(cx, source.shard, source.db).start_sample());
        for (Source { shard, db, .. }, start) in sources.into_iter().zip(starts) {
            if let Some(start) = start {
                let keep = |at| self.samples.push(Candidate { rank: 0, shard, db, at });
                table(cx, shard, db).sample(start, count, keep);
            }
        }
    }
}

/// A shard's own part in eviction, which it does between the commands of its rounds.
#[derive(Debug, Default)]
pub(crate) struct ShardEviction {
    evictor: Evictor,
    /// Unix milliseconds. Until then its keys are taken to be as good victims as any shard's.
    is_trusted_until: i64,
    /// The rank of the poorest victim that was last chosen among all shards.
    least_rank: i64,
    /// It rises with each poorer victim, and falls with each other.
    doubt: u32,
}

impl ShardEviction {
    /// The trust ends early if more than about one victim in five is poor.
    const DOUBT_PER_POOR_VICTIM: u32 = 4;
    const MOST_DOUBT: u32 = 16;

    pub(crate) fn trust(&mut self, until: i64, least_rank: i64) {
        self.is_trusted_until = until;
        self.least_rank = least_rank;
        self.doubt = 0;
    }

    /// Returns whether it is still trusted.
    fn evict(&mut self, cx: &mut Context) -> bool {
        self.doubt = match self.evictor.evict(cx) {
            None | Some(Evicted { bytes: 0, .. }) => Self::MOST_DOUBT,
            Some(victim) if victim.rank < self.least_rank => {
                self.doubt + Self::DOUBT_PER_POOR_VICTIM
            }
            Some(_) => self.doubt.saturating_sub(1),
        };
        if self.doubt >= Self::MOST_DOUBT {
            self.is_trusted_until = 0;
        }
        self.doubt < Self::MOST_DOUBT
    }
}

impl Context<'_> {
    /// Whether the one shard at hand may evict its own keys.
    #[inline]
    pub(crate) fn may_evict_alone(&self) -> bool {
        self.env.eviction_mark.is_some() && self.shards.home().eviction.is_trusted_until > self.now
    }

    /// Has it evict up to `most` keys, while the data of all shards is above the mark. Whatever it
    /// leaves undone falls to a barrier, once the limit itself is passed.
    pub(crate) fn evict_alone(&mut self, most: usize) {
        let Some(mark) = self.env.eviction_mark else { return };
        let is_over = || memory::counted() > mark && reclaim::pending() == 0;
        if !is_over() || !self.may_evict_alone() {
            return;
        }
        self.stop_timing();
        let shard = self.shards.home().id;
        let mut own = std::mem::take(&mut self.shards.get_mut(shard).eviction);
        for _ in 0..most {
            if !own.evict(self) || !is_over() {
                break;
            }
        }
        self.shards.get_mut(shard).eviction = own;
        self.serve_waiters();
    }
}

fn table<'a>(cx: &'a Context, shard: ShardId, db: DbIndex) -> &'a Table {
    cx.shards.get(shard).keyspace.table(db)
}

fn is_volatile(policy: Policy) -> bool {
    use Policy::{VolatileLfu, VolatileLru, VolatileRandom, VolatileTtl};
    matches!(policy, VolatileLru | VolatileLfu | VolatileRandom | VolatileTtl)
}

fn is_random(policy: Policy) -> bool {
    matches!(policy, Policy::AllKeysRandom | Policy::VolatileRandom)
}

/// `None` if the policy spares the entry.
#[inline]
fn rank(settings: &Settings, now: i64, entry: &Entry) -> Option<i64> {
    match settings.maxmemory_policy {
        policy if is_volatile(policy) && !entry.has_expiry() => None,
        policy if is_random(policy) => Some(0),
        Policy::VolatileTtl => entry.expiry().map(i64::saturating_neg),
        _ if eviction::counts_frequency(settings) => {
            Some(-i64::from(eviction::frequency(entry.access(), settings, now)))
        }
        _ => Some(eviction::idle_seconds(entry.access(), now).into()),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::command::testing::Bench;

    #[test]
    fn a_candidate_that_was_made_to_persist_is_spared() {
        let mut bench = Bench::default();
        let mut evictor = Evictor::default();
        Arc::make_mut(&mut bench.env.settings).maxmemory_policy = Policy::VolatileLru;
        for n in 0..20 {
            _ = bench.run(&format!("SET {n} v EX 100"));
        }
        assert!(evictor.evict(&mut bench.context()).is_some());

        for n in 0..20 {
            _ = bench.run(&format!("PERSIST {n}"));
        }
        bench.run("SET last v EX 100");
        bench.effects.clear();
        assert!(evictor.evict(&mut bench.context()).is_some());
        assert_eq!(bench.logged(), "DEL last");
        assert!(evictor.evict(&mut bench.context()).is_none());
    }
}
