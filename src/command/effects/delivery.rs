//! What commands send to clients other than their own.

use std::collections::VecDeque;
use std::ops::Deref;

use bytes::Bytes;
use hashbrown::HashMap;

use crate::command::ClientId;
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

    /// The most output that a client who gets this may have. Zero is no limit.
    fn limit(&self, settings: &Settings) -> u64 {
        let limits = &settings.client_output_buffer_limit;
        match self {
            Self::Message(_) | Self::Shown(_) => limits.pubsub.hard,
            Self::Invalidation { redirected: true, .. } => limits.pubsub.hard,
            Self::Invalidation { .. } | Self::RedirectGone(_) => limits.normal.hard,
            Self::Unblocked(_) | Self::OutOfReach(..) | Self::Overflow => 0,
        }
    }
}

/// The deliveries of one round or lease, in order. No client can read any before all are made, so
/// its output limit applies to them already.
#[derive(Debug, Default)]
pub(crate) struct Deliveries {
    queue: VecDeque<Delivery>,
    charge: Charge,
    bytes: u64,
    /// The bytes for each client. They are counted only once all together are past a limit.
    by_client: HashMap<ClientId, u64>,
}

impl Deliveries {
    pub(crate) fn push(&mut self, to: ClientId, mut parcel: Parcel, settings: &Settings) {
        let len = parcel.size() as u64;
        let limit = match parcel.limit(settings) {
            0 => u64::MAX,
            limit => limit.max(ReplyLimit::FREE_BYTES as u64),
        };
        self.bytes += len;
        if self.bytes > limit || !self.by_client.is_empty() {
            let earlier = self.count(to, len);
            if earlier > limit {
                return;
            } else if earlier + len > limit {
                parcel = Parcel::Overflow;
            }
        }
        self.queue.push_back(Delivery { to, parcel });
        self.recharge();
    }

    /// Returns how much the client had before.
    fn count(&mut self, to: ClientId, len: u64) -> u64 {
        if self.by_client.is_empty() {
            for delivery in &self.queue {
                *self.by_client.entry(delivery.to).or_default() += delivery.parcel.size() as u64;
            }
        }
        let bytes = self.by_client.entry(to).or_default();
        std::mem::replace(bytes, *bytes + len)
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
