//! What `INFO` and `ROLE` say about replication.

use std::time::Instant;

use super::{Hub, Replication};
use crate::config::Endpoint;
use crate::engine::Barrier;
use crate::net::SocketId;
use crate::replication::{FullSyncCounts, Link, ReplicationId, Stage, SyncProgress, Upstream};
use crate::resp::Reply;
use crate::server::exec::Executor;
use crate::server::process::Section;

/// A replica's link to its upstream, as a command sees it.
#[derive(Clone, Copy)]
struct Uplink<'a> {
    endpoint: &'a Endpoint,
    /// `None` if the command's own transaction has only just named the endpoint.
    machine: Option<&'a Upstream>,
    is_up: bool,
}

impl Hub {
    fn uplink<'a>(&'a self, local: &'a Replication) -> Option<Uplink<'a>> {
        let endpoint = local.next_upstream.as_ref().or(self.node.upstream())?;
        let is_current = self.node.upstream() == Some(endpoint);
        Some(Uplink {
            endpoint,
            machine: self.upstream().filter(|_| is_current),
            is_up: is_current && self.node.is_linked(),
        })
    }
}

impl Replication {
    pub(crate) fn write_role(&self, reply: &mut Reply) {
        let hub = self.hub();
        let end = hub.log.end().0 as i64;
        if let Some(Uplink { endpoint, machine, is_up }) = hub.uplink(self) {
            reply.array(5);
            reply.bulk("slave");
            reply.bulk(&endpoint.host);
            reply.int(endpoint.port.into());
            reply.bulk(machine.map_or("connect", Upstream::state));
            reply.int(if is_up { end } else { -1 });
            return;
        }
        let online: Vec<_> =
            hub.links.replicas().filter(|link| link.machine().is_online()).collect();
        reply.array(3);
        reply.bulk("master");
        reply.int(end);
        reply.array(online.len());
        for link in online {
            let acknowledged = link.machine().acknowledged().unwrap_or_default().applied;
            reply.bulks([
                link.endpoint().host.clone(),
                link.endpoint().port.to_string(),
                acknowledged.to_string(),
            ]);
        }
    }

    pub(crate) fn describe(
        &mut self,
        exec: &mut Executor,
        barrier: &Barrier,
        section: &mut Section,
    ) {
        self.count_acks(exec, barrier);
        let hub = self.hub();
        let now = Instant::now();
        let settings = exec.rules().settings();
        let uplink = hub.uplink(self);
        section.field("role", if uplink.is_some() { "slave" } else { "master" });
        if let Some(uplink) = uplink {
            describe_upstream(&hub, uplink, now, section);
            section.field("slave_priority", settings.replica_priority);
            section.field("slave_read_only", u8::from(settings.replica_read_only));
            section.field("replica_announced", u8::from(settings.replica_announced));
        }
        section.field("connected_slaves", hub.links.replicas().count());
        if exec.rules().required_replicas() > 0 {
            section.field("min_slaves_good_slaves", exec.rules().good_replicas);
        }
        for (index, link) in hub.links.replicas().enumerate() {
            describe_replica(&hub, index, link, now, section);
        }
        let history = hub.node.history();
        let is_recording = hub.node.is_recording();
        let former = history.former().first();
        let start = hub.log.start();
        let end = hub.log.end();
        section.field("master_failover_state", hub.node.failover_state());
        section.field("master_replid", history.id());
        section.field("master_replid2", former.map_or(ReplicationId::ZERO, |former| former.id));
        section.field("master_repl_offset", end);
        section.field("second_repl_offset", former.map_or(-1, |former| former.offset.0 as i64 + 1));
        section.field("repl_former_ids", history.former().len());
        section.field("repl_backlog_active", u8::from(is_recording));
        section.field("repl_backlog_size", settings.repl_backlog_size);
        section.field("repl_backlog_first_byte_offset", if is_recording { start.0 + 1 } else { 0 });
        section.field("repl_backlog_histlen", end.since(start));
        section.field("repl_backlog_disk_size", settings.repl_backlog_disk_size);
        section.field("repl_backlog_disk_bytes", hub.log.disk_bytes());
        let rate = hub.timeline().bytes_per_second(now);
        section.field("repl_bytes_per_second", rate);
        section.field(
            "repl_backlog_covers_seconds",
            hub.log.capacity().checked_div(rate).map_or(-1, |it| it as i64),
        );
    }

