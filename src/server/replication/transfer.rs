//! Cutting a snapshot for the replicas that wait for one.

use std::time::{Duration, Instant};

use super::feeding::Reservation;
use super::link::{Ending, Link, NO_FIELD_EXPIRY};
use super::spool::{Reader, Spool, SpoolSink};
use super::{hub, provenance};
use crate::command::Shards;
use crate::config::{Dialect, Settings};
use crate::engine::Hold;
use crate::engine::snapshot::{Plan, Refusal, save_at_once};
use crate::replication::{Capabilities, Content, Phase, Position, Provenance};
use crate::server::snapshot::{self, Purpose, Request};
use crate::server::{Core, hooks};
use crate::store::ShardId;

/// Replicas can share a snapshot if they agree on this.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Shape {
    content: Content,
    is_streamed: bool,
    dialect: Option<Dialect>,
}

fn waits(link: &Link) -> bool {
    link.machine.phase() == Phase::AwaitingCut
}

fn is_streamed(link: &Link, settings: &Settings) -> bool {
    settings.repl_diskless_sync
        && link.machine.replica().capabilities.contains(Capabilities::END_MARK)
}

fn is_due(core: &Core) -> bool {
    let (hub, settings) = (hub(core), core.rules.settings());
    let waiting = || hub.links.iter().filter(|link| waits(link));
    let delay = Duration::from_secs(settings.repl_diskless_sync_delay);
    let enough = (1..=waiting().count()).contains(&settings.repl_diskless_sync_max_replicas);
    !core.shared.snapshots.is_busy()
        && !core.rules.loading
        && (enough
            || waiting()
                .any(|link| !is_streamed(link, settings) || link.opened_at.elapsed() >= delay))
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
    let (shared, settings, provenance) =
        (core.shared, core.rules.env.settings.clone(), provenance(core, hold));
    let has_field_expiry = hold.shards.iter().any(|shard| shard.keyspace.has_field_expiry());
    let shape_of = |link: &Link| Shape {
        content: link.machine.replica().content,
        is_streamed: is_streamed(link, &settings),
        dialect: link.make.dialect().filter(|_| has_field_expiry),
    };
    let mut hub = hub(core);
    hub.visit_links(shared, |link, _| {
        match waits(link) && has_field_expiry && link.make.dialect().is_none() {
            true => Err(Ending::Refused(NO_FIELD_EXPIRY.into())),
            false => Ok(()),
        }
    });
    let Some(shape) = hub.links.iter().find(|link| waits(link)).map(shape_of) else { return };
    let joins = |link: &Link| waits(link) && shape_of(link) == shape;
    let cores: Vec<ShardId> =
        hub.links.iter().filter(|link| joins(link)).map(|link| link.core).collect();
    // A few streams have no form that both makes load. A Valkey that fails then asks again, alone.
    let is_valkey = |link: &Link| link.make.dialect() == Some(Dialect::Valkey);
    let all_valkey = hub.links.iter().filter(|link| joins(link)).all(is_valkey);
    let dialect = shape.dialect.or(all_valkey.then_some(Dialect::Valkey));
    let kind = if shape.is_streamed { "replicas sockets" } else { "disk" };
    tracing::info!("Starting BGSAVE for SYNC with target: {kind}, for {} replica(s)", cores.len());
    let spool = Spool::new(settings.dir.clone(), shape.is_streamed, move || {
        cores.iter().for_each(|core| shared.engine.nudge(*core))
    });

    let position = Position { id: hub.node.history().id(), offset: hold.sequencer().end() };
    let db = provenance.as_ref().map_or(0, |it| it.db);
    let mut reserved = Vec::new();
    for link in hub.links.iter_mut().filter(|link| joins(link)) {
        link.machine.snapshot_cut(position, db, link.client.0);
        (link.sent, link.target, link.snapshot) =
            (position.offset, position.offset, Some(Reader::new(&spool)));
        if link.machine.replica().snapshot_channel {
            reserved.push(Reservation {
                client: link.client,
                from: position.offset,
                made_at: Instant::now(),
            });
        }
    }
    hub.reservations.extend(reserved);
    hub.keep_log();
    drop(hub);
    if core.rules.env.logs {
        // For tools that read the stream and not the snapshot's fields.
        hold.sequencer().selects_again = true;
    }

    // If this fails the sink is dropped, which ends the links.
    let (sink, aux) = (
        Box::new(SpoolSink(spool.clone())),
        provenance.iter().flat_map(Provenance::aux_fields).collect(),
    );
    let started = if shape.content == Content::Everything {
        let request = Request { purpose: Purpose::Replication, sink, dialect, aux };
        let ended = |core: &mut Core, result: std::io::Result<_>| {
            _ = result.inspect_err(|error| {
                tracing::warn!("The snapshot for replicas has failed: {error}")
            });
            start_if_due(core);
        };
        snapshot::start(core, hold, request, ended).map(|saving| _ = spool.saving.set(saving))
    } else {
        let functions = if shape.content == Content::Functions {
            hooks::function_sources(core)
        } else {
            Vec::new()
        };
        let plan = Plan { sink, dialect: None, aux: Vec::new(), functions };
        save_at_once(&Shards::fresh(1, settings.databases), &settings, hold.now, plan).map(drop)
    };
    started.unwrap_or_else(|error: Refusal| {
        tracing::warn!("Cannot start a snapshot for replicas: {error}")
    });
}
