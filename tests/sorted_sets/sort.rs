use fastrand::Rng;

use crate::{Trio, fuzz};

fn word(name: &str, rng: &mut Rng) -> String {
    match name {
        "id" => rng.u32(..30).to_string(),
        "number" => (f64::from(rng.i32(-9..9)) / 2.0).to_string(),
        "limit" => format!("LIMIT {} {}", rng.i32(-2..20), rng.i32(-2..20)),
        _ => panic!("no word for {name}"),
    }
}

#[test]
fn sort_answers_as_the_peers_do() {
    let mut trio = Trio::start();
    trio.check(&(0..30).map(|id| format!("SET name_{id} n{}", id * 7 % 30)).collect::<Vec<_>>());
    let templates = [
        "{RPUSH list|SADD set|ZADD sorted %number} %id",
        "SET weight_%id %number",
        "HSET hash_%id field %number",
        "SORT{|_RO} {list|set|sorted|none|name_1} {|ALPHA|BY weight_*|BY hash_*->field|BY name_*|\
         BY name_* ALPHA|BY hash_*->} {|ASC|DESC} {|%limit} {|GET #} \
         {|GET name_*|GET hash_*->field|GET fixed|GET} {|STORE out}",
        "SORT {list|sorted} BY nosort {|DESC} {|%limit} {|GET weight_*} {|STORE out}",
        "SORT set BY nosort {|DESC} {|%limit} STORE out",
        "LRANGE out 0 -1",
    ];
    fuzz(&mut trio, &templates, 4000, word);
}
