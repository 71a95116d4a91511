//! A consumer's dealings with its group during one command, and how replicas learn of them.
//!
//! Reads and claims depend on the clock, so they are logged as their outcome: an `XCLAIM` for each
//! entry that they touched, and `XGROUP` for a new consumer and for the group's position.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::command::Context;
use crate::config::EventClasses;
use crate::store::stream::{Entries, Group, Id, Pending};

pub(super) struct Session<'a> {
    pub group: &'a mut Group,
    pub entries: &'a Entries,
    pub now: i64,
    consumer: Arc<[u8]>,
    is_new: bool,
    logs: bool,
    first_position: (Id, Option<u64>),
    touched: SmallVec<[(Id, Pending); 2]>,
    assigned: bool,
    dropped: bool,
}

impl<'a> Session<'a> {
    pub(super) fn open(
        (group, entries): (&'a mut Group, &'a Entries),
        consumer: &[u8],
        now: i64,
        logs: bool,
    ) -> Self {
        let (consumer, is_new) = group.meet(consumer, now);
        Self {
            consumer: consumer.name().clone(),
            first_position: (group.last_delivered, group.entries_read),
            group,
            entries,
            now,
            is_new,
            logs,
            touched: SmallVec::new(),
            assigned: false,
            dropped: false,
        }
    }

    /// The first entry from `start` on that is pending for the consumer, and its deliveries.
    pub(crate) fn next_owned(&self, start: Id) -> Option<(Id, u64)> {
        let consumer = self.group.consumer(&self.consumer)?;
        self.group.pending_of(consumer, start).next().map(|(id, pending)| (id, pending.deliveries))
    }

    /// Makes an entry pending for the consumer.
    pub(crate) fn assign(&mut self, id: Id, delivered_at: i64, deliveries: u64) {
        self.assigned = true;
        self.note_delivery(id, delivered_at, deliveries);
    }

    /// The same for an entry that it owns already, which does not count as activity.
    pub(crate) fn note_delivery(&mut self, id: Id, delivered_at: i64, deliveries: u64) {
        let pending = Pending { owner: self.consumer.clone(), delivered_at, deliveries };
        if self.logs {
            self.touched.push((id, pending.clone()));
        }
        self.group.assign(id, pending);
    }

    /// Forgets an entry that has left the stream. Claiming it does the same on a replica.
    pub(crate) fn drop_deleted(&mut self, id: Id) {
        if let Some(pending) = self.group.acknowledge(id) {
            self.dropped = true;
            self.touched.push((id, pending));
        }
    }

    pub(super) fn close(self) -> Outcome {
        if self.assigned
            && let Some(consumer) = self.group.consumer_mut(&self.consumer)
        {
            consumer.active_at = Some(self.now);
        }
        let position = (self.group.last_delivered, self.group.entries_read);
        let moved = position != self.first_position;
        Outcome {
            changed: self.is_new || self.assigned || self.dropped || moved,
            new_consumer: self.is_new.then_some(self.consumer),
            touched: self.touched,
            position,
            moved,
        }
    }
}

/// What a session did. It borrows nothing, so that the context is free again.
#[must_use]
pub(super) struct Outcome {
    changed: bool,
    new_consumer: Option<Arc<[u8]>>,
    touched: SmallVec<[(Id, Pending); 2]>,
    position: (Id, Option<u64>),
    moved: bool,
}

impl Outcome {
    pub(super) fn report(self, cx: &mut Context, key: &[u8], group: &[u8]) {
        if self.changed {
            super::bookkept(cx, key, None);
        }
        if let Some(consumer) = &self.new_consumer {
            cx.notify(key, EventClasses::STREAM, "xgroup-createconsumer");
            cx.log_as(&[b"XGROUP", b"CREATECONSUMER", key, group, consumer]);
        }
        if !cx.logs() {
            return;
        }
        let last_delivered = self.position.0.text();
        let entries_read = self.position.1;
        let mut time = itoa::Buffer::new();
        let mut count = itoa::Buffer::new();
        for (id, pending) in &self.touched {
            cx.log_as(&[
                b"XCLAIM",
                key,
                group,
                &pending.owner,
                b"0",
                &id.text(),
                b"TIME",
                time.format(pending.delivered_at).as_bytes(),
                b"RETRYCOUNT",
                count.format(pending.deliveries as i64).as_bytes(),
                b"FORCE",
                b"JUSTID",
                b"LASTID",
                &last_delivered,
            ]);
        }
        if self.moved {
            // A count that has wrapped around would be refused.
            let read = entries_read.and_then(|read| i64::try_from(read).ok()).unwrap_or(-1);
            let read = count.format(read).as_bytes();
            cx.log_as(&[b"XGROUP", b"SETID", key, group, &last_delivered, b"ENTRIESREAD", read]);
        }
    }
}
