//! `CLIENT`: listing, closing and unblocking connections, whichever core has them.

use super::client::{ADMIN, OWN, switch};
use super::client_tracking::{Scope, redirect_number};
use super::{Run, ServerCommand};
use crate::command::pubsub::Audience;
use crate::command::tracking::Tracker;
use crate::command::{ClientId, Error, Result, Spec, arg};
use crate::config::escape_controls;
use crate::engine::Hold;
use crate::net::Address;
use crate::resp::parse_int;
use crate::server::Core;
use crate::server::client::{Client, Peer};

pub const COMMANDS: &[ServerCommand] = &[
    (
        Spec::server("client|info", 2).flags(OWN).doc("6.2.0", "", "Describes the connection."),
        Run::Local(info),
    ),
    (
        Spec::server("client|list", -2).flags(ADMIN).doc(
            "2.4.0",
            "[TYPE <NORMAL|MASTER|REPLICA|PUBSUB>] [ID client-id [client-id ...]]",
            "Describes the connections, one on each line.",
        ),
        Run::Full(list),
    ),
    (
        Spec::server("client|kill", -3).flags(ADMIN).doc(
            "2.4.0",
            "[ip:port] [ID client-id] [TYPE <NORMAL|MASTER|REPLICA|PUBSUB>] [USER username] \
             [ADDR ip:port] [LADDR ip:port] [MAXAGE seconds] [SKIPME <YES|NO>]",
            "Closes the connections that pass all the filters.",
        ),
        Run::Full(kill),
    ),
    (
        Spec::server("client|unblock", -3).flags(ADMIN).doc(
            "5.0.0",
            "client-id [TIMEOUT|ERROR]",
            "Ends another connection's blocking command.",
        ),
        Run::Full(unblock),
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
        match client.peer {
            Peer::Upstream => Self::Upstream,
            Peer::Replica => Self::Replica,
            Peer::Normal if client.is_subscribed() => Self::Subscriber,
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
    user: Option<Vec<u8>>,
    /// Unix milliseconds.
    connected_by: Option<i64>,
}

impl Filter {
    fn passes(&self, core: &Core, client: &Client) -> bool {
        let is = |wanted: &[u8], address: &Address| address.to_string().as_bytes() == wanted;
        self.ids.as_ref().is_none_or(|ids| ids.binary_search(&client.id()).is_ok())
            && self.kind.is_none_or(|kind| kind == Kind::of(client))
            && self.connected_by.is_none_or(|time| client.connected_at <= time)
            && self.user.as_ref().is_none_or(|user| user == core.user_name(client))
            && self.address.as_ref().is_none_or(|wanted| is(wanted, &client.address))
            && self.local_address.as_ref().is_none_or(|wanted| {
                core.ring.local_address(client.socket).is_some_and(|local| is(wanted, &local))
            })
    }
}

impl Core {
    /// The client's line in `CLIENT LIST`, without the line end.
    pub fn describe_client(&self, client: &Client) -> String {
        let subscribed = |audience: Audience| client.subscriptions[audience as usize].len();
        let tracker = self.tracker(client);
        let transaction = client.transaction.as_deref();
        let queued_bytes = transaction.map_or(0, |transaction| transaction.size());
        let (unread, unsent) = (client.input.unread().len(), self.ring.unsent(client.socket));
        format!(
            "id={} addr={} laddr={} fd={} name={} age={} idle={} flags={} db={} sub={} psub={} \
             ssub={} multi={} qbuf={unread} qbuf-free={} argv-mem=0 multi-mem={queued_bytes} rbs={} \
             rbp={} obl={} oll={} omem={} tot-mem={} events={}{} cmd={} user={} redir={} resp={} \
             lib-name={} lib-ver={} core={}",
            client.id(),
            client.address,
            self.ring.local_address(client.socket).map(|it| it.to_string()).unwrap_or_default(),
            self.ring.descriptor(client.socket).unwrap_or(-1),
            client.name,
            (self.now - client.connected_at).max(0) / 1000,
            (self.now - client.last_heard).max(0) / 1000,
            flags(client, tracker.as_ref()),
            client.db,
            subscribed(Audience::Channel),
            subscribed(Audience::Pattern),
            subscribed(Audience::ShardChannel),
            transaction.map_or(-1, |transaction| transaction.commands().len() as i64),
            client.input.capacity() - unread,
            client.reply.capacity(),
            client.reply.capacity(),
            client.reply.len(),
            client.held.len(),
            client.held_bytes + unsent,
            self.memory_of(client),
            if client.receive_paused { "" } else { "r" },
            if unsent > 0 { "w" } else { "" },
            client.last_command.map_or("NULL", |command| command.name),
            escape_controls(&String::from_utf8_lossy(self.user_name(client))),
            redirect_number(tracker.as_ref()),
            if client.reply.is_resp3() { 3 } else { 2 },
            client.library_name,
            client.library_version,
            self.id.0,
        )
    }

    /// The bytes that a client and its buffers take.
    pub fn memory_of(&self, client: &Client) -> usize {
        size_of::<Client>()
            + client.input.capacity()
            + client.transaction.as_ref().map_or(0, |transaction| transaction.size())
            + client.reply.capacity()
            + client.held_bytes
            + self.ring.unsent(client.socket)
    }
}

fn flags(client: &Client, tracker: Option<&Tracker>) -> String {
    let all = [
        ('O', client.modes.monitors),
        ('S', client.peer == Peer::Replica),
        ('M', client.peer == Peer::Upstream),
        ('P', client.is_subscribed()),
        ('x', client.transaction.is_some()),
        ('b', client.is_blocked()),
        ('t', tracker.is_some()),
        ('R', tracker.is_some_and(|tracker| tracker.redirect_is_gone)),
        ('B', client.modes.tracking == Some(Scope::Broadcast)),
        ('c', client.closing),
        ('U', client.address.tcp().is_none()),
        ('e', client.modes.no_evict),
        ('T', client.caller.no_touch),
    ];
    let flags: String = all.iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| flag).collect();
    if flags.is_empty() { "N".into() } else { flags }
}

fn info(core: &mut Core, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    let line = core.describe_client(client) + "\n";
    client.reply.text(line);
    Ok(())
}

fn list(core: &mut Core, client: &mut Client, hold: &mut Hold, args: &[&[u8]]) -> Result<()> {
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
    let line = move |core: &Core, client: &Client| {
        filter.passes(core, client).then(|| (client.id(), core.describe_client(client) + "\n"))
    };
    let own = line(core, client);
    let others = core.ask_all(hold, move |core| {
        core.clients.iter().filter_map(|client| line(core, client)).collect::<Vec<_>>()
    });
    let mut lines: Vec<_> = others.into_iter().flatten().chain(own).collect();
    lines.sort_unstable_by_key(|(id, _)| *id);
    client.reply.text(lines.into_iter().map(|(_, line)| line).collect::<String>());
    Ok(())
}

/// Returns the filter, and whether the caller is spared.
fn kill_options(core: &Core, options: &[&[u8]]) -> Result<(Filter, bool)> {
    let (mut filter, mut skips_caller) = (Filter::default(), true);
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
            "USER" if core.rules.users.id_of(value).is_some() => filter.user = Some(value.into()),
            "USER" => return Err(Error::quoting("ERR No such user '", value, "'")),
            "MAXAGE" => match parse_int(value) {
                Some(age @ 1..) => {
                    filter.connected_by = Some(core.now.saturating_sub(age.saturating_mul(1000)));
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

fn kill(core: &mut Core, client: &mut Client, hold: &mut Hold, args: &[&[u8]]) -> Result<()> {
    let by_address = args.len() == 3;
    let (filter, skips_caller) = match by_address {
        true => (Filter { address: Some(args[2].into()), ..Filter::default() }, false),
        false => kill_options(core, &args[2..])?,
    };
    let kills_caller = !skips_caller && filter.passes(core, client);
    let counts = core.ask_all(hold, move |core| {
        let victims = core.clients.iter().filter(|client| filter.passes(core, client));
        let victims: Vec<_> = victims.map(Client::id).collect();
        victims.iter().for_each(|&id| core.close_client(id));
        victims.len()
    });
    client.closing |= kills_caller;
    if counts.iter().any(|count| *count > 0) {
        core.bounce_rounds(hold);
    }
    match counts.iter().sum::<usize>() + usize::from(kills_caller) {
        0 if by_address => return Err(Error::new("ERR No such client")),
        _ if by_address => client.reply.ok(),
        count => client.reply.count(count),
    }
    Ok(())
}

fn unblock(core: &mut Core, client: &mut Client, hold: &mut Hold, args: &[&[u8]]) -> Result<()> {
    let fails = match &args[3..] {
        [] => false,
        [reason] => switch(reason, "error", "timeout")
            .map_err(|_| Error::new("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR"))?,
        _ => return Err(Error::misuse("CLIENT", args[1])),
    };
    let id = ClientId(arg::int(args[2])? as u64);
    let answers = core.ask_all(hold, move |core| {
        core.with_client(id, |core, target| match fails {
            true => core.interrupt(target, "UNBLOCKED client unblocked via CLIENT UNBLOCK"),
            false => core.time_out(target),
        })
    });
    client.reply.count(usize::from(answers.contains(&Some(true))));
    Ok(())
}
