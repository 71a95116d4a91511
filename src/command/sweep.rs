//! Active expiry: deleting keys and hash fields that have expired and that nobody asks for.

use std::time::Instant;

use super::Context;
use crate::store::{DbIndex, Key, ShardId, reclaim};

/// Under one expired key in so many that were examined, the rest can wait for the next tick.
const WORTHWHILE: usize = 20;

impl Context<'_> {
    /// Sweeps one shard until `deadline`. Returns whether more is due, and worth another sweep soon.
    pub(crate) fn sweep_expired(&mut self, id: ShardId, deadline: Instant) -> bool {
        let mut examined = 0;
        let mut expired = 0;
        // Starting anywhere keeps one busy database from starving the others.
        let databases = self.settings.databases;
        let first = fastrand::usize(..self.settings.databases);
        for db in (first..first + databases).map(|db| DbIndex((db % databases) as u32)) {
            let table = self.shards.get(id).keyspace.table(db);
            let segments = if table.expiring() > 0 { table.segment_count() } else { 0 };
            self.db = db;
            if self.sweep_fields(id, deadline) {
                return true;
            }
            for _ in 0..segments {
                let shard = self.shards.get_mut(id);
                let cursor = &mut shard.expiry_cursors[db.index()];
                *cursor = (*cursor + 1) % segments;
                let mut due = Vec::new();
                let seen = shard
                    .keyspace
                    .expired_in(db, *cursor, self.now, |it| due.push(it.key().to_vec()));
                for key in &due {
                    self.locate(Key::new(key));
                }
                examined += seen;
                expired += due.len();
                if seen > 0 && Instant::now() >= deadline {
                    return expired * WORTHWHILE >= examined;
                }
            }
        }
        false
    }

    /// Removes a segment's expired keys as if they had never been loaded: only the stream hears of
    /// it. Returns how many there were.
    pub(crate) fn drop_expired(&mut self, id: ShardId, db: DbIndex, segment: usize) -> u64 {
        let mut due = Vec::new();
        let keyspace = &mut self.shards.get_mut(id).keyspace;
        keyspace.expired_in(db, segment, self.now, |it| due.push(it.key().to_vec()));
        self.db = db;
        for key in &due {
            let keyspace = &mut self.shards.get_mut(id).keyspace;
            if let Some(place) = keyspace.table(db).find(Key::new(key)) {
                reclaim::entry(keyspace.remove(db, place));
                self.log_expiry(&[b"DEL", key]);
            }
        }
        due.len() as u64
    }
}
