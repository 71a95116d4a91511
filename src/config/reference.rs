//! The descriptions of the settings, for people.

use std::fmt::Write;

use super::Traits;
use super::foreign::{INERT, REFUSED};
use super::setting::Declaration;
use super::table::DECLARATIONS;

const USAGE: &str = "\
Usage: headrace [file.conf] [--name value ...]
       headrace export-aof [file.conf] [--name value ...]
       headrace topology HOST:PORT [--watch] [--json] [--help]
       headrace --help | --version

A Redis-compatible server with one shard per core. Options override the file, and `-` reads the
file from standard input. `export-aof` hands a stopped server's directory back to Redis.
";

fn sections() -> impl Iterator<Item = &'static [Declaration]> {
    DECLARATIONS.chunk_by(|a, b| a.section == b.section)
}

/// The text of `--help`.
pub fn help() -> String {
    let mut text = String::from(USAGE);
    for section in sections() {
        let _ = writeln!(text, "\n{}:", section[0].section);
        for it in section {
            let name = it.name();
            let syntax = (it.describe)();
            let _ = writeln!(
                text,
                "  --{name} <{syntax}>  (default {:?})\n     {}",
                it.default, it.help
            );
        }
    }
    text
}

/// The text of `docs/settings.md`.
pub fn markdown() -> String {
    let mut text = String::from(
        "# Settings\n\n\
         Give a setting as `name value` in a config file, as `--name value` on the command line, or\n\
         with `CONFIG SET`. A size may end in `k`, `m` or `g` (powers of 1000) or `kb`, `mb` or `gb`\n\
         (powers of 1024). A file may also have `include path` and `user name rule ...` lines.\n",
    );
    for section in sections() {
        let _ = write!(
            text,
            "\n## {}\n\n| name | value | default | meaning |\n| --- | --- | --- | --- |\n",
            section[0].section
        );
        for it in section {
            let default =
                if it.default.is_empty() { String::new() } else { format!("`{}`", it.default) };
            let aliases: String =
                it.aliases.iter().map(|alias| format!(" Also `{alias}`.")).collect();
            let fixed =
                if it.traits.contains(Traits::FIXED) { " Not with `CONFIG SET`." } else { "" };
            let syntax = (it.describe)().replace('|', "\\|");
            let _ = writeln!(
                text,
                "| `{}` | {syntax} | {default} |{}{aliases}{fixed} |",
                it.name(),
                it.help
            );
        }
    }
    text += "\n## Refused\n\nIgnoring these would change safety or behaviour.\n\n| name | why |\n| --- | --- |\n";
    for (name, _, reason) in REFUSED.iter() {
        _ = writeln!(text, "| `{name}` | {reason} |");
    }
    let inert: Vec<_> =
        INERT.iter().filter_map(|it| Some(format!("`{}`", it.split_once(' ')?.0))).collect();
    text + "\n## Without effect\n\nThese are accepted with one notice in the log.\n\n"
        + &inert.join(", ")
        + ".\n"
}
