//! `INFO`: the sections, and the format that they share.

use std::fmt::{Display, Write};

use super::{Run, ServerCommand};
use crate::command::{Flags as F, Result, Spec, arg};
use crate::config::REDIS_VERSION;
use crate::engine::Hold;
use crate::server::Core;
use crate::server::client::Client;
use crate::store::DbIndex;

pub const COMMANDS: &[ServerCommand] = &[(
    Spec::server("info", -1).flags(&[F::LOADING, F::STALE, F::DANGEROUS]).doc(
        "1.0.0",
        "[section ...]",
        "Describes the server's state.",
    ),
    Run::Full(info),
)];

type Writer = fn(&mut Core, &mut Hold, &mut Section);

/// Each section's title, whether a plain `INFO` has it, and what writes its fields.
const SECTIONS: &[(&str, bool, &[Writer])] = &[
    ("Server", true, &[server]),
    ("Clients", true, &[]),
    ("Memory", true, &[crate::server::scripting::info]),
    ("Persistence", true, &[crate::server::snapshot::info]),
    ("Stats", true, &[]),
    ("Replication", true, &[]),
    ("Keyspace", true, &[keyspace]),
];

#[derive(Default)]
pub struct Section(String);

impl Section {
    /// A value may hold a user's text, which must not be able to end the line.
    pub fn field(&mut self, name: impl Display, value: impl Display) {
        let line = format!("{name}:{value}").replace(char::is_control, " ");
        let _ = write!(self.0, "{line}\r\n");
    }
}

fn info(core: &mut Core, client: &mut Client, hold: &mut Hold, args: &[&[u8]]) -> Result<()> {
    let asked = |name: &str| args[1..].iter().any(|arg| arg::is(arg, name));
    let (all, default) = (asked("all") || asked("everything"), args.len() == 1 || asked("default"));
    let mut sections = Vec::new();
    for &(title, is_default, writers) in SECTIONS {
        if all || default && is_default || asked(title) {
            let mut section = Section(format!("# {title}\r\n"));
            writers.iter().for_each(|write| write(core, hold, &mut section));
            sections.push(section.0);
        }
    }
    client.reply.text(sections.join("\r\n"));
    Ok(())
}

fn server(core: &mut Core, _: &mut Hold, section: &mut Section) {
    section.field("redis_version", REDIS_VERSION);
    section.field("headrace_version", env!("CARGO_PKG_VERSION"));
    section.field("redis_mode", "standalone");
    section.field("shards", core.shared.core_count());
    section.field("process_id", std::process::id());
    section.field("tcp_port", core.rules.settings().port);
    section.field("uptime_in_seconds", core.shared.started.elapsed().as_secs());
}

fn keyspace(core: &mut Core, hold: &mut Hold, section: &mut Section) {
    for db in DbIndex::all(core.rules.settings().databases) {
        let (mut keys, mut expiring, mut time_left) = (0, 0, 0);
        for table in hold.shards.iter().map(|shard| shard.keyspace.table(db)) {
            let mean = table.mean_expiry().map_or(0, |mean| mean.saturating_sub(hold.now).max(0));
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
