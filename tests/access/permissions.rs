use std::collections::BTreeSet;

use crate::support::{Server, Value, seed};
use crate::{assert_error, user};

#[test]
fn categories_have_the_commands_that_they_have_in_redis() {
    let ours = Server::headrace(1).start();
    let theirs = Server::redis().start();
    assert_eq!(ours.run("ACL CAT"), theirs.run("ACL CAT"));
    let members = |server: &Server, categories: &[&str]| -> BTreeSet<String> {
        categories.iter().flat_map(|it| server.run(format!("ACL CAT {it}")).texts()).collect()
    };
    let common = &members(&ours, &["fast", "slow"]) & &members(&theirs, &["fast", "slow"]);
    let mut differences = Vec::new();
    for category in ours.run("ACL CAT").texts() {
        let differing = &members(&ours, &[&category]) ^ &members(&theirs, &[&category]);
        differences.extend((&differing & &common).iter().map(|it| format!("{it} in @{category}")));
    }
    assert_eq!(differences, [""; 0]);
}

#[test]
fn random_rules_are_accepted_and_enforced_as_in_valkey() {
    const RULES: &str = "on;off;nopass;>a;<a;#bad;reset;+@all;-@all;+@read;-@write;+@string;\
        -@dangerous;+@pubsub;+@nope;+get;-get;+SET;+mset;+sort;+config;-config|set;+config|get;\
        +config|nope;+config|get|x;+select|1;-select;-select|1;+nope;~a*;%R~b*;%W~b*;%W~a*;%X~a;\
        ~*;resetkeys;&n*;&news;allchannels;resetchannels;(+get ~c*);(+@all %R~a* &o*);(on);\
        clearselectors;nocommands;what";
    const REQUESTS: &str = "GET a;GET b;GET c;SET a 1;SET b 1;SET b 1 GET;MSET a 1 b 2;MSET a 1 c 2;\
        STRLEN b;INCR b;DEL b;CONFIG GET x;CONFIG SET x y;SELECT 0;SELECT 1;PUBLISH news x;\
        PUBLISH old x;SUBSCRIBE news old;PSUBSCRIBE n*;PSUBSCRIBE ne*;UNSUBSCRIBE x;AUTH x;\
        COPY a b;SORT b STORE a;BITFIELD b GET u8 0;BITFIELD b SET u8 0 1;EVAL x 1 b;EVAL_RO x 1 b";
    let servers = [Server::headrace(2).start(), Server::valkey().start()];
    let [mut ours, mut theirs] = servers.each_ref().map(Server::client);
    let mut random = fastrand::Rng::with_seed(seed());
    let rules = Vec::from_iter(RULES.split(';'));
    let mut history = Vec::new();
    for _ in 0..400 {
        let chosen = (0..random.usize(1..4)).map(|_| rules[random.usize(..rules.len())]);
        let line = format!("ACL SETUSER u {}", Vec::from_iter(chosen).join(" "));
        history.push(line.clone());
        assert_eq!(ours.run(&line), theirs.run(&line), "{history:#?}");
        // The description makes an equal user.
        if let Some(described) =
            ours.run("ACL LIST").texts().iter().find(|it| it.starts_with("user u "))
        {
            ours.ok(described.replace("user u", "ACL SETUSER copy reset"));
            assert_eq!(ours.run("ACL GETUSER copy"), ours.run("ACL GETUSER u"));
        }
        let trials = || REQUESTS.split(';').map(|request| format!("ACL DRYRUN u {request}"));
        for ((ours, theirs), trial) in
            ours.pipeline(trials()).into_iter().zip(theirs.pipeline(trials())).zip(trials())
        {
            assert_eq!(
                ours == "OK",
                theirs == "OK",
                "{trial}: {ours:?}, {theirs:?} after {history:#?}"
            );
        }
    }
}

