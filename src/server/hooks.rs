//! Where the server's services meet the event loop. Each line here calls one of them.

use super::Core;
use super::client::Client;
use crate::net::Event;

/// On each core, before its first turn.
pub fn start(_core: &mut Core) {}

/// On the first core, once all cores run.
pub fn all_started(_core: &mut Core) {
    tracing::info!("Ready to accept connections tcp");
}

/// At the end of each turn, before replies are sent. Keep it cheap when there is nothing to do.
pub fn turn(core: &mut Core) {
    core.upstream_events.clear();
}

/// Ten times a second, on each core.
pub fn tick(_core: &mut Core) {}

/// Once a second, on each core.
pub fn second(_core: &mut Core) {}

/// On each core, once it has taken over new rules, which include the settings.
pub fn rules_changed(_core: &mut Core) {}

/// For a socket that is no client's.
pub fn socket_event(_core: &mut Core, _event: Event) {}

pub fn client_added(_core: &mut Core, _client: &mut Client) {}

pub fn client_closed(_core: &mut Core, _client: &mut Client) {}
