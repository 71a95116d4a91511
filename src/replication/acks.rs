//! Who has how much of the stream, and who is waiting for that.

use std::collections::VecDeque;

use super::Ack;
use crate::log::Offset;

/// The copies that a client waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Need {
    pub replicas: usize,
    /// Whether only what those have synced to disk counts.
    pub(crate) on_their_disks: bool,
    pub(crate) on_own_disk: bool,
}

impl Need {
    pub fn replicas(replicas: usize) -> Self {
        Self { replicas, on_their_disks: false, on_own_disk: false }
    }
}

/// The latest acknowledgements of all replicas.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Both from the greatest down, so that the `n`th is what `n` replicas have.
    applied: Vec<Offset>,
    synced: Vec<Offset>,
    /// What this node has synced itself.
    pub(crate) own_disk: Option<Offset>,
}

impl Tally {
    /// Takes one acknowledgement for each replica.
    pub fn recount(&mut self, acks: impl Iterator<Item = Ack>) {
        self.applied.clear();
        self.synced.clear();
        for ack in acks {
            self.applied.push(ack.applied);
            self.synced.extend(ack.fsynced);
        }
        self.applied.sort_unstable_by(|a, b| b.cmp(a));
        self.synced.sort_unstable_by(|a, b| b.cmp(a));
    }

    pub fn replicas_with(&self, offset: Offset) -> usize {
        self.applied.partition_point(|applied| *applied >= offset)
    }

    pub(crate) fn disks_with(&self, offset: Offset) -> usize {
        self.synced.partition_point(|synced| *synced >= offset)
    }

    /// The offset up to which `need` is met.
    pub fn reach(&self, need: Need) -> Option<Offset> {
        const ANY: Option<Offset> = Some(Offset(u64::MAX));
        let offsets = if need.on_their_disks { &self.synced } else { &self.applied };
        let theirs = need.replicas.checked_sub(1).map_or(ANY, |rank| offsets.get(rank).copied());
        theirs.min(if need.on_own_disk { self.own_disk } else { ANY })
    }
}

/// A queue in offset order for each need. A release looks only at the front of each, so its cost
/// for a waiter does not depend on how many wait.
#[derive(Debug)]
pub struct Waiters<T>(Vec<(Need, VecDeque<(Offset, T)>)>);

impl<T> Default for Waiters<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: PartialEq> Waiters<T> {
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|(_, queue)| queue.is_empty())
    }

    /// How many wait for no disk.
    pub(crate) fn count_for_memory(&self) -> usize {
        let queues = self.0.iter().filter(|(need, _)| !need.on_own_disk && !need.on_their_disks);
        queues.map(|(_, queue)| queue.len()).sum()
    }

    pub fn furthest(&self) -> Option<Offset> {
        self.0.iter().filter_map(|(_, queue)| Some(queue.back()?.0)).max()
    }

    pub fn add(&mut self, need: Need, offset: Offset, waiter: T) {
        let index = self.0.iter().position(|(known, _)| *known == need).unwrap_or_else(|| {
            self.0.retain(|(_, queue)| !queue.is_empty());
            self.0.push((need, VecDeque::new()));
            self.0.len() - 1
        });
        let queue = &mut self.0[index].1;
        if queue.back().is_none_or(|(last, _)| *last <= offset) {
            queue.push_back((offset, waiter));
        } else {
            queue.insert(queue.partition_point(|(other, _)| *other <= offset), (offset, waiter));
        }
    }

    pub fn remove(&mut self, need: Need, offset: Offset, waiter: &T) {
        let Some((_, queue)) = self.0.iter_mut().find(|(known, _)| *known == need) else { return };
        let first = queue.partition_point(|(other, _)| *other < offset);
        let mut same_offset = queue.range(first..).take_while(|(other, _)| *other == offset);
        if let Some(index) = same_offset.position(|(_, other)| other == waiter) {
            queue.remove(first + index);
        }
    }

    pub(crate) fn take_those_for_own_disk(&mut self) -> Vec<T> {
        let queues = self.0.extract_if(.., |(need, _)| need.on_own_disk);
        queues.flat_map(|(_, queue)| queue).map(|(_, waiter)| waiter).collect()
    }

    /// Moves the waiters whose need is met to `released`.
    pub fn release(&mut self, tally: &Tally, released: &mut Vec<T>) {
        for (need, queue) in &mut self.0 {
            let reach = tally.reach(*need);
            let met =
                std::iter::from_fn(|| queue.pop_front_if(|(offset, _)| Some(*offset) <= reach));
            released.extend(met.map(|(_, waiter)| waiter));
        }
    }
}

#[test]
fn waiters_are_released_exactly_when_enough_replicas_have_their_offset() {
    let mut waiters = Waiters::default();
    let on_disks = Need { on_their_disks: true, ..Need::replicas(1) };
    let on_own_disk = Need { on_own_disk: true, ..Need::replicas(0) };
    waiters.add(Need::replicas(1), Offset(31), "late");
    waiters.add(Need::replicas(1), Offset(30), "one");
    waiters.add(Need::replicas(1), Offset(30), "gone");
    waiters.add(Need::replicas(2), Offset(20), "two");
    waiters.add(Need::replicas(3), Offset(0), "three");
    waiters.add(on_disks, Offset(11), "theirs");
    waiters.add(on_own_disk, Offset(0), "ours");
    waiters.remove(Need::replicas(1), Offset(30), &"gone");

    let mut tally = Tally::default();
    let mut released = Vec::new();
    let ack = |applied, synced| Ack {
        applied: Offset(applied),
        fsynced: Some(Offset(synced)),
        ..Ack::default()
    };
    tally.recount([ack(20, 10), ack(30, 0)].into_iter());
    waiters.release(&tally, &mut released);
    assert_eq!(std::mem::take(&mut released), ["one", "two"]);

    tally.recount([ack(31, 11), ack(30, 0), ack(0, 0)].into_iter());
    tally.own_disk = Some(Offset(0));
    waiters.release(&tally, &mut released);
    assert_eq!(released, ["late", "three", "theirs", "ours"]);
    assert!(waiters.is_empty());
}
