//! Hash fields expire with nobody looking, however their hash got to its place.

use crate::support::{Server, assert_converges, wait_for_sync, wait_until};

#[test]
fn fields_expire_after_a_load_and_after_every_kind_of_move() {
    let mut ours = Server::headrace(3).start();
    // Until the sweep is on, nothing but a hash command deletes a field.
    ours.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    let mut client = ours.client();
    for key in ["a", "b", "c", "d"] {
        assert_eq!(client.run(format!("HSETEX {key} PX 1 FIELDS 1 field value")), 1);
    }
    let payload = client.run("DUMP a");
    assert_eq!(client.call([b"RESTORE", &b"restored"[..], b"0", payload.bytes()]), "OK");
    let moves =
        client.pipeline(["RENAME a renamed", "MOVE b 1", "COPY c copied DB 2", "SWAPDB 2 3"]);
    assert!(!moves.iter().any(|reply| reply.is_error("") || *reply == 0), "{moves:?}");
    ours.ok("SAVE");
    assert_eq!(ours.run("DBSIZE"), 4);

    let is_empty = |server: &Server| !server.client().info_section("keyspace").0.contains("keys=");
    ours.ok("DEBUG SET-ACTIVE-EXPIRE 1");
    wait_until("the moved fields have expired", || is_empty(&ours));
    ours.restart();
    wait_until("the loaded fields have expired", || is_empty(&ours));
}

#[test]
fn an_expiry_reaches_a_replica_of_the_other_make() {
    for (primary, replica) in
        [(Server::headrace(2), Server::valkey()), (Server::valkey(), Server::headrace(2))]
    {
        let primary = primary.start();
        let replica = replica.replica_of(primary.port()).start();
        wait_for_sync(&primary, &replica);
        primary.client().pipeline([
            "HSET kept lasting 1",
            "HSETEX kept PX 50 FIELDS 1 brief 1",
            "HSETEX gone PX 50 FIELDS 1 brief 1",
        ]);
        wait_until("the primary has deleted both fields", || {
            let info = primary.info();
            info.get("expired_subkeys").or(info.get("expired_fields")) == Some("2")
        });
        assert_converges(&primary, &replica);
        assert_eq!(replica.run("KEYS *"), ["kept"]);
    }
}
