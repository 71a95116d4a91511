use crate::support::wait_until;
use crate::{crowd, on_all};

#[test]
fn channels_patterns_and_shard_channels_each_get_their_own() {
    on_all(|server| {
        let [mut publisher, mut plain, mut pattern, mut sharded] = crowd(server);
        assert_eq!(plain.run("SUBSCRIBE news.a")[2], 1);
        assert_eq!(pattern.run("PSUBSCRIBE news.[ab]")[2], 1);
        assert_eq!(sharded.run("SSUBSCRIBE news.a")[2], 1);
        let counts = publisher.pipeline([
            "PUBLISH news.a 1",
            "PUBLISH news.b 2",
            "PUBLISH news.c 3",
            "SPUBLISH news.a 4",
        ]);
        assert_eq!(counts, [2, 1, 0, 1]);
        assert_eq!(plain.read(), ["message", "news.a", "1"]);
        assert_eq!(pattern.read(), ["pmessage", "news.[ab]", "news.a", "1"]);
        assert_eq!(pattern.read(), ["pmessage", "news.[ab]", "news.b", "2"]);
        assert_eq!(sharded.read(), ["smessage", "news.a", "4"]);

        assert_eq!(publisher.run("PUBSUB CHANNELS n*"), ["news.a"]);
        assert_eq!(publisher.run("PUBSUB SHARDNUMSUB news.a")[1], 1);
        assert_eq!(publisher.run("PUBSUB NUMPAT"), 1);
        assert!(!publisher.run("PUBSUB HELP").items().is_empty());
        assert!(plain.run("GET k").is_error("ERR Can't execute 'get'"));
        assert_eq!(plain.run("PING"), ["pong", ""]);
        assert_eq!(plain.run("UNSUBSCRIBE")[2], 0);
        assert!(plain.run("GET k").is_nil());
        drop(pattern);
        wait_until("its pattern goes with it", || publisher.run("PUBSUB NUMPAT") == 0);
    });
}

#[test]
fn all_subscribers_see_one_order() {
    on_all(|server| {
        let mut subscribers = crowd(server);
        for subscriber in subscribers.iter_mut() {
            _ = subscriber.run("SUBSCRIBE c");
        }
        std::thread::scope(|scope| {
            for (publisher, mut client) in crowd(server).into_iter().enumerate() {
                scope.spawn(move || {
                    for batch in 0..10 {
                        client.pipeline(
                            (0..10).map(|n| format!("PUBLISH c {publisher}.{batch}.{n}")),
                        );
                    }
                });
            }
        });
        let seen = subscribers.map(|mut it| Vec::from_iter((0..400).map(|_| it.read()[2].text())));
        assert!(seen.iter().all(|order| *order == seen[0]));
        assert!(seen[0].iter().filter(|message| message.starts_with('2')).is_sorted());
    });
}

#[test]
fn keyspace_events_come_in_command_order() {
    on_all(|server| {
        let [mut client, mut events, mut one_key, _] = crowd(server);
        client.ok("CONFIG SET notify-keyspace-events KEA");
        events.run("PSUBSCRIBE __keyevent@*");
        one_key.run("SUBSCRIBE __keyspace@1__:list");
        client.pipeline([
            "SELECT 1",
            "MSET a 1 b 2",
            "RENAME a c",
            "RPUSH list x",
            "LPOP list",
            "PEXPIRE b 50",
        ]);
        for (event, key) in [
            ("set", "a"),
            ("set", "b"),
            ("rename_from", "a"),
            ("rename_to", "c"),
            ("rpush", "list"),
            ("lpop", "list"),
            ("del", "list"),
            ("expire", "b"),
            ("expired", "b"),
        ] {
            assert_eq!(events.read().texts()[2..], [&format!("__keyevent@1__:{event}"), key]);
        }
        assert_eq!([(); 3].map(|()| one_key.read()[2].text()), ["rpush", "lpop", "del"]);

        client.pipeline([
            "CONFIG SET notify-keyspace-events Emn",
            "GET none",
            "SET c 2",
            "SET fresh 1",
        ]);
        assert_eq!(events.read().texts()[2..], ["__keyevent@1__:keymiss", "none"]);
        assert_eq!(events.read().texts()[2..], ["__keyevent@1__:new", "fresh"]);
    });
}
