//! `CONFIG`: reading, changing and saving the settings.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Run, Server, ServerCommand, file_work};
use crate::command::observe::redact;
use crate::command::{Error, Flags as F, Result, Spec};
use crate::config::{self, Effect, Setting, Settings, Traits, glob};
use crate::disk;
use crate::engine::Barrier;
use crate::server::conn::Client;
use crate::server::exec::Executor;
use crate::server::persist::Persistence;
use crate::server::policy::{Tls, acl};
use crate::server::process::{StartError, open_files};

const FLAGS: &[F] = &[F::ADMIN, F::NOSCRIPT, F::LOADING, F::STALE];

pub(super) const COMMANDS: &[ServerCommand] = &[
    (
        Spec::server("config|get", -3).flags(FLAGS).doc(
            "2.0.0",
            "parameter [parameter ...]",
            "Gives the settings whose names match.",
        ),
        Run::Session(get),
    ),
    (
        Spec::server("config|set", -4).flags(FLAGS).secrets(redact::settings).doc(
            "2.0.0",
            "parameter value [parameter value ...]",
            "Changes settings, all or none.",
        ),
        Run::Barrier(set),
    ),
    (
        Spec::server("config|rewrite", 2).flags(FLAGS).doc(
            "2.8.0",
            "",
            "Saves the settings to the config file.",
        ),
        Run::Barrier(rewrite),
    ),
    (
        Spec::server("config|resetstat", 2).flags(FLAGS).doc(
            "2.0.0",
            "",
            "Sets INFO's counters to zero.",
        ),
        Run::Barrier(resetstat),
    ),
    (
        Spec::server("config|help", 2).flags(&[F::LOADING, F::STALE]).doc(
            "5.0.0",
            "",
            "Lists the subcommands.",
        ),
        Run::Session(super::client::help),
    ),
];

fn get(exec: &Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let wanted =
        |name: &str| args[2..].iter().any(|pattern| glob::matches(pattern, name.as_bytes(), true));
    let found: Vec<_> = Setting::all().filter(|(name, _)| wanted(name)).collect();
    client.reply.map(found.len());
    for (name, setting) in found {
        client.reply.bulk(name.as_bytes());
        client.reply.bulk(setting.get(exec.rules().settings()));
    }
    Ok(())
}

/// Why the setting `name` was not changed.
fn failure(name: &str, cause: impl std::fmt::Display) -> Error {
    Error::owned(format!("ERR CONFIG SET failed (possibly related to argument '{name}') - {cause}"))
}

fn set(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    args: &[&[u8]],
) -> Result<()> {
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::SYNTAX) };
    let pairs = Vec::from_iter(pairs.iter().map(|pair| pair.map(Vec::from)));
    let old = server.exec.rules().env.settings.clone();
    let may_set_protected = client.session.has(old.enable_protected_configs);
    let change = Change::parse(&old, &pairs, may_set_protected)?;
    let begins_log = change.settings.appendonly && !old.appendonly;
    if change.tls_setting().is_none() && !begins_log {
        apply(server, barrier, change, None)?;
        client.reply.ok();
        return Ok(());
    }
    let persist = server.persist;
    let prepare = move || -> Result<_> {
        let tls = change.load_tls()?;
        if begins_log {
            // That makes and syncs a directory. The claim at the barrier then finds it done.
            persist.claim_log(&change.settings).map_err(|error| failure("appendonly", error))?;
        }
        Ok((change, tls))
    };
    file_work::finish_after(server, client, barrier, prepare, move |server, barrier, loaded| {
        let (mut change, mut tls) = loaded?;
        if !Arc::ptr_eq(&old, &server.exec.rules().env.settings) {
            // Another change has come in between, and must not be undone.
            change = Change::parse(server.exec.rules().settings(), &pairs, may_set_protected)?;
            tls = change.load_tls()?;
        }
        apply(server, barrier, change, tls)
    })
}

/// What a `CONFIG SET` asks for.
struct Change {
    settings: Settings,
    /// By the name of each setting that the command gave.
    effects: BTreeMap<String, Effect>,
}

impl Change {
    fn parse(old: &Settings, pairs: &[[Vec<u8>; 2]], may_set_protected: bool) -> Result<Self> {
        let mut settings = old.clone();
        let mut effects = BTreeMap::new();
        for [name, value] in pairs {
            let setting = Setting::named(name).ok_or_else(|| {
                Error::quoting(
                    "ERR Unknown option or number of arguments for CONFIG SET - '",
                    name,
                    "'",
                )
            })?;
            let name = String::from_utf8_lossy(name);
            if setting.is(Traits::FIXED) {
                return Err(failure(&name, "can't set immutable config"));
            }
            if setting.is(Traits::PROTECTED) && !may_set_protected {
                return Err(failure(&name, "can't set protected config"));
            }
            let effect =
                setting.set(&mut settings, value).map_err(|error| failure(&name, error))?;
            if effects.insert(setting.name(), effect).is_some() {
                return Err(failure(&name, "duplicate parameter"));
            }
        }
        Ok(Self { settings, effects })
    }

