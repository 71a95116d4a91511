//! How an episode begins. Most have only the fixture; some make its values big, or let some expire.

use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;

use crate::generate::Request;
use crate::support::{Client, words};
use crate::values;

/// More than one segment of a hash table, leaf of a tree, or chunk of a list or stream holds.
const MANY: usize = 260;

pub struct Setup {
    requests: Vec<Request>,
    /// Whether some keys or fields have expired, and are yet to be found.
    lapses: bool,
}

impl Setup {
    pub fn of_episode(number: u64, rng: &mut Rng) -> Self {
        let mut requests = values::fixture();
        if number % 16 == 15 {
            requests.extend(bulk(rng).iter().map(|line| words(line)));
        }
        Self { requests, lapses: false }
    }

    /// Not for comparing replies and events: which command notices an expiry is unspecified.
    pub fn let_some_expire(&mut self, fields_too: bool, rng: &mut Rng) {
        let keys = values::keys().chain(["weight_a".into()]).filter(|_| rng.bool());
        self.requests.extend(keys.map(|key| words(&format!("PEXPIRE {key} 1"))));
        self.requests.extend(fields_too.then(|| words("HPEXPIRE hash:1 1 FIELDS 2 a c")));
        self.lapses = true;
    }

    /// The servers must not look for expired keys by themselves.
    pub fn apply<'a>(&self, clients: impl IntoIterator<Item = &'a mut Client>) {
        for client in clients {
            for (request, reply) in
                self.requests.iter().zip(client.try_pipeline(&self.requests).unwrap())
            {
                assert!(
                    !reply.is_error(""),
                    "{reply:?} for {}",
                    request.join(&b' ').escape_ascii()
                );
            }
        }
        if self.lapses {
            // To ask whether they have expired would delete them.
            sleep(Duration::from_millis(3));
        }
    }
}

/// Elements that fall between and around those of the fixture.
fn bulk(rng: &mut Rng) -> Vec<String> {
    let mut lines: Vec<_> =
        (0..MANY / 2).map(|n| format!("XADD stream:1 3-{} a {n}", n + 6)).collect();
    lines.push("XREADGROUP GROUP group1 bob COUNT 80 STREAMS stream:1 >".into());
    for start in [
        "RPUSH list:1",
        "SADD set:1",
        "SADD set:2",
        "HSET hash:1",
        "ZADD zset:1",
        "ZADD names",
        "PFADD hll:1",
    ] {
        let element = |n: usize| {
            let letter = rng.char('a'..='e');
            match start {
                "RPUSH list:1" if n.is_multiple_of(9) => format!(" {letter}"),
                "SADD set:2" => format!(" {}", n * n),
                "HSET hash:1" => format!(" {letter}{n} {n}"),
                "ZADD zset:1" => format!(" {} {letter}{n}", f64::from(rng.i8(-8..16)) / 4.0),
                "ZADD names" => format!(" 0 {letter}{n}"),
                _ => format!(" {letter}{n}"),
            }
        };
        lines.push(start.to_owned() + &(0..MANY).map(element).collect::<String>());
    }
    lines
}
