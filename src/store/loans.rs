//! Collections that share their chunks with a clone in a snapshot's backlog.
//!
//! Deleting such a collection frees nothing until the snapshot has written it. Meanwhile its bytes
//! must not count as data, or a cache would evict other keys in their place.

use std::sync::{Arc, OnceLock, Weak};

use hashbrown::HashMap;

use super::{Entry, Key, Table, footprint};
use crate::memory::Charge;

/// Kept with the clone, and dropped after it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Loan(Arc<OnceLock<Charge>>);

/// The loans of one table, by key.
#[derive(Debug, Default)]
pub(super) struct Loans(HashMap<Box<[u8]>, Weak<OnceLock<Charge>>>);

impl Loans {
    pub(super) fn add(&mut self, key: &[u8], loan: &Loan) {
        if self.0.len() == self.0.capacity() {
            self.0.retain(|_, loan| loan.strong_count() > 0);
            self.0.reserve(self.0.len());
        }
        self.0.insert(key.into(), Arc::downgrade(&loan.0));
    }

    /// For an entry that leaves the table.
    #[inline]
    pub(super) fn release(&mut self, entry: &Entry) {
        if !self.0.is_empty()
            && !entry.is_inline()
            && let Some(loan) = self.0.remove(entry.key())
        {
            charge(&loan, entry);
        }
    }

    /// For a table that is about to be dropped.
    pub(crate) fn release_all(&mut self, table: &Table) {
        for (key, loan) in self.0.drain() {
            if let Some(entry) = table.get(Key::new(&key)) {
                charge(&loan, entry);
            }
        }
    }
}

fn charge(loan: &Weak<OnceLock<Charge>>, entry: &Entry) {
    if let Some(charge) = loan.upgrade() {
        charge.get_or_init(|| Charge::new(footprint(entry)));
    }
}
