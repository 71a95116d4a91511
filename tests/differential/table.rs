//! `COMMAND` and the table behind it, against those of the real servers.

use headrace::command::syntax;

use crate::generate::Generator;
use crate::support::{Client, Server, Value};
use crate::{scope, seed};

/// Their entries differ from those of both real servers.
const EXCEPTIONS: &[&str] = &[
    // What is missing only matters to a cluster: the flag `asking`, and channels as keys.
    "restore-asking",
    "spublish",
    "ssubscribe",
    "sunsubscribe",
    "cluster|flushslot",
    // Redis 7.0 lacks these, and Valkey has changed their flags.
    "client|no-touch",
    "client|setinfo",
    "cluster|myshardid",
    "waitaof",
    // Redis 7.2 allows it in scripts, and Valkey has added a flag since.
    "wait",
];

/// Arity, flags, first key, last key, step and ACL categories.
fn facts(client: &mut Client, name: &str) -> Option<Vec<Value>> {
    let sorted = |fact: &Value| match fact.as_items() {
        Some(_) => {
            let mut words = fact.texts();
            words.sort();
            Value::Simple(words.join(" "))
        }
        None => fact.clone(),
    };
    Some(client.call(["COMMAND", "INFO", name])[0].as_items()?[1..7].iter().map(sorted).collect())
}

fn start_all() -> [Server; 3] {
    [Server::headrace(1), Server::redis(), Server::valkey()].map(|server| server.start())
}

#[test]
fn every_command_of_redis_exists_with_its_arity_flags_and_keys() {
    let servers = start_all();
    let mut clients = servers.each_ref().map(Server::client);
    let mut names = [0, 1].map(|server| clients[server].run("COMMAND LIST").texts()).concat();
    // Whatever Valkey can put in its stream.
    names.extend(clients[2].run("COMMAND LIST FILTERBY ACLCAT write").texts());
    names.sort();
    names.dedup();
    names.retain(|name| !EXCEPTIONS.contains(&name.as_str()));
    let mut differences = Vec::new();
    for name in names {
        let [ours, peers @ ..] = clients.each_mut().map(|client| facts(client, &name));
        let peers: Vec<_> = peers.into_iter().flatten().collect();
        let is_shared = |(at, fact): (usize, &Value)| {
            peers.is_empty() || peers.iter().any(|peer| peer[at] == *fact)
        };
        if !ours.as_ref().is_some_and(|ours| ours.iter().enumerate().all(is_shared)) {
            differences.push(format!("{name}: {ours:?}, not {peers:?}"));
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

/// Those flags of a key that decide which ACL permissions it needs.
fn permissions(reply: Value) -> Value {
    let Some(keys) = reply.as_items() else { return reply };
    let of_key = |key: &Value| {
        let has = |names: &[&str]| {
            Value::Bool(key[1].texts().iter().any(|it| names.contains(&it.as_str())))
        };
        Value::Array(vec![key[0].clone(), has(&["access"]), has(&["update", "insert", "delete"])])
    };
    Value::Array(keys.iter().map(of_key).collect())
}

#[test]
fn the_keys_of_random_requests_are_those_that_a_real_server_finds() {
    let servers = start_all();
    let mut clients = servers.each_ref().map(Server::client);
    let mut generator = Generator::new(seed(), &servers[1]);
    let mut differences = std::collections::BTreeMap::new();
    for _ in 0..100 {
        let steps: Vec<_> =
            generator.episode().into_iter().filter(|step| !step.is_spoilt).collect();
        let ask = |args: &[Vec<u8>]| [&["COMMAND".into(), "GETKEYSANDFLAGS".into()], args].concat();
        let requests: Vec<_> = steps.iter().map(|step| ask(&step.args)).collect();
        let replies = clients.each_mut().map(|client| client.try_pipeline(&requests).unwrap());
        for (at, step) in steps.iter().enumerate() {
            let [ours, peers @ ..] = replies.each_ref().map(|all| permissions(all[at].clone()));
            // Both real servers overlook the key of a PFMERGE without sources.
            let is_their_fault = step.command.name == "pfmerge" && step.args.len() == 2;
            if !peers.contains(&ours) && !is_their_fault {
                differences.insert(step.command.name, format!("{step}: {ours:?}, not {peers:?}\n"));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.into_values().collect::<String>());
}

#[test]
fn every_command_is_documented() {
    let server = Server::headrace(1).start();
    for command in scope::table().commands() {
        assert!(syntax::parse(command.syntax).is_some(), "{}: {}", command.name, command.syntax);
        assert!(!command.summary.is_empty() && !command.since.is_empty(), "{}", command.name);
    }
    for mut client in [server.client(), server.client().resp3()] {
        let count = client.run("COMMAND COUNT").int() as usize;
        assert_eq!(client.run("COMMAND").items().len(), count);
        assert_eq!(client.run("COMMAND DOCS").pairs().len(), count);
        let arguments = client.run("COMMAND DOCS HSET nonsense").field("hset").field("arguments");
        assert_eq!(arguments[0].field("type"), "key");
        assert_eq!(arguments[1].field("flags"), ["multiple"]);
        assert_eq!(client.run("COMMAND LIST FILTERBY PATTERN hincr*"), ["hincrby", "hincrbyfloat"]);
        assert!(client.run("COMMAND LIST FILTERBY ACLCAT hash").texts().contains(&"hget".into()));
        assert!(client.run("COMMAND HELP").texts().contains(&"COUNT".into()));
        assert!(client.run("LOLWUT").text().contains("Headrace ver."));
        assert!(client.run("MODULE LIST").items().is_empty());
    }
}
