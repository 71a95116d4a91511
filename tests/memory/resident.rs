//! Memory that is no longer in use goes back to the system.

use crate::support::{Client, Server, wait_until};
use crate::{MB, run_each, used};

/// Makes the command for a number.
type Line<'a> = &'a dyn Fn(usize) -> String;
type Removal = fn(&mut Client);

const KEYS: usize = 50_000;
/// For what the threads keep at hand, in huge pages.
const SLACK: i64 = 32 * MB;

fn resident(server: &Server) -> i64 {
    server.resident_bytes() as i64
}

fn populate(client: &mut Client) {
    client.ok(format!("DEBUG POPULATE {KEYS} key 2000"));
}

fn delete_nine_in_ten(client: &mut Client) {
    run_each(client, KEYS / 10, |n| {
        (1..10).fold("DEL".into(), |line, it| format!("{line} key:{}", 10 * n + it))
    });
}

fn on_1_and_3_shards(test: impl Fn(usize) + Sync) {
    std::thread::scope(|scope| {
        scope.spawn(|| test(1));
        test(3);
    });
}

#[test]
fn an_idle_server_gives_back_what_was_flushed_deleted_or_expired() {
    on_1_and_3_shards(|shards| {
        let server = Server::headrace(shards).set("activedefrag", "no").start();
        let mut client = server.client();
        let empty = resident(&server);
        let removals: [(&str, Removal); 4] = [
            ("FLUSHALL", |client| client.ok("FLUSHALL")),
            ("DEL", |client| run_each(client, KEYS, |n| format!("DEL key:{n}"))),
            ("expiry", |client| run_each(client, KEYS, |n| format!("PEXPIRE key:{n} 100"))),
            ("a load and FLUSHALL", |client| {
                client.ok("DEBUG RELOAD");
                client.ok("FLUSHALL");
            }),
        ];
        for (name, remove) in removals {
            populate(&mut client);
            assert!(resident(&server) > empty + 2 * SLACK);
            remove(&mut client);
            wait_until(&format!("{name} on {shards} shards is felt"), || {
                resident(&server) < empty + SLACK
            });
        }
    });
}

#[test]
fn larger_values_take_the_place_of_scattered_deleted_ones() {
    on_1_and_3_shards(|shards| {
        let server = Server::headrace(shards).start();
        let mut client = server.client();
        populate(&mut client);
        // So that the pages are those of threads that have ended.
        client.ok("DEBUG RELOAD");
        delete_nine_in_ten(&mut client);
        client.ok("DEBUG POPULATE 35000 larger 5000");
        wait_until("no more is resident than in Valkey", || {
            resident(&server) < used(&mut client) * 14 / 10
        });
        println!("{shards} shards: {} resident, {} used", resident(&server), used(&mut client));
    });
}

#[test]
fn every_kind_of_value_is_moved_unchanged_once_that_is_allowed() {
    on_1_and_3_shards(|shards| {
        let server = Server::headrace(shards).set("activedefrag", "no").start();
        let mut client = server.client();
        let empty = resident(&server);
        // Their blocks have one size and share pages, so a kind that stayed would pin most of them.
        let text = |n: usize| format!("{n:01600}");
        let kinds: [(Line, Line); 5] = [
            (&|n| format!("HSET hash {n} {}", text(n)), &|n| format!("HDEL hash {n}")),
            (&|n| format!("SADD set {}", text(n)), &|n| format!("SREM set {}", text(n))),
            (&|n| format!("ZADD zset {n} {}", text(n)), &|n| format!("ZREM zset {}", text(n))),
            (&|n| format!("RPUSH list:{n} {}", text(n)), &|n| format!("DEL list:{n}")),
            (&|n| format!("SETRANGE string:{n} 1600 {n}"), &|n| format!("DEL string:{n}")),
        ];
        const EACH: usize = 15_000;
        run_each(&mut client, EACH * kinds.len(), |n| kinds[n % kinds.len()].0(n / kinds.len()));
        for (_, remove) in kinds {
            run_each(&mut client, EACH / 20 * 19, |n| remove(n + n / 19 + 1));
        }
        let digest = server.digest();
        assert_eq!(client.info().int("active_defrag_hits"), 0);
        assert!(resident(&server) > empty + 3 * SLACK);

        client.ok("CONFIG SET activedefrag yes");
        wait_until("the pages are given back", || {
            resident(&server) < empty + used(&mut client) + SLACK
        });
        wait_until("it has ended", || client.info().int("active_defrag_running") == 0);
        assert!(client.info().int("active_defrag_hits") > 0);
        assert_eq!(server.digest(), digest);
    });
}
