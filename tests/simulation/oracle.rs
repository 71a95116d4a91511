//! What truly happened, kept apart from the code under test, and the checks against it.
//!
//! Whatever a primary appends is a node in one tree, and carries that node's number, its [`Mark`],
//! as its last argument. So the oracle knows where each server stands without believing its IDs.

use std::collections::{HashMap, HashSet};

use headrace::log::Offset;
use headrace::replication::{History, Offer, ReplicationId};

use crate::network::Host;

/// A dataset in which each write has made one key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Data {
    pub keys: usize,
    pub digest: u64,
}

impl Data {
    pub fn with(self, db: usize, key: u64) -> Self {
        let mixed = (self.digest ^ key).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29);
        Self { keys: self.keys + 1, digest: mixed.wrapping_add(db as u64) }
    }
}

/// A place between two commands of some stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark(pub usize);

struct Place {
    parent: Option<Mark>,
    end: Offset,
    data: Data,
    /// The index of the term in which it was written.
    term: usize,
}

/// One primary's time under one ID.
struct Term {
    first: Mark,
    last: Mark,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Violation {
    /// One ID and offset, two datasets.
    Ambiguous,
    /// A replica applied something that does not follow from what it had.
    BrokenStream,
    /// A history says that two streams share more than they do.
    FalseHistory,
    NeedlessFullSync,
    /// A client was told of more copies than there ever were.
    FalseAcknowledgement,
    LostWrite,
    /// A write that was answered under `appendonly` is gone after a crash.
    NotDurable,
    /// The log dropped bytes that a link had yet to send.
    LostBacklog,
    /// The number of good replicas changed although the links had said that it could not.
    StaleQuorum,
    /// A client still waits although all that it needs is there.
    StuckClient,
    NoConvergence,
    /// A link broke, or outlived its replica, with no fault to blame.
    UnsteadyLink,
}

#[derive(Default)]
pub struct Oracle {
    places: Vec<Place>,
    terms: Vec<Term>,
    term_of: HashMap<ReplicationId, usize>,
    datasets: HashMap<(ReplicationId, Offset), Data>,
    before_write: HashMap<Data, Data>,
    /// A bit for each host that has ever had the write which made this dataset.
    holders: HashMap<Data, u64>,
    /// The datasets that some stream has had at offset zero.
    origins: HashSet<Data>,
    /// What each host's append-only log must bring back.
    durable: HashMap<Host, Data>,
    /// What clients have been shown since the last failover.
    answered: Vec<Data>,
    pub violation: Option<(Violation, String)>,
}

impl Oracle {
    pub fn report(&mut self, violation: Violation, details: String) {
        self.violation.get_or_insert((violation, details));
    }

    pub fn next_mark(&self) -> Mark {
        Mark(self.places.len())
    }

    /// A primary records under `id`: from `at`, or else from data that no stream has led to.
    pub fn lead(&mut self, id: ReplicationId, at: Option<Mark>, end: Offset, data: Data) -> Mark {
        let term = self.terms.len();
        let first = at.unwrap_or(self.next_mark());
        if at.is_none() {
            self.places.push(Place { parent: None, end, data, term });
        }
        self.term_of.entry(id).or_insert_with(|| {
            self.terms.push(Term { first, last: first });
            term
        });
        first
    }

    /// The primary of `id` has appended something.
    pub fn extend(&mut self, id: ReplicationId, end: Offset, data: Data) -> Mark {
        let term = self.term_of[&id];
        let mark = self.next_mark();
        let parent = Some(std::mem::replace(&mut self.terms[term].last, mark));
        self.places.push(Place { parent, end, data, term });
        mark
    }

    pub fn write(&mut self, data: Data, db: usize, key: u64) -> Data {
        self.before_write.insert(data.with(db, key), data);
        data.with(db, key)
    }

    pub fn common_keys(&self, mut ours: Data, mut theirs: Data) -> usize {
        while ours != theirs {
            let larger = if ours.keys > theirs.keys { &mut ours } else { &mut theirs };
            *larger = self.before_write.get(larger).copied().unwrap_or_default();
        }
        ours.keys
    }

    /// The last place that the streams up to `a` and `b` share.
    fn fork(&self, mut a: Mark, mut b: Mark) -> Option<Mark> {
        while a != b {
            (a, b) = (a.min(b), self.places[a.max(b).0].parent?);
        }
        Some(a)
    }

    fn leads_to(&self, earlier: Mark, later: Mark) -> bool {
        self.fork(earlier, later) == Some(earlier)
    }

