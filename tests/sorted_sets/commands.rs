use std::collections::BTreeSet;

use fastrand::Rng;

use crate::support::Server;
use crate::{Trio, fuzz};

fn word(name: &str, rng: &mut Rng) -> String {
    let mut pick = |words: &[&str]| words[rng.usize(..words.len())].to_owned();
    match name {
        "key" => pick(&["a", "a", "b", "b", "c", "none", "text"]),
        "any" => pick(&["a", "a", "b", "b", "c", "c", "none", "plain", "plain", "text"]),
        "target" => pick(&["b", "c"]),
        "odd" => pick(&["inf", "-inf", "nan", "x", "''", "1e300", "0.1", "9223372036854775807"]),
        "member" => format!("{}{}", pick(&["", "m"]), rng.u32(..150)),
        "score" | "index" | "count" if rng.u32(..25) == 0 => word("odd", rng),
        "score" => (f64::from(rng.i32(-40..40)) / 4.0).to_string(),
        "index" => rng.i32(-30..30).to_string(),
        "count" => rng.i32(-1..5).to_string(),
        "many" => {
            let pair = |_| format!("{} {}", rng.i32(-10..10), word("member", rng));
            (0..120).map(pair).collect::<Vec<_>>().join(" ")
        }
        "equals" => (0..60).map(|_| format!("0 {} ", word("member", rng))).collect(),
        _ => panic!("no word for {name}"),
    }
}

#[test]
fn commands_by_rank_and_score_answer_as_the_peers_do() {
    let mut trio = Trio::start();
    trio.check(&["SET text x".into(), "SADD plain 1 2 3 m1 m2 m3 m40 50 60".into()]);
    let templates = [
        "ZADD {a|b|c} %many",
        "ZADD %target {NX|XX||} {GT|LT||} {CH|} {INCR||} %score %member {||%score %member|1}",
        "ZADD {a|text} {NX|XX|GT|LT} {XX|CH|INCR} %score %member",
        "ZINCRBY {a|b|text} %score %member",
        "ZREM %key %member %member",
        "ZCARD %key",
        "ZSCORE %key %member",
        "ZMSCORE %key %member %member",
        "{ZRANK|ZREVRANK} %key %member {|WITHSCORE|WITHSCORE|x|x y}",
        "ZCOUNT %key {(|}%score {(|}%score",
        "{ZRANGE|ZREVRANGE} %key %index %index {REV||} {WITHSCORES|} {||||LIMIT {0|1|4} %count}",
        "ZRANGE %key {(|}%score {(|}%score BYSCORE {REV|} {WITHSCORES|} {|LIMIT {0|1|4} %count}",
        "Z{REV|}RANGEBYSCORE %key {(|}%score {(|}%score {WITHSCORES|} {|LIMIT {0|1|4} %count|BYLEX}",
        "ZRANGESTORE c %key %index %index {BYSCORE|} {REV|} {|||LIMIT {0|1|4} %count|WITHSCORES}",
        "ZREMRANGEBYRANK %key %index %index",
        "ZREMRANGEBYSCORE %target {(|}%score {(|}%score",
        "ZPOP{MIN|MAX} %key {|%count|%count|1 1}",
        "ZMPOP {2|2|2|%count} %key %key {MIN|MAX|x} {|COUNT %count|COUNT}",
        "BZPOP{MIN|MAX} %key text {0|0.5|-1|x}",
        "BZMPOP {0|0|-1} 2 %key text {MIN|MAX} {|COUNT %count}",
        "{ZUNION|ZINTER|ZDIFF} {2|2|2|%count} %any %any {WITHSCORES|}",
        "Z{UNION|INTER} 3 %any %any %any WEIGHTS {1|3|inf} {0.1|2} {7|0.3|x} \
         {|AGGREGATE {SUM|MIN|MAX|x}} WITHSCORES",
        "Z{UNION|INTER|DIFF}STORE %target 2 %any %any {||WEIGHTS 1 0.5|AGGREGATE MAX|WITHSCORES}",
        "ZDIFF 9 a none plain none plain none none none c WITHSCORES",
        "ZINTERCARD {2|2|%count} %any %any {|LIMIT %count|WITHSCORES}",
        "ZRANDMEMBER {none|text} {|%count|%count WITHSCORES|1 x}",
    ];
    fuzz(&mut trio, &templates, 12_000, word);
}

#[test]
fn commands_by_member_answer_as_the_peers_do() {
    let templates = [
        "ZADD {a|a|b} %equals",
        "ZLEXCOUNT %key {(%member|[%member|-|+|x} {(%member|[%member|-|+}",
        "Z{REV|}RANGEBYLEX %key {(%member|[%member|-|+} {(%member|[%member|-|+} \
         {||LIMIT {0|1|4} %count|WITHSCORES}",
        "ZRANGE{|STORE c} %key {(%member|[%member|-|+} {[%member|-|+} BYLEX {REV|} {|LIMIT 2 5}",
        "ZREMRANGEBYLEX {b|c|none} {(%member|[%member|-} {(%member|[%member|+}",
    ];
    fuzz(&mut Trio::start(), &templates, 4000, word);
}

#[test]
fn scans_and_random_picks_give_the_members_of_either_form() {
    let server = Server::headrace(2).start();
    let mut client = server.client();
    for size in [20, 1000] {
        client.pipeline((0..size).map(|id| format!("ZADD z {id} {id}")));
        let members = |pairs: &[String]| -> BTreeSet<String> {
            assert!(pairs.chunks(2).all(|pair| pair[0] == pair[1]), "{pairs:?}");
            pairs.iter().cloned().collect()
        };
        let mut cursor = "0".to_owned();
        let mut scanned = Vec::new();
        while scanned.is_empty() || cursor != "0" {
            let page = client.run(format!("ZSCAN z {cursor} MATCH *7"));
            cursor = page.items()[0].text();
            scanned.extend(page.items()[1].texts());
        }
        assert_eq!(members(&scanned), (7..size).step_by(10).map(|id| id.to_string()).collect());
        for count in [5, 15, 2000] {
            let picked = client.run(format!("ZRANDMEMBER z {count} WITHSCORES")).texts();
            assert_eq!(members(&picked).len(), count.min(size));
            assert_eq!(client.run(format!("ZRANDMEMBER z -{count}")).items().len(), count);
        }
    }
}

#[test]
fn zeros_and_opposite_infinities_are_treated_as_the_peers_do() {
    let mut trio = Trio::start();
    // The second member is too long for the small form.
    for member in ["m".to_owned(), "m".repeat(100)] {
        let lines = [
            "DEL z out",
            "ZADD z -0 @",
            "ZSCORE z @",
            "ZADD z CH 0 @",
            "ZRANGE z 0 0 BYSCORE WITHSCORES",
            "ZUNION 1 z WEIGHTS -1 WITHSCORES",
            "ZINCRBY z inf @",
            "ZINCRBY z -inf @",
            "ZINTER 2 z z WEIGHTS 1 -1 WITHSCORES",
            "ZINTER 2 z z WEIGHTS 1 0 AGGREGATE MIN WITHSCORES",
            "ZUNIONSTORE out 2 z z WEIGHTS 1 0 AGGREGATE MIN",
            "ZSCORE out @",
        ];
        trio.check(&lines.map(|line| line.replace('@', &member)));
    }
}
