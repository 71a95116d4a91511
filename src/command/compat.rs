//! Marking the writes that not every flavor of replica can apply.

use bitflags::bitflags;

use crate::config::Dialect;
use crate::rdb::Version;

bitflags! {
    /// Why not every replica can apply a write.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct CompatFlags: u8 {
        /// Field expiry, or a command that is as new.
        const RECENT = 1;
        const REDIS_ONLY = 1 << 1;
        const VALKEY_ONLY = 1 << 2;
        /// A payload that Redis 7.2 reads, and 7.0 does not.
        const FORMAT_11 = 1 << 3;
    }
}

impl CompatFlags {
    /// For a write that carries what `DUMP` or `FUNCTION DUMP` gave.
    pub(crate) fn of_payload(payload: &[u8]) -> Self {
        let number = payload.last_chunk::<10>().map(|end| u16::from_le_bytes([end[0], end[1]]));
        match number.and_then(Version::new).filter(|version| *version > Version::PLAIN) {
            None => Self::empty(),
            Some(version) if version < Version::with_field_expiry(Dialect::Redis) => {
                Self::FORMAT_11
            }
            Some(version) => match version.dialect() {
                Dialect::Redis => Self::RECENT | Self::REDIS_ONLY,
                Dialect::Valkey => Self::RECENT | Self::VALKEY_ONLY,
            },
        }
    }
}
