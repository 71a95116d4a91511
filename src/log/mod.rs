//! The replication stream.
