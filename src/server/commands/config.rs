//! `CONFIG`: reading, changing and saving the settings.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Run, ServerCommand};
use crate::command::observe::redact;
use crate::command::{Error, Flags as F, Result, Spec};
use crate::config::{self, Effect, Setting, Settings, Traits, glob};
use crate::disk;
use crate::engine::Hold;
use crate::server::client::Client;
use crate::server::tls::Tls;
use crate::server::{Core, StartError, access, hooks, open_files};

const FLAGS: &[F] = &[F::ADMIN, F::NOSCRIPT, F::LOADING, F::STALE];

pub const COMMANDS: &[ServerCommand] = &[
    (
        Spec::server("config|get", -3).flags(FLAGS).doc(
            "2.0.0",
            "parameter [parameter ...]",
            "Gives the settings whose names match.",
        ),
        Run::Local(get),
    ),
    (
        Spec::server("config|set", -4).flags(FLAGS).secrets(redact::settings).doc(
            "2.0.0",
            "parameter value [parameter value ...]",
            "Changes settings, all or none.",
        ),
        Run::Full(set),
    ),
    (
        Spec::server("config|rewrite", 2).flags(FLAGS).doc(
            "2.8.0",
            "",
            "Saves the settings to the config file.",
        ),
        Run::Full(rewrite),
    ),
    (
        Spec::server("config|resetstat", 2).flags(FLAGS).doc(
            "2.0.0",
            "",
            "Sets INFO's counters to zero.",
        ),
        Run::Full(|core, client, hold, _| {
            core.reset_stats(hold);
            client.reply.ok();
            Ok(())
        }),
    ),
    (
        Spec::server("config|help", 2).flags(&[F::LOADING, F::STALE]).doc(
            "5.0.0",
            "",
            "Lists the subcommands.",
        ),
        Run::Local(super::client::help),
    ),
];

fn get(core: &mut Core, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let wanted =
        |name: &str| args[2..].iter().any(|pattern| glob::matches(pattern, name.as_bytes(), true));
    let found: Vec<_> = Setting::all().filter(|(name, _)| wanted(name)).collect();
    client.reply.map(found.len());
    for (name, setting) in found {
        client.reply.bulk(name.as_bytes());
        client.reply.bulk(setting.get(core.rules.settings()));
    }
    Ok(())
}

/// Why the setting `name` was not changed.
pub fn failure(name: &str, cause: impl std::fmt::Display) -> Error {
    Error::owned(format!("ERR CONFIG SET failed (possibly related to argument '{name}') - {cause}"))
}

fn set(core: &mut Core, client: &mut Client, hold: &mut Hold, args: &[&[u8]]) -> Result<()> {
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::SYNTAX) };
    let pairs = Vec::from_iter(pairs.iter().map(|pair| pair.map(Vec::from)));
    let old = core.rules.env.settings.clone();
    let may_set_protected = client.has(old.enable_protected_configs);
    let change = Change::parse(&old, &pairs, may_set_protected)?;
    let begins_log = change.settings.appendonly && !old.appendonly;
    if change.tls_setting().is_none() && !begins_log {
        apply(core, hold, change, None)?;
        client.reply.ok();
        return Ok(());
    }
    let journal = &core.shared.journal;
    let prepare = move || -> Result<_> {
        let tls = change.load_tls()?;
        if begins_log {
            // That makes and syncs a directory. The claim under the hold then finds it done.
            journal.claim(&change.settings).map_err(|error| failure("appendonly", error))?;
        }
        Ok((change, tls))
    };
    core.finish_after_file_work(client, hold, prepare, move |core, hold, loaded| {
        let (mut change, mut tls) = loaded?;
        if !Arc::ptr_eq(&old, &core.rules.env.settings) {
            // Another change has come in between, and must not be undone.
            change = Change::parse(core.rules.settings(), &pairs, may_set_protected)?;
            tls = change.load_tls()?;
        }
        apply(core, hold, change, tls)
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
        let (mut settings, mut effects) = (old.clone(), BTreeMap::new());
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
fn apply(core: &mut Core, hold: &mut Hold, change: Change, tls: Option<Tls>) -> Result<()> {
    let (old, new) = (core.rules.env.settings.clone(), Arc::new(change.settings));
    let named = Vec::from_iter(change.effects.keys().map(String::as_str));
    if new.maxclients > old.maxclients {
        let room = open_files::make_room(new.maxclients, core.shared.core_count());
        if room < new.maxclients {
            let cause =
                "The operating system is not able to handle the specified number of clients";
            return Err(failure("maxclients", format!("{cause}, try with {room}")));
        }
    }
    let moves = (new.port, new.tls_port, &new.bind) != (old.port, old.tls_port, &old.bind);
    if moves {
        let name = named.iter().find(|name| matches!(**name, "port" | "tls-port" | "bind"));
        listen_as(core, hold, &new).map_err(|error| failure(name.unwrap_or(&"port"), error))?;
    }
    if let Err(error) = hooks::settings_changing(core, hold, &new) {
        if moves && let Err(error) = listen_as(core, hold, &old) {
            tracing::warn!("{error}");
        }
        return Err(error);
    }
    core.change_rules(hold, |rules| {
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
    core: &mut Core,
    hold: &Hold,
    settings: &Arc<Settings>,
) -> std::result::Result<(), StartError> {
    let settings = settings.clone();
    let moved = core.ask_all(hold, move |core| match core.is_first() {
        true => core.move_listeners(&settings),
        false => Ok(()),
    });
    moved.into_iter().collect()
}

/// Rewrites are queued under a full hold, so none overtakes another.
fn rewrite(core: &mut Core, client: &mut Client, hold: &mut Hold, _: &[&[u8]]) -> Result<()> {
    let path = core
        .shared
        .config_file
        .as_ref()
        .ok_or(Error::new("ERR The server is running without a config file"))?;
    let mut settings = core.rules.settings().clone();
    settings.users = access::file::config_lines(&core.rules.users, &settings);
    let write = move || disk::replace_file(path, &config::rewritten(path, &settings)?);
    core.finish_after_file_work(client, hold, write, |_, _, written| {
        written.map_err(|error| {
            tracing::warn!("CONFIG REWRITE failed: {error}");
            Error::owned(format!("ERR Rewriting config file: {error}"))
        })?;
        tracing::info!("CONFIG REWRITE executed with success.");
        Ok(())
    })
}
