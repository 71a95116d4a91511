//! Ending the process: once the replicas have caught up and the data is saved.

use std::sync::Mutex;

use super::{Run, ServerCommand};
use crate::command::{ClientId, Error, Flags as F, Result, Spec, WhileBusy, arg};
use crate::config::ShutdownOptions as Options;
use crate::engine::Hold;
use crate::server::client::{Client, Wait};
use crate::server::rules::{Pause, PauseCause};
use crate::server::shared::lock;
use crate::server::{Core, journal, process, replication, snapshot};

pub const COMMANDS: &[ServerCommand] = &[(
    Spec::server("shutdown", -1)
        .flags(&[F::ADMIN, F::NOSCRIPT, F::LOADING, F::STALE, F::NO_MULTI, F::ALLOW_BUSY])
        .while_busy(WhileBusy::Shutdown)
        .doc("1.0.0", "[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]", "Stops the server."),
    Run::Full(shutdown),
)];

/// A shutdown that waits for replicas.
#[derive(Default)]
pub struct Shutdown(Mutex<Option<Pending>>);

struct Pending {
    options: Options,
    /// Unix milliseconds.
    deadline: i64,
    /// Those to tell if it fails.
    clients: Vec<ClientId>,
}

fn shutdown(core: &mut Core, client: &mut Client, hold: &mut Hold, args: &[&[u8]]) -> Result<()> {
    if matches!(args, [_, word] if arg::is(word, "abort")) {
        let pending = lock(&core.shared.shutdown.0)
            .take()
            .ok_or(Error::new("ERR No shutdown in progress."))?;
        tracing::info!("Shutdown manually aborted.");
        give_up(core, hold, pending);
        client.reply.ok();
        return Ok(());
    }
    let options = args[1..]
        .iter()
        .map(|word| Options::from_name(arg::keyword(word).as_str()))
        .collect::<Option<Options>>();
    let options =
        options.filter(|it| !it.contains(Options::SAVE | Options::NOSAVE)).ok_or(Error::SYNTAX)?;
    tracing::warn!("User requested shutdown...");
    client.wait = Some(Wait::Answer);
    core.queue_flush(client);
    let id = client.id();
    core.exclusively(move |core, hold| begin(core, hold, options, Some(id)));
    Ok(())
}

fn begin(core: &mut Core, hold: &mut Hold, options: Options, client: Option<ClientId>) {
    let patience =
        if options.contains(Options::NOW) { 0 } else { core.rules.settings().shutdown_timeout };
    let deadline = core.now + 1000 * patience as i64;
    let mut slot = lock(&core.shared.shutdown.0);
    let pending = slot.get_or_insert(Pending { options, deadline, clients: Vec::new() });
    (pending.options, pending.deadline) = (options, deadline.min(pending.deadline));
    pending.clients.extend(client);
    drop(slot);
    set_pause(core, hold, Some(Pause { all: false, until: i64::MAX }));
    if !go_on(core, hold) {
        tracing::info!("Waiting for replicas before shutting down.");
    }
}

/// On the first core, ten times a second.
pub fn tick(core: &mut Core) {
    if core.rules.pauses[PauseCause::Shutdown as usize].is_some() {
        core.exclusively(|core, hold| _ = go_on(core, hold));
    }
}

/// Returns false while it must wait, and true if it has failed.
fn go_on(core: &mut Core, hold: &mut Hold) -> bool {
    let Some(pending) = lock(&core.shared.shutdown.0).take() else { return true };
    if !replication::have_all(core) {
        if core.now < pending.deadline {
            *lock(&core.shared.shutdown.0) = Some(pending);
            return false;
        }
        tracing::warn!("Not all replicas are in sync at the shutdown.");
    }
    let saves = pending
        .options
        .intersects(Options::SAVE | Options::NOSAVE)
        .then(|| pending.options.contains(Options::SAVE));
    let is_safe =
        journal::finish(core, hold) & snapshot::save_before_exit(core, hold, saves).is_ok();
    if is_safe || pending.options.contains(Options::FORCE) {
        core.ask_all(hold, Core::send_last_replies);
        core.exit();
    }
    tracing::warn!("Errors trying to shut down the server. Check the logs for more information.");
    give_up(core, hold, pending);
    true
}

fn give_up(core: &mut Core, hold: &Hold, pending: Pending) {
    set_pause(core, hold, None);
    for id in pending.clients {
        core.shared.run_on(id.core(core.shared.core_count()), move |core| {
            core.resume(id, |reply| reply.error("ERR Errors trying to SHUTDOWN. Check logs."));
        });
    }
}

fn set_pause(core: &mut Core, hold: &Hold, pause: Option<Pause>) {
    core.change_rules(hold, |rules| rules.pauses[PauseCause::Shutdown as usize] = pause);
}

impl Core {
    pub(in crate::server) fn on_signal(&mut self, signal: &str) {
        tracing::warn!("Received {signal} scheduling shutdown...");
        let settings = self.rules.settings();
        let mut options = if signal == "SIGINT" {
            settings.shutdown_on_sigint
        } else {
            settings.shutdown_on_sigterm
        };
        // Whoever signals twice does not want to wait.
        options.set(
            Options::NOW,
            options.contains(Options::NOW) || lock(&self.shared.shutdown.0).is_some(),
        );
        self.exclusively(move |core, hold| begin(core, hold, options, None));
    }

    fn send_last_replies(&mut self) {
        self.flush();
        self.ring.turn(None);
    }

    pub(in crate::server) fn exit(&mut self) -> ! {
        self.send_last_replies();
        tracing::warn!("Headrace is now ready to exit, bye bye...");
        process::leave(self.rules.settings());
        std::process::exit(0)
    }
}
