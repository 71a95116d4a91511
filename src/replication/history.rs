//! A node's replication ID, and the former IDs whose streams its own stream continues.

use std::fmt;

use super::{Position, ReplicationId, parse_offset};
use crate::log::Offset;

/// The version of the text form.
const FORMAT: &str = "1";

/// Each former position says: our stream and that of this ID are the same up to this offset.
///
/// Offsets here count bytes, while PSYNC and `second_repl_offset` number them from one. Say that
/// a replica of A has applied 50 bytes when it is promoted and draws B. It records `A:50`. A
/// sibling with the same 50 bytes asks for the first byte it lacks, `PSYNC A 51`, which is
/// position `A:50`: it resumes, and INFO shows `second_repl_offset:51`. A sibling that got one
/// byte more from A sends `PSYNC A 52`. Our 51st byte belongs to B, so that one has diverged.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct History {
    id: ReplicationId,
    /// The latest switch first. No ID occurs twice, and the current one not at all.
    former: Vec<Position>,
}

impl History {
    /// The most former IDs that are kept or read, whatever the settings say.
    pub const MAX_FORMER: usize = 1024;

    pub fn new(id: ReplicationId) -> Self {
        Self { id, former: Vec::new() }
    }

    pub fn id(&self) -> ReplicationId {
        self.id
    }

    /// Former IDs and the offset up to which each holds, the latest switch first.
    pub fn former(&self) -> &[Position] {
        &self.former
    }

    /// How far the stream of a former ID is the same as ours.
    pub(crate) fn shared_until(&self, id: ReplicationId) -> Option<Offset> {
        self.former.iter().find(|former| former.id == id).map(|former| former.offset)
    }

    /// The current ID, then the former ones.
    pub fn ids(&self) -> impl Iterator<Item = ReplicationId> {
        std::iter::once(self.id).chain(self.former.iter().map(|former| former.id))
    }

    /// Whether the two streams have a common ancestor that both remember.
    pub(crate) fn is_related_to(&self, other: &History) -> bool {
        self.ids().any(|ours| other.ids().any(|theirs| ours == theirs))
    }

    /// Former IDs that name the data at `offset` just as the current one does.
    pub fn aliases(&self, offset: Offset) -> impl Iterator<Item = ReplicationId> {
        self.former.iter().filter(move |former| offset <= former.offset).map(|former| former.id)
    }

    /// Goes on under `id` from `at`, remembering at most `limit` former IDs.
    pub(crate) fn switch(&mut self, id: ReplicationId, at: Offset, limit: usize) {
        if id == self.id {
            return;
        }
        // What we learnt from an upstream may reach past our own offset. It described the
        // stream that we now leave, and says nothing of the new one beyond `at`.
        for former in &mut self.former {
            former.offset = former.offset.min(at);
        }
        self.former.retain(|former| former.id != id);
        self.former.insert(0, Position { id: self.id, offset: at });
        self.id = id;
        self.truncate(limit);
    }

    /// Adds what another node knows about the same stream. A history of another ID is ignored.
    pub(crate) fn learn(&mut self, other: &History, limit: usize) {
        if other.id != self.id {
            return;
        }
        let ours = std::mem::replace(&mut self.former, other.former.clone());
        for known in ours {
            match self.former.iter_mut().find(|former| former.id == known.id) {
                Some(former) => former.offset = former.offset.max(known.offset),
                None => self.former.push(known),
            }
        }
        self.former.sort_by_key(|former| std::cmp::Reverse(former.offset));
        self.truncate(limit);
    }

    /// Forgets all but the `limit` latest former IDs.
    pub fn truncate(&mut self, limit: usize) {
        self.former.truncate(limit.min(Self::MAX_FORMER));
    }

    /// Reads what `Display` writes.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut fields = text.split(|&byte| byte == b',');
        if fields.next()? != FORMAT.as_bytes() {
            return None;
        }
        let mut history = Self::new(ReplicationId::parse(fields.next()?)?);
        for field in fields.take(Self::MAX_FORMER) {
            let (id, offset) = field.split_at_checked(ReplicationId::LEN)?;
            let id = ReplicationId::parse(id)?;
            if history.ids().any(|known| known == id) {
                return None;
            }
            history.former.push(Position { id, offset: parse_offset(offset.strip_prefix(b":")?)? });
        }
        Some(history)
    }
}

/// One word, for snapshots and the handshake: `1,<id>,<former id>:<offset>,...`.
impl fmt::Display for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{FORMAT},{}", self.id)?;
        for former in &self.former {
            write!(f, ",{former}")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::super::id::id;
    use super::*;

    fn history(switches: &[(char, u64)]) -> History {
        let mut history = History::new(id('a'));
        for &(to, at) in switches {
            history.switch(id(to), Offset(at), 16);
        }
        history
    }

    #[test]
    fn the_oldest_ids_are_forgotten_first() {
        let mut history = history(&[('b', 10), ('c', 20)]);
        history.switch(id('d'), Offset(30), 2);
        assert!(history.ids().eq([id('d'), id('c'), id('b')]));
        assert_eq!(history.shared_until(id('b')), Some(Offset(20)));
    }

    #[test]
    fn a_switch_cuts_back_what_was_learnt_ahead_of_the_data() {
        let mut replica = history(&[('b', 50)]);
        replica.learn(&history(&[('b', 100)]), 16);
        assert_eq!(replica.shared_until(id('a')), Some(Offset(100)));
        replica.switch(id('c'), Offset(60), 16);
        assert_eq!(replica.shared_until(id('a')), Some(Offset(60)));
    }

    #[test]
    fn nothing_is_learnt_from_another_stream() {
        let mut ours = history(&[('b', 5)]);
        ours.learn(&history(&[('c', 9)]), 16);
        assert_eq!(ours, history(&[('b', 5)]));
    }

    #[test]
    fn going_back_to_a_former_id_lists_it_once() {
        assert!(history(&[('b', 7), ('a', 7)]).ids().eq([id('a'), id('b')]));
    }

    #[test]
    fn the_text_form_reads_back_and_damage_is_refused() {
        let history = history(&[('b', 10), ('c', 20)]);
        let text = history.to_string();
        assert_eq!(History::parse(text.as_bytes()), Some(history));
        for damaged in [text.replacen('1', "2", 1), text.replace(':', ";"), text.replace('a', "b")]
        {
            assert_eq!(History::parse(damaged.as_bytes()), None, "{damaged}");
        }
    }
}
