use crate::support::Client;
use crate::{assert_quiet, crowd, on_all, on_headrace};

/// The next line's source and command.
fn next(monitor: &mut Client) -> (String, String) {
    let line = monitor.read().text();
    let (source, command) = line.split_once(" [").unwrap().1.split_once("] ").unwrap();
    (source.into(), command.into())
}

#[test]
fn shows_commands_as_they_were_sent_without_secrets() {
    on_all(|server| {
        let [mut monitor, mut client, ..] = crowd(server);
        client.ok("SELECT 2");
        monitor.ok("MONITOR");
        client.call([&b"SET"[..], b"k", b"a\"'\n\x07\xff"]);
        client.pipeline([
            "MSET a 1 b 2 c 3",
            "CONFIG SET masterauth secret",
            "AUTH me secret",
            "NOSUCH",
        ]);
        client.pipeline(["MULTI", "INCR a", "EXEC", "CLIENT ID"]);
        let source = format!("2 {}", client.socket().local_addr().unwrap());
        for command in [
            r#""SET" "k" "a\"'\n\a\xff""#,
            r#""MSET" "a" "1" "b" "2" "c" "3""#,
            r#""AUTH" "(redacted)" "(redacted)""#,
            r#""MULTI""#,
            r#""INCR" "a""#,
            r#""EXEC""#,
            r#""CLIENT" "ID""#,
        ] {
            assert_eq!(next(&mut monitor), (source.clone(), command.into()));
        }
        assert_eq!(monitor.run("RESET"), "RESET");
        client.run("GET k");
        assert_quiet(&mut monitor);
    });
}

#[test]
fn shows_a_script_before_its_calls() {
    on_all(|server| {
        let [mut monitor, mut client, ..] = crowd(server);
        monitor.ok("MONITOR");
        client.pipeline([r#"EVAL "return redis.call('incr', 'n')" 0"#, "GET n"]);
        assert!(next(&mut monitor).1.starts_with(r#""EVAL""#));
        assert_eq!(next(&mut monitor), ("0 lua".into(), r#""incr" "n""#.into()));
        assert_ne!(next(&mut monitor).0, "0 lua");
    });
}

#[test]
fn shows_all_cores_in_the_order_that_took_effect() {
    on_headrace(|server| {
        let writers = crowd(server);
        let mut monitor = server.client();
        monitor.ok("MONITOR");
        std::thread::scope(|scope| {
            for (writer, mut client) in writers.into_iter().enumerate() {
                scope.spawn(move || {
                    for batch in 0..10 {
                        client
                            .pipeline((0..10).map(|n| format!("RPUSH list {writer}.{batch}.{n}")));
                    }
                });
            }
        });
        for item in server.run("LRANGE list 0 -1").texts() {
            assert_eq!(next(&mut monitor).1, format!(r#""RPUSH" "list" "{item}""#));
        }
    });
}
