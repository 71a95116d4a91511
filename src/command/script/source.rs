//! An `EVAL` script, and the name that it goes by.

use std::sync::Arc;

use super::header::{self, ScriptFlags};
use crate::command::Result;

/// A SHA-1 in lower-case hexadecimal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Digest([u8; 40]);

impl Digest {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        let raw = sha1_smol::Sha1::from(bytes).digest().bytes();
        let nibble = |at: usize| raw[at / 2] >> (4 - at % 2 * 4) & 15;
        Self(std::array::from_fn(|at| b"0123456789abcdef"[usize::from(nibble(at))]))
    }

    /// In any letter case.
    #[inline]
    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        let mut digest = Self(text.try_into().ok()?);
        digest.0.make_ascii_lowercase();
        Some(digest)
    }
}

impl AsRef<[u8]> for Digest {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Script {
    pub digest: Digest,
    pub source: Arc<[u8]>,
    /// `None` without a `#!` line.
    pub flags: Option<ScriptFlags>,
}

impl Script {
    pub(crate) fn new(source: &[u8]) -> Result<Self> {
        let flags = header::script_flags(source)?;
        Ok(Self { digest: Digest::of(source), source: source.into(), flags })
    }
}
