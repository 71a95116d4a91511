//! One command's entry in `COMMAND INFO`.

use super::write_words;
use crate::command::{Access, Command, Flags, Keys, Positions, Table};
use crate::resp::Reply;

pub(super) fn write(table: &Table, command: &Command, reply: &mut Reply) {
    let (first, last, step) = fixed_keys(command);
    reply.array(10);
    reply.bulk(command.name);
    reply.int(command.arity.into());
    write_words(reply, &flags(command));
    for number in [first as i64, last as i64, step as i64] {
        reply.int(number);
    }
    write_words(
        reply,
        &command.categories().names().map(|name| format!("@{name}")).collect::<Vec<_>>(),
    );
    // Tips tell a cluster's proxy where to send a command.
    reply.set(0);
    reply.set(command.keys.len());
    for keys in command.keys.iter() {
        write_key_spec(command, keys, reply);
    }
    if command.subcommands.is_empty() {
        reply.set(0);
    } else {
        reply.array(command.subcommands.len());
        for &id in command.subcommands.iter() {
            write(table, table.get(id), reply);
        }
    }
}

fn flags(command: &Command) -> Vec<String> {
    let known =
        command.flags.iter_names().filter(|(_, flag)| flag.bits() <= Flags::ALLOW_BUSY.bits());
    let mut names: Vec<_> = known.map(|(name, _)| name.to_lowercase()).collect();
    let is_fixed = |keys: &Keys| matches!(keys.positions, Positions::Range { .. });
    if command.all_shards_if.is_some() || !command.keys.iter().all(is_fixed) {
        names.push("movablekeys".into());
    }
    names
}

/// The first and last index, and the step, of the keys that are always in the same place.
fn fixed_keys(command: &Command) -> (usize, isize, usize) {
    let without_options = vec![&b"x"[..]; command.arity.unsigned_abs() as usize];
    let ranges = command.keys.iter().filter_map(|keys| match keys.positions {
        Positions::Range { first, last, step } => Some((first, last, step)),
        Positions::Counted { .. } => None,
        Positions::Found(_) => keys.indexes(&without_options).next().map(|at| (at, at as isize, 1)),
    });
    ranges.reduce(|(first, _, step), (_, last, _)| (first, last, step)).unwrap_or_default()
}

pub(crate) fn key_flags(command: &Command, access: Access) -> &'static [&'static str] {
    match (access.contains(Access::READ), access.contains(Access::WRITE)) {
        (true, true) => &["RW", "access", "update"],
        (false, true) => &["RW", "update"],
        (true, false) => &["RO", "access"],
        (false, false) if command.is(Flags::WRITE) => &["RW"],
        (false, false) => &["RO"],
    }
}

fn write_key_spec(command: &Command, keys: &Keys, reply: &mut Reply) {
    reply.map(3);
    reply.bulk("flags");
    write_words(reply, key_flags(command, keys.access));
    let mut step_of_search = |name: &str, kind: &str, numbers: &[(&str, i64)]| {
        reply.bulk(name);
        reply.map(2);
        for word in ["type", kind, "spec"] {
            reply.bulk(word);
        }
        reply.map(numbers.len());
        for &(name, number) in numbers {
            reply.bulk(name);
            reply.int(number);
        }
    };
    match keys.positions {
        Positions::Range { first, last, step } => {
            let last = if last < 0 { last } else { last - first as isize };
            step_of_search("begin_search", "index", &[("index", first as i64)]);
            step_of_search(
                "find_keys",
                "range",
                &[("lastkey", last as i64), ("keystep", step as i64), ("limit", 0)],
            );
        }
        Positions::Counted { at, step } => {
            step_of_search("begin_search", "index", &[("index", at as i64)]);
            step_of_search(
                "find_keys",
                "keynum",
                &[("keynumidx", 0), ("firstkey", 1), ("keystep", step as i64)],
            );
        }
        // This sends a client to `COMMAND GETKEYS`.
        Positions::Found(_) => {
            step_of_search("begin_search", "unknown", &[]);
            step_of_search("find_keys", "unknown", &[]);
        }
    }
}
