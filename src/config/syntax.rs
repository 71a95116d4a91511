//! The ways in which a setting's value is written.

use std::ffi::OsStr;
use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// Why a value is refused, in Redis's words where it has any.
pub(crate) type Complaint = String;

pub(crate) trait Syntax<T> {
    /// Whether a config file gives the value as several words.
    const SPLITS: bool = false;

    /// Some values change only in part, so this is given the old one.
    fn parse(&self, text: &[u8], old: &T) -> Result<T, Complaint>;
    fn show(&self, value: &T) -> Vec<u8>;
    /// What the reference says that a value looks like.
    fn describe(&self) -> String;
}

pub(super) fn utf8(text: &[u8]) -> Result<&str, Complaint> {
    str::from_utf8(text).map_err(|_| "argument must be UTF-8 text".into())
}

pub(crate) struct YesNo;

impl Syntax<bool> for YesNo {
    fn parse(&self, text: &[u8], _: &bool) -> Result<bool, Complaint> {
        match text.to_ascii_lowercase().as_slice() {
            b"yes" => Ok(true),
            b"no" => Ok(false),
            _ => Err("argument must be 'yes' or 'no'".into()),
        }
    }

    fn show(&self, value: &bool) -> Vec<u8> {
        if *value { "yes" } else { "no" }.into()
    }

    fn describe(&self) -> String {
        "yes|no".into()
    }
}

fn within<T: TryFrom<i64>>(number: i64, least: i64, most: i64) -> Result<T, Complaint> {
    let value = T::try_from(number).ok().filter(|_| (least..=most).contains(&number));
    value.ok_or_else(|| format!("argument must be between {least} and {most} inclusive"))
}

/// A whole number within inclusive bounds.
pub(crate) struct Int(pub i64, pub i64);

impl<T: TryFrom<i64> + Display> Syntax<T> for Int {
    fn parse(&self, text: &[u8], _: &T) -> Result<T, Complaint> {
        let number = utf8(text).ok().and_then(|text| text.parse().ok());
        within(number.ok_or("argument couldn't be parsed into an integer")?, self.0, self.1)
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }

    fn describe(&self) -> String {
        "number".into()
    }
}

/// A number of bytes with an optional unit, and the least that is allowed.
pub(crate) struct Size(pub i64);

