//! Changes of the node's role and history. Each happens at a barrier, at one place in the stream.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::{Hub, Message, Replication, Work};
use crate::config::Settings;
use crate::engine::Barrier;
use crate::log::{self, Offset};
use crate::replication::{History, HubAction, Node, Policy, ReplicationId, Standing, log_limits};
use crate::server::exec::Executor;
use crate::server::persist::{Files, StreamStart};
use crate::server::policy::{Pause, PauseCause, Role};
use crate::store::ShardId;

pub(super) fn start_node(settings: &Settings, restored: Option<History>, end: Offset) -> Node {
    let upstream = settings.replicaof.clone();
    Node::start(Policy::of(settings), Box::new(random_id), restored, end, upstream, Instant::now())
}

pub(super) fn random_id() -> ReplicationId {
    let mut entropy = [0; _];
    // The generator's seed has only 64 bits, which is a poor second best.
    if getrandom::fill(&mut entropy).is_err() {
        fastrand::fill(&mut entropy);
    }
    ReplicationId::from_entropy(entropy)
}

fn has_local_writes(exec: &Executor) -> bool {
    exec.rules().wrote_locally.load(Relaxed)
}

impl Replication {
    /// Has the log go on where the data that was loaded at the start ends.
    pub(crate) fn continue_stream(
        &self,
        exec: &Executor,
        barrier: &mut Barrier,
        start: StreamStart,
    ) {
        self.restart_log(exec, barrier, start.offset, start.files);
        if let Some(end) = start.field_expiry {
            barrier.sequencer().marks.field_expiry.set(end);
        }
    }

    /// Gives the node the history of that data.
    pub(crate) fn start(
        &mut self,
        exec: &mut Executor,
        barrier: &mut Barrier,
        history: Option<History>,
    ) {
        // Starting as a primary is a promotion.
        let history =
            history.filter(|_| exec.rules().role == Role::Replica || !has_local_writes(exec));
        self.hub().start(start_node(exec.rules().settings(), history, barrier.sequencer().end()));
        self.carry_out(exec, barrier);
    }

    /// The data is no longer what the stream made of it. Once the running command is in the log,
    /// nobody can resume from this node.
    pub(crate) fn disown_history_after_commit(&self, barrier: &Barrier) {
        self.add_after_commit(barrier, Work::DisownHistory);
    }

    /// Takes over the settings once the running `CONFIG SET` has replaced `old`.
    pub(crate) fn configure_after_commit(&self, barrier: &Barrier, old: &Settings) {
        self.add_after_commit(
            barrier,
            Work::Configure { had_sync_replicas: old.sync_replicas > 0 },
        );
    }

    pub(super) fn configure(
        &mut self,
        exec: &mut Executor,
        barrier: &mut Barrier,
        had_sync_replicas: bool,
    ) {
        if !self.hub().has_started() {
            return;
        }
        let settings = exec.rules().env.settings.clone();
        self.change_node(exec, barrier, |hub, end, now| {
            hub.configure(Policy::of(&settings), log_limits(&settings), end, now);
        });
        if !had_sync_replicas && settings.sync_replicas > 0 {
            // Earlier writes have been answered already.
            exec.conns.shared().safe.set_on_replicas(barrier.sequencer().end());
        }
    }

    /// What waits for time or for acknowledgements.
    pub(super) fn review(&mut self, exec: &mut Executor, barrier: &mut Barrier) {
        barrier.sequencer().writer.trim();
        self.change_node(exec, barrier, Hub::review);
    }

    pub(super) fn disown_history(&mut self, exec: &mut Executor, barrier: &mut Barrier) {
        self.change_node(exec, barrier, |hub, end, now| hub.node.disown_history(end, now));
    }

    /// Before a promotion. Whoever resumed from a replica that took writes of its own would lack them.
    pub(super) fn own_local_writes(&mut self, exec: &mut Executor, barrier: &mut Barrier) {
        if exec.rules().role == Role::Replica && has_local_writes(exec) {
            tracing::info!("This replica has changes of its own, so nobody can resume from it");
            self.disown_history(exec, barrier);
        }
    }

