//! `MONITOR`. While anyone monitors, every command runs at a barrier: that gives its line an
//! exact place in the one order, and leaves rounds with nothing to check when nobody does.

use super::client::ADMIN;
use super::{Run, Server, ServerCommand};
use crate::command::{Error, Result, Spec};
use crate::engine::Barrier;
use crate::server::conn::Client;
use crate::server::policy::Peer;

pub(super) const COMMANDS: &[ServerCommand] = &[(
    Spec::server("monitor", 1).flags(ADMIN).doc("1.0.0", "", "Shows every command as it runs."),
    Run::Barrier(monitor),
)];

fn monitor(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    _: &[&[u8]],
) -> Result<()> {
    if server.exec.is_atomic() {
        return Err(Error::new("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    if client.session.peer == Peer::Normal
        && !std::mem::replace(&mut client.session.modes.monitors, true)
    {
        server.exec.change_rules(barrier, |rules| rules.monitors.push(client.id()));
        client.reply.ok();
    }
    Ok(())
}
