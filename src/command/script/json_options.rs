//! The options of `cjson`.

/// Whatever the options say: each level takes room on the thread's stack, of which a script's
/// nested callbacks may have used much.
pub(crate) const MAX_DEPTH: usize = 2000;

/// They last until the end of the script that sets them.
#[derive(Clone, Copy, Debug)]
pub(super) struct Options {
    /// Whether an array with too many gaps becomes an object, rather than an error.
    pub sparse_convert: bool,
    /// An array has too many gaps if it is longer than `sparse_safe`, and than this many times
    /// the number of its values.
    pub sparse_ratio: usize,
    pub sparse_safe: usize,
    pub encode_max_depth: usize,
    pub decode_max_depth: usize,
    pub precision: usize,
    pub keep_buffer: bool,
    pub encode_invalid: InvalidNumbers,
    pub decode_invalid: bool,
}

/// What becomes of NaN and infinity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum InvalidNumbers {
    Refused,
    Written,
    Null,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            sparse_convert: false,
            sparse_ratio: 2,
            sparse_safe: 10,
            encode_max_depth: 1000,
            decode_max_depth: 1000,
            precision: 14,
            keep_buffer: true,
            encode_invalid: InvalidNumbers::Refused,
            decode_invalid: true,
        }
    }
}
