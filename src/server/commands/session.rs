//! Beginning, resetting and ending a connection's session.

use super::{Run, ServerCommand};
use crate::command::observe::redact;
use crate::command::{Error, Flags as F, Result, Spec, arg};
use crate::config::REDIS_VERSION;
use crate::engine::Hold;
use crate::resp::{Protocol, parse_int};
use crate::server::Core;
use crate::server::access::User;
use crate::server::client::{Client, Peer};
use crate::store::DbIndex;

const ALWAYS: &[F] = &[F::NOSCRIPT, F::LOADING, F::STALE, F::FAST, F::NO_AUTH, F::ALLOW_BUSY];
const ENDS_SESSION: &[F] = &[F::ALLOW_SUBSCRIBED, F::NO_QUEUE];

pub const COMMANDS: &[ServerCommand] = &[
    (
        Spec::server("auth", -2).flags(ALWAYS).secrets(redact::all_from::<1>).doc(
            "1.0.0",
            "[username] password",
            "Logs in.",
        ),
        Run::Local(auth),
    ),
    (
        Spec::server("hello", -1).flags(ALWAYS).secrets(redact::hello).doc(
            "6.0.0",
            "[protover [AUTH username password] [SETNAME clientname]]",
            "Chooses the protocol, and describes the server.",
        ),
        Run::Local(hello),
    ),
    (
        Spec::server("quit", -1).flags(ALWAYS).flags(ENDS_SESSION).doc(
            "1.0.0",
            "",
            "Closes the connection.",
        ),
        Run::Local(quit),
    ),
    (
        Spec::server("reset", 1).flags(ALWAYS).flags(ENDS_SESSION).doc(
            "6.2.0",
            "",
            "Makes the connection as new.",
        ),
        Run::Full(reset),
    ),
];

fn auth(core: &mut Core, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    match *args {
        [_, _] if core.rules.users.default_user().needs_no_password => {
            return Err(Error::new(
                "ERR AUTH <password> called without any password configured for the default user. \
                 Are you sure your configuration is correct?",
            ));
        }
        [command, password] => core.log_in(client, User::DEFAULT_NAME, password, command)?,
        [command, name, password] => core.log_in(client, name, password, command)?,
        _ => return Err(Error::SYNTAX),
    }
    client.reply.ok();
    Ok(())
}

/// Applies the options of `HELLO`: all of them, or none.
fn introduce(core: &mut Core, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let (mut options, mut credentials, mut name) = (args.get(2..).unwrap_or_default(), None, None);
    while let [option, rest @ ..] = options {
        match (arg::keyword(option).as_str(), rest) {
            ("AUTH", [user, password, rest @ ..]) => {
                (credentials, options) = (Some((user, password)), rest)
            }
            ("SETNAME", [new, rest @ ..]) => (name, options) = (Some(new), rest),
            _ => return Err(Error::quoting("ERR Syntax error in HELLO option '", option, "'")),
        }
    }
    let before = (client.user, client.authenticated);
    if let Some((user, password)) = credentials {
        core.log_in(client, user, password, args[0])?;
    }
    if core.needs_authentication(client) {
        return Err(Error::new(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
             HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and \
             select the RESP protocol version at the same time",
        ));
    }
    let named = name.map_or(Ok(()), |name| core.name_client(client, name));
    named.inspect_err(|_| (client.user, client.authenticated) = before)
}

fn hello(core: &mut Core, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let protocol = match args.get(1).map(|version| parse_int(version)) {
        None => client.reply.protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Error::new("NOPROTO unsupported protocol version")),
        Some(None) => {
            return Err(Error::new("ERR Protocol version is not an integer or out of range"));
        }
    };
    introduce(core, client, args)?;
    let (id, reply) = (client.id(), &mut client.reply);
    reply.protocol = protocol;
    reply.map(7);
    for text in ["server", "redis", "version", REDIS_VERSION, "proto"] {
        reply.bulk(text);
    }
    reply.int(if reply.is_resp3() { 3 } else { 2 });
    reply.bulk("id");
    reply.int(id.0 as i64);
    let role = if core.is_replica() { "replica" } else { "master" };
    for text in ["mode", "standalone", "role", role, "modules"] {
        reply.bulk(text);
    }
    reply.array(0);
    Ok(())
}

fn quit(_: &mut Core, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    client.closing = true;
    client.reply.ok();
    Ok(())
}

fn reset(core: &mut Core, client: &mut Client, hold: &mut Hold, _: &[&[u8]]) -> Result<()> {
    if client.peer != Peer::Normal {
        return Err(Error::new("ERR can only reset normal client connections"));
    }
    core.log_out(client);
    client.end_transaction();
    core.unsubscribe_all(client);
    core.reset_modes(client, hold);
    (client.db, client.reply.protocol, client.caller.no_touch) =
        (DbIndex(0), Protocol::Resp2, false);
    client.reply.simple("RESET");
    Ok(())
}
