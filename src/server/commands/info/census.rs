//! The figures that only each core knows, added up once for all sections.

use crate::server::Core;
use crate::server::client::{Client, Peer};

#[derive(Clone, Copy, Debug, Default)]
pub struct Census {
    pub replicas: usize,
    pub blocked: usize,
    pub with_deadline: usize,
    pub subscribers: usize,
    pub watchers: usize,
    pub largest_input: usize,
    pub largest_output: usize,
    pub client_memory: usize,
    pub replica_memory: usize,
    pub connections: u64,
    pub rejected_connections: u64,
    pub closed_for_input: u64,
    pub closed_for_output: u64,
    pub evicted_clients: u64,
    pub received: u64,
    pub sent: u64,
    /// As [`crate::server::meter::Meter::rates`].
    pub rates: [f64; 3],
}

impl Census {
    pub fn of_core(core: &mut Core) -> Self {
        let (meter, (received, sent)) = (&core.meter, core.traffic());
        let mut census = Self {
            connections: meter.connections,
            rejected_connections: meter.rejected_connections,
            closed_for_input: meter.closed_for_input,
            closed_for_output: meter.closed_for_output,
            evicted_clients: meter.evicted_clients,
            received,
            sent,
            rates: meter.rates(),
            ..Self::default()
        };
        core.clients.iter().for_each(|client| census.count(core, client));
        census
    }

    pub fn count(&mut self, core: &Core, client: &Client) {
        self.blocked += usize::from(client.is_blocked());
        self.with_deadline += usize::from(client.deadline.is_some());
        self.subscribers += usize::from(client.is_subscribed());
        self.watchers += usize::from(!client.watches.is_empty());
        self.largest_input = self.largest_input.max(client.input.capacity());
        self.largest_output = self.largest_output.max(core.output_size(client));
        if client.peer == Peer::Replica {
            self.replicas += 1;
            self.replica_memory += core.memory_of(client);
        } else {
            self.client_memory += core.memory_of(client);
        }
    }

    pub fn and(self, other: Self) -> Self {
        Self {
            replicas: self.replicas + other.replicas,
            blocked: self.blocked + other.blocked,
            with_deadline: self.with_deadline + other.with_deadline,
            subscribers: self.subscribers + other.subscribers,
            watchers: self.watchers + other.watchers,
            largest_input: self.largest_input.max(other.largest_input),
            largest_output: self.largest_output.max(other.largest_output),
            client_memory: self.client_memory + other.client_memory,
            replica_memory: self.replica_memory + other.replica_memory,
            connections: self.connections + other.connections,
            rejected_connections: self.rejected_connections + other.rejected_connections,
            closed_for_input: self.closed_for_input + other.closed_for_input,
            closed_for_output: self.closed_for_output + other.closed_for_output,
            evicted_clients: self.evicted_clients + other.evicted_clients,
            received: self.received + other.received,
            sent: self.sent + other.sent,
            rates: std::array::from_fn(|index| self.rates[index] + other.rates[index]),
        }
    }
}
