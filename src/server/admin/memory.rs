//! `MEMORY`, as far as it concerns the whole server.

use std::fmt::Write;

use super::{Run, Server, ServerCommand, client};
use crate::command::{Flags as F, Result, Spec};
use crate::engine::Barrier;
use crate::server::conn::Client;
use crate::server::exec::Executor;
use crate::store::{DbIndex, memory, reclaim};

pub(super) const COMMANDS: &[ServerCommand] = &[
    (
        Spec::server("memory|stats", 2).doc("4.0.0", "", "Says what the memory is used for."),
        Run::Barrier(stats),
    ),
    (
        Spec::server("memory|doctor", 2).doc(
            "4.0.0",
            "",
            "Points out what is unusual in the use of memory.",
        ),
        Run::Session(doctor),
    ),
    (
        Spec::server("memory|malloc-stats", 2).doc(
            "4.0.0",
            "",
            "Gives the allocator's statistics.",
        ),
        Run::Session(malloc_stats),
    ),
    (
        Spec::server("memory|purge", 2).doc(
            "4.0.0",
            "",
            "Has the allocator give unused pages back to the system.",
        ),
        Run::Session(purge),
    ),
    (
        Spec::server("memory|help", 2).flags(&[F::LOADING, F::STALE]).doc(
            "4.0.0",
            "",
            "Lists the subcommands.",
        ),
        Run::Session(client::help),
    ),
];

/// A difference smaller than this is not worth a remark.
const NOTABLE_BYTES: u64 = 32 << 20;

fn stats(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    _: &[&[u8]],
) -> Result<()> {
    let used = memory::used();
    let peak = memory::peak();
    let startup = memory::at_startup();
    let resident = memory::resident();
    let mut keys = 0;
    let mut overheads = Vec::new();
    for db in DbIndex::all(server.exec.rules().settings().databases) {
        let tables = || barrier.shards.iter().map(|shard| shard.keyspace.table(db));
        if tables().any(|table| !table.is_empty()) {
            keys += tables().map(|table| table.len() as u64).sum::<u64>();
            overheads.push((db, tables().map(|table| table.overhead() as u64).sum::<u64>()));
        }
    }
    let overhead = startup + overheads.iter().map(|(_, bytes)| bytes).sum::<u64>();
    let dataset = used.saturating_sub(overhead);
    let grown = used.saturating_sub(startup);
    let ratio = |part: u64, whole: u64| part as f64 / whole.max(1) as f64;
    let counts = [
        ("peak.allocated", peak),
        ("total.allocated", used),
        ("startup.allocated", startup),
        ("overhead.total", overhead),
        ("keys.count", keys),
        ("keys.bytes-per-key", grown.checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", dataset),
        ("fragmentation.bytes", resident.saturating_sub(used)),
    ];
    let ratios = [
        ("dataset.percentage", 100.0 * ratio(dataset, grown)),
        ("peak.percentage", 100.0 * ratio(used, peak)),
        ("fragmentation", ratio(resident, used)),
    ];
    let reply = &mut client.reply;
    reply.map(counts.len() + ratios.len() + overheads.len());
    for (name, count) in counts {
        reply.bulk(name);
        reply.int(count as i64);
    }
    for (name, ratio) in ratios {
        reply.bulk(name);
        reply.double(ratio);
    }
    for (db, bytes) in overheads {
        reply.bulk(format!("db.{db}"));
        reply.map(2);
        reply.bulk("overhead.hashtable.main");
        reply.int(bytes as i64);
        // An expiry lies in its key's entry.
        reply.bulk("overhead.hashtable.expires");
        reply.int(0);
    }
    Ok(())
}

fn doctor(exec: &Executor, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    let used = memory::used();
    let peak = memory::peak();
    let resident = memory::resident();
    let far_above_use = |bytes| bytes > used + NOTABLE_BYTES.max(used / 2);
    let mut report = format!("{used} bytes are in use, and {resident} are resident.\n");
    let findings = [
        (
            exec.is_out_of_memory(),
            "maxmemory is reached and nothing can be evicted, so writes are refused.",
        ),
        (
            far_above_use(peak),
            "Much more was in use earlier. The allocator may keep some of it for reuse.",
        ),
        (
            far_above_use(resident),
            "Much more is resident than in use. The replication log is part of that; MEMORY PURGE releases free pages.",
        ),
        (reclaim::pending() > 0, "Deleted values are still being freed."),
    ];
    for (_, finding) in findings.iter().filter(|(found, _)| *found) {
        let _ = writeln!(report, " * {finding}");
    }
    if findings.iter().all(|(found, _)| !found) {
        report += "Nothing is unusual.\n";
    }
    client.reply.text(report);
    Ok(())
}

fn malloc_stats(_: &Executor, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    client.reply.text(memory::allocator_report());
    Ok(())
}

fn purge(exec: &Executor, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    exec.shared().purge_heaps();
    client.reply.ok();
    Ok(())
}