#[test]
fn every_key_of_every_command_needs_the_access_that_it_needs_in_valkey() {
    const SHAPES: &[&str] = &[
        "a",
        "a b",
        "a b x",
        "a b x x",
        "a b x x x",
        "a x x x x x",
        "x a b",
        "1 a x",
        "2 a b",
        "a 1 b",
        "x 1 a x",
        "x 2 a b",
        "a STORE b",
        "a x x x x STORE b",
        "a x x x STOREDIST b",
        "a x x x x x x",
        "a b x x x x x",
        "STREAMS a x",
        "GROUP x x STREAMS a x",
        "x x a x x",
        "x x '' x x KEYS a b",
    ];
    let servers = [Server::headrace(1).start(), Server::valkey().start()];
    let [mut ours, mut theirs] = servers.each_ref().map(Server::client);
    let users = ["~b", "%R~a ~b", "%W~a ~b", "~a", "~a %R~b", "~a %W~b"];
    for (number, keys) in users.iter().enumerate() {
        for client in [&mut ours, &mut theirs] {
            client.ok(format!("ACL SETUSER u{number} +@all &* ~[^ab]* {keys}"));
        }
    }
    let commands = [ours.run("ACL CAT fast").texts(), ours.run("ACL CAT slow").texts()].concat();
    let mut compared = 0;
    let mut differences = BTreeSet::new();
    for command in commands.iter().map(|name| name.replace('|', " ")) {
        let lookups = || SHAPES.iter().map(|shape| format!("COMMAND GETKEYS {command} {shape}"));
        let our_keys = ours.pipeline(lookups());
        let their_keys = theirs.pipeline(lookups());
        for ((shape, our_keys), their_keys) in SHAPES.iter().zip(our_keys).zip(their_keys) {
            // Servers may disagree on the keys of a request that is malformed anyway.
            if our_keys.as_items().is_none() || our_keys != their_keys {
                continue;
            }
            let trials =
                || (0..users.len()).map(|it| format!("ACL DRYRUN u{it} {command} {shape}"));
            let [ours, theirs] = [&mut ours, &mut theirs].map(|client| {
                Vec::from_iter(client.pipeline(trials()).iter().map(|it| *it == "OK"))
            });
            compared += 1;
            if ours != theirs {
                differences.insert(format!("{command} {shape}"));
            }
        }
    }
    assert!(differences.is_empty() && compared > 500, "of {compared}: {differences:?}");
}

#[test]
fn a_user_is_described_as_redis_describes_it() {
    let server = Server::headrace(1).start();
    server.ok("ACL SETUSER u on >pw ~a* %R~b* &n* +@read -GET +config|get +get (+set %W~c)");
    let hash = "30c952fab122c3f9759f02a6d95c3758b246b4fee239957b2d4fee46e26170c4";
    let line = format!(
        "user u on sanitize-payload #{hash} ~a* %R~b* resetchannels &n* -@all +@read +config|get +get \
         (%W~c resetchannels -@all +set)"
    );
    assert_eq!(
        server.run("ACL LIST"),
        ["user default on nopass sanitize-payload ~* &* +@all", &line]
    );
    let described = server.client().resp3().run("ACL GETUSER u");
    assert_eq!(described.field("flags"), ["on", "sanitize-payload"]);
    assert_eq!(described.field("passwords"), [hash]);
    assert_eq!(described.field("selectors")[0].field("keys"), "%W~c");
    assert_eq!(server.run("ACL GENPASS 5").text().len(), 2);
    assert_ne!(server.run("ACL GENPASS"), server.run("ACL GENPASS"));
}

