//! One episode: after its setup, some steps, each with its reply, events and resulting data.

use std::fmt::Display;

use headrace::command::Flags;

use crate::compare::same_reply;
use crate::generate::{Framing, Step};
use crate::support::{Client, Server, Value, encode, words};

/// Published after each step, to tell its events from the next one's.
const MARK: &str = "__keyevent@mark";

#[derive(Debug)]
pub struct Observation {
    reply: Value,
    events: Vec<String>,
    digest: Value,
}

pub struct Session<'a> {
    server: &'a Server,
    pub client: Client,
    subscriber: Client,
}

impl<'a> Session<'a> {
    pub fn open(server: &'a Server, resp3: bool) -> Self {
        // When a key that was born expired goes must not depend on a timer.
        server.ok("DEBUG SET-ACTIVE-EXPIRE 0");
        let mut subscriber = server.client();
        subscriber.run("PSUBSCRIBE __keyevent@*");
        let client = if resp3 { server.client().resp3() } else { server.client() };
        Self { server, client, subscriber }
    }

    pub fn send(&mut self, steps: &[Step]) {
        let mut requests = Vec::new();
        for group in [Vec::new()].into_iter().chain(steps.iter().map(Step::requests)) {
            requests.extend(group);
            requests.extend([words("DEBUG DIGEST"), words(&format!("PUBLISH {MARK} ''"))]);
        }
        self.client.send_raw(&requests.iter().flat_map(encode).collect::<Vec<_>>());
    }

    pub fn observe(&mut self, steps: &[Step]) -> Vec<Observation> {
        self.aftermath(Value::Nil, &"the fixture");
        let observe = |step: &Step| {
            let reply = match step.framing {
                Framing::Transaction => match [self.read(step), self.read(step), self.read(step)] {
                    [_, _, Value::Array(mut replies)] if replies.len() == 1 => replies.remove(0),
                    [_, refusal @ Value::Error(_), _] => refusal,
                    [_, _, other] => other,
                },
                _ => self.read(step),
            };
            self.aftermath(reply, step)
        };
        steps.iter().map(observe).collect()
    }

    fn read(&mut self, place: &dyn Display) -> Value {
        self.client
            .try_read()
            .unwrap_or_else(|error| panic!("{}: {error} at or after {place}", self.server))
    }

    fn aftermath(&mut self, reply: Value, place: &dyn Display) -> Observation {
        let digest = self.read(place);
        let _ = self.read(place);
        let messages = std::iter::repeat_with(|| self.subscriber.read());
        let events = messages.take_while(|message| message[2] != MARK);
        let events =
            events.map(|it| format!("{} {}", &it[2].text()["__keyevent".len()..], it[3].text()));
        Observation { reply, events: events.collect(), digest }
    }
}

pub enum Verdict {
    SameResult,
    SameError,
    Differs(String),
}

/// Judges steps for as long as some real server is known to hold the same data as Headrace.
pub fn judge(steps: &[Step], ours: &[Observation], peers: &[Vec<Observation>; 2]) -> Vec<Verdict> {
    let mut verdicts = Vec::new();
    let mut in_step = [true; 2];
    for (at, (step, ours)) in steps.iter().zip(ours).enumerate() {
        let theirs = peers.each_ref().map(|peer| &peer[at]);
        let by_chance = step.command.name == "spop";
        let replies = theirs.map(|it| same_reply(step, &ours.reply, &it.reply));
        let data = theirs.map(|it| by_chance || it.digest == ours.digest);
        let events = theirs.map(|it| it.events == ours.events);
        if [replies, data, events].iter().all(|aspect| aspect.contains(&true)) {
            verdicts.push(if ours.reply.is_error("") {
                Verdict::SameError
            } else {
                Verdict::SameResult
            });
        } else {
            // A server that has gone its own way might have agreed, had it not.
            if (0..2).all(|peer| in_step[peer] || is_unknown(&theirs[peer].reply)) {
                verdicts.push(Verdict::Differs(describe(&steps[..=at], ours, theirs)));
            }
            break;
        }
        for peer in 0..2 {
            let both_failed = ours.reply.is_error("") && theirs[peer].reply.is_error("");
            let only_read = step.command.is(Flags::READONLY);
            in_step[peer] &= data[peer] && (replies[peer] || both_failed || only_read);
        }
        if by_chance && theirs.iter().any(|it| it.digest != ours.digest) || in_step == [false; 2] {
            break;
        }
    }
    verdicts
}

fn is_unknown(reply: &Value) -> bool {
    reply.is_error("ERR unknown command") || reply.is_error("ERR Unknown Redis command")
}

fn describe(history: &[Step], ours: &Observation, [redis, valkey]: [&Observation; 2]) -> String {
    let (step, earlier) = history.split_last().expect("a step differs");
    let mut text = format!("{step}\n");
    for (name, it) in [("headrace", ours), ("redis", redis), ("valkey", valkey)] {
        text += &format!("  {name:>8}: {:?} {:?} {:.6}\n", it.reply, it.events, it.digest.text());
    }
    let keys: Vec<_> = step.args.iter().filter(|arg| arg.contains(&b':')).collect();
    for write in earlier.iter().filter(|it| it.command.is(Flags::WRITE)) {
        if write.args.iter().any(|arg| keys.contains(&arg)) {
            text += &format!("     after: {write}\n");
        }
    }
    text
}
