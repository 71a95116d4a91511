//! The log's single producer.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, LazyLock};

use memchr::memmem::Finder;

use crate::command::{Effects, encode_select};
use crate::log::{Offset, Reservation, Writer};
use crate::resp::{Limits, Parsed, Parser, Request};
use crate::store::DbIndex;

/// An offset that any thread can read.
#[derive(Debug, Default)]
pub struct Mark(AtomicU64);

impl Mark {
    #[inline]
    pub fn get(&self) -> Offset {
        Offset(self.0.load(Acquire))
    }

    #[inline]
    pub fn set(&self, offset: Offset) {
        self.0.store(offset.0, Release);
    }
}

/// Where things were last seen in the stream. Each is set before the bytes that it speaks of exist.
#[derive(Debug, Default)]
pub struct Marks {
    /// The end of this server's last change to the data. Messages and keep-alives may follow it.
    pub data: Mark,
    /// A replica that does not know hash field expiry must not be sent the stream before this.
    /// Relayed writes that are as new as field expiry count too.
    pub field_expiry: Mark,
}

/// Which [`Marks`] some effects move. Finding out reads all their bytes, so a round does that
/// before it takes up the sequencer's time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Survey {
    changes_data: bool,
    expires_fields: bool,
}

impl Survey {
    pub fn of(effects: &Effects) -> Self {
        static FIELD_EXPIRY: LazyLock<Finder> = LazyLock::new(|| Finder::new("HPEXPIREAT"));
        let stream = effects.stream();
        if stream.is_empty() {
            return Self::default();
        }
        Self {
            changes_data: has_command(stream, changes_data),
            // The quick search spares nearly every stream the exact one.
            expires_fields: effects.hides_field_expiry
                || FIELD_EXPIRY.find(stream).is_some()
                    && has_command(stream, |name| name == b"HPEXPIREAT"),
        }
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
    pub has_diverged: bool,
    pub marks: Arc<Marks>,
}

impl Sequencer {
    pub fn new(writer: Writer) -> Self {
        Self { writer, db: None, selects_again: false, has_diverged: false, marks: Arc::default() }
    }

    pub fn end(&self) -> Offset {
        self.writer.end()
    }

    /// Appends this server's own writes.
    pub fn append(&mut self, effects: &Effects) {
        let select = self.introduce(effects, Survey::of(effects));
        for bytes in [&select, effects.stream()].into_iter().filter(|it| !it.is_empty()) {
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
    fn introduce(&mut self, effects: &Effects, survey: Survey) -> Vec<u8> {
        let mut select = Vec::new();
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

/// The others are logged even while writes are refused for lack of replicas, and must then not hold
/// up every read. `PFCOUNT` only refreshes a cache.
fn changes_data(name: &[u8]) -> bool {
    const OTHERS: [&[u8]; 6] = [b"publish", b"spublish", b"multi", b"exec", b"select", b"pfcount"];
    !OTHERS.iter().any(|other| name.eq_ignore_ascii_case(other))
}

fn has_command(mut stream: &[u8], is_sought: impl Fn(&[u8]) -> bool) -> bool {
    // The commonest case of all needs no parsing.
    if stream.get(2..13) == Some(b"\r\n$3\r\nSET\r\n") && is_sought(b"SET") {
        return true;
    }
    let mut spans = Vec::new();
    while let Ok(Parsed::Array(len)) = Parser::default().parse(stream, &Limits::TRUSTED, &mut spans)
    {
        if (Request { wire: stream, spans: &spans }).arg(0).is_some_and(&is_sought) {
            return true;
        }
        spans.clear();
        stream = &stream[len..];
    }
    false
}
