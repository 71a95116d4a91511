//! RDB files from outside the repository. `scripts/test` runs this test where it finds them.

use std::fs;
use std::path::PathBuf;

use serde_json::{Value as Json, json};

use crate::support::{Client, Server, Value};

/// The name, bytes and expected rows of each file.
fn files() -> Vec<(String, Vec<u8>, Json)> {
    let folder: PathBuf =
        std::env::var_os("HEADRACE_RDB_CORPUS").expect("HEADRACE_RDB_CORPUS is not set").into();
    let read = |name: &str| {
        let path = folder.join(name);
        fs::read(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
    };
    let expected: serde_json::Map<String, Json> =
        serde_json::from_slice(&read("expected.json")).unwrap();
    assert!(!expected.is_empty(), "expected.json names no file");
    expected.into_iter().map(|(name, rows)| (name.clone(), read(&name), rows)).collect()
}

/// A score as it comes out of `expected.json`, whose parser may round the last bit its own way.
fn score(value: &Value) -> Json {
    serde_json::from_str(&format!("{:?}", value.text().parse::<f64>().unwrap())).unwrap()
}

fn latin1(value: &Value) -> Json {
    match value.as_items() {
        Some(items) => items.iter().map(latin1).collect(),
        None => value.bytes().iter().copied().map(char::from).collect::<String>().into(),
    }
}

fn sorted(mut rows: Vec<Json>, name: fn(&Json) -> &Json) -> Json {
    rows.sort_by_key(|row| name(row).as_str().unwrap().to_owned());
    rows.into()
}

fn value_of(client: &mut Client, key: &str, kind: &str) -> Json {
    let pairs = |reply: Value, second: fn(&Value) -> Json| {
        sorted(reply.pairs().iter().map(|(a, b)| json!([latin1(a), second(b)])).collect(), |row| {
            &row[0]
        })
    };
    match kind {
        "string" => latin1(&client.call(["GET", key])),
        "list" => latin1(&client.call(["LRANGE", key, "0", "-1"])),
        "set" => {
            sorted(client.call(["SMEMBERS", key]).items().iter().map(latin1).collect(), |row| row)
        }
        "hash" => pairs(client.call(["HGETALL", key]), latin1),
        "zset" => pairs(client.call(["ZRANGE", key, "0", "-1", "WITHSCORES"]), score),
        _ => latin1(&client.call(["XRANGE", key, "-", "+"])),
    }
}

fn rows(client: &mut Client) -> Vec<Json> {
    let mut rows = Vec::new();
    for db in 0..16 {
        client.ok(format!("SELECT {db}"));
        let mut keys = client.run("KEYS *").texts();
        keys.sort();
        for key in keys {
            let kind = client.call(["TYPE", &key]).text();
            let expiry = client.call(["PEXPIRETIME", &key]).int();
            rows.push(json!([db, key, kind, expiry, value_of(client, &key, &kind)]));
        }
    }
    client.ok("SELECT 0");
    rows
}

#[test]
#[ignore = "needs the files that HEADRACE_RDB_CORPUS names"]
fn every_file_loads_as_a_real_server_reads_it_and_survives_a_reload() {
    for (index, (name, file, expected)) in files().into_iter().enumerate() {
        let server = Server::headrace(1 + index % 3).file("dump.rdb", file).start();
        let client = &mut server.client();
        for _ in 0..2 {
            let rows = rows(client);
            let expected = expected.as_array().unwrap();
            assert_eq!(rows.len(), expected.len(), "{name}");
            for (row, expected) in rows.iter().zip(expected) {
                assert_eq!(row, expected, "{name}");
            }
            if name.contains("field-expiry") {
                for read in
                    ["HPEXPIRETIME few FIELDS 3 a b c", "HPEXPIRETIME many FIELDS 3 f1 f2 f3"]
                {
                    let times: Vec<_> = client.run(read).items().iter().map(Value::int).collect();
                    assert_eq!(times, [4_102_444_800_000, 4_102_444_805_000, -1], "{name}");
                }
            }
            if name.contains("all-types") {
                assert_eq!(client.run("XPENDING stream g - + 10 c1").items().len(), 3, "{name}");
                assert_eq!(
                    client.run("FUNCTION LIST").items()[0].field("library_name"),
                    "lib",
                    "{name}"
                );
            }
            client.ok("DEBUG RELOAD");
        }
    }
}
