//! `CLIENT`: listing, closing and unblocking connections, whichever core has them.

use super::client::{ADMIN, OWN, switch};
use super::{Run, Server, ServerCommand};
use crate::command::{ClientId, Error, Result, Spec, arg};
use crate::engine::Barrier;
use crate::net::Address;
use crate::resp::parse_int;
use crate::server::conn::{Client, Connections};
use crate::server::exec::Executor;
use crate::server::policy::Peer;
use crate::server::policy::acl::UserId;

pub(super) const COMMANDS: &[ServerCommand] = &[
    (
        Spec::server("client|info", 2).flags(OWN).doc("6.2.0", "", "Describes the connection."),
        Run::Session(info),
    ),
    (
        Spec::server("client|list", -2).flags(ADMIN).doc(
            "2.4.0",
            "[TYPE <NORMAL|MASTER|REPLICA|PUBSUB>] [ID client-id [client-id ...]]",
            "Describes the connections, one on each line.",
        ),
        Run::Barrier(list),
    ),
    (
        Spec::server("client|kill", -3).flags(ADMIN).doc(
            "2.4.0",
            "[ip:port] [ID client-id] [TYPE <NORMAL|MASTER|REPLICA|PUBSUB>] [USER username] \
             [ADDR ip:port] [LADDR ip:port] [MAXAGE seconds] [SKIPME <YES|NO>]",
            "Closes the connections that pass all the filters.",
        ),
        Run::Barrier(kill),
    ),
    (
        Spec::server("client|unblock", -3).flags(ADMIN).doc(
            "5.0.0",
            "client-id [TIMEOUT|ERROR]",
            "Ends another connection's blocking command.",
        ),
        Run::Barrier(unblock),
    ),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Normal,
    Subscriber,
    Replica,
    Upstream,
}

impl Kind {
    fn parse(name: &[u8]) -> Result<Self> {
        match arg::keyword(name).as_str() {
            "NORMAL" => Ok(Self::Normal),
            "PUBSUB" => Ok(Self::Subscriber),
            "REPLICA" | "SLAVE" => Ok(Self::Replica),
            "MASTER" => Ok(Self::Upstream),
            _ => Err(Error::quoting("ERR Unknown client type '", name, "'")),
        }
    }

    fn of(client: &Client) -> Self {
        match client.session.peer {
            Peer::Upstream => Self::Upstream,
            Peer::Replica => Self::Replica,
            Peer::Normal if client.session.is_subscribed() => Self::Subscriber,
            Peer::Normal => Self::Normal,
        }
    }
}

#[derive(Clone, Debug, Default)]
struct Filter {
    /// Sorted.
    ids: Option<Vec<ClientId>>,
    kind: Option<Kind>,
    address: Option<Vec<u8>>,
    local_address: Option<Vec<u8>>,
    user: Option<UserId>,
    /// Unix milliseconds.
    connected_by: Option<i64>,
}

impl Filter {
    fn passes(&self, conns: &Connections, client: &Client) -> bool {
        let is = |wanted: &[u8], address: &Address| address.to_string().as_bytes() == wanted;
        self.ids.as_ref().is_none_or(|ids| ids.binary_search(&client.id()).is_ok())
            && self.kind.is_none_or(|kind| kind == Kind::of(client))
            && self.connected_by.is_none_or(|time| client.connected_at() <= time)
            && self.user.is_none_or(|user| user == client.session.user)
            && self.address.as_ref().is_none_or(|wanted| is(wanted, &client.session.address))
            && self.local_address.as_ref().is_none_or(|wanted| {
                conns.local_address(client).is_some_and(|local| is(wanted, &local))
            })
    }
}

fn info(exec: &Executor, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    let line = exec.conns.describe(client) + "\n";
    client.reply.text(line);
    Ok(())
}

