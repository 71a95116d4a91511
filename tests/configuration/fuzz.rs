//! Damaged input, from a seed. `HEADRACE_FUZZ_ROUNDS` asks for more of it.

use std::fs;
use std::net::Shutdown;

use fastrand::Rng;
use headrace::config::{self, Invocation, Setting, Settings};

use crate::support::{Server, encode, env_number, seed, words};

const EDGES: &[&[u8]] = &[
    b"",
    b" ",
    b"\r\n",
    b"\n",
    b"\"",
    b"'",
    b"\\",
    b"\\x",
    b"\0",
    b"\xff",
    b"\xc3\xa9",
    b"#",
    b"*",
    b"$",
    b"-",
    b"-1",
    b"0",
    b"1",
    b"yes",
    b"no",
    b"1gb",
    b"nan",
    b"2147483648",
    b"9223372036854775807",
    b"99999999999999999999",
    b"*-1\r\n",
    b"*0\r\n",
    b"$-1\r\n",
    b"*2147483647\r\n",
    b"(",
    b")",
    b"|",
];

fn rounds() -> u64 {
    env_number("HEADRACE_FUZZ_ROUNDS").unwrap_or(500)
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

fn damage(random: &mut Rng, bytes: &mut Vec<u8>) {
    for _ in 0..random.usize(0..4) {
        let start = random.usize(..=bytes.len());
        let end = bytes.len().min(start + random.usize(..3));
        let byte = [random.u8(..)];
        let inserted = if random.u8(..4) == 0 { &byte } else { pick(random, EDGES) };
        bytes.splice(start..end, inserted.iter().copied());
    }
}

#[test]
fn a_damaged_config_is_refused_or_survives_a_rewrite() {
    let mut random = Rng::with_seed(seed());
    let dir = tempfile::tempdir().unwrap();
    let all = Vec::from_iter(Setting::all());
    let path = dir.path().join("fuzzed.conf");
    let load = || match Invocation::parse([path.clone().into()].into_iter()) {
        Ok(Invocation::Serve { settings, .. }) => Some(settings),
        _ => None,
    };
    let defaults = Settings::default();
    let mut accepted = 0;
    for _ in 0..rounds() {
        let (name, setting) = pick(&mut random, &all);
        let mut value =
            if random.bool() { setting.get(&defaults) } else { pick(&mut random, EDGES).into() };
        if random.bool() {
            damage(&mut random, &mut value);
            value = config::quote(&value).into();
        }
        let mut text = [name.as_bytes(), b" ", &value, b"\n"].concat();
        if random.bool() {
            damage(&mut random, &mut text);
        }
        fs::write(&path, &text).unwrap();
        let Some(settings) = load() else { continue };
        accepted += 1;
        fs::write(&path, "").unwrap();
        config::rewritten(&path, &settings)
            .and_then(|text| headrace::disk::replace_file(&path, &text))
            .unwrap_or_else(|error| panic!("{}: {error}", text.escape_ascii()));
        let again = load().expect("a rewritten file loads");
        for (name, setting) in &all {
            assert_eq!(
                setting.get(&again),
                setting.get(&settings),
                "{name} after {}",
                text.escape_ascii()
            );
        }
    }
    assert!(accepted > rounds() / 20, "only {accepted} files were accepted");
}

#[test]
fn damaged_requests_cost_only_their_own_connection() {
    const REQUESTS: &[&str] = &[
        "SET a 'b c'",
        "GET a",
        "MSET a 1 b 2",
        "MGET a b c",
        "MULTI",
        "EXEC",
        "WATCH a",
        "HELLO 3",
        "SUBSCRIBE x",
        "RESET",
        "AUTH a b",
        "SELECT 1",
        "CONFIG GET p[a-o]*",
        "ACL LOG 1",
        "ACL SETUSER u on %R~a* +config|get (+@read &x)",
        "ACL DRYRUN u MSET a 1",
        "ACL GENPASS 9",
    ];
    let mut random = Rng::with_seed(seed());
    for shards in [1, 3] {
        let server = Server::headrace(shards).start();
        let mut bystander = server.client();
        for round in 1..=rounds() as i64 {
            let mut bytes = Vec::new();
            for _ in 0..random.usize(1..8) {
                let line = pick(&mut random, REQUESTS);
                let mut args = words(line);
                let victim = random.usize(..2 * args.len());
                if let Some(arg) = args.get_mut(victim) {
                    damage(&mut random, arg);
                }
                bytes.extend(if random.u8(..4) == 0 {
                    format!("{line}\r\n").into()
                } else {
                    encode(args)
                });
            }
            damage(&mut random, &mut bytes);
            let mut client = server.client();
            for piece in bytes.chunks(random.usize(1..=bytes.len().max(1))) {
                let _ = client.try_send_raw(piece);
            }
            let _ = client.socket().shutdown(Shutdown::Write);
            client.read_until_closed();
            let count = bystander.try_run("INCR rounds-so-far").ok();
            assert!(count.is_some_and(|count| count == round), "after {}", bytes.escape_ascii());
        }
    }
}
