//! The data that each episode starts from, and arguments that are likely to meet it.

use fastrand::Rng;
use headrace::command::Group;

use crate::generate::{Draft, Request};
use crate::support::words;

const KINDS: [&str; 8] = ["string", "list", "set", "zset", "hash", "hll", "geo", "stream"];

/// How many databases the arguments reach.
pub const DATABASES: usize = 3;

const LONG: &str = "a-value-that-is-too-long-for-the-compact-form-of-any-collection-0123456789";

const SCRIPTS: &[&str] = &[
    "return 1",
    "return {KEYS[1], ARGV[1], 2.5, false, {ok = 'fine'}}",
    "return redis.call('set', 'string:1', #ARGV)",
    "return redis.pcall('lrange', KEYS[1] or 'list:1', 0, -1)",
    "return redis.error_reply('MINE failed')",
];

const LIBRARIES: &[&str] = &[
    "#!lua name=one\nredis.register_function{function_name = 'echo', flags = {'no-writes'}, \
     callback = function(keys, args) return {keys, args} end}",
    "#!lua name=two\nredis.register_function('push', function() return redis.call('rpush', 'list:1', 'x') end)",
];

/// Keys that end in 3 start out absent.
pub fn keys() -> impl Iterator<Item = String> {
    KINDS.into_iter().flat_map(|kind| (1..=3).map(move |number| format!("{kind}:{number}")))
}

pub fn fixture() -> Vec<Request> {
    let lines = [
        "UNWATCH",
        "FLUSHALL",
        "SCRIPT FLUSH",
        "FUNCTION FLUSH",
        "SCRIPT LOAD 'return 1'",
        "SELECT 0",
        "MSET string:1 10 string:2 'hello world' weight_a 3 weight_b 1 weight_c 2",
        "RPUSH list:1 a b c a 1 b",
        "RPUSH list:2 3 1 2",
        "SADD set:1 a b c 1",
        "SADD set:2 1 2 10",
        "ZADD zset:1 1 a 2 b 2 c 3.5 d -1 1",
        "ZADD zset:2 0 a 0 b 0 e",
        "ZADD names 0 a 0 b 0 c 0 d 0 e 0 1",
        "HSET hash:1 a 1 b 2.5 c text",
        "HSET hash:2 1 a",
        "PFADD hll:1 a b c",
        "PFADD hll:2 c d e 1 2 10",
        "GEOADD geo:1 13.361389 38.115556 a 15.087269 37.502669 b 12.5 41.9 c",
        "GEOADD geo:2 14 38 a -73.9 40.7 d",
        "XADD stream:1 1-1 a 1",
        "XADD stream:1 2-0 b 2",
        "XADD stream:1 3-5 a 3 c 4",
        "XADD stream:2 2-1 a 1",
        "XGROUP CREATE stream:1 group1 0",
        "XGROUP CREATE stream:2 group1 $",
        "XREADGROUP GROUP group1 alice COUNT 2 STREAMS stream:1 >",
        "PEXPIREAT string:2 4200000000000",
        "PEXPIREAT list:2 4200000000000",
        "PEXPIREAT set:2 4200000000000",
    ];
    let library = vec!["FUNCTION".into(), "LOAD".into(), LIBRARIES[0].into()];
    lines.into_iter().map(words).chain([library]).collect()
}

/// No edge is a valid offset that would have a server allocate hundreds of megabytes.
pub fn edge(rng: &mut Rng) -> Vec<u8> {
    let edges: &[&[u8]] = &[
        b"",
        b"0",
        b"1",
        b"-1",
        b"-0",
        b"01",
        b"+1",
        b" 1",
        b"1 ",
        b"1.5",
        b"1e2",
        b"0x10",
        b"inf",
        b"-inf",
        b"nan",
        b"(",
        b"(1",
        b"[",
        b"-",
        b"+",
        b"*",
        b"$",
        b"word",
        b"\xff\r",
        b"4294967296",
        b"9223372036854775807",
        b"-9223372036854775808",
        b"9223372036854775808",
        b"18446744073709551615",
        b"1e9999",
    ];
    edges[rng.usize(..edges.len())].to_vec()
}

fn key(draft: &Draft, rng: &mut Rng) -> String {
    let kind = match draft.command.group {
        _ if rng.u32(..10) == 0 => KINDS[rng.usize(..KINDS.len())],
        Group::String | Group::Bitmap => "string",
        Group::List => "list",
        Group::Set => "set",
        Group::SortedSet => "zset",
        Group::Hash => "hash",
        Group::HyperLogLog => "hll",
        Group::Geo => "geo",
        Group::Stream => "stream",
        _ if draft.command.name.starts_with("sort") => KINDS[rng.usize(1..4)],
        _ => KINDS[rng.usize(..KINDS.len())],
    };
    format!("{kind}:{}", [1, 1, 1, 2, 2, 3][rng.usize(..6)])
}

