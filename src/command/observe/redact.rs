//! Keeping passwords out of `MONITOR` and `SLOWLOG`.

use crate::command::{Command, arg};
use crate::config::{Setting, Traits};

const REDACTED: &[u8] = b"(redacted)";

/// The arguments as others may see them. They may be malformed.
pub fn without_secrets<'a>(command: &Command, args: &[&'a [u8]]) -> Vec<&'a [u8]> {
    let mut shown = args.to_vec();
    let mut hide = |from: usize, count: usize| {
        shown.iter_mut().skip(from).take(count).for_each(|arg| *arg = REDACTED);
    };
    match command.name {
        "auth" => hide(1, usize::MAX),
        "acl|setuser" => hide(2, usize::MAX),
        "hello" | "migrate" => {
            for (index, word) in args.iter().enumerate() {
                match (command.name, arg::keyword(word).as_str()) {
                    ("hello", "AUTH") | ("migrate", "AUTH2") => hide(index + 1, 2),
                    ("migrate", "AUTH") => hide(index + 1, 1),
                    _ => {}
                }
            }
        }
        "config|set" => {
            for (index, name) in args.iter().enumerate().skip(2) {
                // A name that is unknown may be a misspelt `requirepass`.
                let is_name = index.is_multiple_of(2);
                if Setting::named(name).map_or(is_name, |setting| setting.is(Traits::SECRET)) {
                    hide(index + 1, 1);
                }
            }
        }
        // These quote a whole request.
        "acl|dryrun" | "command|getkeys" | "command|getkeysandflags" => {
            let start = if command.name == "acl|dryrun" { 3 } else { 2 };
            let quoted = arg::keyword(args.get(start).copied().unwrap_or_default());
            if matches!(quoted.as_str(), "AUTH" | "HELLO" | "MIGRATE" | "ACL" | "CONFIG") {
                hide(start + 1, usize::MAX);
            }
        }
        _ => {}
    }
    shown
}

#[test]
fn hides_each_kind_of_secret_and_nothing_else() {
    use crate::command::{Group, Spec, Table};
    let names = ["auth", "hello", "acl|setuser", "acl|dryrun", "config|set"];
    let table = Table::new(names.map(|name| (Group::Server, Spec::server(name, -1))));
    for (line, expected) in [
        ("AUTH me pw", "AUTH # #"),
        ("HELLO 3 auth me pw SETNAME n", "HELLO 3 auth # # SETNAME n"),
        ("HELLO 3 AUTH me", "HELLO 3 AUTH #"),
        ("ACL SETUSER me on >pw", "ACL SETUSER # # #"),
        (
            "CONFIG SET timeout 1 MasterAuth pw requirepass pw",
            "CONFIG SET timeout 1 MasterAuth # requirepass #",
        ),
        ("CONFIG SET requirepas pw timeout 1", "CONFIG SET requirepas # timeout 1"),
        ("ACL DRYRUN me AUTH pw", "ACL DRYRUN me AUTH #"),
        ("ACL DRYRUN me GET k", "ACL DRYRUN me GET k"),
        ("SET auth pw", "SET auth pw"),
    ] {
        let args: Vec<_> = line.split(' ').map(str::as_bytes).collect();
        let shown = without_secrets(table.resolve(&args).unwrap(), &args).join(&b' ');
        assert_eq!(String::from_utf8(shown).unwrap(), expected.replace('#', "(redacted)"));
    }
}
