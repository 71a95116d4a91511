//! Keys that a writable replica's own clients have left with an expiry.
//!
//! A replica waits for its primary to delete what has expired, but the primary knows nothing of these.

use std::time::Instant;

use super::Context;
use crate::store::{DbIndex, Key, ShardId};

impl Context<'_> {
    /// After a client's change to `key` on a replica.
    #[cold]
    pub(super) fn note_local_expiry(&mut self, key: &[u8]) {
        let key = self.key(key);
        let keyspace = &mut self.shards.of_mut(key).keyspace;
        let expiry = keyspace.table(self.db).get(key).and_then(|entry| entry.expiry());
        keyspace.local_expiries_mut(self.db).update(key.bytes, expiry);
    }

    /// Deletes those of one shard that are due. Returns whether `deadline` cut that short.
    pub(crate) fn sweep_local(&mut self, id: ShardId, deadline: Instant) -> bool {
        for db in DbIndex::all(self.settings.databases) {
            self.db = db;
            while let Some((name, time)) =
                self.shards.get_mut(id).keyspace.local_expiries_mut(db).take_overdue(self.now)
            {
                let key = Key::new(&name);
                // With another expiry, the primary has written it since, and will delete it.
                let entry = self.shards.get(id).keyspace.table(db).get(key);
                if entry.is_some_and(|entry| entry.expiry() == Some(time)) {
                    self.locate_or_expire(key, true);
                }
                if Instant::now() >= deadline {
                    return true;
                }
            }
        }
        false
    }
}
