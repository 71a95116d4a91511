//! Passwords, ACL users and TLS, for clients and for replication links.

mod files;
mod login;
mod permissions;
mod protected_mode;
mod replication;
#[path = "../support/mod.rs"]
mod support;
mod tls;

use support::{Client, Server, Value};

/// Creates a user with these rules, and connects as that user.
fn user(server: &Server, name: &str, rules: &str) -> Client {
    server.ok(format!("ACL SETUSER {name} reset on >pw {rules}"));
    let mut client = Client::connect(server.port());
    client.ok(format!("AUTH {name} pw"));
    client
}

#[track_caller]
fn assert_error(reply: Value, start: &str) {
    assert!(reply.is_error(start), "expected {start:?}, got {reply:?}");
}
