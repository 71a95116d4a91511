//! `ACL` and its subcommands.

use std::path::Path;

use super::{Run, Server, ServerCommand, file_work};
use crate::command::observe::redact;
use crate::command::{Categories, Error, Flags as F, Result, Spec, arg};
use crate::engine::Barrier;
use crate::resp::Reply;
use crate::server::conn::Client;
use crate::server::exec::Executor;
use crate::server::policy::acl::{
    BadRule, RuleError, Selector, User, Users, Vocabulary, file, is_one_word, password,
};

const ANYONE: &[F] = &[F::NOSCRIPT, F::LOADING, F::STALE];
const ADMIN: &[F] = &[F::ADMIN, F::NOSCRIPT, F::LOADING, F::STALE];

const fn admin(name: &'static str, arity: i32) -> Spec {
    Spec::server(name, arity).flags(ADMIN)
}

const fn anyone(name: &'static str, arity: i32) -> Spec {
    Spec::server(name, arity).flags(ANYONE)
}

pub(super) const COMMANDS: &[ServerCommand] = &[
    (
        anyone("acl|cat", -2).doc(
            "6.0.0",
            "[category]",
            "Lists the categories, or the commands in one.",
        ),
        Run::Session(categories),
    ),
    (
        admin("acl|deluser", -3).doc(
            "6.0.0",
            "username [username ...]",
            "Deletes users, and closes their connections.",
        ),
        Run::Barrier(delete_users),
    ),
    (
        admin("acl|dryrun", -4).secrets(redact::quoted_request::<3>).doc(
            "7.0.0",
            "username command [arg ...]",
            "Says whether a user may run a command.",
        ),
        Run::Session(dry_run),
    ),
    (
        anyone("acl|genpass", -2).doc("6.0.0", "[bits]", "Makes up a strong password."),
        Run::Session(generate_password),
    ),
    (admin("acl|getuser", 3).doc("6.0.0", "username", "Describes a user."), Run::Session(get_user)),
    (
        Spec::server("acl|help", 2).flags(&[F::LOADING, F::STALE]).doc(
            "6.0.0",
            "",
            "Lists the subcommands.",
        ),
        Run::Session(super::client::help),
    ),
    (admin("acl|list", 2).doc("6.0.0", "", "Gives each user's rules."), Run::Session(list)),
    (
        admin("acl|load", 2).doc("6.0.0", "", "Replaces the users with the ACL file's."),
        Run::Barrier(load),
    ),
    (
        admin("acl|log", -2).doc(
            "6.0.0",
            "[count|RESET]",
            "Lists the latest refusals, or forgets them.",
        ),
        Run::Session(log),
    ),
    (
        admin("acl|save", 2).doc("6.0.0", "", "Writes the users to the ACL file."),
        Run::Barrier(save),
    ),
    (
        admin("acl|setuser", -3).secrets(redact::all_from::<2>).doc(
            "6.0.0",
            "username [rule ...]",
            "Creates or changes a user.",
        ),
        Run::Barrier(set_user),
    ),
    (admin("acl|users", 2).doc("6.0.0", "", "Lists the users' names."), Run::Session(names)),
    (
        anyone("acl|whoami", 2).doc("6.0.0", "", "Names the connection's user."),
        Run::Session(who_am_i),
    ),
];

fn vocabulary(exec: &Executor) -> Vocabulary<'static> {
    Vocabulary::new(exec.commands(), exec.rules().settings())
}

/// Each core then closes those of its clients that have lost their access.
fn install_users(exec: &mut Executor, client: &mut Client, barrier: &Barrier, users: Users) {
    exec.change_rules(barrier, |rules| rules.users = users);
    if client.session.has_lost_access(exec.rules()) {
        client.close_after_reply();
    }
}

fn set_user(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    args: &[&[u8]],
) -> Result<()> {
    let name = args[2];
    let vocabulary = vocabulary(server.exec);
    let mut users = server.exec.rules().users.clone();
    if !is_one_word(name) {
        return Err(Error::new("ERR Usernames can't contain spaces or null characters"));
    }
    if name.is_empty() {
        return Err(Error::new("ERR Usernames can't be empty"));
    }
    let user = users.named(name).cloned();
    let user = user.unwrap_or_else(|| User::new(name, vocabulary.all_channels));
    users.put(user.with_rules(vocabulary, &args[3..]).map_err(
        |BadRule { rule, error }| match error {
            RuleError::Unmatched => {
                Error::quoting(&format!("ERR {error} starting at '"), &rule, "'.")
            }
            _ => {
                Error::quoting("ERR Error in ACL SETUSER modifier '", &rule, &format!("': {error}"))
            }
        },
    )?);
    install_users(server.exec, client, barrier, users);
    client.reply.ok();
    Ok(())
}

fn delete_users(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    args: &[&[u8]],
) -> Result<()> {
    if args[2..].contains(&User::DEFAULT_NAME) {
        return Err(Error::new("ERR The 'default' user cannot be removed"));
    }
    let mut users = server.exec.rules().users.clone();
    client.reply.count(args[2..].iter().filter(|name| users.remove(name)).count());
    install_users(server.exec, client, barrier, users);
    Ok(())
}

fn get_user(exec: &Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let reply = &mut client.reply;
    let Some(user) = exec.rules().users.named(args[2]) else {
        reply.null();
        return Ok(());
    };
    reply.map(6);
    reply.bulk("flags");
    reply.set(user.flags().len());
    for flag in user.flags() {
        reply.bulk(flag);
    }
    reply.bulk("passwords");
    reply.bulks(user.passwords.iter().map(|hash| hash.to_hex()));
    describe_selector(&user.root, reply);
    reply.bulk("selectors");
    reply.array(user.selectors.len());
    for selector in &user.selectors {
        reply.map(3);
        describe_selector(selector, reply);
    }
    Ok(())
}

