//! Keys, their hashes, and the shards and databases that they live in.

use std::fmt;
use std::hash::{BuildHasher, Hasher};
use std::sync::LazyLock;

use foldhash::quality::RandomState;

/// Seeded per process, so that nobody can prepare colliding keys.
static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);

/// The table uses a hash's top 44 bits, and the choice of shard its low 16.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct KeyHash(pub u64);

impl KeyHash {
    #[inline]
    pub fn of(bytes: &[u8]) -> Self {
        let mut hasher = HASHER.build_hasher();
        hasher.write(bytes);
        Self(hasher.finish())
    }
}

/// A key with its hash, which is worked out once.
#[derive(Clone, Copy, Debug)]
pub struct Key<'a> {
    pub bytes: &'a [u8],
    pub hash: KeyHash,
}

impl<'a> Key<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, hash: KeyHash::of(bytes) }
    }

    /// The shard, of `shards`, that owns this key. Keys with the same `{tag}` share one.
    #[inline]
    pub fn shard(self, shards: usize) -> ShardId {
        if shards == 1 {
            return ShardId(0);
        }
        let hash = Self::tag(self.bytes).map_or(self.hash, KeyHash::of);
        ShardId(((usize::from(hash.0 as u16) * shards) >> 16) as u16)
    }

    fn tag(name: &[u8]) -> Option<&[u8]> {
        let rest = &name[memchr::memchr(b'{', name)? + 1..];
        Some(&rest[..memchr::memchr(b'}', rest)?]).filter(|tag| !tag.is_empty())
    }
}

/// The number of a shard, and of the core that owns it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShardId(pub u16);

impl ShardId {
    /// The most shards that a server can have.
    pub(crate) const LIMIT: usize = 256;

    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }

    pub fn all(shards: usize) -> impl Iterator<Item = Self> {
        (0..shards as u16).map(Self)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShardSet([u64; ShardId::LIMIT / 64]);

impl ShardSet {
    pub fn all(shards: usize) -> Self {
        ShardId::all(shards).collect()
    }

    #[inline]
    pub fn insert(&mut self, shard: ShardId) {
        self.0[shard.index() / 64] |= 1 << (shard.index() % 64);
    }

    pub fn contains(&self, shard: ShardId) -> bool {
        self.0[shard.index() / 64] & (1 << (shard.index() % 64)) != 0
    }

    pub(crate) fn union(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] | other.0[word]))
    }

    pub(crate) fn covers(self, other: Self) -> bool {
        self.union(other) == self
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn iter(mut self) -> impl Iterator<Item = ShardId> {
        std::iter::from_fn(move || {
            let (index, word) = self.0.iter_mut().enumerate().find(|(_, word)| **word != 0)?;
            let bit = word.trailing_zeros() as usize;
            *word &= *word - 1;
            Some(ShardId((index * 64 + bit) as u16))
        })
    }
}

impl FromIterator<ShardId> for ShardSet {
    fn from_iter<I: IntoIterator<Item = ShardId>>(shards: I) -> Self {
        let mut set = Self::default();
        for shard in shards {
            set.insert(shard);
        }
        set
    }
}

/// The number of a database, as given to `SELECT`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DbIndex(pub u32);

impl DbIndex {
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }

    pub fn all(databases: usize) -> impl Iterator<Item = Self> {
        (0..databases as u32).map(Self)
    }
}

impl fmt::Display for DbIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_decides_the_shard() {
        let shards = |pattern: &str| -> ShardSet {
            let key = |n: u32| pattern.replace('N', &n.to_string());
            (0..1000).map(|n| Key::new(key(n).as_bytes()).shard(7)).collect()
        };
        assert_eq!(shards("N{user}N").len(), 1);
        assert_eq!(shards("{}N{user}"), ShardSet::all(7));
        assert_eq!(shards("{N"), ShardSet::all(7));
    }
}
