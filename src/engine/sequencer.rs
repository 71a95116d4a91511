//! The log's single producer.

use crate::command::{Effects, encode_select};
use crate::log::{Offset, Writer};
use crate::store::DbIndex;

pub struct Sequencer {
    pub writer: Writer,
    /// The database that the stream has selected. `None` puts a `SELECT` before the next write.
    pub db: Option<DbIndex>,
}

impl Sequencer {
    pub fn end(&self) -> Offset {
        self.writer.end()
    }

    /// Appends this server's own writes.
    pub fn append(&mut self, effects: &Effects) {
        if let Some(selection) = effects.selection()
            && self.db.replace(selection.last) != Some(selection.first)
        {
            let mut select = Vec::new();
            encode_select(&mut select, selection.first);
            self.writer.append(&select);
        }
        if !effects.stream().is_empty() {
            self.writer.append(effects.stream());
        }
    }

    /// Appends upstream bytes that have been applied, and that leave `db` selected.
    pub fn relay(&mut self, bytes: &[u8], db: DbIndex) {
        if !bytes.is_empty() {
            self.writer.append(bytes);
            self.db = Some(db);
        }
    }
}
