//! Replication as state machines.
