//! The entries of `COMMAND DOCS`, from which `redis-cli` makes its help and hints.

use super::write_words;
use crate::command::syntax::{self, Argument, Shape};
use crate::command::{Command, Group, Table};
use crate::resp::Reply;

pub(super) fn write_all(table: &Table, commands: &[&Command], reply: &mut Reply) {
    reply.map(commands.len());
    for command in commands {
        let arguments = syntax::parse(command.syntax).unwrap_or_default();
        let subcommands: Vec<_> = command.subcommands.iter().map(|&id| table.get(id)).collect();
        reply.bulk(command.name);
        reply.map(3 + usize::from(!arguments.is_empty()) + usize::from(!subcommands.is_empty()));
        let group = group_name(command.group);
        for text in ["summary", command.summary, "since", command.since, "group", &group] {
            reply.bulk(text);
        }
        if !arguments.is_empty() {
            write_arguments(&arguments, reply);
        }
        if !subcommands.is_empty() {
            reply.bulk("subcommands");
            write_all(table, &subcommands, reply);
        }
    }
}

fn group_name(group: Group) -> String {
    match group {
        Group::SortedSet => "sorted-set".into(),
        _ => format!("{group:?}").to_lowercase(),
    }
}

fn write_arguments(arguments: &[Argument], reply: &mut Reply) {
    reply.bulk("arguments");
    reply.array(arguments.len());
    for argument in arguments.iter() {
        write_argument(argument, reply);
    }
}

fn write_argument(argument: &Argument, reply: &mut Reply) {
    let (kind, token, parts) = match &argument.shape {
        Shape::Keyword(word) => ("pure-token", Some(*word), None),
        Shape::Placeholder(name) => (type_of(name), None, None),
        Shape::Choice(choices) => ("oneof", None, Some(choices)),
        Shape::Sequence(parts) => ("block", None, Some(parts)),
    };
    let flags = [(argument.optional, "optional"), (argument.repeats, "multiple")];
    let flags: Vec<_> = flags.iter().filter(|(is_set, _)| *is_set).map(|(_, name)| name).collect();
    let extras = [token.is_some(), !flags.is_empty(), parts.is_some()];
    reply.map(2 + extras.into_iter().filter(|&present| present).count());
    for text in ["name", &name_of(argument), "type", kind] {
        reply.bulk(text);
    }
    if let Some(token) = token {
        reply.bulk("token");
        reply.bulk(token);
    }
    if !flags.is_empty() {
        reply.bulk("flags");
        write_words(reply, &flags);
    }
    if let Some(parts) = parts {
        write_arguments(parts, reply);
    }
}

fn name_of(argument: &Argument) -> String {
    let joined =
        |parts: &[Argument], joint| parts.iter().map(name_of).collect::<Vec<_>>().join(joint);
    match &argument.shape {
        Shape::Keyword(word) | Shape::Placeholder(word) => word.to_lowercase(),
        Shape::Choice(choices) => joined(choices, "-or-"),
        Shape::Sequence(parts) => joined(parts, "-"),
    }
}

/// Where a name does not settle the type, any string may do.
fn type_of(placeholder: &str) -> &'static str {
    match placeholder {
        "key" | "newkey" | "source" | "destination" | "destkey" | "sourcekey" => "key",
        "pattern" => "pattern",
        "unix-time-seconds" | "unix-time-milliseconds" => "unix-time",
        "score" | "weight" | "longitude" | "latitude" | "radius" | "width" | "height" => "double",
        "count" | "cursor" | "db" | "decrement" | "index" | "limit" | "milliseconds"
        | "numfields" | "numkeys" | "offset" | "rank" | "seconds" | "ttl" => "integer",
        _ => "string",
    }
}
