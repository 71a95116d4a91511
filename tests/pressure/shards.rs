//! Several shards behave as one does, when commands wait behind another.

use crate::SHARDS;
use crate::support::{Client, Server, wait_until};

/// Client IDs go round the cores, so this gives `count` clients of each.
fn clients_of_each_core(server: &Server, shards: usize, count: usize) -> Vec<Client> {
    let mut clients: Vec<_> = (0..shards * count).map(|_| server.client()).collect();
    for client in &mut clients {
        client.run("PING");
    }
    clients
}

#[test]
fn a_busy_script_can_be_killed_from_any_core_however_many_wait() {
    for shards in SHARDS {
        for scope in ["all", "declared"] {
            for killer in 0..shards {
                let server = Server::headrace(shards)
                    .set("busy-reply-threshold", 300)
                    .set("script-key-scope", scope)
                    .start();
                let mut script = server.client();
                let mut killer = clients_of_each_core(&server, shards, 1).swap_remove(killer);
                let mut waiting = clients_of_each_core(&server, shards, 5);
                script.send_raw(&crate::encode(["EVAL", "while true do end", "1", "key"]));
                for client in &mut waiting {
                    client.send("GET key");
                    // So that each takes a round of its own.
                    client.is_silent_for(std::time::Duration::from_millis(5));
                }
                server.wait_for_log("Slow script detected");
                wait_until("it is killed", || killer.run("SCRIPT KILL") == "OK");
                assert!(script.read().is_error("ERR Script killed"));
                for client in &mut waiting {
                    let reply = client.read();
                    assert!(reply.is_nil() || reply.is_error("BUSY"), "{reply:?}");
                }
            }
        }
    }
}

#[test]
fn a_killed_client_runs_nothing_after_the_kill() {
    for shards in SHARDS {
        let server = Server::headrace(shards).start();
        let mut admin = server.client();
        for mut victim in clients_of_each_core(&server, shards, 1) {
            let id = victim.run("CLIENT ID").int();
            admin.pipeline(["DEL queue", "RPUSH queue job"]);
            admin.pipeline([
                "MULTI",
                "DEBUG SLEEP .3",
                &format!("CLIENT KILL ID {id}"),
                "LLEN queue",
            ]);
            admin.send("EXEC");
            admin.is_silent_for(std::time::Duration::from_millis(100));
            _ = victim.try_run("LPOP queue");
            let length_at_kill = admin.read()[2].int();
            assert_eq!(admin.run("LLEN queue"), length_at_kill, "{server}");
        }
    }
}
