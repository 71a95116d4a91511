//! `FCALL` and `FUNCTION`. Libraries are part of the rules, so they change at one place in the order.

use std::sync::Arc;
use std::time::Duration;

use super::busy::{Kind, write_stats};
use super::eval::{kill, running};
use super::host::{self, Request};
use crate::command::script::{Libraries, Library};
use crate::command::{
    CompatFlags, Error, Flags as F, Result, ScriptBy, Spec, WhileBusy, arg, help,
};
use crate::config::glob;
use crate::engine::Barrier;
use crate::rdb::payload::{self, Payload};
use crate::resp::Reply;
use crate::server::conn::Client;
use crate::server::exec::Executor;
use crate::server::exec::registry::{Call, OwnCommand, Run};

/// How long a library's source may run in order to register its functions.
const LOAD_TIMEOUT: Duration = Duration::from_millis(500);

const CALL: &str = "function numkeys [key [key ...]] [arg [arg ...]]";

const fn subcommand(
    name: &'static str,
    arity: i32,
    syntax: &'static str,
    summary: &'static str,
) -> Spec {
    Spec::server(name, arity).flags(&[F::NOSCRIPT]).doc("7.0.0", syntax, summary)
}

pub(in crate::server::exec) const COMMANDS: &[OwnCommand] = &[
    (
        running("fcall", ScriptBy::FunctionName, true).doc(
            "7.0.0",
            CALL,
            "Runs a library's function atomically.",
        ),
        Run::Leased(Request::reach, fcall),
    ),
    (
        running("fcall_ro", ScriptBy::FunctionName, false).doc(
            "7.0.0",
            CALL,
            "Runs a function that has the flag no-writes.",
        ),
        Run::Leased(Request::reach, fcall),
    ),
    (
        subcommand("function|load", -3, "[REPLACE] function-code", "Adds a library.")
            .flags(&[F::WRITE, F::DENYOOM]),
        Run::Barrier(load),
    ),
    (
        subcommand("function|delete", 3, "library-name", "Removes a library.").flags(&[F::WRITE]),
        Run::Barrier(delete),
    ),
    (
        subcommand("function|flush", -2, "[ASYNC|SYNC]", "Removes all libraries.")
            .flags(&[F::WRITE]),
        Run::Barrier(flush),
    ),
    (
        subcommand(
            "function|restore",
            -3,
            "serialized-value [FLUSH|APPEND|REPLACE]",
            "Adds the libraries of a dump.",
        )
        .flags(&[F::WRITE, F::DENYOOM])
        .compat(|args| CompatFlags::of_payload(args[2])),
        Run::Barrier(restore),
    ),
    (subcommand("function|dump", 2, "", "Serializes all libraries."), Run::Barrier(dump)),
    (
        subcommand(
            "function|list",
            -2,
            "[LIBRARYNAME library-name-pattern] [WITHCODE]",
            "Describes the libraries.",
        ),
        Run::Barrier(list),
    ),
    (
        subcommand("function|stats", 2, "", "Shows the busy function, and counts the libraries.")
            .flags(&[F::ALLOW_BUSY])
            .while_busy(WhileBusy::ShowFunction),
        Run::Barrier(|exec, client, _, _| {
            write_stats(&exec.rules.libraries, None, &mut client.reply);
            Ok(())
        }),
    ),
    (
        subcommand("function|kill", 2, "", "Ends a busy function that has not written.")
            .flags(&[F::ALLOW_BUSY])
            .while_busy(WhileBusy::KillFunction),
        Run::Barrier(kill),
    ),
    (
        Spec::server("function|help", 2).flags(&[F::LOADING, F::STALE]).doc(
            "7.0.0",
            "",
            "Lists the subcommands.",
        ),
        Run::Local(|_, client, _| {
            help::write("function", COMMANDS.iter().map(|(spec, _)| spec), &mut client.reply);
            Ok(())
        }),
    ),
];

fn fcall(call: &mut Call, args: &[&[u8]]) -> Result<()> {
    let mut vm = call.exec.interpreters.functions.take().unwrap_or_default();
    let result = vm.find(&call.exec.rules.libraries, args[1]).and_then(|entry| {
        let request = Request::parse(Kind::Function, call, args)?;
        host::run(call, request, args[1], entry, |it, host| vm.run(it, host))
    });
    call.exec.interpreters.functions = Some(vm);
    result
}

fn compile(exec: &Executor, client: &Client, source: &[u8]) -> Result<Library> {
    // A replica must accept what its primary has accepted.
    if client.session.caller.replays {
        return Library::load(source, 0, None);
    }
    Library::load(source, exec.rules.settings().script_max_memory, Some(LOAD_TIMEOUT))
}

/// Makes these the libraries, and logs the request that led to them.
fn publish(
    exec: &mut Executor,
    client: &Client,
    barrier: &mut Barrier,
    args: &[&[u8]],
    libraries: Libraries,
) {
    exec.change_rules(barrier, |rules| rules.libraries = Arc::new(libraries));
    barrier.shards.stats().changes += 1;
    let mut cx = barrier.context(&exec.rules.env);
    cx.caller = client.session.caller;
    cx.db = client.session.db;
    cx.log_aside(args);
}

