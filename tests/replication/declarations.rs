//! What the command table declares about each write agrees with what the command does.
//!
//! Random requests are made from each command's syntax, and run without a server.

use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};

use fastrand::Rng;
use headrace::command::observe::without_secrets;
use headrace::command::syntax::{self, Argument, Shape};
use headrace::command::{
    Command, CompatFlags, Context, Effects, Environment, Error, Flags, Outcome, Shards, Table,
};
use headrace::config::Settings;
use headrace::resp::Reply;
use headrace::server::command_table;

use crate::support::seed;

static COMMANDS: LazyLock<Table> = LazyLock::new(command_table);
static ENV: LazyLock<Environment> =
    LazyLock::new(|| Environment::new(Arc::new(Settings::default())));

const NOW: i64 = 1_000_000;

/// A key of each type, and one that has expired.
const FIXTURE: &[&str] = &[
    "SET text junk",
    "SET greatest 9223372036854775807",
    "SET expired 1 PXAT 1000001",
    "RPUSH list 1 2 m",
    "SADD set 1 2 m",
    "HSET hash 1 2 m 3",
    "ZADD scores 1 1 2 2 inf m",
    "GEOADD places 1 1 1 2 2 2 2 1 m 1 2 0x2",
    "XADD stream 1 1 2",
    "XGROUP CREATE stream 1 0",
    "PFADD sketch 1",
];
const KEYS: &[&str] = &[
    "absent", "text", "greatest", "expired", "list", "set", "hash", "scores", "places", "stream",
    "sketch",
];
const ODD_VALUES: &[&str] =
    &["0", "-1", "99", "m", "", "1.5", "NOVELTY", "9223372036854775807", "-9223372036854775808"];

type Request = Vec<&'static str>;

fn bytes<'a>(request: &[&'a str]) -> Vec<&'a [u8]> {
    request.iter().map(|word| word.as_bytes()).collect()
}

/// Runs `request` after `fixture`. Returns what it logged, which is nothing if it `replays`.
fn run(fixture: &[&str], request: &[&str], replays: bool) -> Result<String, Error> {
    let mut shards = Shards::fresh(1, ENV.settings.databases);
    let mut run_at = |now, request: &[&str], replays| {
        let args = bytes(request);
        let mut effects = Effects::default();
        let mut cx = Context::new(&ENV, &mut shards, &mut effects, now);
        cx.caller.replays = replays;
        match cx.run(COMMANDS.resolve(&args)?, &args, None, &mut Reply::default()) {
            Outcome::Failed(error) => Err(error),
            _ => Ok(String::from_utf8_lossy(effects.stream()).into_owned()),
        }
    };
    for line in fixture {
        run_at(NOW, &Vec::from_iter(line.split(' ')), false).expect(line);
    }
    run_at(NOW + 2, request, replays)
}

/// The data commands that a stream may have, but for the one that would open a connection.
fn writes() -> impl Iterator<Item = &'static Command> {
    COMMANDS.commands().iter().filter(|command| {
        let is_replicated = command.is(Flags::WRITE) || command.infallible_if.is_some();
        is_replicated && command.handler.is_some() && command.name != "migrate"
    })
}

/// A request that follows the command's syntax, with 1 for each value.
fn well_formed(command: &Command, rng: &mut Rng) -> Request {
    let mut request = command.name.split('|').collect();
    for argument in syntax::parse(command.syntax).expect(command.name) {
        expand(&argument, rng, &mut request);
    }
    let places: Vec<_> = command.keys.iter().flat_map(|it| it.indexes(&bytes(&request))).collect();
    let key = rng.choice(KEYS).unwrap();
    for at in places {
        request[at] = key;
    }
    request
}

fn expand(argument: &Argument, rng: &mut Rng, request: &mut Request) {
    if argument.optional && rng.bool() {
        return;
    }
    match &argument.shape {
        Shape::Keyword(word) => request.push(word),
        Shape::Placeholder(_) => request.push("1"),
        Shape::Choice(choices) => expand(rng.choice(choices).unwrap(), rng, request),
        Shape::Sequence(parts) => {
            for part in parts {
                expand(part, rng, request);
            }
        }
    }
}

