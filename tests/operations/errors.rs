//! Each error is counted once, and each record names the right command.

use crate::support::{Client, Make, Server, wait_for_sync, wait_until};
use crate::wait_for_field;

/// Runs `test` on Valkey, which shows that it expects the right things, and on 1 and 3 shards.
fn on_each(test: impl Fn(&Server)) {
    for make in [Make::Valkey, Make::Headrace { shards: 1 }, Make::Headrace { shards: 3 }] {
        println!("with {make:?}");
        test(&Server::of(make).start());
    }
}

/// The error codes that have been counted since the last call, each as often as it was.
fn take_errors(client: &mut Client) -> Vec<String> {
    let info = client.info_section("everything");
    let mut codes = Vec::new();
    for line in info.0.lines().filter_map(|line| line.strip_prefix("errorstat_")) {
        let (code, count) = line.split_once(":count=").unwrap();
        codes.extend(std::iter::repeat_n(code.to_owned(), count.parse().unwrap()));
    }
    assert_eq!(info.int("total_error_replies"), codes.len() as i64);
    client.ok("CONFIG RESETSTAT");
    codes
}

#[test]
fn an_error_in_a_script_counts_once() {
    let cases: [(&str, &[&str], &str); 11] = [
        ("return redis.call('lpop', 's')", &["WRONGTYPE"], "1"),
        ("return redis.pcall('lpop', 's')", &["WRONGTYPE"], "1"),
        ("error(redis.pcall('lpop', 's'))", &["WRONGTYPE"], "1"),
        ("redis.pcall('lpop', 's')", &["WRONGTYPE"], "0"),
        ("redis.pcall('lpop', 's') error('own')", &["ERR", "WRONGTYPE"], "1"),
        (
            "local e = redis.pcall('lpop', 's') redis.pcall('get') return e",
            &["ERR", "WRONGTYPE"],
            "1",
        ),
        ("redis.call('nosuch')", &["ERR"], "1"),
        ("redis.pcall('multi')", &["ERR"], "0"),
        ("redis.call()", &["ERR"], "1"),
        ("return redis.error_reply('OWN error')", &["OWN"], "1"),
        ("not Lua", &["ERR"], "1"),
    ];
    on_each(|server| {
        let mut client = server.client();
        client.ok("SET s text");
        for (script, codes, failed) in cases {
            client.call(["EVAL", script, "0"]);
            let info = client.info_section("commandstats");
            assert_eq!(info.part("cmdstat_eval", "failed_calls"), Some(failed), "{script}");
            assert_eq!(take_errors(&mut client), codes, "{script}");
        }
        client.call(["EVAL", "return {{err = 'A a'}, redis.pcall('get'), {err = 'B b'}}", "0"]);
        let info = client.info_section("commandstats");
        assert_eq!(info.part("cmdstat_get", "rejected_calls"), Some("1"));
        assert_eq!(take_errors(&mut client), ["A", "B", "ERR"]);
    });
}

#[test]
fn errors_that_end_a_wait_or_a_transaction_count() {
    on_each(|server| {
        let mut client = server.client();
        let mut admin = server.client();
        let id = client.run("CLIENT ID").int();
        for request in ["BLPOP list 0", "WAIT 1 0"] {
            client.send(request);
            wait_for_field(&mut admin, "blocked_clients", 1);
            assert_eq!(admin.run(format!("CLIENT UNBLOCK {id} ERROR")), 1);
            assert!(client.read().is_error("UNBLOCKED"));
            assert_eq!(take_errors(&mut admin), ["UNBLOCKED"]);
        }

        client.pipeline(["MULTI", "SET k v"]);
        admin.ok("CONFIG SET min-replicas-to-write 1");
        assert!(client.run("EXEC").is_error("EXECABORT"));
        assert_eq!(take_errors(&mut admin), ["EXECABORT"]);

        admin.ok("ACL SETUSER user on nopass ~* +@all");
        client.pipeline(["AUTH user any", "MULTI", "GET k"]);
        admin.ok("ACL SETUSER user -get");
        assert!(client.run("EXEC")[0].is_error("NOPERM"));
        assert_eq!(take_errors(&mut admin), ["NOPERM"]);
    });
}

#[test]
fn the_acl_log_names_the_denied_command() {
    on_each(|server| {
        server.ok("ACL SETUSER user on nopass +ping +get +eval");
        let mut client = server.client();
        client.ok("AUTH user any");
        for (request, name) in
            [("SET k v", "set"), ("GET k", "get"), ("EVAL redis.call[[time]] 0", "eval")]
        {
            assert!(client.pipeline(["PING", request])[1].is_error(""));
            let about = server.run("ACL LOG 1")[0].field("client-info").text();
            assert!(about.contains(&format!(" cmd={name} ")), "{about}");
        }
    });
}

#[test]
fn a_blocking_command_is_in_the_slow_log_once_it_is_answered() {
    on_each(|server| {
        let mut client = server.client();
        let mut admin = server.client();
        admin.ok("CONFIG SET slowlog-log-slower-than 0");
        let logged = |request: &str| {
            let entries = server.run("SLOWLOG GET -1");
            entries.items().iter().filter(|entry| entry[3].texts().join(" ") == request).count()
        };
        let unblock = format!("CLIENT UNBLOCK {} ERROR", client.run("CLIENT ID").int());
        for (request, ending) in [
            ("BLPOP a 0", "LPUSH a x"),
            ("BLPOP a b c d 0", "LPUSH c x"),
            ("BZPOPMIN z 0", "ZADD z 1 x"),
            ("BRPOP a 0", &unblock),
        ] {
            client.send(request);
            wait_for_field(&mut admin, "blocked_clients", 1);
            assert_eq!(logged(request), 0, "{request}");
            admin.run(ending);
            client.read();
            assert_eq!(logged(request), 1, "{request}");
        }
        assert!(client.run("BLPOP a 0.01").is_nil());
        assert_eq!(logged("BLPOP a 0.01"), 1);
    });
}

#[test]
fn ping_fails_while_a_failed_save_stops_writes() {
    on_each(|server| {
        let mut client = server.client();
        let file = server.dir().join("dump.rdb");
        std::fs::create_dir(&file).unwrap();
        client.call(["CONFIG", "SET", "save", "3600 1"]);
        client.run("BGSAVE");
        wait_until("PING fails", || client.run("PING").is_error("MISCONF"));
        assert_eq!(client.run("ECHO reads"), "reads");
        assert_eq!(client.run("EVAL return(redis.call[[ping]]) 0"), "PONG");
        assert!(client.pipeline(["MULTI", "PING", "EXEC"])[2].is_error("EXECABORT"));

        let replica = Server::headrace(1).replica_of(server.port()).start();
        wait_for_sync(server, &replica);

        client.ok("CONFIG SET stop-writes-on-bgsave-error no");
        assert_eq!(client.run("PING"), "PONG");
    });
}
