//! When a snapshot is cut for the replicas that wait for one, and which of them share it.

use std::time::{Duration, Instant};

use super::link::{Ending, Link};
use super::{Links, Reservation, SnapshotSource, visit};
use crate::command::ClientId;
use crate::config::{Dialect, Settings};
use crate::replication::{Capabilities, Content, EndMark, Position};
use crate::store::ShardId;

const NO_FIELD_EXPIRY: &str = "hash fields have an expiry, which only Redis 7.4, Valkey 9 and \
    later can read; for Redis 7.4, set repl-unversioned-field-expiry yes";

/// The snapshot that is to be cut next.
pub struct SnapshotPlan {
    pub(crate) content: Content,
    /// Whether replicas are sent it while it is written, with a mark to end it.
    pub(crate) is_streamed: bool,
    pub dialect: Option<Dialect>,
    /// The cores to wake whenever there is more of it.
    pub cores: Vec<ShardId>,
    clients: Vec<ClientId>,
}

/// Replicas can share a snapshot if they agree on this.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Shape {
    content: Content,
    is_streamed: bool,
    dialect: Option<Dialect>,
}

impl<S: Copy> Links<S> {
    fn awaiting_cut(&self) -> impl Iterator<Item = &Link<S>> {
        self.links.iter().filter(|link| link.awaits_cut())
    }

    /// Whether replicas have waited long enough for others to join them.
    pub fn is_snapshot_due(&self, settings: &Settings, now: Instant) -> bool {
        let delay = Duration::from_secs(settings.repl_diskless_sync_delay);
        let is_overdue = |link: &Link<S>| {
            !is_streamed(link, settings) || now.saturating_duration_since(link.opened_at) >= delay
        };
        (1..=self.awaiting_cut().count()).contains(&settings.repl_diskless_sync_max_replicas)
            || self.awaiting_cut().any(is_overdue)
    }

    /// Refuses the waiting replicas that could not read the data, and plans a snapshot for the first
    /// of the others and all that can share it.
    pub fn plan_snapshot(
        &mut self,
        settings: &Settings,
        has_field_expiry: bool,
    ) -> Option<SnapshotPlan> {
        visit(&mut self.links, &mut self.actions, |link, _| {
            if link.awaits_cut() && has_field_expiry && link.flavor.dialect().is_none() {
                return Err(Ending::Refused(NO_FIELD_EXPIRY));
            }
            Ok(())
        });
        let shape_of = |link: &Link<S>| Shape {
            content: link.machine.replica().content,
            is_streamed: is_streamed(link, settings),
            dialect: link.flavor.dialect().filter(|_| has_field_expiry),
        };
        let shape = shape_of(self.awaiting_cut().next()?);
        let sharers: Vec<_> = self.awaiting_cut().filter(|link| shape_of(link) == shape).collect();
        // A few streams have no form that both Redis and Valkey load. A Valkey that fails then asks
        // again, alone.
        let all_valkey = sharers.iter().all(|link| link.flavor.dialect() == Some(Dialect::Valkey));
        tracing::info!(
            "Starting BGSAVE for SYNC with target: {}, for {} replica(s)",
            if shape.is_streamed { "replicas sockets" } else { "disk" },
            sharers.len()
        );
        Some(SnapshotPlan {
            content: shape.content,
            is_streamed: shape.is_streamed,
            dialect: shape.dialect.or(all_valkey.then_some(Dialect::Valkey)),
            cores: sharers.iter().map(|link| link.connection.core).collect(),
            clients: sharers.iter().map(|link| link.connection.client).collect(),
        })
    }

    /// The planned snapshot is cut at `position`, where the stream has selected `db`. Each replica
    /// gets a source of its own. `end_mark` must be random.
    pub fn snapshot_cut(
        &mut self,
        plan: &SnapshotPlan,
        position: Position,
        db: usize,
        end_mark: EndMark,
        mut new_source: impl FnMut() -> Box<dyn SnapshotSource>,
        now: Instant,
    ) {
        for link in &mut self.links {
            let client = link.connection.client;
            if !plan.clients.contains(&client) {
                continue;
            }
            link.snapshot_cut(position, db, new_source(), plan.is_streamed.then_some(end_mark));
            if link.machine.replica().snapshot_channel {
                self.reservations.push(Reservation { client, from: position.offset, made_at: now });
            }
        }
        self.keep_log();
    }
}

fn is_streamed<S>(link: &Link<S>, settings: &Settings) -> bool {
    settings.repl_diskless_sync
        && link.machine.replica().capabilities.contains(Capabilities::END_MARK)
}
