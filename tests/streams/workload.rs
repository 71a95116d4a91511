//! Random stream commands, and a view of the state that they leave.

use crate::support::{Client, Value};

pub const KEYS: [&str; 2] = ["s", "t"];

/// A word in braces is drawn at random. Those that come more than once are likelier.
const TEMPLATES: &[&str] = &[
    "XADD {key} {new} {fields}",
    "XADD {key} {new} {fields}",
    "XADD {key} {new} {fields}",
    "XADD {key} {new} {fields}",
    "XADD {key} {new} {fields}",
    "XADD {key} {id} {fields}",
    "XADD {key} NOMKSTREAM {trim} {new} {fields}",
    "XTRIM {key} {trim}",
    "XDEL {key} {id} {id}",
    "XSETID {key} {new-exact} ENTRIESADDED {step}",
    "XLEN {key}",
    "XRANGE {key} {bound} {bound}",
    "XREVRANGE {key} {bound} {bound} COUNT {count}",
    "XREAD COUNT {count} STREAMS s t {id} {id}",
    "XGROUP CREATE {key} {group} {position} MKSTREAM",
    "XGROUP SETID {key} {group} {position}",
    "XGROUP CREATECONSUMER {key} {group} {consumer}",
    "XGROUP DELCONSUMER {key} {group} {consumer}",
    "XREADGROUP GROUP {group} {consumer} COUNT {count} STREAMS {key} >",
    "XREADGROUP GROUP {group} {consumer} COUNT {count} STREAMS s t > >",
    "XREADGROUP GROUP {group} {consumer} COUNT 1 NOACK STREAMS {key} >",
    "XREADGROUP GROUP {group} {consumer} COUNT {count} STREAMS {key} {id}",
    "XACK {key} {group} {id} {id}",
    "XPENDING {key} {group}",
    "XCLAIM {key} {group} {consumer} {idle} {id} {id} {claim}",
    "XAUTOCLAIM {key} {group} {consumer} {idle} {bound} COUNT {count}",
    "XAUTOCLAIM {key} {group} {consumer} 0 {bound} JUSTID",
];

pub struct Workload {
    rng: fastrand::Rng,
    /// The milliseconds of the newest ID.
    top: u64,
    /// Whether it includes what depends on the clock or on the sizes of chunks.
    unpredictable: bool,
}

impl Workload {
    pub fn new(seed: u64, unpredictable: bool) -> Self {
        Self { rng: fastrand::Rng::with_seed(seed), top: 1, unpredictable }
    }

    pub fn command(&mut self) -> String {
        let template = match self.rng.u32(..300) {
            0 => "DEL {key}",
            1..4 => "XGROUP DESTROY {key} {group}",
            _ => TEMPLATES[self.rng.usize(..TEMPLATES.len())],
        };
        self.fill(template)
    }

    fn fill(&mut self, template: &str) -> String {
        template.split(' ').map(|word| self.word(word)).collect::<Vec<_>>().join(" ")
    }

    fn word(&mut self, word: &str) -> String {
        let choices: &[&str] = match word {
            "{new-exact}" | "{new-millis}" => {
                self.top += 1;
                return format!("{}-{}", self.top, if word == "{new-exact}" { "0" } else { "*" });
            }
            "{id}" => return self.top.saturating_sub(self.rng.u64(..25)).to_string(),
            "{step}" => return self.top.to_string(),
            "{long}" => return "x".repeat(self.rng.usize(1..150)),
            "{key}" => &KEYS,
            "{new}" => &["{new-exact}", "{new-millis}"],
            "{fields}" => &["a {step}", "a {long}", "a -7 b 007", "{step} {long} a 1 a 2"],
            "{trim}" if self.unpredictable => {
                &["MAXLEN ~ 9", "MINID ~ {id} LIMIT 6", "MAXLEN 15", "MINID {id}"]
            }
            "{trim}" => &["MAXLEN 15", "MAXLEN = 8", "MINID {id}"],
            "{bound}" => &["-", "+", "{id}", "{id}", "(0-1"],
            "{count}" => &["0", "1", "2", "5"],
            "{group}" => &["g", "h"],
            "{consumer}" => &["ann", "bob", "12"],
            "{position}" => &["0", "$", "{id}", "{id} ENTRIESREAD 0"],
            "{idle}" if self.unpredictable => &["0", "2", "1000000"],
            "{idle}" => &["0", "0", "1000000"],
            "{claim}" => &["JUSTID", "FORCE", "RETRYCOUNT 7", "IDLE 5000000", "FORCE LASTID {id}"],
            _ => return word.into(),
        };
        let choice = choices[self.rng.usize(..choices.len())];
        self.fill(choice)
    }
}

/// `value` without the named fields, at any depth.
pub fn without(value: &Value, names: &[&str]) -> Value {
    let Value::Array(items) = value else { return value.clone() };
    let hidden = |item: &Value| names.iter().any(|name| item.as_bytes() == Some(name.as_bytes()));
    let kept =
        (0..items.len()).filter(|&at| !hidden(&items[at]) && (at == 0 || !hidden(&items[at - 1])));
    Value::Array(kept.map(|at| without(&items[at], names)).collect())
}

/// All that every make keeps alike: entries, counters, groups, consumers and deliveries.
pub fn state(client: &mut Client, hidden: &[&str]) -> Vec<Value> {
    let local = ["radix-tree-keys", "radix-tree-nodes", "seen-time", "active-time"];
    let full = KEYS.map(|key| client.run(format!("XINFO STREAM {key} FULL COUNT 0")));
    full.iter().map(|info| without(&without(info, &local), hidden)).collect()
}
