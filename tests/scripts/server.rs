//! Scripts among the server's other concerns: shards, users, memory and blocked clients.

use crate::support::{Server, wait_until};
use crate::{SHARD_COUNTS, assert_fails, eval};

#[test]
fn scripts_are_atomic_across_shards() {
    const MOVE: &str = "redis.call('decr', KEYS[1]) redis.call('incr', KEYS[2])";
    const SUM: &str = "local sum = 0 for _, key in ipairs(KEYS) do sum = sum + (redis.call('get', key) or 0) end return sum";
    const KEYS: [&str; 5] = ["a", "b", "c", "d", "e"];
    for scope in ["all", "declared"] {
        let server = Server::headrace(4).set("script-key-scope", scope).start();
        std::thread::scope(|threads| {
            for step in 1..5 {
                let mut client = server.client();
                threads.spawn(move || {
                    for at in 0..100 {
                        assert!(
                            client
                                .call(["EVAL", MOVE, "2", KEYS[at % 5], KEYS[(at + step) % 5]])
                                .is_nil()
                        );
                        assert_eq!(client.call(["EVAL_RO", SUM, "5"].into_iter().chain(KEYS)), 0);
                    }
                });
            }
        });
    }
}

#[test]
fn every_core_knows_a_script_until_it_is_flushed() {
    let server = Server::headrace(4).start();
    let mut clients: Vec<_> = (0..8).map(|_| server.client()).collect();
    let digest = clients[0].call(["SCRIPT", "LOAD", "return 7"]).text();
    let request = format!("EVALSHA {digest} 0");
    for client in clients.iter_mut() {
        assert_eq!(client.run(&request), 7);
    }
    server.ok("SCRIPT FLUSH");
    for client in clients.iter_mut() {
        assert_fails(client.run(&request), "NOSCRIPT");
    }
    assert_eq!(eval(&mut clients[3], "return 7"), 7);
    for client in clients.iter_mut() {
        assert_eq!(client.run(&request), 7);
    }
}

#[test]
fn the_declared_scope_refuses_other_shards() {
    let server = Server::headrace(4).set("script-key-scope", "declared").start();
    let run = |script: &str| server.client().call(["EVAL", script, "1", "{q}:a"]);
    assert_eq!(run("return redis.call('mset', KEYS[1], 1, '{q}:b', 2)"), "OK");
    assert_fails(run("for i = 1, 100 do redis.call('get', i) end"), "undeclared key");
    assert_fails(run("return redis.call('dbsize')"), "reach all shards with 'dbsize'");
    assert_fails(run("return redis.call('info')"), "reach all shards with 'info'");
}

#[test]
fn a_blocked_client_is_served_after_the_script() {
    for (shards, scope) in [(1, "all"), (4, "all"), (4, "declared")] {
        let server = Server::headrace(shards).set("script-key-scope", scope).start();
        let mut waiter = server.client();
        waiter.send("BLPOP a b c d 0");
        wait_until("it blocks", || server.run("CLIENT LIST").text().contains("flags=b"));
        let script = "assert(not redis.call('blpop', KEYS[1], 0)) \
            redis.call('rpush', KEYS[1], 'x', 'y') return redis.call('lpop', KEYS[1])";
        assert_eq!(server.client().call(["EVAL", script, "1", "c"]), "x");
        assert_eq!(waiter.read().texts(), ["c", "y"]);
    }
}

#[test]
fn a_script_has_its_users_permissions() {
    let server = Server::headrace(4).start();
    server.ok("ACL SETUSER reader on nopass +eval +get ~open:*");
    let client = &mut server.client();
    client.ok("AUTH reader any");
    assert!(eval(client, "return redis.call('get', 'open:1')").is_nil());
    assert_fails(eval(client, "return redis.call('get', 'secret')"), "ACL failure in script");
    assert_fails(eval(client, "return redis.call('del', 'open:1')"), "ACL failure in script");
    assert_eq!(server.run("ACL LOG 1").items()[0].field("context"), "lua");
    let check = "return tostring(redis.acl_check_cmd('get', 'secret'))";
    assert_eq!(eval(client, check), "false");
}

#[test]
fn without_memory_a_script_cannot_begin_to_grow_the_data() {
    for shards in SHARD_COUNTS {
        let server = Server::headrace(shards).start();
        server.ok("CONFIG SET maxmemory 1");
        let client = &mut server.client();
        assert_fails(eval(client, "return redis.call('set', 'a', 1)"), "OOM");
        assert_fails(eval(client, "#!lua\nreturn 1"), "OOM");
        assert_eq!(eval(client, "#!lua flags=no-writes\nreturn 1"), 1);
        assert_eq!(eval(client, "#!lua flags=allow-oom\nreturn redis.call('incr', 'a')"), 1);
        assert_eq!(eval(client, "redis.call('del', 'a') return redis.call('incr', 'a')"), 1);
    }
}