    pub fn check_step(&mut self, host: Host, from: Option<Mark>, to: Mark) {
        if self.places[to.0].parent != from {
            self.report(Violation::BrokenStream, format!("{host} went from {from:?} to {to:?}"));
        }
    }

    /// `host` is at `at`, and calls that `end` of `history`.
    pub fn check_data(&mut self, host: Host, history: &History, at: Mark, end: Offset, data: Data) {
        for id in history.aliases(end).chain([history.id()]) {
            let known = *self.datasets.entry((id, end)).or_insert(data);
            if known != data {
                let details = format!("{id}:{end} is {data:?} on {host}, and was {known:?}");
                self.report(Violation::Ambiguous, details);
            }
        }
        let place = &self.places[at.0];
        if (place.end, place.data) != (end, data) {
            self.report(Violation::BrokenStream, format!("{host} has {at:?} wrong, at {end}"));
        }
        if end == Offset(0) {
            self.origins.insert(data);
        }
        let mut next = Some(data);
        while let Some(data) = next {
            let holders = self.holders.entry(data).or_default();
            next = self.before_write.get(&data).copied().filter(|_| *holders & 1 << host == 0);
            *holders |= 1 << host;
        }
    }

    pub fn check_history(&mut self, host: Host, history: &History, at: Mark) {
        let last_of = |id| self.terms[self.term_of[&id]].last;
        let last = last_of(history.id());
        let is_true = self.leads_to(at, last)
            && history.former().iter().all(|former| {
                let fork = self.fork(last, last_of(former.id));
                fork.is_some_and(|fork| former.offset <= self.places[fork.0].end)
            });
        if !is_true {
            self.report(Violation::FalseHistory, format!("{host} at {at:?} claims {history}"));
        }
    }

    /// Whether a replica at `theirs` must be let resume by a server at `ours`, which has the stream
    /// from `kept`. Every server remembers `memory` former IDs.
    pub fn can_resume(&self, theirs: Mark, ours: Mark, kept: Offset, memory: usize) -> bool {
        let place = &self.places[theirs.0];
        // Both once knew the ID that it was written under. Only these can have pushed that out.
        let crowds =
            |term: &&Term| self.leads_to(term.first, ours) || self.leads_to(theirs, term.first);
        let later_ids = || self.terms[place.term + 1..].iter().filter(crowds).count();
        let beside = || self.terms.iter().filter(|term| term.first == theirs).count();
        self.leads_to(theirs, ours)
            && place.end >= kept
            && later_ids() <= memory
            && beside() < Offer::MAX_ALIASES
    }

    /// Whether `data` is what a stream began with, so that no offset stands for its writes.
    pub fn is_origin(&self, data: Data) -> bool {
        self.origins.contains(&data)
    }

    /// `host` has told a client that so many replicas have `data`.
    pub fn check_copies(&mut self, host: Host, data: Data, replicas: usize) {
        let holders = self.holders.get(&data).copied().unwrap_or_default();
        let copies = (holders & !(1 << host)).count_ones() as usize;
        if copies < replicas && data.keys > 0 {
            let details = format!("{host} counted {replicas} replicas with {data:?}, of {copies}");
            self.report(Violation::FalseAcknowledgement, details);
        }
    }

    /// `host` has answered a write under `appendonly`.
    pub fn promise_durability(&mut self, host: Host, data: Data) {
        let promised = self.durable.entry(host).or_default();
        if data.keys > promised.keys {
            *promised = data;
        }
    }

    /// A full sync or an operator has replaced the data of `host`.
    pub fn void_durability(&mut self, host: Host) {
        self.durable.remove(&host);
    }

    /// `host` has restarted with `data`.
    pub fn check_durability(&mut self, host: Host, data: Data) {
        if let Some(&promised) = self.durable.get(&host)
            && self.common_keys(promised, data) < promised.keys
        {
            self.report(
                Violation::NotDurable,
                format!("{host} has {data:?}, without {promised:?}"),
            );
        }
    }

    pub fn answer(&mut self, shown: Data) {
        self.answered.push(shown);
    }

    /// Checks that a new primary has all that clients were ever shown. Returns how many answers
    /// that covers.
    pub fn check_survival(&mut self, host: Host, data: Data) -> usize {
        let answered = std::mem::take(&mut self.answered);
        if let Some(lost) = answered.iter().find(|it| self.common_keys(**it, data) < it.keys) {
            self.report(Violation::LostWrite, format!("{host} has {data:?}, without {lost:?}"));
        }
        // The largest holds the others.
        self.answered.extend(answered.iter().max_by_key(|it| it.keys));
        answered.len()
    }
}
