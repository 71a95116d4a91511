//! FAILOVER: a primary stops writing, waits for a replica to catch up, and swaps roles with it.

use std::time::{Duration, Instant};

use tracing::info;

use super::Node;
use crate::log::Offset;
use crate::replication::Endpoint;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FailoverRequest {
    /// Without one, the first replica to catch up is chosen.
    pub target: Option<Endpoint>,
    pub timeout: Option<Duration>,
    /// Go ahead at the time-out although the target has not caught up.
    pub force: bool,
}

/// A replica that could take over.
#[derive(Clone, Debug)]
pub struct Candidate {
    pub endpoint: Endpoint,
    pub(crate) online: bool,
    pub acknowledged: Option<Offset>,
}

/// Displays as the error reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FailoverError {
    #[error("ERR FAILOVER already in progress.")]
    InProgress,
    #[error("ERR No failover in progress.")]
    NotInProgress,
    #[error("ERR FAILOVER is not valid when server is a replica.")]
    Replica,
    #[error("ERR FAILOVER requires connected replicas.")]
    NoReplicas,
    #[error("ERR FAILOVER with force option requires both a timeout and target HOST and IP.")]
    ForceAlone,
    #[error("ERR FAILOVER target HOST and PORT is not a replica.")]
    UnknownTarget,
    #[error("ERR FAILOVER target replica is not online.")]
    TargetOffline,
}

#[derive(Debug)]
pub(super) enum Failover {
    Waiting {
        request: FailoverRequest,
        since: Instant,
    },
    /// We follow the target, and our PSYNC will ask it to take over.
    HandingOver,
}

impl Node {
    /// While this holds, writes are paused and REPLICAOF is refused.
    pub fn is_failing_over(&self) -> bool {
        self.failover.is_some()
    }

    /// INFO's `master_failover_state`.
    pub fn failover_state(&self) -> &'static str {
        match self.failover {
            None => "no-failover",
            Some(Failover::Waiting { .. }) => "waiting-for-sync",
            Some(Failover::HandingOver) => "failover-in-progress",
        }
    }

    pub fn begin_failover(
        &mut self,
        request: FailoverRequest,
        replicas: &[Candidate],
        now: Instant,
    ) -> Result<(), FailoverError> {
        if self.failover.is_some() {
            return Err(FailoverError::InProgress);
        }
        if self.upstream.is_some() {
            return Err(FailoverError::Replica);
        }
        if replicas.is_empty() {
            return Err(FailoverError::NoReplicas);
        }
        if request.force && (request.timeout.is_none() || request.target.is_none()) {
            return Err(FailoverError::ForceAlone);
        }
        if let Some(target) = &request.target {
            let mut links =
                replicas.iter().filter(|replica| replica.endpoint == *target).peekable();
            links.peek().ok_or(FailoverError::UnknownTarget)?;
            links.find(|replica| replica.online).ok_or(FailoverError::TargetOffline)?;
            info!("FAILOVER requested to {target}.");
        } else {
            info!("FAILOVER requested to any replica.");
        }
        self.failover = Some(Failover::Waiting { request, since: now });
        Ok(())
    }

    /// Hands over to a replica that has acknowledged all up to `end`, or acts on the time-out.
    pub(crate) fn advance_failover(&mut self, replicas: &[Candidate], end: Offset, now: Instant) {
        let Some(Failover::Waiting { request, since }) = &self.failover else { return };
        // A tool that taps the stream announces no port, and cannot take over.
        let wanted = |endpoint: &Endpoint| match &request.target {
            Some(target) => target == endpoint,
            None => endpoint.port != 0,
        };
        let caught_up = replicas
            .iter()
            .find(|replica| replica.acknowledged == Some(end) && wanted(&replica.endpoint));
        let waited = now.saturating_duration_since(*since);
        let target = match (caught_up, &request.target) {
            (Some(replica), _) => {
                info!("Failover target {} is synced, failing over.", replica.endpoint);
                replica.endpoint.clone()
            }
            _ if request.timeout.is_none_or(|timeout| waited < timeout) => return,
            (None, Some(target)) if request.force => {
                info!("FAILOVER to {target} time out exceeded, failing over.");
                target.clone()
            }
            _ => return self.give_up_failover("Replica never caught up before timeout", end, now),
        };
        self.failover = Some(Failover::HandingOver);
        self.follow(target);
    }

    /// `FAILOVER ABORT`.
    pub fn abort_failover(&mut self, end: Offset, now: Instant) -> Result<(), FailoverError> {
        self.failover.as_ref().ok_or(FailoverError::NotInProgress)?;
        self.give_up_failover("Failover manually aborted", end, now);
        Ok(())
    }

    pub(in crate::replication) fn give_up_failover(
        &mut self,
        why: &str,
        end: Offset,
        now: Instant,
    ) {
        info!("FAILOVER aborted: {why}");
        self.failover = None;
        // The target may have taken over unheard, so a node that followed it draws a new ID.
        self.promote(end, now);
    }

    /// The target has answered our PSYNC as a primary.
    pub(in crate::replication) fn complete_failover(&mut self) {
        self.failover = None;
    }
}
