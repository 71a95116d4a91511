//! A write during a snapshot costs its own size, however large the value that it changes.

use std::fs::File;
use std::io::Read;
use std::process::Command;

use crate::support::{Client, Server, wait_until};
use crate::{MB, used};

/// Runs `writes` while a snapshot cannot get on, and checks that they take little memory and that
/// the snapshot is of the data before them.
fn assert_nothing_is_copied(compress: &str, fill: impl Fn(&mut Client), writes: &[&str]) {
    for shards in [1, 3] {
        let server = Server::headrace(shards).set("rdbcompression", compress).start();
        fill(&mut server.client());
        let mut client = server.client();
        wait_until("only that client is left", || client.info().int("connected_clients") == 1);
        let digest = server.digest();

        // The snapshot's first write waits until this pipe has a reader.
        let pipe = server.dir().join(format!("temp-{}-0.rdb", server.process().pid()));
        assert!(Command::new("mkfifo").arg(&pipe).status().unwrap().success());
        client.run("BGSAVE");
        let before = used(&mut client);
        for write in writes {
            let reply = client.run(write);
            assert_eq!(reply.is_error(""), write.starts_with("PFADD"), "{write}: {reply:?}");
            let grown = used(&mut client) - before;
            assert!(grown < 8 * MB, "{write} took {grown} bytes on {shards} shards");
        }
        assert_eq!(client.info().int("rdb_bgsave_in_progress"), 1);
        assert_ne!(server.digest(), digest);

        let mut file = Vec::new();
        File::open(&pipe).unwrap().read_to_end(&mut file).unwrap();
        assert_eq!(Server::headrace(2).file("dump.rdb", &file).start().digest(), digest);
        let redis = Server::redis().file("dump.rdb", &file).start();
        assert_eq!(redis.digest(), digest);
    }
}

#[test]
fn writes_to_a_long_string() {
    for compress in ["yes", "no"] {
        let fill = |client: &mut Client| {
            client.pipeline((0..24).rev().map(|n| format!("SETRANGE s {} mark{n}", n * MB - n)));
            client.run("SETRANGE gone 100000 end");
        };
        let writes = [
            "SETBIT s 100000000 1",
            "SETRANGE s 4094 across-two-pages",
            "BITFIELD s SET u32 #262143 7 INCRBY i64 8388600 1",
            "APPEND s tail",
            "SETRANGE s 1048575 once-more",
            "PFADD s element",
            "RENAME s moved",
            "SETBIT moved 7 1",
            "SETBIT gone 7 1",
            "DEL gone",
        ];
        assert_nothing_is_copied(compress, fill, &writes);
    }
}

#[test]
fn writes_to_collections_of_long_elements() {
    let fill = |client: &mut Client| {
        for n in 0..3 {
            let element = format!("{n}{}", "x".repeat(if n == 2 { 9 << 20 } else { 1000 }));
            let element = element.as_str();
            client.call(["HSET", "hash", &n.to_string(), element]);
            client.call(["SADD", "set", element]);
            client.call(["RPUSH", "list", element]);
            client.call(["XADD", "stream", &format!("1-{n}"), "field", element]);
            client.call(["ZADD", "zset", "1", element]);
        }
    };
    let writes = [
        "HSET hash 0 short",
        "HDEL hash 2",
        "SADD set short",
        "RPUSH list short",
        "LSET list 2 short",
        "XADD stream 2-0 field short",
        "XDEL stream 1-2",
        "ZADD zset 0 short",
    ];
    assert_nothing_is_copied("yes", fill, &writes);
}
