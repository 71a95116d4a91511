//! Keeping `maxclients` within the limit on open files, so that clients never take the descriptors
//! that snapshots and the log need.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::config::Settings;

/// For listeners, files and links.
const RESERVED: usize = 32;
/// For a core's rings, timers and wakers.
const RESERVED_PER_SHARD: usize = 8;
/// The log keeps each of its files open. Descriptors for these are asked for, but not insisted on.
const LOG_FILES: u64 = 8192;

fn reserved(shards: usize) -> usize {
    RESERVED + RESERVED_PER_SHARD * shards
}

/// Raises the limit towards what `clients` need. Returns how many of them then fit.
pub(crate) fn make_room(clients: usize, shards: usize) -> usize {
    let needed = (clients + reserved(shards)) as u64;
    (raise_limit(needed).max(raise_limit(needed + LOG_FILES)).min(needed) as usize)
        .saturating_sub(reserved(shards))
}

/// At start: lowers `maxclients` if the limit cannot be raised enough.
pub(crate) fn fit(settings: &mut Settings, shards: usize) -> Result<(), String> {
    let wanted = settings.maxclients;
    let room = make_room(settings.maxclients, shards);
    let remedy = format!(
        "Raise the limit on open files to {} with `ulimit -n` or systemd's LimitNOFILE=",
        wanted + reserved(shards)
    );
    if room == 0 {
        return Err(format!("No file descriptor would be left for a client. {remedy}"));
    }
    if room < wanted {
        tracing::warn!("maxclients has been reduced from {wanted} to {room}. {remedy}");
        settings.maxclients = room;
    }
    Ok(())
}

/// Returns the limit that is in force afterwards.
fn raise_limit(needed: u64) -> u64 {
    let limit = getrlimit(Resource::Nofile);
    let [soft, hard] = [limit.current, limit.maximum].map(|it| it.unwrap_or(u64::MAX));
    if soft >= needed {
        return soft;
    }
    // Only a privileged process can go past the hard limit.
    for files in [needed, needed.min(hard)] {
        let raised =
            Rlimit { current: Some(files), maximum: limit.maximum.map(|it| it.max(files)) };
        if setrlimit(Resource::Nofile, raised).is_ok() {
            return files;
        }
    }
    soft
}
