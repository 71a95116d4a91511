//! The wire protocol: requests in, RESP2 or RESP3 replies out.

mod number;
mod reply;
mod request;

pub use number::{format_float, parse_float, parse_int};
pub use reply::{Mark, Protocol, Reply, reply_len};
pub use request::{
    Args, Limits, Parsed, Parser, ProtocolError, Request, Span, encode_request, guess_key,
};
