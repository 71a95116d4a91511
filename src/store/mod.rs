//! One shard's tables and value types.
