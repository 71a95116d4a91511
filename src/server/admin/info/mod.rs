//! `INFO`: its sections, and who writes each.

mod counters;
mod process;
mod system;

use super::{Run, Server, ServerCommand};
use crate::command::{Flags as F, Result, Spec, arg};
use crate::engine::Barrier;
use crate::server::conn::{Census, Client};
use crate::server::exec::{Executor, script};
use crate::server::process::Section;
use crate::store::DbIndex;

pub(super) const COMMANDS: &[ServerCommand] = &[(
    Spec::server("info", -1).flags(&[F::LOADING, F::STALE, F::DANGEROUS]).doc(
        "1.0.0",
        "[section ...]",
        "Describes the server's state.",
    ),
    Run::Barrier(info),
)];

#[derive(Clone, Copy, Debug)]
enum Topic {
    Server,
    Clients,
    Memory,
    Persistence,
    Stats,
    Replication,
    Cpu,
    Modules,
    Commandstats,
    Errorstats,
    Latencystats,
    Cluster,
    Keyspace,
}

/// Each section's topic and title, and whether a plain `INFO` has it.
const SECTIONS: &[(Topic, &str, bool)] = &[
    (Topic::Server, "Server", true),
    (Topic::Clients, "Clients", true),
    (Topic::Memory, "Memory", true),
    (Topic::Persistence, "Persistence", true),
    (Topic::Stats, "Stats", true),
    (Topic::Replication, "Replication", true),
    (Topic::Cpu, "CPU", true),
    (Topic::Modules, "Modules", true),
    (Topic::Commandstats, "Commandstats", false),
    (Topic::Errorstats, "Errorstats", true),
    (Topic::Latencystats, "Latencystats", false),
    (Topic::Cluster, "Cluster", true),
    (Topic::Keyspace, "Keyspace", true),
];

fn info(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    args: &[&[u8]],
) -> Result<()> {
    let asked = |name: &str| args[1..].iter().any(|arg| arg::is(arg, name));
    let all = asked("all") || asked("everything");
    let default = args.len() == 1 || asked("default");
    let mut section = Section::default();
    let mut census = None;
    for &(topic, title, is_default) in SECTIONS {
        if all || default && is_default || asked(title) {
            section.title(title);
            write(server, client, barrier, topic, &mut census, &mut section);
        }
    }
    client.reply.text(section.into_text());
    Ok(())
}

/// `census` is taken by the first section that needs it, since that asks every core.
fn write(
    server: &mut Server,
    client: &Client,
    barrier: &Barrier,
    topic: Topic,
    census: &mut Option<Census>,
    section: &mut Section,
) {
    let Server { exec, persist, repl, admin } = server;
    let mut census = |exec: &mut Executor| {
        *census.get_or_insert_with(|| {
            let own = exec.conns.census_of(client);
            exec.ask_all(barrier, |conns| conns.census()).into_iter().fold(own, Census::and)
        })
    };
    match topic {
        Topic::Server => process::server(exec, admin.config_file.as_deref(), section),
        Topic::Clients => process::clients(census(exec), exec, barrier, section),
        Topic::Memory => {
            process::memory(census(exec), exec, barrier, section);
            script::info(exec, section);
            repl.describe_memory(exec, section);
        }
        Topic::Persistence => {
            persist.describe_snapshots(exec, barrier, section);
            persist.describe_log(exec, section);
        }
        Topic::Stats => {
            counters::stats(census(exec), exec, barrier, section);
            script::stats(exec, section);
            repl.describe_stats(section);
        }
        Topic::Replication => repl.describe(exec, barrier, section),
        Topic::Cpu => process::cpu(section),
        Topic::Modules => {}
        Topic::Commandstats => counters::commands(exec, barrier, section),
        Topic::Errorstats => counters::errors(exec, barrier, section),
        Topic::Latencystats => counters::latencies(exec, barrier, section),
        Topic::Cluster => section.field("cluster_enabled", 0),
        Topic::Keyspace => keyspace(exec, barrier, section),
    }
}

fn keyspace(exec: &Executor, barrier: &Barrier, section: &mut Section) {
    for db in DbIndex::all(exec.rules().settings().databases) {
        let mut keys = 0;
        let mut expiring = 0;
        let mut time_left = 0;
        for table in barrier.shards.iter().map(|shard| shard.keyspace.table(db)) {
            let mean =
                table.mean_expiry().map_or(0, |mean| mean.saturating_sub(barrier.now).max(0));
            keys += table.len();
            expiring += table.expiring();
            time_left += mean as u128 * table.expiring() as u128;
        }
        if keys > 0 {
            let mean = time_left.checked_div(expiring as u128).unwrap_or(0);
            section.field(
                format_args!("db{db}"),
                format_args!("keys={keys},expires={expiring},avg_ttl={mean}"),
            );
        }
    }
}
