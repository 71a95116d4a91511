//! Which commands are compared. Any that is not needs a reason here, so a new one is by default.

use std::sync::LazyLock;

use headrace::command::{Command, Group, Table};
use headrace::server::command_table;

static TABLE: LazyLock<Table> = LazyLock::new(command_table);

/// A container stands for all its subcommands.
const LEFT_OUT: &[(&str, &[&str])] = &[
    (
        "it describes the server, not the data",
        &[
            "command", "info", "lastsave", "latency", "lolwut", "memory", "module", "role",
            "slowlog", "time",
        ],
    ),
    (
        "it changes the connection, whose replies then no longer line up",
        &[
            "auth",
            "client",
            "hello",
            "monitor",
            "psubscribe",
            "psync",
            "punsubscribe",
            "quit",
            "replconf",
            "reset",
            "ssubscribe",
            "subscribe",
            "sunsubscribe",
            "sync",
            "unsubscribe",
        ],
    ),
    (
        "it changes the server itself",
        &[
            "acl",
            "bgrewriteaof",
            "bgsave",
            "config",
            "debug",
            "failover",
            "replicaof",
            "save",
            "shutdown",
            "slaveof",
        ],
    ),
    ("it frames other commands, and is compared in that role", &["discard", "exec", "multi"]),
    ("it needs another server", &["migrate", "wait", "waitaof"]),
    ("no real server has it", &["minreplicas", "cluster|myshardid"]),
    ("it shows the inner form of a value", &["pfdebug", "pfselftest"]),
    (
        "its reply depends on the engine's own bookkeeping",
        &["function|dump", "function|restore", "function|stats", "script|debug"],
    ),
];

pub fn table() -> &'static Table {
    &TABLE
}

fn is_left_out(command: &Command) -> bool {
    let container = command.name.split('|').next();
    let mut names = LEFT_OUT.iter().flat_map(|(_, names)| names.iter());
    names.any(|&name| name == command.name || Some(name) == container)
}

pub fn compared() -> impl Iterator<Item = &'static Command> {
    let wanted = std::env::var("HEADRACE_COMMANDS").ok();
    table().commands().iter().filter(move |command| {
        let group = format!("{:?}", command.group).to_lowercase();
        let is_wanted = |list: &String| list.split(',').any(|it| it == command.name || it == group);
        command.subcommands.is_empty()
            && !is_left_out(command)
            && wanted.as_ref().is_none_or(is_wanted)
    })
}

/// Whether its errors are all that there is to compare.
pub fn always_fails(command: &Command) -> bool {
    command.group == Group::Cluster
        || matches!(command.name, "function|kill" | "script|kill" | "object|freq")
}

#[test]
fn all_that_is_left_out_exists() {
    for (reason, names) in LEFT_OUT {
        for name in *names {
            assert!(table().named(name.as_bytes()).is_some(), "{name} is left out as {reason}");
        }
    }
}
