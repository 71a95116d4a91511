//! Keeping within `maxmemory`: when to evict, and when to refuse.
//!
//! A command that may take memory and finds the limit passed first makes room at a barrier,
//! so the policy chooses among the keys of all shards. Whether it then runs is settled before it
//! joins a round: a command that spans shards cannot be refused half way.
//!
//! A barrier also shows which shards have the best victims. For a while, those are trusted to evict
//! their own keys in their own rounds, just below the limit, so that no barrier is needed.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Executor;
use super::upkeep::Job;
use crate::command::evictor::{Evicted, Evictor};
use crate::config::MaxmemoryPolicy;
use crate::engine::{Barrier, SLOTS_PER_CORE};
use crate::memory;
use crate::server::conn::Client;
use crate::server::policy::{Room, eviction_slack};
use crate::store::reclaim;

/// The longest that evicting keeps the shards from their clients at a stretch.
const SLICE: Duration = Duration::from_micros(500);
const EVICTIONS_PER_CLOCK_READING: usize = 16;

/// How long a shard is trusted to evict by itself.
const TRUST_MILLIS: i64 = 100;

/// What the commands of one round may take even when memory is nearly full.
const LEAST_ROUND_ROOM: usize = 256 * 1024;

#[derive(Debug, Default)]
pub(super) struct Eviction {
    evictor: Evictor,
    /// Whether clients have been postponed for `Room::Coming`.
    has_postponed: bool,
}

impl Executor {
    /// Whether a script that starts now must not take more memory.
    pub(crate) fn is_out_of_memory(&self) -> bool {
        self.is_over_limit() && self.shared.nothing_to_evict.load(Relaxed)
    }

    #[inline]
    fn is_over_limit(&self) -> bool {
        self.rules.memory_limit.is_some_and(|limit| memory::counted() > limit.get())
    }

    /// How much memory the commands of the next round may take, if there is a limit. All rounds that
    /// can be in flight share what is left.
    pub(super) fn room_for_round(&self) -> Option<usize> {
        let left = self.rules.memory_limit?.get().saturating_sub(memory::counted()) as usize;
        Some((left / (self.core_count() * SLOTS_PER_CORE)).max(LEAST_ROUND_ROOM))
    }

    /// How `maxmemory` stands before anything is evicted.
    #[inline]
    pub(super) fn room(&self) -> Room {
        if self.is_over_limit() { Room::Untried } else { Room::Enough }
    }

    pub(super) fn make_room(&mut self, barrier: &mut Barrier) -> Room {
        let Some(limit) = self.rules.memory_limit else { return Room::Enough };
        // Counted down from here, since other threads move the total too.
        let excess = memory::counted().saturating_sub(limit.get()) as usize;
        if excess == 0 {
            return Room::Enough;
        } else if reclaim::pending() > 0 {
            return Room::Coming;
        }
        let is_alone = self.worker.is_alone();
        let slack = if is_alone { 0 } else { eviction_slack(limit.get()) as usize };
        let evictor = &mut self.eviction.evictor;
        let mut cx = barrier.context(&self.rules.env);
        let mut room = Room::Enough;
        let mut deadline = None;
        let mut freed = 0;
        let mut least_rank = i64::MAX;
        let mut freed_at_last_reading = 0;
        let mut by_shard = vec![0; if is_alone { 0 } else { cx.shards.count() }];
        for evictions in 1.. {
            match evictor.evict(&mut cx) {
                Some(Evicted { shard, bytes, rank }) => {
                    freed += bytes;
                    least_rank = rank.min(least_rank);
                    if let Some(share) = by_shard.get_mut(shard.index()) {
                        *share += bytes;
                    }
                }
                None => {
                    room = if freed < excess { Room::Lacking } else { Room::Enough };
                    break;
                }
            }
            if freed >= excess + slack {
                break;
            }
            if evictions % EVICTIONS_PER_CLOCK_READING == 0 {
                if std::mem::replace(&mut freed_at_last_reading, freed) == freed {
                    room = Room::Lacking;
                    break;
                }
                let now = Instant::now();
                if now >= *deadline.get_or_insert(now + SLICE) {
                    break;
                }
            }
        }
        cx.serve_waiters();
        if freed > 0 {
            self.rules.note_own_write();
            // Hash tags can leave one shard with all the old keys, and another with all the new.
            let half_of_even_share = freed.div_ceil(2 * self.core_count());
            let until = barrier.now + TRUST_MILLIS;
            for (shard, share) in barrier.shards.iter_mut().zip(by_shard) {
                if share >= half_of_even_share {
                    shard.eviction.trust(until, least_rank);
                }
            }
        }
        self.shared.nothing_to_evict.store(room == Room::Lacking, Relaxed);
        room
    }

    /// Evicts in slices what the last writes, or a lower limit, have left over the limit.
    pub(super) fn evict_soon(&mut self) {
        let evicts = self.rules.settings().maxmemory_policy != MaxmemoryPolicy::NoEviction;
        if evicts && self.is_over_limit() {
            self.upkeep.add_once(Job::Evict);
        }
    }

    pub(super) fn evict_slice(&mut self, barrier: &mut Barrier) {
        if self.make_room(barrier) == Room::Enough {
            self.evict_soon();
        }
    }

    pub(super) fn await_room(&mut self, client: &mut Client) {
        self.eviction.has_postponed = true;
        self.conns.postpone_for_room(client);
    }

    /// Lets the postponed clients try again once the background has freed its values.
    #[inline]
    pub(super) fn retry_for_room(&mut self) {
        if !self.eviction.has_postponed {
            return;
        }
        if reclaim::pending() > 0 && self.is_over_limit() {
            self.conns.wake_at(self.now() + 1);
        } else {
            self.eviction.has_postponed = false;
            self.conns.retry_postponed();
        }
    }
}