    pub(crate) fn describe_stats(&self, section: &mut Section) {
        let stats = self.hub().node.stats;
        section.field("sync_full", stats.full);
        section.field("sync_partial_ok", stats.partial_ok);
        section.field("sync_partial_err", stats.partial_err);
        for (prefix, counts) in [("sync_full", stats.served), ("master_sync_full", stats.received)]
        {
            let FullSyncCounts { no_history, unknown_id, diverged, beyond_backlog, .. } = counts;
            section.field(format_args!("{prefix}_no_history"), no_history);
            section.field(format_args!("{prefix}_unknown_id"), unknown_id);
            section.field(format_args!("{prefix}_diverged"), diverged);
            section.field(format_args!("{prefix}_beyond_backlog"), beyond_backlog);
        }
        section.field("master_sync_full_unstated", stats.received.unstated);
        section.field("master_sync_refusals", stats.refused);
    }

    pub(crate) fn reset_stats(&self) {
        self.hub().node.stats = Default::default();
    }

    pub(crate) fn describe_memory(&self, exec: &Executor, section: &mut Section) {
        let bytes = self.hub().log.memory_bytes();
        let limit = exec.rules().settings().repl_backlog_size;
        section.field("mem_replication_backlog", bytes.min(limit));
        section.field("mem_total_replication_buffers", bytes);
    }
}

fn describe_upstream(hub: &Hub, uplink: Uplink<'_>, now: Instant, section: &mut Section) {
    let Uplink { endpoint, machine: upstream, is_up } = uplink;
    let seconds_since = |time: Option<Instant>| {
        time.map_or(-1, |time| now.saturating_duration_since(time).as_secs() as i64)
    };
    let progress = upstream.and_then(|upstream| upstream.sync_progress(now));
    section.field("master_host", &endpoint.host);
    section.field("master_port", endpoint.port);
    section.field("master_link_status", if is_up { "up" } else { "down" });
    section.field(
        "master_last_io_seconds_ago",
        seconds_since(upstream.filter(|_| is_up).map(Upstream::last_heard)),
    );
    section.field("master_sync_in_progress", u8::from(progress.is_some()));
    section.field(
        "slave_read_repl_offset",
        hub.log.end() + if is_up { hub.buffered().bytes } else { 0 },
    );
    section.field("slave_repl_offset", hub.log.end());
    section.field("replicas_repl_buffer_size", hub.buffered().bytes);
    section.field("replicas_repl_buffer_peak", hub.buffered().peak);
    if let Some(progress) = progress {
        describe_sync(progress, section);
        section.field(
            "master_sync_last_io_seconds_ago",
            seconds_since(upstream.map(Upstream::last_heard)),
        );
    }
    if !is_up {
        section.field(
            "master_link_down_since_seconds",
            seconds_since(upstream.and_then(Upstream::changed_at)),
        );
    }
    if let Some(error) = upstream.and_then(Upstream::error) {
        section.field("master_link_error", error);
    }
    section.field("master_sync_refused", u8::from(hub.node.wipe_refusal().is_some()));
}

fn describe_sync(progress: SyncProgress, section: &mut Section) {
    let SyncProgress { received, size, expected, .. } = progress;
    let phase = match progress.stage {
        Stage::Receiving => "receiving",
        Stage::Comparing => "comparing",
        Stage::Loading => "loading",
    };
    section.field("master_sync_phase", phase);
    section.field("master_sync_channels", 1 + u8::from(progress.dual_channel));
    section.field("master_sync_total_bytes", size.map_or(-1, |size| size as i64));
    section.field("master_sync_read_bytes", received);
    section.field(
        "master_sync_left_bytes",
        size.map_or(-1, |size| size.saturating_sub(received) as i64),
    );
    section.field(
        "master_sync_perc",
        format_args!(
            "{:.2}",
            expected.map_or(0.0, |size| 100.0 * received as f64 / size.max(1) as f64)
        ),
    );
    section.field("master_sync_bytes_per_second", progress.bytes_per_second);
    section
        .field("master_sync_eta_seconds", progress.seconds_left().map_or(-1, |left| left as i64));
}

fn describe_replica(
    hub: &Hub,
    index: usize,
    link: &Link<SocketId>,
    now: Instant,
    section: &mut Section,
) {
    let Endpoint { host, port } = link.endpoint();
    let state = link.machine().state();
    let offset = link.machine().acknowledged().map(|ack| ack.applied);
    let silence = now.saturating_duration_since(link.machine().last_heard()).as_secs();
    let has = offset.unwrap_or(link.machine().start());
    let bytes = hub.log.end().since(has);
    let millis = hub.timeline().lag(has, now).as_millis();
    let snapshot =
        hub.links.snapshot_sent_bytes(link).map(|it| format!(",snapshot_sent_bytes={it}"));
    let offset = offset.unwrap_or_default();
    let snapshot = snapshot.unwrap_or_default();
    let line = format!("ip={host},port={port},state={state},offset={offset},lag={silence}");
    section.field(
        format_args!("slave{index}"),
        format_args!("{line},lag_bytes={bytes},lag_ms={millis}{snapshot}"),
    );
}
