//! What commands send to clients other than their own.

use std::collections::VecDeque;
use std::ops::Deref;

use bytes::Bytes;
use hashbrown::HashMap;

use crate::command::{ClientId, Environment};
use crate::config::Settings;
use crate::memory::Charge;
use crate::resp::{Reply, ReplyLimit};
use crate::store::DbIndex;

/// A queue that a wide fan-out has grown past this is not kept.
const KEPT_CAPACITY: usize = 16 << 10;

#[derive(Debug)]
pub struct Delivery {
    pub to: ClientId,
    pub(crate) parcel: Parcel,
}

#[derive(Debug)]
pub(crate) enum Parcel {
    /// A Pub/Sub message, without the first byte, which depends on the receiver's protocol.
    Message(Bytes),
    /// The reply that a blocked client has been waiting for.
    Unblocked(Box<Reply>),
    /// A key that a blocked client waits for has changed, but serving it takes more shards.
    OutOfReach(DbIndex, Box<[u8]>),
    /// A line for `MONITOR`.
    Shown(Bytes),
    /// A tracked key has changed, or all have. `redirected` if another client had it tracked.
    Invalidation { key: Option<Bytes>, redirected: bool },
    /// An invalidation was lost, because the client that should get it has closed.
    RedirectGone(ClientId),
    /// More was meant for the client at once than its output limit allows, and has been dropped.
    Overflow,
}

impl Parcel {
    /// About how much it adds to a client's output.
    pub(crate) fn size(&self) -> usize {
        const FRAMING: usize = 32;
        match self {
            Self::Message(bytes) | Self::Shown(bytes) => bytes.len(),
            Self::Unblocked(reply) => reply.len(),
            Self::Invalidation { key: Some(key), .. } => FRAMING + key.len(),
            _ => FRAMING,
        }
    }

    /// The hard output limit of a client who gets this, where zero is none. `None` if it is never
    /// dropped.
    fn limit(&self, settings: &Settings) -> Option<u64> {
        let limits = &settings.client_output_buffer_limit;
        match self {
            Self::Message(_) | Self::Shown(_) => Some(limits.pubsub.hard),
            Self::Invalidation { redirected: true, .. } => Some(limits.pubsub.hard),
            Self::Invalidation { .. } | Self::RedirectGone(_) => Some(limits.normal.hard),
            Self::Unblocked(_) | Self::OutOfReach(..) | Self::Overflow => None,
        }
    }
}

/// The deliveries of one round or lease, in order. No client can read any before all are made, so
/// its output limit and `maxmemory-clients` apply to them already.
#[derive(Debug, Default)]
pub(crate) struct Deliveries {
    queue: VecDeque<Delivery>,
    charge: Charge,
    /// For all clients that have not overflowed.
    bytes: u64,
    /// The bytes for each client, or `None` once it has overflowed. They are counted only once all
    /// together are past a limit.
    by_client: HashMap<ClientId, Option<u64>>,
}

impl Deliveries {
    pub(crate) fn push(&mut self, to: ClientId, mut parcel: Parcel, env: &Environment) {
        const FREE_BYTES: u64 = ReplyLimit::FREE_BYTES as u64;
        if let Some(hard) = parcel.limit(&env.settings) {
            let own_limit = if hard == 0 { u64::MAX } else { hard.max(FREE_BYTES) };
            let common_limit = env.client_memory_limit.map_or(u64::MAX, |it| it.get() as u64);
            let len = parcel.size() as u64;
            if self.bytes + len > own_limit.min(common_limit) || !self.by_client.is_empty() {
                let Some(share) = self.count(to, len) else { return };
                let total = self.bytes + len;
                // As in an eviction of clients, the large ones go.
                let is_evicted = total > common_limit
                    && share > FREE_BYTES
                    && share >= total / self.by_client.len() as u64
                    && env.records().identities.get(&to).is_some_and(|it| it.is_evictable);
                if share > own_limit || is_evicted {
                    self.by_client.insert(to, None);
                    self.bytes = total.saturating_sub(share);
                    parcel = Parcel::Overflow;
                } else {
                    self.bytes = total;
                }
            } else {
                self.bytes += len;
            }
        }
        self.queue.push_back(Delivery { to, parcel });
        self.recharge();
    }

    /// Adds to a client's bytes and returns them, unless it has overflowed.
    fn count(&mut self, to: ClientId, len: u64) -> Option<u64> {
        let add = |by_client: &mut HashMap<ClientId, Option<u64>>, to, len| {
            let bytes = by_client.entry(to).or_insert(Some(0)).as_mut()?;
            *bytes += len;
            Some(*bytes)
        };
        if self.by_client.is_empty() {
            for delivery in &self.queue {
                add(&mut self.by_client, delivery.to, delivery.parcel.size() as u64);
            }
        }
        add(&mut self.by_client, to, len)
    }

    /// Takes over the first `count` of `source`.
    pub(crate) fn absorb(&mut self, source: &mut Self, count: usize) {
        self.queue.extend(source.queue.drain(..count));
        self.recharge();
    }

    pub(crate) fn drain(&mut self) -> impl Iterator<Item = Delivery> {
        self.queue.drain(..)
    }

    #[inline]
    pub(crate) fn clear(&mut self) {
        if self.queue.capacity() > 0 {
            self.queue.clear();
            self.queue.shrink_to(KEPT_CAPACITY);
            self.recharge();
            self.bytes = 0;
            self.by_client = HashMap::new();
        }
    }

    fn recharge(&mut self) {
        self.charge.set(self.queue.capacity() * size_of::<Delivery>());
    }
}

impl Deref for Deliveries {
    type Target = VecDeque<Delivery>;

    fn deref(&self) -> &Self::Target {
        &self.queue
    }
}
