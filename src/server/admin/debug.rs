//! `DEBUG`: tools for tests and experiments.

use std::time::Duration;

use super::{Run, Server, ServerCommand, persistence};
use crate::command::digest::Digest;
use crate::command::{Error, Expiry, Flags as F, Result, Spec, arg, eviction, object};
use crate::disk::{self, Stall};
use crate::engine::Barrier;
use crate::rdb::payload;
use crate::resp::Reply;
use crate::server::conn::Client;
use crate::server::exec::Executor;
use crate::store::Key;

pub(super) const COMMANDS: &[ServerCommand] = &[(
    Spec::server("debug", -2).flags(&[F::ADMIN, F::NOSCRIPT, F::LOADING, F::STALE]).doc(
        "1.0.0",
        "subcommand [arg ...]",
        "Tools for tests and experiments.",
    ),
    Run::Barrier(debug),
)];

const HELP: &[&str] = &[
    "DEBUG <subcommand> [<arg> ...]. Subcommands are:",
    "CHANGE-REPL-ID: forgets the replication history, so that the next sync is a full one.",
    "DIGEST: a hash of all the data, equal to Redis's.",
    "DIGEST-VALUE [key ...]: a hash of each value.",
    "ERROR text: answers with this error.",
    "LOG text: writes a warning in the log.",
    "OBJECT key: a value's encoding, serialized length and idle time.",
    "PANIC: crashes the server.",
    "POPULATE count [prefix] [size]: makes string keys, which are not replicated.",
    "PROTOCOL type: answers with a sample of this type of reply.",
    "RELOAD [NOSAVE]: saves the dump file, and loads it again.",
    "SET-ACTIVE-EXPIRE 0|1: whether expired keys are looked for in the background.",
    "SLEEP seconds: stops all shards.",
    "STALL-DISK SYNCS|EVERYTHING|NOTHING: which calls on the log, spools and spills do not return.",
];

fn debug(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    args: &[&[u8]],
) -> Result<()> {
    if !client.session.has(server.exec.rules().settings().enable_debug_command) {
        return Err(Error::new(
            "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", \
             you can run it from a local connection, otherwise you need to set this option in the \
             configuration file, and then restart the server.",
        ));
    }
    match (arg::keyword(args[1]).as_str(), &args[2..]) {
        ("DIGEST", []) => {
            let digest =
                Digest::of_dataset(&barrier.shards, server.exec.rules().settings().databases);
            client.reply.simple(digest.to_string());
            return Ok(());
        }
        ("DIGEST-VALUE", keys) => {
            client.reply.array(keys.len());
            for key in keys.iter().map(|key| Key::new(key)) {
                let entry = barrier.shards.of(key).keyspace.table(client.session.db).get(key);
                client.reply.simple(entry.map(Digest::of_value).unwrap_or_default().to_string());
            }
            return Ok(());
        }
        ("HELP", []) => {
            client.reply.array(HELP.len());
            for line in HELP {
                client.reply.simple(line);
            }
            return Ok(());
        }
        ("ERROR", [text]) => return Err(Error::owned(*text)),
        ("OBJECT", [key]) => return describe(server.exec, client, barrier, key),
        ("PROTOCOL", [kind]) => return sample_reply(kind, &mut client.reply),
        ("LOG", [text]) => tracing::warn!("DEBUG LOG: {}", text.escape_ascii()),
        ("CHANGE-REPL-ID", []) => server.repl.disown_history_after_commit(barrier),
        ("PANIC", []) => panic!("DEBUG PANIC was called"),
        ("RELOAD", options) => persistence::reload(server, barrier, options)?,
        ("POPULATE", [count, options @ ..]) if options.len() <= 2 => {
            populate(server.exec, client, barrier, count, options)?
        }
        ("SLEEP", [seconds]) => {
            std::thread::sleep(
                Duration::try_from_secs_f64(arg::float(seconds)?).unwrap_or_default(),
            );
        }
        ("STALL-DISK", [calls]) => disk::set_stall(match arg::keyword(calls).as_str() {
            "SYNCS" => Stall::Syncs,
            "EVERYTHING" => Stall::Everything,
            "NOTHING" => Stall::Nothing,
            _ => return Err(Error::SYNTAX),
        }),
        ("SET-ACTIVE-EXPIRE", [enabled]) => {
            let enabled = arg::int(enabled)? != 0;
            server.exec.change_rules(barrier, |rules| rules.sweeps_expired = enabled);
        }
        _ => {
            return Err(Error::misuse("DEBUG", args[1]));
        }
    }
    client.reply.ok();
    Ok(())
}

