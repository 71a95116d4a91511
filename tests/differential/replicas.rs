//! Whatever random commands do on a primary, they do on its replica of another make. Here chance
//! and the clock are left in, since the stream must carry their outcome.

use std::collections::BTreeSet;

use headrace::command::Group;

use crate::generate::{Generator, Step};
use crate::setup::Setup;
use crate::support::{Builder, Client, Make, Server, Value, wait_for_sync, wait_until, words};
use crate::{episodes, seed, tame, values, with_low_limits};

/// What a pair of servers can be expected to agree on.
#[derive(Clone, Copy)]
struct Terms {
    /// Redis 7.0 has none.
    field_expiry: bool,
    /// A real primary does not send all that it does, such as making a consumer with nothing pending.
    sends_everything: bool,
}

impl Terms {
    /// A digest leaves out exact expiries and consumer groups, and that of a sorted set depends on
    /// how a version prints its scores.
    fn questions(self, kind: &str) -> &'static [&'static str] {
        match kind {
            "zset" => &["ZRANGE key 0 -1 WITHSCORES", "PEXPIRETIME key"],
            // Whether it covers expired fields depends on the make.
            "hash" if self.field_expiry => {
                &["HGETALL key", "PEXPIRETIME key", "HPEXPIRETIME key FIELDS 6 a b c d e 1"]
            }
            "stream" => &[
                "DEBUG DIGEST-VALUE key",
                "PEXPIRETIME key",
                "XINFO GROUPS key",
                "XPENDING key group1",
                "XPENDING key group2",
            ],
            _ => &["DEBUG DIGEST-VALUE key", "PEXPIRETIME key"],
        }
    }

    /// No real server replicates a group's `entries-read` exactly, nor therefore its `lag`.
    fn agreed_part(self, answer: Value) -> Value {
        let mut items = match answer {
            Value::Array(items) => items,
            Value::Double(digits) => {
                return Value::Double(digits.parse::<f64>().unwrap().to_string());
            }
            Value::Map(mut pairs) => {
                if !pairs.iter().any(|(name, _)| *name == "entries-read") {
                    pairs.sort_by_key(|(name, _)| name.bytes().to_vec());
                }
                pairs.into_iter().flat_map(|(name, value)| [name, value]).collect()
            }
            other => return other,
        };
        if let Some(at) = items.iter().position(|item| *item == "entries-read") {
            items.truncate(at);
        }
        if let Some(at) =
            items.iter().position(|item| *item == "consumers" && !self.sends_everything)
        {
            items.drain(at..at + 2);
        }
        Value::Array(items.into_iter().map(|item| self.agreed_part(item)).collect())
    }

    /// A line for each fact about each key.
    fn state(self, client: &mut Client) -> BTreeSet<String> {
        let mut facts = BTreeSet::new();
        for db in 0..values::DATABASES {
            let keys = client.pipeline([format!("SELECT {db}"), "KEYS *".into()]).remove(1);
            let ask = |question: &str, key: &Value| -> Vec<_> {
                words(question)
                    .into_iter()
                    .map(|it| if it == b"key" { key.bytes().into() } else { it })
                    .collect()
            };
            let types: Vec<_> = keys.items().iter().map(|key| ask("TYPE key", key)).collect();
            let types = client.try_pipeline(&types).unwrap();
            let questions: Vec<_> = (keys.items().iter().zip(types))
                .flat_map(|(key, kind)| self.questions(&kind.text()).iter().map(|it| ask(it, key)))
                .collect();
            for (question, answer) in questions.iter().zip(client.try_pipeline(&questions).unwrap())
            {
                let question = question.join(&b' ');
                let answer = self.agreed_part(answer);
                facts.insert(format!("db {db}: {} is {answer:?}", question.escape_ascii()));
            }
        }
        let libraries = client.run("FUNCTION LIST");
        facts.extend(
            libraries.items().iter().map(|it| format!("library {:?}", it.field("library_name"))),
        );
        facts
    }
}

fn has_field_expiry(step: &Step) -> bool {
    step.command.group == Group::Hash && step.command.since > "7.2"
}

