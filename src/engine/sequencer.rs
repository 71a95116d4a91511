//! The log's single producer.

use std::sync::{Arc, LazyLock};

use crate::command::{Effects, Flags, Table, encode_select};
use crate::log::{Offset, Reservation, Writer};
use crate::memory::TransitVec;
use crate::replication::History;
use crate::replication::Marks;
use crate::resp::{Limits, Parsed, Parser, Request};
use crate::store::DbIndex;

/// Which [`Marks`] some effects move. Finding out may read all their bytes, so a round does that
/// before it takes up the sequencer's time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Survey {
    changes_data: bool,
    expires_fields: bool,
}

impl Survey {
    pub fn of(effects: &Effects) -> Self {
        let stream = effects.stream();
        if stream.is_empty() {
            return Self::default();
        }
        Self { changes_data: changes_data(stream), expires_fields: effects.expires_fields }
    }
}

pub struct Sequencer {
    pub writer: Writer,
    /// The database that the stream has selected. `None` puts a `SELECT` before the next write.
    pub db: Option<DbIndex>,
    /// The next write gets a `SELECT` in any case. `db` must stay known until then: a primary that
    /// has written nothing may go back to its former upstream, whose stream sends none.
    pub selects_again: bool,
    /// A relayed write was applied in part, so the log's end does not name the data.
    pub(crate) has_diverged: bool,
    /// The replication IDs of the stream, while they and its end name the data.
    pub history: Option<History>,
    pub marks: Arc<Marks>,
}

impl Sequencer {
    pub fn new(writer: Writer) -> Self {
        Self {
            writer,
            db: None,
            selects_again: false,
            has_diverged: false,
            history: None,
            marks: Arc::default(),
        }
    }

    pub fn end(&self) -> Offset {
        self.writer.end()
    }

    /// Appends this server's own writes.
    pub fn append(&mut self, effects: &Effects) {
        let select = self.introduce(effects, Survey::of(effects));
        for bytes in [&select[..], effects.stream()].into_iter().filter(|it| !it.is_empty()) {
            self.writer.append(bytes);
        }
    }

    /// Sets room aside for `effects` and then the `relayed` bytes, if there are any. Unlike
    /// appending, this takes no time for each byte.
    pub fn reserve(
        &mut self,
        effects: &Effects,
        survey: Survey,
        (relayed, db): (&[u8], DbIndex),
    ) -> Option<Reservation> {
        let select = self.introduce(effects, survey);
        if !relayed.is_empty() {
            self.db = Some(db);
        }
        let len = select.len() + effects.stream().len() + relayed.len();
        let mut reservation = (len > 0).then(|| self.writer.reserve(len))?;
        reservation.fill(&select);
        Some(reservation)
    }

    /// Takes note of effects that come next. Returns the `SELECT` that must precede them, if any.
    fn introduce(&mut self, effects: &Effects, survey: Survey) -> TransitVec {
        let mut select = TransitVec::default();
        if let Some(selection) = effects.selection()
            && (self.db.replace(selection.last) != Some(selection.first))
                | std::mem::take(&mut self.selects_again)
        {
            encode_select(&mut select, selection.first);
        }
        let end = self.end() + (select.len() + effects.stream().len()) as u64;
        if survey.changes_data {
            self.marks.data.set(end);
        }
        if survey.expires_fields {
            self.marks.field_expiry.set(end);
        }
        select
    }

    /// Appends upstream bytes that have been applied, and that leave `db` selected.
    pub fn relay(&mut self, bytes: &[u8], db: DbIndex) {
        if !bytes.is_empty() {
            self.writer.append(bytes);
            self.db = Some(db);
        }
    }
}

/// Whether `stream` has a write. Messages, and the cache that `PFCOUNT` refreshes, are logged even
/// while writes are refused for lack of replicas, and must then not hold up every read.
fn changes_data(mut stream: &[u8]) -> bool {
    // The commonest case of all needs no parsing.
    if stream.get(2..13) == Some(b"\r\n$3\r\nSET\r\n") {
        return true;
    }
    let mut spans = Vec::new();
    while let Ok(Parsed::Array(len)) = Parser::default().parse(stream, &Limits::TRUSTED, &mut spans)
    {
        if is_write(Request { wire: stream, spans: &spans }) {
            return true;
        }
        spans.clear();
        stream = &stream[len..];
    }
    false
}

fn is_write(request: Request<'_>) -> bool {
    static DATA_COMMANDS: LazyLock<Table> = LazyLock::new(|| Table::new([]));
    match DATA_COMMANDS.find(request.arg(0).unwrap_or_default(), request.arg(1)) {
        Some(command) => command.is(Flags::WRITE),
        // Of the server's own commands, only those about functions change anything.
        None => request.arg(0).is_some_and(|name| name.eq_ignore_ascii_case(b"function")),
    }
}
