//! Sockets on io_uring.
