//! `DEBUG`: tools for tests and experiments.

use std::time::Duration;

use super::{Run, ServerCommand};
use crate::command::digest::Digest;
use crate::command::{Error, Expiry, Flags as F, Result, Spec, arg};
use crate::engine::Hold;
use crate::server::client::Client;
use crate::server::{Core, snapshot};
use crate::store::Key;

pub const COMMANDS: &[ServerCommand] = &[(
    Spec::server("debug", -2).flags(&[F::ADMIN, F::NOSCRIPT, F::LOADING, F::STALE]).doc(
        "1.0.0",
        "subcommand [arg ...]",
        "Tools for tests and experiments.",
    ),
    Run::Full(debug),
)];

const HELP: &[&str] = &[
    "DEBUG <subcommand> [<arg> ...]. Subcommands are:",
    "CHANGE-REPL-ID: forgets the replication history, so that the next sync is a full one.",
    "DIGEST: a hash of all the data, equal to Redis's.",
    "DIGEST-VALUE [key ...]: a hash of each value.",
    "PANIC: crashes the server.",
    "POPULATE count [prefix] [size]: makes string keys, which are not replicated.",
    "RELOAD [NOSAVE]: saves the dump file, and loads it again.",
    "SET-ACTIVE-EXPIRE 0|1: whether expired keys are looked for in the background.",
    "SLEEP seconds: stops all shards.",
];

fn debug(core: &mut Core, client: &mut Client, hold: &mut Hold, args: &[&[u8]]) -> Result<()> {
    if !client.has(core.rules.settings().enable_debug_command) {
        return Err(Error::new(
            "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", \
             you can run it from a local connection, otherwise you need to set this option in the \
             configuration file, and then restart the server.",
        ));
    }
    match (arg::keyword(args[1]).as_str(), &args[2..]) {
        ("DIGEST", []) => {
            let digest = Digest::of_dataset(&hold.shards, core.rules.settings().databases);
            client.reply.simple(digest.to_string());
            return Ok(());
        }
        ("DIGEST-VALUE", keys) => {
            client.reply.array(keys.len());
            for key in keys.iter().map(|key| Key::new(key)) {
                let entry = hold.shards.of(key).keyspace.table(client.db).get(key);
                client.reply.simple(entry.map(Digest::of_value).unwrap_or_default().to_string());
            }
            return Ok(());
        }
        ("HELP", []) => {
            client.reply.array(HELP.len());
            HELP.iter().for_each(|line| client.reply.simple(line));
            return Ok(());
        }
        ("CHANGE-REPL-ID", []) => crate::server::replication::change_id(core),
        ("PANIC", []) => panic!("DEBUG PANIC was called"),
        ("RELOAD", options) => snapshot::debug_reload(core, hold, options)?,
        ("POPULATE", [count, options @ ..]) if options.len() <= 2 => {
            populate(core, client, hold, count, options)?
        }
        ("SLEEP", [seconds]) => {
            std::thread::sleep(
                Duration::try_from_secs_f64(arg::float(seconds)?).unwrap_or_default(),
            );
        }
        ("SET-ACTIVE-EXPIRE", [enabled]) => {
            let enabled = arg::int(enabled)? != 0;
            core.change_rules(hold, |rules| rules.sweeps_expired = enabled);
        }
        _ => {
            let before = "ERR unknown subcommand or wrong number of arguments for '";
            return Err(Error::quoting(before, args[1], "'. Try DEBUG HELP."));
        }
    }
    client.reply.ok();
    Ok(())
}

/// As in Redis, these keys are not replicated.
fn populate(
    core: &Core,
    client: &Client,
    hold: &mut Hold,
    count: &[u8],
    options: &[&[u8]],
) -> Result<()> {
    let (count, prefix) = (arg::count(count)?, options.first().copied().unwrap_or(b"key"));
    let size = options.get(1).map(|size| arg::count(size)).transpose()?.filter(|size| *size > 0);
    if size.is_some_and(|size| size > core.rules.settings().proto_max_bulk_len) {
        return Err(Error::new("ERR string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    let mut cx = hold.context(&core.rules.env);
    cx.db = client.db;
    let (mut key, mut value, mut digits) =
        ([prefix, b":"].concat(), Vec::new(), itoa::Buffer::new());
    for number in 0..count {
        let number = digits.format(number).as_bytes();
        key.splice(prefix.len() + 1.., number.iter().copied());
        value.clear();
        value.extend(b"value:".iter().chain(number));
        value.resize(size.unwrap_or(value.len()), 0);
        if cx.find(&key).is_none() {
            cx.set_string(&key, &value, Expiry::Never);
            cx.signal(&key);
        }
    }
    Ok(())
}
