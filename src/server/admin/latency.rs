//! `LATENCY`: each command's histogram, and the stalls over `latency-monitor-threshold`.

use std::fmt::Write;

use super::client::{ADMIN, help};
use super::{Run, Server, ServerCommand};
use crate::command::observe::Series;
use crate::command::stats::Latencies;
use crate::command::{Command, Error, Flags as F, Result, Spec};
use crate::engine::Barrier;
use crate::server::conn::Client;
use crate::server::exec::Executor;

const GRAPH_COLUMNS: usize = 80;
const GRAPH_ROWS: u64 = 4;

pub(super) const COMMANDS: &[ServerCommand] = &[
    (
        Spec::server("latency|histogram", -2).flags(ADMIN).doc(
            "7.0.0",
            "[command ...]",
            "Counts the calls of commands that took up to 1, 2, 4, ... microseconds.",
        ),
        Run::Barrier(histogram),
    ),
    (
        Spec::server("latency|latest", 2).flags(ADMIN).doc(
            "2.8.13",
            "",
            "Gives the last and the worst stall of each kind.",
        ),
        Run::Session(latest),
    ),
    (
        Spec::server("latency|history", 3).flags(ADMIN).doc(
            "2.8.13",
            "event",
            "Gives the recent stalls of one kind.",
        ),
        Run::Session(history),
    ),
    (
        Spec::server("latency|graph", 3).flags(ADMIN).doc(
            "2.8.13",
            "event",
            "Draws the recent stalls of one kind.",
        ),
        Run::Session(graph),
    ),
    (
        Spec::server("latency|doctor", 2).flags(ADMIN).doc(
            "2.8.13",
            "",
            "Sums up the stalls, with advice.",
        ),
        Run::Session(doctor),
    ),
    (
        Spec::server("latency|reset", -2).flags(ADMIN).doc(
            "2.8.13",
            "[event ...]",
            "Forgets the stalls of some or all kinds.",
        ),
        Run::Session(reset),
    ),
    (
        Spec::server("latency|help", 2).flags(&[F::LOADING, F::STALE]).doc(
            "2.8.13",
            "",
            "Lists the subcommands.",
        ),
        Run::Session(help),
    ),
];

fn histogram(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    args: &[&[u8]],
) -> Result<()> {
    let table = server.exec.commands();
    let named: Vec<_> =
        args[2..].iter().filter_map(|name| table.named(name)).map(|it| it.id).collect();
    let is_wanted = |command: &&Command| {
        args.len() == 2 || named.iter().any(|&id| id == command.id || Some(id) == command.parent)
    };
    let wanted = table.commands().iter().filter(is_wanted);
    let found: Vec<_> =
        wanted.filter_map(|it| Some((it.name, latencies(server.exec, barrier, it)?))).collect();
    let reply = &mut client.reply;
    reply.map(found.len());
    for (name, latencies) in found {
        reply.bulk(name);
        reply.map(2);
        reply.bulk("calls");
        reply.int(latencies.len() as i64);
        reply.bulk("histogram_usec");
        let buckets = cumulative_buckets(&latencies);
        reply.map(buckets.len());
        for number in buckets.as_flattened() {
            reply.int(*number as i64);
        }
    }
    Ok(())
}

/// Of all shards and cores, if the command has been timed at all.
pub(super) fn latencies(
    exec: &Executor,
    barrier: &Barrier,
    command: &Command,
) -> Option<Latencies> {
    let mut sum = None::<Latencies>;
    exec.each_stats(barrier, |stats| {
        let part = stats.commands.get(command.id.index()).and_then(|it| it.latencies.as_deref());
        match (&mut sum, part) {
            // All have the same range, so adding cannot fail.
            (Some(sum), Some(part)) => _ = sum.add(part),
            (None, part) => sum = part.cloned(),
            (_, None) => {}
        }
    });
    sum
}

