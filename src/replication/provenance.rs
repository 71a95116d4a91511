//! What a snapshot records about its place in the stream.

use super::{History, Position, ReplicationId, parse_offset};
use crate::log::Offset;

const ID: &str = "repl-id";
const OFFSET: &str = "repl-offset";
const DATABASE: &str = "repl-stream-db";
const HISTORY: &str = "headrace-history";
const LOCAL_WRITES: &str = "headrace-local-writes";

/// Where in which stream a snapshot was cut.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Provenance {
    pub history: History,
    pub offset: Offset,
    /// The database that the stream had selected. A relay adds no `SELECT`, so whoever goes on
    /// from the snapshot has no other way to know.
    pub db: usize,
    /// A replica has changed the data outside the stream. It can go on from the snapshot, but
    /// whoever leads from it has a dataset that no former ID names.
    pub has_local_writes: bool,
}

impl Provenance {
    pub fn position(&self) -> Position {
        Position { id: self.history.id(), offset: self.offset }
    }

    /// The auxiliary fields of an RDB file. Redis reads the first three and skips the rest.
    pub fn aux_fields(&self) -> Vec<(&'static str, String)> {
        let mut fields = vec![
            (DATABASE, self.db.to_string()),
            (ID, self.history.id().to_string()),
            (OFFSET, self.offset.to_string()),
            (HISTORY, self.history.to_string()),
        ];
        fields.extend(self.has_local_writes.then(|| (LOCAL_WRITES, "1".into())));
        fields
    }

    /// Reads a snapshot's auxiliary fields. Without all of Redis's three, it names no position.
    pub fn from_aux<'a>(field: impl Fn(&str) -> Option<&'a [u8]>) -> Option<Self> {
        let mut history = History::new(ReplicationId::parse(field(ID)?)?);
        if let Some(recorded) = field(HISTORY).and_then(History::parse) {
            history.learn(&recorded, History::MAX_FORMER);
        }
        Some(Self {
            history,
            offset: parse_offset(field(OFFSET)?)?,
            has_local_writes: field(LOCAL_WRITES).is_some(),
            db: Self::db_from_aux(field)?,
        })
    }

    /// The stream's database alone, which is all that a full sync needs from the snapshot.
    pub(crate) fn db_from_aux<'a>(field: impl Fn(&str) -> Option<&'a [u8]>) -> Option<usize> {
        str::from_utf8(field(DATABASE)?).ok()?.parse().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::super::id::id;
    use super::*;

    #[test]
    fn fields_read_back_and_only_our_own_may_be_missing() {
        let mut history = History::new(id('a'));
        history.switch(id('b'), Offset(4), 16);
        let written = Provenance { history, offset: Offset(9), db: 9, has_local_writes: true };
        let fields = written.aux_fields();
        let without = |missing: &str| {
            Provenance::from_aux(|name| {
                let found = fields.iter().find(|field| field.0 == name && name != missing);
                found.map(|field| field.1.as_bytes())
            })
        };
        assert_eq!(without(HISTORY).unwrap().history, History::new(id('b')));
        assert!(!without(LOCAL_WRITES).unwrap().has_local_writes);
        assert_eq!([ID, OFFSET, DATABASE].map(without), [None, None, None]);
        assert_eq!(without(""), Some(written));
    }
}
