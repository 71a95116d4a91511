//! Every way in which a file can hold a value. The peers write the current ones. The rest are built
//! here, byte by byte and without the crate's help.

use std::collections::BTreeSet;

use crate::support::{Server, Value, assert_same_data};
use crate::{FILE, started_from};

const LATER: i64 = 4_102_444_800_000;

fn string(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let bytes = bytes.as_ref();
    [&length(bytes.len() as u32), bytes].concat()
}

fn length(len: u32) -> Vec<u8> {
    match len {
        ..64 => vec![len as u8],
        64..16_384 => (0x4000 | len as u16).to_be_bytes().into(),
        _ => [&[0x80][..], &len.to_be_bytes()].concat(),
    }
}

fn record(kind: u8, key: &str, value: &[&[u8]]) -> Vec<u8> {
    [vec![kind], string(key), value.concat()].concat()
}

/// A checksum of zero stands for none.
fn file(version: u8, items: &[Vec<u8>]) -> Vec<u8> {
    let checksum = vec![0; if version < 5 { 0 } else { 8 }];
    [format!("REDIS{version:04}").into(), items.concat(), vec![0xFF], checksum].concat()
}

/// Each element comes with its tag.
fn ziplist(elements: &[&[u8]]) -> Vec<u8> {
    let mut body = Vec::new();
    let mut last = 0;
    for element in elements {
        let previous = body.len() - last;
        last = body.len();
        match previous {
            ..254 => body.push(previous as u8),
            _ => body.extend([254].into_iter().chain((previous as u32).to_le_bytes())),
        }
        body.extend(*element);
    }
    let sizes = [body.len() + 11, last + 10].map(|it| (it as u32).to_le_bytes()).concat();
    string([sizes, (elements.len() as u16).to_le_bytes().into(), body, vec![0xFF]].concat())
}

/// Each element comes with its tag, and is short.
fn listpack(elements: &[&[u8]]) -> Vec<u8> {
    let body: Vec<u8> =
        elements.iter().flat_map(|it| [it, &[it.len() as u8][..]].concat()).collect();
    let size = body.len() as u32 + 7;
    let count = elements.len() as u16;
    string([&size.to_le_bytes()[..], &count.to_le_bytes(), &body, &[0xFF]].concat())
}

/// The entries `5-0` and `5-1`, of which a consumer has the first pending.
fn first_stream_layout() -> Vec<u8> {
    let id = [5u64, 0].map(u64::to_be_bytes).concat();
    let time = 1000i64.to_le_bytes();
    let head: [&[u8]; 5] = [&[2], &[0], &[1], b"\x81f", &[0]];
    let first: [&[u8]; 5] = [&[2], &[0], &[0], b"\x81x", &[4]];
    let second: [&[u8]; 7] = [&[0], &[0], &[1], &[1], b"\x81g", &[9], &[6]];
    let node = listpack(&[&head[..], &first, &second].concat());
    let group = [&b"\x01g\x05\x00\x01"[..], &id, &time, b"\x03\x01\x01c", &time, &[1], &id];
    record(15, "stream", &[&[1], &string(&id), &node, &[2, 5, 1, 1], &group.concat()])
}

/// What servers before Redis 7.0 wrote, and the opcodes that the peers leave out.
fn old_items() -> Vec<Vec<u8>> {
    let medium = string([b'm'; 300]);
    let long = string([b'l'; 17_000]);
    let mixed = ziplist(&[
        b"\x02hi",
        &medium,
        &long,
        b"\xF1",
        b"\xFD",
        b"\xFE\x80",
        b"\xC0\x00\x80",
        b"\xF0\x01\x00\x80",
        b"\xD0\xFF\xFF\xFF\x7F",
        b"\xE0\x01\0\0\0\0\0\0\x80",
    ]);
    let wide = [&b"\x01b\xFE\x2C\x01\0\0\0"[..], &[b'v'; 300]].concat();
    vec![
        b"\xFE\x00\xFD\xFF\xFF\xFF\x7F".into(),
        record(0, "seconds", &[b"\x81\0\0\0\0\0\0\0\x02hi"]),
        record(0, "compressed", &[b"\xC3\x06\x16\x01ab\xE0\x0B\x01"]),
        record(1, "list", &[b"\x04\x01a\xC0\xFF\xC1\x00\x80\xC2\0\0\0\x80"]),
        record(3, "scores", &[b"\x03\x01a\x04-2.5\x01b\xFE\x01c\xFF"]),
        record(9, "zipmap", &[&string([&b"\x02\x01a\x01\x02x__"[..], &wide, &[0xFF]].concat())]),
        record(10, "ziplist", &[&mixed]),
        record(11, "intset", &[&string(b"\x02\0\0\0\x02\0\0\0\xFF\xFF\x07\x00")]),
        record(12, "ranks", &[&ziplist(&[b"\x01a", b"\xF2", b"\xF8", b"\x032.5"])]),
        b"\xFE\x05\xF8\x09\xF9\x09".into(),
        record(13, "fields", &[&ziplist(&[b"\x01a", b"\xF2", b"\xF8", b"\x01x"])]),
        record(14, "nodes", &[&[2], &ziplist(&[b"\x01a", b"\xF2"]), &ziplist(&[b"\x01b"])]),
        first_stream_layout(),
    ]
}

