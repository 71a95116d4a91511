use crate::support::{Server, wait_until};
use crate::{crowd, on_all, on_headrace, wait_for_field};

#[test]
fn counts_calls_errors_and_lookups_across_cores() {
    on_all(|server| {
        let mut clients = crowd(server);
        clients[0].ok("CONFIG RESETSTAT");
        for client in &mut clients {
            client.pipeline((0..21).map(|key| format!("SET k{key} v")));
            client.pipeline(["MGET k0 k1 k2 k3 none", "LPUSH k0 x", "LPUSH k0", "NOSUCH"]);
            client.pipeline(["MULTI", "GET k5", "GET k6", "EXEC"]);
        }
        let info = clients[0].info_section("everything");
        let part = |command: &str, name| info.part(&format!("cmdstat_{command}"), name).unwrap();
        let calls = ["set", "mget", "get", "multi", "exec", "lpush"].map(|it| part(it, "calls"));
        assert_eq!(calls, ["84", "4", "8", "4", "4", "4"]);
        assert_eq!([part("lpush", "failed_calls"), part("lpush", "rejected_calls")], ["4", "4"]);
        assert_ne!(part("set", "usec_per_call"), "0.00");
        assert_eq!(
            [info.text("errorstat_WRONGTYPE"), info.text("errorstat_ERR")],
            ["count=4", "count=8"]
        );
        let totals =
            ["total_commands_processed", "total_error_replies", "keyspace_hits", "keyspace_misses"];
        assert_eq!(totals.map(|name| info.int(name)), [109, 12, 24, 4]);
        assert!(info.part("latency_percentiles_usec_set", "p99.9").is_some());
        assert!(info.int("total_net_input_bytes") > 2000);
        assert_eq!(info.part("db0", "keys"), Some("21"));

        clients[1].ok("CONFIG RESETSTAT");
        let info = clients[2].info_section("everything");
        assert_eq!(totals.map(|name| info.int(name)), [1, 0, 0, 0]);
        assert_eq!([info.get("cmdstat_set"), info.get("errorstat_ERR")], [None, None]);
        assert!(info.int("total_net_input_bytes") < 100);
    });
}

#[test]
fn counts_clients_by_what_they_do() {
    on_all(|server| {
        let [mut asker, mut blocked, mut subscriber, mut watcher] = crowd(server);
        blocked.send("BLPOP list 1000");
        subscriber.run("SUBSCRIBE channel");
        watcher.ok("WATCH a b");
        wait_for_field(&mut asker, "blocked_clients", 1);
        wait_for_field(&mut asker, "connected_clients", 4);
        let info = asker.info();
        for name in [
            "pubsub_clients",
            "watching_clients",
            "clients_in_timeout_table",
            "total_blocking_keys",
        ] {
            assert_eq!(info.int(name), 1, "{name}");
        }
        assert_eq!(info.int("total_watched_keys"), 2);
        asker.ok("CONFIG SET maxclients 4");
        crate::support::Client::connect(server.port()).read_until_closed();
        assert_eq!(asker.info().int("rejected_connections"), 1);
    });
}

#[test]
fn memory_and_rates_follow_the_load() {
    on_headrace(|server| {
        let mut client = server.client();
        let before = client.info().int("used_memory");
        client.run("SETRANGE big 20000000 x");
        assert!(client.info().int("used_memory_dataset") > 19_000_000);
        client.run("DEL big");
        wait_until("the memory is freed", || client.info().int("used_memory") < before + 5_000_000);
        assert!(client.info().int("used_memory_peak") > 20_000_000);
        wait_until("the rate shows", || client.info().int("instantaneous_ops_per_sec") > 0);
    });
}

#[test]
fn has_the_sections_of_redis_and_a_run_id_for_each_run() {
    let redis = Server::redis().start();
    let mut headrace = Server::headrace(2).start();
    for request in ["INFO", "INFO all", "INFO CPU server", "INFO nothing"] {
        let titles = |server: &Server| {
            Vec::from_iter(
                server
                    .run(request)
                    .text()
                    .lines()
                    .filter(|it| it.starts_with('#'))
                    .map(String::from),
            )
        };
        assert_eq!(titles(&headrace), titles(&redis));
    }
    let first = headrace.info().text("run_id").to_owned();
    assert_eq!((first.len(), headrace.info().text("run_id")), (40, &*first));
    headrace.kill();
    headrace.restart();
    assert_ne!(headrace.info().text("run_id"), first);
}
