//! Cutting a snapshot for the replicas that wait for one.

use std::time::Instant;

use super::node::random_id;
use super::spool::{Next, Reader, Spool, SpoolSink};
use super::{Replication, Work};
use crate::command::Shards;
use crate::engine::Barrier;
use crate::engine::snapshot::{Plan, save_at_once};
use crate::replication::{Content, Position, Provenance, SnapshotPiece, SnapshotSource};
use crate::server::exec::Executor;
use crate::server::persist::{Purpose, Request, provenance};

impl SnapshotSource for Reader {
    fn size(&self) -> Result<Option<u64>, &'static str> {
        Reader::size(self)
    }

    fn piece_at(&mut self, position: u64) -> Result<SnapshotPiece, &'static str> {
        self.position = position;
        match self.peek() {
            Next::Ready(bytes) => Ok(SnapshotPiece::Ready(bytes)),
            Next::InFile(file, len) => Ok(SnapshotPiece::InFile(file, len)),
            Next::NotYet => Ok(SnapshotPiece::NotYet),
            Next::End => Ok(SnapshotPiece::End),
            Next::Broken(why) => Err(why),
        }
    }
}

pub(super) fn has_field_expiry(barrier: &Barrier) -> bool {
    barrier.shards.iter().any(|shard| shard.keyspace.has_field_expiry())
}

impl Replication {
    fn is_transfer_due(&self, exec: &Executor) -> bool {
        !self.persist.is_snapshot_running()
            && !exec.rules().loading
            && self.hub().links.is_snapshot_due(exec.rules().settings(), Instant::now())
    }

    pub(crate) fn start_transfer_if_due(&self, exec: &Executor) {
        if self.is_transfer_due(exec) {
            self.add(exec, Work::StartTransfer);
        }
    }

    pub(super) fn start_transfer(&mut self, exec: &mut Executor, barrier: &mut Barrier) {
        // A relay may just have resumed under a new ID. Those who wait were told the old history.
        self.carry_out(exec, barrier);
        if !self.is_transfer_due(exec) {
            return;
        }
        let shared = self.shared;
        let settings = exec.rules().env.settings.clone();
        let provenance = provenance(exec, barrier);
        let mut hub = self.hub();
        let Some(plan) = hub.links.plan_snapshot(&settings, has_field_expiry(barrier)) else {
            return;
        };
        let cores = plan.cores.clone();
        let spool = Spool::new(settings.dir.clone(), plan.is_streamed, move || {
            for core in &cores {
                shared.cores.nudge(*core);
            }
        });
        let position = Position { id: hub.node.history().id(), offset: barrier.sequencer().end() };
        let db = provenance.as_ref().map_or(0, |it| it.db);
        let end_mark = *random_id().as_bytes();
        let new_reader = || Box::new(Reader::new(&spool)) as _;
        hub.links.snapshot_cut(&plan, position, db, end_mark, new_reader, Instant::now());
        drop(hub);
        if exec.rules().env.logs {
            // For tools that read the stream and not the snapshot's fields.
            barrier.sequencer().selects_again = true;
        }

        // If this fails the sink is dropped, which ends the links.
        let sink = Box::new(SpoolSink(spool.clone()));
        let started = if plan.content == Content::Everything {
            let aux = provenance.iter().flat_map(Provenance::aux_fields).collect();
            let request =
                Request { purpose: Purpose::Replication, sink, dialect: plan.dialect, aux };
            self.persist
                .start_snapshot(exec, barrier, request)
                .map(|saving| _ = spool.saving.set(saving))
        } else {
            let functions = if plan.content == Content::Functions {
                exec.library_sources().map(Vec::from).collect()
            } else {
                Vec::new()
            };
            let plan = Plan { sink, dialect: None, aux: Vec::new(), functions };
            save_at_once(&Shards::fresh(1, settings.databases), &settings, barrier.now, plan)
                .map(drop)
        };
        if let Err(error) = started {
            tracing::warn!("Cannot start a snapshot for replicas: {error}");
        }
    }
}
