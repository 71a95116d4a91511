//! Where `scripts/install-peers` leaves things.

use std::path::{Path, PathBuf};

/// The folder that holds `valkey/`, `redis8/`, `python/` and `node/`.
pub fn peers_dir() -> PathBuf {
    let dir = std::env::var_os("HEADRACE_PEERS")
        .map_or_else(|| Path::new(env!("CARGO_MANIFEST_DIR")).join(".peers"), PathBuf::from);
    dir.canonicalize()
        .unwrap_or_else(|_| panic!("{} is missing: run scripts/install-peers", dir.display()))
}

pub fn redis8_server() -> PathBuf {
    peers_dir().join("redis8/redis-server")
}

pub fn valkey_server() -> PathBuf {
    peers_dir().join("valkey/valkey-server")
}