/// Each doubling bound, in microseconds, with the calls up to it; but not those that add none.
fn cumulative_buckets(latencies: &Latencies) -> Vec<[u64; 2]> {
    let mut buckets = Vec::new();
    let mut calls = 0;
    for step in latencies.iter_log(1024, 2.0).filter(|it| it.count_since_last_iteration() > 0) {
        calls += step.count_since_last_iteration();
        buckets.push([step.value_iterated_to() / 1000, calls]);
    }
    buckets
}

fn latest(exec: &Executor, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    let records = exec.rules().env.records();
    let reply = &mut client.reply;
    reply.array(records.events.iter().len());
    for (event, series) in records.events.iter() {
        let (second, millis) = series.samples.back().copied().unwrap_or_default();
        reply.array(4);
        reply.bulk(event);
        reply.int(second);
        reply.int(millis as i64);
        reply.int(series.worst as i64);
    }
    Ok(())
}

fn history(exec: &Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let samples = exec.rules().env.records().events.get(args[2]).map(|it| it.samples.clone());
    let samples = samples.unwrap_or_default();
    let reply = &mut client.reply;
    reply.array(samples.len());
    for (second, millis) in samples {
        reply.array(2);
        reply.int(second);
        reply.int(millis as i64);
    }
    Ok(())
}

fn graph(exec: &Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let records = exec.rules().env.records();
    let unknown = || Error::quoting("ERR No samples available for event '", args[2], "'");
    let series = records.events.get(args[2]).ok_or_else(unknown)?;
    let shown = series.samples.range(series.samples.len().saturating_sub(GRAPH_COLUMNS)..);
    let millis = shown.clone().map(|(_, millis)| *millis);
    let low = millis.clone().min().unwrap_or(0);
    let high = millis.clone().max().unwrap_or(0);
    let mut text = format!(
        "{} - high {high} ms, low {low} ms (all time high {} ms)\n{}\n",
        args[2].escape_ascii(),
        series.worst,
        "-".repeat(GRAPH_COLUMNS)
    );
    for row in (0..GRAPH_ROWS).rev() {
        let bar = |millis| if millis * GRAPH_ROWS > row * high { '#' } else { ' ' };
        let _ = writeln!(text, "{}", millis.clone().map(bar).collect::<String>().trim_end());
    }
    let mut ages = shown.map(|(second, _)| exec.now() / 1000 - second);
    let oldest = ages.next().unwrap_or(0);
    let _ = writeln!(text, "from {oldest} s ago to {} s ago", ages.next_back().unwrap_or(oldest));
    client.reply.text(text);
    Ok(())
}

fn doctor(exec: &Executor, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    let records = exec.rules().env.records();
    let findings: Vec<_> = records.events.iter().map(|(event, it)| diagnose(event, it)).collect();
    client.reply.text(match exec.rules().settings().latency_monitor_threshold {
        _ if !findings.is_empty() => findings.join("\n"),
        0 => "Stalls are not being recorded. Start with CONFIG SET latency-monitor-threshold <milliseconds>.\n".into(),
        threshold => format!("Nothing has stalled for {threshold} ms or more.\n"),
    });
    Ok(())
}

fn diagnose(event: &str, series: &Series) -> String {
    let count = series.samples.len() as u64;
    let mean = series.samples.iter().map(|(_, millis)| millis).sum::<u64>() / count.max(1);
    let advice = match event {
        "command" => {
            "SLOWLOG GET names the commands. Prefer SCAN and its relatives to reading a large \
             keyspace or collection at once."
        }
        _ if event.starts_with("aof-") => {
            "The disk of the append-only log was slow. Check what else uses it, and whether \
             appendfsync asks for more than you need."
        }
        _ => {
            "This work is short by design, so its thread probably lost the CPU or waited for \
             memory. Give each shard a core of its own, and check for swapping."
        }
    };
    format!(
        "{event}: stalls in {count} recent second(s), mean {mean} ms, worst {} ms.\n{advice}\n",
        series.worst
    )
}

fn reset(exec: &Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    client.reply.count(exec.rules().env.records().events.reset(&args[2..]));
    Ok(())
}