/// Requests that have the command's arity, most of them with odd values or extra words.
fn spoilt(command: &'static Command, rng: &mut Rng, count: usize) -> Vec<Request> {
    let mut spoil = || {
        let mut request = well_formed(command, rng);
        for _ in 0..rng.u8(..3) {
            let at = rng.usize(command.name.split('|').count()..=request.len());
            let value = rng.choice(ODD_VALUES).unwrap();
            match request.get_mut(at) {
                Some(word) => *word = value,
                None => request.push(value),
            }
        }
        request
    };
    (0..count).map(|_| spoil()).filter(|request| command.accepts_count(request.len())).collect()
}

#[test]
fn what_is_declared_infallible_succeeds_on_keys_of_any_type() {
    let mut rng = Rng::with_seed(seed());
    for command in writes().filter(|command| command.infallible_if.is_some()) {
        let mut requests = spoilt(command, &mut rng, 4000);
        requests.retain(|request| command.is_infallible(&bytes(request), &ENV.settings));
        assert!(!requests.is_empty(), "{} is never infallible", command.name);
        for request in BTreeSet::from_iter(requests) {
            assert_eq!(run(FIXTURE, &request, true).err(), None, "{request:?}");
        }
    }
}

#[test]
fn exactly_the_writes_that_can_be_misunderstood_are_rehearsed() {
    let mut rng = Rng::with_seed(seed());
    let mut wrong = BTreeSet::new();
    for command in writes() {
        let mut misunderstood = BTreeSet::from_iter(spoilt(command, &mut rng, 400));
        misunderstood.retain(|request| {
            run(&[], request, true).is_err_and(|it| it.kind().is_not_understood())
        });
        if misunderstood.is_empty() && command.rehearsed_if.is_some() {
            wrong.insert(format!("{} is rehearsed in vain", command.name));
        }
        if let Some(request) = misunderstood.iter().find(|it| !command.needs_rehearsal(&bytes(it)))
        {
            wrong.insert(format!("{request:?} is not rehearsed"));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

/// An argument is a float if the command takes a hexadecimal number there, but no word.
#[test]
fn floats_are_logged_in_decimal_and_nothing_else_is_respelt() {
    let mut rng = Rng::with_seed(seed());
    for command in writes() {
        let count = if command.floats.is_some() { 3000 } else { 200 };
        let requests = BTreeSet::from_iter((0..count).map(|_| well_formed(command, &mut rng)));
        let mut has_floats = false;
        for request in requests.iter().filter(|request| run(FIXTURE, request, false).is_ok()) {
            for at in (1..request.len()).filter(|at| request[*at] == "1") {
                let with = |value| [&request[..at], &[value], &request[at + 1..]].concat();
                let Ok(logged) = run(FIXTURE, &with("0x2"), false) else { continue };
                // Its name is in lower case only if the request was logged as it came.
                if !logged.contains(&format!("\n{}\r", request[0])) {
                    continue;
                }
                let is_float = run(FIXTURE, &with("m"), false).is_err();
                assert_eq!(logged.contains("0x2"), !is_float, "{:?}", with("0x2"));
                has_floats |= is_float;
            }
        }
        assert_eq!(command.floats.is_some(), has_floats, "{}", command.name);
    }
}

#[test]
fn the_writes_that_are_newer_than_redis_7_2_say_so() {
    let mut rng = Rng::with_seed(seed());
    for command in writes() {
        for _ in 0..50 {
            let request = well_formed(command, &mut rng);
            let is_recent = command.since >= "7.4"
                || request.iter().any(|word| ["IFEQ", "BYPOLYGON"].contains(word));
            let compat = command.compat_of(&bytes(&request));
            assert_eq!(compat.contains(CompatFlags::RECENT), is_recent, "{request:?}");
        }
    }
}

#[test]
fn each_kind_of_secret_is_hidden_and_nothing_else() {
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
        ("COMMAND GETKEYS AUTH pw", "COMMAND GETKEYS AUTH #"),
        ("MIGRATE h 1 k 0 5 AUTH2 me pw COPY", "MIGRATE h 1 k 0 5 AUTH2 # # COPY"),
        ("SET auth pw", "SET auth pw"),
    ] {
        let args: Vec<_> = line.split(' ').map(str::as_bytes).collect();
        let shown = without_secrets(COMMANDS.resolve(&args).unwrap(), &args).join(&b' ');
        assert_eq!(String::from_utf8(shown).unwrap(), expected.replace('#', "(redacted)"));
    }
}
