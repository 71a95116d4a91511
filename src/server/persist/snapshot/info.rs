//! What `INFO` says about snapshots and loads.

use std::time::Duration;

use super::install::Load;
use super::{Purpose, file};
use crate::engine::Barrier;
use crate::engine::snapshot::Progress;
use crate::server::exec::Executor;
use crate::server::persist::Persistence;
use crate::server::process::{Section, lock};

impl Persistence {
    pub(crate) fn describe_snapshots(
        &self,
        exec: &Executor,
        barrier: &Barrier,
        section: &mut Section,
    ) {
        let loads = lock(&self.snapshots.loads);
        let file = lock(&self.snapshots.file);
        let running = lock(&self.snapshots.running);
        let load = loads.latest.as_ref().and_then(|load| Some((load, load.progress.upgrade()?)));
        section.field("loading", u8::from(exec.rules().loading));
        section.field("async_loading", u8::from(load.is_some() && !exec.rules().loading));

        // Without a fork nothing is copied on write. What takes memory instead is the backlog.
        let saving = running.as_ref().map(|running| &running.saving);
        let (keys, total) =
            saving.map_or((0, 0), |it| (it.progress().keys(), it.progress().total_keys()));
        section.field("current_save_buffer_bytes", saving.map_or(0, |saving| saving.backlog()));
        section.field("current_fork_perc", percent(keys, total));
        section.field("current_save_keys_processed", keys);
        section.field("current_save_keys_total", total);

        let for_replicas = running.as_ref().filter(|it| matches!(it.purpose, Purpose::Replication));
        let started =
            file.background.as_ref().map(|it| it.started).or(for_replicas.map(|it| it.started));
        let seconds = |duration: Option<Duration>| duration.map_or(-1, |it| it.as_secs() as i64);
        section.field("rdb_changes_since_last_save", file::changes(barrier) - file.changes_saved);
        section.field("rdb_bgsave_in_progress", u8::from(started.is_some()));
        section.field("rdb_bgsave_scheduled", u8::from(file.scheduled));
        section.field("rdb_last_save_time", file.saved_at / 1000);
        section.field(
            "rdb_last_bgsave_status",
            if exec.rules().last_save_failed { "err" } else { "ok" },
        );
        section.field("rdb_last_bgsave_time_sec", seconds(file.last_duration));
        section.field("rdb_current_bgsave_time_sec", seconds(started.map(|time| time.elapsed())));
        section.field("rdb_saves", file.attempts);
        section.field("rdb_last_load_keys_expired", loads.keys_expired);
        section.field("rdb_last_load_keys_loaded", loads.keys_loaded);
        if let Some((load, progress)) = load {
            describe_load(load, &progress, section);
        }
    }
}

fn describe_load(load: &Load, progress: &Progress, section: &mut Section) {
    // A snapshot that ends with a mark has no known length, but it declares its keys.
    let (done, total) = match load.total_bytes {
        Some(total) => (progress.bytes(), total),
        None => (progress.keys(), progress.total_keys()),
    };
    let left = load.started.elapsed().as_secs_f64() * total.saturating_sub(done) as f64
        / done.max(1) as f64;
    section.field("loading_start_time", load.started_at / 1000);
    section.field("loading_total_bytes", load.total_bytes.unwrap_or(0));
    section.field("loading_loaded_bytes", progress.bytes());
    section.field("loading_loaded_perc", percent(done, total));
    section.field("loading_eta_seconds", if done == 0 { 1 } else { left.ceil() as u64 });
}

fn percent(done: u64, total: u64) -> String {
    format!("{:.2}", 100.0 * done.min(total) as f64 / total.max(1) as f64)
}
