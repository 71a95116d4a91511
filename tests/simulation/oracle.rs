//! What truly happened, kept apart from the code under test, and the checks against it.
//!
//! Whatever a primary appends is a node in one tree, and carries that node's number, its [`Mark`],
//! as its last argument. So the oracle knows where each server stands without believing its IDs.

use std::collections::HashMap;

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
    /// A bit for each host that has ever had it.
    holders: u64,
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
    /// A wait ended although too few replicas ever had the write.
    FalseAcknowledgement,
    LostWrite,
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
        let (term, first) = (self.terms.len(), at.unwrap_or(self.next_mark()));
        if at.is_none() {
            self.places.push(Place { parent: None, end, data, term, holders: 0 });
        }
        self.term_of.entry(id).or_insert_with(|| {
            self.terms.push(Term { first, last: first });
            term
        });
        first
    }

    /// The primary of `id` has appended something.
    pub fn extend(&mut self, id: ReplicationId, end: Offset, data: Data) -> Mark {
        let (term, mark) = (self.term_of[&id], self.next_mark());
        let parent = Some(std::mem::replace(&mut self.terms[term].last, mark));
        self.places.push(Place { parent, end, data, term, holders: 0 });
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
        let mut next = Some(at);
        while let Some(place) = next.map(|mark| &mut self.places[mark.0]) {
            next = place.parent.filter(|_| place.holders & 1 << host == 0);
            place.holders |= 1 << host;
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

    /// A wait on `host` for `replicas` copies of `at` has ended.
    pub fn check_copies(&mut self, host: Host, at: Mark, replicas: usize) {
        let copies = (self.places[at.0].holders & !(1 << host)).count_ones() as usize;
        if copies < replicas {
            let details = format!("{host} counted {replicas} replicas with {at:?}, of {copies}");
            self.report(Violation::FalseAcknowledgement, details);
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
