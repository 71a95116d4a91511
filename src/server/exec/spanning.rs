//! The keys that a client waits for with a command that spans shards. A write to one of them must
//! have every shard, to be able to serve that client on the spot.

use std::sync::Arc;

use super::Executor;
use crate::command::blocking::Waiter;
use crate::engine::{Barrier, ShardLease};
use crate::server::policy::KeyFilter;
use crate::store::KeyHash;

impl Executor {
    /// Adds a new waiter's keys, if serving it can take every shard. Its command then had them all.
    pub(super) fn note_spanning(&mut self, lease: &mut ShardLease, waiter: &Waiter) {
        let known = self.rules.spanned.as_deref();
        if widens(known, waiter) {
            let barrier = lease.barrier().expect("such a command is placed at a barrier");
            let mut keys = known.cloned();
            add_keys(&mut keys, waiter);
            let keys = with_feeders(keys, &barrier);
            self.change_rules(&barrier, |rules| rules.spanned = keys.map(Arc::new));
        }
    }

    /// Lets the keys that nobody waits for any more back on the fast path.
    pub(super) fn review_spanned_keys(&mut self, barrier: &Barrier) {
        let mut keys = None;
        for waiter in waiters(barrier).filter(|waiter| waiter.spans_shards()) {
            add_keys(&mut keys, waiter);
        }
        let keys = with_feeders(keys, barrier);
        if self.rules.spanned.as_deref() != keys.as_ref() {
            self.change_rules(barrier, |rules| rules.spanned = keys.map(Arc::new));
        }
    }
}

fn waiters(lease: &ShardLease) -> impl Iterator<Item = &Waiter> {
    lease.shards.iter().flat_map(|shard| shard.waiters.iter())
}

/// Whether the waiter's keys belong among `spanned`, and are not all there yet.
fn widens(spanned: Option<&KeyFilter>, waiter: &Waiter) -> bool {
    let is_known = |key| spanned.is_some_and(|keys| keys.contains(KeyHash::of(key)));
    (waiter.spans_shards() || waiter.destinations().any(is_known)) && !waiter.keys().all(is_known)
}

fn add_keys(spanned: &mut Option<KeyFilter>, waiter: &Waiter) {
    let spanned = spanned.get_or_insert_default();
    for key in waiter.keys() {
        spanned.insert(KeyHash::of(key));
    }
}

/// Adds the keys from which a chain of blocked moves leads to one of `spanned`. Each move may stay
/// within a shard, and yet one push must serve the whole chain and the waiter at its end.
fn with_feeders(mut spanned: Option<KeyFilter>, lease: &ShardLease) -> Option<KeyFilter> {
    let mut moves: Vec<_> =
        waiters(lease).filter(|it| it.destinations().next().is_some()).collect();
    loop {
        let before = moves.len();
        moves.retain(|waiter| {
            let feeds = widens(spanned.as_ref(), waiter);
            if feeds {
                add_keys(&mut spanned, waiter);
            }
            !feeds
        });
        if moves.len() == before {
            return spanned;
        }
    }
}
