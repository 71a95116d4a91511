//! Beginning, resetting and ending a connection's session.

use super::client::set_name;
use super::{Run, Server, ServerCommand};
use crate::command::observe::redact;
use crate::command::{Error, Flags as F, Result, Spec, arg};
use crate::config::REDIS_VERSION;
use crate::engine::Barrier;
use crate::resp::{Protocol, parse_int};
use crate::server::conn::Client;
use crate::server::exec::Executor;
use crate::server::policy::Peer;
use crate::server::policy::acl::{Event, Origin, Reason, User, UserId};
use crate::store::DbIndex;

const ALWAYS: &[F] = &[F::NOSCRIPT, F::LOADING, F::STALE, F::FAST, F::NO_AUTH, F::ALLOW_BUSY];
const ENDS_SESSION: &[F] = &[F::ALLOW_SUBSCRIBED, F::NO_QUEUE];

pub(super) const COMMANDS: &[ServerCommand] = &[
    (
        Spec::server("auth", -2).flags(ALWAYS).secrets(redact::all_from::<1>).doc(
            "1.0.0",
            "[username] password",
            "Logs in.",
        ),
        Run::Session(auth),
    ),
    (
        Spec::server("hello", -1).flags(ALWAYS).secrets(redact::hello).doc(
            "6.0.0",
            "[protover [AUTH username password] [SETNAME clientname]]",
            "Chooses the protocol, and describes the server.",
        ),
        Run::Session(hello),
    ),
    (
        Spec::server("quit", -1).flags(ALWAYS).flags(ENDS_SESSION).doc(
            "1.0.0",
            "",
            "Closes the connection.",
        ),
        Run::Session(quit),
    ),
    (
        Spec::server("reset", 1).flags(ALWAYS).flags(ENDS_SESSION).doc(
            "6.2.0",
            "",
            "Makes the connection as new.",
        ),
        Run::Barrier(reset),
    ),
];

fn auth(exec: &Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    match *args {
        [_, _] if exec.rules().users.default_user().needs_no_password => {
            return Err(Error::new(
                "ERR AUTH <password> called without any password configured for the default user. \
                 Are you sure your configuration is correct?",
            ));
        }
        [command, password] => log_in(exec, client, User::DEFAULT_NAME, password, command)?,
        [command, name, password] => log_in(exec, client, name, password, command)?,
        _ => return Err(Error::SYNTAX),
    }
    client.reply.ok();
    Ok(())
}

/// `by` is the command, for `ACL LOG`.
fn log_in(
    exec: &Executor,
    client: &mut Client,
    name: &[u8],
    password: &[u8],
    by: &[u8],
) -> Result<()> {
    let Some(user) = exec.rules().users.authenticate(name, password) else {
        let origin = if exec.is_atomic() { Origin::Transaction } else { Origin::TopLevel };
        exec.record_denial(client, Event::new(Reason::Auth, origin, by, name));
        return Err(Error::new("WRONGPASS invalid username-password pair or user is disabled."));
    };
    client.session.user = user;
    client.session.authenticated = true;
    Ok(())
}

/// Applies the options of `HELLO`: all of them, or none.
fn introduce(exec: &Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let mut options = args.get(2..).unwrap_or_default();
    let mut credentials = None;
    let mut name = None;
    while let [option, rest @ ..] = options {
        match (arg::keyword(option).as_str(), rest) {
            ("AUTH", [user, password, rest @ ..]) => {
                credentials = Some((user, password));
                options = rest;
            }
            ("SETNAME", [new, rest @ ..]) => {
                name = Some(new);
                options = rest;
            }
            _ => return Err(Error::quoting("ERR Syntax error in HELLO option '", option, "'")),
        }
    }
    let user_before = client.session.user;
    let was_authenticated = client.session.authenticated;
    if let Some((user, password)) = credentials {
        log_in(exec, client, user, password, args[0])?;
    }
    if client.session.needs_authentication(exec.rules()) {
        return Err(Error::new(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
             HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and \
             select the RESP protocol version at the same time",
        ));
    }
    let named = name.map_or(Ok(()), |name| set_name(exec, client, name));
    if named.is_err() {
        client.session.user = user_before;
        client.session.authenticated = was_authenticated;
    }
    named
}

fn hello(exec: &Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let protocol = match args.get(1).map(|version| parse_int(version)) {
        None => client.reply.protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Error::new("NOPROTO unsupported protocol version")),
        Some(None) => {
            return Err(Error::new("ERR Protocol version is not an integer or out of range"));
        }
    };
    introduce(exec, client, args)?;
    let id = client.id();
    let reply = &mut client.reply;
    reply.protocol = protocol;
    reply.map(7);
    for text in ["server", "redis", "version", REDIS_VERSION, "proto"] {
        reply.bulk(text);
    }
    reply.int(if reply.is_resp3() { 3 } else { 2 });
    reply.bulk("id");
    reply.int(id.0 as i64);
    let role = if exec.rules().is_replica() { "replica" } else { "master" };
    for text in ["mode", "standalone", "role", role, "modules"] {
        reply.bulk(text);
    }
    reply.array(0);
    Ok(())
}

fn quit(_: &Executor, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    client.close_after_reply();
    client.reply.ok();
    Ok(())
}

fn reset(server: &mut Server, client: &mut Client, _: &mut Barrier, _: &[&[u8]]) -> Result<()> {
    if client.session.peer != Peer::Normal {
        return Err(Error::new("ERR can only reset normal client connections"));
    }
    server.exec.conns.reset_modes(client);
    let rules = server.exec.rules();
    let session = &mut client.session;
    session.user = UserId::DEFAULT;
    session.authenticated = rules.users.is_open();
    session.db = DbIndex(0);
    session.name = Box::default();
    session.end_transaction();
    session.unsubscribe_all(rules);
    session.publish_identity(rules);
    client.reply.protocol = Protocol::Resp2;
    client.reply.simple("RESET");
    Ok(())
}
