//! The work on shards and rules that no command asks for: what time, or a client's end, calls for.

use std::time::{Duration, Instant};

use super::{Executor, Services};
use crate::command::ClientId;
use crate::engine::{Barrier, ShardLease};
use crate::memory;
use crate::server::conn::{Connections, choose_victims};
use crate::server::policy::Role;
use crate::store::{DbIndex, ShardSet};

/// How often [`Executor::tick`] is due.
pub(crate) const TICK_MILLIS: i64 = 100;

/// The longest that one sweep for expired keys keeps a shard from its clients.
const SWEEP_SLICE: Duration = Duration::from_micros(250);

/// Work at a barrier.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Job {
    EndPauses,
    Evict,
    EvictClients,
    /// For a blocked client whose key has changed on a shard that could not serve it alone.
    ServeWaiters(DbIndex, Box<[u8]>),
    ReviewSpannedKeys,
    RemoveMonitor(ClientId),
    StopTracking,
    DetachUpstream(ClientId),
}

bitflags::bitflags! {
    /// Work on this core's own shard.
    #[derive(Clone, Copy, Default)]
    pub(super) struct ShardJobs: u8 {
        const SWEEP = 1;
        const PRUNE = 1 << 1;
        const TRIM_TRACKED = 1 << 2;
        const DEFRAGMENT = 1 << 3;
    }
}

#[derive(Default)]
pub(super) struct Upkeep {
    jobs: Vec<Job>,
    pub on_own_shard: ShardJobs,
    /// When to sweep before the next tick, if the last sweep has left work.
    next_sweep: Option<i64>,
}

impl Upkeep {
    pub(super) fn add(&mut self, job: Job) {
        self.jobs.push(job);
    }

    /// For a job that does all there is to do, however often it was asked for.
    pub(crate) fn add_once(&mut self, job: Job) {
        if !self.jobs.contains(&job) {
            self.jobs.push(job);
        }
    }
}

impl Executor {
    /// In each turn, before commands run.
    #[inline]
    pub(crate) fn keep_time(&mut self) {
        self.conns.time_out_waiters();
        if self.upkeep.next_sweep.take_if(|time| *time <= self.conns.now()).is_some() {
            self.upkeep.on_own_shard |= ShardJobs::SWEEP;
        }
    }

    /// In each turn, after commands have run.
    #[inline]
    pub(crate) fn end_turn(&mut self) {
        self.retry_for_room();
        self.plan_defrag_slice();
        if let Some(time) = self.upkeep.next_sweep {
            self.conns.wake_at(time);
        }
    }

    /// Ten times a second.
    pub(crate) fn tick(&mut self) {
        memory::settle();
        self.conns.review_memory();
        if let Some(shard) = self.worker.shard() {
            self.conns.sample(shard.stats.calls());
        }
        self.upkeep.on_own_shard |= ShardJobs::SWEEP;
        if self.rules.env.tracks {
            self.upkeep.on_own_shard |= ShardJobs::TRIM_TRACKED;
        }
        if self.is_first() {
            if self.rules.pauses.iter().flatten().any(|pause| pause.until <= self.now()) {
                self.upkeep.add_once(Job::EndPauses);
            }
            self.evict_soon();
        }
    }

    /// Once a second. `count` is how many have passed.
    pub(crate) fn second(&mut self, count: u64) {
        self.conns.tend_clients();
        self.worker.trim_idle_rounds();
        self.upkeep.on_own_shard |= ShardJobs::PRUNE;
        if self.is_first() && count.is_multiple_of(5) && self.rules.spanned.is_some() {
            self.upkeep.add_once(Job::ReviewSpannedKeys);
        }
        self.tend_interpreters();
        self.consider_defrag();
    }

    #[inline]
    pub(super) fn shards_for_upkeep(&self) -> Option<ShardSet> {
        if !self.upkeep.jobs.is_empty() {
            return Some(self.all_shards());
        }
        (!self.upkeep.on_own_shard.is_empty()).then(|| [self.id].into_iter().collect())
    }

