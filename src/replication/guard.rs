//! The wipe guard: a primary that restarts empty must not empty its replicas.

use std::fmt;

use super::{History, ReplicationId};

/// How many of a replica's keys a snapshot also holds. Counting keys on both sides would not do:
/// an emptied primary soon has as many as before, and none of the old ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overlap {
    /// The keys looked for: all of the replica's, or a random sample of them.
    pub sought: usize,
    pub found: usize,
}

impl Overlap {
    fn is_wipe(self) -> bool {
        self.found * 10 < self.sought
    }
}

/// Why a replica keeps its data instead of following its upstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WipeRefusal {
    pub id: ReplicationId,
    pub overlap: Overlap,
}

impl fmt::Display for WipeRefusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Overlap { sought, found } = self.overlap;
        write!(
            f,
            "refusing a full sync from the unrelated history {} that would drop {}% of the keys; \
             send REPLICAOF again to accept it",
            self.id,
            (sought - found) * 100 / sought
        )
    }
}

/// What is to be done before a full sync replaces the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Clearance {
    Granted,
    CompareKeys,
    Refused(WipeRefusal),
}

#[derive(Debug, Default)]
pub(super) struct WipeGuard {
    /// An operator or a Sentinel chose this upstream, and the link has not been up since.
    commanded: bool,
    refusal: Option<WipeRefusal>,
}

impl WipeGuard {
    pub(super) fn refusal(&self) -> Option<WipeRefusal> {
        self.refusal
    }

    pub(crate) fn stand_down(&mut self) {
        *self = Self { commanded: true, refusal: None };
    }

    pub(crate) fn rearm(&mut self) {
        *self = Self::default();
    }

    pub(super) fn clear(&mut self, ours: &History, theirs: &History) -> Clearance {
        if self.commanded || ours.is_related_to(theirs) {
            return Clearance::Granted;
        }
        match &mut self.refusal {
            // Whatever that primary holds by now, it has lost the data once. Its ID is no guide:
            // it draws a new one when it restarts, or has had no replica for `repl-backlog-ttl`.
            Some(refusal) => {
                refusal.id = theirs.id();
                Clearance::Refused(*refusal)
            }
            None => Clearance::CompareKeys,
        }
    }

    pub(crate) fn weigh(&mut self, id: ReplicationId, overlap: Overlap) -> Result<(), WipeRefusal> {
        self.refusal =
            (!self.commanded && overlap.is_wipe()).then_some(WipeRefusal { id, overlap });
        self.refusal.map_or(Ok(()), Err)
    }
}

#[cfg(test)]
mod tests {
    use super::super::id::id;
    use super::*;
    use crate::log::Offset;

    #[test]
    fn the_line_is_at_more_than_nine_keys_in_ten() {
        let weigh = |sought, found| WipeGuard::default().weigh(id('b'), Overlap { sought, found });
        assert!(weigh(0, 0).is_ok() && weigh(100, 10).is_ok());
        assert!(weigh(1, 0).is_err() && weigh(100, 9).is_err());
    }

    #[test]
    fn a_refusal_holds_for_any_unrelated_history_until_it_is_overridden() {
        let ours = History::new(id('a'));
        let mut theirs = History::new(id('b'));
        let mut guard = WipeGuard::default();
        assert_eq!(guard.clear(&ours, &ours), Clearance::Granted);
        assert_eq!(guard.clear(&ours, &theirs), Clearance::CompareKeys);
        guard.weigh(id('b'), Overlap { sought: 5, found: 0 }).unwrap_err();
        for next in ['c', 'd'] {
            theirs.switch(id(next), Offset(9), 1);
            assert!(matches!(guard.clear(&ours, &theirs), Clearance::Refused(_)));
        }
        assert!(matches!(guard.clear(&ours, &History::new(id('e'))), Clearance::Refused(_)));
        assert_eq!(guard.clear(&ours, &ours), Clearance::Granted);
        guard.stand_down();
        assert_eq!(guard.clear(&ours, &theirs), Clearance::Granted);
    }
}
