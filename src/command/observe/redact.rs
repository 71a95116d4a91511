//! Keeping passwords out of `MONITOR` and `SLOWLOG`. A command's spec says which of these functions
//! finds its secrets.

use crate::command::{Command, arg};
use crate::config::{Setting, Traits};

const REDACTED: &[u8] = b"(redacted)";

/// The arguments as others may see them. They may be malformed.
pub fn without_secrets<'a>(command: &Command, args: &[&'a [u8]]) -> Vec<&'a [u8]> {
    let mut shown = args.to_vec();
    if let Some(hide_secrets) = command.secrets {
        hide_secrets(&mut shown);
    }
    shown
}

pub(crate) fn all_from<const FIRST: usize>(args: &mut [&[u8]]) {
    hide(args, FIRST, usize::MAX);
}

pub(crate) fn hello(args: &mut [&[u8]]) {
    hide_after(args, |word, _| if arg::is(word, "AUTH") { 2 } else { 0 });
}

pub(crate) fn migrate(args: &mut [&[u8]]) {
    hide_after(args, |word, _| match arg::keyword(word).as_str() {
        "AUTH" => 1,
        "AUTH2" => 2,
        _ => 0,
    });
}

pub(crate) fn settings(args: &mut [&[u8]]) {
    hide_after(args, |name, index| {
        // A name that is unknown may be a misspelt `requirepass`.
        let is_name = index.is_multiple_of(2);
        let is_secret = Setting::named(name).map_or(is_name, |setting| setting.is(Traits::SECRET));
        usize::from(index >= 2 && is_secret)
    });
}

/// For a command that quotes a whole request, from the argument `START` on. That request may be too
/// malformed to be looked up, so its first word decides.
pub(crate) fn quoted_request<const START: usize>(args: &mut [&[u8]]) {
    let quoted = arg::keyword(args.get(START).copied().unwrap_or_default());
    if matches!(quoted.as_str(), "AUTH" | "HELLO" | "MIGRATE" | "ACL" | "CONFIG") {
        hide(args, START + 1, usize::MAX);
    }
}

/// `secrets` says how many follow the word at an index.
fn hide_after(args: &mut [&[u8]], secrets: impl Fn(&[u8], usize) -> usize) {
    // Backwards, so that each word is read before an earlier one hides it.
    for index in (0..args.len()).rev() {
        hide(args, index + 1, secrets(args[index], index));
    }
}

fn hide(args: &mut [&[u8]], from: usize, count: usize) {
    for arg in args.iter_mut().skip(from).take(count) {
        *arg = REDACTED;
    }
}
