//! Which scripts stay cached.

use crate::support::{Client, Make, Server, wait_until};
use crate::{HEADRACE, assert_fails, eval};

fn source(number: usize) -> String {
    format!("return {number}")
}

fn digest(number: usize) -> String {
    sha1_smol::Sha1::from(source(number)).digest().to_string()
}

fn evalsha(number: usize) -> String {
    format!("EVALSHA {} 0", digest(number))
}

#[test]
fn the_least_recently_used_of_500_evaluated_scripts_is_evicted() {
    for make in [Make::Valkey].into_iter().chain(HEADRACE) {
        let server = Server::of(make).start();
        // One on each core.
        let mut clients: [Client; 3] = std::array::from_fn(|_| server.client());
        assert_eq!(clients[0].call(["SCRIPT", "LOAD", &source(9999)]), digest(9999));
        for number in 0..500 {
            assert_eq!(eval(&mut clients[number % 3], &source(number)), number as i64);
        }
        assert_eq!(clients[1].run(evalsha(0)), 0);
        assert_eq!(eval(&mut clients[1], &source(1)), 1);
        assert_eq!(clients[2].call(["SCRIPT", "LOAD", &source(2)]), digest(2));
        for number in 500..503 {
            assert_eq!(eval(&mut clients[2], &source(number)), number as i64);
        }

        let is_cached = |number| server.run(format!("SCRIPT EXISTS {}", digest(number)))[0] == 1;
        assert_eq!(Vec::from_iter((0..10).filter(|it| !is_cached(*it))), [3, 4], "{server}");
        let counts = ["number_of_cached_scripts", "evicted_scripts"];
        assert_eq!(counts.map(|field| server.info().int(field)), [502, 2], "{server}");
        for client in &mut clients {
            assert_fails(client.run(evalsha(3)), "NOSCRIPT");
            assert_eq!(client.run(evalsha(9999)), 9999);
        }
        assert_eq!(eval(&mut clients[1], &source(3)), 3);
        assert_eq!(clients[0].run(evalsha(3)), 3);
        server.ok("CONFIG RESETSTAT");
        assert_eq!(server.info().int("evicted_scripts"), 0);
    }
}

#[test]
fn endless_distinct_scripts_evict_no_key_and_leave_no_compiled_copies() {
    for make in HEADRACE {
        let server = Server::of(make).set("maxmemory-policy", "allkeys-lru").start();
        server.ok("DEBUG POPULATE 1000");
        let mut clients: [Client; 3] = std::array::from_fn(|_| server.client());
        let limit = server.info().int("used_memory") + (10 << 20);
        server.ok(format!("CONFIG SET maxmemory {limit}"));
        // 30 MB of source.
        let padding = "x".repeat(1000);
        for batch in 0..600 {
            let lines = (0..50).map(|at| format!("EVAL return#[[{padding}]]>-{batch}.{at:02} 0"));
            assert!(clients[batch % 3].pipeline(lines).iter().all(|reply| *reply == 1));
        }
        assert_eq!(server.run("DBSIZE"), 1000);
        assert_eq!(server.info().int("evicted_scripts"), 29_500);
        // Each core reports its interpreter's memory when it answers INFO.
        wait_until("the interpreters are small", || {
            let reports = clients.iter_mut().map(|client| client.info().int("used_memory_lua"));
            reports.max() < Some(4 << 20)
        });
    }
}