fn replica_ends_equal(primary: Builder, replica: Builder) {
    let primary = primary.start();
    let replica = replica.replica_of(primary.port()).start();
    let terms = Terms {
        field_expiry: [&primary, &replica].iter().all(|it| !matches!(it.make(), Make::Redis)),
        sends_everything: matches!(primary.make(), Make::Headrace { .. }),
    };
    let mut generator = Generator::new(seed(), &Server::redis().start());
    let mut writer = primary.client();
    let mut readers = [&primary, &replica].map(|it| it.client().resp3());
    wait_for_sync(&primary, &replica);
    primary.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    for episode in 0..episodes(120) {
        let mut steps = generator.episode();
        steps.retain(|step| terms.field_expiry || !has_field_expiry(step));
        // A real primary keeps to itself a string that a failing BITFIELD has lengthened.
        steps.retain(|step| terms.sends_everything || !step.has("FAIL"));
        // Valkey hides an expired field from SORT, and does not tell its replicas.
        let reads_fields = |step: &Step| step.has("STORE") && step.has("hash:*->a");
        steps.retain(|step| !matches!(primary.make(), Make::Valkey) || !reads_fields(step));
        for step in steps.iter_mut() {
            tame::make_lasting(step, &mut generator.rng);
        }
        let history: String = steps.iter().map(|step| format!("{step}\n")).collect();
        let mut setup = Setup::of_episode(episode, &mut generator.rng);
        if episode % 3 == 1 {
            setup.let_some_expire(terms.field_expiry, &mut generator.rng);
        }
        setup.apply([&mut writer]);
        let requests = steps.iter().flat_map(Step::requests);
        writer.try_pipeline(&requests.collect::<Vec<_>>()).expect(&history);
        wait_until("the replica has applied the episode", || {
            let is_linked =
                readers[1].info_section("replication").text("master_link_status") == "up";
            assert!(is_linked, "{}\nafter\n{history}", replica.log());
            writer.run("WAIT 1 500") == 1
        });
        let [written, copied] = readers.each_mut().map(|reader| terms.state(reader));
        let lost = &written - &copied;
        let stray = &copied - &written;
        assert!(written == copied, "primary: {lost:#?}\nreplica: {stray:#?}\nafter\n{history}");
    }
    assert_eq!(primary.info().int("sync_full"), 1);
    // A real replica skips a command that fails, and says so in this way.
    assert!(!replica.log().contains("CRITICAL"), "{}", replica.log());
}

#[test]
fn redis_follows_headrace() {
    replica_ends_equal(with_low_limits(Server::headrace(3)), with_low_limits(Server::redis()));
}

#[test]
fn valkey_follows_headrace() {
    replica_ends_equal(Server::headrace(1), Server::valkey());
}

#[test]
fn headrace_follows_redis() {
    replica_ends_equal(Server::redis(), Server::headrace(1));
}

#[test]
fn headrace_follows_valkey() {
    replica_ends_equal(with_low_limits(Server::valkey()), with_low_limits(Server::headrace(3)));
}

#[test]
fn floats_that_only_redis_reads_reach_valkey() {
    let primary = Server::headrace(2).start();
    let replica = Server::valkey().replica_of(primary.port()).start();
    wait_for_sync(&primary, &replica);
    let writes = [
        "ZADD 0x1 NX 0x10 0x2 -0X1.8p1 low 5 frommember 99 high",
        "ZINCRBY 0x1 0x1 0x2",
        "ZRANGESTORE ranged 0x1 '(' ' 0x20' BYSCORE",
        "ZUNIONSTORE weighted 1 0x1 WEIGHTS 0x2",
        "ZREMRANGEBYSCORE 0x1 (0x20 ' 100'",
        "GEOADD places CH 0xd 0x26 0x3",
        "GEORADIUS places 0xd 0x26 0x1 km STORE 0x4",
        "GEORADIUSBYMEMBER places 0x3 0x1 km STORE 0x5",
        "GEOSEARCHSTORE 0x6 places FROMMEMBER 0x3 BYBOX 0x1 0x1 km",
        "RPUSH list 0x10 2",
        "SORT list STORE sorted",
    ];
    let replies = primary.client().pipeline(writes);
    assert!(replies.iter().all(|it| !it.is_error("") && *it != 0), "{replies:?}");
    wait_for_sync(&primary, &replica);
    let terms = Terms { field_expiry: true, sends_everything: true };
    let [written, copied] = [&primary, &replica].map(|it| terms.state(&mut it.client().resp3()));
    assert_eq!(written, copied);
    assert!(!replica.log().contains("CRITICAL"), "{}", replica.log());
}
