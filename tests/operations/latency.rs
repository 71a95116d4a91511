use crate::support::{Client, Value};
use crate::{crowd, on_all, on_headrace};

/// The commands in the slow log, oldest first.
fn logged(client: &mut Client) -> Vec<String> {
    let entries = client.run("SLOWLOG GET -1");
    entries.items().iter().rev().map(|entry| entry[3].texts().join(" ")).collect()
}

#[test]
fn the_slow_log_names_the_command_and_its_client() {
    on_all(|server| {
        let [mut client, mut asker, ..] = crowd(server);
        client.pipeline([
            "CLIENT SETNAME worker",
            "CONFIG SET slowlog-log-slower-than 0",
            "SLOWLOG RESET",
        ]);
        client.pipeline(["SET k 1", "SET k 2", "SET k 3", "MSET a 1 b 2 c 3 d 4"]);
        let newest = &asker.run("SLOWLOG GET 1")[0];
        assert_eq!(newest[4], client.socket().local_addr().unwrap().to_string());
        assert_eq!(newest[5], "worker");
        assert_eq!(
            logged(&mut asker)[1..5],
            ["SET k 1", "SET k 2", "SET k 3", "MSET a 1 b 2 c 3 d 4"]
        );

        client.run(format!("RPUSH list {} {}", "x".repeat(130), "y ".repeat(40)));
        let long = format!(
            "RPUSH list {}... (2 more bytes) {}... (12 more arguments)",
            "x".repeat(128),
            "y ".repeat(28)
        );
        assert_eq!(logged(&mut asker).pop(), Some(long));
        asker.ok("CONFIG SET slowlog-max-len 2");
        assert_eq!(asker.run("SLOWLOG LEN"), 2);
        asker.pipeline([
            "CONFIG SET slowlog-log-slower-than -1",
            "SLOWLOG RESET",
            "DEBUG SLEEP 0.02",
        ]);
        assert_eq!(asker.run("SLOWLOG LEN"), 0);
    });
}

#[test]
fn the_slow_log_keeps_no_secret() {
    on_headrace(|server| {
        let mut client = server.client();
        client.ok("CONFIG SET slowlog-log-slower-than 0");
        client.pipeline([
            "ACL SETUSER me on >secret ~* +@all",
            "AUTH me secret",
            "HELLO 2 AUTH me secret",
            "CONFIG SET masterauth secret requirepass secret",
            &format!("MIGRATE 127.0.0.1 {} none 0 10 AUTH2 me secret", server.port()),
        ]);
        let logged = logged(&mut client);
        assert_eq!(
            logged.iter().filter(|line| line.contains("(redacted)")).count(),
            5,
            "{logged:?}"
        );
        assert!(!logged.concat().contains("secret"), "{logged:?}");
    });
}

#[test]
fn time_goes_to_the_command_that_took_it() {
    on_headrace(|server| {
        let mut client = server.client();
        client.pipeline(["GET a", "GET a", "GET a", "DEBUG SLEEP 0.5", "GET a", "GET a"]);
        std::thread::sleep(std::time::Duration::from_millis(500));
        client.run("GET a");
        let info = client.info_section("commandstats");
        let micros = |field| info.part(field, "usec").unwrap().parse::<u64>().unwrap();
        assert!(micros("cmdstat_debug") >= 495_000);
        assert!(micros("cmdstat_get") < 495_000, "neither the sleep nor the silence is theirs");
        assert!(logged(&mut client).contains(&"DEBUG SLEEP 0.5".into()));
    });
}

#[test]
fn histograms_add_up_all_shards() {
    on_all(|server| {
        let mut client = server.client().resp3();
        client.pipeline((0..101).map(|key| format!("SET k{key} v")));
        client.ok("DEBUG SLEEP 0.01");
        let all = client.run("LATENCY HISTOGRAM set DEBUG nosuch get");
        assert_eq!((all.pairs().len(), all.field("set").field("calls")), (2, Value::Int(101)));
        let buckets = all.field("set").field("histogram_usec").pairs();
        assert!(buckets.is_sorted_by(|a, b| a.0.int() < b.0.int() && a.1.int() < b.1.int()));
        assert_eq!(buckets.last().unwrap().1, 101);
        assert!(all.field("debug").field("histogram_usec").pairs()[0].0.int() >= 10_000);
    });
}

#[test]
fn stalls_are_recorded_only_over_the_threshold() {
    on_all(|server| {
        let mut client = server.client();
        client.ok("DEBUG SLEEP 0.05");
        assert_eq!(client.run("LATENCY LATEST").items().len(), 0);
        client.pipeline(["CONFIG SET latency-monitor-threshold 40", "DEBUG SLEEP 0.06"]);
        // On a busy machine any command can stall, so the rest go unrecorded.
        client.ok("CONFIG SET latency-monitor-threshold 0");
        let latest = client.run("LATENCY LATEST");
        let event = latest.items().iter().find(|event| event[0] == "command").unwrap();
        assert!(event[3].int() >= 59);
        assert!(client.run("LATENCY HISTORY command").items().iter().any(|it| it[1].int() >= 59));
        assert!(client.run("LATENCY GRAPH command").text().starts_with("command - high "));
        assert!(client.run("LATENCY DOCTOR").text().contains("command: "));
        assert!(client.run("LATENCY GRAPH other").is_error("ERR No samples"));
        assert_eq!(client.run("LATENCY RESET command other"), 1);
        assert_eq!(client.run("LATENCY HISTORY command").items().len(), 0);
    });
}