fn describe_selector(selector: &Selector, reply: &mut Reply) {
    for (field, rules) in [
        ("commands", selector.commands.describe()),
        ("keys", selector.describe_keys()),
        ("channels", selector.describe_channels()),
    ] {
        reply.bulk(field);
        reply.bulk(rules.join(&b' '));
    }
}

fn list(exec: &Executor, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    client.reply.bulks(exec.rules().users.iter().map(User::line));
    Ok(())
}

fn names(exec: &Executor, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    client.reply.bulks(exec.rules().users.iter().map(|user| &user.name));
    Ok(())
}

fn who_am_i(exec: &Executor, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    client.reply.bulk(exec.rules().users.name_of(client.session.user));
    Ok(())
}

fn categories(exec: &Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    match args {
        [_, _] => client.reply.bulks(Categories::all().names()),
        [_, _, name] => {
            let category = Categories::named(name)
                .ok_or_else(|| Error::quoting("ERR Unknown category '", name, "'"))?;
            let commands = exec.commands().commands().iter();
            let members = commands.filter(|command| command.categories().contains(category));
            client.reply.bulks(members.map(|command| command.name).collect::<Vec<_>>());
        }
        _ => return Err(Error::misuse("ACL", args[1])),
    }
    Ok(())
}

fn generate_password(_: &Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let bits = match args {
        [_, _] => 256,
        [_, _, bits] => arg::int(bits)?,
        _ => return Err(Error::misuse("ACL", args[1])),
    };
    if !(1..=4096).contains(&bits) {
        return Err(Error::new(
            "ERR ACL GENPASS argument must be the number of bits for the output password, a \
             positive number up to 4096",
        ));
    }
    let password = password::generate(bits as usize);
    client.reply.bulk(password.map_err(|it| Error::owned(format!("ERR No random bytes: {it}")))?);
    Ok(())
}

fn dry_run(exec: &Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let name = args[2];
    let request = &args[3..];
    let user = exec.rules().users.named(name);
    let user = user.ok_or_else(|| Error::quoting("ERR User '", name, "' not found"))?;
    let command = exec.commands().find(request[0], request.get(1).copied());
    let command =
        command.ok_or_else(|| Error::quoting("ERR Command '", request[0], "' not found"))?;
    if !command.accepts_count(request.len()) {
        return Err(Error::arity(command.name));
    }
    match user.check(command, request) {
        Ok(()) => client.reply.ok(),
        Err(violation) => client.reply.bulk(violation.explain(name, command, request, true)),
    }
    Ok(())
}

fn log(exec: &Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let mut log = exec.denials();
    let reply = &mut client.reply;
    let count = match args {
        [_, _] => 10,
        [_, _, option] if arg::is(option, "RESET") => {
            log.entries.clear();
            reply.ok();
            return Ok(());
        }
        [_, _, count] => usize::try_from(arg::int(count)?).unwrap_or(0),
        _ => return Err(Error::misuse("ACL", args[1])),
    };
    reply.array(count.min(log.entries.len()));
    for entry in log.entries.iter().take(count) {
        reply.map(10);
        reply.bulk("count");
        reply.int(entry.count as i64);
        let event = &entry.event;
        for (field, text) in [
            ("reason", event.reason.name().as_bytes()),
            ("context", event.origin.name().as_bytes()),
            ("object", &event.object),
            ("username", &event.user),
        ] {
            reply.bulk(field);
            reply.bulk(text);
        }
        reply.bulk("age-seconds");
        reply.double((exec.now() - entry.updated).max(0) as f64 / 1000.0);
        reply.bulk("client-info");
        reply.bulk(&entry.client);
        for (field, number) in [
            ("entry-id", entry.id as i64),
            ("timestamp-created", entry.created),
            ("timestamp-last-updated", entry.updated),
        ] {
            reply.bulk(field);
            reply.int(number);
        }
    }
    Ok(())
}

fn acl_file(exec: &Executor) -> Result<&Path> {
    exec.rules().settings().aclfile.as_deref().ok_or(Error::new(
        "ERR This Redis instance is not configured to use an ACL file. You may want to specify \
         users via the ACL SETUSER command and then issue a CONFIG REWRITE (assuming you have a \
         Redis configuration file set) in order to store users in the Redis configuration.",
    ))
}

fn load(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    _: &[&[u8]],
) -> Result<()> {
    acl_file(server.exec)?;
    let vocabulary = vocabulary(server.exec);
    let settings = server.exec.rules().env.settings.clone();
    let read = move || file::configured_users(vocabulary, &settings);
    file_work::finish_after(server, client, barrier, read, |server, barrier, loaded| {
        let loaded = loaded.map_err(|cause| {
            Error::owned(format!(
                "ERR {cause}. WARNING: ACL errors detected, no change to the previously active ACL \
                 rules was performed"
            ))
        })?;
        server.exec.change_rules(barrier, |rules| rules.users.replace_all(loaded));
        Ok(())
    })
}

/// Saves are queued at a barrier, so none overtakes another.
fn save(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    _: &[&[u8]],
) -> Result<()> {
    let path = acl_file(server.exec)?.to_owned();
    let users = server.exec.rules().users.clone();
    let write = move || {
        file::save(&path, &users).map_err(|error| {
            tracing::warn!("Cannot save the users to {}: {error}", path.display());
            Error::new(
                "ERR There was an error trying to save the ACLs. Please check the server logs for \
                 more information",
            )
        })
    };
    file_work::finish_after(server, client, barrier, write, |_, _, saved| saved)
}
