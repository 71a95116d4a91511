//! `maxmemory-clients`: closing the clients that take the most memory, when all take too much.

use std::sync::atomic::Ordering::Relaxed;

use crate::command::ClientId;
use crate::engine::Hold;
use crate::server::Core;
use crate::server::client::{Client, Peer};

/// A client's share of the total is corrected when it is off by this much.
const GRAIN: usize = 4 << 10;

#[derive(Debug, Default)]
pub struct ClientEviction {
    /// Whether a review waits for its hold, or has found nobody to close since the last tick.
    is_resting: bool,
}

struct Usage {
    id: ClientId,
    bytes: usize,
    is_exempt: bool,
}

impl Core {
    /// Brings the total up to date with one client, and has it reviewed if it is too much.
    #[inline]
    pub fn account_for(&mut self, client: &mut Client) {
        let Some(limit) = self.rules.client_memory_limit else { return };
        self.recount(client);
        if self.rules.client_memory.load(Relaxed) > limit.get() && !self.client_eviction.is_resting
        {
            self.client_eviction.is_resting = true;
            self.exclusively(Self::evict_clients);
        }
    }

    /// On each tick. Output that has been sent since is noticed only here.
    pub fn review_client_memory(&mut self) {
        self.client_eviction.is_resting = false;
        if self.rules.client_memory_limit.is_some() {
            for socket in self.clients.sockets() {
                self.with_socket(socket, Self::account_for);
            }
        }
    }

    fn recount(&self, client: &mut Client) {
        let bytes = if client.peer == Peer::Normal { self.memory_of(client) } else { 0 };
        if bytes.abs_diff(client.accounted) >= GRAIN || client.accounted == 0 {
            let before = std::mem::replace(&mut client.accounted, bytes);
            self.rules.client_memory.fetch_add(bytes.wrapping_sub(before), Relaxed);
        }
    }

    fn evict_clients(&mut self, hold: &mut Hold) {
        let Some(limit) = self.rules.client_memory_limit else { return };
        let mut usages: Vec<_> =
            self.ask_all(hold, Self::measure_clients).into_iter().flatten().collect();
        let mut total: usize = usages.iter().map(|usage| usage.bytes).sum();
        usages.retain(|usage| !usage.is_exempt);
        usages.sort_unstable_by_key(|usage| usage.bytes);
        let mut victims = Vec::new();
        while total > limit.get()
            && let Some(largest) = usages.pop()
        {
            total -= largest.bytes;
            victims.push(largest.id);
        }
        self.client_eviction.is_resting = total > limit.get();
        if !victims.is_empty() {
            self.ask_all(hold, move |core| core.evict_own_clients(&victims));
            self.bounce_rounds(hold);
        }
    }

    /// Spare capacity goes first: no client is closed for a buffer that it has finished with.
    fn measure_clients(&mut self) -> Vec<Usage> {
        let measure = |core: &mut Self, client: &mut Client| {
            client.trim_buffers();
            core.recount(client);
            Usage { id: client.id(), bytes: client.accounted, is_exempt: !client.is_evictable() }
        };
        self.clients.sockets().into_iter().filter_map(|it| self.with_socket(it, measure)).collect()
    }

    fn evict_own_clients(&mut self, victims: &[ClientId]) {
        for &id in victims {
            if self.with_client(id, |core, client| core.note_eviction(client)).is_some() {
                self.close_client(id);
            }
        }
    }

    pub fn note_eviction(&mut self, client: &Client) {
        self.meter.evicted_clients += 1;
        tracing::warn!(
            "Evicting client {} ({}): clients take more than maxmemory-clients",
            client.id(),
            client.address
        );
    }
}
