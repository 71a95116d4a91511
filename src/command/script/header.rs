//! The `#!` line of a script or a library.

use bitflags::bitflags;

use crate::command::{Error, Result};

bitflags! {
    /// What a script or a function declares about itself.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(crate) struct ScriptFlags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

const NAMES: [(ScriptFlags, &str); 5] = [
    (ScriptFlags::NO_WRITES, "no-writes"),
    (ScriptFlags::ALLOW_OOM, "allow-oom"),
    (ScriptFlags::ALLOW_STALE, "allow-stale"),
    (ScriptFlags::NO_CLUSTER, "no-cluster"),
    (ScriptFlags::ALLOW_CROSS_SLOT_KEYS, "allow-cross-slot-keys"),
];

impl ScriptFlags {
    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        NAMES.iter().find(|(_, known)| known.as_bytes() == name).map(|(flag, _)| *flag)
    }

    pub(crate) fn names(self) -> impl Iterator<Item = &'static str> {
        NAMES.into_iter().filter(move |(flag, _)| self.contains(*flag)).map(|(_, name)| name)
    }
}

/// The source after any `#!` line. The line break stays, so that lines keep their numbers.
pub(super) fn body(source: &[u8]) -> &[u8] {
    if !source.starts_with(b"#!") {
        return source;
    }
    &source[memchr::memchr(b'\n', source).unwrap_or(source.len())..]
}

/// The first line's words, from `#!engine` on.
fn words(source: &[u8]) -> Option<Vec<Vec<u8>>> {
    crate::config::split_arguments(&source[..memchr::memchr(b'\n', source)?]).ok()
}

/// `None` for a script without a `#!` line, which declares nothing.
pub(crate) fn script_flags(source: &[u8]) -> Result<Option<ScriptFlags>> {
    if !source.starts_with(b"#!") {
        return Ok(None);
    }
    let words = words(source).ok_or(Error::new("ERR Invalid script shebang"))?;
    if words[0] != b"#!lua" {
        return Err(Error::quoting("ERR Unexpected engine in script shebang: ", &words[0], ""));
    }
    let mut flags = ScriptFlags::empty();
    for word in &words[1..] {
        let unknown = || Error::quoting("ERR Unknown lua shebang option: ", word, "");
        let names = word.strip_prefix(b"flags=").ok_or_else(unknown)?;
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            let unexpected = || Error::quoting("ERR Unexpected flag in script shebang: ", name, "");
            flags |= ScriptFlags::named(name).ok_or_else(unexpected)?;
        }
    }
    Ok(Some(flags))
}

pub(crate) fn library_name(source: &[u8]) -> Result<Box<[u8]>> {
    if !source.starts_with(b"#!") {
        return Err(Error::new("ERR Missing library metadata"));
    }
    let words = words(source).ok_or(Error::new("ERR Invalid library metadata"))?;
    let mut name = None;
    for word in &words[1..] {
        let Some((_, value)) =
            word.split_at_checked(5).filter(|(key, _)| key.eq_ignore_ascii_case(b"name="))
        else {
            return Err(Error::quoting("ERR Invalid metadata value given: ", word, ""));
        };
        if name.replace(value).is_some() {
            return Err(Error::new(
                "ERR Invalid metadata value, name argument was given multiple times",
            ));
        }
    }
    let name = name.ok_or(Error::new("ERR Library name was not given"))?;
    check_name(name)?;
    match &words[0][2..] {
        engine if engine.eq_ignore_ascii_case(b"lua") => Ok(name.into()),
        engine => Err(Error::quoting("ERR Engine '", engine, "' not found")),
    }
}

/// For the name of a library or a function.
pub(crate) fn check_name(name: &[u8]) -> Result<()> {
    if name.is_empty() || !name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        return Err(Error::new(
            "ERR Library names can only contain letters, numbers, or underscores(_) and must be at least one character long",
        ));
    }
    Ok(())
}