fn describe(exec: &Executor, client: &mut Client, barrier: &mut Barrier, key: &[u8]) -> Result<()> {
    let mut cx = barrier.context(&exec.rules().env);
    cx.db = client.session.db;
    let entry = cx.peek(key).ok_or(Error::NO_SUCH_KEY)?;
    // Clients take the fields by position. The address is nobody's business.
    client.reply.simple(format!(
        "Value at:0x0 refcount:1 encoding:{} serializedlength:{} lru:{} lru_seconds_idle:{}",
        object::encoding_of(entry),
        payload::serialized_len(entry.value(), cx.settings),
        entry.access(),
        eviction::idle_seconds(entry.access(), cx.now)
    ));
    Ok(())
}

/// The replies that client libraries test their parsers with.
fn sample_reply(kind: &[u8], reply: &mut Reply) -> Result<()> {
    match arg::keyword(kind).as_str() {
        "STRING" => reply.bulk("Hello World"),
        "INTEGER" => reply.int(12345),
        "DOUBLE" => reply.double_text("3.141"),
        "BIGNUM" => reply.big_number(b"1234567999999999999999999999999999999"),
        "NULL" => reply.null(),
        "VERBATIM" => reply.text("This is a verbatim\nstring"),
        truth @ ("TRUE" | "FALSE") => reply.boolean(truth == "TRUE"),
        kind @ ("ARRAY" | "SET") => {
            if kind == "SET" {
                reply.set(3)
            } else {
                reply.array(3)
            }
            for number in 0..3 {
                reply.int(number);
            }
        }
        "MAP" => {
            reply.map(3);
            for number in 0..3 {
                reply.int(number);
                reply.boolean(number == 1);
            }
        }
        "ATTRIB" => {
            if reply.is_resp3() {
                reply.raw(b"|1\r\n");
                reply.bulk("key-popularity");
                reply.array(2);
                reply.bulk("key:123");
                reply.int(90);
            }
            reply.bulk("Some real reply following the attribute");
        }
        "PUSH" if !reply.is_resp3() => {
            return Err(Error::new("ERR RESP2 is not supported by this command"));
        }
        "PUSH" => {
            reply.push(2);
            reply.bulk("server-cpu-usage");
            reply.int(42);
            reply.bulk("Some real reply following the push reply");
        }
        _ => {
            return Err(Error::new(
                "ERR Wrong protocol type name. Please use one of the following: \
                 string|integer|double|bignum|null|array|set|map|attrib|push|verbatim|true|false",
            ));
        }
    }
    Ok(())
}

/// As in Redis, these keys are not replicated.
fn populate(
    exec: &Executor,
    client: &Client,
    barrier: &mut Barrier,
    count: &[u8],
    options: &[&[u8]],
) -> Result<()> {
    let count = arg::count(count)?;
    let prefix = options.first().copied().unwrap_or(b"key");
    let size = options.get(1).map(|size| arg::count(size)).transpose()?.filter(|size| *size > 0);
    if size.is_some_and(|size| size > exec.rules().settings().longest_string()) {
        return Err(Error::TOO_LONG);
    }
    let mut cx = barrier.context(&exec.rules().env);
    cx.db = client.session.db;
    let mut key = [prefix, b":"].concat();
    let mut value = Vec::new();
    let mut digits = itoa::Buffer::new();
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
