//! Ending the process: once the replicas have caught up and the data is saved.

use super::{Admin, Job, Run, Server, ServerCommand, Work};
use crate::command::{ClientId, Error, Flags as F, Result, Spec, WhileBusy, arg};
use crate::config::ShutdownOptions as Options;
use crate::engine::Barrier;
use crate::server::conn::{Client, Connections};
use crate::server::exec::Executor;
use crate::server::policy::{Pause, PauseCause};
use crate::server::process::lock;

const FAILED: Error = Error::new("ERR Errors trying to SHUTDOWN. Check logs.");

pub(super) const COMMANDS: &[ServerCommand] = &[(
    Spec::server("shutdown", -1)
        .flags(&[F::ADMIN, F::NOSCRIPT, F::LOADING, F::STALE, F::NO_MULTI, F::ALLOW_BUSY])
        .while_busy(WhileBusy::Shutdown)
        .doc("1.0.0", "[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]", "Stops the server."),
    Run::Barrier(shutdown),
)];

/// A shutdown that waits for replicas.
pub(super) struct Pending {
    options: Options,
    /// Unix milliseconds.
    deadline: i64,
    /// Those to tell if it fails.
    clients: Vec<ClientId>,
}

impl Admin {
    /// On the first core, ten times a second.
    pub(crate) fn tick(&self, exec: &Executor) {
        if exec.rules().pauses[PauseCause::Shutdown as usize].is_some() {
            self.jobs.add(exec, Job(Work::ContinueShutdown));
        }
    }
}

fn shutdown(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    args: &[&[u8]],
) -> Result<()> {
    if matches!(args, [_, word] if arg::is(word, "abort")) {
        let pending = lock(&server.admin.shutdown).take();
        let pending = pending.ok_or(Error::new("ERR No shutdown in progress."))?;
        tracing::info!("Shutdown manually aborted.");
        give_up(server.exec, barrier, pending);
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
    server.exec.conns.suspend(client);
    server.admin.jobs.add(server.exec, Job(Work::BeginShutdown(options, client.id())));
    Ok(())
}

pub(super) fn begin_for_signal(server: &mut Server, barrier: &mut Barrier, signal: &str) {
    let settings = server.exec.rules().settings();
    let mut options =
        if signal == "SIGINT" { settings.shutdown_on_sigint } else { settings.shutdown_on_sigterm };
    // Whoever signals twice does not want to wait.
    if lock(&server.admin.shutdown).is_some() {
        options |= Options::NOW;
    }
    begin(server, barrier, options, None);
}

pub(super) fn begin(
    server: &mut Server,
    barrier: &mut Barrier,
    options: Options,
    client: Option<ClientId>,
) {
    let timeout = server.exec.rules().settings().shutdown_timeout;
    let patience = if options.contains(Options::NOW) { 0 } else { timeout };
    let deadline = server.exec.now() + 1000 * patience as i64;
    let mut slot = lock(&server.admin.shutdown);
    let pending = slot.get_or_insert(Pending { options, deadline, clients: Vec::new() });
    pending.options = options;
    pending.deadline = deadline.min(pending.deadline);
    pending.clients.extend(client);
    drop(slot);
    set_pause(server.exec, barrier, Some(Pause { all: false, until: i64::MAX }));
    go_on(server, barrier);
    if lock(&server.admin.shutdown).is_some() {
        tracing::info!("Waiting for replicas before shutting down.");
    }
}

/// Returns only while the shutdown must wait, or if it has failed.
pub(super) fn go_on(server: &mut Server, barrier: &mut Barrier) {
    let Server { exec, persist, repl, admin } = server;
    let have_all = repl.replicas_have_all();
    let is_due = |pending: &mut Pending| have_all || exec.now() >= pending.deadline;
    let Some(pending) = lock(&admin.shutdown).take_if(is_due) else { return };
    if !have_all {
        tracing::warn!("Not all replicas are in sync at the shutdown.");
    }
    let options = pending.options;
    let saves = options
        .intersects(Options::SAVE | Options::NOSAVE)
        .then(|| options.contains(Options::SAVE));
    let is_log_safe = persist.finish_log(exec, barrier);
    let is_saved = persist.save_before_exit(exec, barrier, saves).is_ok();
    if is_log_safe && is_saved || options.contains(Options::FORCE) {
        exec.ask_all(barrier, Connections::flush_now);
        exec.exit();
    }
    tracing::warn!("Errors trying to shut down the server. Check the logs for more information.");
    give_up(exec, barrier, pending);
}

fn give_up(exec: &mut Executor, barrier: &Barrier, pending: Pending) {
    set_pause(exec, barrier, None);
    for id in pending.clients {
        let core = id.core(exec.core_count());
        exec.shared().with_connections(core, move |conns| conns.resume(id, Err(FAILED)));
    }
}

fn set_pause(exec: &mut Executor, barrier: &Barrier, pause: Option<Pause>) {
    exec.change_rules(barrier, |rules| rules.pauses[PauseCause::Shutdown as usize] = pause);
}