    /// Lets `change` alter the node, at the log's end, and does what follows from that.
    pub(super) fn change_node<T>(
        &mut self,
        exec: &mut Executor,
        barrier: &mut Barrier,
        change: impl FnOnce(&mut Hub, Offset, Instant) -> T,
    ) -> T {
        let end = exec.commit(barrier);
        let result = change(&mut self.hub(), end, Instant::now());
        self.carry_out(exec, barrier);
        result
    }

    /// Does what the node asks, and makes the sequencer, the rules and the files agree with it.
    pub(super) fn carry_out(&mut self, exec: &mut Executor, barrier: &mut Barrier) {
        let mut unlinks = false;
        loop {
            let mut hub = self.hub();
            match hub.poll_action(Instant::now()) {
                Some(HubAction::UpstreamReplaced) => {
                    unlinks = true;
                    self.shared.messages.post(ShardId(0), Message::UpstreamReplaced);
                }
                Some(HubAction::ReplicasDropped) => {
                    exec.conns.shared().acks.update(|tally| hub.links.fill_tally(tally));
                }
                Some(HubAction::RestartLog(start)) => {
                    drop(hub);
                    self.restart_log(exec, barrier, start, None);
                }
                Some(HubAction::SelectAgain) => barrier.sequencer().selects_again = true,
                None => {
                    barrier.sequencer().history = hub.node.named_history().cloned();
                    break;
                }
            }
        }
        self.follow_node(exec, barrier, unlinks);
        self.count_acks(exec, barrier);
        self.persist.review_log(exec, barrier);
    }

    /// Replaces the log by one that begins at `start`. The node has dropped the old one's readers by
    /// now, and a backup that is under way needs no log.
    fn restart_log(
        &self,
        exec: &Executor,
        barrier: &mut Barrier,
        start: Offset,
        files: Option<Files>,
    ) {
        let rules = exec.rules();
        let writer = log::create(start, log_limits(rules.settings()));
        self.persist.follow_log(rules.settings(), writer.log(), files);
        self.hub().replace_log(writer.log().clone(), rules.gate.replicas);
        let sequencer = barrier.sequencer();
        sequencer.writer = writer;
        sequencer.has_diverged = false;
    }

    fn follow_node(&self, exec: &mut Executor, barrier: &mut Barrier, unlinks: bool) {
        const FAILOVER: usize = PauseCause::Failover as usize;
        let standing = self.hub().standing();
        let logs = standing.logs();
        let Standing { upstream, names_data, is_failing_over } = standing;
        let role = if upstream.is_some() { Role::Replica } else { Role::Primary };
        let pause = is_failing_over.then_some(Pause { all: false, until: i64::MAX });
        let old = exec.rules().clone();
        let has_moved = old.settings().replicaof != upstream;
        let is_same = (old.role, old.names_data, old.pauses[FAILOVER]) == (role, names_data, pause);
        if is_same && !unlinks && !has_moved {
            return;
        }
        if logs && !old.env.logs {
            // What this node alone has of the former stream, the next failover could take back.
            exec.conns.shared().safe.set_on_replicas(Offset(0));
            if old.settings().sync_replicas > 0 {
                let sequencer = barrier.sequencer();
                sequencer.marks.data.set(sequencer.end());
            }
        }
        if (old.role, role) == (Role::Replica, Role::Primary) {
            // Those keys now belong to the stream, and after a demotion only it may delete them.
            for shard in barrier.shards.iter_mut() {
                shard.keyspace.forget_local_expiries();
            }
        }
        let has_unsafe_writes = exec.conns.has_unacknowledged_writes();
        exec.change_rules(barrier, |rules| {
            rules.hides_data |= has_unsafe_writes;
            rules.demotions += u64::from(old.role == Role::Primary && role == Role::Replica);
            rules.role = role;
            rules.env.logs = logs;
            rules.pauses[FAILOVER] = pause;
            rules.names_data = names_data;
            if role == Role::Primary {
                rules.wrote_locally = Arc::default();
            }
            if unlinks {
                rules.upstream = None;
            }
            if has_moved {
                Arc::make_mut(&mut rules.env.settings).replicaof = upstream;
            }
        });
    }
}
