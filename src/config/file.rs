//! Reading config files.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use super::{Effect, Setting, Settings, glob, split_arguments};

const MAX_INCLUDE_DEPTH: usize = 16;
/// Bounds the work that files which include each other can cause.
const MAX_FILES: usize = 1024;
const MAX_FILE_BYTES: u64 = 16 << 20;

#[derive(Debug, thiserror::Error)]
#[error("{place}: {problem}")]
pub struct ConfigError {
    /// A file and line, or an option of the command line.
    pub place: String,
    pub(crate) problem: String,
}

/// Applies directives in order.
pub(super) struct Loader {
    pub settings: Settings,
    /// The settings that were given and have no effect.
    pub inert: BTreeSet<String>,
    pub warnings: Vec<String>,
    /// The first `save` replaces the default, and later ones add to it.
    has_saves: bool,
    depth: usize,
    files: usize,
}

impl Default for Loader {
    fn default() -> Self {
        // A rewrite must read relative paths as the start did, before the server entered `dir`.
        static FIRST_DIR: OnceLock<PathBuf> = OnceLock::new();
        let mut settings = Settings::default();
        settings.dir = FIRST_DIR.get_or_init(|| settings.dir.clone()).clone();
        let (inert, warnings) = Default::default();
        Self { settings, inert, warnings, has_saves: false, depth: 0, files: 0 }
    }
}

impl Loader {
    pub(super) fn file(&mut self, path: &Path) -> Result<(), ConfigError> {
        let text = read_text(path).map_err(|error| ConfigError {
            place: path.display().to_string(),
            problem: format!("cannot read the config file: {error}"),
        })?;
        self.text(&text, path)
    }

    pub(super) fn text(&mut self, text: &[u8], path: &Path) -> Result<(), ConfigError> {
        for (index, line) in lines(text).enumerate() {
            let place = || format!("{}, line {}", path.display(), index + 1);
            let words =
                words_of(line).map_err(|problem| ConfigError { place: place(), problem })?;
            let oddity = oddity(line).filter(|_| !words.is_empty());
            self.directive(&words, place).map_err(|mut error| {
                if let Some(oddity) = oddity.filter(|_| error.place == place()) {
                    error.problem += &format!(" ({oddity})");
                }
                error
            })?;
            self.warnings.extend(oddity.map(|oddity| format!("{}: {oddity}", place())));
        }
        Ok(())
    }

    pub(crate) fn directive(
        &mut self,
        words: &[Vec<u8>],
        place: impl Fn() -> String,
    ) -> Result<(), ConfigError> {
        let fail = |problem| ConfigError { place: place(), problem };
        let Some((name, values)) = words.split_first() else { return Ok(()) };
        match (name.to_ascii_lowercase().as_slice(), values) {
            (b"include", [_]) if self.depth >= MAX_INCLUDE_DEPTH || self.files >= MAX_FILES => {
                Err(fail("includes are nested too deeply; does a file include itself?".into()))
            }
            (b"include", [pattern]) => {
                self.depth += 1;
                for path in expand(self.settings.dir.join(OsStr::from_bytes(pattern))) {
                    self.files += 1;
                    self.file(&path)?;
                }
                self.depth -= 1;
                Ok(())
            }
            (b"user", [_, ..]) => {
                self.settings.users.push(values.to_vec());
                Ok(())
            }
            (b"include" | b"user", _) => Err(fail("wrong number of arguments".into())),
            (name, _) => self.assign(name, values).map_err(fail),
        }
    }