pub fn old_file() -> Vec<u8> {
    file(9, &old_items())
}

/// The layouts of Redis 7.4 and of its release candidates. In each hash, `a` expires at [`LATER`],
/// `b` 50 ms after that, and `c` never.
pub fn field_expiry_file() -> Vec<u8> {
    let tagged = |time: i64| [&[0xF4][..], &time.to_le_bytes()].concat();
    let a = tagged(LATER);
    let b = tagged(LATER + 50);
    let packed = listpack(&[b"\x81a", &[1], &a, b"\x81b", &[2], &b, b"\x81c", &[3], &[0]]);
    let plain =
        |a: &[u8], b: &[u8]| [&[3], a, b"\x01a\x011", b, b"\x01b\x012\0\x01c\x013"].concat();
    let absolute = |time: i64| [&[0x81][..], &time.to_be_bytes()].concat();
    let items = [
        // The size of a cluster's slot.
        b"\xF4\x07\x04\x00".into(),
        record(22, "22", &[&plain(&absolute(LATER), &absolute(LATER + 50))]),
        record(23, "23", &[&packed]),
        record(24, "24", &[&LATER.to_le_bytes(), &plain(&[1], &[51])]),
        record(25, "25", &[&LATER.to_le_bytes(), &packed]),
    ];
    file(12, &items)
}

/// A digest leaves out the consumer groups.
fn pending(server: &Server, db: u8) -> Vec<Value> {
    let reads = ["XPENDING stream g", "XINFO GROUPS stream"].map(String::from);
    let replies = server.client().pipeline([format!("SELECT {db}")].into_iter().chain(reads));
    assert!(!replies.iter().any(|reply| reply.is_error("")), "{replies:?}");
    replies
}

#[test]
fn the_layouts_of_older_servers_load_as_in_redis() {
    let redis = Server::redis().file(FILE, old_file()).start();
    assert_eq!(redis.run("DBSIZE"), 8);
    for version in [1, 4, 5, 9] {
        let server = Server::headrace(2).file(FILE, file(version, &old_items())).start();
        assert_same_data(&redis, &server);
        assert_eq!(pending(&redis, 5), pending(&server, 5));
        assert_eq!(server.run("EXPIRETIME seconds"), i64::from(i32::MAX));
    }
}

#[test]
fn the_layouts_of_redis_for_field_expiry_load_and_survive_a_reload() {
    let server = Server::headrace(2).file(FILE, field_expiry_file()).start();
    for _ in 0..2 {
        for key in 22..=25 {
            assert_eq!(server.run(format!("HMGET {key} a b c")), ["1", "2", "3"]);
            let times = server.run(format!("HPEXPIRETIME {key} FIELDS 3 a b c"));
            assert!(times.items().iter().map(Value::int).eq([LATER, LATER + 50, -1]), "{times:?}");
        }
        server.ok("DEBUG RELOAD");
    }
}

#[test]
fn every_layout_that_the_peers_write_loads() {
    let long = "x".repeat(9000);
    let writes = [
        "DEBUG QUICKLIST-PACKED-THRESHOLD 100",
        "SET string text",
        "RPUSH list a LONG 3",
        "SADD ints 1 70000",
        "SADD few a 2",
        "SADD set a LONG",
        "HSET fields a 1",
        "HSET hash a LONG",
        "ZADD ranks 1 a 2.5 b",
        "ZADD scores 1 a 2.5 LONG",
        "XADD stream 1-1 a 1",
        "XADD stream 1-2 b 2",
        "XADD stream 2-0 a 3",
        "XGROUP CREATE stream g 0",
        "XREADGROUP GROUP g c COUNT 2 STREAMS stream >",
        "XDEL stream 1-2",
    ];
    let peers = [Server::redis().start(), Server::valkey().start()];
    let mut kinds = BTreeSet::new();
    assert_eq!(peers[1].run(format!("HSETEX expiring PXAT {LATER} FIELDS 1 a 1")), 1);
    for peer in &peers {
        let replies = peer.client().pipeline(writes.map(|it| it.replace("LONG", &long)));
        assert!(!replies.iter().any(|reply| reply.is_error("")), "{replies:?}");
        let keys = peer.run("KEYS *").texts();
        kinds.extend(keys.iter().map(|key| peer.run(format!("DUMP {key}")).bytes()[0]));
        peer.ok("SAVE");
        let server = started_from(peer, Server::headrace(2));
        assert_same_data(peer, &server);
        assert_eq!(pending(peer, 0), pending(&server, 0));
        let expires = server.run("HPEXPIRETIME expiring FIELDS 1 a")[0] == LATER;
        assert_eq!(expires, keys.iter().any(|key| key == "expiring"));
    }
    assert_eq!(Vec::from_iter(kinds), [0, 2, 4, 5, 11, 16, 17, 18, 19, 20, 21, 22]);
}
