//! The sections about the process: server, clients, memory and CPU.

use std::path::Path;
use std::sync::LazyLock;
use std::time::SystemTime;

use super::system;
use crate::command::Shard;
use crate::config::{REDIS_VERSION, Setting};
use crate::engine::Barrier;
use crate::server::conn::Census;
use crate::server::exec::{Executor, TICK_MILLIS, defrag};
use crate::server::process::{Section, supervisor};
use crate::store::{memory, reclaim};

/// Sentinel takes a new one to mean that the server has restarted.
static RUN_ID: LazyLock<String> = LazyLock::new(|| (0..40).map(|_| fastrand::digit(16)).collect());

pub(super) fn server(exec: &Executor, config_file: Option<&Path>, section: &mut Section) {
    let settings = exec.rules().settings();
    let uptime = exec.shared().uptime().as_secs();
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    section.field("redis_version", REDIS_VERSION);
    section.field("headrace_version", env!("CARGO_PKG_VERSION"));
    section.field("redis_mode", "standalone");
    section.field("os", system::description());
    section.field("arch_bits", usize::BITS);
    section.field("multiplexing_api", "io_uring");
    section.field("shards", exec.core_count());
    section.field("process_id", std::process::id());
    section.field(
        "process_supervised",
        if supervisor::is_supervised(settings) { "systemd" } else { "no" },
    );
    section.field("run_id", &*RUN_ID);
    section.field("tcp_port", if settings.port == 0 { settings.tls_port } else { settings.port });
    section.field("server_time_usec", now.as_micros());
    section.field("uptime_in_seconds", uptime);
    section.field("uptime_in_days", uptime / 86_400);
    section.field("hz", 1000 / TICK_MILLIS);
    section.field("lru_clock", now.as_secs() & 0xFF_FFFF);
    section.field("executable", std::env::current_exe().unwrap_or_default().display());
    section.field("config_file", config_file.unwrap_or(Path::new("")).display());
}

pub(super) fn clients(census: Census, exec: &Executor, barrier: &Barrier, section: &mut Section) {
    let sum = |count: fn(&Shard) -> usize| barrier.shards.iter().map(count).sum::<usize>();
    let connected = exec.conns.shared().connected();
    section.field("connected_clients", connected.saturating_sub(census.replicas));
    section.field("maxclients", exec.rules().settings().maxclients);
    section.field("client_recent_max_input_buffer", census.largest_input);
    section.field("client_recent_max_output_buffer", census.largest_output);
    section.field("blocked_clients", census.blocked);
    section.field("tracking_clients", exec.rules().env.trackers.read().client_count());
    section.field("pubsub_clients", census.subscribers);
    section.field("watching_clients", census.watchers);
    section.field("clients_in_timeout_table", census.with_deadline);
    section.field("total_watched_keys", sum(|shard| shard.watches.key_count()));
    section.field("total_blocking_keys", sum(|shard| shard.waiters.key_count()));
}

pub(super) fn memory(census: Census, exec: &Executor, barrier: &Barrier, section: &mut Section) {
    let used = memory::used();
    let resident = memory::resident();
    let peak = memory::peak().max(used);
    let startup = memory::at_startup();
    let tables = barrier.shards.iter().flat_map(|shard| shard.keyspace.tables());
    let tables: usize = tables.map(|(_, table)| table.overhead()).sum();
    let overhead =
        used.min(startup + (tables + census.client_memory + census.replica_memory) as u64);
    let policy = Setting::named(b"maxmemory-policy").map(|it| it.get(exec.rules().settings()));
    let percent =
        |part: u64, whole: u64| format!("{:.2}%", part as f64 * 100.0 / whole.max(1) as f64);
    section.size("used_memory", used);
    section.size("used_memory_rss", resident);
    section.size("used_memory_peak", peak);
    section.field("used_memory_peak_perc", percent(used, peak));
    section.field("used_memory_overhead", overhead);
    section.field("used_memory_startup", startup);
    section.field("used_memory_dataset", used - overhead);
    section
        .field("used_memory_dataset_perc", percent(used - overhead, used.saturating_sub(startup)));
    section.size("total_system_memory", system::installed_bytes());
    section.size("maxmemory", exec.rules().settings().maxmemory as u64);
    section.field("maxmemory_policy", String::from_utf8_lossy(&policy.unwrap_or_default()));
    section.field(
        "mem_fragmentation_ratio",
        format_args!("{:.2}", resident as f64 / used.max(1) as f64),
    );
    section.field("mem_fragmentation_bytes", resident as i64 - used as i64);
    section.field("mem_not_counted_for_evict", memory::not_counted());
    section.field("mem_clients_slaves", census.replica_memory);
    section.field("mem_clients_normal", census.client_memory);
    section.field("mem_allocator", memory::allocator_name());
    section.field("active_defrag_running", u8::from(defrag::is_running()));
    section.field("lazyfree_pending_objects", reclaim::pending());
    section.field("lazyfreed_objects", reclaim::freed());
}

pub(super) fn cpu(section: &mut Section) {
    for (suffix, who) in [("", libc::RUSAGE_SELF), ("_children", libc::RUSAGE_CHILDREN)] {
        for (mode, time) in ["sys", "user"].into_iter().zip(system::cpu_time(who)) {
            section.field(
                format_args!("used_cpu_{mode}{suffix}"),
                format_args!("{:.6}", time.as_secs_f64()),
            );
        }
    }
}