    fn assign(&mut self, name: &[u8], values: &[Vec<u8>]) -> Result<(), String> {
        let shown = shown_name(name);
        let setting = Setting::named(name).ok_or_else(|| {
            format!("unknown setting '{shown}'; did you mean '{}'?", Setting::nearest(&shown))
        })?;
        let has_comment = values.iter().skip(1).any(|word| word.starts_with(b"#"));
        let hint = if has_comment { "; a comment needs a line of its own" } else { "" };
        if values.is_empty() && name != b"save" || values.len() > 1 && !setting.splits() {
            return Err(format!("{shown}: wrong number of arguments{hint}"));
        }
        let mut value = values.join(&b' ');
        if name == b"save" && std::mem::replace(&mut self.has_saves, true) && !value.is_empty() {
            value = [setting.get(&self.settings), value].join(&b' ');
        }
        if setting
            .set(&mut self.settings, &value)
            .map_err(|error| format!("{shown}: {error}{hint}"))?
            == Effect::None
        {
            self.inert.insert(setting.name());
        }
        Ok(())
    }
}

/// A word in a name's place, as far as it looks like one: the rest of `requirepass=secret` is secret.
pub(super) fn shown_name(word: &[u8]) -> String {
    let is_plain = |byte: &&u8| byte.is_ascii_alphanumeric() || b"-_".contains(byte);
    match word.split_at_checked(word.iter().take(64).take_while(is_plain).count() + 1) {
        Some((start, [_, ..])) => format!("{}...", start.escape_ascii()),
        _ => word.escape_ascii().to_string(),
    }
}

/// A file's text as 8-bit bytes, without a byte-order mark.
pub(crate) fn read_text(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let source: Box<dyn Read> = if path == Path::new("-") {
        Box::new(io::stdin())
    } else {
        Box::new(std::fs::File::open(path)?)
    };
    if source.take(MAX_FILE_BYTES).read_to_end(&mut bytes)? as u64 == MAX_FILE_BYTES {
        return Err(io::Error::other("it is larger than 16 MB"));
    }
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units).into_bytes()
    };
    Ok(match bytes.as_slice() {
        [0xEF, 0xBB, 0xBF, text @ ..] => text.into(),
        [0xFF, 0xFE, text @ ..] | text @ [1..=255, 0, ..] => utf16(text, u16::from_le_bytes),
        [0xFE, 0xFF, text @ ..] | text @ [0, 1..=255, ..] => utf16(text, u16::from_be_bytes),
        _ => bytes,
    })
}

/// A line ends with LF, CRLF or CR.
pub fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let text = text.strip_suffix(b"\n").unwrap_or(text);
    let lines =
        text.split(|byte| *byte == b'\n').map(|line| line.strip_suffix(b"\r").unwrap_or(line));
    lines.flat_map(|line| line.split(|byte| *byte == b'\r'))
}

/// What an editor may have done to a line, so that it does not mean what it seems to.
pub(crate) fn oddity(line: &[u8]) -> Option<&'static str> {
    match str::from_utf8(line) {
        Err(_) => Some(
            "the line is not UTF-8, and its bytes are taken as they are; save the file as UTF-8 if \
             clients send that",
        ),
        Ok(text) if text.contains('\u{a0}') => {
            Some("the line has a no-break space, which does not separate words")
        }
        Ok(text) if text.contains(['\u{201c}', '\u{201d}', '\u{2018}', '\u{2019}']) => {
            Some("the line has typographic quotes, which do not quote")
        }
        Ok(_) => None,
    }
}

/// A comment has none.
pub(super) fn words_of(line: &[u8]) -> Result<Vec<Vec<u8>>, String> {
    if line.trim_ascii_start().starts_with(b"#") {
        return Ok(Vec::new());
    }
    split_arguments(line).map_err(|error| error.to_string())
}

/// The files whose names match a wildcard in the last part of `pattern`, in order.
fn expand(pattern: PathBuf) -> Vec<PathBuf> {
    let name = pattern.file_name().unwrap_or_default().as_bytes();
    if !name.iter().any(|byte| b"*?[".contains(byte)) {
        return vec![pattern];
    }
    let entries =
        pattern.parent().and_then(|parent| parent.read_dir().ok()).into_iter().flatten().flatten();
    let wanted = |found: &[u8]| !found.starts_with(b".") && glob::matches(name, found, false);
    let mut paths: Vec<_> =
        entries.filter(|it| wanted(it.file_name().as_bytes())).map(|it| it.path()).collect();
    paths.sort();
    paths
}