    #[inline]
    pub(super) fn run_upkeep(&mut self, services: &mut dyn Services, lease: &mut ShardLease) {
        if !self.upkeep.on_own_shard.is_empty() && lease.shards.held().contains(self.id) {
            self.tend_own_shard(lease);
            self.finish_job(services, lease);
        }
        if !self.upkeep.jobs.is_empty()
            && let Some(mut barrier) = lease.barrier()
        {
            for job in std::mem::take(&mut self.upkeep.jobs) {
                self.run_job(&mut barrier, job);
                self.finish_job(services, &mut barrier);
            }
        }
    }

    fn tend_own_shard(&mut self, lease: &mut ShardLease) {
        let jobs = std::mem::take(&mut self.upkeep.on_own_shard);
        if jobs.contains(ShardJobs::SWEEP) {
            self.sweep(lease);
        }
        if jobs.contains(ShardJobs::PRUNE) {
            let shard = lease.shards.get_mut(self.id);
            shard.waiters.prune();
            shard.watches.prune();
        }
        if jobs.contains(ShardJobs::TRIM_TRACKED) {
            lease.context(&self.rules.env).trim_tracked(self.id);
        }
        if jobs.contains(ShardJobs::DEFRAGMENT) {
            self.defrag.slice(
                lease.shards.get_mut(self.id),
                self.rules.settings(),
                self.conns.now(),
            );
        }
    }

    fn sweep(&mut self, lease: &mut ShardLease) {
        let rules = &self.rules;
        let deadline = Instant::now() + SWEEP_SLICE;
        let mut cx = lease.context(&rules.env);
        let has_more = rules.sweeps_expired
            && match rules.role {
                Role::Primary => rules.env.expires && cx.sweep_expired(self.id, deadline),
                Role::Replica => !rules.is_paused() && cx.sweep_local(self.id, deadline),
            };
        // A slice each millisecond gives expiry a quarter of the core at most.
        self.upkeep.next_sweep = has_more.then(|| self.conns.now() + 1);
    }

    fn run_job(&mut self, barrier: &mut Barrier, job: Job) {
        match job {
            Job::EndPauses => self.change_rules(barrier, |rules| {
                for pause in &mut rules.pauses {
                    pause.take_if(|pause| pause.until <= barrier.now);
                }
            }),
            Job::Evict => self.evict_slice(barrier),
            Job::EvictClients => self.evict_clients(barrier),
            Job::ServeWaiters(db, key) => barrier.context(&self.rules.env).serve_again(db, key),
            Job::ReviewSpannedKeys => self.review_spanned_keys(barrier),
            Job::RemoveMonitor(id) => self.change_rules(barrier, |rules| {
                // It may have begun again since, and is then listed twice.
                if let Some(place) = rules.monitors.iter().position(|other| *other == id) {
                    rules.monitors.remove(place);
                }
            }),
            Job::StopTracking => {
                if self.rules.env.tracks && self.rules.env.trackers.read().client_count() == 0 {
                    for shard in barrier.shards.iter_mut() {
                        shard.forget_tracked();
                    }
                    self.change_rules(barrier, |rules| rules.env.tracks = false);
                }
            }
            Job::DetachUpstream(id) => {
                if self.rules.upstream == Some(id) {
                    self.change_rules(barrier, |rules| rules.upstream = None);
                }
            }
        }
    }

    fn evict_clients(&mut self, barrier: &Barrier) {
        let Some(limit) = self.rules.env.client_memory_limit else { return };
        let usages = self.ask_all(barrier, Connections::measure_clients);
        let (victims, is_enough) =
            choose_victims(usages.into_iter().flatten().collect(), limit.get());
        if is_enough {
            self.conns.rearm_memory_report();
        }
        if !victims.is_empty() {
            self.ask_all(barrier, move |conns| conns.evict(&victims));
            self.bounce_rounds(barrier);
        }
    }
}
