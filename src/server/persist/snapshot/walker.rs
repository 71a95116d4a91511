//! One core's part in the running snapshot: walking its shard, a slice at a time.

use std::time::{Duration, Instant};

use crate::engine::ShardLease;
use crate::engine::snapshot::{Pace, walk};
use crate::server::exec::Executor;
use crate::server::persist::Persistence;
use crate::store::Keyspace;

/// A slice of the walk lasts half as long as the work before it, within these bounds. So a busy
/// core still gives the walk a third of its time, and a lone request waits very little.
const SHORTEST_SLICE: Duration = Duration::from_micros(100);
const LONGEST_SLICE: Duration = Duration::from_millis(1);

pub(crate) struct Walker {
    persist: &'static Persistence,
    /// When its last slice ended.
    paused_at: Option<Instant>,
    /// The last snapshot for which its shard has been walked to the end.
    finished: Option<u64>,
    wants_lease: bool,
}

impl Walker {
    pub(crate) fn new(persist: &'static Persistence) -> Self {
        Self { persist, paused_at: None, finished: None, wants_lease: false }
    }

    /// At the end of each turn.
    #[inline]
    pub(crate) fn turn(&mut self, exec: &mut Executor) {
        let Some(snapshot) = self.unfinished() else { return };
        match exec.own_shard() {
            Some(shard) => {
                if self.slice(snapshot, &mut shard.keyspace) == Pace::More {
                    exec.conns.stay_awake();
                }
            }
            // A shard that other cores keep leasing may never be here at the end of a turn.
            None => self.wants_lease = true,
        }
    }

    /// Whether a slice waits for a lease of this core's shard.
    #[inline]
    pub(crate) fn wants_lease(&self) -> bool {
        self.wants_lease
    }

    #[inline]
    pub(crate) fn use_lease(&mut self, exec: &Executor, lease: &mut ShardLease) {
        if self.wants_lease && lease.shards.held().contains(exec.id()) {
            self.wants_lease = false;
            if let Some(snapshot) = self.unfinished() {
                self.slice(snapshot, &mut lease.shards.get_mut(exec.id()).keyspace);
            }
        }
    }

    #[inline]
    fn unfinished(&self) -> Option<u64> {
        self.persist.snapshots.current().filter(|snapshot| self.finished != Some(*snapshot))
    }

    fn slice(&mut self, snapshot: u64, keyspace: &mut Keyspace) -> Pace {
        let now = Instant::now();
        let away = self.paused_at.map_or(Duration::ZERO, |time| now - time);
        let pace = walk(keyspace, now + (away / 2).clamp(SHORTEST_SLICE, LONGEST_SLICE));
        self.paused_at = (pace == Pace::More).then(Instant::now);
        if pace == Pace::Done {
            self.finished = Some(snapshot);
        }
        pace
    }
}
