//! What a core measures about its connections, and the sums over all cores.

use std::collections::VecDeque;

use super::{Client, Connections};
use crate::server::policy::Peer;

/// How many ticks a rate is averaged over.
const SAMPLES: usize = 16;

#[derive(Debug, Default)]
pub(super) struct Counters {
    pub connections: u64,
    pub rejected_connections: u64,
    pub closed_for_input: u64,
    pub closed_for_output: u64,
    pub evicted_clients: u64,
    /// The bytes received and sent before the last reset.
    earlier_traffic: (u64, u64),
    /// Unix milliseconds, with the calls, bytes received and bytes sent until then.
    samples: VecDeque<(i64, [u64; 3])>,
}

impl Counters {
    fn rates(&self) -> [f64; 3] {
        let Some(((start, first), (end, last))) = self.samples.front().zip(self.samples.back())
        else {
            return [0.0; 3];
        };
        let seconds = (end - start).max(1) as f64 / 1000.0;
        std::array::from_fn(|index| last[index].saturating_sub(first[index]) as f64 / seconds)
    }
}

/// The figures that only each core knows.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Census {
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
    /// Calls, bytes received and bytes sent, for each second of late.
    pub rates: [f64; 3],
}

impl Census {
    pub(crate) fn and(self, other: Self) -> Self {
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

impl Connections {
    /// Of this core, without the client that is running.
    pub(crate) fn census(&self) -> Census {
        let counters = &self.counters;
        let (received, sent) = self.traffic();
        let own = Census {
            connections: counters.connections,
            rejected_connections: counters.rejected_connections,
            closed_for_input: counters.closed_for_input,
            closed_for_output: counters.closed_for_output,
            evicted_clients: counters.evicted_clients,
            received,
            sent,
            rates: counters.rates(),
            ..Census::default()
        };
        self.clients().map(|client| self.census_of(client)).fold(own, Census::and)
    }

    pub(crate) fn census_of(&self, client: &Client) -> Census {
        let is_replica = client.session.peer == Peer::Replica;
        let memory = self.memory_of(client);
        Census {
            replicas: is_replica.into(),
            blocked: client.is_blocked().into(),
            with_deadline: client.deadline.is_some().into(),
            subscribers: client.session.is_subscribed().into(),
            watchers: (!client.session.watches.is_empty()).into(),
            largest_input: client.input.capacity(),
            largest_output: self.output_size(client),
            client_memory: if is_replica { 0 } else { memory },
            replica_memory: if is_replica { memory } else { 0 },
            ..Census::default()
        }
    }

    /// On each tick, with the calls that this core's shard has counted.
    pub(crate) fn sample(&mut self, shard_calls: u64) {
        let calls = shard_calls + self.stats().calls();
        let (received, sent) = self.traffic();
        if self.counters.samples.len() > SAMPLES {
            self.counters.samples.pop_front();
        }
        self.counters.samples.push_back((self.now, [calls, received, sent]));
    }

    pub(crate) fn reset_stats(&mut self) {
        self.stats().reset();
        self.counters = Counters { earlier_traffic: self.ring.traffic(), ..Counters::default() };
    }

    /// The bytes that this core has received and sent since the last reset.
    fn traffic(&self) -> (u64, u64) {
        let (received, sent) = self.ring.traffic();
        let earlier = self.counters.earlier_traffic;
        (received - earlier.0, sent - earlier.1)
    }
}
