//! The sections about work done: stats, commandstats, errorstats and latencystats.

use std::collections::BTreeMap;

use crate::command::Shard;
use crate::command::pubsub::Audience;
use crate::command::stats::Stats;
use crate::engine::Barrier;
use crate::server::admin::latency;
use crate::server::conn::Census;
use crate::server::exec::Executor;
use crate::server::process::Section;

pub(crate) fn stats(census: Census, exec: &Executor, barrier: &Barrier, section: &mut Section) {
    let total = |count: fn(&Stats) -> u64| {
        let mut total = 0;
        exec.each_stats(barrier, |stats| total += count(stats));
        total
    };
    let sum = |count: fn(&Shard) -> usize| barrier.shards.iter().map(count).sum::<usize>();
    let [calls, received, sent] = census.rates;
    let env = &exec.rules().env;
    section.field("total_connections_received", census.connections);
    section.field("total_commands_processed", total(Stats::calls));
    section.field("instantaneous_ops_per_sec", calls.round());
    section.field("total_net_input_bytes", census.received);
    section.field("total_net_output_bytes", census.sent);
    section.field("instantaneous_input_kbps", format_args!("{:.2}", received / 1024.0));
    section.field("instantaneous_output_kbps", format_args!("{:.2}", sent / 1024.0));
    section.field("rejected_connections", census.rejected_connections);
    section.field("expired_keys", total(|stats| stats.expired_keys));
    section.field("expired_subkeys", total(|stats| stats.expired_fields));
    section.field("evicted_keys", total(|stats| stats.evicted_keys));
    section.field("evicted_clients", census.evicted_clients);
    section.field("active_defrag_hits", total(|stats| stats.defrag_hits));
    section.field("active_defrag_misses", total(|stats| stats.defrag_misses));
    section.field("keyspace_hits", total(|stats| stats.keyspace_hits));
    section.field("keyspace_misses", total(|stats| stats.keyspace_misses));
    section.field("pubsub_channels", env.pubsub.count(Audience::Channel));
    section.field("pubsub_patterns", env.pubsub.count(Audience::Pattern));
    section.field("pubsubshard_channels", env.pubsub.count(Audience::ShardChannel));
    section.field("tracking_total_keys", sum(|shard| shard.tracked.key_count()));
    section.field("tracking_total_items", sum(|shard| shard.tracked.reader_count()));
    section.field("tracking_total_prefixes", env.trackers.read().prefix_count());
    section.field("total_error_replies", total(|stats| stats.error_replies));
    section.field("client_query_buffer_limit_disconnections", census.closed_for_input);
    section.field("client_output_buffer_limit_disconnections", census.closed_for_output);
    let denials = exec.denials().totals;
    for (reason, count) in ["auth", "cmd", "key", "channel"].into_iter().zip(denials) {
        section.field(format_args!("acl_access_denied_{reason}"), count);
    }
}

pub(super) fn commands(exec: &Executor, barrier: &Barrier, section: &mut Section) {
    let commands = exec.commands().commands();
    let mut totals = vec![(0, 0, 0, 0); commands.len()];
    exec.each_stats(barrier, |stats| {
        for (total, part) in totals.iter_mut().zip(&stats.commands) {
            *total = (
                total.0 + part.calls,
                total.1 + part.nanos,
                total.2 + part.rejected,
                total.3 + part.failed,
            );
        }
    });
    for (command, (calls, nanos, rejected, failed)) in commands.iter().zip(totals) {
        if calls + rejected + failed > 0 {
            let micros = nanos / 1000;
            let mean = nanos as f64 / 1000.0 / calls.max(1) as f64;
            section.field(
                format_args!("cmdstat_{}", command.name),
                format_args!(
                    "calls={calls},usec={micros},usec_per_call={mean:.2},\
                     rejected_calls={rejected},failed_calls={failed}"
                ),
            );
        }
    }
}

pub(crate) fn errors(exec: &Executor, barrier: &Barrier, section: &mut Section) {
    let mut totals = BTreeMap::<String, u64>::new();
    exec.each_stats(barrier, |stats| {
        for (code, count) in &stats.errors {
            let code = String::from_utf8_lossy(code).replace([':', '#'], "_");
            *totals.entry(code).or_default() += count;
        }
    });
    for (code, count) in totals {
        section.field(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

pub(super) fn latencies(exec: &Executor, barrier: &Barrier, section: &mut Section) {
    let settings = exec.rules().settings();
    let percentiles = &settings.latency_tracking_info_percentiles;
    if !settings.latency_tracking || percentiles.is_empty() {
        return;
    }
    for command in exec.commands().commands() {
        let Some(latencies) = latency::latencies(exec, barrier, command) else { continue };
        let micros = |percentile| latencies.value_at_percentile(percentile) as f64 / 1000.0;
        let figures: Vec<_> =
            percentiles.iter().map(|&it| format!("p{it}={:.3}", micros(it))).collect();
        section.field(format_args!("latency_percentiles_usec_{}", command.name), figures.join(","));
    }
}
