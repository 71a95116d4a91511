//! When to defragment, and each core's slices of it. [`crate::store::defrag`] says how it works.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use super::Executor;
use super::mail::Mail;
use super::upkeep::ShardJobs;
use crate::command::Shard;
use crate::config::Settings;
use crate::store::defrag::{Census, Phase, Visitor, Walk};
use crate::store::{memory, purge};

/// The longest that one slice keeps a shard from its clients.
const SLICE: Duration = Duration::from_micros(500);
/// After a count that found nothing to move, the next waits so many times as long as that took,
/// unless much more memory lies unused.
const REST: u32 = 10;

/// Whether a pass is moving data, for `INFO`.
static MOVING: AtomicBool = AtomicBool::new(false);

pub(crate) fn is_running() -> bool {
    MOVING.load(Ordering::Relaxed)
}

/// One count of all shards' data, and the moves that follow it.
pub(super) struct Pass {
    census: Census,
    /// The shards that have yet to finish their count.
    counting: AtomicUsize,
    /// The least gain for which data is moved.
    least_gain: u64,
    /// Whether the count has found that much.
    moves: AtomicBool,
}

/// A core's share of a pass.
struct Share {
    pass: Arc<Pass>,
    phase: Phase,
    /// `None` while it waits for the other shards' counts.
    walk: Option<Walk>,
}

/// How the last pass began.
struct Start {
    used: u64,
    retained: u64,
    time: Instant,
    /// Until every core has finished it.
    pass: Option<Arc<Pass>>,
    rests_until: Instant,
}

#[derive(Default)]
pub(super) struct Defrag {
    share: Option<Share>,
    /// When the next slice is due; `None` while it waits for its lease.
    next_slice: Option<i64>,
    /// On the first core only.
    last: Option<Start>,
}

impl Executor {
    /// Once a second, on each core.
    pub(super) fn consider_defrag(&mut self) {
        purge::release_own_pages();
        // A wall clock that is set back must not put off the next slice for long.
        self.defrag.next_slice = self.defrag.next_slice.map(|time| time.min(self.now()));
        if self.is_first() {
            self.consider_pass();
        }
    }

    fn consider_pass(&mut self) {
        let now = Instant::now();
        if let Some(last) = &mut self.defrag.last {
            if let Some(pass) = last.pass.take_if(|pass| Arc::strong_count(pass) == 1) {
                MOVING.store(false, Ordering::Relaxed);
                if !pass.moves.load(Ordering::Relaxed) {
                    // Its end is noticed up to a second late.
                    last.rests_until =
                        now + (now - last.time).saturating_sub(Duration::from_secs(1)) * REST;
                }
            }
            if last.pass.is_some() {
                return;
            }
        }
        let settings = self.rules.settings();
        let used = memory::used();
        let retained = purge::retained();
        let tolerated = (used / 100 * u64::from(settings.active_defrag_threshold_lower))
            .max(settings.active_defrag_ignore_bytes as u64);
        // What one pass could not free, another cannot either until something has changed.
        let is_news = self.defrag.last.as_ref().is_none_or(|last| {
            let change = last.used.abs_diff(used).max(last.retained.abs_diff(retained));
            retained > last.retained + tolerated
                || change > tolerated / 2 && now >= last.rests_until
        });
        if !settings.activedefrag {
            self.defrag.last = None;
        } else if retained > tolerated && is_news {
            let pass = Arc::new(Pass {
                census: Census::new(memory::peak()),
                counting: AtomicUsize::new(self.core_count()),
                least_gain: tolerated / 4,
                moves: AtomicBool::new(false),
            });
            self.defrag.last = Some(Start {
                used,
                retained,
                time: now,
                pass: Some(pass.clone()),
                rests_until: now,
            });
            self.shared.post_to_all(|| Mail::Defragment(pass.clone()));
        }
    }

    #[inline]
    pub(super) fn plan_defrag_slice(&mut self) {
        if self.defrag.share.is_none() {
            return;
        }
        if self.defrag.next_slice.take_if(|time| *time <= self.conns.now()).is_some() {
            self.upkeep.on_own_shard |= ShardJobs::DEFRAGMENT;
        } else if let Some(time) = self.defrag.next_slice {
            self.conns.wake_at(time);
        }
    }
}

impl Defrag {
    pub(super) fn join(&mut self, pass: Arc<Pass>, now: i64) {
        self.share = Some(Share { pass, phase: Phase::Count, walk: Some(Walk::default()) });
        self.next_slice = Some(now);
    }

    pub(super) fn slice(&mut self, shard: &mut Shard, settings: &Settings, now: i64) {
        let period = SLICE * 100 / settings.active_defrag_cycle_max;
        self.next_slice = Some(now + period.as_micros().div_ceil(1000) as i64);
        let Some(mut share) = self.share.take() else { return };
        if !settings.activedefrag {
            // No other shard may wait for this one's count, even if the setting comes back.
            if share.phase == Phase::Count && share.walk.is_some() {
                share.pass.counting.fetch_sub(1, Ordering::Release);
            }
            return;
        }
        let pass = &share.pass;
        if let Some(walk) = &mut share.walk {
            let mut visitor = Visitor::new(&pass.census, share.phase);
            let is_done = walk.advance(&mut shard.keyspace, &mut visitor, Instant::now() + SLICE);
            shard.stats.defrag_hits += visitor.moved;
            shard.stats.defrag_misses += visitor.left;
            match (is_done, share.phase) {
                (false, _) => {}
                (true, Phase::Count) => {
                    share.walk = None;
                    pass.counting.fetch_sub(1, Ordering::Release);
                }
                (true, Phase::Move) => return,
            }
        } else if pass.counting.load(Ordering::Acquire) == 0 {
            // Another shard's moves may have lowered the gain already.
            if !pass.moves.load(Ordering::Relaxed) && pass.census.reclaimable() < pass.least_gain {
                return;
            }
            pass.moves.store(true, Ordering::Relaxed);
            MOVING.store(true, Ordering::Relaxed);
            share.phase = Phase::Move;
            share.walk = Some(Walk::default());
        }
        self.share = Some(share);
    }
}
