//! RDB files and DUMP payloads, exchanged with real Redis and Valkey servers.

#[path = "../support/mod.rs"]
mod support;

mod corpus;
mod encodings;
mod fuzz;
mod interchange;
mod restarting;
mod saving;

use std::fs;
use std::process::Command;

use support::{Builder, Server, Writer, seed, wait_until};

const FILE: &str = "dump.rdb";
/// In a stream, Redis and Valkey each write a string of this length in a form that the other refuses.
const DISPUTED_LEN: usize = 16_378;

/// Every type, small and huge, with the values at which an encoding changes.
fn fill(server: &Server) {
    let mut client = server.client();
    Writer::new(seed()).write(&mut client, 500);
    let mut rng = fastrand::Rng::with_seed(1);
    let numbers = (0..63)
        .flat_map(|bit| [(1i64 << bit) - 1, 1 << bit, -(1 << bit) - 1])
        .map(|it| it.to_string());
    let noise = [0, 20, 21, 63, 64, 4096, DISPUTED_LEN, 16_384, 200_000]
        .map(|len| (0..len).map(|_| rng.alphanumeric()).collect());
    let others = ["007".into(), "-0".into(), "abc".repeat(100_000)];
    for (n, text) in numbers.chain(noise).chain(others).enumerate() {
        let text = text.as_str();
        let key = format!("edge:{n}");
        for write in [
            ["SET", &key, text],
            ["SET", text, "a key"],
            ["RPUSH", "edge:list", text],
            ["SADD", "edge:set", text],
        ] {
            assert!(!client.call(write).is_error(""));
        }
        if text.len() != DISPUTED_LEN {
            assert!(!client.call(["XADD", "edge:stream", "*", "field", text]).is_error(""));
        }
    }
    let many = |pattern: &str, count| {
        (0..count).map(|n| pattern.replace('N', &format!("{n}"))).collect::<Vec<_>>().join(" ")
    };
    let mut writes = vec![
        "ZADD edge:scores inf a -inf b 0 c -2.25 d".to_owned(),
        "SADD edge:ints -2 70000 5000000000".into(),
    ];
    for count in [3, 200, 5000] {
        writes.push(format!("RPUSH list:{count} {}", many("itemN", count)));
        writes.push(format!("SADD set:{count} {}", many("mN", count)));
        writes.push(format!("SADD ints:{count} {}", many("N", count)));
        writes.push(format!("HSET hash:{count} {}", many("fN N", count)));
        writes.push(format!("ZADD zset:{count} {}", many("N.5 mN", count)));
        writes.push(format!("PEXPIREAT zset:{count} 4102444800000"));
    }
    assert!(!client.pipeline(writes).iter().any(|reply| reply.is_error("")));
}

fn saved_file(server: &Server) -> Vec<u8> {
    fs::read(server.dir().join(FILE)).unwrap()
}

/// Starts a server from what another has saved.
fn started_from(server: &Server, builder: Builder) -> Server {
    builder.file(FILE, saved_file(server)).start()
}

fn wait_for_bgsave(server: &Server) {
    wait_until("the background save ends", || server.info().int("rdb_bgsave_in_progress") == 0);
}

fn assert_passes_check(server: &Server) {
    let check = Command::new("redis-check-rdb").arg(server.dir().join(FILE)).output().unwrap();
    assert!(check.status.success(), "{}", String::from_utf8_lossy(&check.stdout));
}
