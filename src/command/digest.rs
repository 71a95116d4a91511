//! The digests of `DEBUG DIGEST` and `DEBUG DIGEST-VALUE`, equal to those of Redis 7.2 and Valkey.
//!
//! They cover whether a key expires but not when, and nothing of a field's expiry.

use std::fmt;

use super::Shards;
use crate::resp::format_float;
use crate::store::{DbIndex, Entry, Kind, ValueRef};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Digest([u8; 20]);

impl Digest {
    /// Of all the keys, those that have expired but are not yet deleted included.
    pub(crate) fn of_dataset(shards: &Shards, databases: usize) -> Self {
        let mut digest = Self::default();
        for db in DbIndex::all(databases) {
            let mut entries =
                shards.iter().flat_map(|shard| shard.keyspace.table(db).iter()).peekable();
            if entries.peek().is_some() {
                digest.chain(&db.0.to_be_bytes());
            }
            for entry in entries {
                digest.add(&Self::of_chain([entry.key()]).with_value(entry).0);
            }
        }
        digest
    }

    /// Of a value without its key. That of a missing key is the default.
    pub(crate) fn of_value(entry: &Entry) -> Self {
        Self::default().with_value(entry)
    }

    fn with_value(mut self, entry: &Entry) -> Self {
        self.chain(&type_number(entry.kind()).to_be_bytes());
        match entry.value() {
            ValueRef::String(bytes) => self.chain(bytes),
            ValueRef::List(list) => list.for_each(|item| self.chain(item)),
            ValueRef::Set(set) => set.for_each(|member| self.add(member)),
            ValueRef::SortedSet(set) => {
                set.for_each(|member, score| {
                    self.add(&Self::of_chain([member, score_text(score).as_bytes()]).0)
                });
            }
            ValueRef::Hash(hash) => {
                hash.for_each(|field, value, _| self.add(&Self::of_chain([field, value]).0))
            }
            ValueRef::Stream(stream) => stream.for_each(|entry| {
                self.chain(format!("{}.{}", entry.id.millis, entry.id.sequence).as_bytes());
                for string in entry.fields().flat_map(<[_; 2]>::from) {
                    self.chain(string);
                }
            }),
        }
        if entry.has_expiry() {
            self.add(b"!!expire!!");
        }
        self
    }

    fn of_chain<const N: usize>(parts: [&[u8]; N]) -> Self {
        let mut digest = Self::default();
        for part in parts.iter() {
            digest.chain(part);
        }
        digest
    }

    /// Takes in something whose place among the rest does not matter.
    fn add(&mut self, bytes: &[u8]) {
        for (ours, theirs) in self.0.iter_mut().zip(sha1(bytes)) {
            *ours ^= theirs;
        }
    }

    /// Takes in something whose place matters.
    fn chain(&mut self, bytes: &[u8]) {
        self.add(bytes);
        self.0 = sha1(&self.0);
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

fn sha1(bytes: &[u8]) -> [u8; 20] {
    sha1_smol::Sha1::from(bytes).digest().bytes()
}

fn type_number(kind: Kind) -> u32 {
    match kind {
        Kind::String => 0,
        Kind::List => 1,
        Kind::Set => 2,
        Kind::SortedSet => 3,
        Kind::Hash => 4,
        Kind::Stream => 6,
    }
}

/// As in a reply, except that a whole number gets no special treatment: only its significant
/// digits count, and eight zeros after them call for an exponent.
fn score_text(score: f64) -> String {
    if score.fract() != 0.0 || score == 0.0 {
        return format_float(score);
    }
    let plain = score.to_string();
    if plain.ends_with("00000000") { format!("{score:e}").replace('e', "e+") } else { plain }
}
