//! `COMMAND`: what the command table says, for clients and tools.

mod docs;
mod info;

use super::{Run, ServerCommand};
use crate::command::observe::redact;
use crate::command::{Categories, Command, Error, Flags as F, Positions, Result, Spec, Table, arg};
use crate::config::glob;
use crate::resp::{Reply, parse_int};
use crate::server::conn::Client;
use crate::server::exec::Executor;

const ANY_TIME: &[F] = &[F::LOADING, F::STALE];

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::server(name, arity).flags(ANY_TIME).subject(Categories::CONNECTION)
}

pub(super) const COMMANDS: &[ServerCommand] = &[
    (
        spec("command", -1).doc("2.8.13", "", "Gives the arity, flags and keys of every command."),
        Run::Session(info),
    ),
    (
        spec("command|info", -2).doc(
            "2.8.13",
            "[command-name ...]",
            "Gives the arity, flags and keys of commands.",
        ),
        Run::Session(info),
    ),
    (
        spec("command|docs", -2).doc(
            "7.0.0",
            "[command-name ...]",
            "Gives the summaries and arguments of commands.",
        ),
        Run::Session(docs),
    ),
    (spec("command|count", 2).doc("2.8.13", "", "Counts the commands."), Run::Session(count)),
    (
        spec("command|list", -2).doc(
            "7.0.0",
            "[FILTERBY <MODULE module-name|ACLCAT category|PATTERN pattern>]",
            "Names the commands and subcommands.",
        ),
        Run::Session(list),
    ),
    (
        spec("command|getkeys", -3).secrets(redact::quoted_request::<2>).doc(
            "2.8.13",
            "command [arg ...]",
            "Picks out the keys of a request.",
        ),
        Run::Session(|exec, client, args| keys(exec, client, args, false)),
    ),
    (
        spec("command|getkeysandflags", -3).secrets(redact::quoted_request::<2>).doc(
            "7.0.0",
            "command [arg ...]",
            "Picks out the keys of a request, and says how each is used.",
        ),
        Run::Session(|exec, client, args| keys(exec, client, args, true)),
    ),
    (spec("command|help", 2).doc("5.0.0", "", "Describes the subcommands."), Run::Session(help)),
];

fn top_level(table: &Table) -> impl Iterator<Item = &Command> {
    table.commands().iter().filter(|command| command.parent.is_none())
}

/// The commands named after the subcommand, or all if none is.
fn asked_for<'a>(table: &'a Table, args: &[&[u8]]) -> Vec<Option<&'a Command>> {
    match args {
        [_, _, names @ ..] if !names.is_empty() => {
            names.iter().map(|name| table.named(name)).collect()
        }
        _ => top_level(table).map(Some).collect(),
    }
}

fn info(exec: &Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let table = exec.commands();
    let commands = asked_for(table, args);
    client.reply.array(commands.len());
    for command in commands {
        match command {
            Some(command) => info::write(table, command, &mut client.reply),
            None => client.reply.null(),
        }
    }
    Ok(())
}

fn docs(exec: &Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let table = exec.commands();
    let commands: Vec<_> = asked_for(table, args).into_iter().flatten().collect();
    docs::write_all(table, &commands, &mut client.reply);
    Ok(())
}

fn count(exec: &Executor, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    client.reply.count(top_level(exec.commands()).count());
    Ok(())
}

fn list(exec: &Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let mut commands: Vec<_> = exec.commands().commands().iter().collect();
    match args[2..] {
        [] => {}
        [word, filter, value] if arg::is(word, "FILTERBY") => match arg::keyword(filter).as_str() {
            "MODULE" => commands.clear(),
            "ACLCAT" => {
                let category = Categories::named(value).unwrap_or(Categories::empty());
                commands.retain(|it| it.categories().intersects(category));
            }
            "PATTERN" => commands.retain(|it| glob::matches(value, it.name.as_bytes(), true)),
            _ => return Err(Error::SYNTAX),
        },
        _ => return Err(Error::SYNTAX),
    }
    client.reply.bulks(commands.iter().map(|command| command.name));
    Ok(())
}

fn keys(exec: &Executor, client: &mut Client, args: &[&[u8]], with_flags: bool) -> Result<()> {
    let request = &args[2..];
    let reply = &mut client.reply;
    let command = exec.commands().find(request[0], request.get(1).copied());
    let command = command.ok_or(Error::new("ERR Invalid command specified"))?;
    if command.keys.is_empty() {
        return Err(Error::new("ERR The command has no key arguments"));
    }
    if !command.accepts_count(request.len()) {
        return Err(Error::new("ERR Invalid number of arguments specified for command"));
    }
    let mut keys: Vec<_> = command.keys_in(request).collect();
    if !counts_its_keys_rightly(command, request) {
        keys.clear();
    }
    if keys.is_empty() && !command.is(F::NO_MANDATORY_KEYS) {
        return Err(Error::new("ERR Invalid arguments specified for command"));
    }
    reply.array(keys.len());
    for (key, access) in keys {
        if with_flags {
            reply.array(2);
            reply.bulk(key);
            write_words(
                reply,
                info::key_flags(command, command.varying_access(request).unwrap_or(access)),
            );
        } else {
            reply.bulk(key);
        }
    }
    Ok(())
}

fn counts_its_keys_rightly(command: &Command, request: &[&[u8]]) -> bool {
    command.keys.iter().all(|keys| match keys.positions {
        Positions::Counted { at, .. } => {
            let declared = request.get(at).and_then(|count| parse_int(count));
            declared
                .is_some_and(|count| count > 0 && count as usize == keys.indexes(request).count())
        }
        _ => true,
    })
}

fn help(_: &Executor, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    crate::command::help::write(
        "command",
        COMMANDS.iter().map(|(spec, _)| spec),
        &mut client.reply,
    );
    Ok(())
}

fn write_words(reply: &mut Reply, words: &[impl AsRef<[u8]>]) {
    reply.set(words.len());
    for word in words {
        reply.simple(word);
    }
}
