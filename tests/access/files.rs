use std::fs;

use crate::assert_error;
use crate::support::{Client, Server};

const USERS: &str =
    "user app on >pw ~app:* +@read (+set ~log:*)\nuser ops on nopass &* +@all -cluster|reset\n";

#[test]
fn an_acl_file_is_loaded_whole_or_not_at_all() {
    let server = Server::headrace(2).file("users.acl", USERS).set("aclfile", "users.acl").start();
    let path = server.dir().join("users.acl");
    let mut app = server.client();
    app.ok("AUTH app pw");
    app.ok("SET log:1 x");

    fs::write(&path, "user app on >pw +@all ~*\nuser new +nope\n").unwrap();
    assert_error(server.run("ACL LOAD"), "ERR users.acl:2: ");
    assert_error(app.run("SET other x"), "NOPERM");

    fs::write(&path, "\u{feff}# Edited on Windows\r\nUSER app\ton >pw +@all ~*").unwrap();
    server.ok("ACL LOAD");
    app.ok("SET other x");
    assert_eq!(server.run("ACL USERS"), ["app", "default"]);
}

#[test]
fn a_saved_acl_file_loads_in_redis_and_the_other_way_round() {
    let mut file = USERS.as_bytes().to_vec();
    for server in [Server::headrace(1), Server::redis(), Server::headrace(1)] {
        let server = server.file("users.acl", &file).set("aclfile", "users.acl").start();
        assert_eq!(server.run("ACL DRYRUN app SET log:1 x"), "OK");
        assert_ne!(server.run("ACL DRYRUN app SET app:1 x"), "OK");
        server.client().ok("AUTH app pw");
        server.ok("ACL SAVE");
        file = fs::read(server.dir().join("users.acl")).unwrap();
        assert!(!String::from_utf8_lossy(&file).contains(">pw"));
    }
}

#[test]
fn an_acl_file_that_would_not_load_is_not_saved() {
    let server = Server::headrace(1).file("users.acl", USERS).set("aclfile", "users.acl").start();
    server.ok("ACL SETUSER odd '(+get ~f(x) ~g)'");
    assert_error(server.run("ACL SAVE"), "ERR There was an error trying to save");
    assert!(server.log().contains("user 'odd' has a rule that ends in ')'"));
    assert_eq!(fs::read_to_string(server.dir().join("users.acl")).unwrap(), USERS);
    server.ok("ACL SETUSER odd clearselectors ~f(x) (+get ~f(x[)])");
    server.ok("ACL SAVE");
    server.ok("ACL LOAD");
    assert_eq!(server.run("ACL DRYRUN odd GET f(x)"), "OK");
}

#[test]
fn requirepass_holds_when_the_acl_file_has_no_default_user() {
    let server = Server::headrace(1).file("users.acl", USERS).set("aclfile", "users.acl");
    let server = server.password("secret").start();
    server.ok("ACL LOAD");
    assert_error(Client::connect(server.port()).run("PING"), "NOAUTH");
}

#[test]
fn config_rewrite_keeps_the_users_as_they_are_now() {
    let server = Server::headrace(2).config_file(format!("# Ours\n{USERS}include more.conf\n"));
    let mut server =
        server.file("more.conf", "user gone on nopass\nuser kept on\n").password("secret").start();
    server.ok("ACL SETUSER kept >pw ~it's +get");
    assert_eq!(server.run("ACL DELUSER ops gone"), 2);
    let users = server.run("ACL LIST").texts();
    server.ok("CONFIG REWRITE");
    let text = fs::read_to_string(server.config_path()).unwrap();
    assert!(text.starts_with("# Ours\n") && !text.contains("user default"), "{text}");

    server.restart();
    assert_error(server.run("AUTH gone x"), "WRONGPASS");
    server.run("ACL DELUSER gone");
    assert_eq!(server.run("ACL LIST").texts(), users);
    server.ok("CONFIG REWRITE");
    assert_eq!(fs::read_to_string(server.config_path()).unwrap(), text);
}

#[test]
fn a_bad_user_stops_the_start_without_showing_a_password() {
    let mut server = Server::headrace(1).config_file("user app on hunter2\n").spawn();
    assert!(!server.wait_for_exit().success());
    assert!(server.log().contains("user 'app'") && !server.log().contains("hunter2"));
}

#[test]
fn new_users_get_the_channels_of_acl_pubsub_default() {
    let server = Server::headrace(1).start();
    server.ok("ACL SETUSER before");
    server.ok("CONFIG SET acl-pubsub-default allchannels");
    server.ok("ACL SETUSER after");
    assert_eq!(server.run("ACL GETUSER before").field("channels"), "");
    assert_eq!(server.run("ACL GETUSER after").field("channels"), "&*");
}
