//! The commands that set replication up and change roles.

use std::sync::Arc;
use std::time::Duration;

use super::{acks, change_node, feeding, hub, info};
use crate::command::{Categories, Error, Flags as F, Result, Spec, arg};
use crate::config::Endpoint;
use crate::engine::Hold;
use crate::replication::{
    FailoverError, FailoverRequest, Replconf, SyncRequest, is_host, printable,
};
use crate::server::Core;
use crate::server::client::{Client, Peer};
use crate::server::commands::{Run, ServerCommand};

const SYNC: &[F] = &[F::ADMIN, F::NOSCRIPT, F::NO_ASYNC_LOADING, F::NO_MULTI];
const REPLICAOF: &[F] = &[F::ADMIN, F::NOSCRIPT, F::STALE, F::NO_ASYNC_LOADING];

pub const COMMANDS: &[ServerCommand] = &[
    (
        Spec::server("replicaof", 3).flags(REPLICAOF).doc(
            "5.0.0",
            "<host port|NO ONE>",
            "Follows another server, or becomes a primary.",
        ),
        Run::Full(replicaof),
    ),
    (
        Spec::server("slaveof", 3).flags(REPLICAOF).doc(
            "1.0.0",
            "<host port|NO ONE>",
            "The old name of REPLICAOF.",
        ),
        Run::Full(replicaof),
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
        Run::Full(sync),
    ),
    (
        Spec::server("psync", -3).flags(SYNC).doc(
            "2.8.0",
            "replicationid offset [FAILOVER]",
            "Asks for the stream from an offset, or else for all.",
        ),
        Run::Full(psync),
    ),
    (
        Spec::server("failover", -1).flags(&[F::ADMIN, F::NOSCRIPT, F::STALE]).doc(
            "6.2.0",
            "[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]",
            "Swaps roles with a replica, losing no write.",
        ),
        Run::Full(failover),
    ),
    (
        Spec::server("role", 1)
            .flags(&[F::NOSCRIPT, F::LOADING, F::STALE, F::FAST, F::DANGEROUS])
            .subject(Categories::ADMIN)
            .doc("2.8.12", "", "Gives the server's role and its peers."),
        Run::Local(info::role),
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

fn replicaof(core: &mut Core, client: &mut Client, hold: &mut Hold, args: &[&[u8]]) -> Result<()> {
    let promotes = arg::is(args[1], "no") && arg::is(args[2], "one");
    let upstream = (!promotes).then(|| endpoint(args[1], args[2])).transpose()?;
    let hub = hub(core);
    if hub.node.is_failing_over() {
        return Err(Error::new("ERR REPLICAOF not allowed while failing over."));
    }
    if client.peer == Peer::Replica && !promotes {
        return Err(Error::new("ERR Command is not valid when client is a replica."));
    }
    let is_known = hub.is_link_under_way() && core.rules.settings().replicaof == upstream;
    drop(hub);
    client.reply.simple(if is_known { "OK Already connected to specified master" } else { "OK" });
    let requester = format!("id={} addr={}", client.id(), client.address);
    core.replication.next_upstream.clone_from(&upstream);
    if promotes {
        promote(core, hold, &requester);
    } else {
        // Sentinel has a CONFIG REWRITE follow in the same transaction.
        core.change_rules(hold, |rules| {
            Arc::make_mut(&mut rules.env.settings).replicaof = upstream
        });
        core.afterwards(move |core, hold| follow_next_upstream(core, hold, &requester));
    }
    Ok(())
}

/// This need not wait for the end of a transaction. A replica has logged none of it, so the old ID
/// ends here, and the writes that follow go under the new one.
fn promote(core: &mut Core, hold: &mut Hold, requester: &str) {
    super::own_local_writes(core, hold);
    if change_node(core, hold, |hub, end, now| hub.node.promote(end, now)) {
        tracing::info!("MASTER MODE enabled (user request from '{requester}')");
    }
}

fn follow_next_upstream(core: &mut Core, hold: &mut Hold, requester: &str) {
    // Of several in one transaction, the last `REPLICAOF` counts.
    let Some(upstream) = core.replication.next_upstream.take() else { return };
    change_node(core, hold, |hub, _, _| {
        if hub.follow(upstream.clone()) {
            tracing::info!("REPLICAOF {upstream} enabled (user request from '{requester}')");
        }
    });
}

fn replconf(core: &mut Core, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    match client.introduction.get_or_insert_default().configure(&args[1..]).map_err(complain)? {
        Replconf::Noted => client.reply.ok(),
        Replconf::Ack(ack) => acks::acknowledge(core, client, ack),
        Replconf::Silent => {}
    }
    Ok(())
}

fn sync(core: &mut Core, client: &mut Client, hold: &mut Hold, _: &[&[u8]]) -> Result<()> {
    feeding::open(core, client, hold, SyncRequest::Sync)
}

fn psync(core: &mut Core, client: &mut Client, hold: &mut Hold, args: &[&[u8]]) -> Result<()> {
    feeding::open(core, client, hold, SyncRequest::parse_psync(&args[1..]).map_err(complain)?)
}

fn failover(core: &mut Core, client: &mut Client, hold: &mut Hold, args: &[&[u8]]) -> Result<()> {
    let (mut request, mut rest) = (FailoverRequest::default(), &args[1..]);
    let aborts = matches!(rest, [word] if arg::is(word, "abort"));
    while let Some((word, values)) = rest.split_first().filter(|_| !aborts) {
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
    if core.replication.next_upstream.is_some() {
        return Err(complain(match aborts {
            true => FailoverError::NotInProgress,
            false => FailoverError::Replica,
        }));
    }
    let changed = change_node(core, hold, |hub, end, now| match aborts {
        true => hub.node.abort_failover(end, now),
        false => hub.begin_failover(request, now),
    });
    changed.map_err(complain)?;
    // Under a later hold, so that the handover waits for all of a transaction's writes.
    core.exclusively(super::review);
    client.reply.ok();
    Ok(())
}

/// `DEBUG CHANGE-REPL-ID`.
pub fn change_id(core: &mut Core) {
    core.afterwards(super::disown_history);
}
