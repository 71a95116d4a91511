//! The command line: `headrace [file.conf] [--name value ...]`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use super::file::{Loader, shown_name};
use super::{ConfigError, Setting, Settings, split_arguments};

pub enum Invocation {
    Serve {
        settings: Box<Settings>,
        /// Absolute, for `CONFIG REWRITE`.
        file: Option<PathBuf>,
        /// To be logged once logging is set up.
        notices: Vec<String>,
    },
    Help,
    Version,
}

impl Invocation {
    pub fn parse(args: impl Iterator<Item = OsString>) -> Result<Self, ConfigError> {
        let mut args = args.map(OsString::into_vec).peekable();
        match args.peek().map(Vec::as_slice) {
            Some(b"-h" | b"--help") => return Ok(Self::Help),
            Some(b"-v" | b"--version") => return Ok(Self::Version),
            _ => {}
        }
        let mut loader = Loader::default();
        let file = args
            .next_if(|arg| !arg.starts_with(b"--"))
            .map(|arg| PathBuf::from(OsString::from_vec(arg)));
        if let Some(file) = &file {
            loader.file(file)?;
        }
        while let Some(option) = args.next() {
            let name = option.split(u8::is_ascii_whitespace).next().unwrap_or_default();
            let place = || format!("option {}", shown_name(name));
            let fail = |problem: &str| ConfigError { place: place(), problem: problem.into() };
            let text = option.strip_prefix(b"--").ok_or_else(|| fail("options begin with --"))?;
            // As in Redis, the name and its value may be one argument.
            let mut words = split_arguments(text).map_err(|error| fail(&error.to_string()))?;
            // The only value of a setting may itself begin with dashes.
            if words.len() == 1 && Setting::named(&words[0]).is_some_and(|it| !it.splits()) {
                words.extend(args.next());
            }
            words.extend(std::iter::from_fn(|| args.next_if(|arg| !arg.starts_with(b"--"))));
            loader.directive(&words, place)?;
        }
        let inert = Vec::from_iter(loader.inert).join(", ");
        let notice = (!inert.is_empty())
            .then(|| format!("These settings have no effect in Headrace: {inert}"));
        Ok(Self::Serve {
            settings: Box::new(loader.settings),
            file: file
                .filter(|file| file.as_os_str() != "-")
                .and_then(|file| std::path::absolute(file).ok()),
            notices: notice.into_iter().chain(loader.warnings).collect(),
        })
    }
}
