//! Where the server's services meet the event loop. Each line here calls one of them.

use super::client::Client;
use super::commands::config::failure;
use super::commands::shutdown;
use super::{Core, defrag, eviction, journal, logging, replication, snapshot};
use crate::command::{Error, Result};
use crate::config::Settings;
use crate::engine::Hold;
use crate::net::Event;

/// On each core, before its first turn.
pub fn start(_core: &mut Core) {
    // The first reading calibrates the clock, which no command should wait for.
    crate::command::observe::Ticks::now();
}

/// On the first core, once all cores run.
pub fn all_started(core: &mut Core) {
    crate::store::memory::note_startup();
    journal::follow(core, &core.shared.replication.log(), None);
    journal::restore(core);
}

/// Once, under the full hold in which the server begins to serve.
pub fn data_loaded(core: &mut Core, hold: &mut Hold) {
    journal::data_loaded(core, hold);
    super::process::announce_ready(core.rules.settings());
}

/// At the end of each turn, before replies are sent. Keep it cheap when there is nothing to do.
pub fn turn(core: &mut Core) {
    snapshot::turn(core);
    eviction::turn(core);
    defrag::turn(core);
    replication::turn(core);
}

/// Ten times a second, on each core.
pub fn tick(core: &mut Core) {
    core.sample();
    core.trim_tracked();
    replication::tick(core);
    if core.is_first() {
        journal::tick(core);
        shutdown::tick(core);
        snapshot::tick(core);
        core.evict_soon();
    }
}

/// Once a second, on each core.
pub fn second(core: &mut Core) {
    core.tend_interpreters();
    defrag::second(core);
}

/// On each core, once it has taken over new rules, which include the settings.
pub fn rules_changed(core: &mut Core) {
    logging::follow(core.rules.settings());
    core.evict_soon();
    core.review_users();
}

/// Under the full hold of a `CONFIG SET`, before `new` takes effect. An error refuses it.
pub fn settings_changing(core: &mut Core, _hold: &mut Hold, new: &Settings) -> Result<()> {
    let old = core.rules.env.settings.clone();
    if new.dir != old.dir && old.appendonly && new.appendonly {
        return Err(failure("dir", "it can't be changed while appendonly is on"));
    }
    if new.appendonly {
        core.shared.journal.claim(new).map_err(|error| failure("appendonly", error))?;
    }
    if new.dir != old.dir {
        std::env::set_current_dir(&new.dir).map_err(|error| failure("dir", error))?;
    }
    core.afterwards(move |core, hold| replication::settings_changed(core, hold, &old));
    Ok(())
}

/// Under the full hold of a `CONFIG RESETSTAT`, for counters outside `Stats` and `Meter`.
pub fn stats_reset(core: &mut Core, _hold: &mut Hold) {
    super::shared::lock(&core.shared.denials).totals = Default::default();
    replication::reset_stats(core);
}

/// The source of each function library, for a snapshot.
pub fn function_sources(core: &Core) -> Vec<Vec<u8>> {
    core.library_sources().map(Vec::from).collect()
}

/// Replaces all function libraries by a snapshot's, or none if one is unsound.
pub fn replace_functions(
    core: &mut Core,
    hold: &mut Hold,
    sources: &[Vec<u8>],
) -> std::result::Result<(), String> {
    core.install_libraries(hold, sources).map_err(unsound_library)
}

/// Fails where [`replace_functions`] would.
pub fn check_functions(sources: &[Vec<u8>]) -> std::result::Result<(), String> {
    super::scripting::libraries_of_snapshot(sources).map(drop).map_err(unsound_library)
}

fn unsound_library(error: Error) -> String {
    format!("a function library: {error}")
}

/// For a socket that is no client's.
pub fn socket_event(core: &mut Core, event: Event) {
    replication::socket_event(core, &event);
}

pub fn client_added(core: &mut Core, client: &mut Client) {
    core.publish_identity(client);
}

pub fn client_closed(core: &mut Core, client: &mut Client) {
    core.forget_modes(client);
    replication::client_closed(core, client);
}
