//! The wire protocol: requests in, RESP2 or RESP3 replies out.

mod allowance;
mod buffer;
mod number;
mod reply;
mod request;

pub(crate) use allowance::Allowance;
pub use allowance::ReplyLimit;
pub(crate) use buffer::SHARED_FROM;
pub use buffer::{Mark, Reply, Segment};
pub(crate) use number::{format_float, parse_float, parse_int};
pub use reply::{Protocol, reply_len};
pub use request::{Args, Limits, Parsed, Parser, ProtocolError, Request, Span, encode_request};
pub(crate) use request::{append_request, guess_key};
