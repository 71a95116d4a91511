//! `INFO`: the sections, and the format that they share.

mod census;
mod counters;
mod process;
mod system;

use std::fmt::{Display, Write};

use census::Census;

use super::{Run, ServerCommand};
use crate::command::{Flags as F, Result, Spec, arg};
use crate::engine::Hold;
use crate::server::client::Client;
use crate::server::{Core, journal, replication, scripting, snapshot};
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
    ("Server", true, &[process::server]),
    ("Clients", true, &[process::clients]),
    ("Memory", true, &[process::memory, scripting::info, replication::memory]),
    ("Persistence", true, &[snapshot::info, journal::info]),
    ("Stats", true, &[counters::stats, scripting::stats, replication::stats]),
    ("Replication", true, &[replication::info]),
    ("CPU", true, &[process::cpu]),
    ("Modules", true, &[]),
    ("Commandstats", false, &[counters::commands]),
    ("Errorstats", true, &[counters::errors]),
    ("Latencystats", false, &[counters::latencies]),
    ("Cluster", true, &[process::cluster]),
    ("Keyspace", true, &[keyspace]),
];

/// The reply, as far as it is written.
#[derive(Default)]
pub struct Section {
    text: String,
    /// The asking client's share of the census, until a section needs the whole.
    census: Census,
    census_is_whole: bool,
}

impl Section {
    /// A value may hold a user's text, which must not be able to end the line.
    pub fn field(&mut self, name: impl Display, value: impl Display) {
        let start = self.text.len();
        let _ = write!(self.text, "{name}:{value}");
        if self.text[start..].contains(char::is_control) {
            let line = self.text.split_off(start);
            self.text += &line.replace(char::is_control, " ");
        }
        self.text += "\r\n";
    }

    /// A number of bytes, and the same for people.
    pub fn size(&mut self, name: &str, bytes: u64) {
        self.field(name, bytes);
        let human = match (bytes.max(1).ilog2() / 10) as usize {
            0 => format!("{bytes}B"),
            power => format!(
                "{:.2}{}",
                bytes as f64 / (1u64 << (10 * power)) as f64,
                &" KMGTPE"[power..=power]
            ),
        };
        self.field(format_args!("{name}_human"), human);
    }

    fn census(&mut self, core: &mut Core, hold: &Hold) -> Census {
        if !std::mem::replace(&mut self.census_is_whole, true) {
            self.census =
                core.ask_all(hold, Census::of_core).into_iter().fold(self.census, Census::and);
        }
        self.census
    }
}

fn info(core: &mut Core, client: &mut Client, hold: &mut Hold, args: &[&[u8]]) -> Result<()> {
    let asked = |name: &str| args[1..].iter().any(|arg| arg::is(arg, name));
    let (all, default) = (asked("all") || asked("everything"), args.len() == 1 || asked("default"));
    let mut section = Section::default();
    section.census.count(core, client);
    for &(title, is_default, writers) in SECTIONS {
        if all || default && is_default || asked(title) {
            let gap = if section.text.is_empty() { "" } else { "\r\n" };
            let _ = write!(section.text, "{gap}# {title}\r\n");
            writers.iter().for_each(|write| write(core, hold, &mut section));
        }
    }
    client.reply.text(section.text);
    Ok(())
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
