//! Operators' tools, unmodified.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::{Child, Command, Stdio};

use crate::on_headrace;
use crate::support::{Port, Process, Server, encode, wait_for, wait_for_sync};

fn start_cli(server: &Server, options: &str) -> Child {
    let mut cli = Command::new("redis-cli");
    cli.args(["-p", &server.port().to_string()]).args(options.split(' '));
    cli.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap()
}

fn cli(server: &Server, options: &str, input: &[u8]) -> String {
    let mut cli = start_cli(server, options);
    cli.stdin.take().unwrap().write_all(input).unwrap();
    let output = cli.wait_with_output().unwrap();
    assert!(output.status.success(), "redis-cli {options}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn redis_cli_loads_scans_and_sizes_up_the_data() {
    on_headrace(|server| {
        let sets = (0..5000).flat_map(|key| encode(["SET", &format!("key:{key}"), "value"]));
        assert!(cli(server, "--pipe", &Vec::from_iter(sets)).contains("errors: 0, replies: 5000"));
        server.client().pipeline(["RPUSH queue a b c", "HSET user a 1 b 2", "APPEND key:77 more"]);

        let keys = cli(server, "--scan --pattern key:1*", b"");
        assert_eq!(keys.lines().collect::<std::collections::HashSet<_>>().len(), 1111);
        let report = cli(server, "--bigkeys", b"");
        for finding in [
            "Sampled 5002 keys",
            "key:77\"' has 9 bytes",
            "queue\"' has 3 items",
            "user\"' has 2 fields",
        ] {
            assert!(report.contains(finding), "{finding} in {report}");
        }
    });
}

#[test]
fn redis_cli_shows_statistics() {
    on_headrace(|server| {
        server.ok("MSET a 1 b 2 c 3");
        // Its output is buffered when it goes to a pipe, so it must produce plenty.
        let mut cli = start_cli(server, "--stat -i 0.001");
        let line = BufReader::new(cli.stdout.take().unwrap()).lines().nth(2);
        cli.kill().unwrap();
        cli.wait().unwrap();
        let line = line.unwrap().unwrap();
        let columns: Vec<_> = line.split_whitespace().collect();
        assert!(
            matches!(columns[..], ["3", memory, _, "0", ..] if memory.ends_with(['K', 'M'])),
            "{line}"
        );
    });
}

#[test]
fn the_prometheus_exporter_scrapes_it() {
    on_headrace(|server| {
        let mut client = server.client();
        let replica = Server::redis().replica_of(server.port()).start();
        wait_for_sync(server, &replica);
        client.pipeline(["SET a 1", "SET b 2 EX 1000", "GET a", "RPUSH queue x y", "INCR queue"]);
        client.pipeline(["CONFIG SET latency-monitor-threshold 5", "DEBUG SLEEP 0.02"]);
        let port = Port::reserve();
        let log = server.dir().join("exporter.log");
        let mut exporter = Command::new("prometheus-redis-exporter");
        exporter.arg(format!("-redis.addr=redis://127.0.0.1:{}", server.port()));
        exporter.arg(format!("-web.listen-address=127.0.0.1:{}", port.number()));
        exporter.args(["-check-keys=db0=que*", "-export-client-list", "-include-system-metrics"]);
        let _exporter = Process::spawn(exporter, &log);

        let mut web = wait_for("the exporter listens", || {
            TcpStream::connect((Ipv4Addr::LOCALHOST, port.number())).ok()
        });
        web.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        let mut metrics = String::new();
        web.read_to_string(&mut metrics).unwrap();
        for metric in [
            "redis_up 1\n",
            "redis_exporter_last_scrape_error{err=\"\"} 0\n",
            "redis_db_keys{db=\"db0\"} 3\n",
            "redis_db_keys_expiring{db=\"db0\"} 1\n",
            "redis_commands_total{cmd=\"set\"} 2\n",
            "redis_commands_failed_calls_total{cmd=\"incr\"} 1\n",
            "redis_errors_total{err=\"WRONGTYPE\"} 1\n",
            "redis_key_size{db=\"db0\",key=\"queue\"} 2\n",
            "redis_latency_percentiles_usec{cmd=\"get\",quantile=\"99\"}",
            "redis_latency_spike_last{event_name=\"command\"}",
            "redis_connected_clients_details{",
            "redis_connected_slave_offset_bytes{",
            "redis_connected_slaves 1\n",
            "redis_cpu_user_seconds_total ",
            "redis_memory_used_bytes ",
            "redis_slowlog_length ",
        ] {
            assert!(metrics.contains(&format!("\n{metric}")), "{metric} in {metrics}");
        }
        let log = std::fs::read_to_string(log).unwrap();
        assert!(!log.contains("level=error"), "{log}");
    });
}
