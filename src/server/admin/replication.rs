//! The commands that set replication up and change roles.

use std::time::Duration;

use super::{Run, Server, ServerCommand};
use crate::command::{Categories, Error, Flags as F, Result, Spec, arg};
use crate::config::Endpoint;
use crate::engine::Barrier;
use crate::replication::{FailoverRequest, Replconf, SyncRequest, is_host, printable};
use crate::server::conn::Client;
use crate::server::policy::Peer;

const SYNC: &[F] = &[F::ADMIN, F::NOSCRIPT, F::NO_ASYNC_LOADING, F::NO_MULTI];
const REPLICAOF: &[F] = &[F::ADMIN, F::NOSCRIPT, F::STALE, F::NO_ASYNC_LOADING];

pub(super) const COMMANDS: &[ServerCommand] = &[
    (
        Spec::server("replicaof", 3).flags(REPLICAOF).doc(
            "5.0.0",
            "<host port|NO ONE>",
            "Follows another server, or becomes a primary.",
        ),
        Run::Barrier(replicaof),
    ),
    (
        Spec::server("slaveof", 3).flags(REPLICAOF).doc(
            "1.0.0",
            "<host port|NO ONE>",
            "The old name of REPLICAOF.",
        ),
        Run::Barrier(replicaof),
    ),
    (
        Spec::server("replconf", -1)
            .flags(&[F::ADMIN, F::NOSCRIPT, F::LOADING, F::STALE, F::ALLOW_BUSY, F::LINK_CONTROL])
            .doc("3.0.0", "[option value ...]", "What a replica says of itself."),
        Run::Local(replconf),
    ),
    (
        Spec::server("sync", 1).flags(SYNC).doc(
            "1.0.0",
            "",
            "Asks for a snapshot and the stream after it.",
        ),
        Run::Barrier(sync),
    ),
    (
        Spec::server("psync", -3).flags(SYNC).doc(
            "2.8.0",
            "replicationid offset [FAILOVER]",
            "Asks for the stream from an offset, or else for all.",
        ),
        Run::Barrier(psync),
    ),
    (
        Spec::server("failover", -1).flags(&[F::ADMIN, F::NOSCRIPT, F::STALE]).doc(
            "6.2.0",
            "[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]",
            "Swaps roles with a replica, losing no write.",
        ),
        Run::Barrier(failover),
    ),
    (
        Spec::server("role", 1)
            .flags(&[F::NOSCRIPT, F::LOADING, F::STALE, F::FAST, F::DANGEROUS])
            .subject(Categories::ADMIN)
            .doc("2.8.12", "", "Gives the server's role and its peers."),
        Run::Local(role),
    ),
];

fn complain(error: impl ToString) -> Error {
    Error::owned(error.to_string())
}

fn endpoint(host: &[u8], port: &[u8]) -> Result<Endpoint> {
    let port = arg::int(port)
        .ok()
        .and_then(|port| port.try_into().ok())
        .ok_or(Error::new("ERR Invalid master port"))?;
    is_host(host)
        .then(|| Endpoint { host: printable(host), port })
        .ok_or(Error::new("ERR Invalid master host"))
}

fn replicaof(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    args: &[&[u8]],
) -> Result<()> {
    let promotes = arg::is(args[1], "no") && arg::is(args[2], "one");
    let upstream = (!promotes).then(|| endpoint(args[1], args[2])).transpose()?;
    let Server { exec, repl, .. } = server;
    if repl.is_failing_over() {
        return Err(Error::new("ERR REPLICAOF not allowed while failing over."));
    }
    if client.session.peer == Peer::Replica && !promotes {
        return Err(Error::new("ERR Command is not valid when client is a replica."));
    }
    let is_known = repl.is_link_under_way() && exec.rules().settings().replicaof == upstream;
    client.reply.simple(if is_known { "OK Already connected to specified master" } else { "OK" });
    let requester = format!("id={} addr={}", client.id(), client.session.address);
    match upstream {
        Some(upstream) => repl.follow(exec, barrier, upstream, requester),
        None => repl.promote(exec, barrier, &requester),
    }
    Ok(())
}

fn replconf(server: &mut Server, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let introduction = client.session.introduction.get_or_insert_default();
    match introduction.configure(&args[1..]).map_err(complain)? {
        Replconf::Noted => client.reply.ok(),
        Replconf::Ack(ack) => server.repl.acknowledge(server.exec, client.id(), ack),
        Replconf::Silent => {}
    }
    Ok(())
}

fn sync(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    _: &[&[u8]],
) -> Result<()> {
    server.repl.open_link(server.exec, client, barrier, SyncRequest::Sync)
}

fn psync(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    args: &[&[u8]],
) -> Result<()> {
    let request = SyncRequest::parse_psync(&args[1..]).map_err(complain)?;
    server.repl.open_link(server.exec, client, barrier, request)
}

fn failover(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    args: &[&[u8]],
) -> Result<()> {
    let outcome = match &args[1..] {
        [word] if arg::is(word, "abort") => server.repl.abort_failover(server.exec, barrier),
        options => server.repl.begin_failover(server.exec, barrier, failover_request(options)?),
    };
    outcome.map_err(complain)?;
    client.reply.ok();
    Ok(())
}

fn failover_request(mut rest: &[&[u8]]) -> Result<FailoverRequest> {
    let mut request = FailoverRequest::default();
    while let Some((word, values)) = rest.split_first() {
        rest = match (arg::keyword(word).as_str(), values) {
            ("TO", [host, port, rest @ ..]) if request.target.is_none() => {
                arg::int(port)?;
                request.target = Some(endpoint(host, port)?);
                rest
            }
            ("TIMEOUT", [millis, rest @ ..]) if request.timeout.is_none() => {
                let millis = u64::try_from(arg::int(millis)?).ok().filter(|millis| *millis > 0);
                request.timeout = Some(Duration::from_millis(
                    millis.ok_or(Error::new("ERR FAILOVER timeout must be greater than 0"))?,
                ));
                rest
            }
            ("FORCE", rest) if !std::mem::replace(&mut request.force, true) => rest,
            _ => return Err(Error::SYNTAX),
        };
    }
    Ok(request)
}

fn role(server: &mut Server, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    server.repl.write_role(&mut client.reply);
    Ok(())
}