#[test]
fn refusals_are_explained_logged_and_counted() {
    for shards in [1, 4] {
        let server = Server::headrace(shards).start();
        let mut app = user(&server, "app", "+get +set +mget +publish +sort ~app:* &news");
        let replies = app.pipeline(["SET app:1 x", "MGET app:1 other", "GET other", "DEL app:1"]);
        let key = Value::Error("NOPERM No permissions to access a key".into());
        assert_eq!(replies[..3], [Value::Simple("OK".into()), key.clone(), key]);
        assert_eq!(
            replies[3].error(),
            "NOPERM User app has no permissions to run the 'del' command"
        );
        assert_error(app.run("PUBLISH other x"), "NOPERM No permissions to access a channel");
        assert_error(app.run("AUTH app wrong"), "WRONGPASS");

        let log = server.run("ACL LOG");
        let column = |field| Value::Array(log.items().iter().map(|it| it.field(field)).collect());
        assert_eq!(column("reason"), ["auth", "channel", "command", "key"]);
        assert_eq!(column("object"), ["AUTH", "other", "del", "other"]);
        assert_eq!(column("count"), [1, 1, 1, 2]);
        assert!(log[0].field("client-info").text().contains("user=app"));
        assert_eq!(server.info().int("acl_access_denied_key"), 2);
        server.ok("ACL LOG RESET");
        assert_eq!(server.run("ACL LOG").items(), [""; 0]);

        assert_error(app.run("SORT app:list BY other:*"), "ERR BY option of SORT denied");
        assert_error(
            app.run("SORT app:list LIMIT 0 1 GET other:*"),
            "ERR GET option of SORT denied",
        );
        assert_eq!(app.run("SORT app:list BY nosort GET #").items(), [""; 0]);
    }
}

#[test]
fn every_one_of_many_users_is_held_to_its_own_rules() {
    let server = Server::headrace(1).start();
    for number in 0..140 {
        let rules = if number % 3 == 0 { "+@all ~* &*" } else { "+@all -get ~* &*" };
        let reply = user(&server, &format!("u{number}"), rules).run("GET a");
        assert_eq!(reply.is_nil(), number % 3 == 0, "user {number}");
    }
}

#[test]
fn a_transaction_is_checked_when_queued_and_again_when_run() {
    for shards in [1, 4] {
        let server = Server::headrace(shards).start();
        let mut app = user(&server, "app", "+@all ~a ~b");
        let replies = app.pipeline(["MULTI", "SET a 1", "SET c 1", "EXEC", "GET a"]);
        assert!(
            replies[2].is_error("NOPERM")
                && replies[3].is_error("EXECABORT")
                && replies[4].is_nil()
        );

        app.pipeline(["MULTI", "SET a 1", "SET b 1"]);
        server.ok("ACL SETUSER app resetkeys ~a");
        let outcome = app.run("EXEC");
        assert_eq!(outcome[0], "OK");
        assert_error(outcome[1].clone(), "NOPERM ACLs rules changed");
        assert!(server.run("GET b").is_nil());
        assert_eq!(server.run("ACL LOG")[0].field("context"), "multi");
    }
}

#[test]
fn a_script_can_do_only_what_its_caller_may() {
    let server = Server::headrace(2).start();
    let mut app = user(&server, "app", "+@all -del ~a");
    let mut call = |arguments| app.call(["EVAL", &format!("return redis.call({arguments})"), "0"]);
    assert_eq!(call("'SET', 'a', 1"), "OK");
    for arguments in ["'SET', 'b', 1", "'DEL', 'a'", "'PUBLISH', 'news', 1"] {
        assert_error(call(arguments), "ERR ACL failure in script: ");
    }
    assert_eq!(server.run("KEYS *"), ["a"]);
    assert_eq!(server.run("ACL LOG")[0].field("context"), "lua");
}

#[test]
fn a_subscriber_is_closed_when_it_loses_its_channel() {
    let server = Server::headrace(3).start();
    let [mut kept, mut lost] = [(); 2].map(|()| user(&server, "app", "+@all &a &b*"));
    kept.run("SUBSCRIBE a");
    lost.run("PSUBSCRIBE b*");
    server.client().pipeline(["ACL SETUSER app resetchannels &a", "PUBLISH b 1", "PUBLISH a 2"]);
    assert_eq!(lost.read_until_closed(), b"");
    assert_eq!(kept.read(), ["message", "a", "2"]);
}
