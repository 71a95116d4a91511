//! The commands that save and reload the data.

use super::{Run, Server, ServerCommand};
use crate::command::{Categories, Error, Flags as F, Result, Spec, arg};
use crate::engine::Barrier;
use crate::server::conn::Client;

pub(super) const COMMANDS: &[ServerCommand] =
    &[
        (
            Spec::server("save", 1)
                .flags(&[F::ADMIN, F::NOSCRIPT, F::NO_ASYNC_LOADING, F::NO_MULTI])
                .doc("1.0.0", "", "Saves the dump file while every other client waits."),
            Run::Barrier(save),
        ),
        (
            Spec::server("bgsave", -1).flags(&[F::ADMIN, F::NOSCRIPT, F::NO_ASYNC_LOADING]).doc(
                "1.0.0",
                "[SCHEDULE]",
                "Saves the dump file in the background.",
            ),
            Run::Barrier(bgsave),
        ),
        (
            Spec::server("lastsave", 1)
                .flags(&[F::LOADING, F::STALE, F::FAST, F::DANGEROUS])
                .subject(Categories::ADMIN)
                .doc("1.0.0", "", "Gives the Unix time at which the dump file was last saved."),
            Run::Local(lastsave),
        ),
        (
            Spec::server("bgrewriteaof", 1)
                .flags(&[F::ADMIN, F::NOSCRIPT, F::NO_ASYNC_LOADING])
                .doc("1.0.0", "", "Compacts the append-only log in the background."),
            Run::Barrier(bgrewriteaof),
        ),
    ];

fn check_not_saving(server: &Server) -> Result<()> {
    if server.persist.is_saving_in_background() {
        return Err(Error::new("ERR Background save already in progress"));
    }
    Ok(())
}

fn save_now(server: &mut Server, barrier: &mut Barrier) -> Result<()> {
    server.persist.save(server.exec, barrier).map_err(|error| Error::owned(format!("ERR {error}")))
}

fn save(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    _: &[&[u8]],
) -> Result<()> {
    check_not_saving(server)?;
    save_now(server, barrier)?;
    client.reply.ok();
    Ok(())
}

/// What a reply says of a snapshot that has just been requested.
fn progress(server: &Server) -> &'static str {
    let must_wait = server.persist.is_snapshot_running() || server.exec.is_atomic();
    if must_wait { "scheduled" } else { "started" }
}

fn bgsave(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    args: &[&[u8]],
) -> Result<()> {
    let may_wait = match args {
        [_] => server.exec.is_atomic(),
        [_, option] if arg::is(option, "schedule") => true,
        _ => return Err(Error::SYNTAX),
    };
    check_not_saving(server)?;
    if server.persist.is_snapshot_running() && !may_wait {
        return Err(Error::new(
            "ERR Another snapshot is being written: can't BGSAVE right now. Use BGSAVE SCHEDULE in \
             order to schedule a BGSAVE whenever possible.",
        ));
    }
    server.persist.request_save(barrier);
    client.reply.simple(format!("Background saving {}", progress(server)));
    Ok(())
}

fn lastsave(server: &mut Server, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    client.reply.int(server.persist.last_save() / 1000);
    Ok(())
}

fn bgrewriteaof(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    _: &[&[u8]],
) -> Result<()> {
    if server.persist.is_compacting() {
        return Err(Error::new("ERR Background append only file rewriting already in progress"));
    }
    server.persist.request_compaction(barrier);
    client.reply.simple(format!("Background append only file rewriting {}", progress(server)));
    Ok(())
}

/// `DEBUG RELOAD [NOSAVE]`. If the file cannot be loaded, the data stays as it is.
pub(super) fn reload(server: &mut Server, barrier: &mut Barrier, options: &[&[u8]]) -> Result<()> {
    if server.exec.rules().loading {
        return Err(Error::new("ERR DEBUG RELOAD is not possible while loading"));
    }
    match options {
        [] => save_now(server, barrier)?,
        [option] if arg::is(option, "nosave") => {}
        _ => return Err(Error::new("ERR DEBUG RELOAD only supports the NOSAVE option.")),
    }
    let reloaded = server.persist.reload(server.exec, barrier);
    reloaded
        .map_err(|error| Error::owned(format!("ERR Error trying to load the RDB dump: {error}")))?;
    if !options.is_empty() {
        // The file may hold anything.
        server.repl.disown_history_after_commit(barrier);
    }
    tracing::info!("DB reloaded by DEBUG RELOAD");
    Ok(())
}
