use crate::support::{Client, Value, wait_until};
use crate::{crowd, on_all, on_headrace, wait_for_field};

fn field(line: &str, name: &str) -> String {
    let mut fields = line.split_whitespace().filter_map(|field| field.split_once('='));
    fields.find(|(field, _)| *field == name).unwrap_or_else(|| panic!("{name} in {line}")).1.into()
}

fn own(client: &mut Client, name: &str) -> String {
    field(&client.run("CLIENT INFO").text(), name)
}

#[test]
fn lists_the_clients_of_every_core() {
    on_all(|server| {
        let [mut named, mut subscriber, mut queuing, mut asker] = crowd(server);
        let ids = [&mut named, &mut subscriber, &mut queuing].map(|it| it.run("CLIENT ID").int());
        assert!(named.run("CLIENT GETNAME").is_nil());
        assert!(named.run("CLIENT SETNAME 'a b'").is_error("ERR Client names cannot"));
        named.pipeline(["CLIENT SETNAME one", "CLIENT SETINFO lib-name rs", "CLIENT NO-EVICT on"]);
        named.pipeline(["CLIENT NO-TOUCH on", "SELECT 3", "GET k"]);
        subscriber.run("PSUBSCRIBE a*");
        queuing.pipeline(["MULTI", "SET a 1", "SET b 2"]);

        let list = asker.run(format!("CLIENT LIST ID {} {} {}", ids[0], ids[1], ids[2])).text();
        let lines: Vec<_> = list.lines().collect();
        let fields = |line: usize, names: &[&str]| {
            Vec::from_iter(names.iter().map(|it| field(lines[line], it)))
        };
        assert_eq!(
            fields(0, &["name", "lib-name", "flags", "db", "cmd"]),
            ["one", "rs", "eT", "3", "get"]
        );
        assert_eq!(fields(1, &["flags", "psub", "user"]), ["P", "1", "default"]);
        assert_eq!(fields(2, &["flags", "multi"]), ["x", "2"]);
        assert_eq!(field(lines[0], "addr"), named.socket().local_addr().unwrap().to_string());
        assert_eq!(field(&asker.run("CLIENT LIST TYPE pubsub").text(), "id"), ids[1].to_string());
        assert_eq!(asker.run("CLIENT LIST TYPE x").error(), "ERR Unknown client type 'x'");

        assert_eq!(named.run("RESET"), "RESET");
        assert_eq!([own(&mut named, "name"), own(&mut named, "flags")], ["", "N"]);
    });
}

#[test]
fn a_users_name_cannot_drive_the_terminal_of_whoever_lists_clients() {
    on_headrace(|server| {
        let mut client = server.client();
        client.pipeline(["ACL SETUSER é\x1b[2J on nopass +@all", "AUTH é\x1b[2J x"]);
        assert_eq!(own(&mut client, "user"), r"é\u{1b}[2J");
    });
}

#[test]
fn kills_by_each_filter() {
    on_all(|server| {
        let mut killer = server.client();
        let [mut by_id, mut by_address, mut old_form, mut by_user] = crowd(server);
        killer.ok("ACL SETUSER guest on nopass +@all");
        by_user.ok("AUTH guest x");
        assert_eq!(killer.run(format!("CLIENT KILL ID {} TYPE pubsub", own(&mut by_id, "id"))), 0);
        assert_eq!(killer.run(format!("CLIENT KILL ID {}", own(&mut by_id, "id"))), 1);
        assert_eq!(killer.run(format!("CLIENT KILL ADDR {}", own(&mut by_address, "addr"))), 1);
        killer.ok(format!("CLIENT KILL {}", own(&mut old_form, "addr")));
        assert_eq!(killer.run("CLIENT KILL USER guest"), 1);
        for mut victim in [by_id, by_address, old_form, by_user] {
            assert_eq!(victim.read_until_closed(), b"");
        }
        assert_eq!(killer.run("CLIENT KILL 127.0.0.1:1").error(), "ERR No such client");
        assert_eq!(killer.run("CLIENT KILL USER nobody").error(), "ERR No such user 'nobody'");
        assert_eq!(killer.run("CLIENT KILL MAXAGE 1000 SKIPME no"), 0);
        wait_for_field(&mut killer, "connected_clients", 1);
        let local = own(&mut killer, "laddr");
        assert_eq!(killer.run(format!("CLIENT KILL LADDR {local}")), 0);
        assert_eq!(killer.run(format!("CLIENT KILL LADDR {local} SKIPME no")), 1);
        assert_eq!(killer.read_until_closed(), b"");
    });
}

