//! Why a snapshot cannot be read, and where.

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause} at byte offset {offset}")]
pub struct Error {
    pub cause: Cause,
    /// From the start of the file or payload.
    pub offset: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Cause {
    #[error("not an RDB file: wrong signature")]
    Signature,
    #[error("unsupported RDB format version {0} (versions 1 to 12 and 80 can be read)")]
    Version(u16),
    #[error("truncated data: unexpected end of file")]
    Truncated,
    #[error("corrupt data: wrong checksum (stored {stored:016x}, computed {computed:016x})")]
    Checksum { stored: u64, computed: u64 },
    #[error("corrupt data: {0}")]
    Corrupt(&'static str),
    #[error("unknown value type or opcode {0}")]
    UnknownType(u8),
    #[error("modules are not supported: data of module type '{}'", module_name(*.0))]
    Module(u64),
    #[error("{0} cannot be loaded")]
    Unsupported(&'static str),
    #[error("data for database {0}, which is beyond the 'databases' setting,")]
    Database(u64),
}

/// A module type's ID is nine characters of six bits, then ten bits of version.
fn module_name(id: u64) -> String {
    let letter = |index: u64| match (id >> (58 - 6 * index)) as u8 & 63 {
        code @ 0..26 => b'A' + code,
        code @ 26..52 => b'a' + (code - 26),
        code @ 52..62 => b'0' + (code - 52),
        62 => b'-',
        _ => b'_',
    };
    (0..9).map(letter).map(char::from).collect()
}