    fn tls_setting(&self) -> Option<&String> {
        self.effects.keys().find(|name| name.starts_with("tls-"))
    }

    /// Giving a file's name again, unchanged, is how a renewed certificate is taken up.
    fn load_tls(&self) -> Result<Option<Tls>> {
        let Some(name) = self.tls_setting() else { return Ok(None) };
        Tls::load(&self.settings).map(Some).map_err(|error| failure(name, error))
    }
}

/// Puts all of `change` into effect, or nothing of it.
fn apply(
    server: &mut Server,
    barrier: &mut Barrier,
    change: Change,
    tls: Option<Tls>,
) -> Result<()> {
    let exec = &mut *server.exec;
    let old = exec.rules().env.settings.clone();
    let new = Arc::new(change.settings);
    let named = Vec::from_iter(change.effects.keys().map(String::as_str));
    if new.maxclients > old.maxclients {
        let room = open_files::make_room(new.maxclients, exec.core_count());
        if room < new.maxclients {
            let cause =
                "The operating system is not able to handle the specified number of clients";
            return Err(failure("maxclients", format!("{cause}, try with {room}")));
        }
    }
    let moves = (new.port, new.tls_port, &new.bind) != (old.port, old.tls_port, &old.bind);
    if moves {
        let name = named.iter().find(|name| matches!(**name, "port" | "tls-port" | "bind"));
        listen_as(exec, barrier, &new).map_err(|error| failure(name.unwrap_or(&"port"), error))?;
    }
    if let Err(error) = move_files(server.persist, &old, &new) {
        if moves && let Err(error) = listen_as(exec, barrier, &old) {
            tracing::warn!("{error}");
        }
        return Err(error);
    }
    server.repl.configure_after_commit(barrier, &old);
    exec.change_rules(barrier, |rules| {
        if named.contains(&"requirepass") {
            let default = rules.users.default_user().clone();
            rules.users.put(default.with_only_password(&new.requirepass));
        }
        rules.env.settings = new;
        if let Some(tls) = tls {
            rules.tls = tls;
        }
    });
    for (name, _) in change.effects.iter().filter(|(_, effect)| **effect == Effect::None) {
        tracing::info!("The setting {name} has no effect in Headrace");
    }
    Ok(())
}

fn listen_as(
    exec: &mut Executor,
    barrier: &Barrier,
    settings: &Arc<Settings>,
) -> std::result::Result<(), StartError> {
    let settings = settings.clone();
    exec.ask_all(barrier, move |conns| conns.move_listeners(&settings)).into_iter().collect()
}

fn move_files(persist: &Persistence, old: &Settings, new: &Settings) -> Result<()> {
    if new.dir != old.dir && old.appendonly && new.appendonly {
        return Err(failure("dir", "it can't be changed while appendonly is on"));
    }
    if new.appendonly {
        persist.claim_log(new).map_err(|error| failure("appendonly", error))?;
    }
    if new.dir != old.dir {
        std::env::set_current_dir(&new.dir).map_err(|error| failure("dir", error))?;
    }
    Ok(())
}

fn resetstat(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    _: &[&[u8]],
) -> Result<()> {
    server.exec.reset_stats(barrier);
    server.repl.reset_stats();
    client.reply.ok();
    Ok(())
}

/// Rewrites are queued at a barrier, so none overtakes another.
fn rewrite(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    _: &[&[u8]],
) -> Result<()> {
    let path = server
        .admin
        .config_file
        .as_ref()
        .ok_or(Error::new("ERR The server is running without a config file"))?;
    let mut settings = server.exec.rules().settings().clone();
    settings.users = acl::file::config_lines(&server.exec.rules().users, &settings);
    let write = move || disk::replace_file(path, &config::rewritten(path, &settings)?);
    file_work::finish_after(server, client, barrier, write, |_, _, written| {
        written.map_err(|error| {
            tracing::warn!("CONFIG REWRITE failed: {error}");
            Error::owned(format!("ERR Rewriting config file: {error}"))
        })?;
        tracing::info!("CONFIG REWRITE executed with success.");
        Ok(())
    })
}
