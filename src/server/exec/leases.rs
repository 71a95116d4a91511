//! Leasing shards, for the clients and jobs of one core that need more than a round.
//!
//! All that wait when a lease is requested share it, so its cost is paid once a turn at most.

use std::collections::VecDeque;

use smallvec::SmallVec;

use super::dispatch::Venue;
use super::rounds::Member;
use super::{Executor, Services};
use crate::engine::{Barrier, ShardLease};
use crate::log::Offset;
use crate::net::SocketId;
use crate::resp::guess_key;
use crate::server::conn::{Client, Stage, Stop};
use crate::server::policy::Peer;
use crate::store::{Key, ShardSet};

/// For how many clients the keys are fetched into the cache together.
const CLIENTS_AHEAD: usize = 32;

#[derive(Default)]
pub(super) struct LeaseQueue {
    /// The clients for whom no lease has been requested yet, and the shards that they need.
    gathering: VecDeque<SocketId>,
    shards: ShardSet,
    /// Those of the requested lease.
    waiting: VecDeque<SocketId>,
    /// Those that have run under the current lease.
    ran: Vec<SocketId>,
}

impl LeaseQueue {
    #[inline]
    pub(crate) fn add_client(&mut self, socket: SocketId, shards: ShardSet) {
        self.shards = self.shards.union(shards);
        self.gathering.push_back(socket);
    }
}

impl Executor {
    /// Puts back a client that has had its turn, in the queue that it belongs in now.
    #[inline]
    pub(super) fn reschedule(&mut self, client: Box<Client>, stop: Stop) {
        let socket = client.socket();
        if self.conns.reschedule(client, stop) == Stage::AwaitingLease
            && let Stop::Needs(shards) = stop
        {
            self.leases.add_client(socket, shards);
        }
    }

    /// Takes back the clients that wait for a lease, so that they can be told of a busy script.
    pub(super) fn recall_lease_waiters(&mut self) {
        for socket in self.leases.waiting.drain(..).chain(self.leases.gathering.drain(..)) {
            self.conns.make_ready(socket);
        }
    }

    #[inline]
    pub(super) fn wanted_shards(&self, services: &dyn Services) -> Option<ShardSet> {
        let for_clients = (!self.leases.gathering.is_empty()).then_some(self.leases.shards);
        let all = [for_clients, self.shards_for_upkeep(), services.wanted_shards(self)];
        all.into_iter().flatten().reduce(ShardSet::union)
    }

    /// Requests a lease if one is wanted, and uses the one that has been granted, if any. Returns
    /// whether it used one.
    pub(crate) fn work_leases(&mut self, services: &mut dyn Services) -> bool {
        if self.worker.can_request_lease()
            && let Some(shards) = self.wanted_shards(services)
        {
            std::mem::swap(&mut self.leases.gathering, &mut self.leases.waiting);
            self.leases.shards = ShardSet::default();
            self.worker.request_lease(shards);
        }
        let Some(mut lease) = self.worker.take_lease() else { return false };
        self.read_mail(services);
        self.run_upkeep(services, &mut lease);
        services.run_jobs(self, &mut lease);
        while !self.leases.waiting.is_empty() {
            self.prefetch_first_keys(&lease);
            for _ in 0..CLIENTS_AHEAD {
                let Some(socket) = self.leases.waiting.pop_front() else { break };
                if let Some(client) = self.conns.take(socket) {
                    self.run_leased(services, client, &mut lease);
                }
            }
        }
        self.release(lease);
        true
    }

    fn release(&mut self, mut lease: Box<ShardLease>) {
        let end = lease.barrier().map(|mut barrier| self.commit(&mut barrier));
        let slot = self.worker.release(lease);
        let mut ran = std::mem::take(&mut self.leases.ran);
        for socket in ran.drain(..) {
            if let Some(end) = end {
                self.conns.with_socket(socket, |conns, client| conns.settle(client, end));
            } else if let Some(slot) = slot {
                self.flight(slot).push(Member { socket, share: None });
            }
        }
        self.leases.ran = ran;
    }

    /// A pipeline overlaps the cache misses of its own keys. This does so for clients without one.
    fn prefetch_first_keys(&self, lease: &ShardLease) {
        if self.leases.waiting.len() < 2 || !lease.is_barrier() {
            return;
        }
        let guess = |socket: &SocketId| {
            let client = self.conns.client(*socket)?;
            let key = Key::new(guess_key(client.input.unread())?);
            Some((key.shard(lease.shards.count()), client.session.db, key.hash))
        };
        let keys: SmallVec<[_; CLIENTS_AHEAD]> =
            self.leases.waiting.iter().take(CLIENTS_AHEAD).filter_map(guess).collect();
        lease.shards.prefetch(keys.iter().copied());
    }

    fn run_leased(
        &mut self,
        services: &mut dyn Services,
        mut client: Box<Client>,
        lease: &mut ShardLease,
    ) {
        let stop = if client.session.peer != Peer::Upstream {
            self.dispatch(services, &mut client, &mut Venue::Lease(lease))
        } else if let Some(mut barrier) = lease.barrier() {
            self.apply_upstream(services, &mut client, &mut barrier)
        } else {
            Stop::Yielded
        };
        self.leases.ran.push(client.socket());
        if lease.is_barrier() {
            // With no more need of the barrier, the rest may do better in a round.
            self.reschedule(client, if stop == Stop::Exhausted { stop } else { Stop::Yielded });
        } else {
            self.conns.put_in_round(client);
        }
    }

    /// What follows each job that has run under a lease.
    pub(crate) fn finish_job(&mut self, services: &mut dyn Services, lease: &mut ShardLease) {
        let mut cx = lease.context(&self.rules.env);
        cx.serve_waiters();
        cx.stop_timing();
        self.pass_on_events(services);
        if let Some(mut barrier) = lease.barrier() {
            self.commit(&mut barrier);
            while services.has_job_after_commit() {
                services.run_job_after_commit(self, &mut barrier);
                self.commit(&mut barrier);
            }
        }
    }

    /// Puts what has been done at a barrier in the log, and returns the log's end. Inside a
    /// transaction or script it can only do the latter.
    pub(crate) fn commit(&mut self, barrier: &mut Barrier) -> Offset {
        self.commit_with(barrier, None)
    }

    /// The same while `client` runs, which then knows the offset of its last write.
    pub(super) fn commit_for(&mut self, client: &mut Client, barrier: &mut Barrier) {
        let end = self.commit_with(barrier, Some(client));
        if !self.unit.is_atomic {
            self.conns.settle(client, end);
        }
    }

    fn commit_with(&mut self, barrier: &mut Barrier, running: Option<&mut Client>) -> Offset {
        if self.unit.is_atomic || barrier.effects.is_empty() {
            return barrier.sequencer().end();
        }
        let (end, deliveries) = self.worker.commit(barrier);
        self.deliver(deliveries, end, running);
        end
    }
}
