//! Acknowledgements: counted once a turn, and asked for when somebody waits.

use std::mem::{replace, take};
use std::time::{Duration, Instant};

use super::{Hub, Replication, Work};
use crate::command::ClientId;
use crate::engine::Barrier;
use crate::log::Offset;
use crate::replication::{Ack, AckReceipt, AckSpin};
use crate::server::exec::Executor;

#[derive(Default)]
pub(super) struct Acks {
    /// An acknowledgement has arrived in this turn, or a link has ended.
    pub has_news: bool,
    /// Whether a count waits for its barrier.
    awaits_barrier: bool,
    /// Whether a count waits for the running transaction or script to end.
    awaits_end_of_unit: bool,
    spin: AckSpin,
    /// The last write for which `sync-replicas` has asked for acknowledgements, and the version of
    /// the board then.
    hurried: (Offset, u64),
}

impl Replication {
    /// Takes a replica's `REPLCONF ACK`. Nobody sees it until it is counted, at the end of the turn.
    pub(crate) fn acknowledge(&mut self, exec: &Executor, replica: ClientId, ack: Ack) {
        let receipt = self.hub().links.receive_ack(replica, ack);
        self.acks.has_news |= receipt != AckReceipt::Ignored;
        if let AckReceipt::NeedsPing(end) = receipt
            && exec.rules().env.logs
        {
            self.add(exec, Work::PingIfStillAt(end));
        }
    }

    /// Once a turn: counts the acknowledgements that have arrived, and releases the replies that are
    /// now safe. Returns whether it has left that to a job.
    ///
    /// Whoever hears of a replica, from `WAIT` or `INFO`, must find that it counts for the next write.
    /// So if the rules might have to change, that happens first, at a barrier.
    #[inline]
    pub(crate) fn count_new_acks(&mut self, exec: &Executor) -> bool {
        if !take(&mut self.acks.has_news) {
            return false;
        }
        let mut hub = self.hub();
        let now = Instant::now();
        let may_change = hub.links.quorum_may_change(now);
        if !may_change {
            hub.links.count_acks(now);
            publish(exec, &mut hub);
        }
        let needs_job = (may_change || hub.node.is_failing_over())
            && !replace(&mut self.acks.awaits_barrier, true);
        if needs_job {
            self.add(exec, Work::CountAcksAndReview);
        }
        needs_job
    }

    pub(super) fn count_and_review(&mut self, exec: &mut Executor, barrier: &mut Barrier) {
        self.acks.awaits_barrier = false;
        self.count_acks(exec, barrier);
        self.review(exec, barrier);
    }

    pub(super) fn count_after_unit(&mut self, exec: &mut Executor, barrier: &Barrier) {
        self.acks.awaits_end_of_unit = false;
        self.count_acks(exec, barrier);
    }

    /// The rules may not change within a transaction or a script, whose later writes would be
    /// refused. The count then follows it, ahead of its reply.
    pub(super) fn count_acks(&mut self, exec: &mut Executor, barrier: &Barrier) {
        if exec.is_atomic() {
            if !replace(&mut self.acks.awaits_end_of_unit, true) {
                self.add_after_commit(barrier, Work::CountAcks);
            }
            return;
        }
        let mut hub = self.hub();
        let now = Instant::now();
        hub.links.count_acks(now);
        let rules = exec.rules();
        let sync_replicas = if rules.gate.replicas { rules.settings().sync_replicas } else { 0 };
        let good = hub.links.set_quorum(rules.settings().min_replicas_max_lag, sync_replicas, now);
        if rules.good_replicas != good {
            exec.change_rules(barrier, |rules| rules.good_replicas = good);
        }
        publish(exec, &mut hub);
    }

    /// Once a turn: answers the clients that have their copies, and asks for what the others and the
    /// held replies wait for. Returns whether that now waits for a lease.
    #[inline]
    pub(crate) fn serve_waiters(&mut self, exec: &mut Executor) -> bool {
        let request = exec.conns.serve_waiters();
        if request.sync {
            self.hub().log.request_sync();
        }
        let mut wanted = request.from_replicas;
        if self.feeds && exec.rules().gate.replicas {
            let conns = exec.conns.shared();
            let state = (conns.written(), conns.acks.version());
            if replace(&mut self.acks.hurried, state) != state {
                wanted = wanted.max(Some(state.0));
            }
        }
        let asks = wanted.is_some_and(|offset| self.hub().links.hurry(offset, Instant::now()));
        // Its ticket also follows the rounds that have their place in the log but are not in it yet.
        self.owes_getack |= asks;
        asks
    }

    /// Whether to go on polling the sockets, because an acknowledgement is about to arrive.
    #[inline]
    pub(crate) fn polls_for_ack(&mut self, exec: &Executor) -> bool {
        let longest = Duration::from_micros(exec.rules().settings().ack_poll_time);
        self.acks.spin.polls(exec.conns.awaiting_replicas(), longest, Instant::now)
    }
}

/// Links are dropped under the hub's lock at a promotion, so this is of the current stream.
fn publish(exec: &Executor, hub: &mut Hub) {
    let conns = exec.conns.shared();
    let reach = conns.acks.update(|tally| hub.links.fill_tally(tally));
    if let Some(reach) = reach.filter(|reach| *reach > conns.safe.on_replicas()) {
        conns.safe.set_on_replicas(reach);
    }
}
