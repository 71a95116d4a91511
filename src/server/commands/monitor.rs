//! `MONITOR`. While anyone monitors, every command runs under a full hold: that gives its line an
//! exact place in the one order, and leaves rounds with nothing to check when nobody does.

use std::time::SystemTime;

use bytes::Bytes;

use super::client::ADMIN;
use super::{Run, ServerCommand};
use crate::command::observe::without_secrets;
use crate::command::{Command, Error, Flags as F, Group, Outcome, Parcel, Result, Spec};
use crate::config::{escape_controls, quote};
use crate::engine::Hold;
use crate::memory::TransitVec;
use crate::net::Address;
use crate::server::Core;
use crate::server::client::{Client, Peer};

pub const COMMANDS: &[ServerCommand] = &[(
    Spec::server("monitor", 1).flags(ADMIN).doc("1.0.0", "", "Shows every command as it runs."),
    Run::Full(monitor),
)];

fn monitor(core: &mut Core, client: &mut Client, hold: &mut Hold, _: &[&[u8]]) -> Result<()> {
    if core.in_atomic {
        return Err(Error::new("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    if client.peer == Peer::Normal && !std::mem::replace(&mut client.modes.monitors, true) {
        core.change_rules(hold, |rules| rules.monitors.push(client.id()));
        client.reply.ok();
    }
    Ok(())
}

impl Core {
    /// Whether every command needs a full hold. Those that end a busy script cannot have one.
    #[inline]
    pub(in crate::server) fn is_monitored(&self) -> bool {
        !self.rules.monitors.is_empty() && self.rules.busy.is_none()
    }

    pub(in crate::server) fn stop_monitoring(&mut self, client: &mut Client) {
        if std::mem::take(&mut client.modes.monitors) {
            let id = client.id();
            self.exclusively(move |core, hold| {
                core.change_rules(hold, |rules| {
                    // It may have begun again since, and is then listed twice.
                    let place = rules.monitors.iter().position(|other| *other == id);
                    place.map(|place| rules.monitors.remove(place));
                });
            });
        }
    }

    /// Runs a command and shows it: a script before the calls that it makes, others afterwards.
    #[cold]
    pub(in crate::server) fn showing(
        &mut self,
        client: &mut Client,
        hold: &mut Hold,
        command: &Command,
        args: &[&[u8]],
        run: impl FnOnce(&mut Self, &mut Client, &mut Hold) -> Outcome,
    ) -> Outcome {
        if command.group == Group::Scripting && command.parent.is_none() {
            self.show(client, hold, command, args);
            let was_in_script = std::mem::replace(&mut client.modes.in_script, true);
            let outcome = run(self, client, hold);
            client.modes.in_script = was_in_script;
            return outcome;
        }
        let outcome = run(self, client, hold);
        if !command.is(F::ADMIN | F::SKIP_MONITOR) {
            self.show(client, hold, command, args);
        }
        outcome
    }

    fn show(&self, client: &Client, hold: &mut Hold, command: &Command, args: &[&[u8]]) {
        let source = match &client.address {
            _ if client.modes.in_script => "lua".into(),
            Address::Unix(path) => format!("unix:{}", escape_controls(&path.to_string_lossy())),
            address => address.to_string(),
        };
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let (seconds, micros) = (now.as_secs(), now.subsec_micros());
        let words = Vec::from_iter(without_secrets(command, args).into_iter().map(quote)).join(" ");
        let line = format!("+{seconds}.{micros:06} [{} {source}] {words}\r\n", client.db);
        let (line, monitors) =
            (Bytes::from(TransitVec::from(line.into_bytes())), &self.rules.monitors);
        for (index, &to) in monitors.iter().enumerate() {
            if !monitors[..index].contains(&to) {
                hold.effects.deliveries.push(
                    to,
                    Parcel::Shown(line.clone()),
                    self.rules.settings(),
                );
            }
        }
    }
}