fn list(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    args: &[&[u8]],
) -> Result<()> {
    let mut filter = Filter::default();
    match &args[2..] {
        [] => {}
        [option, kind] if arg::is(option, "type") => filter.kind = Some(Kind::parse(kind)?),
        [option, ids @ ..] if arg::is(option, "id") && !ids.is_empty() => {
            let ids = ids.iter().map(|id| parse_int(id).map(|id| ClientId(id as u64)));
            let mut ids: Vec<_> =
                ids.collect::<Option<_>>().ok_or(Error::new("ERR Invalid client ID"))?;
            ids.sort_unstable();
            filter.ids = Some(ids);
        }
        _ => return Err(Error::SYNTAX),
    }
    let line = move |conns: &Connections, client: &Client| {
        filter.passes(conns, client).then(|| (client.id(), conns.describe(client) + "\n"))
    };
    let own = line(&server.exec.conns, client);
    let others = server.exec.ask_all(barrier, move |conns| {
        conns.clients().filter_map(|client| line(conns, client)).collect::<Vec<_>>()
    });
    let mut lines: Vec<_> = others.into_iter().flatten().chain(own).collect();
    lines.sort_unstable_by_key(|(id, _)| *id);
    client.reply.text(lines.into_iter().map(|(_, line)| line).collect::<String>());
    Ok(())
}

/// Returns the filter, and whether the caller is spared.
fn kill_options(exec: &Executor, options: &[&[u8]]) -> Result<(Filter, bool)> {
    let mut filter = Filter::default();
    let mut skips_caller = true;
    let mut options = options.iter();
    while let Some(option) = options.next() {
        let value = arg::next(&mut options)?;
        match arg::keyword(option).as_str() {
            "ID" => {
                let id = parse_int(value).filter(|id| *id > 0);
                let id = id.ok_or(Error::new("ERR client-id should be greater than 0"))?;
                filter.ids = Some(vec![ClientId(id as u64)]);
            }
            "TYPE" => filter.kind = Some(Kind::parse(value)?),
            "ADDR" => filter.address = Some(value.into()),
            "LADDR" => filter.local_address = Some(value.into()),
            "USER" => {
                let unknown = || Error::quoting("ERR No such user '", value, "'");
                filter.user = Some(exec.rules().users.id_of(value).ok_or_else(unknown)?);
            }
            "MAXAGE" => match parse_int(value) {
                Some(age @ 1..) => {
                    filter.connected_by = Some(exec.now().saturating_sub(age.saturating_mul(1000)));
                }
                Some(_) => return Err(Error::new("ERR maxage should be greater than 0")),
                None => return Err(Error::new("ERR maxage is not an integer or out of range")),
            },
            "SKIPME" => skips_caller = switch(value, "yes", "no")?,
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok((filter, skips_caller))
}

fn kill(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    args: &[&[u8]],
) -> Result<()> {
    let by_address = args.len() == 3;
    let (filter, skips_caller) = match by_address {
        true => (Filter { address: Some(args[2].into()), ..Filter::default() }, false),
        false => kill_options(server.exec, &args[2..])?,
    };
    let kills_caller = !skips_caller && filter.passes(&server.exec.conns, client);
    let counts = server.exec.ask_all(barrier, move |conns| {
        let victims = conns.clients().filter(|client| filter.passes(conns, client));
        let victims: Vec<_> = victims.map(Client::id).collect();
        for id in &victims {
            conns.close_client(*id);
        }
        victims.len()
    });
    if kills_caller {
        client.close_after_reply();
    }
    if counts.iter().any(|count| *count > 0) {
        server.exec.bounce_rounds(barrier);
    }
    match counts.iter().sum::<usize>() + usize::from(kills_caller) {
        0 if by_address => return Err(Error::new("ERR No such client")),
        _ if by_address => client.reply.ok(),
        count => client.reply.count(count),
    }
    Ok(())
}

fn unblock(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    args: &[&[u8]],
) -> Result<()> {
    let fails = match &args[3..] {
        [] => false,
        [reason] => switch(reason, "error", "timeout")
            .map_err(|_| Error::new("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR"))?,
        _ => return Err(Error::misuse("CLIENT", args[1])),
    };
    let id = ClientId(arg::int(args[2])? as u64);
    let answers = server.exec.ask_all(barrier, move |conns| {
        conns.with_client(id, |conns, target| match fails {
            true => conns.interrupt(target, "UNBLOCKED client unblocked via CLIENT UNBLOCK"),
            false => conns.time_out(target),
        })
    });
    client.reply.count(usize::from(answers.contains(&Some(true))));
    Ok(())
}
