//! `maxmemory-clients`: closing the clients that take the most memory, when all take too much.

use std::sync::atomic::Ordering::Relaxed;

use super::{Client, Connections, Event};
use crate::command::ClientId;
use crate::server::policy::Peer;

/// A client's share of the total is corrected when it is off by this much.
const GRAIN: usize = 4 << 10;

pub(crate) struct Usage {
    id: ClientId,
    bytes: usize,
    is_exempt: bool,
}

/// The largest clients, as many as bring the rest within `limit`, and whether that is enough.
pub(crate) fn choose_victims(mut usages: Vec<Usage>, limit: usize) -> (Vec<ClientId>, bool) {
    let mut total: usize = usages.iter().map(|usage| usage.bytes).sum();
    usages.retain(|usage| !usage.is_exempt);
    usages.sort_unstable_by_key(|usage| usage.bytes);
    let mut victims = Vec::new();
    while total > limit
        && let Some(largest) = usages.pop()
    {
        total -= largest.bytes;
        victims.push(largest.id);
    }
    (victims, total <= limit)
}

impl Connections {
    /// Brings the total up to date with one client, and reports it if it is too much.
    #[inline]
    pub(super) fn account_for(&mut self, client: &mut Client) {
        let Some(limit) = self.rules.env.client_memory_limit else { return };
        self.recount(client);
        if self.shared.memory.load(Relaxed) > limit.get()
            && !std::mem::replace(&mut self.has_reported_memory, true)
        {
            self.events.push_back(Event::TooMuchMemory);
        }
    }

    /// Lets [`Event::TooMuchMemory`] be reported again.
    pub(crate) fn rearm_memory_report(&mut self) {
        self.has_reported_memory = false;
    }

    /// On each tick. Output that has been sent since is noticed only here.
    pub(crate) fn review_memory(&mut self) {
        self.rearm_memory_report();
        if self.rules.env.client_memory_limit.is_some() {
            self.for_each_client(Self::account_for);
        }
    }

    fn recount(&self, client: &mut Client) {
        let bytes = if client.session.peer == Peer::Normal { self.memory_of(client) } else { 0 };
        if bytes.abs_diff(client.accounted) >= GRAIN || client.accounted == 0 {
            let before = std::mem::replace(&mut client.accounted, bytes);
            self.shared.memory.fetch_add(bytes.wrapping_sub(before), Relaxed);
        }
    }

    /// Spare capacity goes first: no client is closed for a buffer that it has finished with.
    pub(crate) fn measure_clients(&mut self) -> Vec<Usage> {
        let mut usages = Vec::new();
        self.for_each_client(|conns, client| {
            client.trim_buffers();
            conns.recount(client);
            let is_exempt = !client.is_evictable();
            usages.push(Usage { id: client.id(), bytes: client.accounted, is_exempt });
        });
        usages
    }

    /// Closes those of `victims` that are this core's.
    pub(crate) fn evict(&mut self, victims: &[ClientId]) {
        for &id in victims {
            self.with_client(id, |conns, client| conns.note_eviction(client));
            self.close_client(id);
        }
    }

    pub(super) fn note_eviction(&mut self, client: &Client) {
        self.counters.evicted_clients += 1;
        tracing::warn!(
            "Evicting client {} ({}): clients take more than maxmemory-clients",
            client.id(),
            client.session.address
        );
    }
}
