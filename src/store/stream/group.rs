//! A consumer group: how far it has read, and who has yet to acknowledge what.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Entries, Id, Tree};

/// An entry that was delivered and not acknowledged. It may have left the stream since.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pending {
    pub(crate) owner: Arc<[u8]>,
    /// Unix milliseconds.
    pub(crate) delivered_at: i64,
    pub(crate) deliveries: u64,
}

impl Pending {
    /// Milliseconds since the last delivery.
    pub(crate) fn idle(&self, now: i64) -> i64 {
        now.saturating_sub(self.delivered_at).max(0)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Consumer {
    name: Arc<[u8]>,
    pending: Tree<()>,
    /// When it last tried to read or claim, in Unix milliseconds.
    pub seen_at: i64,
    /// When that last made an entry pending for it.
    pub active_at: Option<i64>,
}

impl Consumer {
    pub(crate) fn name(&self) -> &Arc<[u8]> {
        &self.name
    }

    /// The part of the group's pending entries that it owns.
    pub(crate) fn pending(&self) -> &Tree<()> {
        &self.pending
    }
}

#[derive(Clone, Debug)]
pub struct Group {
    pub(crate) last_delivered: Id,
    /// How many entries were ever added up to `last_delivered`, if that is known.
    pub(crate) entries_read: Option<u64>,
    pending: Tree<Pending>,
    consumers: BTreeMap<Arc<[u8]>, Consumer>,
}

impl Group {
    pub fn new(last_delivered: Id, entries_read: Option<u64>) -> Self {
        Self { last_delivered, entries_read, pending: Tree::default(), consumers: BTreeMap::new() }
    }

    pub fn pending(&self) -> &Tree<Pending> {
        &self.pending
    }

    /// What `consumer` owns, from `start` on.
    pub(crate) fn pending_of<'a>(
        &'a self,
        consumer: &'a Consumer,
        start: Id,
    ) -> impl Iterator<Item = (Id, &'a Pending)> {
        consumer
            .pending
            .ascending_from(start)
            .filter_map(|(id, ())| Some((id, self.pending.get(id)?)))
    }

    /// In the order of their names.
    pub(crate) fn consumers(&self) -> impl ExactSizeIterator<Item = &Consumer> {
        self.consumers.values()
    }

    pub(super) fn consumers_mut(&mut self) -> impl Iterator<Item = &mut Consumer> {
        self.consumers.values_mut()
    }

    pub(crate) fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name)
    }

    pub(crate) fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(name)
    }

    /// The consumer, noted as seen at `now`, and whether it had to be made.
    pub(crate) fn meet(&mut self, name: &[u8], now: i64) -> (&mut Consumer, bool) {
        let known = self.consumers.get(name).map(|consumer| consumer.name.clone());
        let is_new = known.is_none();
        let entry = self.consumers.entry(known.unwrap_or_else(|| name.into()));
        let consumer = entry.or_insert_with_key(|name| Consumer {
            name: name.clone(),
            pending: Tree::default(),
            seen_at: now,
            active_at: None,
        });
        consumer.seen_at = now;
        (consumer, is_new)
    }

    /// Forgets a consumer with its pending entries, and returns how many those were.
    pub(crate) fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        for (id, ()) in consumer.pending.iter() {
            _ = self.pending.remove(id);
        }
        Some(consumer.pending.len())
    }

    /// Makes an entry pending, and takes it from whoever had it. Its owner must have been met.
    pub(crate) fn assign(&mut self, id: Id, pending: Pending) {
        let owner = self.consumers.get_mut(&pending.owner).expect("the owner was met");
        let changes_hands = owner.pending.insert(id, ()).is_none();
        if let Some(old) = self.pending.insert(id, pending)
            && changes_hands
        {
            self.disown(id, &old);
        }
    }

    /// Ends an entry's being pending.
    pub fn acknowledge(&mut self, id: Id) -> Option<Pending> {
        self.pending.remove(id).inspect(|old| self.disown(id, old))
    }

    fn disown(&mut self, id: Id, old: &Pending) {
        if let Some(owner) = self.consumers.get_mut(&old.owner) {
            owner.pending.remove(id);
        }
    }

    /// Moves on to `id`, the entry after the last delivered.
    pub(crate) fn advance(&mut self, id: Id, entries: &Entries) {
        self.last_delivered = id;
        match self.entries_read {
            Some(read) if !entries.has_gap_from(id) => {
                self.entries_read = Some(read.wrapping_add(1))
            }
            _ => self.entries_read = entries.added_up_to(id),
        }
    }

    /// How many entries it has yet to be given, if that is known.
    pub(crate) fn lag(&self, entries: &Entries) -> Option<i64> {
        let counted = self
            .entries_read
            .filter(|_| entries.added > 0 && !entries.has_gap_from(self.last_delivered));
        let read = counted.or_else(|| entries.added_up_to(self.last_delivered))?;
        Some(entries.added.wrapping_sub(read) as i64)
    }

    pub(super) fn heap_bytes(&self) -> usize {
        let consumer = |it: &Consumer| {
            size_of::<(Arc<[u8]>, Consumer)>() + it.name.len() + it.pending.heap_bytes()
        };
        size_of::<Self>()
            + self.pending.heap_bytes()
            + self.consumers().map(consumer).sum::<usize>()
    }
}
