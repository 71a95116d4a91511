//! `maxmemory-clients` and `CLIENT NO-EVICT`.

use crate::support::{Client, Server, wait_until};
use crate::{MB, SHARDS, pipeline_of, set, wait_for_count};

/// A client that has sent so many bytes of a request, and not yet its end.
fn sending(server: &Server, mut client: Client, len: usize) -> Client {
    let id = client.run("CLIENT ID").int();
    let start = format!("*2\r\n$4\r\nECHO\r\n${len}\r\n");
    _ = client.try_send_raw(&[start.as_bytes(), &vec![b'v'; len]].concat());
    wait_until("it has arrived", || {
        let line = server.run(format!("CLIENT LIST ID {id}")).text();
        line.is_empty() || line.contains(&format!("qbuf={} ", start.len() + len))
    });
    client
}

fn finish(client: &mut Client) -> bool {
    client.try_send_raw(b"\r\n").and_then(|()| client.try_read()).is_ok()
}

#[test]
fn the_largest_clients_go_first_and_only_as_many_as_must() {
    for shards in SHARDS {
        let server = Server::headrace(shards).start();
        let mut clients = [1, 12, 2, 1].map(|mb| sending(&server, server.client(), mb << 20));
        server.ok("CONFIG SET maxmemory-clients 12mb");
        wait_for_count(&server, "evicted_clients", 1);
        assert_eq!(clients.each_mut().map(finish), [true, false, true, true]);
    }
}

#[test]
fn no_evict_spares_a_client() {
    for shards in SHARDS {
        let server = Server::headrace(shards).set("maxmemory-clients", "8mb").start();
        let mut spared = server.client();
        spared.ok("CLIENT NO-EVICT on");
        let id = spared.run("CLIENT ID").int();
        let mut other = sending(&server, server.client(), 10 << 20);
        assert!(!finish(&mut other));

        let value = vec![b'v'; 10 << 20];
        assert_eq!(spared.call([b"ECHO", &value[..]]).bytes(), value);
        assert_eq!(spared.run("CLIENT ID"), id);
    }
}

#[test]
fn the_limit_holds_within_one_reply_and_may_be_a_share_of_maxmemory() {
    for shards in SHARDS {
        let server = Server::headrace(shards)
            .set("maxmemory", "100mb")
            .set("maxmemory-clients", "10%")
            .start();
        let mut client = server.client();
        assert_eq!(client.config("maxmemory-clients"), "10%");
        set(&mut client, "string", 50_000);
        let mut reader = server.client();
        reader.send_raw(&pipeline_of(&format!("MGET{}", " string".repeat(20_000)), 1));
        wait_for_count(&server, "evicted_clients", 1);
        crate::assert_peak_below(&server, crate::baseline(shards) + 32 * MB);
    }
}

#[test]
fn values_are_judged_as_redis_judges_them() {
    let ours = Server::headrace(1).start();
    let redis = Server::redis().start();
    for value in ["0", "1gb", "50%", "100%", "0%", "101%", "-1", "x", "5.5%"] {
        for line in
            [format!("CONFIG SET maxmemory-clients {value}"), "CONFIG GET maxmemory-clients".into()]
        {
            assert_eq!(ours.run(&line), redis.run(&line), "{value}");
        }
    }
}
