//! Finding a setting by its name, and reading or changing it as text.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::LazyLock;

use super::Settings;
use super::foreign::{INERT, REFUSED};
use super::syntax::Complaint;
use super::table::DECLARATIONS;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Traits: u8 {
        /// `CONFIG SET` cannot change it.
        const FIXED = 1;
        /// `CONFIG SET` needs `enable-protected-configs`.
        const PROTECTED = 1 << 1;
        /// Its value is never logged.
        const SECRET = 1 << 2;
    }
}

pub struct Declaration {
    pub(super) section: &'static str,
    pub(super) field: &'static str,
    pub(super) aliases: &'static [&'static str],
    pub(super) default: &'static str,
    pub(super) help: &'static str,
    pub(super) traits: Traits,
    pub(super) splits: bool,
    pub(super) describe: fn() -> String,
    pub(super) show: fn(&Settings) -> Vec<u8>,
    pub(super) parse: fn(&mut Settings, &[u8]) -> Result<(), Complaint>,
}

impl Declaration {
    pub(super) fn name(&self) -> String {
        self.field.replace('_', "-")
    }
}

#[derive(Clone, Copy)]
pub enum Setting {
    Own(&'static Declaration),
    Inert { name: &'static str, default: &'static str },
    Refused { name: &'static str, harmless: &'static str, reason: &'static str },
}

/// What came of a value that was accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Applied,
    /// The user should be told that it does nothing.
    None,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SetError(pub String);

static BY_NAME: LazyLock<BTreeMap<String, Setting>> = LazyLock::new(|| {
    let mut all = BTreeMap::new();
    for own in DECLARATIONS {
        let names = own.aliases.iter().map(|alias| (*alias).into()).chain([own.name()]);
        all.extend(names.map(|name| (name, Setting::Own(own))));
    }
    for (name, default) in INERT.iter().filter_map(|it| it.split_once(' ')) {
        all.insert(name.into(), Setting::Inert { name, default });
    }
    for &(name, harmless, reason) in REFUSED {
        all.insert(name.into(), Setting::Refused { name, harmless, reason });
    }
    all
});

impl Setting {
    /// In any letter case.
    pub fn named(name: &[u8]) -> Option<Self> {
        BY_NAME.get(&str::from_utf8(name).ok()?.to_ascii_lowercase()).copied()
    }

    /// Every name, older ones included.
    pub fn all() -> impl Iterator<Item = (&'static str, Self)> {
        BY_NAME.iter().map(|(name, setting)| (name.as_str(), *setting))
    }

    /// The known name that is most like `name`.
    pub(crate) fn nearest(name: &str) -> &'static str {
        let name = name.trim_end_matches('.').to_lowercase();
        let names = Self::all().map(|(known, _)| known).chain(["include", "user"]);
        names.min_by_key(|known| strsim::osa_distance(known, &name)).unwrap_or_default()
    }

    pub fn name(self) -> String {
        match self {
            Self::Own(own) => own.name(),
            Self::Inert { name, .. } | Self::Refused { name, .. } => name.into(),
        }
    }

    pub fn is(self, traits: Traits) -> bool {
        match self {
            Self::Own(own) => own.traits.intersects(traits),
            Self::Inert { .. } => false,
            Self::Refused { name, .. } => {
                name.ends_with("-pass") && traits.contains(Traits::SECRET)
            }
        }
    }

    /// Whether a config file may give the value as several words.
    pub(super) fn splits(self) -> bool {
        !matches!(self, Self::Own(own) if !own.splits)
    }

    pub fn get(self, settings: &Settings) -> Vec<u8> {
        match self {
            Self::Own(own) => (own.show)(settings),
            Self::Inert { name, default } => {
                settings.inert.get(name).cloned().unwrap_or(default.into())
            }
            Self::Refused { harmless, .. } => harmless.into(),
        }
    }

    pub fn set(self, settings: &mut Settings, value: &[u8]) -> Result<Effect, SetError> {
        match self {
            Self::Own(own) => {
                (own.parse)(settings, value).map(|()| Effect::Applied).map_err(SetError)
            }
            Self::Inert { name, .. } => {
                settings.inert.insert(name, value.into());
                Ok(Effect::None)
            }
            Self::Refused { harmless, .. } if value.eq_ignore_ascii_case(harmless.as_bytes()) => {
                Ok(Effect::Applied)
            }
            Self::Refused { reason, .. } => Err(SetError(reason.into())),
        }
    }
}

impl Default for Settings {
    fn default() -> Self {
        let mut settings = Self::blank();
        for own in DECLARATIONS {
            // Only `dir` can fail, in a deleted directory. It then stays the relative, empty path.
            let _ = (own.parse)(&mut settings, own.default.as_bytes());
        }
        settings
    }
}

/// Some settings are secrets.
impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Settings").finish_non_exhaustive()
    }
}