#[test]
fn kills_inside_a_transaction_as_sentinel_does() {
    on_all(|server| {
        let mut sentinel = server.client();
        let mut others = crowd(server);
        others[0].run("SUBSCRIBE hello");
        wait_for_field(&mut sentinel, "connected_clients", 5);
        let replies = sentinel.pipeline([
            "MULTI",
            "CLIENT KILL TYPE normal",
            "CLIENT KILL TYPE pubsub",
            "EXEC",
        ]);
        assert_eq!(replies[3], [3, 1]);
        for other in others.iter_mut() {
            assert_eq!(other.read_until_closed(), b"");
        }
    });
}

#[test]
fn cores_that_ask_each_other_at_once_do_not_deadlock() {
    on_headrace(|server| {
        std::thread::scope(|scope| {
            for mut client in crowd(server) {
                scope.spawn(move || {
                    for count in 1..=30 {
                        let key = format!("INCR {}", own(&mut client, "id"));
                        let replies = client.pipeline(["CLIENT LIST", &key, "INFO clients"]);
                        assert_eq!(replies[1], count);
                    }
                });
            }
        });
    });
}

#[test]
fn a_pause_holds_writes_or_everything() {
    on_all(|server| {
        let [mut admin, mut writer, mut reader, _] = crowd(server);
        admin.ok("CLIENT PAUSE 100000 WRITE");
        writer.send("SET k v");
        wait_for_field(&mut admin, "blocked_clients", 1);
        assert!(reader.run("GET k").is_nil());
        admin.ok("CLIENT UNPAUSE");
        assert_eq!(writer.read(), "OK");

        let start = std::time::Instant::now();
        admin.ok("CLIENT PAUSE 200");
        assert_eq!(reader.run("GET k"), "v");
        assert!(start.elapsed().as_millis() >= 190);
        assert!(admin.run("CLIENT PAUSE 1 some").is_error("ERR CLIENT PAUSE mode"));
    });
}

#[test]
fn unblocks_with_a_time_out_or_an_error() {
    on_all(|server| {
        let [mut admin, mut first, mut second, _] = crowd(server);
        let ids = [own(&mut first, "id"), own(&mut second, "id")];
        assert_eq!(admin.run(format!("CLIENT UNBLOCK {}", ids[0])), 0);
        first.send("BLPOP a b c 0");
        second.send("BLPOP a 0");
        wait_for_field(&mut admin, "blocked_clients", 2);
        assert_eq!(admin.run(format!("CLIENT UNBLOCK {}", ids[0])), 1);
        assert_eq!(admin.run(format!("CLIENT UNBLOCK {} ERROR", ids[1])), 1);
        assert_eq!(first.read(), Value::NilArray);
        assert!(second.read().is_error("UNBLOCKED"));
        admin.run("RPUSH a x");
        assert_eq!(admin.run("LLEN a"), 1);
    });
}

#[test]
fn replies_can_be_dropped_but_messages_cannot() {
    on_all(|server| {
        let mut client = server.client().resp3();
        let mut other = server.client();
        client.run("SUBSCRIBE news");
        client.send_raw(b"CLIENT REPLY SKIP\r\nINCR n\r\nINCR n\r\n");
        assert_eq!(client.read(), 2);
        client.send_raw(b"CLIENT REPLY OFF\r\nINCR n\r\nNOSUCH\r\nBLPOP list 0\r\n");
        wait_for_field(&mut other, "blocked_clients", 1);
        other.pipeline(["PUBLISH news hi", "RPUSH list x"]);
        wait_until("the pop is served", || other.run("EXISTS list") == 0);
        assert_eq!(client.read(), ["message", "news", "hi"]);
        client.ok("CLIENT REPLY ON");
        assert_eq!(client.run("GET n"), "3");
    });
}