pub fn for_placeholder(placeholder: &str, draft: &Draft, rng: &mut Rng) -> String {
    const FLOATS: &[&str] = &["0", "1", "2", "-1", "2.5", "-0.25", "1e3", "inf", "-inf"];
    const SCORES: &[&str] = &["-inf", "+inf", "0", "1", "2", "(1", "(2", "3.5"];
    const NAMES: &[&str] = &["-", "+", "[a", "(a", "[b", "(c", "[e"];
    const INDEXES: &[&str] = &["0", "0", "1", "2", "3", "7", "-1", "-1", "-2", "-9", "100"];
    const IDS: &[&str] = &["0", "1-1", "2", "2-0", "2-1", "3-5", "4-1", "9"];

    let name = draft.command.name;
    let group = draft.command.group;
    let pool: &[&str] = match placeholder {
        "key" | "newkey" | "key1" | "key2" | "source" | "destination" | "destkey" | "sourcekey"
        | "src" | "dst" => return key(draft, rng),
        "numkeys" if group == Group::Scripting => &["0", "0", "1"],
        "numkeys" | "numfields" | "numids" => return draft.width.to_string(),
        "db" | "index1" | "index2" | "destination-db" => return rng.usize(..DATABASES).to_string(),
        "index" if name == "select" => &["0", "0", "1"],
        "seconds" | "milliseconds" | "ttl" => &["0", "-1", "5000000", "6000000", "7000000"],
        "unix-time-seconds" => &["1", "4200000000", "4300000000", "4400000000"],
        "unix-time-milliseconds" => &["1", "4200000000000", "4300000000499", "4400000000500"],
        "min-idle-time" | "ms" => &["0", "0", "0", "90000000"],
        "timeout" => &["0", "1", "0.5"],
        "cursor" => &["0"],
        "pattern" if name.starts_with("sort") => {
            &["#", "weight_*", "hash:*->a", "string:*", "nosort"]
        }
        "pattern" => &["*", "a*", "?", "[a-c]", "s*:1", "*:[^1]"],
        "type" => &["string", "list", "set", "zset", "hash", "stream"],
        "group" => &["group1", "group1", "group1", "group2"],
        "consumer" => &["alice", "bob"],
        "id" if name == "xadd" => &["3-*", "4-1", "5", "6-*", "7-7", "8-0", "9-9"],
        "id" if name == "xreadgroup" => &[">", ">", "0", "1-1"],
        "id" if name == "xread" => &["0", "1-1", "2", "$"],
        "start" if group == Group::Stream => &["-", "-", "0", "2", "(1-1", "3-5"],
        "end" if group == Group::Stream => &["+", "+", "2", "(3-5", "9"],
        "id" | "last-id" | "lastid" | "max-deleted-id" => IDS,
        "threshold" => &["0", "1", "2", "3", "2-1"],
        "min" | "max" if name.contains("lex") => NAMES,
        "min" | "max" | "start" | "stop" if name == "zrangestore" || name == "zrange" => {
            [INDEXES, SCORES, NAMES][draft.width - 1]
        }
        "min" | "max" => SCORES,
        "increment" if name.ends_with("float") || group == Group::SortedSet => FLOATS,
        "score" | "weight" => FLOATS,
        "increment" | "decrement" => &["1", "-3", "100", "9223372036854775807"],
        "longitude" => &["13.4", "15", "-73.9", "179.99", "181"],
        "latitude" => &["38.1", "37", "40.7", "-85", "86"],
        "radius" | "width" | "height" => &["0", "1", "200", "500.5", "20000"],
        "encoding" => &["u1", "u8", "i5", "i16", "u63", "i64"],
        "offset" if name.starts_with("bitfield") => &["0", "3", "#1", "100"],
        "bit" => &["0", "1"],
        "value" if name == "setbit" => &["0", "1"],
        "value" if name == "bitfield" => INDEXES,
        "start" | "stop" | "end" | "index" | "rank" => INDEXES,
        "count" | "offset" | "limit" | "len" | "num-matches" | "min-match-len" | "frequency"
        | "entries-read" | "entries-added" => &["0", "1", "1", "2", "3", "10", "-1", "-2"],
        "script" => SCRIPTS,
        "sha1" => &[
            "e0e1f9fabfc9d4800c877a703b823ac0578ff8db",
            "0000000000000000000000000000000000000000",
        ],
        "function-code" => LIBRARIES,
        "function" => &["echo", "push"],
        "library-name" | "library-name-pattern" => &["one", "two", "o*"],
        _ => &["a", "a", "b", "b", "c", "d", "e", "1", "2", "10", "-7", "2.5", LONG],
    };
    pool[rng.usize(..pool.len())].into()
}
