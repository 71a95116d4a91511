//! Choosing keys to evict, and evicting them.
//!
//! Keys are sampled evenly from all shards and databases. The best candidates seen so far are kept
//! from one eviction to the next, which brings a few samples close to a true ranking.

use super::{Context, eviction};
use crate::config::{EventClasses, MaxmemoryPolicy as Policy};
use crate::memory;
use crate::store::{DbIndex, Entry, Key, Place, ShardId, Table, footprint, reclaim};

const POOL_SIZE: usize = 16;

/// One table that has keys which the policy may evict.
#[derive(Clone, Copy, Debug)]
struct Source {
    shard: ShardId,
    db: DbIndex,
    /// How many such keys this source and those before it had.
    keys_so_far: usize,
}

#[derive(Debug)]
struct Candidate {
    /// The higher, the sooner it goes.
    rank: i64,
    db: DbIndex,
    key: Box<[u8]>,
}

#[derive(Debug, Default)]
pub(crate) struct Evictor {
    sources: Vec<Source>,
    /// In order of rank.
    pool: Vec<Candidate>,
}

impl Evictor {
    /// Notes where the keys are. Call it before each run of evictions.
    pub(crate) fn survey(&mut self, cx: &Context) {
        self.sources.clear();
        let mut keys_so_far = 0;
        for shard in cx.shards.iter() {
            for (db, table) in shard.keyspace.tables() {
                let keys = match cx.settings.maxmemory_policy {
                    Policy::NoEviction => 0,
                    policy if is_volatile(policy) => table.expiring(),
                    _ => table.len(),
                };
                if keys > 0 {
                    keys_so_far += keys;
                    self.sources.push(Source { shard: shard.id, db, keys_so_far });
                }
            }
        }
    }

    /// Evicts one key and returns the bytes that this frees, unless the policy leaves none to evict.
    pub(crate) fn evict(&mut self, cx: &mut Context) -> Option<usize> {
        let (shard_id, db, place) = match cx.settings.maxmemory_policy {
            Policy::AllKeysRandom | Policy::VolatileRandom => self.sample(cx)?,
            _ => self.best(cx)?,
        };
        let before = memory::counted_by_this_thread();
        let shard = cx.shards.get_mut(shard_id);
        let entry = shard.keyspace.remove(db, place);
        shard.stats.evicted_keys += 1;
        cx.db = db;
        cx.log_aside(&[b"DEL", entry.key()]);
        cx.signal(entry.key());
        cx.notify(entry.key(), EventClasses::EVICTED, "evicted");
        let coming = if reclaim::is_big(&entry) { footprint(&entry) } else { 0 };
        reclaim::entry(entry);
        Some(coming.saturating_add_signed(before - memory::counted_by_this_thread()))
    }

    fn best(&mut self, cx: &Context) -> Option<(ShardId, DbIndex, Place)> {
        loop {
            for _ in 0..cx.settings.maxmemory_samples {
                let (shard, db, place) = self.sample(cx)?;
                self.consider(cx, db, &table(cx, shard, db)[place]);
            }
            while let Some(Candidate { rank: promised, db, key }) = self.pool.pop() {
                let key = Key::new(&key);
                let shard = key.shard(cx.shards.count());
                let table = table(cx, shard, db);
                // Since it was sampled, it may have been used, deleted or made to persist.
                if let Some(place) = table.find(key)
                    && rank(cx, &table[place]).is_some_and(|rank| rank >= promised)
                {
                    return Some((shard, db, place));
                }
            }
        }
    }

    fn consider(&mut self, cx: &Context, db: DbIndex, entry: &Entry) {
        let Some(rank) = rank(cx, entry) else { return };
        if self.pool.len() == POOL_SIZE {
            if rank <= self.pool[0].rank {
                return;
            }
            self.pool.remove(0);
        }
        let index = self.pool.partition_point(|candidate| candidate.rank < rank);
        self.pool.insert(index, Candidate { rank, db, key: entry.key().into() });
    }

    fn sample(&mut self, cx: &Context) -> Option<(ShardId, DbIndex, Place)> {
        loop {
            let pick = fastrand::usize(..self.sources.last()?.keys_so_far);
            let index = self.sources.partition_point(|source| source.keys_so_far <= pick);
            let Source { shard, db, .. } = self.sources[index];
            match table(cx, shard, db).random(is_volatile(cx.settings.maxmemory_policy)) {
                Some(place) => return Some((shard, db, place)),
                None => self.survey(cx),
            }
        }
    }
}

fn table<'a>(cx: &'a Context, shard: ShardId, db: DbIndex) -> &'a Table {
    cx.shards.get(shard).keyspace.table(db)
}

fn is_volatile(policy: Policy) -> bool {
    use Policy::{VolatileLfu, VolatileLru, VolatileRandom, VolatileTtl};
    matches!(policy, VolatileLru | VolatileLfu | VolatileRandom | VolatileTtl)
}

/// `None` if the policy spares the entry.
fn rank(cx: &Context, entry: &Entry) -> Option<i64> {
    let settings = cx.settings;
    let access = entry.access();
    match settings.maxmemory_policy {
        policy if is_volatile(policy) && !entry.has_expiry() => None,
        Policy::VolatileTtl => entry.expiry().map(i64::saturating_neg),
        _ if eviction::counts_frequency(settings) => {
            Some(-i64::from(eviction::frequency(access, settings, cx.now)))
        }
        _ => Some(eviction::idle_seconds(access, cx.now).into()),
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
        evictor.survey(&bench.context());
        assert!(evictor.evict(&mut bench.context()).is_some());

        for n in 0..20 {
            _ = bench.run(&format!("PERSIST {n}"));
        }
        bench.run("SET last v EX 100");
        bench.effects.clear();
        evictor.survey(&bench.context());
        assert!(evictor.evict(&mut bench.context()).is_some());
        assert_eq!(bench.logged(), "DEL last");
        assert_eq!(evictor.evict(&mut bench.context()), None);
    }
}