/// `1k` is 1000 and `1kb` is 1024; likewise `m` and `g`.
pub(super) fn parse_size(text: &str) -> Option<i64> {
    let (digits, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let factor = match unit.to_ascii_lowercase().as_str() {
        "" | "b" => 1,
        "k" => 1_000,
        "m" => 1_000_000,
        "g" => 1_000_000_000,
        "kb" => 1 << 10,
        "mb" => 1 << 20,
        "gb" => 1 << 30,
        _ => return None,
    };
    digits.parse::<i64>().ok()?.checked_mul(factor)
}

impl<T: TryFrom<i64> + Display> Syntax<T> for Size {
    fn parse(&self, text: &[u8], _: &T) -> Result<T, Complaint> {
        let size = utf8(text).ok().and_then(parse_size).ok_or("argument must be a memory value")?;
        within(size, self.0, i64::MAX)
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }

    fn describe(&self) -> String {
        "size".into()
    }
}

/// File permissions.
pub(crate) struct Octal;

impl Syntax<u32> for Octal {
    fn parse(&self, text: &[u8], _: &u32) -> Result<u32, Complaint> {
        let mode = u32::from_str_radix(utf8(text)?, 8).ok().filter(|mode| *mode <= 0o777);
        mode.ok_or_else(|| "argument must be an octal number up to 777".into())
    }

    fn show(&self, value: &u32) -> Vec<u8> {
        format!("{value:o}").into()
    }

    fn describe(&self) -> String {
        "octal".into()
    }
}

/// One word, which may be empty.
pub(super) struct Text;

impl Syntax<Vec<u8>> for Text {
    fn parse(&self, text: &[u8], _: &Vec<u8>) -> Result<Vec<u8>, Complaint> {
        Ok(text.into())
    }

    fn show(&self, value: &Vec<u8>) -> Vec<u8> {
        value.clone()
    }

    fn describe(&self) -> String {
        "text".into()
    }
}

impl Syntax<String> for Text {
    fn parse(&self, text: &[u8], _: &String) -> Result<String, Complaint> {
        let text = Some(utf8(text)?).filter(|text| !text.contains(char::is_control));
        Ok(text.ok_or("argument must not contain control characters")?.into())
    }

    fn show(&self, value: &String) -> Vec<u8> {
        value.clone().into()
    }

    fn describe(&self) -> String {
        "text".into()
    }
}

/// A path. An empty one means that there is no such file.
pub(super) struct Path;

impl Syntax<Option<PathBuf>> for Path {
    fn parse(&self, text: &[u8], _: &Option<PathBuf>) -> Result<Option<PathBuf>, Complaint> {
        Ok((!text.is_empty()).then(|| OsStr::from_bytes(text).into()))
    }

    fn show(&self, value: &Option<PathBuf>) -> Vec<u8> {
        value.as_ref().map_or_else(Vec::new, |path| path.as_os_str().as_bytes().into())
    }

    fn describe(&self) -> String {
        "path".into()
    }
}

pub(super) enum Place {
    /// A directory that exists. It is made absolute, from the one before it.
    Directory,
    /// A name within `dir`.
    FileName,
}

impl Syntax<PathBuf> for Place {
    fn parse(&self, text: &[u8], old: &PathBuf) -> Result<PathBuf, Complaint> {
        let path = PathBuf::from(OsStr::from_bytes(text));
        match self {
            Self::Directory => {
                old.join(path).join(".").canonicalize().map_err(|error| error.to_string())
            }
            Self::FileName if path.file_name() == Some(path.as_os_str()) && !text.contains(&0) => {
                Ok(path)
            }
            Self::FileName => Err("can't be a path, just a filename".into()),
        }
    }

    fn show(&self, value: &PathBuf) -> Vec<u8> {
        value.as_os_str().as_bytes().into()
    }

    fn describe(&self) -> String {
        if matches!(self, Self::Directory) { "directory" } else { "file name" }.into()
    }
}

/// An enum whose variants have names.
pub(crate) trait Named: Copy + PartialEq + 'static {
    const NAMES: &[(&str, Self)];

    fn name(self) -> &'static str {
        Self::NAMES.iter().find(|(_, value)| *value == self).map_or("", |(name, _)| name)
    }
}

pub(super) struct Choice;

impl<T: Named> Syntax<T> for Choice {
    fn parse(&self, text: &[u8], _: &T) -> Result<T, Complaint> {
        let found = T::NAMES.iter().find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(text));
        found.map(|(_, value)| *value).ok_or_else(|| {
            let names = Syntax::<T>::describe(self).replace('|', ", ");
            format!("argument(s) must be one of the following: {names}")
        })
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.name().into()
    }

    fn describe(&self) -> String {
        T::NAMES.iter().map(|(name, _)| *name).collect::<Vec<_>>().join("|")
    }
}

/// A value of several words, with a grammar of its own.
pub(crate) trait Phrase: Sized {
    const GRAMMAR: &str;

    fn from_words(words: &[&str], old: &Self) -> Result<Self, Complaint>;
    fn to_words(&self) -> Vec<String>;
}

pub(crate) struct Words;

impl<T: Phrase> Syntax<T> for Words {
    const SPLITS: bool = true;

    fn parse(&self, text: &[u8], old: &T) -> Result<T, Complaint> {
        T::from_words(&utf8(text)?.split_whitespace().collect::<Vec<_>>(), old)
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_words().join(" ").into()
    }

    fn describe(&self) -> String {
        T::GRAMMAR.into()
    }
}
