//! Sorted sets, places and `SORT`: random commands, whose replies must be those of a real peer.

#[path = "../support/mod.rs"]
mod support;

mod blocking;
mod commands;
mod places;
mod sort;

use fastrand::Rng;
use support::{Builder, Client, Server, Value, seed};

/// Headrace, and the two peers whose versions lie on either side of Redis 7.2.
struct Trio {
    clients: [Client; 3],
    _servers: [Server; 3],
}

impl Trio {
    fn start() -> Self {
        let servers = [Server::headrace(3), Server::valkey(), Server::redis()].map(Builder::start);
        Self { clients: servers.each_ref().map(Server::client), _servers: servers }
    }

    fn switch_to_resp3(&mut self) {
        for client in &mut self.clients {
            assert!(matches!(client.run("HELLO 3"), Value::Map(_)));
        }
    }

    /// Runs the commands on all, and gives Headrace's replies. Each must be Valkey's, or else an
    /// error in the words of Redis.
    fn check(&mut self, lines: &[String]) -> Vec<Value> {
        let [ours, valkey, redis] = self.clients.each_mut().map(|client| client.pipeline(lines));
        for (index, line) in lines.iter().enumerate() {
            if !(ours[index].is_error("")
                && valkey[index].is_error("")
                && ours[index] == redis[index])
            {
                assert_eq!(ours[index], valkey[index], "{line}\nRedis: {:?}", redis[index]);
            }
        }
        ours
    }
}

/// Expands a template: `{a|b}` is one of the choices, and `%name` is what `word` makes of the name.
fn expand(template: &str, rng: &mut Rng, word: fn(&str, &mut Rng) -> String) -> String {
    let mut line = template.to_owned();
    while let Some(open) = line.rfind('{') {
        let close = open + line[open..].find('}').expect("a closing brace");
        let choices: Vec<_> = line[open + 1..close].split('|').collect();
        let choice = choices[rng.usize(..choices.len())].to_owned();
        line.replace_range(open..=close, &choice);
    }
    let words = line.split_whitespace().map(|it| match it.split_once('%') {
        Some((prefix, name)) => format!("{prefix}{}", word(name, rng)),
        None => it.to_owned(),
    });
    words.collect::<Vec<_>>().join(" ")
}

/// Runs so many commands drawn from `templates`, the second half of them in RESP3.
fn fuzz(trio: &mut Trio, templates: &[&str], count: usize, word: fn(&str, &mut Rng) -> String) {
    let rng = &mut Rng::with_seed(seed());
    for _ in 0..2 {
        let draw = |_| expand(templates[rng.usize(..templates.len())], rng, word);
        let replies = trio.check(&(0..count / 2).map(draw).collect::<Vec<_>>());
        let lists = replies.iter().filter(|it| it.as_items().is_some_and(|it| it.len() > 1));
        assert!(lists.count() > count / 100, "the commands found little to list");
        trio.switch_to_resp3();
    }
}
