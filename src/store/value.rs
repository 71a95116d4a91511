//! The kinds of value that a key can hold.

use super::{Buffer, Hash, List, Set, SortedSet, Stream};

/// Runs `$body` with `$T` standing for the type that holds a value of kind `$kind`.
macro_rules! with_type {
    ($kind:expr, $T:ident => $body:expr) => {
        match $kind {
            Kind::String => {
                type $T = $crate::store::Buffer;
                $body
            }
            Kind::List => {
                type $T = $crate::store::List;
                $body
            }
            Kind::Set => {
                type $T = $crate::store::Set;
                $body
            }
            Kind::SortedSet => {
                type $T = $crate::store::SortedSet;
                $body
            }
            Kind::Hash => {
                type $T = $crate::store::Hash;
                $body
            }
            Kind::Stream => {
                type $T = $crate::store::Stream;
                $body
            }
        }
    };
}
pub(super) use with_type;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    String,
    List,
    Set,
    SortedSet,
    Hash,
    Stream,
}

impl Kind {
    /// The name that `TYPE` gives.
    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::List => "list",
            Self::Set => "set",
            Self::SortedSet => "zset",
            Self::Hash => "hash",
            Self::Stream => "stream",
        }
    }
}

mod sealed {
    pub trait Sealed {}
}

/// A type that an entry can hold. Sealed, because entries trust `KIND` to name one type.
pub trait Payload: sealed::Sealed + Default + Clone + Send + Sync + Into<Value> {
    const KIND: Kind;
}

/// A value on its way from one place to another.
#[derive(Clone, Debug)]
pub enum Value {
    String(Buffer),
    List(List),
    Set(Set),
    SortedSet(SortedSet),
    Hash(Hash),
    Stream(Stream),
}

macro_rules! payloads {
    ($($kind:ident: $type:ty),*) => {$(
        impl sealed::Sealed for $type {}

        impl Payload for $type {
            const KIND: Kind = Kind::$kind;
        }

        impl From<$type> for Value {
            fn from(payload: $type) -> Self {
                Self::$kind(payload)
            }
        }
    )*};
}
payloads!(String: Buffer, List: List, Set: Set, SortedSet: SortedSet, Hash: Hash, Stream: Stream);

impl From<Vec<u8>> for Value {
    fn from(bytes: Vec<u8>) -> Self {
        Self::String(bytes.into())
    }
}

impl Value {
    pub(crate) fn view(&self) -> ValueRef<'_> {
        match self {
            Self::String(bytes) => ValueRef::String(bytes),
            Self::List(list) => ValueRef::List(list),
            Self::Set(set) => ValueRef::Set(set),
            Self::SortedSet(set) => ValueRef::SortedSet(set),
            Self::Hash(hash) => ValueRef::Hash(hash),
            Self::Stream(stream) => ValueRef::Stream(stream),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum ValueRef<'a> {
    String(&'a [u8]),
    List(&'a List),
    Set(&'a Set),
    SortedSet(&'a SortedSet),
    Hash(&'a Hash),
    Stream(&'a Stream),
}

impl ValueRef<'_> {
    /// The number of elements. A string is one.
    pub fn elements(self) -> usize {
        match self {
            Self::String(_) => 1,
            Self::List(list) => list.len(),
            Self::Set(set) => set.len(),
            Self::SortedSet(set) => set.len(),
            Self::Hash(hash) => hash.len(),
            Self::Stream(stream) => stream.len(),
        }
    }
}
