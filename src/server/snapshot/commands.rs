//! The commands that save and reload the dump file, and what `INFO` says about snapshots.

use std::fs::File;
use std::time::Duration;

use super::restore::{Load, drop_expired};
use super::{Purpose, file, install};
use crate::command::{Categories, Error, Flags as F, Result, Spec, arg};
use crate::engine::Hold;
use crate::engine::snapshot::{LoadError, Progress, load};
use crate::server::Core;
use crate::server::client::Client;
use crate::server::commands::info::Section;
use crate::server::commands::{Run, ServerCommand};
use crate::server::shared::lock;

pub const COMMANDS: &[ServerCommand] = &[
    (
        Spec::server("save", 1)
            .flags(&[F::ADMIN, F::NOSCRIPT, F::NO_ASYNC_LOADING, F::NO_MULTI])
            .doc("1.0.0", "", "Saves the dump file while every other client waits."),
        Run::Full(save),
    ),
    (
        Spec::server("bgsave", -1).flags(&[F::ADMIN, F::NOSCRIPT, F::NO_ASYNC_LOADING]).doc(
            "1.0.0",
            "[SCHEDULE]",
            "Saves the dump file in the background.",
        ),
        Run::Full(bgsave),
    ),
    (
        Spec::server("lastsave", 1)
            .flags(&[F::LOADING, F::STALE, F::FAST, F::DANGEROUS])
            .subject(Categories::ADMIN)
            .doc("1.0.0", "", "Gives the Unix time at which the dump file was last saved."),
        Run::Local(lastsave),
    ),
];

fn check_not_saving(core: &Core) -> Result<()> {
    match lock(&core.shared.snapshots.file).background {
        Some(_) => Err(Error::new("ERR Background save already in progress")),
        None => Ok(()),
    }
}

fn save_now(core: &mut Core, hold: &mut Hold) -> Result<()> {
    file::save_now(core, hold).map_err(|error| Error::owned(format!("ERR {error}")))
}

fn save(core: &mut Core, client: &mut Client, hold: &mut Hold, _: &[&[u8]]) -> Result<()> {
    check_not_saving(core)?;
    save_now(core, hold)?;
    client.reply.ok();
    Ok(())
}

fn bgsave(core: &mut Core, client: &mut Client, _: &mut Hold, args: &[&[u8]]) -> Result<()> {
    let may_wait = match args {
        [_] => core.in_atomic,
        [_, option] if arg::is(option, "schedule") => true,
        _ => return Err(Error::SYNTAX),
    };
    check_not_saving(core)?;
    let busy = core.shared.snapshots.is_busy();
    if busy && !may_wait {
        return Err(Error::new(
            "ERR Another snapshot is being written: can't BGSAVE right now. Use BGSAVE SCHEDULE in \
             order to schedule a BGSAVE whenever possible.",
        ));
    }
    core.afterwards(file::save_in_background);
    client.reply.simple(if busy || core.in_atomic {
        "Background saving scheduled"
    } else {
        "Background saving started"
    });
    Ok(())
}

fn lastsave(core: &mut Core, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    client.reply.int(lock(&core.shared.snapshots.file).saved_at / 1000);
    Ok(())
}

/// `DEBUG RELOAD [NOSAVE]`. If the file cannot be loaded, the data stays as it is.
pub fn debug_reload(core: &mut Core, hold: &mut Hold, options: &[&[u8]]) -> Result<()> {
    if core.rules.loading {
        return Err(Error::new("ERR DEBUG RELOAD is not possible while loading"));
    }
    match options {
        [] => save_now(core, hold)?,
        [option] if arg::is(option, "nosave") => {}
        _ => return Err(Error::new("ERR DEBUG RELOAD only supports the NOSAVE option.")),
    }
    let (settings, shards) = (core.rules.settings(), core.shared.core_count());
    File::open(file::path(settings))
        .map_err(LoadError::from)
        .and_then(|source| load(source, settings, shards, &Progress::default()))
        .map_err(|error| error.to_string())
        .and_then(|mut loaded| install(core, hold, &mut loaded))
        .map_err(|error| Error::owned(format!("ERR Error trying to load the RDB dump: {error}")))?;
    drop_expired(core, hold);
    lock(&core.shared.snapshots.file).changes_saved = file::changes(hold);
    if !options.is_empty() {
        // The file may hold anything.
        core.afterwards(crate::server::replication::disown_history);
    }
    tracing::info!("DB reloaded by DEBUG RELOAD");
    Ok(())
}

pub fn info(core: &mut Core, hold: &mut Hold, section: &mut Section) {
    let snapshots = &core.shared.snapshots;
    let (loads, file, running) =
        (lock(&snapshots.loads), lock(&snapshots.file), lock(&snapshots.running));
    let load = loads.latest.as_ref().and_then(|load| Some((load, load.progress.upgrade()?)));
    section.field("loading", u8::from(core.rules.loading));
    section.field("async_loading", u8::from(load.is_some() && !core.rules.loading));

    // Without a fork nothing is copied on write. What takes memory instead is the backlog.
    let saving = running.as_ref().map(|running| &running.saving);
    let (keys, total) =
        saving.map_or((0, 0), |it| (it.progress().keys(), it.progress().total_keys()));
    section.field("current_save_buffer_bytes", saving.map_or(0, |saving| saving.backlog()));
    section.field("current_fork_perc", percent(keys, total));
    section.field("current_save_keys_processed", keys);
    section.field("current_save_keys_total", total);

    let for_replicas = running.as_ref().filter(|running| running.purpose == Purpose::Replication);
    let started =
        file.background.as_ref().map(|it| it.started).or(for_replicas.map(|it| it.started));
    let seconds = |duration: Option<Duration>| duration.map_or(-1, |it| it.as_secs() as i64);
    section.field("rdb_changes_since_last_save", file::changes(hold) - file.changes_saved);
    section.field("rdb_bgsave_in_progress", u8::from(started.is_some()));
    section.field("rdb_bgsave_scheduled", u8::from(file.scheduled));
    section.field("rdb_last_save_time", file.saved_at / 1000);
    section.field("rdb_last_bgsave_status", if core.rules.last_save_failed { "err" } else { "ok" });
    section.field("rdb_last_bgsave_time_sec", seconds(file.last_duration));
    section.field("rdb_current_bgsave_time_sec", seconds(started.map(|time| time.elapsed())));
    section.field("rdb_saves", file.attempts);
    section.field("rdb_last_load_keys_expired", loads.keys_expired);
    section.field("rdb_last_load_keys_loaded", loads.keys_loaded);
    if let Some((load, progress)) = load {
        describe_load(load, &progress, section);
    }
}

fn describe_load(load: &Load, progress: &Progress, section: &mut Section) {
    // A snapshot that ends with a mark has no known length, but it declares its keys.
    let (done, total) = match load.total_bytes {
        Some(total) => (progress.bytes(), total),
        None => (progress.keys(), progress.total_keys()),
    };
    let left = load.started.elapsed().as_secs_f64() * total.saturating_sub(done) as f64
        / done.max(1) as f64;
    section.field("loading_start_time", load.started_at / 1000);
    section.field("loading_total_bytes", load.total_bytes.unwrap_or(0));
    section.field("loading_loaded_bytes", progress.bytes());
    section.field("loading_loaded_perc", percent(done, total));
    section.field("loading_eta_seconds", if done == 0 { 1 } else { left.ceil() as u64 });
}

fn percent(done: u64, total: u64) -> String {
    format!("{:.2}", 100.0 * done.min(total) as f64 / total.max(1) as f64)
}
