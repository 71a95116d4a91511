//! `CLIENT`: what a connection says about itself, and pausing all of them.

use super::{Run, Server, ServerCommand};
use crate::command::{Error, Flags as F, Result, Spec, arg};
use crate::engine::Barrier;
use crate::server::conn::{Client, Replies};
use crate::server::exec::Executor;
use crate::server::policy::{Pause, PauseCause};

pub(super) const OWN: &[F] = &[F::NOSCRIPT, F::LOADING, F::STALE, F::KEEPS_CACHING];
pub(super) const ADMIN: &[F] = &[F::ADMIN, F::NOSCRIPT, F::LOADING, F::STALE, F::KEEPS_CACHING];

pub(super) const COMMANDS: &[ServerCommand] = &[
    (
        Spec::server("client|id", 2).flags(OWN).doc("5.0.0", "", "Gives the connection's ID."),
        Run::Session(id),
    ),
    (
        Spec::server("client|getname", 2).flags(OWN).doc(
            "2.6.9",
            "",
            "Gives the connection's name.",
        ),
        Run::Session(getname),
    ),
    (
        Spec::server("client|setname", 3).flags(OWN).doc(
            "2.6.9",
            "connection-name",
            "Names the connection.",
        ),
        Run::Session(setname),
    ),
    (
        Spec::server("client|setinfo", 4).flags(OWN).doc(
            "7.2.0",
            "<LIB-NAME libname|LIB-VER libver>",
            "Says which client library the connection belongs to.",
        ),
        Run::Session(setinfo),
    ),
    (
        Spec::server("client|reply", 3).flags(OWN).doc(
            "3.2.0",
            "<ON|OFF|SKIP>",
            "Turns replies on or off, or drops the next one.",
        ),
        Run::Session(reply),
    ),
    (
        Spec::server("client|no-evict", 3).flags(ADMIN).doc(
            "7.0.0",
            "<ON|OFF>",
            "Exempts the connection from being closed to free memory.",
        ),
        Run::Session(no_evict),
    ),
    (
        Spec::server("client|no-touch", 3).flags(OWN).doc(
            "7.2.0",
            "<ON|OFF>",
            "Keeps the connection's commands out of the keys' access history.",
        ),
        Run::Session(no_touch),
    ),
    (
        Spec::server("client|pause", -3).flags(ADMIN).doc(
            "3.0.0",
            "timeout [WRITE|ALL]",
            "Makes all commands, or all writes, wait for so many milliseconds.",
        ),
        Run::Barrier(pause),
    ),
    (
        Spec::server("client|unpause", 2).flags(ADMIN).doc("6.2.0", "", "Ends a pause early."),
        Run::Barrier(unpause),
    ),
    (
        Spec::server("client|help", 2).flags(&[F::LOADING, F::STALE, F::KEEPS_CACHING]).doc(
            "5.0.0",
            "",
            "Lists the subcommands.",
        ),
        Run::Session(help),
    ),
];

/// An empty name takes the name away.
pub(super) fn set_name(exec: &Executor, client: &mut Client, name: &[u8]) -> Result<()> {
    let error = "ERR Client names cannot contain spaces, newlines or special characters.";
    client.session.name = label(name).ok_or(Error::new(error))?.into();
    client.session.publish_identity(exec.rules());
    Ok(())
}

/// Text that is safe as one field of a `CLIENT LIST` line.
fn label(text: &[u8]) -> Option<&str> {
    str::from_utf8(text).ok().filter(|_| text.iter().all(u8::is_ascii_graphic))
}

pub(super) fn switch(arg: &[u8], on: &str, off: &str) -> Result<bool> {
    if arg::is(arg, on) || arg::is(arg, off) { Ok(arg::is(arg, on)) } else { Err(Error::SYNTAX) }
}

fn id(_: &Executor, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    client.reply.int(client.id().0 as i64);
    Ok(())
}

fn getname(_: &Executor, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    client.reply.bulk_or_null(Some(&*client.session.name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(exec: &Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    set_name(exec, client, args[2])?;
    client.reply.ok();
    Ok(())
}

fn setinfo(_: &Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let field = match arg::keyword(args[2]).as_str() {
        "LIB-NAME" => &mut client.session.library_name,
        "LIB-VER" => &mut client.session.library_version,
        _ => return Err(Error::quoting("ERR Unrecognized option '", args[2], "'")),
    };
    let complaint = " cannot contain spaces, newlines or special characters.";
    *field = label(args[3]).ok_or_else(|| Error::quoting("ERR ", args[2], complaint))?.into();
    client.reply.ok();
    Ok(())
}

fn reply(exec: &Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let replies = match arg::keyword(args[2]).as_str() {
        "ON" => Replies::On,
        "SKIP" if client.session.modes.replies != Replies::Off => Replies::SkipNext,
        "OFF" | "SKIP" => Replies::Off,
        _ => return Err(Error::SYNTAX),
    };
    client.session.modes.replies = replies;
    // The reply of `EXEC` has a place for each of its commands.
    if replies == Replies::On || exec.is_atomic() {
        client.reply.ok();
    }
    Ok(())
}

fn no_evict(exec: &Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    client.session.modes.no_evict = switch(args[2], "on", "off")?;
    client.session.publish_identity(exec.rules());
    client.reply.ok();
    Ok(())
}

fn no_touch(_: &Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    client.session.caller.no_touch = switch(args[2], "on", "off")?;
    client.reply.ok();
    Ok(())
}

fn pause(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    args: &[&[u8]],
) -> Result<()> {
    let all = match &args[3..] {
        [] => true,
        [mode] => switch(mode, "all", "write")
            .map_err(|_| Error::new("ERR CLIENT PAUSE mode must be WRITE or ALL"))?,
        _ => return Err(Error::misuse("CLIENT", args[1])),
    };
    if let Some(until) = arg::deadline_in_millis(args[2], barrier.now)? {
        server.exec.change_rules(barrier, |rules| {
            // A second pause can only make the first longer or stricter.
            let pause =
                rules.pauses[PauseCause::Client as usize].get_or_insert(Pause { all, until });
            *pause = Pause { all: pause.all || all, until: pause.until.max(until) };
        });
    }
    client.reply.ok();
    Ok(())
}

fn unpause(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    _: &[&[u8]],
) -> Result<()> {
    server.exec.change_rules(barrier, |rules| rules.pauses[PauseCause::Client as usize] = None);
    client.reply.ok();
    Ok(())
}

/// `HELP` for any container, from the command table.
pub(super) fn help(exec: &Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let table = exec.commands();
    let container = table.named(args[0]).ok_or(Error::SYNTAX)?;
    let specs = container.subcommands.iter().map(|&id| &table.get(id).spec);
    crate::command::help::write(container.name, specs, &mut client.reply);
    Ok(())
}
