//! What an operator asks of the node: to follow another, to be a primary, or to hand over.

use std::sync::Arc;

use super::{Replication, Work};
use crate::config::Endpoint;
use crate::engine::Barrier;
use crate::replication::{FailoverError, FailoverRequest};
use crate::server::exec::Executor;

impl Replication {
    pub(crate) fn is_failing_over(&self) -> bool {
        self.hub().node.is_failing_over()
    }

    pub(crate) fn is_link_under_way(&self) -> bool {
        self.hub().is_link_under_way()
    }

    /// This need not wait for the end of a transaction. A replica has logged none of it, so the old
    /// ID ends here, and the writes that follow go under the new one.
    pub(crate) fn promote(&mut self, exec: &mut Executor, barrier: &mut Barrier, requester: &str) {
        self.next_upstream = None;
        self.own_local_writes(exec, barrier);
        if self.change_node(exec, barrier, |hub, end, now| hub.node.promote(end, now)) {
            tracing::info!("MASTER MODE enabled (user request from '{requester}')");
        }
    }

    pub(crate) fn follow(
        &mut self,
        exec: &mut Executor,
        barrier: &Barrier,
        upstream: Endpoint,
        requester: String,
    ) {
        self.next_upstream = Some(upstream.clone());
        // Sentinel has a CONFIG REWRITE follow in the same transaction.
        exec.change_rules(barrier, |rules| {
            Arc::make_mut(&mut rules.env.settings).replicaof = Some(upstream);
        });
        self.add_after_commit(barrier, Work::FollowNextUpstream { requester });
    }

    pub(super) fn follow_next_upstream(
        &mut self,
        exec: &mut Executor,
        barrier: &mut Barrier,
        requester: &str,
    ) {
        // Of several in one transaction, the last `REPLICAOF` counts.
        let Some(upstream) = self.next_upstream.take() else { return };
        self.change_node(exec, barrier, |hub, _, _| {
            if hub.follow(upstream.clone()) {
                tracing::info!("REPLICAOF {upstream} enabled (user request from '{requester}')");
            }
        });
    }

    pub(crate) fn begin_failover(
        &mut self,
        exec: &mut Executor,
        barrier: &mut Barrier,
        request: FailoverRequest,
    ) -> Result<(), FailoverError> {
        if self.next_upstream.is_some() {
            return Err(FailoverError::Replica);
        }
        self.change_node(exec, barrier, |hub, _, now| hub.begin_failover(request, now))?;
        // At a later barrier, so that the handover waits for all of a transaction's writes.
        self.add(exec, Work::Review);
        Ok(())
    }

    pub(crate) fn abort_failover(
        &mut self,
        exec: &mut Executor,
        barrier: &mut Barrier,
    ) -> Result<(), FailoverError> {
        if self.next_upstream.is_some() {
            return Err(FailoverError::NotInProgress);
        }
        self.change_node(exec, barrier, |hub, end, now| hub.node.abort_failover(end, now))?;
        self.add(exec, Work::Review);
        Ok(())
    }
}
