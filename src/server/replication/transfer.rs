//! Cutting a snapshot for the replicas that wait for one.

use std::time::Instant;

use super::spool::{Next, Reader, Spool, SpoolSink};
use super::{hub, provenance, random_id};
use crate::command::Shards;
use crate::engine::Hold;
use crate::engine::snapshot::{Plan, save_at_once};
use crate::replication::{Content, Position, Provenance, SnapshotPiece, SnapshotSource};
use crate::server::snapshot::{self, Purpose, Request};
use crate::server::{Core, hooks};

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

pub fn has_field_expiry(hold: &Hold) -> bool {
    hold.shards.iter().any(|shard| shard.keyspace.has_field_expiry())
}

fn is_due(core: &Core) -> bool {
    !core.shared.snapshots.is_busy()
        && !core.rules.loading
        && hub(core).links.is_snapshot_due(core.rules.settings(), Instant::now())
}

pub fn start_if_due(core: &mut Core) {
    if is_due(core) {
        core.exclusively(start);
    }
}

fn start(core: &mut Core, hold: &mut Hold) {
    // A relay may just have resumed under a new ID. Those who wait were told the old history.
    super::carry_out(core, hold);
    if !is_due(core) {
        return;
    }
    let shared = core.shared;
    let settings = core.rules.env.settings.clone();
    let provenance = provenance(core, hold);
    let mut hub = hub(core);
    let Some(plan) = hub.links.plan_snapshot(&settings, has_field_expiry(hold)) else { return };
    let cores = plan.cores.clone();
    let spool = Spool::new(settings.dir.clone(), plan.is_streamed, move || {
        for core in &cores {
            shared.engine.nudge(*core);
        }
    });
    let position = Position { id: hub.node.history().id(), offset: hold.sequencer().end() };
    let db = provenance.as_ref().map_or(0, |it| it.db);
    let end_mark = *random_id().as_bytes();
    let new_reader = || Box::new(Reader::new(&spool)) as _;
    hub.links.snapshot_cut(&plan, position, db, end_mark, new_reader, Instant::now());
    drop(hub);
    if core.rules.env.logs {
        // For tools that read the stream and not the snapshot's fields.
        hold.sequencer().selects_again = true;
    }

    // If this fails the sink is dropped, which ends the links.
    let sink = Box::new(SpoolSink(spool.clone()));
    let started = if plan.content == Content::Everything {
        let aux = provenance.iter().flat_map(Provenance::aux_fields).collect();
        let request = Request { purpose: Purpose::Replication, sink, dialect: plan.dialect, aux };
        let ended = |core: &mut Core, result: std::io::Result<_>| {
            if let Err(error) = result {
                tracing::warn!("The snapshot for replicas has failed: {error}");
            }
            start_if_due(core);
        };
        snapshot::start(core, hold, request, ended).map(|saving| _ = spool.saving.set(saving))
    } else {
        let functions = if plan.content == Content::Functions {
            hooks::function_sources(core)
        } else {
            Vec::new()
        };
        let plan = Plan { sink, dialect: None, aux: Vec::new(), functions };
        save_at_once(&Shards::fresh(1, settings.databases), &settings, hold.now, plan).map(drop)
    };
    if let Err(error) = started {
        tracing::warn!("Cannot start a snapshot for replicas: {error}");
    }
}
