//! What `CLIENT LIST` says of a client.

use super::client::Wait;
use super::session::{TrackingScope, redirect_number};
use super::{Client, Connections};
use crate::command::pubsub::Audience;
use crate::command::tracking::Tracker;
use crate::config::escape_controls;
use crate::net::Address;
use crate::server::policy::Peer;

impl Connections {
    /// The client's line in `CLIENT LIST`, without the line end.
    pub(crate) fn describe(&self, client: &Client) -> String {
        let subscribed = |audience: Audience| client.session.subscriptions[audience as usize].len();
        let tracker = client.session.tracker(&self.rules);
        let transaction = client.session.transaction.as_deref();
        let queued_bytes = transaction.map_or(0, |transaction| transaction.size());
        let unread = client.input.unread().len();
        let unsent = self.ring.unsent(client.socket);
        format!(
            "id={} addr={} laddr={} fd={} name={} age={} idle={} flags={} db={} sub={} psub={} \
             ssub={} multi={} qbuf={unread} qbuf-free={} argv-mem=0 multi-mem={queued_bytes} rbs={} \
             rbp={} obl={} oll={} omem={} tot-mem={} events={}{} cmd={} user={} redir={} resp={} \
             lib-name={} lib-ver={} core={}",
            client.id(),
            client.session.address,
            self.local_address(client).map(|it| it.to_string()).unwrap_or_default(),
            self.ring.descriptor(client.socket).unwrap_or(-1),
            client.session.name,
            (self.now - client.connected_at).max(0) / 1000,
            (self.now - client.last_heard).max(0) / 1000,
            flags(client, tracker.as_ref()),
            client.session.db,
            subscribed(Audience::Channel),
            subscribed(Audience::Pattern),
            subscribed(Audience::ShardChannel),
            transaction.map_or(-1, |transaction| transaction.commands().len() as i64),
            client.input.capacity() - unread,
            client.reply.capacity(),
            client.reply.capacity(),
            client.reply.len(),
            client.output.held.len(),
            client.output.held.bytes() + unsent,
            self.memory_of(client),
            if client.receive_paused { "" } else { "r" },
            if unsent > 0 { "w" } else { "" },
            client.session.last_command.map_or("NULL", |command| command.name),
            escape_controls(&String::from_utf8_lossy(
                self.rules.users.name_of(client.session.user)
            )),
            redirect_number(tracker.as_ref()),
            if client.reply.is_resp3() { 3 } else { 2 },
            client.session.library_name,
            client.session.library_version,
            self.core.0,
        )
    }

    pub(crate) fn local_address(&self, client: &Client) -> Option<Address> {
        self.ring.local_address(client.socket)
    }

    /// The bytes that a client and its buffers take.
    pub(crate) fn memory_of(&self, client: &Client) -> usize {
        let blocked = if let Some(Wait::Keys(waiter)) = &client.wait { waiter.size() } else { 0 };
        size_of::<Client>()
            + blocked
            + client.input.capacity()
            + client.session.transaction.as_ref().map_or(0, |transaction| transaction.size())
            + client.reply.capacity()
            + client.output.held.bytes()
            + self.ring.unsent(client.socket)
    }
}

fn flags(client: &Client, tracker: Option<&Tracker>) -> String {
    let all = [
        ('O', client.session.modes.monitors),
        ('S', client.session.peer == Peer::Replica),
        ('M', client.session.peer == Peer::Upstream),
        ('P', client.session.is_subscribed()),
        ('x', client.session.transaction.is_some()),
        ('b', client.is_blocked()),
        ('t', tracker.is_some()),
        ('R', tracker.is_some_and(|tracker| tracker.redirect_is_gone)),
        ('B', client.session.modes.tracking == Some(TrackingScope::Broadcast)),
        ('c', client.closing),
        ('U', client.session.address.tcp().is_none()),
        ('e', client.session.modes.no_evict),
        ('T', client.session.caller.no_touch),
    ];
    let flags: String = all.iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| flag).collect();
    if flags.is_empty() { "N".into() } else { flags }
}
