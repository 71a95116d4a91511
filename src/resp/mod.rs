//! The wire protocol: requests in, RESP2 or RESP3 replies out.

mod allowance;
mod buffer;
mod number;
mod reply;
mod request;

pub use allowance::{Allowance, ReplyLimit};
pub use buffer::{Mark, Reply, SHARED_FROM, Segment};
pub use number::{format_float, parse_float, parse_int};
pub use reply::{Protocol, reply_len};
pub use request::{
    Args, Limits, Parsed, Parser, ProtocolError, Request, Span, append_request, encode_request,
    guess_key,
};