fn load(
    exec: &mut Executor,
    client: &mut Client,
    barrier: &mut Barrier,
    args: &[&[u8]],
) -> Result<()> {
    let options = &args[2..args.len() - 1];
    let source = args[args.len() - 1];
    if let Some(unknown) = options.iter().find(|option| !arg::is(option, "replace")) {
        return Err(Error::quoting("ERR Unknown option given: ", unknown, ""));
    }
    let name = Library::name_in(source)?;
    let replace = !options.is_empty();
    if !replace && exec.rules.libraries.get(&name).is_some() {
        return Err(Error::quoting("ERR Library '", &name, "' already exists"));
    }
    let library = compile(exec, client, source)?;
    let libraries = Libraries::clone(&exec.rules.libraries).with(vec![library], replace)?;
    publish(exec, client, barrier, args, libraries);
    client.reply.bulk(name);
    Ok(())
}

fn delete(
    exec: &mut Executor,
    client: &mut Client,
    barrier: &mut Barrier,
    args: &[&[u8]],
) -> Result<()> {
    let mut libraries = Libraries::clone(&exec.rules.libraries);
    if !libraries.remove(args[2]) {
        return Err(Error::new("ERR Library not found"));
    }
    publish(exec, client, barrier, args, libraries);
    client.reply.ok();
    Ok(())
}

fn flush(
    exec: &mut Executor,
    client: &mut Client,
    barrier: &mut Barrier,
    args: &[&[u8]],
) -> Result<()> {
    match args[2..] {
        [] => {}
        [mode] if arg::is(mode, "sync") || arg::is(mode, "async") => {}
        [_] => return Err(Error::new("ERR FUNCTION FLUSH only supports SYNC|ASYNC option")),
        _ => return Err(Error::misuse("FUNCTION", args[1])),
    }
    publish(exec, client, barrier, args, Libraries::default());
    client.reply.ok();
    Ok(())
}

fn restore(
    exec: &mut Executor,
    client: &mut Client,
    barrier: &mut Barrier,
    args: &[&[u8]],
) -> Result<()> {
    if args.len() > 4 {
        return Err(Error::misuse("FUNCTION", args[1]));
    }
    let current = || Libraries::clone(&exec.rules.libraries);
    let (base, replace) = match arg::keyword(args.get(3).copied().unwrap_or(b"append")).as_str() {
        "APPEND" => (current(), false),
        "REPLACE" => (current(), true),
        "FLUSH" => (Libraries::default(), false),
        _ => {
            return Err(Error::new(
                "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
            ));
        }
    };
    let sources = Payload::open(args[2])
        .map_err(|_| Error::new("ERR DUMP payload version or checksum are wrong"))?
        .functions()
        .map_err(|_| Error::new("ERR given type is not a function"))?;
    let loaded = sources.iter().map(|source| compile(exec, client, source));
    let libraries = base.with(loaded.collect::<Result<_>>()?, replace)?;
    // A replica may be older than the payload's maker, or of the other make.
    let portable = payload::of_functions(sources.iter().map(Vec::as_slice));
    publish(exec, client, barrier, &[&args[..2], &[&portable], &args[3..]].concat(), libraries);
    client.reply.ok();
    Ok(())
}

fn dump(exec: &mut Executor, client: &mut Client, _: &mut Barrier, _: &[&[u8]]) -> Result<()> {
    client.unsettled.saw_data = true;
    client.reply.bulk(payload::of_functions(exec.library_sources()));
    Ok(())
}

fn list(exec: &mut Executor, client: &mut Client, _: &mut Barrier, args: &[&[u8]]) -> Result<()> {
    client.unsettled.saw_data = true;
    let mut with_code = false;
    let mut pattern = None;
    let mut options = args[2..].iter();
    while let Some(option) = options.next() {
        match arg::keyword(option).as_str() {
            "WITHCODE" if !with_code => with_code = true,
            "LIBRARYNAME" if pattern.is_none() => {
                pattern = Some(
                    options.next().ok_or(Error::new("ERR library name argument was not given"))?,
                );
            }
            _ => return Err(Error::quoting("ERR Unknown argument ", option, "")),
        }
    }
    let matches =
        |library: &&Arc<Library>| pattern.is_none_or(|it| glob::matches(it, &library.name, true));
    let listed: Vec<_> = exec.rules.libraries.iter().filter(matches).collect();
    client.reply.array(listed.len());
    for library in listed.iter() {
        describe(library, with_code, &mut client.reply);
    }
    Ok(())
}

fn describe(library: &Library, with_code: bool, reply: &mut Reply) {
    reply.map(3 + usize::from(with_code));
    for text in [b"library_name", &library.name[..], b"engine", b"LUA", b"functions"] {
        reply.bulk(text);
    }
    reply.array(library.functions.len());
    for function in &library.functions {
        reply.map(3);
        reply.bulk("name");
        reply.bulk(&function.name);
        reply.bulk("description");
        reply.bulk_or_null(function.description.as_ref());
        reply.bulk("flags");
        reply.set(function.flags.names().count());
        for name in function.flags.names() {
            reply.simple(name);
        }
    }
    if with_code {
        reply.bulk("library_code");
        reply.bulk(&library.source);
    }
}
