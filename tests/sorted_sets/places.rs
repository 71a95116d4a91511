use fastrand::Rng;

use crate::{Trio, fuzz};

fn word(name: &str, rng: &mut Rng) -> String {
    match name {
        "member" => format!("p{}", rng.u32(..300)),
        "near" => format!("{:.6} {:.6}", 13.0 + rng.f64(), 38.0 + rng.f64()),
        "far" => format!("{:.6} {:.6}", rng.f64() * 362.0 - 181.0, rng.f64() * 172.0 - 86.0),
        "length" => format!("{:.3}", 2f64.powf(rng.f64() * 15.0)),
        _ => panic!("no word for {name}"),
    }
}

#[test]
fn geo_commands_answer_as_the_peers_do() {
    let templates = [
        "GEOADD near %near %member %near %member",
        "GEOADD far {||NX|XX} {|CH} %far %member %far %member",
        "GEOADD {edge|none XX} {|NX|CH} {180|-180|0|x} {85.05112878|-85.05112878|0} {p1|p2|}",
        "ZRANGE {near|far|edge|out} 0 20 WITHSCORES",
        "{GEOPOS|GEOHASH} {near|far|edge|none} %member p1 p2",
        "GEODIST {near|far|none} %member %member {|km|MI|ft|m|x|m m}",
        "GEOSEARCH {near|near|none} {FROMMEMBER %member|FROMLONLAT %near} \
         {BYRADIUS %length|BYBOX %length %length} {km|mi|ft} {|ASC|DESC} \
         {|COUNT 3|COUNT 3 ANY|ANY|COUNT 0} {|WITHDIST} {|WITHHASH} {|WITHCOORD}",
        "GEOSEARCH far FROMLONLAT %far {BYRADIUS %length|BYBOX %length %length} km",
        "GEOSEARCH near {FROMMEMBER p1|FROMLONLAT 1 1|ASC ASC} {FROMMEMBER p2|BYBOX 1 {1|-1|x} m} \
         {BYRADIUS {1|-1|x} {m|x}|BYBOX 1|ASC|STOREDIST}",
        "GEOSEARCH {near|far} BYPOLYGON {4|4|4|2|9|x} {%near|%far} %near %near {%near|%far} \
         {|ASC|COUNT 2|FROMMEMBER p1} {|WITHDIST}",
        "GEOSEARCHSTORE out near {FROMLONLAT %near BYRADIUS %length km|BYPOLYGON 3 %near %near %near} \
         {||COUNT 5|WITHDIST}",
        "GEORADIUS{|_RO} {far|none} %far %length km {|DESC|WITHDIST} {||STORE out}",
        "GEORADIUSBYMEMBER{|_RO} {near|none} %member %length {km|x} {|COUNT 4} {|STOREDIST lengths}",
        "ZRANGE lengths 0 5",
    ];
    fuzz(&mut Trio::start(), &templates, 6000, word);
}
