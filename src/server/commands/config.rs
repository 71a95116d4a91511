//! `CONFIG`: reading, changing and saving the settings.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Run, ServerCommand};
use crate::command::{Error, Flags as F, Result, Spec};
use crate::config::{self, Effect, Setting, Settings, Traits, glob};
use crate::engine::Hold;
use crate::server::client::Client;
use crate::server::{Core, hooks};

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
        Spec::server("config|set", -4).flags(FLAGS).doc(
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
        Run::Local(rewrite),
    ),
];

fn get(core: &mut Core, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let wanted =
        |name: &str| args[2..].iter().any(|pattern| glob::matches(pattern, name.as_bytes(), true));
    let found: Vec<_> = Setting::all().filter(|(name, _)| wanted(name)).collect();
    client.reply.map(found.len());
    for (name, setting) in found {
        client.reply.bulk(name.as_bytes());
        client.reply.bulk(&setting.get(core.rules.settings()));
    }
    Ok(())
}

/// Why the setting `name` was not changed.
pub fn failure(name: &str, cause: impl std::fmt::Display) -> Error {
    Error::owned(format!("ERR CONFIG SET failed (possibly related to argument '{name}') - {cause}"))
}

fn set(core: &mut Core, client: &mut Client, hold: &mut Hold, args: &[&[u8]]) -> Result<()> {
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::SYNTAX) };
    let (mut settings, mut effects) = (Settings::clone(core.rules.settings()), BTreeMap::new());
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
        if setting.is(Traits::PROTECTED) && !client.has(settings.enable_protected_configs) {
            return Err(failure(&name, "can't set protected config"));
        }
        let effect = setting.set(&mut settings, value).map_err(|error| failure(&name, error))?;
        if effects.insert(setting.name(), effect).is_some() {
            return Err(failure(&name, "duplicate parameter"));
        }
    }
    hooks::settings_changing(core, hold, &settings)?;
    core.change_rules(hold, |rules| rules.env.settings = Arc::new(settings));
    for (name, _) in effects.iter().filter(|(_, effect)| **effect == Effect::None) {
        tracing::info!("The setting {name} has no effect in Headrace");
    }
    client.reply.ok();
    Ok(())
}

fn rewrite(core: &mut Core, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    let path = core
        .shared
        .config_file
        .as_ref()
        .ok_or(Error::new("ERR The server is running without a config file"))?;
    config::rewrite(path, core.rules.settings()).map_err(|error| {
        tracing::warn!("CONFIG REWRITE failed: {error}");
        Error::owned(format!("ERR Rewriting config file: {error}"))
    })?;
    tracing::info!("CONFIG REWRITE executed with success.");
    client.reply.ok();
    Ok(())
}
